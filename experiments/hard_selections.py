"""How often a selection is wrong and yet guaranteed, on problems with jumps, skew, rare costs and near ties."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import stats

from experiments.common import decision_problems as problems
from experiments.common.rates import print_table, rate
from suq_jax import optimization as opt
from suq_jax import submodels as sm


@dataclasses.dataclass(frozen=True)
class Problem:
    """Candidate 0 is a constant, and the other costs `cost(d)`. They differ by `gap`, which is also `delta`."""

    cost: Callable
    truth: object
    learner: object
    mean: float
    gap: float
    """Positive if the constant is the worse."""
    constants: tuple[float, object, object]
    """For SEIU: the scales of the cost and the data, and the slope. Only the bounded ones are truly sub-Gaussian."""
    rows: int = 1
    replications: int = 100
    stages: int = 100

    def simulator(self, key, models, decision):
        return jnp.where(decision == 0, self.mean + self.gap, self.cost(models["d"].sample(key)))

    def observe(self, key):
        return {"d": self.truth.sample(key, (self.rows,))}

    def procedures(self):
        def estimator(**options):
            sizes = {"replications": self.replications, "max_stages": self.stages, "capacity": self.rows * self.stages}
            return opt.MovingAverage(self.simulator, {"d": self.learner}, candidates=[0, 1], **sizes, **options)

        delta = 0.999 * abs(self.gap)
        output, data, slope = self.constants
        constants = {"output_scale": [0, output], "data_scale": {"d": data}, "lipschitz": {"d": slope}}
        streaming = {
            "SEIU-MCB": opt.SEIUMCB(estimator(), delta=delta),
            "SEIU": opt.SEIU(estimator(), delta=delta, **constants),
        }
        if self is PROBLEMS[LATE]:
            streaming["SEIU-MCB, delta = 0"] = opt.SEIUMCB(estimator())
            streaming["SEIU-MCB, delta = 0, pathwise"] = opt.SEIUMCB(estimator(gradient="pathwise"))
        for name, procedure in streaming.items():
            yield name, lambda key, procedure=procedure: procedure.run(key, self.observe)
        for name, checks in {"KN": None, "KN, unchecked": 0}.items():
            options = {"candidates": [0, 1], "delta": delta, "check_replications": checks, "max_replications": 5000}
            yield name, lambda key, own=options: opt.kn(self.simulator, {"d": self.truth}, key=key, **own)


LATE = "A jump, one datum a stage"
DEMAND = sm.ExponentialDistribution(0.2)
PROBLEMS = {
    LATE: Problem(
        lambda d: (d > 5) + 0.001 * d,
        DEMAND,
        sm.Exponential(),
        mean=np.exp(-1) + 0.005,
        gap=0.425 - np.exp(-1) - 0.005,
        constants=(0.51, 5, 0.11),
        replications=400,
    ),
    "A rare penalty": Problem(
        lambda d: 20.0 * (d > 17.5),
        DEMAND,
        sm.Exponential(),
        mean=20 * np.exp(-3.5),
        gap=-0.3,
        constants=(10, 5, 0.62),
        rows=30,
        replications=30,
    ),
    "A skewed cost": Problem(
        lambda d: d**2 / 50, DEMAND, sm.Exponential(), mean=1, gap=-0.3, constants=(3, 5, 0.6), rows=30, replications=30
    ),
    "A near tie in a gamma's tail": Problem(
        lambda d: 1.0 * (d > 6),
        sm.GammaDistribution(2.0, 2.0),
        sm.Gamma(),
        mean=stats.gamma.sf(6, 2, scale=2),
        gap=-0.04,
        constants=(0.5, 3, 0.25),
        rows=30,
        stages=40,
    ),
}


def main(quick: bool) -> dict[tuple[str, str], dict[str, np.ndarray]]:
    """(problem, procedure) -> whether each macro-replication was `guaranteed`, and whether it was `wrong`."""
    macros = 200 if quick else 500
    figures = {}
    for title, problem in PROBLEMS.items():
        for name, select in problem.procedures():
            if quick and (title, name) not in [(LATE, "SEIU-MCB, delta = 0"), ("A rare penalty", "KN")]:
                continue
            runs = problems.repeat(lambda key, own=select: dataclasses.replace(own(key), trace={}), macros)
            figures[title, name] = {
                "guaranteed": runs.guaranteed,
                "wrong": runs.index != int(problem.gap > 0),
                "capped": np.array(runs.stopped) == "cap",
            }
    rows = [
        [*case, rate(one["wrong"] & one["guaranteed"]), one["guaranteed"].mean(), one["capped"].mean()]
        for case, one in figures.items()
    ]
    header = ["Problem", "Procedure", "Wrong and guaranteed", "Guaranteed", "Hit the cap"]
    print_table(f"At alpha = 0.05, over {macros} macro-replications", header, rows, digits=3)
    return figures
