"""The main call for a fixed batch of data: minimise a risk, over instances, of a simulator's mean."""

import functools
from collections.abc import Collection, Mapping, Sequence

import jax
import numpy as np
import optax
import pandas as pd
from numpy.typing import ArrayLike

from suq_jax.analysis.derived.statistics import Statistic
from suq_jax.core.errors import SuqError, check_choice, check_count, check_positive, check_probability, warn
from suq_jax.core.keys import KeyLike, as_key, numpy_generator, stream
from suq_jax.core.types import Decision, Executor, Simulator, SimulatorFunction
from suq_jax.optimization.configurations import draw_configurations
from suq_jax.optimization.problems import Candidates, check_traceable, stacked_candidates
from suq_jax.optimization.regions import Bounds, Projection, Region, make_region
from suq_jax.optimization.risks import Mean, Risk, Worst, check_risk
from suq_jax.optimization.search.descent import descend, gradient_misses_jumps
from suq_jax.optimization.search.direct import DirectSearch, replications_within
from suq_jax.optimization.search.objectives import Constraint, Goals, Measured
from suq_jax.optimization.search.sample import NestedSample, choose
from suq_jax.optimization.search.solution import EXPLANATIONS, Solution
from suq_jax.optimization.search.verification import has_better_neighbour, warn_if_broken, with_neighbours
from suq_jax.results.base import keeps_warnings
from suq_jax.simulation.hosted import HostSimulator
from suq_jax.simulation.runner import run
from suq_jax.simulation.work import check_size
from suq_jax.submodels.base import Submodel

DEFAULT_INSTANCES = {"candidates": 256, "gradient": 256, "direct": 256, "gp": 32}
MOST_GP_INSTANCES = 128
"""By default. The process's memory grows with the square of their number, and its time with the cube."""
DEFAULT_STEPS = {"gradient": 1000, "direct": 200, "gp": 60}
DEFAULT_RUNS = 16_384
"""For each decision, over all its configurations."""
FEWEST_DEFAULT_REPLICATIONS = 32
STATISTIC_MARGIN = 4
"""By default, so many times the fewest replications from which a statistic can be estimated."""
_MEAN = Mean()


@keeps_warnings
def minimize(
    simulator: Simulator,
    submodels: Mapping[str, Submodel],
    *,
    key: KeyLike,
    bounds: Bounds | None = None,
    candidates: Candidates | None = None,
    integer: ArrayLike = False,
    risk: Risk = _MEAN,
    kpi: str | Statistic | None = None,
    constraint: Constraint | Sequence[Constraint] | None = None,
    radius: float = 0.0,
    vary: Collection[str] | None = None,
    instances: int | None = None,
    replications: int | None = None,
    method: str | None = None,
    projection: Projection | None = None,
    start: ArrayLike | None = None,
    steps: int | None = None,
    max_runs: int | None = None,
    tolerance: float = 0.005,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Solution:
    """The decision that minimises the `risk`, over instances, of the mean of `simulator(key, models, decision)`.

    Args:
        submodels: As for `quantify`.
        bounds: `(low, high)`, as numbers or arrays.
        candidates: A finite set of decisions, as a list or a pytree with a leading axis. It needs no gradient.
        integer: True, or a flag for each coordinate: which must be whole numbers. If all are, the simulator gets an
            integer array, and otherwise floats.
        kpi: The KPI whose mean is an instance's cost; or a `Quantile`, `TailMean` or `Ratio` in place of the mean.
            A statistic takes 32 instances by default, with enough replications to put 40 beyond a quantile, and the
            method "direct".
        constraint: One or several limits on the risks of KPIs.
        radius: Replaces each instance's mean, in constraints too, by the worst mean over the distributions of a
            replication that lie within this Kullback-Leibler divergence of its own.
        vary: The submodels that are uncertain; by default all. With `()` the point estimates pass for the truth.
        instances: By default 256, or 32 for "gp", or as many as any `Instances` brings (for "gp", up to 128).
        replications: For each instance at each decision, rounded up to an even number. By default, enough for
            16,384 runs at a decision, and at least 32.
        method: "gradient" descends through JAX. "direct" compares decisions on common random numbers, and needs no
            gradient. "gp" fits a Gaussian process, for few and costly runs. The default is "gradient", unless the
            output turns out to jump or there is `integer`, `max_runs` or a `host` simulator: then it is "direct".
        projection: In place of `bounds`: a JAX function that gives the nearest point of a convex set.
        start: Where the search begins; by default, in the middle of the bounds.
        steps: The descent's cap (1,000, in rounds of 25), that of "direct" on each of its samples (200), or the
            evaluations that "gp" makes (60).
        max_runs: The most runs that "direct" may make. It then sizes `replications` to suit. The fresh runs that
            value the decision come on top.
        tolerance: The search has settled when it stays within this share of the bounds' width, or without bounds
            of the largest entry of `start`.
        optimizer: An optax transformation, in place of the default steps, which are free of units.
        executor: As for `quantify`, for everything but the descent's own steps. So are `batch_size` and
            `progress`.

    Returns:
        A `Solution`, valued by fresh instances and runs.

    >>> def cost(key, models, decision):
    ...     return 3 * decision + 50 / decision
    >>> minimize(cost, {}, key=0, bounds=(1, 20), integer=True, replications=2).decision
    4
    """
    key = as_key(key)
    goals = _goals(kpi, risk, constraint, radius)
    if (candidates is None) == (bounds is None and projection is None):
        raise SuqError("Give either `bounds` (or a `projection`) for a decision in a range, or `candidates`.")
    whole = integer if np.any(integer) else None
    is_chosen = method is not None
    if candidates is not None:
        unused = {"projection": projection, "start": start, "optimizer": optimizer, "max_runs": max_runs}
        _refuse("`candidates`", method=method, steps=steps, integer=whole, **unused)
        method = "candidates"
        candidates = stacked_candidates(candidates, 1)[0]
    else:
        needs_direct = whole is not None or max_runs is not None or isinstance(simulator, HostSimulator)
        needs_direct |= bool(goals.statistics)
        method = check_choice("method", method or ("direct" if needs_direct else "gradient"), DEFAULT_STEPS)
        steps = None if steps is None else check_count("steps", steps)
        max_runs = None if max_runs is None else check_count("max_runs", max_runs)
        tolerance = check_probability("tolerance", tolerance)
        if method != "direct":
            _refuse(f'method="{method}"', integer=whole, max_runs=max_runs)
        if method != "gradient":
            _refuse(f'method="{method}"', optimizer=optimizer)
        if method == "gp":
            _refuse('method="gp"', projection=projection, start=start)
        if method == "gradient":
            function = check_traceable(simulator, "Gradient descent")
        region = make_region(bounds, projection, start, integer)

    def draw(purpose: str, method: str) -> NestedSample:
        default = DEFAULT_INSTANCES[method if max_runs is None and not goals.statistics else "gp"]
        most = MOST_GP_INSTANCES if method == "gp" else np.inf
        drawn = draw_configurations(submodels, stream(key, purpose), instances, default=default, most=most, vary=vary)
        count = max(
            FEWEST_DEFAULT_REPLICATIONS, DEFAULT_RUNS // len(drawn), STATISTIC_MARGIN * goals.fewest_replications
        )
        if max_runs is not None:
            count = replications_within(max_runs, region.low.size, len(drawn))
        count = count if replications is None else check_count("replications", replications)
        count += count % 2
        check_size(len(drawn), count)
        runner = functools.partial(run, batch_size=batch_size, executor=executor, progress=progress)
        return NestedSample(simulator, goals, drawn, count, stream(key, f"{purpose} runs"), runner)

    sample = draw("search", method)
    if isinstance(risk, Worst) and not sample.configurations.whole_set:
        warn("Worst() over sampled instances grows with their number, and its error is unreliable. Consider CVaR.")
    if sample.replications < goals.fewest_replications:
        warn(
            f"Each instance's statistic comes from its own {sample.replications:,} replications, and is biased from "
            f"fewer than {goals.fewest_replications:,}. Raise `replications`, and lower `instances` to match."
        )
    fresh_sample = draw("fresh", "candidates")
    if method == "gradient":
        has_jumps = gradient_misses_jumps(function, sample.configurations, goals, region, stream(key, "jumps"))
        if is_chosen or not has_jumps:
            decision, stopped, trace = _descend(function, sample, region, steps, tolerance, optimizer)
            rng = numpy_generator(stream(key, "neighbours"))
            fresh = fresh_sample.measure(with_neighbours(decision, region, rng))
            if stopped == "converged" and has_better_neighbour(fresh, goals):
                stopped = "better neighbour"
            if stopped == "converged" and has_jumps:
                stopped = "jumps"
            if is_chosen or stopped not in ("zero gradient", "better neighbour"):
                return _solution(decision, fresh, goals, stopped, trace)
        if optimizer is not None:
            warn("The simulator's gradient misses part of its change, so `optimizer` gave way to a direct search.")

    if method == "candidates":
        decision, trace = choose(sample, candidates)
        stopped = "exhausted"
    elif method == "gp":
        from suq_jax.optimization.search.gaussian_process import search

        evaluations = steps or DEFAULT_STEPS["gp"]
        decision, stopped, trace = search(sample.at_pair, sample.configurations, goals, region, sample.key, evaluations)
    else:
        direct = DirectSearch(
            sample.measure,
            goals,
            region,
            rng=numpy_generator(stream(key, "moves")),
            configurations=len(sample.configurations),
            max_runs=max_runs or np.inf,
            has_fixed_batches=not isinstance(simulator, HostSimulator),
        )
        cap = steps or DEFAULT_STEPS["direct"]
        decision, stopped, trace = direct.run(
            replications=sample.replications, steps=cap, tolerance=tolerance, explore=start is None
        )
    fresh = fresh_sample.measure(jax.tree.map(lambda leaf: np.asarray(leaf)[None], decision))
    if stopped != "infeasible":
        warn_if_broken(fresh, goals)
    return _solution(decision, fresh, goals, stopped, trace)


def _goals(
    kpi: str | Statistic | None, risk: Risk, constraint: Constraint | Sequence[Constraint] | None, radius: float
) -> Goals:
    check_risk(risk)
    given = () if constraint is None else constraint
    constraints = given if isinstance(given, Sequence) else [given]
    if not all(isinstance(item, Constraint) for item in constraints):
        raise SuqError(f"`constraint` must be a Constraint(kpi, limit, risk), or a list of them, not {constraint!r}.")
    goals = Goals(kpi, risk, tuple(constraints), check_positive("radius", radius, zero=True))
    if goals.radius and goals.statistics:
        raise SuqError("`radius` bounds a mean, so it cannot be combined with a Quantile, a TailMean or a Ratio.")
    return goals


def _refuse(mode: str, **options: object) -> None:
    if given := [f"`{name}`" for name, value in options.items() if value is not None]:
        raise SuqError(f"{mode} cannot be combined with {' or '.join(given)}.")


def _descend(
    simulator: SimulatorFunction,
    sample: NestedSample,
    region: Region,
    steps: int | None,
    tolerance: float,
    optimizer: optax.GradientTransformation | None,
) -> tuple[np.ndarray, str, pd.DataFrame]:
    descend_in = functools.partial(
        descend,
        simulator,
        sample.configurations,
        sample.goals,
        key=sample.key,
        replications=sample.replications,
        steps=steps or DEFAULT_STEPS["gradient"],
        tolerance=tolerance,
        optimizer=optimizer,
    )
    first = descend_in(region=region)
    if first[1] != "zero gradient":
        return first
    # A smooth cost has one too, if the start happens to be its optimum.
    again = descend_in(region=region.restarted_near(first[0]))
    return first if again[1] == "zero gradient" else again


def _solution(decision: Decision, fresh: Measured, goals: Goals, stopped: str, trace: pd.DataFrame) -> Solution:
    if stopped not in ("converged", "exhausted", "budget"):
        warn(EXPLANATIONS[stopped])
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
