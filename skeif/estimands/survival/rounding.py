"""Make equal again the times that only the computer's rounding tells apart.

65.3 − 65.0 is not 70.3 − 70.0, and neither is 0.3. Whether an event counts by a time, and whether it
comes before a censoring, must not depend on that.
"""

from collections.abc import Sequence

import numpy as np

from skeif.utils.arrays import Array

# Relative to the median time: a gap that is always rounding, and the widest that can be. A
# difference keeps the error of the larger numbers that it was made from, such as ages or years.
ALWAYS, WIDEST_DOUBLE, WIDEST_SINGLE = 1e-11, 1e-7, 1e-3
WIDEST = 4e-3  # in any unit, so that whole and half days stay apart
# Wider gaps are rounding only if there are several, and all the others are far wider still.
FEWEST_GAPS, GULF = 3, 20
WIDEST_RUN = 4  # of such gaps in a row, in multiples of the widest
NEAR_SINGLE = 1e-5  # relative to a time that is asked for


def rejoined(times: Array, points: Sequence[float]) -> Array:
    """The times, with one value for each group that rounding split, and on `points` if next to one."""
    distinct, index = np.unique(times, return_inverse=True)
    tolerance = _tolerance(distinct, WIDEST_SINGLE if _is_single(distinct) else WIDEST_DOUBLE)
    starts = np.flatnonzero(np.diff(distinct, prepend=-np.inf) > tolerance)
    sizes = np.diff(starts, append=len(distinct))
    joined = np.repeat(distinct[starts + sizes // 2], sizes)
    return onto(joined, np.unique(points), tolerance)[index]


def onto(values: Array, points: Array, tolerance: float) -> Array:
    """Each value, or the nearest of the sorted `points` if only rounding lies between them."""
    nearest = points[np.searchsorted((points[1:] + points[:-1]) / 2, values)]
    relative = NEAR_SINGLE if _is_single(values) or _is_single(points) else ALWAYS
    reach = np.clip(relative * np.abs(nearest), tolerance, WIDEST)
    return np.where(np.abs(values - nearest) <= reach, nearest, values)


def doubtful_reach(times: Array, points: Sequence[float]) -> Array:
    """How far past each point single precision may have put a time, without showing in it.

    Arithmetic in double precision hides it, and such times cannot be told from true ones.
    """
    crowd = GULF * _tolerance(np.union1d(times, points), WIDEST_SINGLE)
    return np.maximum(crowd, np.finfo(np.float32).eps * np.array(points))


def _tolerance(distinct: Array, relative: float) -> float:
    """The widest gap between these sorted values that rounding made, up to `relative`."""
    if not (positive := distinct[distinct > 0]).size:
        return 0.0
    scale = float(np.median(positive))
    widest = min(scale * relative, WIDEST)
    gaps = np.append(np.sort(steps := np.diff(distinct)), np.inf)[FEWEST_GAPS - 1 :]
    below_gulf = gaps[:-1][(gaps[:-1] <= widest) & (gaps[1:] > GULF * gaps[:-1])]

    def is_narrow(gap: float) -> bool:
        """In a large table true times lie close together too, but they join into long runs."""
        widths = np.bincount(np.cumsum(steps > gap), steps * (steps <= gap))
        return bool(widths.max() <= WIDEST_RUN * widest)

    return float(max([min(ALWAYS * scale, WIDEST), *filter(is_narrow, below_gulf)]))


def _is_single(values: Array) -> bool:
    """Whether they were in single precision, which shows after a conversion to double too."""
    inexact = values[values * 256 % 1 != 0]  # halves and quarters are the same in both
    return bool(2 * np.count_nonzero(inexact == inexact.astype(np.float32)) > len(inexact))
