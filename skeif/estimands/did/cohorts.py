"""A sample of units, or of the rows of cross-sections, grouped by when their treatment starts."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skeif import tables
from skeif.checks import copies
from skeif.data.panel import Carried, Panel, stand_ins, timeline_of
from skeif.data.sample import Sample
from skeif.data.timeline import period_text
from skeif.data.variables import Variable
from skeif.estimands.did import adoption
from skeif.estimands.did.clock import NEVER, Clock
from skeif.utils.arrays import Array, Mask, Positions

TOO_EARLY, IN_DOUBT = "no period before treatment", "start of treatment unknown"
NO_ROW, NO_OUTCOME, NO_BASE = "no row", "no outcome", "not seen in its base period"
NO_TREATMENT = "treatment no longer recorded"


@dataclass(frozen=True, eq=False)
class Cohorts(Sample):
    """A row per unit, with its cohort. Periods are positions in `periods`, and starts are ticks.

    Attributes
    ----------
    long : Sample
        The user's own rows.
    panel : Panel or None
        None for cross-sections, where each row is a unit.
    clock : Clock
    start : int array
        The first tick that may be treated. It lies past the last period for the never treated.
    cohort : int array
        `start`, or -1 for a unit that can only be a control, or nothing at all.
    seen : boolean array of shape (n, periods)
        Where a unit has an outcome and a positive weight. In cross-sections it has one column, for
        each row's own period.
    left_out : DataFrame
        The units with weight that miss some comparison, with the reason and the first period concerned.
    """

    _: KW_ONLY
    long: Sample
    panel: Panel | None
    clock: Clock
    start: Positions
    cohort: Positions
    seen: Mask
    left_out: pd.DataFrame

    @property
    def periods(self) -> tuple[Any, ...]:
        return self.long["time"].levels

    @property
    def ticks(self) -> Positions:
        return self.clock.ticks

    @property
    def noun(self) -> str:
        """What a message calls one of this sample's rows."""
        return "row" if self.panel is None else "unit"

    def text(self, period: int) -> str:
        return period_text(self.periods[period])

    @cached_property
    def labels(self) -> dict[int, Any]:
        """The period at each tick. One that the table skips is labelled by a start that lies in it."""
        labels = dict(zip(self.ticks.tolist(), self.periods, strict=True))
        timeline = self.clock.timeline
        given = self.long["first_treated"].levels if "first_treated" in self.long else ()
        points = {adoption.point_of(value, timeline): value for value in given}
        for point in sorted(each for each in points if each < timeline.points[-1]):
            tick = self.clock.first_tick_from(point)
            labels.setdefault(tick, _like(points[point], self.periods[0]))
        return labels

    def start_text(self, tick: int) -> str:
        beyond = tick - self.ticks[-1]
        return f"{beyond} after the last" if beyond > 0 else period_text(self.labels[tick])

    def seen_in(self, earlier: int, later: int) -> Positions:
        """The units that are seen in both periods, or the rows of cross-sections from either."""
        if self.panel is not None:
            return np.flatnonzero(self.seen[:, earlier] & self.seen[:, later])
        return np.sort(np.concatenate([self.sections[earlier], self.sections[later]]))

    @cached_property
    def sections(self) -> list[Positions]:
        """For cross-sections, the rows that are seen in each period."""
        rows = np.flatnonzero(self.seen)
        periods = self.long["time"].values[rows]
        ends = np.bincount(periods, minlength=len(self.periods)).cumsum()
        return np.split(rows[np.argsort(periods, kind="stable")], ends[:-1])

    @property
    def groups(self) -> Variable:
        """What folds should spread evenly: the cohorts, and in cross-sections the periods too."""
        periods = self.long["time"].values if self.panel is None else 0
        levels, codes = np.unique(self.cohort * len(self.periods) + periods, return_inverse=True)
        return Variable("cohort", codes, tuple(levels))

    @cached_property
    def comparable(self) -> Mask:
        """The units that some comparison may use. In a panel, they are seen before treatment."""
        untreated = self.panel is None or self.ticks < self.start[:, None]
        return np.asarray((self.seen & untreated).any(axis=1))

    @cached_property
    def carried(self) -> Carried | None:
        return None if self.panel is None else Carried(self.panel)

    def covariates(self, span: tuple[int, int] | None) -> tables.Table:
        """The covariates in a span's first period, or with None those that never change.

        Blanks are filled from no later than the span's end. A unit that is treated by its start, or
        unseen, holds another's covariates: its own may be anything.
        """
        if self.carried is not None and span is not None:
            untreated = self.seen[:, span[0]] & (self.start > self.ticks[span[0]])
            return self.carried.covariates(*span, untreated)
        if self.X is None or (used := self.comparable).all():
            return self.X
        return tables.take_rows(self.X, stand_ins(used))

    @cached_property
    def outcomes(self) -> Array:
        """A panel's outcome by unit and period."""
        assert self.panel is not None
        return self.panel.wide(self.long.y)


def base_of(ticks: Positions, cohort: Any, anticipation: int) -> Any:
    """The position of the last period before a cohort may react, or -1 if there is none."""
    return np.searchsorted(ticks, cohort - anticipation) - 1


def read_cohorts(long: Sample, anticipation: int, step: Any = None) -> Cohorts:
    """Find the cohorts of a long table. In a panel, units with no base period are dropped."""
    _check_roles(long)
    time, panel = long["time"], Panel.of(long) if "unit" in long else None
    clock = Clock(timeline_of(long), step)
    long.check_once("uneven periods", clock.warn_if_uneven)
    start, doubt = adoption.read_starts(long, panel, clock, anticipation)
    if panel is None:
        seen, labels = ~np.isnan(long.y)[:, None], long.index
    else:
        seen, labels = panel.wide(~np.isnan(long.y), False), panel.units
    early = start <= anticipation
    cohort = np.where(early | doubt | (start > clock.ticks[-1]), -1, start)

    # For each reason, the first period concerned, or -1.
    first = np.minimum(np.searchsorted(clock.ticks, start), len(time.levels) - 1)
    reasons = {TOO_EARLY: np.where(early, first, -1), IN_DOUBT: np.where(doubt & ~early, first, -1)}
    if panel is None:
        reasons[NO_OUTCOME] = np.where(seen[:, 0] | early, -1, time.values)
    else:
        base = base_of(clock.ticks, cohort, anticipation)[:, None] == np.arange(len(time.levels))
        found = {NO_OUTCOME: panel.present & ~seen, NO_ROW: ~panel.present, NO_BASE: base & ~seen}
        if "treatment" in long:
            found[NO_TREATMENT] = adoption.unknown_treatment(panel, start, seen)
            seen = seen & ~found[NO_TREATMENT]
        for why, at in found.items():
            reasons[why] = np.where(at.any(axis=1) & ~early, at.argmax(axis=1), -1)
    labels = pd.RangeIndex(len(long)) if labels is None else labels
    inside = (long.weights if panel is None else long.weights[panel.first_rows]) > 0
    left_out = _listed(list(reasons), np.where(inside, list(reasons.values()), -1), labels, time)

    if not (cohort >= 0).any():
        raise ValueError(_no_cohort(early, doubt, time))
    if panel is None:
        seen &= ~early[:, None]
        cohort[~seen[:, 0]] = -1
        sample = replace(long, variables={}, design=long.design.counting(seen[:, 0] * long.weights))
    else:
        panel, start, cohort, seen = panel.keep(~early), start[~early], cohort[~early], seen[~early]
        sample = panel.sample(long.y[panel.first_rows], _ever_treated(long, start))
    seen = np.asfortranarray(seen & (sample.weights > 0)[:, None])
    own = {"long": long, "panel": panel, "clock": clock, "left_out": left_out}
    return sample.extended(Cohorts, **own, start=start, cohort=cohort, seen=seen)


def _like(value: Any, period: Any) -> Any:
    """A start in the type of the periods. Its column may hold floats only for its gaps."""
    if isinstance(period, pd.Period):
        return pd.Period(value, period.freq)
    is_whole = isinstance(period, int) and isinstance(value, float) and value.is_integer()
    return int(value) if is_whole else value


def _check_roles(long: Sample) -> None:
    named = {role: long.variables[role] for role in ("first_treated", "time") if role in long}
    copies.check_roles(long.outcome, named)
    if ("treatment" in long) == ("first_treated" in long):
        raise ValueError(
            "Either treatment or first_treated is required, and not both. treatment is off and then on "
            "for good, and first_treated is each unit's first treated period. Drop the other from X."
        )
    if "treatment" in long and "unit" not in long:
        raise ValueError(
            "With no unit, the rows are repeated cross-sections, and treatment does not show which "
            "of the earlier rows belong to a group that is treated later. Pass unit= for a panel, or "
            "else each row's cohort as first_treated=."
        )
    if len(long.variables.get("first_treated", ())) > 1:
        raise ValueError("first_treated must be one column, with a period in the form of time.")
    if (first := long.get("first_treated")) and first.levels and np.ptp(first.values) == 0:
        raise ValueError(
            f"first_treated has only one level, {period_text(first.levels[0])}, so nobody can be "
            "compared. It needs units that are treated and others that start later, or never."
        )
    if len(periods := long["time"].levels) < 2:
        raise ValueError(
            f"time has only one level, {period_text(periods[0])}, so there is no change to compare. "
            "It needs a period before treatment and one after."
        )


def _ever_treated(long: Sample, start: Positions) -> dict[str, Variable]:
    """A treatment in words stays a role, so that the result says which word meant off."""
    treatment = long.get("treatment")
    if not (treatment and treatment.levels):
        return {}
    return {"treatment": replace(treatment, values=1.0 * (start < NEVER))}


def _listed(reasons: list[str], first: Positions, labels: pd.Index, time: Variable) -> pd.DataFrame:
    """`first` has a row for each reason, with the period in which it first holds of a unit, or -1."""
    why, units = np.nonzero(first >= 0)
    periods = pd.Index(list(time.levels)).take(first[why, units])
    columns = {"reason": pd.Index(reasons).take(why), "period": periods}
    return pd.DataFrame(columns, index=labels[units])


def _no_cohort(early: Mask, doubt: Mask, time: Variable) -> str:
    first, last = period_text(time.levels[0]), period_text(time.levels[-1])
    return (
        f"No unit is seen both before and after its treatment starts, between {first} and {last}: "
        f"of {len(early)}, {early.sum()} start too early to have a base period and "
        f"{(doubt & ~early).sum()} start in a gap. Check that first_treated is in the form of time, "
        "that treatment is off before it starts (and does not just mark the treated group), and "
        "that anticipation is not too large."
    )


def no_never_treated(sample: Cohorts) -> str:
    """The refusal of `controls="never"`, with the ways in which "never" is often miswritten."""
    message = (
        'Every unit is treated by the last period, so controls="never" leaves no controls. '
        'Use controls="not_yet", which compares each cohort with those that start later.'
    )
    if "first_treated" not in sample.long:
        return message
    if sample.clock.timeline.kind == "numbers" and 0 in sample.clock.timeline.points:
        return f"{message} Since 0 is a period here, first_treated=0 does not mean never: use NaN."
    if early := (sample.left_out["reason"] == TOO_EARLY).sum():
        message += (
            f" For {early} unit(s), first_treated leaves no earlier period. If a code such as -1 "
            "means never, replace it with NaN."
        )
    return message


def refuse_recoded_roles(sample: Cohorts) -> None:
    """Raise if a covariate is a function of the cohort, as a column for "ever treated" is.

    In cross-sections it must not be one of the period either: each period's model predicts for both.
    """
    rows, long = np.flatnonzero(sample.comparable), sample.long
    cohort = "first_treated" if "first_treated" in long else "cohort"
    columns = {cohort: np.minimum(sample.start, sample.ticks[-1] + 1)}
    columns |= {} if sample.panel else {"time": long["time"].values}
    roles = {}
    for role, values in columns.items():
        codes, levels = pd.factorize(values[rows])
        if 1 < len(levels) <= len(codes) / 2:
            roles[role] = (Variable(role, codes, tuple(levels)),)
    if sample.X is None or not roles:
        return
    table = sample.X if len(rows) == len(sample) else tables.take_rows(sample.X, rows)
    try:
        copies.check_copies(table, roles, None, (table, roles))
    except ValueError as error:  # a mere function of a role cannot be passed in its place
        raise ValueError(str(error).partition(", or pass")[0].rstrip(".") + ".") from None
