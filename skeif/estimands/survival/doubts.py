"""What refuses, or warns of, follow-up that does not support the question."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skeif.checks import overlap
from skeif.estimands.survival import events
from skeif.estimands.survival.endings import CENSORED, EVENT
from skeif.estimands.survival.events import Cell, TimedSample
from skeif.exceptions import OverlapWarning, warn
from skeif.inference.display import label_text
from skeif.utils.arrays import effective_size

FEW_AT_RISK = 10
HEAVY_CENSORING_WEIGHT = 2.0
HEAVY_LAST_ROW = 0.02  # the share of an arm that its last row may stand for
HEAVY_SHIFT = 0.03  # of a curve by one row, which also holds half of its variance
LONG_THIN_START = 0.1  # as a share of the time from the first entry to the last `at`


def check_follow_up(fit: Any, sample: TimedSample) -> None:
    """Raise unless every curve is followed until the last time of `at`."""
    for cell in sample.cells:
        if not cell.rows.any():
            raise ValueError(
                f"There are no rows{cell.rows_text}, so that curve is unknown. Merge the subgroup "
                "with another, or drop it."
            )
    longest = [sample.y[cell.rows].max() for cell in sample.cells]
    followed = "The longest follow-up is " + ", ".join(
        label_text(fit._label(time)) + f" for {cell.text}" * bool(cell.text)
        for cell, time in zip(sample.cells, longest, strict=True)
    )
    if fit.at is None:
        raise ValueError(
            f"at is required: the time, or a list of times, at which to compare the arms. "
            f"{followed}. Choose a time that many rows of every arm reach."
        )
    horizon, label = max(fit._times().items())
    if events.is_duration(label) != fit._coding.durations:
        raise TypeError(
            f"y holds timedeltas, so at={fit.at!r} has no unit. Give pd.Timedelta(days=...)."
            if fit._coding.durations
            else f"at={fit.at!r} has a unit, but y holds plain numbers. Give at in y's unit."
        )
    censored, (earliest, first_label) = sample.endings == CENSORED, min(fit._times().items())
    for cell, last in zip(sample.cells, longest, strict=True):
        if horizon > last and (cell.rows & censored & (sample.y == last)).any():
            raise ValueError(
                f"at={label_text(label)} is past the follow-up of {cell.text or 'the table'}, whose "
                f"last row was censored, so the data say nothing there. {followed}. Choose an "
                "earlier time, in the unit of y."
            )
        if sample.entry is not None and earliest <= (first := sample.entry[cell.rows].min()):
            raise ValueError(
                f"at={label_text(first_label)} is not after the first entry of the rows"
                f"{cell.rows_text}, at {label_text(fit._label(first))}, so the data say nothing "
                "there. at is on the scale of y and entry, such as an age, and is not the time "
                "since entry."
            )


def warn_of_rounding(fit: Any, sample: TimedSample) -> None:
    seen, times = sample.endings != CENSORED, fit._times()
    reaches = events.doubtful_reach(sample.y, list(times))
    for (time, label), reach in zip(times.items(), reaches, strict=True):
        late = sample.y[seen & (sample.y > time) & (sample.y <= time + reach)]
        if len(late) > 0.05 * np.sqrt(len(sample)):  # about a tenth of a standard error
            warn(
                f"{len(late)} event(s) lie at most {late.max() - time:.1g} past "
                f"at={label_text(label)}, and count as later. If that is rounding, as when y was "
                "computed from a single-precision column, the estimate is wrong: round y to the "
                "digits that were recorded. If not, choose a time away from them."
            )
            return


def warn_of_no_events(fit: Any, sample: TimedSample) -> None:
    """Where no arm has had an event, the standard error is zero and has its own warning."""
    seen = sample.endings == EVENT
    firsts = np.array([sample.y[cell.rows & seen].min(initial=np.inf) for cell in sample.cells])
    times = [time for time in fit._times() if firsts.min() <= time < firsts.max()]
    if times:
        cell, time = sample.cells[int(firsts.argmax())], max(times)
        count = max(int(sample.at_risk(cell.rows, time)), 1)
        advice = "The interval is too narrow: allow for that, or choose a later time."
        if fit.result_._has_few_events.any():
            advice = "conf_int() allows for that, but curves_ does so only at the times in at=."
        warn(
            f"No row{cell.rows_text} has had the event by "
            f"{label_text(fit._times()[time])}, so that arm adds nothing to the standard error. "
            f"With {count:,} rows followed so long, its risk could "
            f"still be up to about {1 - 0.05 ** (1 / count):.2g} (the rule of three). {advice}"
        )


def warn_of_follow_up(fit: Any, sample: TimedSample, weighting: pd.DataFrame) -> None:
    last, weights = label_text(fit.at_risk_.columns[-1]), weighting["censoring_weight"].to_numpy()
    for cell, left, lost in zip(
        sample.cells, fit.at_risk_.to_numpy()[:, -1], fit._share_lost, strict=True
    ):
        size, whose = np.count_nonzero(cell.rows), cell.rows_text
        if not left:  # all have had an event, which is in doubt only if many were censored
            weight = weights[cell.rows][sample.y[cell.rows].argmax()]
            if sample.entry is not None:
                cause = f"no row{whose} is under observation at={last}"
            elif weight < max(HEAVY_CENSORING_WEIGHT, HEAVY_LAST_ROW * size):
                continue
            else:
                cause = (
                    f"no row{whose} reaches at={last}. The last had an event, so "
                    f"nobody is taken to be event-free, but it stands for {weight:.0f} of the "
                    f"{size} rows, since others were censored"
                )
        elif left < np.clip(size / 50, FEW_AT_RISK, 3 * FEW_AT_RISK):
            cause = f"only {left} of the {size} rows{whose} reach at={last}"
        elif lost <= 0.05 + 1 / np.sqrt(len(sample)):
            continue
        elif sample.entry is not None:
            warn(
                f"Weak follow-up: {lost:.0%} of the population would have the event at a time when "
                f"hardly any row like it{whose} was under observation. The estimate rests on "
                "extrapolation there. Keep the time of entry out of X, with whatever fixes it, such "
                "as the year of birth. Otherwise shorten the span from the first entry to at.",
                OverlapWarning,
            )
            return
        else:
            cause = (
                f"{whose.lstrip()}, " * bool(whose) + f"{lost:.0%} of rows would be event-free at "
                f"{last}, but had almost no probability of being followed so long"
            )
        warn(
            f"Weak follow-up: {cause}. The estimate there rests on few rows or on extrapolation, "
            "and its interval may miss. Choose an earlier time: at_risk_ shows how many rows "
            "reach each.",
            OverlapWarning,
        )
        return
    if sample.entry is None:
        _warn_of_heavy_rows(fit, sample, weighting, last)


def _warn_of_heavy_rows(fit: Any, sample: TimedSample, weighting: pd.DataFrame, last: str) -> None:
    """Two weights that are each tolerable may multiply into one that is not."""
    censoring = weighting["censoring_weight"].to_numpy()
    weights = weighting["weight"].to_numpy() * censoring
    known = [cell.rows & (censoring > 0) for cell in sample.cells]
    advice = "This counts the censoring weights"
    advice += ", which skeif.diagnostics.overlap shows" * ("treatment" in sample)
    advice += ". Choose an earlier time, or regularise a censoring model that overfits."
    for cell, rows in zip(sample.cells, known, strict=True):
        what = f"{cell.text or 'any covariates'} that were not censored before {last}"
        # Otherwise the propensity is the cause, and has its own warning.
        if (censoring[rows] > HEAVY_CENSORING_WEIGHT).any() and overlap.warn_of_overlap(
            sample, None, weights, rows, known, fit.clip, what, advice
        ):
            return


def warn_of_entry(fit: Any, sample: TimedSample, weighting: pd.DataFrame) -> None:
    """Warn of thin early risk sets, and of late entrants who stand for much of the population."""
    entry, horizon = sample["entry"].values, max(fit._times())
    if found := [each for cell in sample.cells if (each := _thin_start(sample, cell, horizon))]:
        start = label_text(fit._label(max(each.until for each in found)))
        warn(
            f"Thin early risk sets: {min(found).cause} The estimate is unstable, and its interval may "
            f"miss. Start later, among those who are event-free at a time t of {start} or more: keep "
            "the rows with y > t, and pass entry.clip(t).",
            OverlapWarning,
        )
        return
    if sample.X is None or _warn_of_one_row(fit, sample):
        return
    counted = sample.weights > 0
    weights = (weighting["entry_weight"].to_numpy() * sample.weights)[counted]
    if (size := effective_size(weights)) < 0.15 * effective_size(sample.weights[counted]):
        heaviest = label_text(fit._label(float(entry[counted][weights.argmax()])))
        warn(
            f"A few late entrants stand for much of the population, since few like them stay "
            f"event-free so long: the {len(weights):,} rows count as {size:.0f}, and the heaviest "
            f"entered at {heaviest}. The interval may miss. Keep only the rows that entered before "
            "some earlier time.",
            OverlapWarning,
        )


def _warn_of_one_row(fit: Any, sample: TimedSample) -> bool:
    """A risk set that is large may still be thin for one kind of row."""
    asked, curves = fit._times().values(), fit.curves_
    for j, label in enumerate(curves.labels):
        if (time := label[-1] if isinstance(label, tuple) else label) not in asked:
            continue
        shifts = np.abs(curves.influence[:, j]) / len(sample)
        row = int(shifts.argmax())
        if shifts[row] > HEAVY_SHIFT and shifts[row] ** 2 > shifts @ shifts / 2:
            warn(
                f"Thin risk sets for some kinds of rows: one row, which left at "
                f"{label_text(fit._label(float(sample.y[row])))}, moves a curve at {label_text(time)} "
                f"by about {shifts[row]:.2g}, since few like it were under observation then. The "
                "estimate is unstable, and its interval may miss. Keep out of X whatever changes with "
                "time and was measured at entry, or shorten the span from the first entry to the last. "
                "skeif.diagnostics.influential_rows shows the row.",
                OverlapWarning,
            )
            return True
    return False


class Thin(NamedTuple):
    """The fewest at risk at an event, the time until which too few are, and that in words."""

    fewest: int
    until: float
    cause: str


def _thin_start(sample: TimedSample, cell: Cell, horizon: float) -> Thin | None:
    entry = sample["entry"].values
    entries = np.unique(entry[cell.rows & (entry < horizon)])
    sizes = sample.at_risk(cell.rows, np.nextafter(entries, np.inf))
    # Risk sets that never grow large again are the end of follow-up, which has its own warning.
    last = np.flatnonzero(sizes >= min(3 * FEW_AT_RISK, sizes.max()))[-1]
    thin = np.flatnonzero(sample.at_risk(cell.rows, entries[: last + 1]) < FEW_AT_RISK)
    if not len(thin) or (until := float(entries[thin[-1]])) == sample.origin:
        return None
    times = sample.y[cell.rows & (sample.endings != CENSORED) & (sample.y <= until)]
    if (fewest := int(sample.at_risk(cell.rows, times).min(initial=FEW_AT_RISK))) < FEW_AT_RISK:
        cause = (
            f"an event came with only {fewest} row(s){cell.rows_text} at risk, and so counts for "
            f"{1 / fewest:.0%} of all who were event-free then."
        )
    elif until - sample.origin > LONG_THIN_START * (horizon - sample.origin):
        cause = f"for a long time, fewer than {FEW_AT_RISK} rows{cell.rows_text} were at risk."
    else:
        return None
    return Thin(fewest, until, cause)
