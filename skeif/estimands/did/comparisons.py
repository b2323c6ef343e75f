"""The cells of a difference in differences: whom each compares, and what is learned for it.

A nuisance's name says all that it depends on, so cells that ask for the same name share one fit.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skeif.crossfit import Features, Loss, Nuisance, Predictions
from skeif.data import Sample, Variable
from skeif.design.leverage import GroupMeans
from skeif.estimands.did.clock import NEVER
from skeif.estimands.did.cohorts import Cohorts, base_of, no_never_treated
from skeif.nuisances.arms import Arms
from skeif.utils.arrays import Array, Mask, Positions


@dataclass(frozen=True, eq=False)
class Regression:
    """The mean, in some rows, of the outcome or of its change between two periods."""

    name: str
    rows: Positions
    between: tuple[int, int] | None = None

    def target(self, sample: Cohorts) -> Array:
        if self.between is None:
            return sample.y
        earlier, later = self.between
        return sample.outcomes[:, later] - sample.outcomes[:, earlier]


@dataclass(frozen=True)
class GroupTime:
    """A cell, which is Callaway and Sant'Anna's group-time effect.

    It is that of one cohort (a tick) in one period, against a base period (both positions).
    """

    cohort: int
    period: int
    base: int
    event_time: int
    rows: Any = field(default=None, compare=False)  # those of its comparison
    # A panel has one. Cross-sections have four: controls and then the cohort, the base period first.
    regressions: Sequence[Regression] = field(default=(), compare=False)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The units of a cohort and its controls, and the cells that compare exactly these.

    Rows are held as positions, so that a cell of cross-sections costs only its own two periods.
    """

    sample: Cohorts
    name: str
    rows: Positions
    treated: Mask  # among `rows`
    features: Features
    cells: list[GroupTime] = field(default_factory=list)

    def groups(self, cell: GroupTime) -> list[Positions]:
        """The rows whose means a cell compares: the controls' in the first half, then the cohort's."""
        if self.sample.panel is None:
            return [each.rows for each in cell.regressions]
        return [self.rows[~self.treated], self.rows[self.treated]]

    def propensity(self, learner: Any) -> Nuisance:
        """P(D = 1 | X, D + C = 1)."""
        rows, treated = (_mask(self.sample, each) for each in (self.rows, self.rows[self.treated]))
        arms = Arms(self.sample, Variable("cohort", treated.view(np.int8), (0, 1)), name=self.name)
        losses = {self.name: Loss.log(arms.columns(self.name), rows)}
        own = {"features": self.features, "rows": rows, "losses": losses, "small_cells": True}
        return replace(arms.propensity(learner), **own)  # type: ignore[arg-type]

    def arms(self, predicted: Predictions, **options: Any) -> tuple[Arms, Predictions]:
        """Controls and cohort as the arms of a sample of these rows alone; and their propensities."""
        whole, rows = self.sample, self.rows
        outcome = replace(whole.outcome, values=whole.y[rows])
        design = whole.design.subset(rows).clustered(None)
        sample = Sample(None, outcome, {}, None, design, None, whole.schema)
        member = Variable("group", self.treated.astype(np.int8), (0, 1))
        arms = Arms(sample, member, name=self.name, population=1, **options)
        columns = arms.columns(self.name)
        if not self.features.empty:
            return arms, {column: predicted[column][rows] for column in columns}
        shares = [np.full(len(rows), sample.average(mask)) for mask in member.masks]
        return replace(arms, known=shares), dict(zip(columns, shares, strict=True))

    def read(self, regression: Regression, predicted: Predictions) -> tuple[Array, Array]:
        """A regression's target and prediction in these rows. With no covariates, it is a mean."""
        sample, target = self.sample, regression.target(self.sample)
        if not self.features.empty:
            return target[self.rows], predicted[regression.name][self.rows]
        mean = np.average(target[regression.rows], weights=sample.weights[regression.rows])
        return target[self.rows], np.full(len(self.rows), mean)


def _mask(sample: Cohorts, rows: Positions) -> Mask:
    mask = np.zeros(len(sample), bool)
    mask[rows] = True
    return mask


class Layout:
    """Every cell that the data can fill, grouped by comparison.

    Attributes
    ----------
    comparisons : list of Comparison
    cells : list of GroupTime
        By cohort, and then by period.
    first_cells : dict of GroupTime
        Each cohort's first treated cell.
    cohorts : list of int
        Those that have cells.
    empty : list of GroupTime
        Those that were wanted, but lack the cohort's own units or any control.
    covariates_read : str or None
        Which period's covariates a comparison reads, if any of them change.
    """

    def __init__(self, sample: Cohorts, controls: str, base_period: str, anticipation: int) -> None:
        self.sample, self.not_yet, self.anticipation = sample, controls == "not_yet", anticipation
        counted = sample.seen.any(axis=1)
        self._starts = np.unique(sample.start[counted]).tolist()
        if not self.not_yet and not (sample.start[counted] > sample.ticks[-1]).any():
            raise ValueError(no_never_treated(sample))
        panel = sample.panel
        self._changing = sample.chosen_in_fit("changing", lambda: bool(panel and panel.changing))
        self.covariates_read = "the earlier period" if self._changing else None
        self._features: dict[tuple[int, int] | None, Features] = {}
        self._rows: dict[str, Positions] = {}
        self._counts = Counter(sample.start[sample.weights > 0].tolist())
        self._sizes = Counter(sample.cohort[sample.weights > 0].tolist())
        self._comparisons: dict[str, Comparison] = {}
        self.empty: list[GroupTime] = []
        for cohort in np.unique(sample.cohort[counted & (sample.cohort >= 0)]).tolist():
            wanted = list(self._wanted(cohort, base_period == "varying"))
            filled = [each for each in map(self._fill, wanted) if each]
            if all(cell.event_time < 0 for _, cell in filled):
                filled = []  # such as the last cohort, which can only be a control
            for comparison, cell in filled:
                comparison.cells.append(cell)
            kept = {cell for _, cell in filled}
            self.empty += [cell for cell in wanted if cell not in kept]
        self.comparisons = [each for each in self._comparisons.values() if each.cells]
        cells = (cell for comparison in self.comparisons for cell in comparison.cells)
        self.cells = sorted(cells, key=lambda cell: (cell.cohort, cell.period))
        firsts = {cell.cohort: cell for cell in reversed(self.cells) if cell.event_time >= 0}
        self.first_cells, self.cohorts = dict(sorted(firsts.items())), sorted(firsts)
        if not self.cells:
            raise ValueError(
                "No cohort can be compared with any control, both before and after its treatment "
                "starts. That needs units that are treated later or never, seen in the same periods. "
                "If each unit has one row, these are cross-sections: leave out unit=."
            )

    @cached_property
    def leverage(self) -> GroupMeans | None:
        """That of the units in the `cells`, if some group has few."""
        groups: list[list[Positions]] = []
        which = {}
        for comparison in self.comparisons:
            for cell in comparison.cells:
                # A panel's cells share their groups.
                if cell is comparison.cells[0] or self.sample.panel is None:
                    groups.append(comparison.groups(cell))
                which[cell] = len(groups) - 1
        return GroupMeans.of(self.sample.design, groups, np.array([which[c] for c in self.cells]))

    def _wanted(self, cohort: int, varying: bool) -> Iterator[GroupTime]:
        usual = int(base_of(self.sample.ticks, cohort, self.anticipation))
        for period, tick in enumerate(self.sample.ticks.tolist()):
            base = period - 1 if varying and tick < cohort else usual
            if 0 <= base != period:
                yield GroupTime(cohort, period, base, tick - cohort)

    def _fill(self, cell: GroupTime) -> tuple[Comparison, GroupTime] | None:
        sample, (earlier, later) = self.sample, sorted((cell.base, cell.period))
        last = 0 if self.not_yet else int(sample.ticks[-1])
        untreated_until = max(int(sample.ticks[later]) + self.anticipation, last)
        starts = [each for each in self._starts if untreated_until < each != cell.cohort]
        if not starts:
            return None
        seen = sample.seen_in(earlier, later)
        start, member = sample.start[seen], sample.cohort[seen] == cell.cohort
        eligible = (start >= starts[0]) & (start != cell.cohort)
        label = sample.start_text(cell.cohort)
        since = "never" if starts[0] == NEVER else f"from {sample.start_text(starts[0])}"
        who = f"controls={since}" + f" except {label}" * (starts[0] < cell.cohort)
        span, read = f"{sample.text(earlier)} to {sample.text(later)}", None
        if self._changing:
            read = self._read_in(
                cell, f"change[{span}, {who}, covariates={sample.text(cell.base)}]"
            )
            who += f", covariates={' or up to '.join(map(sample.text, dict.fromkeys(read)))}"
        rows = seen[member | eligible]
        possible = sum(n for g, n in self._counts.items() if starts[0] <= g != cell.cohort)
        among = who + f", {span}" * (len(rows) < possible + self._sizes[cell.cohort])
        if sample.panel is None:
            periods = sample.long["time"].values[seen]
            regressions = [
                Regression(name, self._rows.setdefault(name, seen[group & (periods == t)]))
                for whose, group in ((who, eligible), (f"cohort={label}", member))
                for t in (cell.base, cell.period)
                for name in [f"outcome[{sample.text(t)}, {whose}]"]
            ]
        else:
            controls = self._rows.setdefault(among, seen[eligible])
            regressions = [Regression(f"change[{span}, {who}]", controls, (earlier, later))]
        if not (member.any() and all(len(each.rows) for each in regressions)):
            return None
        if (name := f"propensity[cohort={label}, {among}]") not in self._comparisons:
            if read not in self._features:
                self._features[read] = Features(sample.covariates(read))
            treated = member[member | eligible]
            self._comparisons[name] = Comparison(sample, name, rows, treated, self._features[read])
        comparison = self._comparisons[name]
        return comparison, replace(cell, rows=comparison.rows, regressions=regressions)

    def _read_in(self, cell: GroupTime, name_at_base: str) -> tuple[int, int]:
        """The period whose covariates a cell reads, and the latest from which it fills their blanks."""
        assert self.sample.carried is not None
        if cell.period > cell.base:
            return cell.base, cell.base
        if name_at_base in self.sample.schema.supplied:  # a stored table keeps its result
            self.covariates_read = "the base period, as in predictions,"
            return cell.base, cell.base
        return cell.period, self.sample.carried.reach(cell.period, cell.base)

    def nuisances(self, outcome_model: Any, propensity_model: Any) -> list[Nuisance]:
        """Each distinct regression and propensity, once. With no covariates there are none."""
        if self.sample.X is None:
            return []
        wanted = {
            regression.name: (regression, comparison.features)
            for comparison in self.comparisons
            for cell in comparison.cells
            for regression in cell.regressions
        }
        # One mask for the same rows, so that the engine takes them once.
        shared = {id(each.rows): each.rows for each, _ in wanted.values()}
        masks = {key: _mask(self.sample, rows) for key, rows in shared.items()}
        regressions = [
            Nuisance(
                name,
                outcome_model,
                each.target(self.sample),
                features,
                rows=masks[id(each.rows)],
                small_cells=True,
            )
            for name, (each, features) in wanted.items()
        ]
        return regressions + [each.propensity(propensity_model) for each in self.comparisons]


@dataclass(frozen=True, eq=False)
class Study(Cohorts):
    """Cohorts, with the layout of their comparisons. `solved` gathers the cells of each repeat."""

    layout: Layout = field(kw_only=True)
    solved: list[Any] = field(default_factory=list, kw_only=True)
