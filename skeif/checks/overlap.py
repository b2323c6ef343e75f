"""Whether the data reach as far as an estimand needs: into each arm, or along a continuous variable."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from skeif.crossfit import Predictions
from skeif.data import Sample, Variable
from skeif.exceptions import CUTOFF, OverlapWarning, warn
from skeif.nuisances.arms import Arms
from skeif.nuisances.propensity import Clip, floor_for
from skeif.nuisances.smoothing import spread_of
from skeif.nuisances.ties import ties_of
from skeif.utils.arrays import Array, Mask, effective_size, pick

LESS_OVERLAP = (
    'These need less overlap: population="treated" or "control", PartiallyLinearEffect, and '
    "IncrementalEffect, which needs none. skeif.diagnostics.overlap shows the details."
)


def check_arms(arms: Arms, predicted: Predictions, weights: Array, advice: str) -> None:
    """Warn once, of the first arm that overlaps too little. `weights` are the rows' own."""
    sample, variable, probabilities = arms.sample, arms.variable, arms.probabilities(predicted)
    advice = f"{advice} {CUTOFF}" if arms.known is None else advice
    for code in arms.divisors:
        fitted = probabilities[code] if arms.known is None else None
        what, mask = f"{variable.name} = {variable.levels[code]!r}", variable.masks[code]
        if warn_of_overlap(sample, fitted, weights, mask, variable.masks, arms.clip, what, advice):
            break
    if arms.observed is not None:
        own = pick(arms.read(predicted, "observed"), variable.values)
        warn_if_small(sample, own, arms.observed, arms.clip, "being observed")


def warn_if_small(
    sample: Sample,
    probability: Array,
    event: Mask,
    clip: Clip,
    what: str,
    advice: str = LESS_OVERLAP,
) -> bool:
    """Warn if `event` is next to impossible for many rows, so that their outcome is a guess."""
    least = min(floor_for("auto", sample, event), 0.02 * sample.average(event))
    small = max(floor_for(clip, sample, event), least)
    share = sample.average(probability < small)
    if share <= 0.05 + 1 / np.sqrt(len(sample)):  # the allowance for noise in the fitted values
        return False
    warn(
        f"Weak overlap: {share:.0%} of rows have a probability of {what} below {small:.2g}. "
        f"There the estimate rests on extrapolation. {advice}",
        OverlapWarning,
    )
    return True


def warn_of_overlap(
    sample: Sample,
    fitted: Array | None,
    weights: Array,
    event: Mask,
    arms: Sequence[Mask],
    clip: Clip,
    what: str,
    advice: str = f"{LESS_OVERLAP} {CUTOFF}",
) -> bool:
    """Warn if the `fitted` probability of one of the `arms` is often small, or a few rows carry it."""
    if fitted is not None and warn_if_small(sample, fitted, event, clip, what, advice):
        return True
    weights = weights.compress(event & (sample.weights > 0))
    if not len(weights):
        return False
    counted = (sample.weights.compress(mask) for mask in arms)
    smallest = min(effective_size(each) for each in counted if each.any())
    size, largest = effective_size(weights), weights.max() / weights.sum()
    if size >= 0.15 * smallest and largest <= max(0.15, 15 / smallest):
        return False
    warn(
        f"Weak overlap: a few rows carry the estimate. The {len(weights)} rows with {what} count "
        f"as {size:.0f} after weighting, and one of them holds {largest:.0%} of the weight. "
        f"{advice}",
        OverlapWarning,
    )
    return True


def ends_abruptly(
    sample: Sample, treatment: Variable, side: int, weight: Array | None = None
) -> bool:
    """Whether `weight` times the treatment's density plainly does not vanish at one end of its range.

    The lower end is `side=-1`. Such an end is both dense and flat: a density that rises from zero
    has its outermost rows spread more thinly than the next.
    """
    counted = sample.weights > 0
    few = max(10, int(np.count_nonzero(counted) ** 0.4))
    if np.count_nonzero(counted) < 10 * few:
        return False
    spread = spread_of(sample, treatment.name, treatment.values)
    depth = -side * treatment.values[counted]
    depth -= depth.min()
    mass = (sample.weights * (1.0 if weight is None else np.abs(weight)))[counted]
    outer, inner = np.partition(depth, [few, 5 * few])[[few, 5 * few]]
    outer, inner = max(outer, 0.01 * spread), max(inner, 0.05 * spread)
    at_end, nearby = (mass[depth < reach].sum() / reach for reach in (outer, inner))
    dense = 0.15 * max(1, (500 / len(depth)) ** 0.5)  # a small sample can end abruptly by chance
    return bool(at_end * spread > dense * mass.sum() and at_end > 0.6 * nearby)


def off_support(
    sample: Sample, treatment: Variable, shift: float, ratio: Array, landed: Array | None = None
) -> str | None:
    """How a shift takes rows away from the data, if it does. `landed` is the ratio at A + d."""
    doses, side = treatment.values, 1 if shift > 0 else -1
    seen = side * doses[sample.weights > 0]
    others, atom = sample.weights, ties_of(sample, treatment.name, doses).atom
    if atom is not None:
        others, landed = sample.weights * (doses != atom), None
        moved = (
            f"takes the {sample.average(doses == atom):.0%} of the rows at the mass point {atom:g}"
        )
        if side * atom == seen.max():
            return f"{moved} out of the observed range, as any shift in that direction does"
        if np.count_nonzero(seen <= side * (atom + shift) + 1e-9 * np.ptp(seen)) < 3 + np.sum(
            seen == side * atom
        ):
            return f"{moved} to {atom + shift:g}, short of nearly all the other doses"
    outside = sample.average(side * (doses + shift) > seen.max() + 1e-9 * np.ptp(seen))
    # Any shift takes a few rows past the last one in a thin tail. Past a hard limit, few are many.
    if outside > max(0.1, 2 / np.sqrt(len(seen))) or (
        outside > 0.02 and ends_abruptly(sample, treatment, side)
    ):
        return f"takes {outside:.0%} of the rows outside the observed range of the treatment"
    if landed is not None and (share := sample.average(landed > 8)) > 0.4:
        return f"gives {share:.0%} of the rows a dose that is rare with their X"
    covered = sample.mean(ratio)
    if covered.value + 2 * covered.stderr < 0.75:
        return f"gives about {1 - covered.value:.0%} of the rows a dose not seen with their X"
    if (rows := effective_size(sample.weights * ratio)) < 0.04 * effective_size(others):
        return f"leaves about {rows:.0f} effective rows to check the outcome model against"
    return None


def outside_range(point: float, seen: Array) -> str | None:
    if seen.min() <= point <= seen.max():
        return None
    return f"it is outside the observed range, {seen.min():.4g} to {seen.max():.4g},"


def warn_of_grid(
    grid: Iterable[float], why_unsupported: Callable[[float], str | None], keep_to: str
) -> None:
    """Warn once of all the points of a curve for which `why_unsupported` gives a cause."""
    causes: dict[str, list[str]] = {}
    for point in grid:
        if cause := why_unsupported(point):
            causes.setdefault(cause, []).append(f"{point:.4g}")
    if causes:
        found = "; ".join(f"{cause} at {', '.join(points)}" for cause, points in causes.items())
        warn(
            f"The grid leaves the data: {found}. There the curve is extrapolated, and its "
            f"interval may miss. Keep the grid to {keep_to}.",
            OverlapWarning,
        )
