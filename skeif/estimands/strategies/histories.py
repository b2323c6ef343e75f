"""Each unit's history in a panel: how long it ran, and whether an event or dropout ended it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data.panel import Carried, Panel
from skeif.data.probe import column_name
from skeif.data.sample import Sample
from skeif.data.timeline import period_text
from skeif.data.variables import Variable, shown
from skeif.exceptions import warn
from skeif.utils.arrays import Array, Mask, Positions

FEWEST_EVENTS = 3  # fewer may end their units' rows by coincidence
MOST_KINDS = 9  # of events. More values than that are a measurement.
FEWEST_PADDED = 10  # fewer may lack a covariate and an outcome by coincidence


@dataclass(frozen=True, eq=False)
class Histories:
    """Each unit's unbroken run of rows from the first period. Arrays are (units, periods).

    Attributes
    ----------
    panel : Panel
        The rows that count. A unit has none after its first gap.
    of_events : bool
        Whether the outcome is an event, which is read in every period.
    outcomes : array
        NaN where the outcome is missing, or is not read. An event is 1, and a competing one 0.
    competing : boolean array
        Where another kind of event ended a unit's rows.
    read : list of int
        The periods whose outcome is read.
    by_dose : bool
        Whether learners see the treatment as one number, and not by its levels.
    returned : boolean array of shape (units,)
        The units that were seen again after a gap. Their later rows are ignored.
    """

    panel: Panel
    of_events: bool
    outcomes: Array
    competing: Mask
    read: list[int]
    by_dose: bool
    returned: Mask

    @classmethod
    def of(cls, long: Sample, outcome: str, cause: int, by_dose: bool) -> "Histories":
        whole, of_events = _without_blank_rows(Panel.of(long), outcome), outcome == "event"
        if not whole.present[:, 0].any():
            raise ValueError(
                f"No unit has a treatment in the first period, {period_text(whole.periods[0])}. "
                "Drop the periods before treatment began, and pass each unit with all its rows."
            )
        panel = whole.keep(whole.present[:, 0])
        outcomes, unbroken = panel.wide(long.y), panel.present.copy()
        read = list(range(len(panel.periods)))
        if of_events:
            _check_events(panel, outcomes)
            long.check_once("cause occurs", lambda: _refuse_absent_cause(outcomes, cause))
            unbroken[:, 1:] &= outcomes[:, :-1] == 0
        else:
            long.check_once("looks like events", lambda: _warn_if_events(panel, outcomes, outcome))
            if outcome == "final":
                outcomes[:, :-1] = np.nan
            measured = np.flatnonzero(~np.isnan(outcomes[:, :-1]).all(axis=0)).tolist()
            read = long.chosen_in_fit("outcomes read", lambda: [*measured, read[-1]])
        unbroken = np.logical_and.accumulate(unbroken, axis=1)
        ignored = panel.present & ~unbroken
        if of_events:  # rows that go on with no outcome show no return
            ignored &= (ignored & ~np.isnan(outcomes)).any(axis=1)[:, None]
        long.check_once("skips", lambda: _warn_of_skips(whole, panel, ignored, of_events))
        kept = replace(panel, rows=np.asfortranarray(np.where(unbroken, panel.rows, -1)))
        long.check_once("padding", lambda: _warn_of_padding(kept))
        returned = np.asarray(ignored.any(axis=1))
        outcomes = np.where(unbroken, outcomes, np.nan)
        competing = of_events & (np.abs(outcomes) > 0) & (outcomes != cause)
        if of_events:
            outcomes = np.where(np.isnan(outcomes), np.nan, outcomes == cause)
        return cls(kept, of_events, outcomes, competing, read, by_dose, returned)

    @property
    def last(self) -> int:
        return len(self.panel.periods) - 1

    @property
    def at_risk(self) -> Mask:
        return self.panel.present

    @cached_property
    def observed(self) -> Mask:
        """Those at risk who have the period's outcome, if it is read."""
        is_read = np.isin(np.arange(self.last + 1), self.read)
        return self.at_risk & ~(is_read & np.isnan(self.outcomes))

    @cached_property
    def event_free(self) -> Mask:
        """Those who could go on to another period. Only an event must be known for that."""
        needed = self.of_events | (np.arange(self.last + 1) == self.last)
        return np.where(needed, self.observed, self.at_risk) & ~self.ended

    @cached_property
    def stays(self) -> Mask:
        """Those who go on to the next period or, from the last, who finish."""
        return np.hstack([self.at_risk[:, 1:], self.event_free[:, -1:]])

    @cached_property
    def had_event(self) -> Mask:
        """Whether a unit's event came in a period or before it."""
        return np.logical_or.accumulate(self.of_events & (self.outcomes == 1), axis=1)

    @cached_property
    def ended(self) -> Mask:
        """The same for an event of any kind."""
        return self.had_event | np.logical_or.accumulate(self.competing, axis=1)

    def y_at(self, period: int) -> Array:
        """Each unit's outcome by the end of a period, or NaN if that is unknown."""
        return np.where(self.ended[:, period], self.had_event[:, period], self.outcomes[:, period])

    @cached_property
    def y(self) -> Array:
        return self.y_at(self.last)

    @cached_property
    def treatments(self) -> list[Variable]:
        """The treatment in each period. Units that are not at risk have the code -1, or the dose 0."""
        treatment = self.panel.long["treatment"]
        return [
            replace(treatment, values=np.ascontiguousarray(codes))
            for codes in self.panel.wide(treatment.values, -1 if treatment.levels else 0).T
        ]

    @cached_property
    def as_learned(self) -> list[Variable]:
        """The treatments as learners see them."""
        if not (self.by_dose and self.treatments[0].levels):
            return self.treatments
        return [Variable(each.name, self.doses_of(each.values)) for each in self.treatments]

    def doses_of(self, codes: Positions) -> Array:
        return np.array(self.treatments[0].levels, float)[codes]

    def place_of(self, given: np.ndarray) -> np.ndarray:
        """The position of treatments among the levels. A dose between two has a fraction."""
        levels = self.treatments[0].levels
        return np.interp(given, levels, range(len(levels))) if self.by_dose else given

    @cached_property
    def carried(self) -> dict[int, Positions]:
        """For each covariate in which earlier rows fill blanks: the row that each row is read from."""
        found: dict[int, Positions] = {}
        carried, (units, periods) = Carried(self.panel), self.at_risk.nonzero()
        own = self.panel.rows[units, periods]
        for position in carried.sources:
            if (own != (read := carried.rows(position, units, periods, periods))).any():
                found[position] = np.arange(len(self.panel.long))
                found[position][own] = read
        return found

    def endings(self) -> str:
        """For a read-back: how many histories ended in each way."""
        events, finished = self.had_event[:, -1].sum(), self.stays[:, -1].sum()
        others, returned = self.competing.sum(), self.returned.sum()
        dropouts = len(self.y) - events - others - finished
        late = len(self.panel.long["unit"].levels) - len(self.y)
        parts = [f"{finished:,} complete", *[f"{events:,} ended by the event"] * self.of_events]
        parts += [f"{others:,} by a competing event"] * bool(others)
        parts.append(f"{dropouts:,} dropped out" + f" ({returned:,} returned)" * bool(returned))
        return ", ".join(parts + [f"{late:,} left out for starting late"] * bool(late))

    def counts(self) -> pd.DataFrame:
        """`attrition_`: what became of the units in each period."""
        events = self.at_risk & self.had_event
        lost = self.at_risk & ~self.ended & ~self.stays
        found = {"units": self.at_risk, "events": events}
        if self.competing.any():
            found["competing_events"] = self.competing
        found |= {"dropped_out": lost, "returned_later": lost & self.returned[:, None]}
        index = pd.Index(self.panel.periods, name=self.panel.long["time"].name)
        table = pd.DataFrame({name: each.sum(axis=0) for name, each in found.items()}, index)
        return table if self.of_events else table.drop(columns="events")


def _without_blank_rows(panel: Panel, outcome: str) -> Panel:
    """A row with no treatment counts as no row: a wide table, made long, has one for every absence."""
    blank = panel.wide(~panel.long["treatment"].observed, False)
    if not blank.any():
        return panel
    outcomes = panel.wide(panel.long.y)
    needed = blank & ~np.isnan(outcomes)
    if outcome == "event":
        needed &= ~_after_event(outcomes)
    elif outcome == "final":
        needed[:, :-1] = False
    if needed.any():
        raise ValueError(
            f"treatment has {needed.sum()} missing value(s) in rows that have an outcome, as for "
            f"{panel.place(needed)}. Fill them in, or drop those rows. If a last row only holds the "
            'outcome, first move that to the row before: table.groupby(unit)["y"].shift(-1).'
        )
    return replace(panel, rows=np.asfortranarray(np.where(blank, -1, panel.rows)))


def _after_event(outcomes: Array) -> Mask:
    after = np.zeros(outcomes.shape, bool)
    after[:, 1:] = np.logical_or.accumulate(np.abs(outcomes[:, :-1]) > 0, axis=1)
    return after


def _refuse_absent_cause(outcomes: Array, cause: int) -> None:
    codes = np.unique(outcomes[np.abs(outcomes) > 0]).astype(int).tolist()
    if cause not in codes and (codes or cause != 1):
        raise ValueError(
            f"cause={cause} is not among the events in y, which are {shown(codes) or 'none'}. Set "
            "cause= to the code of the event whose risk you want."
        )


def _check_events(panel: Panel, outcomes: Array) -> None:
    if (odd := outcomes % 1 > 0).any():
        raise ValueError(
            'With outcome="event", y must be 1 in the period of an event, or another whole number for '
            f"another kind, and otherwise 0, but it is {outcomes[odd][0]:g} for {panel.place(odd)}. "
            'Recode it, or use outcome="final".'
        )
    if (after := _after_event(outcomes) & ~np.isnan(outcomes)).any():
        raise ValueError(
            f"{after.any(axis=1).sum()} unit(s) have rows after their event, such as "
            f'{panel.place(after)}. With outcome="event", a unit\'s rows end in the period where y '
            'is not 0. Drop the later rows, or use outcome="final" for the state in the last period.'
        )


def _warn_if_events(panel: Panel, outcomes: Array, outcome: str) -> None:
    """Warn if y is an event that ends a unit's rows: read as final, each would be a dropout."""
    ends, goes_on = np.abs(outcomes[:, :-1]) > 0, _from_here_on(~np.isnan(outcomes))[:, 1:]
    if ends.sum() < FEWEST_EVENTS or (ends & goes_on).any():
        return
    codes = np.unique(outcomes[np.abs(outcomes) > 0])
    # A score that is taken once, on leaving, has no zeros before it.
    are_kinds = len(codes) <= MOST_KINDS and (goes_on & (outcomes[:, :-1] == 0)).any()
    if codes.tolist() == [1] or (are_kinds and not (codes % 1).any()):
        named = " or ".join(f"{code:g}" for code in codes)
        warn(
            f"y is {named} for {ends.sum()} units before the last period, and none has a later y, as "
            f'after an event. With outcome="{outcome}" they count as having dropped out, and the mean '
            'in a period leaves out earlier events. For the risk by the end, set outcome="event".'
        )


def _from_here_on(found: Mask) -> Mask:
    """Whether something holds for a unit in a period or any later one."""
    return np.logical_or.accumulate(found[:, ::-1], axis=1)[:, ::-1]


def _warn_of_padding(panel: Panel) -> None:
    """Warn of rows that go on after dropout: in them, gaps in a covariate give the dropout away."""
    X, in_study = panel.long.X, _from_here_on(~np.isnan(panel.wide(panel.long.y)))
    if X is None or sparse.issparse(X) or not (panel.present & ~in_study).any():
        return
    for j in range(X.shape[1]):
        gaps = panel.wide(tables.get_column(X, j).isna().to_numpy(), False)
        padded = gaps & ~gaps[:, :1]
        if padded.any(axis=1).sum() >= FEWEST_PADDED and not (padded & in_study).any():
            warn(
                f"Column {column_name(X, j)} of X goes missing for {padded.any(axis=1).sum()} units, "
                f"such as {panel.place(padded)}, and none of them has an outcome from then on. Their "
                "rows have a treatment, so they count as still in the study, and their dropout is "
                "modelled on the missing values, which biases the estimate. Drop the rows of units "
                "that have left."
            )
            return


def _warn_of_skips(whole: Panel, panel: Panel, ignored: Mask, of_events: bool) -> None:
    if (late := ~whole.present[:, 0]).any():
        warn(
            f"{late.sum()} of {len(late)} units have no row, or no treatment, in the first period, "
            f"{period_text(whole.periods[0])}, and are left out, such as unit "
            f"{whole.unit_text(int(late.argmax()))}. The estimate is about the others. If units "
            "enter at different times, count time from each unit's own start."
        )
    if ignored.any():
        warn(
            f"{ignored.any(axis=1).sum()} unit(s) skip a period, or lack its treatment"
            f"{' or outcome' * of_events}, and return, such as {panel.place(ignored)}. Each counts as "
            f"having dropped out at its first gap, so {ignored.sum()} later row(s) are ignored. To "
            "keep them, fill in what is missing, or use longer periods."
        )
