"""A window of the event study: its ends dropped or pooled, of all cohorts or of the same ones."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skeif.base import parameters
from skeif.estimands.did.cell_averages import (
    Averaging,
    Cells,
    Effects,
    SparseEstimate,
    plain_means,
)
from skeif.inference.column import Column
from skeif.inference.description import Description
from skeif.inference.display import label_text, listed
from skeif.utils.arrays import Mask, Positions


class Window(NamedTuple):
    """How an event study was made, for its summary and its plot."""

    description: Description
    column: Column  # the fit's, in a table
    base: int | None  # the event time that all others are compared with, if it is in the window
    pooled: dict[int, str]  # each end that holds further event times, as in {-3: "≤ -3"}
    balanced: str  # the cohorts, if they are the same throughout


class EventStudy(SparseEstimate):
    """Effects labelled by event time. `cohorts` lists those that they average."""

    event_window: Window
    cohorts: list[Any]

    def summary(
        self, alpha: float = 0.05, *, joint: bool = False, fdr: bool = False
    ) -> pd.DataFrame:
        table, window = super().summary(alpha, joint=joint, fdr=fdr), self.event_window
        table.index.name = "event time"
        lines = {"pooled": ", ".join(window.pooled.values()), "same cohorts": window.balanced}
        table.attrs["heading"] = {k: v for k, v in lines.items() if v} | table.attrs["heading"]
        return table

    def _paper_column(self) -> Column:
        window = self.event_window
        terms = [(("event time", str(each)),) for each in self.labels]
        own = {"Pooled": ", ".join(window.pooled.values()), "Same cohorts": window.balanced}
        facts = {**window.column.facts, **{name: text for name, text in own.items() if text}}
        return replace(window.column, result=self, terms=terms, facts=facts, statistics={})


@dataclass(frozen=True, eq=False)
class EventCells:
    """What a fit keeps of its cells. `times` and `bases` are their own and their bases' event times."""

    effects: Effects
    averaging: Averaging
    times: Positions
    bases: Positions
    labels: dict[int, Any]

    @classmethod
    def of(cls, cells: Cells) -> "EventCells":
        sample = cells.sample
        bases = sample.ticks[cells.each("base")] - cells.each("cohort")
        labels = {each: sample.labels[each] for each in sample.layout.cohorts}
        return cls(cells.effects, cells.averaging, cells.each("event_time"), bases, labels)

    def window(self, first: Any, last: Any, ends: str, balanced: bool, fit: Any) -> EventStudy:
        parameters.check_choice("ends", ends, ("drop", "pool"))
        parameters.check_choice("balanced", balanced, (True, False))
        first, last = self._limits(first, last)
        times, cohorts, options = self.times, self.effects.keys, fit.description_.parameters
        inside = (times >= first) & (times <= last)
        kept = np.isin(cohorts, self._seen_throughout(inside) if balanced else cohorts)
        if ends == "drop":
            kept &= inside
        keys = np.clip(times, first, last)
        bases = np.unique(self.bases[kept & (options["base_period"] == "universal")])
        pooled = {}
        for end, sign, beyond in ((first, "≤", times < first), (last, "≥", times > last)):
            if (kept & beyond).any():
                _refuse_mixing(end, times[kept & (keys == end)], bases, options["anticipation"])
                pooled[end] = f"{sign} {end}"

        # A cohort's periods are averaged first, so a pooled end weights the cohorts as any point does.
        pairs, pair = np.unique(np.c_[cohorts, keys][kept], axis=0, return_inverse=True)
        own = plain_means(self.effects.take(np.flatnonzero(kept)), pair.ravel())
        means = self.averaging.size_weighted(own._replace(keys=pairs[:, 0]), pairs[:, 1])
        study = self.averaging.estimate(means, kind=EventStudy)
        study.cohorts = [self.labels[each] for each in np.unique(pairs[:, 0])]
        # Where the table skips periods, the cohorts' base periods may lie at different event times.
        base = int(bases[0]) if len(bases) == 1 and first <= bases[0] <= last else None
        same = listed([*map(label_text, study.cohorts)], 6) if balanced else ""
        study.event_window = Window(fit.description_, fit._paper_column(), base, pooled, same)
        return study

    def _limits(self, first: Any, last: Any) -> tuple[int, int]:
        for name, value in (("first", first), ("last", last)):
            if value is not None and (isinstance(value, bool) or not isinstance(value, Integral)):
                raise ValueError(
                    f"{name} must be a whole number of periods since treatment, such as -4 or 3, or "
                    f"None for no limit; got {value!r}."
                )
        every = np.append(self.times, self.bases)
        lower, upper = (
            every.min() if first is None else first,
            every.max() if last is None else last,
        )
        if not ((self.times >= lower) & (self.times <= upper)).any():
            raise ValueError(
                f"No effect lies from first={first} to last={last}. They count periods since "
                f"treatment, and this fit has those from {self.times.min()} to {self.times.max()}, "
                "but for a base period."
            )
        return int(lower), int(upper)

    def _seen_throughout(self, inside: Mask) -> Positions:
        """The cohorts that have a cell at each of the window's event times."""
        wanted = np.unique(self.times[inside])
        cohorts, counts = np.unique(self.effects.keys[inside], return_counts=True)
        if counts.max() < len(wanted):
            own = {each: self.times[self.effects.keys == each] for each in cohorts}
            spans = [
                f"{label_text(self.labels[c])}: {t.min()} to {t.max()}" for c, t in own.items()
            ]
            raise ValueError(
                f"balanced=True leaves no cohort: none is seen at every event time from {wanted[0]} "
                f"to {wanted[-1]}. Narrow the window. The cohorts span {listed(spans, 6, '; ')}."
            )
        return cohorts[counts == len(wanted)]


def _refuse_mixing(end: int, times: Positions, bases: Positions, anticipation: int) -> None:
    """An end may pool only one kind of period: before treatment, of anticipation, or treated."""
    kinds = np.unique(np.digitize(np.append(times, end), [-anticipation, 0]))
    if len(kinds) > 1 or (len(bases) == 1 and end == bases[0]):
        earliest = min([-anticipation, *bases[:1]]) - 1
        raise ValueError(
            f'ends="pool" would put the event times from {times.min()} to {times.max()} at {end}, '
            "which mixes periods before treatment with later ones or with the base period. Use "
            f'first={earliest} or less and last=0 or more, or ends="drop".'
        )
