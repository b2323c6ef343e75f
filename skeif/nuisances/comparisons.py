"""The cells of a difference in differences: whom each compares, and what is learned for it.

A nuisance's name says all that it depends on, so cells that ask for the same name share one fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skeif.crossfit import Features, Loss, Nuisance, Predictions
from skeif.data import Sample, Variable
from skeif.data.adoption import NEVER
from skeif.data.cohorts import Cohorts, no_never_treated, refuse_recoded_roles
from skeif.inference.rows import Rows
from skeif.nuisances.arms import Arms
from skeif.utils.arrays import Array, Mask, Positions


@dataclass(frozen=True, eq=False)
class Regression:
    """The mean, in some rows, of the outcome or of its change between two periods."""

    name: str
    rows: Mask
    between: tuple[int, int] | None = None


@dataclass(frozen=True)
class Cell:
    """One cohort in one period, against a base period. All three are positions."""

    cohort: int
    period: int
    base: int
    # A panel has one. Cross-sections have four: controls and then the cohort, the base period first.
    regressions: Sequence[Regression] = field(default=(), compare=False)

    @property
    def event_time(self) -> int:
        return self.period - self.cohort


@dataclass(frozen=True, eq=False)
class Comparison:
    """The units of a cohort and its controls, and the cells that compare exactly these."""

    sample: Cohorts
    name: str
    treated: Mask
    controls: Mask
    features: Features
    cells: list[Cell] = field(default_factory=list)

    @cached_property
    def rows(self) -> Positions:
        return np.flatnonzero(self.treated | self.controls)

    def groups(self, cell: Cell) -> list[Mask]:
        """The rows whose means a cell compares: the controls' in the first half, then the cohort's."""
        if self.sample.panel is None:
            return [each.rows for each in cell.regressions]
        return [self.controls, self.treated]

    def propensity(self, learner: Any) -> Nuisance:
        """P(D = 1 | X, D + C = 1)."""
        member = Variable("cohort", self.treated.astype(np.int8), (0, 1))
        arms, rows = Arms(self.sample, member, name=self.name), self.treated | self.controls
        losses = {self.name: Loss.log(arms.columns(self.name), rows)}
        own = {"features": self.features, "rows": rows, "losses": losses, "small_cells": True}
        return replace(arms.propensity(learner), **own)  # type: ignore[arg-type]

    def arms(
        self, predicted: Predictions, clip: Any, calibrate: bool, method: str = "one_step"
    ) -> tuple[Arms, Predictions]:
        """Controls and cohort as the arms of a sample of these rows alone; and their propensities."""
        whole, rows = self.sample, self.rows
        weights = None if whole.sample_weight is None else whole.weights[rows]
        weights = None if weights is None else weights / weights.mean()
        outcome = replace(whole.outcome, values=whole.y[rows])
        sample = Sample(None, outcome, {}, weights, None, Rows(len(rows)), None, whole.schema)
        member = Variable("group", self.treated[rows].astype(np.int8), (0, 1))
        arms = Arms(
            sample,
            member,
            name=self.name,
            population=1,
            clip=clip,
            calibrate=calibrate,
            method=method,
        )
        columns = arms.columns(self.name)
        if not self.features.empty:
            return arms, {column: predicted[column][rows] for column in columns}
        shares = [np.full(len(rows), sample.average(mask)) for mask in member.masks]
        return replace(arms, known=shares), dict(zip(columns, shares, strict=True))

    def read(self, regression: Regression, predicted: Predictions) -> tuple[Array, Array]:
        """A regression's target and prediction in these rows. With no covariates, it is a mean."""
        rows, target = self.rows, target_of(self.sample, regression)
        if not self.features.empty:
            return target[rows], predicted[regression.name][rows]
        mean = np.average(target[regression.rows], weights=self.sample.weights[regression.rows])
        return target[rows], np.full(len(rows), mean)


def target_of(sample: Cohorts, regression: Regression) -> Array:
    if regression.between is None:
        return sample.y
    earlier, later = regression.between
    return sample.outcomes[:, later] - sample.outcomes[:, earlier]


class Design:
    """Every cell that the data can fill, grouped by comparison.

    Attributes
    ----------
    comparisons : list of Comparison
    cells : list of Cell
        By cohort, and then by period.
    empty : list of Cell
        Those that were wanted, but lack the cohort's own units or any control.
    """

    def __init__(self, sample: Cohorts, controls: str, base_period: str, anticipation: int) -> None:
        self.sample, self.not_yet, self.anticipation = sample, controls == "not_yet", anticipation
        counted = sample.seen.any(axis=1)
        self._starts = np.unique(sample.start[counted]).tolist()
        if not self.not_yet and not (sample.start[counted] >= len(sample.periods)).any():
            raise ValueError(no_never_treated(sample))
        panel = sample.panel
        self._changing = sample.decide_once("changing", lambda: bool(panel and panel.changing))
        self._features: dict[int | None, Features] = {}
        self._masks: dict[str, Mask] = {}
        found: dict[str, Comparison] = {}
        self.empty: list[Cell] = []
        for cohort in np.unique(sample.cohort[counted & (sample.cohort >= 0)]).tolist():
            wanted = list(self._wanted(cohort, base_period == "varying"))
            filled = [each for each in map(self._fill, wanted) if each]
            if all(cell.period < cohort for _, cell in filled):
                filled = []  # such as the last cohort, which can only be a control
            for comparison, cell in filled:
                found.setdefault(comparison.name, comparison).cells.append(cell)
            self.empty += [cell for cell in wanted if cell not in [each for _, each in filled]]
        self.comparisons = list(found.values())
        cells = (cell for comparison in self.comparisons for cell in comparison.cells)
        self.cells = sorted(cells, key=lambda cell: (cell.cohort, cell.period))
        if not self.cells:
            raise ValueError(
                "No cohort can be compared with any control, both before and after its treatment "
                "starts. That needs units that are treated later or never, seen in the same periods. "
                "If each unit has one row, these are cross-sections: leave out unit=."
            )

    def _wanted(self, cohort: int, varying: bool) -> Iterator[Cell]:
        for period in range(len(self.sample.periods)):
            base = period - 1 if varying and period < cohort else cohort - self.anticipation - 1
            if 0 <= base != period:
                yield Cell(cohort, period, base)

    def _fill(self, cell: Cell) -> tuple[Comparison, Cell] | None:
        sample, (earlier, later) = self.sample, sorted((cell.base, cell.period))
        untreated_until = max(
            later + self.anticipation, 0 if self.not_yet else len(sample.periods) - 1
        )
        starts = [each for each in self._starts if untreated_until < each != cell.cohort]
        if not starts:
            return None
        eligible = (sample.start >= starts[0]) & (sample.start != cell.cohort)
        member, cohort = sample.cohort == cell.cohort, f"cohort={sample.text(cell.cohort)}"
        who = "controls=" + ("never" if starts[0] == NEVER else f"from {sample.text(starts[0])}")
        who += f" except {sample.text(cell.cohort)}" * (starts[0] < cell.cohort)
        span = f"{sample.text(earlier)} to {sample.text(later)}"
        if sample.panel is None:
            regressions = [
                self._regression(f"outcome[{sample.text(t)}, {name}]", group & sample.seen[:, t])
                for name, group in ((who, eligible), (cohort, member))
                for t in (cell.base, cell.period)
            ]
            seen = sample.seen[:, earlier] | sample.seen[:, later]
        else:
            who += f", covariates={sample.text(cell.base)}" * self._changing
            seen = sample.seen[:, earlier] & sample.seen[:, later]
            regressions = [Regression(f"change[{span}, {who}]", eligible & seen, (earlier, later))]
        treated, controls = member & seen, eligible & seen
        if not (treated.any() and all(each.rows.any() for each in regressions)):
            return None
        who += f", {span}" * bool(((member | eligible) & ~seen & (sample.weights > 0)).any())
        treated, controls = self._shared(f"{cohort}, {who}", treated), self._shared(who, controls)
        if sample.panel is not None:  # one mask, so that the engine takes these rows once
            regressions = [replace(regressions[0], rows=controls)]
        name, features = f"propensity[{cohort}, {who}]", self._covariates(cell.base)
        comparison = Comparison(sample, name, treated, controls, features)
        return comparison, replace(cell, regressions=regressions)

    def _shared(self, name: str, rows: Mask) -> Mask:
        return self._masks.setdefault(name, rows)

    def _regression(self, name: str, rows: Mask) -> Regression:
        return Regression(name, self._shared(name, rows))

    def _covariates(self, base: int) -> Features:
        if (key := base if self._changing else None) not in self._features:
            self._features[key] = Features(self.sample.covariates(key))
        return self._features[key]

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
        regressions = [
            Nuisance(
                name,
                outcome_model,
                target_of(self.sample, each),
                features,
                rows=each.rows,
                small_cells=True,
            )
            for name, (each, features) in wanted.items()
        ]
        return regressions + [each.propensity(propensity_model) for each in self.comparisons]


@dataclass(frozen=True, eq=False)
class Study(Cohorts):
    """Cohorts, with the design of their comparisons."""

    design: Design = field(kw_only=True)

    @classmethod
    def of(cls, sample: Cohorts, controls: str, base_period: str, anticipation: int) -> "Study":
        design = Design(sample, controls, base_period, anticipation)
        sample.decide_once("recoded roles", lambda: refuse_recoded_roles(sample))
        own = {each.name: getattr(sample, each.name) for each in fields(Cohorts)}
        return cls(**own, design=design)
