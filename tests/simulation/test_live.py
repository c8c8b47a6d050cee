import pickle

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist

import suq_jax as suq
from suq_jax import submodels as sm

VALUES = np.random.default_rng(0).exponential(10, 400)
SMALL = {"key": 0, "instances": 8, "stacks": 2, "replications": 2}


def mean_of_x(key, models, state):
    return models["x"].mean + state


def twin_of(submodel, **options):
    return suq.LiveTwin(mean_of_x, {"x": submodel}, **SMALL, **options)


@pytest.mark.parametrize("kind", [suq.Bootstrap, suq.Posterior])
def test_a_window_fills_and_slides_in_fixed_memory_without_compiling(kind, compilations):
    twin = twin_of(kind(sm.Exponential(), VALUES[:20]), window=50)
    twin.forecast(0.0)
    compilations.clear()
    sizes = []
    for start, stop in [(20, 31), (31, 70), (70, 200), *((row, row + 1) for row in range(200, 230))]:
        twin = twin.update({"x": VALUES[start:stop]})
        sizes.append(len(pickle.dumps(twin.submodels["x"])))
        if start <= 70:
            twin.forecast(0.0)
    assert not compilations
    assert len(set(sizes[2:])) == 1
    np.testing.assert_array_equal(twin.submodels["x"].data, VALUES[180:230])
    fresh = twin_of(kind(sm.Exponential(), VALUES[180:230], capacity=50), epoch=twin.epoch)
    np.testing.assert_array_equal(twin.forecast(0.0).means(), fresh.forecast(0.0).means())


def test_a_window_cuts_the_first_data_and_only_the_submodels_that_it_names():
    submodels = {"x": suq.Bootstrap(sm.Normal(), VALUES), "y": suq.Bootstrap(np.mean, VALUES), "z": suq.Fixed(1.0)}
    lengths = [
        [len(suq.LiveTwin(mean_of_x, submodels, key=0, window=window).submodels[name].data) for name in "xy"]
        for window in (30, {"x": 30})
    ]
    assert lengths == [[30, 30], [30, 400]]


def test_a_group_forgets_whole_clusters_together():
    def by_day(days):
        return suq.Bootstrap(sm.Normal(), VALUES[: len(days)], scheme=sm.Clusters(days), group="days")

    twin = suq.LiveTwin(mean_of_x, {"x": by_day([0, 0, 1, 2, 2]), "y": by_day([0, 1, 1, 2])}, key=0, window=3)
    twin = twin.update({"x": [7.0, 8.0]}, clusters={"x": 3})
    assert [list(each.scheme.labels) for each in twin.submodels.values()] == [[1, 2, 2, 3, 3], [1, 1, 2]]
    assert [list(each.scheme.names) for each in twin.submodels.values()] == [[1, 2, 3]] * 2
    np.testing.assert_array_equal(twin.submodels["y"].data, VALUES[1:4])
    with pytest.raises(suq.SuqError, match="older than the window"):
        twin.update({"x": [7.0]}, clusters={"x": 0})


def test_the_parts_of_one_posterior_still_share_their_draws():
    def model(data):
        mean = numpyro.sample("mean", dist.Normal(10, 3))
        numpyro.deterministic("twice", 2 * mean)
        numpyro.sample("rows", dist.Normal(mean, 10), obs=data)

    joint = suq.Posterior(model, VALUES[:40], group="joint", method="importance")
    twin = suq.LiveTwin(
        lambda key, models, state: {"twice": models["twice"], "mean": models["mean"]},
        {site: joint[site] for site in ("mean", "twice")},
        window=30,
        **SMALL,
    )
    twin = twin.update(dict.fromkeys(("mean", "twice"), VALUES[40:45]))
    result = twin.forecast(0.0)
    np.testing.assert_allclose(result.means(kpi="twice"), 2 * result.means(kpi="mean"), rtol=1e-5)
    with pytest.raises(suq.SuqError, match="same new rows"):
        twin.update({"mean": [1.0], "twice": [2.0]}).update({"mean": [3.0], "twice": [3.0]}).forecast(0.0)


@pytest.mark.parametrize("kind", [suq.Bootstrap, suq.Posterior])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([1.0, np.nan], "must be finite"),
        ([np.inf], "must be finite"),
        (["many"], "must hold numbers"),
        ([2.0, -1.0], "follow row 19.*-1.0 in row 21"),
        ([-1.0, *VALUES], "refused"),  # The window would have dropped it unseen.
        ([[1.0, 2.0]], "laid out like the old"),
    ],
)
def test_update_refuses_bad_rows_at_once(kind, rows, message):
    with pytest.raises(suq.SuqError, match=f"'x'.*{message}"):
        twin_of(kind(sm.Gamma(), VALUES[:20]), window=50).update({"x": rows})


class Growing(sm.Submodel):
    def draw(self, key, count):
        return sm.Draws(jax.random.normal(key, (count,)))

    def extended(self, rows):
        return self


@pytest.mark.parametrize(
    ("submodels", "window", "message"),
    [
        ({"x": suq.Bootstrap(sm.Normal(), VALUES)}, 1, "at least 2"),
        ({"x": suq.Bootstrap(sm.Normal(), VALUES)}, {"y": 9}, "one of 'x'"),
        ({"x": suq.Bootstrap(sm.Normal(), VALUES[:5], capacity=8)}, 9, "does not fit"),
        ({"x": suq.Fixed(1.0)}, {"x": 9}, "no data"),
        ({"x": Growing()}, 9, "cannot forget"),
        ({name: suq.Bootstrap(sm.Normal(), VALUES, group="g") for name in "xy"}, {"x": 9}, "same window"),
        ({"x": suq.Bootstrap(sm.Normal(), [1, 2], scheme=sm.Clusters(["day 9", "day 10"]))}, 9, "ascending"),
        ({"x": suq.Bootstrap(sm.PoissonArrivals([0, 50, 100]), np.sort(VALUES))}, 9, "cut through a day"),
    ],
)
def test_a_window_that_cannot_work_is_refused(submodels, window, message):
    with pytest.raises(suq.SuqError, match=message):
        suq.LiveTwin(mean_of_x, submodels, key=0, window=window)
