import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import suq_jax as suq
from suq_jax.submodels.sources import draw_submodels


@pytest.mark.parametrize("law", [dist.Uniform(2.0, 5.0), stats.uniform(2.0, 3.0)], ids=["numpyro", "scipy"])
def test_the_interval_is_the_priors_own(law):
    result = suq.quantify(
        lambda key, m: m["x"] + jax.random.normal(key), {"x": suq.Prior(law)}, key=0, instances=1000, stacks=2
    )
    interval = result.interval()
    error = 3 * np.sqrt(0.05 * 0.95 / 1000)  # of a 5% quantile
    # Taking out the noise, whose deviation is 1 / sqrt(32), rounds the uniform's corners a little.
    assert (interval.low, interval.high) == pytest.approx((2.15, 4.85), abs=4 * error + 0.03)
    assert suq.Prior(law).draw(0, 2).kind == "posterior"


@pytest.mark.parametrize(
    ("law", "estimate"),
    [
        (stats.norm([1.0, 2.0, 3.0], 1.0), [1.0, 2.0, 3.0]),
        (stats.dirichlet([1.0, 3.0]), [0.25, 0.75]),
        (stats.multivariate_normal([1.0, 2.0]), [1.0, 2.0]),
        (stats.cauchy(7.0), 7.0),
        (stats.poisson(3.3), 3),
        (dist.Normal(np.array([1.0, 2.0]), 1.0), [1.0, 2.0]),
        (dist.Categorical(np.array([0.1, 0.2, 0.7])), 2),
    ],
)
def test_an_instance_is_one_value_and_follows_the_key(law, estimate):
    draws, again, other = (suq.Prior(law).draw(key, 16) for key in (0, 0, 1))
    assert draws.instances.shape == (16, *np.shape(estimate))
    assert draws.instances.dtype.kind == draws.estimate.dtype.kind == np.asarray(estimate).dtype.kind
    np.testing.assert_allclose(draws.estimate, estimate)
    assert np.array_equal(draws.instances, again.instances)
    assert not np.array_equal(draws.instances, other.instances)


def test_priors_of_one_group_are_independent():
    priors = {name: suq.Prior(stats.norm(), group="experts") for name in "ab"}
    drawn = draw_submodels(priors, jax.random.key(0), 400)
    assert list(drawn.sources) == ["experts"]
    assert abs(np.corrcoef(drawn.draws["a"].instances, drawn.draws["b"].instances)[0, 1]) < 4 / 20
    with pytest.raises(suq.SuqError, match="always be equal"):
        draw_submodels(dict.fromkeys("ab", priors["a"]), jax.random.key(0), 4)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ((2, 5), "NumPyro distribution"),
        (stats.norm, "frozen"),
        (stats.norm(0, -1), "cannot be drawn from"),
        (dist.ImproperUniform(dist.constraints.real, (), ()), "improper"),
    ],
)
def test_bad_priors_are_explained(law, message):
    with pytest.raises(suq.SuqError, match=message):
        suq.Prior(law).draw(0, 4)
