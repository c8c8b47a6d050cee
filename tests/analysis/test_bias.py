import numpy as np
import pytest

import suq_jax as suq

LEVELS = np.linspace(2, 9, 18)


def twin(make_result, rng, submodel_error):
    """A twin whose submodel is off by one amount at every state."""
    centre = LEVELS + submodel_error * rng.normal()
    return make_result(
        rng, lambda a: centre[:, None] + submodel_error * a, sources=1, instances=32, stacks=1, centre=centre
    )[0]


@pytest.mark.parametrize(("submodel_error", "real_noise"), [(0.0, 1.0), (0.5, 1.0), (0.0, 4.0)])
def test_covers_zero_on_aligned_twins_even_if_the_real_system_is_noisier(make_result, submodel_error, real_noise):
    rng, trials = np.random.default_rng(0), 1000
    intervals = [twin(make_result, rng, submodel_error).bias(rng.normal(LEVELS, real_noise)) for _ in range(trials)]
    assert np.mean([i.low < 0 < i.high for i in intervals]) == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / trials))


def test_finds_an_offset_as_simulated_minus_observed(make_result):
    rng = np.random.default_rng(1)
    interval = twin(make_result, rng, 0.1).bias({"y": rng.normal(LEVELS - 2)}, 0.999)
    assert 0 < interval.low < 2 < interval.high


def test_quantile_is_the_published_interval(make_result):
    result = twin(make_result, np.random.default_rng(2), 0.5)
    frame = result.to_frame()
    biases = (frame["y"] - LEVELS[frame["state"]]).groupby(frame["configuration"]).mean()
    interval = result.bias(LEVELS, method="quantile")
    np.testing.assert_allclose([interval.low, interval.high], biases.quantile([0.05, 0.95]))


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (LEVELS[:17], r"18 states.*\(17,\)"),
        (np.append(LEVELS[1:], np.nan), r"states \[17\]"),
        ({"x": LEVELS}, "no 'y'"),
    ],
)
def test_bad_observations(make_result, observed, message):
    with pytest.raises(suq.SuqError, match=message):
        twin(make_result, np.random.default_rng(3), 0.5).bias(observed)
