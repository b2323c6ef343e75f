"""The scale on which an estimate's intervals and tests are made, and what arithmetic makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from skeif.utils.arrays import Array


@dataclass(frozen=True, eq=False)
class Scale:
    """For each entry, `link((value − origin) / unit)` is taken to be normal.

    The link is "plain", "log" or "logit". A ratio has the log with origin 0, and the ratio minus
    one has the log with origin −1. So the ends of the second's interval are the first's minus one.
    """

    link: Any = "plain"
    origin: Any = 0.0
    unit: Any = 1.0

    @classmethod
    def stack(cls, scales: Sequence["Scale"]) -> "Scale":
        parts = zip(*((each.link, each.origin, each.unit) for each in scales), strict=True)
        return cls(*map(np.array, parts))

    def __getitem__(self, position: int) -> "Scale":
        parts = self.link, self.origin, self.unit
        return Scale(
            *(each[position] if np.size(each) > 1 else np.ravel(each)[0] for each in parts)
        )

    def has(self, link: str) -> Any:
        return np.asarray(self.link) == link

    @property
    def of_ratio(self) -> Any:
        """Which entries are positive quantities, whose own logarithm is taken to be normal."""
        return self.has("log") & (self.origin == 0) & (self.unit > 0)

    @property
    def extremes(self) -> tuple[Array, Array]:
        """The least and the most that the scale allows. A probability has limits of its own."""
        logged, rising = self.has("log"), np.asarray(self.unit) > 0
        return (
            np.where(logged & rising, self.origin, -np.inf),
            np.where(logged & ~rising, self.origin, np.inf),
        )

    def moved(self, factor: Any, shift: Any) -> "Scale":
        """The scale of `factor * value + shift`."""
        kept = (factor != 0) & np.isfinite(factor) & np.isfinite(shift) & ~self.has("plain")
        return Scale(
            np.where(kept, self.link, "plain"),
            np.where(kept, factor * self.origin + shift, 0.0),
            np.where(kept, factor * self.unit, 1.0),
        )

    def ends(self, value: Any, stderr: Any, multiples: Array) -> Array:
        """The points that lie these two signed `multiples` of `stderr` from `value`, on this scale."""
        margins = multiples * stderr
        with np.errstate(all="ignore"):
            base, slope = self._base(value), self._slope(value, stderr)
            moved = self._linked(base) + margins / slope
            base = np.where(self.has("log"), np.exp(moved), special.expit(moved))
        return np.where(slope == 0, value + margins, self.origin + self.unit * base)

    def distance(self, value: Any, stderr: Any, null: Any) -> Array:
        """`value - null`, as the test that matches those ends measures it."""
        with np.errstate(all="ignore"):
            slope = self._slope(value, stderr)
            possible = np.clip(self._base(null), 0, np.where(self.has("log"), np.inf, 1))
            distance = slope * (self._linked(self._base(value)) - self._linked(possible))
        return np.where(slope == 0, value - null, distance)

    def _base(self, value: Any) -> Array:
        return np.asarray((value - self.origin) / self.unit)

    def _linked(self, base: Array) -> Array:
        return np.where(self.has("log"), np.log(base), special.logit(base))

    def _slope(self, value: Any, stderr: Any) -> Array:
        """The value's derivative in the link, or zero where the plain scale is used.

        That includes a probability worth less than about one event, whose logit would run off.
        """
        base = self._base(value)
        spread = base * (1 - base)
        logit = np.where(self.has("logit") & (spread * np.abs(self.unit) > 0.9 * stderr), spread, 0)
        return self.unit * np.where(self.has("log"), np.where(base > 0, base, np.nan), logit)


def scale_and_null(
    function: np.ufunc, scales: Sequence[Scale | None], nulls: Sequence[Any]
) -> tuple[Scale, Any]:
    """Those of a function's result. A constant argument has no scale, and is its own null."""
    own = [(each, null) for each, null in zip(scales, nulls, strict=True) if each is not None]
    with np.errstate(all="ignore"):
        mapped = function(*nulls) + 0.0  # so that no null prints as -0
    if len(own) == 1 and (line := _line(function, scales, nulls)):
        (scale, _), (factor, shift) = own[0], line
        # The user who writes `effect - 2` or `ratio - 0.8` has not said what is to be tested.
        moved = (shift != 0) & (scale.has("plain") | (scale.of_ratio & (np.abs(mapped) > 1e-12)))
        return scale.moved(factor, shift), np.where(moved, np.nan, mapped)
    if function in (np.subtract, np.add):
        effects = function is np.subtract or not any(np.any(null != 0) for null in nulls)
        return Scale(), 0.0 if effects else np.nan
    if function in (np.log, np.log2, np.log10, np.log1p):
        return Scale(), np.where(mapped == 0, 0.0, np.nan)
    is_power = function is np.power and scales[1] is None
    if is_power or function in (np.multiply, np.divide, np.reciprocal, np.sqrt, np.square, np.cbrt):
        ratios = np.all(np.broadcast_arrays(*(each.of_ratio for each, _ in own)), axis=0)
        sign = np.sign(nulls[0]) if scales[0] is None else 1.0
        scale = Scale(np.where(ratios, "log", "plain")).moved(sign, 0.0)
        # A margin belongs to one ratio, and says nothing of its product with another.
        kept = len(own) == 1 or (own[0][1] == 1) & (own[1][1] == 1)
        return scale, np.where(ratios & kept, mapped, np.nan)
    return Scale(), np.nan


def is_linear(function: np.ufunc, scales: Sequence[Scale | None]) -> bool:
    """Whether the function is linear in those of its arguments that are estimates."""
    single = sum(each is not None for each in scales) == 1
    line = single and _line(function, scales, [1.0] * len(scales)) is not None
    return line or function in (np.add, np.subtract)


def _line(
    function: np.ufunc, scales: Sequence[Scale | None], values: Sequence[Any]
) -> tuple[Any, Any] | None:
    """The factor and the shift, if the function is a straight line in its one estimate."""
    first = scales[0] is not None
    constant = values[-1] if first else values[0]
    if function in (np.negative, np.positive):
        return function(1.0), 0.0
    if function in (np.add, np.subtract):
        return (1.0, function(0.0, constant)) if first else (function(0.0, 1.0), constant)
    if function is np.multiply or (function is np.divide and first):
        with np.errstate(divide="ignore"):
            return function(1.0, constant), 0.0
    return None
