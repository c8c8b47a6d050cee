"""The omnibus test with allowances.

Each statistic is compared with a wider null, and replaced by the value that is as far out under the plain one. The
plain test's resamples then combine the families as before. The level is approximate, where the plain test's is exact.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.formatting import listing
from suq_jax.validation.allowances import epochs, submodels
from suq_jax.validation.allowances.influence import summarise_terms
from suq_jax.validation.allowances.null import ByStatistic, Null
from suq_jax.validation.allowances.reversal import Moments, bent_shape
from suq_jax.validation.joint_ranks import JointRanks, ranks_among
from suq_jax.validation.omnibus.procedure import Omnibus, measure_members, score_rows
from suq_jax.validation.omnibus.scores import LOCATION, SHAPE_WEIGHTS
from suq_jax.validation.reading.study import Study

_BY_KPI = ("location", "spread", "shape")
_FEWEST_EFFECTIVE_EPOCHS = 20
_FEWEST_TIES = 3
_FEWEST_ROWS = 5
_FEWEST_BEYOND = 3
"""Runs at an extreme, distinct values, and observations beyond it, from which a twin seems to replay its rows."""
_DOMINANT = 0.8
"""Where the submodels have this share of one epoch's variance, each instance's runs lie apart from the others'."""


@dataclasses.dataclass(frozen=True, eq=False)
class Allowances:
    test: Omnibus
    ranked: JointRanks
    kpis: list[str]
    study: Study | None
    """With a study, the members of `ranked` are its histories, in order."""
    dependent: bool

    def applied(self, generator: np.random.Generator) -> Omnibus:
        count = 1 if self.study is None else int(self.ranked.sizes[0])
        members = self._with_averages(measure_members(self.test, self.ranked, *self._table_and_rows, count))
        members["shape"] = members["shape"] / SHAPE_WEIGHTS
        nulls = dict.fromkeys(members, Null())
        if self.study is not None:
            nulls = self._study_nulls(self.study, members)
            nulls = self._reversed(nulls, self.study, generator) if self.study.bootstrap_scale else nulls
            self._warn_if_bounded()
        if self.dependent:
            nulls = self._inflated(nulls)
        statistics = {family: nulls[family].scores(values[0]) for family, values in members.items()}
        statistics["shape"] = _shape_norm(statistics["shape"], nulls["shape"].overlap)
        if self.study is not None and (is_dominated := self._moments.within < 1 - _DOMINANT).any():
            statistics = self._without_fine_detail(statistics, is_dominated)
        return self.test.with_statistics(statistics)

    @functools.cached_property
    def _table_and_rows(self) -> tuple[Float[np.ndarray, "ranks scores"], Int[np.ndarray, "epochs members kpis"]]:
        return score_rows(self.ranked, self.test.flipped)

    @functools.cached_property
    def _moments(self) -> Moments:
        table, rows = self._table_and_rows
        # Members of an epoch never have the same rank, which sets them further apart.
        return Moments.of(table[rows[:, 1:], LOCATION], self.ranked.informative, -1 / (self.ranked.sizes[0] - 1))

    def _with_averages(self, members: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return members | {
            family: members[name].mean(-2, keepdims=True) / scale
            for family, scale in self.test.average_scale.items()
            if (name := family.removeprefix("average ")) in members
        }

    def _moved(self, nulls: dict[str, Null], shifts: dict[str, ByStatistic]) -> dict[str, Null]:
        return nulls | {
            family: dataclasses.replace(nulls[family], centre=nulls[family].centre + shift)
            for family, shift in self._with_averages(shifts).items()
        }

    def _study_nulls(self, study: Study, members: dict[str, np.ndarray]) -> dict[str, Null]:
        least: dict[str, ByStatistic] = {}
        if not study.states_share_instances:  # The runs do not show how much error the states share: assume all of it.
            table, rows = self._table_and_rows
            in_turn = rows[:, 1:].swapaxes(0, 1).reshape(-1, len(self.kpis))
            summary = functools.partial(submodels.fully_shared, epochs=len(rows))
            least = summarise_terms(table[in_turn], in_turn > 0, self.test.calibration.slope, summary)
        return {
            family: submodels.study_null(family, values[1:], study, least.get(family, 0.0))
            for family, values in members.items()
        }

    def _reversed(self, nulls: dict[str, Null], study: Study, generator: np.random.Generator) -> dict[str, Null]:
        present = self.ranked.informative
        ranks = ranks_among(study.held, self.ranked.values[..., 1:], generator).swapaxes(1, 2)
        held = self._table_and_rows[0][1 + ranks, LOCATION] * np.where(self.test.flipped, -1, 1)
        refits = self._moments
        # Held runs are ranked among the same others, whose chance errors they share.
        truth = refits.reversed_about(Moments.of(held, present, 1 / (self.ranked.sizes[0] + 1)), study.bootstrap_scale)
        shifts = {
            "location": ((truth.mean - refits.mean) * np.sqrt(present.sum(0)))[:, None],
            "spread": (np.cbrt(truth.total) - np.cbrt(refits.total))[:, None] / self.test.calibration.scale["spread"],
        }
        # Shape is blind to a small change of spread, but a large one bends it, by an amount as unsure as that change.
        bend = bent_shape(truth.total / refits.total, int(self.ranked.sizes[0])) * np.sqrt(present.sum(0))[:, None]
        shifts["shape"] = bend
        nulls = nulls | {"shape": dataclasses.replace(nulls["shape"], submodels=nulls["shape"].submodels + bend**2)}
        # A real system that varies more adds more chance to every statistic, and so do the held runs' own errors.
        wider = np.maximum(truth.within / refits.within, 1) + (1 + study.bootstrap_scale) ** 2 / held.shape[1]
        return {
            family: dataclasses.replace(
                null, noise=null.noise * (wider[:, None] if family in _BY_KPI else wider.mean())
            )
            for family, null in self._moved(nulls, shifts).items()
        }

    def _warn_if_bounded(self) -> None:
        """No resample of some rows goes beyond them, so the study shows no uncertainty about what lies there."""
        observed = self.ranked.values[..., 0]
        runs = np.sort(self.ranked.values[..., 1:])
        distinct = 1 + np.count_nonzero(np.diff(runs), axis=2)
        beyond = np.zeros(observed.shape, bool)
        for end, is_beyond in ((runs[..., -1], np.greater), (runs[..., 0], np.less)):
            # A replayed row is as common at the end as any other, where a count's extreme is rare.
            ties = (runs == end[..., None]).sum(2)
            is_row = (ties >= _FEWEST_TIES) & (ties * distinct > runs.shape[2] / 2) & (distinct >= _FEWEST_ROWS)
            beyond |= is_beyond(observed, end) & is_row
        if kpis := np.array(self.kpis)[beyond.sum(0) >= _FEWEST_BEYOND].tolist():
            warn(
                f"Values of {listing(kpis)} were seen beyond one at which the twin's runs stop, as they do if it "
                "replays rows of its data. No study shows that part of the uncertainty, so the model may be blamed for "
                "a lack of data more often than alpha. Fit a family of distributions to tell."
            )

    def _inflated(self, nulls: dict[str, Null]) -> dict[str, Null]:
        table, rows = self._table_and_rows
        present = self.ranked.informative
        if len(present) < epochs.FEWEST_EPOCHS:
            raise SuqError(f"`dependent=True` needs at least {epochs.FEWEST_EPOCHS} epochs, not {len(present)}.")
        inflations = summarise_terms(table[rows[:, 0]], present, self.test.calibration.slope, epochs.inflation)
        factor, freedom = inflations["location"]
        # Runs of high scores are runs of large ones too, as in an AR(1) process, though squares show that less surely.
        of_spread = inflations["spread"]
        inflations["spread"] = np.stack([np.maximum(of_spread[0], (1 + factor) / 2), np.minimum(of_spread[1], freedom)])
        counts = present.sum(0)[:, None]
        if few := np.array(self.kpis)[(counts / factor < _FEWEST_EFFECTIVE_EPOCHS)[:, 0]].tolist():
            warn(
                f"The epochs of {listing(few)} are worth fewer than {_FEWEST_EFFECTIVE_EPOCHS} independent ones, too "
                "few to measure their dependence well. The test has little power, and may exceed its level. An error "
                "that began part-way looks the same: see `monitor`."
            )
        # Dependent epochs stay closer to their own mean. And the more a variance varies, the lower its cube root lies.
        scale = self.test.calibration.scale["spread"]
        lower = np.minimum((factor - 1) / (3 * counts) + scale**2 * (inflations["spread"][0] - 1), 1) / scale
        moved = self._moved(nulls, {"spread": -lower})
        return {family: null.inflated(*inflations[family]) for family, null in moved.items()}

    def _without_fine_detail(
        self, statistics: dict[str, ByStatistic], is_dominated: Bool[np.ndarray, " kpis"]
    ) -> dict[str, ByStatistic]:
        """A history that falls between two instances, or beyond them all, has the same rank in every epoch."""
        warn(
            f"The submodels' uncertainty is over {_DOMINANT:.0%} of the variance of one epoch's "
            f"{listing(np.array(self.kpis)[is_dominated])}. Only its location, and too narrow a spread, are tested."
        )
        first, second = np.triu_indices(len(self.kpis), 1)
        in_pair = (is_dominated[first] | is_dominated[second])[:, None]
        hidden = {"location": False, "shape": is_dominated[:, None], "correlation": in_pair, "tails": in_pair}
        hidden |= {"spread": is_dominated[:, None] & (statistics["spread"] < 0), "average location": False}
        return {family: np.where(hidden.get(family, True), 0, values) for family, values in statistics.items()}


def _shape_norm(parts: ByStatistic, overlap: np.ndarray | float) -> Float[np.ndarray, "members 1"]:
    """Parts that move together reach far out more often, so the excess over the mean square counts for less."""
    squares = ((parts * SHAPE_WEIGHTS) ** 2).sum(1, keepdims=True)
    excess = np.maximum(squares - (SHAPE_WEIGHTS**2).sum(), 0)
    return np.sqrt(squares - excess + excess / overlap)
