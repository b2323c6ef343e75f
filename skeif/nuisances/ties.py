"""The ties in a numeric role: few levels, heaps of equal values, or a mass point."""

from typing import NamedTuple

import numpy as np

from skeif.data import Sample
from skeif.learners.ratios import nearest
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array

OBSERVED = column_name("outcome", 0, "shift")  # μ(A, X). Plain "outcome" is given X alone.
AT_ATOM = "outcome[at the mass point]"
FEW_LEVELS = 10
HEAP_SHARE = 0.06


class Ties(NamedTuple):
    """How a numeric role departs from having a density.

    `heaped` says that some value holds many rows, as with whole years or a dose that is mostly
    zero. `atom` is a mass point at an end of the range, beside which the other values are many.
    `levels` holds the distinct values, if they are few and repeated.
    """

    heaped: bool
    atom: float | None
    levels: Array | None

    def levels_under(self, shifts: list[float]) -> Array | None:
        """The few levels, if every shift takes each of them to another or past the last."""
        if (levels := self.levels) is None:
            return None
        landed = np.clip(np.add.outer(levels, shifts), levels[0], levels[-1])
        missed = np.abs(levels[nearest(levels, landed)] - landed)
        return levels if missed.max() <= 1e-6 * np.ptp(levels) else None


def ties_of(sample: Sample, role: str, values: Array) -> Ties:
    def find() -> Ties:
        seen = values[sample.weights > 0]
        distinct, counts = np.unique(seen, return_counts=True)
        lump, atom = mass_point(seen), None
        if lump and lump[0] in distinct[[0, -1]] and len(distinct) > FEW_LEVELS:
            # A stored table may hold one regression for all doses, and must be read as it was made.
            supplied = sample.schema.supplied
            atom = None if OBSERVED in supplied and AT_ATOM not in supplied else lump[0]
        heaped = bool(lump or counts.max() > max(HEAP_SHARE * len(seen), 8))
        are_few = len(distinct) <= min(FEW_LEVELS, len(values) / 2)
        return Ties(heaped, atom, distinct.astype(float) if are_few else None)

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
