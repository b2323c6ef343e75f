"""The rows on each side of the cutoff, and polynomials through the nearest of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skeif.data import Sample, Variable
from skeif.utils.arrays import Array, Mask, Positions

SIDES = ("below", "above")
# Learners train on the share 3 n^(−1/5) of the rows, which is about what a bandwidth reaches.
NEAR_SHARE, MOST_NEAR = 3.0, 50_000


@dataclass(frozen=True, eq=False)
class Side:
    """The rows with any weight on one side, the nearest first. `sign` is −1 below the cutoff."""

    sign: int
    rows: Positions
    distances: Array
    weights: Array

    @property
    def name(self) -> str:
        return "below" if self.sign < 0 else "at or above"

    @cached_property
    def starts(self) -> Positions:
        """Where each run of tied rows begins."""
        return np.flatnonzero(np.diff(self.distances, prepend=-1.0))

    @cached_property
    def values(self) -> Array:
        """The distinct distances."""
        return self.distances[self.starts]

    def n_rows(self, width: float) -> int:
        return int(np.searchsorted(self.distances, width))

    def n_values(self, width: float) -> int:
        return int(np.searchsorted(self.values, width))

    def reach(self, count: int) -> float:
        """The width that gives weight to the nearest `count` values, or to all if they are fewer."""
        values = self.values
        return float(values[count] if count < len(values) else 2 * values[-1] - values[-2])


class Polynomial:
    """Least squares on one side, with a triangular kernel. Each coefficient is a sum of outcomes.

    Its arrays cover the rows within the `width`, or within a wider `reach`.
    """

    def __init__(self, side: Side, degree: int, width: float, reach: float = 0.0) -> None:
        count = side.n_rows(max(width, reach))
        self.rows, self.offsets = side.rows[:count], side.sign * side.distances[:count]
        self.kernel = side.weights[:count] * np.maximum(1 - side.distances[:count] / width, 0)
        self._unit = min(width, side.distances[count - 1])
        self.powers = np.vander(self.offsets / self._unit, degree + 1, increasing=True)
        gram = (self.powers.T * self.kernel) @ self.powers
        scale = np.outer(*[np.diag(gram) ** -0.5] * 2)
        self.inverse = np.linalg.pinv(gram * scale, hermitian=True) * scale

    def shares(self, power: int) -> Array:
        """What each row's outcome is multiplied by, in the coefficient of this power."""
        return self.kernel * (self.powers @ self.inverse[power]) / self._unit**power

    def bias(self, power: int) -> float:
        """What that coefficient picks up of the first power that the polynomial lacks."""
        return float(self.shares(power) @ self.offsets ** len(self.inverse))

    def residuals(self, values: Array) -> Array:
        """From the `values` of its own rows."""
        values = values - values[0]  # so that a constant leaves exactly nothing
        return values - self.powers @ (self.inverse @ (self.kernel * values @ self.powers))


@dataclass(frozen=True, eq=False)
class AroundCutoff(Sample):
    """A sample whose rows are placed by their running variable."""

    cutoff: float = 0.0

    @cached_property
    def offsets(self) -> Array:
        return self["running"].values - self.cutoff

    @cached_property
    def above(self) -> Mask:
        return self.offsets >= 0

    @property
    def side(self) -> Variable:
        return Variable("the side of the cutoff", self.above.astype(np.int8), SIDES)

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        """Below the cutoff, and at or above it."""

        def side(sign: int, members: Mask) -> Side:
            rows = np.flatnonzero(members & (self.weights > 0))
            rows = rows[np.argsort(sign * self.offsets[rows])]
            return Side(sign, rows, np.abs(self.offsets[rows]), self.weights[rows])

        return side(-1, ~self.above), side(1, self.above)

    @property
    def observed(self) -> dict[str, Array]:
        """The outcome and any treatment, by the names of their nuisances."""
        treatment = {"treatment": self["treatment"].values} if "treatment" in self else {}
        return {"outcome": self.y, **treatment}

    @property
    def treatment_varies(self) -> list[bool]:
        """Whether it does, on each side."""
        return [bool(np.ptp(self["treatment"].values[side.rows])) for side in self.sides]

    @property
    def n_values(self) -> int:
        return sum(len(side.values) for side in self.sides)

    def reach(self, count: int) -> float:
        """The width that holds `count` values on each side, or all that a side has."""
        return max(side.reach(count) for side in self.sides)

    @cached_property
    def near(self) -> Mask:
        """The rows that learners train on. No outcome has a say in it, so none leaks into a fold."""

        def limits() -> list[float]:
            count = max(self.design.n_units, self.n_values)
            share = min(NEAR_SHARE * count**-0.2, MOST_NEAR / count, 1)
            last = (int(np.ceil(share * len(side.rows))) - 1 for side in self.sides)
            return [s.sign * s.distances[j] for s, j in zip(self.sides, last, strict=True)]

        lower, upper = self.chosen_in_fit("near the cutoff", limits)
        return (lower <= self.offsets) & (self.offsets <= upper)

    def variance(self, parts: list[tuple[Positions, Array]]) -> Any:
        """That of a sum of some rows' terms, roughly: enough to choose a bandwidth by."""
        rows, terms = (np.concatenate(each) for each in zip(*parts, strict=True))
        totals = [np.bincount(way[rows], terms) for way in self.design.ways] or [terms]
        return max(each @ each for each in totals)
