from experiments import network_agreement, network_picture
from tests.experiments.tolerances import CHANCE, assert_near


def test_network_agreement():
    figures = network_agreement.main(quick=True)
    ciw = figures["Ciw"]
    assert_near(ciw["engine"], ciw["Ciw"], ciw["error"])
    assert ciw["KS p-value"].min() > CHANCE / len(ciw)
    assert ciw.loc["urgent_wait", "engine"] < ciw.loc["routine_wait", "engine"] / 2
    assert figures["Ciw on the same inputs"]["largest difference"].max() < 1e-9
    assert figures["Ciw on the same inputs"]["blocked"].sum() > 0
    center = figures["treat-sim"]
    assert_near(center["held rate"], center["treat-sim"], center["held rate error"])


def test_network_picture():
    flows = network_picture.main(quick=True)
    share = flows.loc["triage", "stabilisation"] / flows.loc["triage"].sum()
    assert_near(share, 0.12, (0.12 * 0.88 / (network_picture.DAYS * flows.loc["triage"].sum())) ** 0.5)
