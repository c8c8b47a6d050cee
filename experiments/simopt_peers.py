"""`minimize`, through `suq.host`, beside SimOpt's ASTRO-DF and random search on four of its problems.

simoptlib is no dependency of this project, and it pins an older NumPy. Put it beside the environment:

    pip install --target ../simopt --no-deps simoptlib==1.2.4 mrg32k3a mrg32k3a-core boltons
    pip install --target ../simopt pydantic
    PYTHONPATH=../simopt python -m experiments simopt_peers
"""

import dataclasses
import importlib
import importlib.util
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import suq_jax as suq
from experiments.common.rates import mean, print_table
from suq_jax import optimization as opt

ABSENT = "simoptlib is not installed. The top of experiments/simopt_peers.py says how to get it."
POST_REPLICATIONS = 200
"""On common random numbers that no solver has seen."""
LARGEST_SEED = 2**31


@dataclasses.dataclass(frozen=True)
class Case:
    module: str
    name: str
    budget: int
    starts: tuple[float, float]
    """Each coordinate of a start is uniform on this range. Every solver gets the problem's own bounds."""

    def problem(self, start=None):
        kind = getattr(importlib.import_module(f"simopt.models.{self.module}"), self.name)
        first = {} if start is None else {"initial_solution": tuple(start.tolist())}
        return kind(fixed_factors={"budget": self.budget} | first)


CASES = {
    "CNTNEWS-1": Case("cntnv", "CntNVMaxProfit", 1000, (0, 1)),
    "PARAMESTI-1": Case("paramesti", "ParamEstiMaxLogLik", 1000, (0.1, 10)),
    "SSCONT-1": Case("sscont", "SSContMinCost", 1000, (100, 1000)),
    "SAN-1": Case("san", "SANLongestPath", 2000, (2, 10)),
}


def cost(problem, decision, generators, replications):
    from simopt.base import Solution

    solution = Solution(tuple(np.asarray(decision, float).tolist()), problem)
    solution.attach_rngs(generators, copy=False)
    problem.simulate(solution, replications)
    return -problem.minmax[0] * float(solution.objectives_mean[0])


def streams(stream, first, count):
    from mrg32k3a.mrg32k3a import MRG32k3a

    return [MRG32k3a(s_ss_sss_index=[stream, first + index, 0]) for index in range(count)]


def ours(problem, start, number):
    from mrg32k3a.mrg32k3a import MRG32k3a

    def simulator(rng, models, decision):
        seeds = rng.integers(1, LARGEST_SEED, (problem.model.n_rngs, 6)).tolist()
        return cost(problem, decision, [MRG32k3a(tuple(seed)) for seed in seeds], 1)

    bounds = np.array(problem.lower_bounds, float), np.array(problem.upper_bounds, float)
    options = {"bounds": bounds, "start": start, "max_runs": problem.factors["budget"], "progress": False}
    with ThreadPoolExecutor(1) as executor:  # A SimOpt problem holds state, so its runs take turns.
        return opt.minimize(suq.host(simulator), {}, key=number, executor=executor, **options).decision


def theirs(solver, problem, number):
    """With the solver's defaults, and streams laid out as SimOpt's own experiments do."""
    solver.solution_progenitor_rngs = streams(number + 3, 0, problem.model.n_rngs)
    solver.attach_rngs(streams(number + 3, problem.model.n_rngs, 3))
    return solver.run(problem)["solution"].iloc[-1]


def main(quick: bool) -> dict[str, dict[str, np.ndarray]]:
    """Problem -> solver -> the cost of its answer from each start. A problem that maximises is negated."""
    if importlib.util.find_spec("simopt") is None:
        print(f"Skipped: {ABSENT}")
        return {}
    os.environ.setdefault("MRG32K3A_BACKEND", "rust")
    from simopt.solvers.astrodf import ASTRODF
    from simopt.solvers.randomsearch import RandomSearch

    count = 2 if quick else 10
    figures = {}
    for title, case in list(CASES.items())[: 1 if quick else None]:
        judge = case.problem()
        costs = []
        for number, start in enumerate(np.random.default_rng(0).uniform(*case.starts, (count, judge.dim))):
            answers = {
                "Start": start,
                "minimize": ours(case.problem(start), start, number),
                "ASTRO-DF": theirs(ASTRODF(), case.problem(start), number),
                "Random search": theirs(RandomSearch(), case.problem(start), number),
            }
            costs.append(
                [cost(judge, one, streams(0, 0, judge.model.n_rngs), POST_REPLICATIONS) for one in answers.values()]
            )
        figures[title] = dict(zip(answers, np.transpose(costs), strict=True))
    rows = [
        [title, CASES[title].budget, *(mean(one, 3) for one in by.values()), mean(by["minimize"] - by["ASTRO-DF"], 3)]
        for title, by in figures.items()
    ]
    header = ["Problem", "Runs", *answers, "minimize less ASTRO-DF"]
    print_table(f"Cost of the answer, over {count} starts. Smaller is better.", header, rows)
    return figures
