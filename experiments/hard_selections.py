"""How often a selection is wrong and yet guaranteed, on problems with jumps, skew, rare costs and near ties."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from scipy import stats

from experiments.common import decision_problems as problems
from experiments.common.rates import print_table, rate
from suq_jax import optimization as opt
from suq_jax import submodels as sm

LONG_FIRST_STAGE = 500


@dataclasses.dataclass(frozen=True)
class Problem:
    """`delta` is just under the least gap, where a wrong choice is likeliest."""

    cost: Callable
    """`cost(demand, its law, candidate)`."""
    means: Sequence[float]
    truth: object
    learner: object
    constants: tuple[object, float, float] | None = None
    """For SEIU: the scales of the costs and the data, and the slope. Only the bounded ones are truly sub-Gaussian."""
    rows: int = 30
    replications: int = 30
    stages: int = 100

    def simulator(self, key, models, decision):
        return self.cost(models["d"].sample(key), models["d"], decision)

    def observe(self, key):
        return {"d": self.truth.sample(key, (self.rows,))}

    def procedures(self):
        candidates = np.arange(len(self.means))

        def estimator(**options):
            sizes = {"replications": self.replications, "max_stages": self.stages, "capacity": self.rows * self.stages}
            return opt.MovingAverage(self.simulator, {"d": self.learner}, candidates=candidates, **sizes, **options)

        delta = 0.999 * np.diff(np.sort(self.means))[0]
        streaming = {"SEIU-MCB": opt.SEIUMCB(estimator(), delta=delta)}
        if self.constants is not None:
            output, data, slope = self.constants
            constants = {"output_scale": output, "data_scale": {"d": data}, "lipschitz": {"d": slope}}
            streaming["SEIU"] = opt.SEIU(estimator(), delta=delta, **constants)
        if self is PROBLEMS[LATE]:
            streaming["SEIU-MCB, delta = 0"] = opt.SEIUMCB(estimator())
            streaming["SEIU-MCB, delta = 0, pathwise"] = opt.SEIUMCB(estimator(gradient="pathwise"))
        for name, procedure in streaming.items():
            yield name, lambda key, procedure=procedure: procedure.run(key, self.observe)
        if self in (PROBLEMS[LONGER], PROBLEMS[STEP]):  # With the truth known, one is a repeat and one has no noise.
            return
        variants = {
            "KN": {},
            "KN, unchecked": {"check_replications": 0},
            f"KN, {LONG_FIRST_STAGE} first runs": {"replications": LONG_FIRST_STAGE},
        }
        for name, variant in variants.items():
            options = {"candidates": candidates, "delta": delta, "max_replications": 5000} | variant
            yield name, lambda key, own=options: opt.kn(self.simulator, {"d": self.truth}, key=key, **own)


def against_a_constant(cost, mean, gap):
    """The cost and the means when candidate 0 is a constant, `gap` above the `mean` of candidate 1."""
    return lambda demand, law, candidate: jnp.where(candidate, cost(demand, law), mean + gap), (mean + gap, mean)


DEMAND = sm.ExponentialDistribution(0.2)
EXPONENTIAL = DEMAND, sm.Exponential()
LATE = "A jump, one datum a stage"
LONGER = "The same jump, 30 data a stage"
STEP = "A step just below the true mean"
LATE_MEAN = np.exp(-1) + 0.005
LATE_ORDER = against_a_constant(lambda demand, _: (demand > 5) + 0.001 * demand, LATE_MEAN, 0.425 - LATE_MEAN)
STOCKS = np.array([4.0, 6.0, 9.0, 12.0, 15.0])
PROBLEMS = {
    LATE: Problem(*LATE_ORDER, *EXPONENTIAL, ([0, 0.51], 5, 0.11), rows=1, replications=400),
    LONGER: Problem(*LATE_ORDER, *EXPONENTIAL, ([0, 0.51], 5, 0.11), stages=400),
    "A rare penalty": Problem(
        *against_a_constant(lambda demand, _: 20.0 * (demand > 17.5), 20 * np.exp(-3.5), -0.3),
        *EXPONENTIAL,
        ([0, 10], 5, 0.62),
        stages=600,
    ),
    "A skewed cost": Problem(
        *against_a_constant(lambda demand, _: demand**2 / 50, 1, -0.3), *EXPONENTIAL, ([0, 3], 5, 0.6), stages=200
    ),
    "A near tie in a gamma's tail": Problem(
        *against_a_constant(lambda demand, _: 1.0 * (demand > 6), stats.gamma.sf(6, 2, scale=2), -0.04),
        sm.GammaDistribution(2.0, 2.0),
        sm.Gamma(),
        ([0, 0.5], 3, 0.25),
        replications=100,
        stages=30,
    ),
    "A lognormal cost": Problem(
        *against_a_constant(lambda demand, _: demand, np.exp(1.2**2 / 2), -0.4),
        sm.LogNormalDistribution(0.0, 1.2),
        sm.LogNormal(),
    ),
    "Five stock levels, a penalty for running out": Problem(
        lambda demand, _, candidate: (stock := jnp.asarray(STOCKS)[candidate]) + 30 * (demand > stock),
        tuple(STOCKS + 30 * np.exp(-STOCKS / 5)),
        *EXPONENTIAL,
        (15, 5, 2.0),
        stages=200,
    ),
    STEP: Problem(*against_a_constant(lambda demand, law: 1.0 * (law.mean > 4.95), 1, -0.5), *EXPONENTIAL),
}
QUICK = [(LATE, "SEIU-MCB, delta = 0"), ("A skewed cost", "SEIU-MCB"), ("A rare penalty", "KN")]


def main(quick: bool) -> dict[tuple[str, str], dict[str, np.ndarray]]:
    """(problem, procedure) -> whether each macro-replication was `guaranteed`, and whether it was `wrong`."""
    return measure(PROBLEMS, 200, QUICK) if quick else measure(PROBLEMS, 500)


def measure(table, macros, cases=None):
    """The figures of every procedure on every problem in `table`, or of those `cases` alone."""
    figures = {}
    for title, problem in table.items():
        for name, select in problem.procedures():
            if cases is not None and (title, name) not in cases:
                continue
            runs = problems.repeat(lambda key, own=select: dataclasses.replace(own(key), trace={}), macros)
            figures[title, name] = {
                "guaranteed": runs.guaranteed,
                "wrong": runs.index != np.argmin(problem.means),
                "capped": np.array(runs.stopped) == "cap",
            }
    rows = [
        [*case, rate(one["wrong"] & one["guaranteed"]), one["guaranteed"].mean(), one["capped"].mean()]
        for case, one in figures.items()
    ]
    header = ["Problem", "Procedure", "Wrong and guaranteed", "Guaranteed", "Hit the cap"]
    print_table(f"At alpha = 0.05, over {macros} macro-replications", header, rows, digits=3)
    return figures
