"""Critical values and p-values that stay valid however often a growing table is looked at.

They are those of a normal mixture's asymptotic confidence sequence (Waudby-Smith, Arbour, Sinha,
Kennedy and Ramdas). `progress` is the number of units so far, over the number that was planned.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skeif.design.combinations import Combination, Imputations
from skeif.design.sampling import Design
from skeif.inference.sources import Sources, of_kind
from skeif.utils.arrays import Array

# nρ² at the planned size, which makes a 95% interval tightest there. Every level shares it, so that
# one p-value agrees with the intervals of all levels.
TUNING = 8.2
LARGEST_EXPONENT = 100  # an interval this wide says nothing, and its ends can still be computed


@dataclass(frozen=True, eq=False)
class UnseenTails:
    """A source whose parts are the arms' means of a skewed outcome.

    A small arm often has none of the large values yet, and so too small a mean and too small a
    variance at once. Repeated looks find that moment. `shortfalls` are what each mean's variance
    would gain if its residuals were as large as those of all arms together.
    """

    shortfalls: Array


def widening(sources: Sources, stderr: Any) -> Any:
    """The factor that raises a standard error to the one with pooled residuals, if that is larger."""
    tails = of_kind(sources, UnseenTails).items()
    more = np.maximum(sum(slopes**2 @ each.shortfalls for each, slopes in tails), 0)
    return np.sqrt(1 + more / np.where(stderr > 0, np.square(stderr), np.inf))


def critical_value(alpha: float, degrees: Any, progress: float, one_sided: bool) -> Any:
    """The multiple of the standard error that the error ever exceeds with probability alpha at most."""
    time = TUNING * progress
    odds = np.sqrt(1 + time) / alpha
    square = 2 * (1 + 1 / time) * (np.log1p(odds / 2) if one_sided else np.log(odds))
    # Student's quantile with the same tail, by a closed form that errs on the wide side: at an early
    # look the tail itself is too small for a float.
    finite = np.isfinite(degrees)
    few = np.where(finite, np.maximum(degrees, 1), 1)
    stretched = few * np.expm1(np.minimum(square / (few - 0.5), LARGEST_EXPONENT))
    return np.sqrt(np.where(finite, stretched, square))


def pvalue(statistic: Array, degrees: Any, progress: float, one_sided: bool) -> Array:
    """The alpha whose critical value is `statistic`, or 1. One that is negative is no evidence."""
    time, square = TUNING * progress, np.maximum(statistic, 0) ** 2
    finite = np.isfinite(degrees)
    few = np.where(finite, np.maximum(degrees, 1), 1)
    square = np.where(finite, (few - 0.5) * np.log1p(square / few), square)
    exponent = square / (2 * (1 + 1 / time))
    with np.errstate(over="ignore", divide="ignore"):
        odds = 2 * np.expm1(exponent) if one_sided else np.exp(exponent)
        return np.asarray(np.minimum(np.sqrt(1 + time) / odds, 1.0))


def shared(progresses: Iterable[float | None]) -> float | None:
    """That of a result of several estimates, which is sequential if any of them is."""
    found = set(progresses) - {None}
    if len(found) > 1:
        raise ValueError(
            "These estimates are sequential with different plans or numbers of units. Combine the "
            "plain estimates first, and call sequential on the result."
        )
    return found.pop() if found else None


def units_of(design: Design) -> int:
    """The independent units behind an estimate, over all the samples that it combines."""
    if not isinstance(design, Combination):
        return design.n_units
    counts = [units_of(part.design) for part in design.parts]
    return counts[0] if isinstance(design, Imputations) else sum(counts)
