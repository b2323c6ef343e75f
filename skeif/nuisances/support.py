"""Whether the data reach as far as a shift or a derivative in a continuous variable needs."""

from typing import NamedTuple

import numpy as np

from skeif.data import Sample, Variable
from skeif.nuisances.names import column_name
from skeif.nuisances.smoothing import spread_of
from skeif.utils.arrays import Array, effective_size

OBSERVED = column_name("outcome", 0, "shift")  # μ(A, X). Plain "outcome" is given X alone.
AT_ATOM = "outcome[at the mass point]"
FEW_LEVELS = 10
HEAP_SHARE = 0.06


class Ties(NamedTuple):
    """How a numeric role departs from having a density.

    `heaped` says that some value holds many rows, as with whole years or a dose that is mostly
    zero. `atom` is a mass point at an end of the range, beside which the other values are many.
    """

    heaped: bool
    atom: float | None


def ties_of(sample: Sample, role: str, values: Array) -> Ties:
    def find() -> Ties:
        seen = values[sample.weights > 0]
        distinct, counts = np.unique(seen, return_counts=True)
        lump = mass_point(seen)
        if lump and lump[0] in distinct[[0, -1]] and len(distinct) > FEW_LEVELS:
            # A stored table may hold one regression for all doses, and must be read as it was made.
            supplied = sample.schema.supplied
            return Ties(True, None if OBSERVED in supplied and AT_ATOM not in supplied else lump[0])
        return Ties(bool(lump or counts.max() > max(HEAP_SHARE * len(seen), 8)), None)

    return sample.chosen_in_fit(("ties", role), find)


def mass_point(values: Array) -> tuple[float, float] | None:
    """A value that far more rows have than its neighbours do, with its share of the rows."""
    distinct, counts = np.unique(values, return_counts=True)
    top = int(counts.argmax())
    # Rounding ties many values alike, and is no mass point.
    around = np.delete(counts[max(top - 5, 0) : top + 6], min(top, 5))
    if counts[top] > max(0.02 * len(values), 10 * around.max(initial=0), 15):
        return float(distinct[top]), float(counts[top] / len(values))
    return None


def abrupt_end(sample: Sample, treatment: Variable, side: int, weight: Array | None = None) -> bool:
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


def leaving(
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
        outside > 0.02 and abrupt_end(sample, treatment, side)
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
