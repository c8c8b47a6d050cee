"""Comparing alternatives under submodel uncertainty."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.special

from suq_jax import report
from suq_jax.analysis.result import Result
from suq_jax.core.errors import SuqError, check_count, check_probability, choose_kpi
from suq_jax.core.keys import KeyLike, as_key, numpy_generator, stream
from suq_jax.core.pytree import take
from suq_jax.core.types import Decision, Executor, FilePath, Simulator
from suq_jax.optimization.configurations import warn_if_subsampled
from suq_jax.optimization.problems import Candidates, pick, stacked_candidates
from suq_jax.optimization.regret import value_of_data
from suq_jax.report.decisions import decision_columns, describe_decision
from suq_jax.report.document.layout import Page
from suq_jax.results.base import BaseResult, keeps_warnings
from suq_jax.simulation.checkpoints.folder import open_checkpoint
from suq_jax.simulation.designs.setup import set_up
from suq_jax.simulation.runner import run
from suq_jax.simulation.study import varied
from suq_jax.simulation.work import UNNAMED
from suq_jax.submodels.base import Submodel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NORMAL_DRAWS = 20_000
NEGLIGIBLE_VARIANCE = 1e-12
NEGLIGIBLE_LENGTH = 1e-7
"""Beside the largest, these are rounding error."""


@dataclasses.dataclass(frozen=True)
class Comparison(BaseResult, stored_as="Comparison"):
    """Which candidate has the smallest mean, how sure that is, and why it is not surer."""

    index: int
    decision: Decision
    level: float
    table: pd.DataFrame
    """By candidate: `estimate`; `probability_best`; `gap` to the chosen one with its simultaneous bounds `low` and
    `high`; and `could_be_best`, which is false if some other candidate is better beyond doubt."""
    differences: pd.DataFrame
    """By (first, second): `estimate`, `low` and `high` of first minus second. All hold together at `level`."""
    result: Result
    """The runs, with the candidates as its states."""
    _gaps: Result
    _rival_weights: np.ndarray
    expected_regret: float | None = None
    """The mean, over what the submodels could be, of the chosen candidate's gap to the best one there."""
    _value_of_data: pd.DataFrame | None = None

    @property
    def gap_bound(self) -> float:
        """With confidence `level`, the chosen candidate's true mean exceeds the best one's by no more than this.

        It counts the submodels' uncertainty and the noise. As the bounds of all pairs hold together, it stays valid
        although the same runs made the choice.
        """
        return float(0 - self.table["low"].min())

    def value_of_data(self) -> pd.DataFrame:
        """Which submodel's data would most reduce `expected_regret`.

        Returns:
            A row for each source, the most valuable first. `data_doubled` is the expected fall in regret from choosing
            again with twice its data, and `known` that from knowing it exactly. Both are in the KPI's units.
        """
        if self._value_of_data is None:
            raise SuqError(
                "This comparison does not hold the value of data. Run `compare` again, with `stacks` above 1."
            )
        return self._value_of_data.copy()

    def attribution(self, level: float = 0.9, *, method: str = "components") -> pd.DataFrame:
        """Which submodel's uncertainty most affects the choice, as in `Result.attribution`.

        It divides the variance of the gaps to the chosen candidate, so an error that moves all candidates alike counts
        for nothing. Each rival is weighted by its probability of being the better of the two.
        """
        return self._gaps.attribution(level, method=method, aggregate=self._rival_weights)

    def to_frame(self) -> pd.DataFrame:
        """`table`: a row for each candidate."""
        return self.table.copy()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each candidate's gap to the chosen one, with its bounds."""
        return report.plot_gaps(self, ax=ax)

    def _sentences(self) -> list[str]:
        lines = [
            f"Candidate {self.index}, {describe_decision(self.decision)}, has the smallest estimate, and is best with "
            f"probability {self.table['probability_best'][self.index]:.2f}.",
            f"The bounds on the gaps hold together at {100 * self.level:g}%.",
            f"With that confidence, the choice is within {self.gap_bound:.3g} of the best.",
        ]
        values = self._value_of_data
        if self.expected_regret and values is not None and values["known"].any():
            lines.append(
                f"Its expected regret is {self.expected_regret:.3g}. Data on {values.index[0]!r} would reduce that "
                f"most: by {values['data_doubled'].iloc[0]:.3g} if they were doubled."
            )
        return lines

    def _printed_table(self) -> pd.DataFrame:
        return self.table

    def _page(self) -> Page:
        from suq_jax.report.pages.optimization import comparison_page

        return comparison_page(self)


@keeps_warnings
def compare(
    simulator: Simulator,
    submodels: Mapping[str, Submodel],
    *,
    key: KeyLike,
    candidates: Candidates,
    kpi: str | None = None,
    level: float = 0.9,
    instances: int | None = None,
    stacks: int = 8,
    replications: int = 32,
    vary: Collection[str] | None = None,
    batch_size: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run every candidate on the same instances and random numbers, and compare their means. Smaller is better.

    The simulator is `simulator(key, models, decision)`; the other arguments are as for `quantify`. Each difference
    gets the calibrated interval, at a level raised so that all of them hold together.
    """
    key = as_key(key)
    level = check_probability("level", level)
    candidates, count = stacked_candidates(candidates)
    replications = check_count("replications", replications, 2)
    sizes = (count, instances, stacks, replications)
    folder = open_checkpoint(checkpoint, submodels, key=key, sizes=sizes, design=("compare", varied(vary)))
    setup = set_up([submodels], key=key, instances=instances, stacks=stacks, vary=vary, checkpoint=folder)
    warn_if_subsampled(setup)
    cases = {"decision": candidates}
    work = setup.work(
        simulator, key=stream(key, "runs"), replications=replications, cases=cases, cases_share_streams=True
    )
    outputs = run(work, batch_size=batch_size, executor=executor, checkpoint=folder, progress=progress)
    runs = pick(outputs, kpi).astype(float)
    result = setup.result(outputs, has_states=True)

    def between(first: np.ndarray, second: np.ndarray) -> Result:
        return setup.result({UNNAMED: first - second}, has_states=True, are_differences=True)

    # A gap is estimated from its own runs, since the candidates' corrections for bias need not cancel.
    estimates = result.interval(kpi=choose_kpi(kpi, result.kpis)).estimate
    reference = int(np.argmin(estimates))
    to_reference = between(runs, runs[reference])
    estimates = estimates[reference] + to_reference.interval().estimate
    best = int(np.argmin(estimates))

    design_rows = setup.layout.rows("design")
    means, noise = _denoised(runs[:, design_rows], reference)
    spreads = to_reference._main["output"].spreads
    # The refits lie as far beyond the plug-in estimate as that lies beyond the truth.
    means -= 2 * np.array([[spread.bias] for spread in spreads])
    centre_noise = noise / len(setup.layout.rows(to_reference._main["output"].centre_part))
    pairs = np.array(list(itertools.combinations(range(count), 2)))
    each = _level_of_each(np.cov(means) + centre_noise, pairs, level, numpy_generator(stream(key, "level")))
    low = np.zeros((count, count))
    for first in range(count - 1):  # A row at a time, which keeps the differences as small as the runs.
        interval = between(runs[first], runs[first + 1 :]).interval(each)
        low[first, first + 1 :] = interval.low
        low[first + 1 :, first] = -interval.high
    low = np.minimum(low, estimates[:, None] - estimates)

    is_best = means == means.min(axis=0)
    columns = {"estimate": estimates, "probability_best": (is_best / is_best.sum(axis=0)).mean(axis=1)}
    columns |= {"gap": estimates - estimates[best], "low": low[:, best], "high": 0 - low[best]}
    differences = pd.DataFrame(
        {"estimate": np.subtract(*estimates[pairs.T]), "low": low[*pairs.T], "high": -low.T[*pairs.T]},
        index=pd.MultiIndex.from_arrays(pairs.T, names=["first", "second"]),
    )
    table = pd.DataFrame(decision_columns(candidates) | columns | {"could_be_best": (low <= 0).all(axis=1)})
    rivals = np.arange(count) != best
    gaps = runs[:, design_rows].mean(axis=2) - runs[best, design_rows].mean(axis=1)
    columns_of_sources = [setup.models.varying.index(source.members[0]) for source in setup.sources]
    design = setup.layout.instances[0, design_rows][:, columns_of_sources]
    rng = numpy_generator(stream(key, "regret"))
    values = value_of_data(gaps, means.mean(axis=1), setup.sources, design, rng) if stacks > 1 else None
    return Comparison(
        index=best,
        decision=take(candidates, best),
        level=level,
        table=table.rename_axis("candidate"),
        differences=differences,
        result=result,
        _gaps=between(runs[rivals], runs[best]),
        _rival_weights=_rival_weights(means[rivals] - means[best]),
        expected_regret=float((means[best] - means.min(axis=0)).mean()),
        _value_of_data=values,
    )


def _denoised(runs: np.ndarray, reference: int) -> tuple[np.ndarray, np.ndarray]:
    """Each configuration's gaps to one candidate, shrunk until they vary only as the submodels make them.

    Noise would otherwise hand every candidate some wins. That of the grand mean stays in. Also returns the
    noise's covariance in one configuration.
    """
    gaps = runs - runs[reference]
    means = gaps.mean(axis=2)
    _, configurations, replications = gaps.shape
    within = (gaps - means[..., None]).reshape(len(gaps), -1)
    noise = within @ within.T / (configurations * replications * (replications - 1))
    deviations = means - means.mean(axis=1, keepdims=True)
    sizes, axes = np.linalg.eigh(np.cov(means))
    kept = sizes > NEGLIGIBLE_VARIANCE * sizes.max()
    whiten = axes[:, kept] / sizes[kept] ** 0.5
    restore = axes[:, kept] * sizes[kept] ** 0.5
    noise_shares, turn = np.linalg.eigh(whiten.T @ noise @ whiten)
    factors = np.sqrt(np.maximum(1 - noise_shares, 0) + np.maximum(noise_shares, 0) / configurations)
    shrunk = means - deviations + (restore @ turn * factors) @ (whiten @ turn).T @ deviations
    # Rounding must not break the tie between candidates that gave the very same outputs.
    _, first, copies = np.unique(means, axis=0, return_index=True, return_inverse=True)
    return shrunk[first[copies.ravel()]], noise


def _level_of_each(covariance: np.ndarray, pairs: np.ndarray, level: float, rng: np.random.Generator) -> float:
    """The level at which normal intervals for all the pairs' differences hold together with probability `level`."""
    sizes, axes = np.linalg.eigh(covariance)
    factor = axes * np.sqrt(np.maximum(sizes, 0))
    directions = np.subtract(*factor[pairs.T])
    lengths = np.linalg.norm(directions, axis=1)
    normals = rng.standard_normal((len(factor), NORMAL_DRAWS))
    largest = np.zeros(NORMAL_DRAWS)
    for direction, length in zip(directions, lengths, strict=True):
        if length > NEGLIGIBLE_LENGTH * lengths.max():
            largest = np.maximum(largest, np.abs(direction @ normals) / length)
    each = scipy.special.erf(np.quantile(largest, level) / 2**0.5)
    return float(np.clip(each, level, 1 - (1 - level) / len(pairs)))


def _rival_weights(gaps: np.ndarray) -> np.ndarray:
    """In proportion to each rival's probability, as a normal variable, of a negative gap."""
    spreads = gaps.std(axis=1)
    scores = np.divide(gaps.mean(axis=1), spreads, out=np.full(len(gaps), 1e6), where=spreads > 0)
    return scipy.special.softmax(scipy.special.log_ndtr(-scores))
