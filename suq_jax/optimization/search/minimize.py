"""The main call for a fixed batch of data: minimise a risk, over instances, of a simulator's mean."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence

import jax
import numpy as np
import optax
import pandas as pd
from numpy.typing import ArrayLike

from suq_jax.core.errors import SuqError, check_choice, check_count, check_positive, check_probability, warn
from suq_jax.core.keys import KeyLike, as_key, numpy_generator, stream
from suq_jax.core.pytree import take
from suq_jax.core.types import Decision, Executor, Simulator, Stacked
from suq_jax.optimization.configurations import Configurations, draw_configurations
from suq_jax.optimization.problems import Candidates, check_traceable, stacked_candidates
from suq_jax.optimization.regions import Bounds, Projection, Region, make_region
from suq_jax.optimization.risks import Mean, Risk, Worst, check_risk
from suq_jax.optimization.search.objectives import Constraint, Goals, Measured, measure
from suq_jax.optimization.search.solution import EXPLANATIONS, Solution
from suq_jax.report.decisions import decision_columns
from suq_jax.results.base import keeps_warnings
from suq_jax.simulation.runner import run
from suq_jax.simulation.work import Outputs, Work, check_size
from suq_jax.submodels.base import Submodel

DEFAULT_INSTANCES = {"candidates": 256, "gradient": 256, "gp": 32}
MOST_GP_INSTANCES = 128
"""By default. The process's memory grows with the square of their number, and its time with the cube."""
DEFAULT_STEPS = {"gradient": 1000, "gp": 60}
DEFAULT_RUNS = 16_384
"""For each decision, over all its configurations."""
FEWEST_DEFAULT_REPLICATIONS = 32
NEIGHBOUR_DISTANCE = 0.05
"""As a share of the region's width."""
MOST_NEIGHBOUR_AXES = 4
CLEAR_ERRORS = 5
"""A neighbour counts as better, or as feasible, by this many standard errors."""
ROUNDING = 1e-5
"""Relative to the objective, in float32."""
NEGLIGIBLE_GAP = 0.01
"""Relative to the largest gap to a neighbour."""
BROKEN_ERRORS = 2
"""A limit that fresh runs exceed by this many standard errors gets a warning."""
_MEAN = Mean()


@keeps_warnings
def minimize(
    simulator: Simulator,
    submodels: Mapping[str, Submodel],
    *,
    key: KeyLike,
    bounds: Bounds | None = None,
    candidates: Candidates | None = None,
    risk: Risk = _MEAN,
    kpi: str | None = None,
    constraint: Constraint | Sequence[Constraint] | None = None,
    radius: float = 0.0,
    vary: Collection[str] | None = None,
    instances: int | None = None,
    replications: int | None = None,
    method: str | None = None,
    projection: Projection | None = None,
    start: ArrayLike | None = None,
    steps: int | None = None,
    tolerance: float = 0.005,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Solution:
    """The decision that minimises the `risk`, over instances, of the mean of `simulator(key, models, decision)`.

    Args:
        submodels: As for `quantify`.
        bounds: `(low, high)`, as numbers or arrays, for a continuous decision.
        candidates: A finite set of decisions, as a list or a pytree with a leading axis. It needs no gradient.
        constraint: One or several limits on the risks of KPIs.
        radius: Replaces each instance's mean, in constraints too, by the worst mean over the distributions of a
            replication that lie within this Kullback-Leibler divergence of its own.
        vary: The submodels that are uncertain; by default all. With `()` the point estimates pass for the truth.
        instances: By default 256, or 32 for "gp", or as many as any `Instances` brings (for "gp", up to 128).
        replications: For each instance at each decision, rounded up to an even number. By default, enough for
            16,384 runs at a decision, and at least 32.
        method: For a continuous decision: "gradient", the default, or "gp", which needs few runs and no gradient.
        projection: In place of `bounds`: a JAX function that gives the nearest point of a convex set.
        start: Where the descent begins; by default, in the middle of the bounds.
        steps: The descent's cap (1,000, in rounds of 25), or the evaluations that "gp" makes (60).
        tolerance: The descent has settled when it stays within this share of the bounds' width, or without bounds
            of the largest entry of `start`.
        optimizer: An optax transformation, in place of the default steps, which are free of units.
        executor: As for `quantify`, for everything but the descent's own steps. So are `batch_size` and
            `progress`.
    """
    key = as_key(key)
    goals = _goals(kpi, risk, constraint, radius)
    descent_options = {"projection": projection, "start": start, "optimizer": optimizer}
    if (candidates is None) == (bounds is None and projection is None):
        raise SuqError("Give either `bounds` (or a `projection`) for a continuous decision, or `candidates`.")
    if candidates is not None:
        _refuse("`candidates`", method=method, steps=steps, **descent_options)
        method = "candidates"
        candidates = stacked_candidates(candidates, 1)[0]
    else:
        method = check_choice("method", "gradient" if method is None else method, DEFAULT_STEPS)
        steps = DEFAULT_STEPS[method] if steps is None else check_count("steps", steps)
        tolerance = check_probability("tolerance", tolerance)
        if method == "gp":
            _refuse('method="gp"', **descent_options)
        else:
            function = check_traceable(simulator, "Gradient descent")
        region = make_region(bounds, projection, start)

    def draw(purpose: str, method: str) -> _NestedSample:
        default = DEFAULT_INSTANCES[method]
        most = MOST_GP_INSTANCES if method == "gp" else np.inf
        drawn = draw_configurations(submodels, stream(key, purpose), instances, default=default, most=most, vary=vary)
        count = max(FEWEST_DEFAULT_REPLICATIONS, DEFAULT_RUNS // len(drawn)) if replications is None else replications
        count = check_count("replications", count) + count % 2
        check_size(len(drawn), count)
        runner = functools.partial(run, batch_size=batch_size, executor=executor, progress=progress)
        return _NestedSample(simulator, goals, drawn, count, stream(key, f"{purpose} runs"), runner)

    sample = draw("search", method)
    if isinstance(risk, Worst) and not sample.configurations.whole_set:
        warn("Worst() over sampled instances grows with their number, and its error is unreliable. Consider CVaR.")
    if method == "candidates":
        decision, trace = _choose(sample, candidates)
        stopped = "exhausted"
        checked = jax.tree.map(lambda leaf: np.asarray(leaf)[None], decision)
    elif method == "gp":
        from suq_jax.optimization.search.gaussian_process import search

        assert steps is not None
        decision, stopped, trace = search(sample.at_pair, sample.configurations, goals, region, sample.key, steps)
        checked = np.asarray(decision)[None]
    else:
        from suq_jax.optimization.search.descent import descend

        assert steps is not None
        descend_in = functools.partial(
            descend,
            function,
            sample.configurations,
            goals,
            key=sample.key,
            replications=sample.replications,
            steps=steps,
            tolerance=tolerance,
            optimizer=optimizer,
        )
        decision, stopped, trace = descend_in(region=region)
        if stopped == "zero gradient":  # A smooth cost has one too, if the start happens to be its optimum.
            again = descend_in(region=region.restarted_near(decision))
            if again[1] != "zero gradient":
                decision, stopped, trace = again
        checked = _with_neighbours(decision, region, numpy_generator(stream(key, "neighbours")))

    fresh = draw("fresh", "candidates").measure(checked)
    if stopped == "converged" and _has_better_neighbour(fresh, goals):
        stopped = "better neighbour"
    if stopped not in ("converged", "exhausted", "budget"):
        warn(EXPLANATIONS[stopped])
    elif method != "gradient":  # A descent ends on an active limit, to within its tolerance.
        _warn_if_broken(fresh, goals)
    return _solution(decision, fresh, goals, stopped, trace)


@dataclasses.dataclass(frozen=True)
class _NestedSample:
    """One draw of the instances, and the runs that are made on it."""

    simulator: Simulator
    goals: Goals
    configurations: Configurations
    replications: int
    key: jax.Array
    run: Callable[[Work], Outputs]

    def measure(self, decisions: Stacked) -> Measured:
        outputs = self.run(self.configurations.work(self.simulator, decisions, self.key, self.replications))
        rng = numpy_generator(stream(self.key, "resamples"))
        return measure(self.goals, outputs, rng, whole_set=self.configurations.whole_set)

    def at_pair(self, decision: np.ndarray, row: int, key: jax.Array) -> np.ndarray:
        work = self.configurations.work(
            self.simulator, np.asarray(decision)[None], key, self.replications, np.array([row])
        )
        return self.goals.inner(np.stack(self.goals.select(self.run(work))).astype(float)).ravel()


def _goals(kpi: str | None, risk: Risk, constraint: Constraint | Sequence[Constraint] | None, radius: float) -> Goals:
    check_risk(risk)
    given = () if constraint is None else constraint
    constraints = given if isinstance(given, Sequence) else [given]
    if not all(isinstance(item, Constraint) for item in constraints):
        raise SuqError(f"`constraint` must be a Constraint(kpi, limit, risk), or a list of them, not {constraint!r}.")
    return Goals(kpi, risk, tuple(constraints), check_positive("radius", radius, zero=True))


def _refuse(mode: str, **options: object) -> None:
    if given := [f"`{name}`" for name, value in options.items() if value is not None]:
        raise SuqError(f"{mode} cannot be combined with {' or '.join(given)}.")


def _choose(sample: _NestedSample, candidates: Stacked) -> tuple[Decision, pd.DataFrame]:
    """The best feasible candidate; of equals, the one with most room under the constraints."""
    measured = sample.measure(candidates)
    goals = sample.goals
    values = measured.values
    errors = measured.errors
    feasible = (values[1:] <= goals.limits[:, None]).all(axis=0)
    if not feasible.any():
        lowest = zip(goals.labels[1:], values[1:].min(axis=1), goals.limits, strict=True)
        found = "; ".join(f"{label} is at best {value:.5g}, against {limit:g}" for label, value, limit in lowest)
        raise SuqError(f"No candidate meets the constraints: {found}. Add candidates, or relax a limit.")
    best = int(np.lexsort([*values[::-1], ~feasible])[0])
    columns = decision_columns(candidates) | {"value": values[0], "error": errors[0]}
    columns["gap"], columns["gap_error"] = measured.gaps(best)
    for label, value, error in zip(goals.labels[1:], values[1:], errors[1:], strict=True):
        columns |= {label: value, f"{label}: error": error}
    if goals.constraints:
        columns["feasible"] = feasible
    return take(candidates, best), pd.DataFrame(columns).rename_axis("candidate")


def _with_neighbours(decision: np.ndarray, region: Region, rng: np.random.Generator) -> np.ndarray:
    """`decision`, then points to either side of it along a few axes."""
    axes = rng.permutation(decision.size)[:MOST_NEIGHBOUR_AXES]
    moves = (np.arange(decision.size) == axes[:, None]).reshape(-1, *decision.shape) * NEIGHBOUR_DISTANCE * region.scale
    return np.array([decision, *(region.project(decision + move) for move in (*moves, *-moves))], float)


def _has_better_neighbour(fresh: Measured, goals: Goals) -> bool:
    gaps, errors = fresh.gaps(0)
    is_feasible = (fresh.values[1:] + CLEAR_ERRORS * fresh.errors[1:] <= goals.limits[:, None]).all(axis=0)
    rounding = ROUNDING * np.abs(fresh.values[0]).max() + NEGLIGIBLE_GAP * np.abs(gaps).max()
    return bool((is_feasible & (gaps < -CLEAR_ERRORS * errors - rounding)).any())


def _warn_if_broken(fresh: Measured, goals: Goals) -> None:
    for label, value, error, limit in zip(
        goals.labels[1:], fresh.values[1:, 0], fresh.errors[1:, 0], goals.limits, strict=True
    ):
        if value - BROKEN_ERRORS * error > limit:
            warn(
                f"In fresh runs, {label} is {value:.5g}, above its limit of {limit:g}: the search misjudged it. Raise "
                "`instances` or `replications`, or lower the limit."
            )


def _solution(decision: Decision, fresh: Measured, goals: Goals, stopped: str, trace: pd.DataFrame) -> Solution:
    values = fresh.values[:, 0]
    errors = fresh.errors[:, 0]
    constraints = {"limit": goals.limits, "value": values[1:], "error": errors[1:], "met": values[1:] <= goals.limits}
    ball = f" (worst case within KL radius {goals.radius:g})" if goals.radius else ""
    return Solution(
        decision=jax.tree.map(lambda leaf: np.asarray(leaf) if np.ndim(leaf) else np.asarray(leaf).item(), decision),
        value=float(values[0]),
        error=float(errors[0]),
        stopped=stopped,
        trace=trace,
        objective=f"{goals.risk} of {goals.kpi or 'the output'}{ball}",
        constraints=pd.DataFrame(constraints, index=goals.labels[1:]),
    )
