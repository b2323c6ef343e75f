"""The rows of a scorecard: each metric's comparisons in words, and where their intervals are drawn."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skeif.diagnostics.reporting.blocks import pvalue_text
from skeif.diagnostics.savings import compares_means, variance_saved
from skeif.inference import Estimate
from skeif.inference.display import label_text, rounded_text

Span = tuple[float, float, float]  # an interval's lower end, its estimate and its upper end
ROUND_REACHES = (1, 1.5, 2, 3, 4, 5, 6, 8, 10)


@dataclass(frozen=True)
class Row:
    """One comparison. `span` is that of its lift if it has one, and else that of the fit's entry."""

    label: str
    span: Span
    null: float
    is_lift: bool
    value: str
    interval: str
    difference: str
    means: tuple[str, ...]
    qvalue: str
    verdict: str
    saved: float

    @property
    def can_be_drawn(self) -> bool:
        return not np.isnan(self.span).any()


@dataclass(frozen=True)
class Axis:
    """The values at the two edges of a drawing."""

    left: float
    right: float

    def place(self, value: float) -> float:
        """In percent of the width. What lies beyond an edge is drawn at it."""
        share = (value - self.left) / (self.right - self.left)
        return round(100 * min(max(share, 0.0), 1.0), 2)


def as_watched(result: Estimate, planned: float | None) -> Estimate:
    """The result for one look or, given the size that is planned, for any number of looks."""
    return result if planned is None else result.sequential(planned)


def rows_of(fit: Any, qvalues: Iterator[float], alpha: float, planned: float | None) -> list[Row]:
    """The rows of one metric's own fit, which take their q-values from those of all metrics."""
    result, saved = as_watched(fit.result_, planned), variance_saved(fit)
    entries = [result] if result.labels is None else list(result)
    by_arm, labels = compares_means(fit), result.labels or [""]
    if by_arm:
        labels = [level for level in fit.means_.labels if level != fit.reference_]
    rows = []
    for label, entry in zip(labels, entries, strict=True):
        lift = _lift(fit, label, entry, alpha, planned) if by_arm else None
        span, value, interval = _worded(entry if lift is None else lift, alpha, lift is not None)
        difference, qvalue = "", next(qvalues)
        if lift is not None and fit.description_.parameters["contrast"] == "difference":
            difference = "{1} ({2})".format(*_worded(entry, alpha, percent=False))
        rows.append(
            Row(
                label=label_text(label),
                span=span,
                null=entry.null if lift is None else 0.0,
                is_lift=lift is not None,
                value=value,
                interval=interval,
                difference=difference,
                means=_means(fit, label) if by_arm else (),
                qvalue=pvalue_text(qvalue),
                verdict=_verdict(entry, qvalue, alpha),
                saved=saved.get(label, np.nan),
            )
        )
    return rows


def _lift(
    fit: Any, level: Hashable, entry: Estimate, alpha: float, planned: float | None
) -> Estimate | None:
    contrast = fit.description_.parameters["contrast"]
    if contrast != "difference":
        return entry if contrast == "lift" else entry - 1
    arm, reference = (as_watched(fit.means_[each], planned) for each in (level, fit.reference_))
    # Nobody asked for this lift, so it is shown only where it is sure to have a meaning.
    if not all(each.value > 0 and each.conf_int(alpha)[0] > 0 for each in (arm, reference)):
        return None
    return (arm / reference).against(1, log_scale=True) - 1


def _worded(entry: Estimate, alpha: float, percent: bool) -> tuple[Span, str, str]:
    lower, upper = entry.conf_int(alpha)
    span, factor = (float(lower), entry.value, float(upper)), 100 if percent else 1
    texts = [rounded_text(factor * each, factor * entry.stderr) + "%" * percent for each in span]
    low, value, high = (_signed(text, plus=entry.null == 0) for text in texts)
    return span, value, f"{low} to {high}"


def _means(fit: Any, level: Hashable) -> tuple[str, ...]:
    means = fit.means_
    pair = (means[each].value for each in (fit.reference_, level))
    return tuple(_signed(rounded_text(each, means.stderr.max())) for each in pair)


def _signed(text: str, plus: bool = False) -> str:
    return "−" + text[1:] if text[0] == "-" else "+" * plus + text


def _verdict(entry: Estimate, qvalue: float, alpha: float) -> str:
    if math.isnan(qvalue):
        return ""
    return "unclear" if qvalue > alpha else "higher" if entry.value > entry.null else "lower"


def lift_axis(rows: Sequence[Row]) -> Axis | None:
    """One axis for all lifts. A few far ones run off it, so that the rest do not shrink to dots."""
    reaches = [max(-row.span[0], row.span[2]) for row in rows if row.is_lift]
    if not reaches:
        return None
    finite = [each for each in reaches if 0 < each < math.inf] or [1.0]
    reach = min(max(finite), 2 * float(np.quantile(finite, 0.75, method="higher")))
    unit = 10 ** math.floor(math.log10(reach))
    reach = unit * min(ROUND_REACHES, key=lambda each: (each * unit < reach, each))
    return Axis(-reach, reach)


def own_axis(rows: Sequence[Row]) -> Axis:
    """An axis for one metric in its own units, with "no effect" in the middle if there is one."""
    ends = [each for row in rows for each in row.span if math.isfinite(each)] or [0.0]
    middle = rows[0].null if math.isfinite(rows[0].null) else (min(ends) + max(ends)) / 2
    reach = 1.05 * max(abs(each - middle) for each in ends) or max(abs(middle), 1.0)
    return Axis(middle - reach, middle + reach)
