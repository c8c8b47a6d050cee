"""How often KN, SEIU and SEIU-MCB select the best, and how often procedures that ignore input error do."""

import dataclasses
import functools

import jax
import numpy as np

from experiments.common import decision_problems as problems
from experiments.common.rates import print_table, rate
from suq_jax import optimization as opt
from suq_jax import submodels as sm

STANDARD = sm.NormalDistribution(0.0, 1.0)
LINEAR = opt.DrawAndCost(
    draw=lambda key, models: {"x": models["x"].sample(key)},
    cost=lambda inputs, decision: decision[0] + decision[1] * inputs["x"],
)
NEAR_TIE = np.array([[0.0, 0.0], [0.2, 1.0], [0.2, -1.0]])
ORDERS = np.array([5.5, 4.5, 7.0])
FIRST_DATA = 30
NORMAL_BANDS = functools.partial(opt.SEIUMCB, skewness=0)


def repeated(problem, name, select, macros):
    return (problem, name), problems.repeat(lambda key: dataclasses.replace(select(key), trace={}), macros)


def summary(runs):
    """Candidate 0 is the best in every problem."""
    replications = runs.replications.sum(1).mean()
    return rate(runs.index == 0), f"{runs.stages.mean():.0f}", f"{replications:.0f}", runs.stopped.count("cap")


def kn_runs(macros, counts):
    def simulator(key, models, decision):
        return decision[0] + decision[1] * STANDARD.sample(key)

    for count, delta in counts:
        designs = np.column_stack(
            [delta * (np.arange(count) > 0), np.ones(count) if count == 5 else np.linspace(2, 0.5, count)]
        )
        for common in (False, True)[: 1 + (count != 5)]:
            options = {"candidates": designs, "delta": delta, "common_numbers": common}
            name = "KN, common numbers" if common else "KN"
            problem = f"{count} candidates, gaps = delta = {delta}"
            yield repeated(problem, name, lambda key, own=options: opt.kn(simulator, {}, key=key, **own), macros)


def three_design_runs(macros):
    designs = problems.THREE_DESIGNS
    observe = problems.normal_data(10)
    options = {"candidates": designs, "drop_rate": 0.5, "common_numbers": False, "max_stages": 300}
    estimator = opt.MovingAverage(problems.linear_simulator, {"x": problems.UNIT_NORMAL}, **options)
    exact = opt.SEIU(estimator, output_scale=1, data_scale={"x": 1}, lipschitz=problems.slope_bounds(designs))
    for name, procedure in {"SEIU": exact, "SEIU-MCB": NORMAL_BANDS(estimator)}.items():
        yield repeated("Gaps 0.5 and 1", name, lambda key, p=procedure: p.run(key, observe), macros)


def near_tie_runs(macros, problem, simulator, name, build, truth, candidates, *, rows, delta, exact=None):
    """Batches of 1 to `rows` data, 50 replications a stage with common numbers, and likelihood-ratio gradients."""

    def observe(key):
        values, size = jax.random.split(key)
        return {name: build(truth).sample(values, (rows,))}, jax.random.randint(size, (), 1, rows + 1)

    def estimator(build):
        options = {"candidates": candidates, "replications": 50, "drop_rate": 0.4, "max_stages": 3000}
        return opt.MovingAverage(simulator, {name: opt.Stream(build)}, **options)

    def plug_in(key):
        data_key, run_key = jax.random.split(key)
        models = {name: build(build(truth).sample(data_key, (FIRST_DATA,)).mean())}
        return opt.kn(simulator, models, key=run_key, candidates=candidates, delta=delta)

    procedures = {} if exact is None else {"SEIU": opt.SEIU(estimator(build), **exact)}
    procedures |= {
        "SEIU-MCB": NORMAL_BANDS(estimator(build)),
        f"SEIU-MCB, delta = {delta}": NORMAL_BANDS(estimator(build), delta=delta),
        # With no gradient in the parameter, the bands hold the simulation noise alone.
        "Ignoring input error: the same bands without it": NORMAL_BANDS(
            estimator(lambda mean: build(jax.lax.stop_gradient(mean))), delta=delta
        ),
    }
    for label, procedure in procedures.items():
        yield repeated(problem, label, lambda key, p=procedure: p.run(key, observe), macros)
    yield repeated(problem, f"Ignoring input error: KN on {FIRST_DATA} data", plug_in, macros)


def all_runs(macros):
    yield from kn_runs(macros, [(5, 0.5), (10, 0.2)])
    yield from three_design_runs(macros)
    exact = {
        "output_scale": np.abs(NEAR_TIE[:, 1]),
        "data_scale": {"x": 1},
        "lipschitz": problems.slope_bounds(NEAR_TIE),
    }
    linear = LINEAR, "x", problems.UNIT_NORMAL.build, 0.0, NEAR_TIE
    yield from near_tie_runs(macros, "Near tie, gaps 0.2", *linear, rows=3, delta=0.19, exact=exact)
    gaps = problems.newsvendor_mean(ORDERS[1:], 0.2) - problems.newsvendor_mean(ORDERS[0], 0.2)
    newsvendor = problems.NEWSVENDOR, "demand", lambda mean: sm.ExponentialDistribution(1 / mean), 5.0, ORDERS
    yield from near_tie_runs(
        macros, f"Newsvendor, gaps {gaps[0]:.2f} and {gaps[1]:.2f}", *newsvendor, rows=9, delta=0.1
    )


def main(quick: bool) -> dict[tuple[str, str], opt.Selection]:
    """(problem, procedure) -> its selections, stacked over the macro-replications."""
    macros = 100 if quick else 1000
    header = ["Problem", "Procedure", "Correct", "Stages", "Replications", "Hit the cap"]
    selections = dict(kn_runs(macros, [(5, 0.5)]) if quick else all_runs(macros))
    rows = [[*case, *summary(runs)] for case, runs in selections.items()]
    print_table(f"Probability of correct selection at alpha = 0.05, over {macros} macro-replications", header, rows)
    return selections
