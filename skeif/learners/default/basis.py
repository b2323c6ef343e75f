"""The terms that the ridge can use: products of straight lines, curves and steps."""

from typing import NamedTuple

import numpy as np

# Positions in a column's shapes. Its curves follow, from the smoothest to the wiggliest.
RAW, LINE, CURVE = 0, 1, 2


class Shape(NamedTuple):
    """One of the standardised functions of a column."""

    column: int
    position: int

    def __call__(self, shapes: np.ndarray) -> np.ndarray:
        return shapes[self.column, self.position]


class Step(NamedTuple):
    """0 up to `start`, 1 from `end`, and a ramp between. It falls if `end` is below `start`."""

    column: int
    start: float
    end: float

    def __call__(self, shapes: np.ndarray) -> np.ndarray:
        ramp = (shapes[self.column, LINE] - self.start) / (self.end - self.start)
        return np.minimum(np.maximum(ramp, 0), 1)

    def flipped(self) -> "Step":
        return Step(self.column, self.end, self.start)


Term = tuple[Shape | Step, ...]


def evaluate(terms: list[Term], shapes: np.ndarray) -> np.ndarray:
    """One row for each term. The empty product is the intercept."""
    values = np.ones((len(terms), shapes.shape[2]))
    for row, term in zip(values, terms, strict=True):
        for factor in term:
            row *= factor(shapes)
    return values


class Shapes:
    """For each column: itself, a version without skew or outliers, and orthogonal curves.

    The curves are the principal components of soft hinges at even knots. With their `spread` as
    prior variances they amount to a smoothing spline. Give the columns' `extremes` if `X` holds
    only some of the rows.
    """

    def fit_transform(
        self,
        X: np.ndarray,
        extremes: tuple[np.ndarray, np.ndarray] | None = None,
        may_bend: np.ndarray | bool = False,
    ) -> np.ndarray:
        low, high = extremes or (X.min(axis=0), X.max(axis=0))
        # More rows resolve more wiggles, and reach further into the tails.
        self.n_curves, tail = (7, 0.01) if len(X) < 3_000 else (11, 0.002)
        self.low, self.range = low[:, None], np.where(high > low, high - low, 1)[:, None]
        unit = self._to_unit(X)
        ordered = np.sort(unit, axis=1)
        n_values = 1 + np.count_nonzero(np.diff(ordered, axis=1), axis=1)
        self.is_binary = n_values <= 2
        self._fit_bend(ordered, may_bend & (n_values > 4))
        self.raw_scale = _location_and_scale(unit)
        self.zero = np.ravel((-self.low / self.range - self.raw_scale[0]) / self.raw_scale[1])
        self.line_scale = _location_and_scale(self._bend(unit))
        self.curved = np.flatnonzero(~self.is_binary)
        shapes = self._lines(unit)

        line = shapes[self.curved, LINE]
        ends = _quantiles(np.sort(line, axis=1), [tail, 1 - tail])
        self.knots = np.linspace(ends[0], ends[1], self.n_curves + 2, axis=1)
        hinges = self._hinges(line)
        gram = hinges @ hinges.transpose(0, 2, 1) / len(X)
        # The first two rows of the hinges are 1 and the line, which are orthonormal.
        linear = gram[:, 2:, :2]
        variance, axes = np.linalg.eigh(gram[:, 2:, 2:] - linear @ linear.transpose(0, 2, 1))
        variance = variance[:, : -self.n_curves - 1 : -1]
        axes = axes[:, :, : -self.n_curves - 1 : -1].transpose(0, 2, 1)
        variance = np.where(variance > 1e-9, variance, 0)
        axes = axes / np.sqrt(np.where(variance > 0, variance, np.inf))[:, :, None]
        self.rotation = np.concatenate([-axes @ linear, axes], axis=2)
        self.spread = np.zeros((len(unit), self.n_curves))
        self.spread[self.curved] = variance / np.maximum(variance[:, :1], 1e-9)
        shapes[self.curved, CURVE:] = self.rotation @ hinges
        return shapes

    def transform(self, X: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """Shape (column, function, row), with curves only for the columns marked as `needed`."""
        shapes = self._lines(self._to_unit(X))
        which = needed[self.curved]
        columns = self.curved[which]
        shapes[columns, CURVE:] = self.rotation[which] @ self._hinges(shapes[columns, LINE], which)
        return shapes

    def _to_unit(self, X: np.ndarray) -> np.ndarray:
        # Trends continue for half the training range, and no further.
        return np.clip((np.ascontiguousarray(X.T) - self.low) / self.range, -0.5, 1.5)

    def _fit_bend(self, ordered: np.ndarray, allowed: np.ndarray) -> None:
        """Choose asinh((x - origin) / width): a logarithm for skew, symmetric for long tails."""
        low, middle, high = _quantiles(ordered, [0.05, 0.5, 0.95])
        below, above = middle - low, high - middle
        short, long = np.minimum(below, above), np.maximum(below, above)
        skewed = allowed & (long > 1.6 * short)
        outlying = allowed & (np.maximum(middle, 1 - middle) > 4 * long) & (long > 0)
        # A shifted logarithm with this origin makes the three quantiles symmetric.
        reach = short * long / np.maximum(long - short, 1e-300)
        origin = np.where(above > below, middle - reach, middle + reach)
        edge = np.where(above > below, low, high)
        width = np.maximum(np.abs(edge - origin), 0.02 * long)
        self.bent = np.flatnonzero(skewed | outlying)
        self.origin = np.where(skewed, origin, middle)[self.bent, None]
        self.width = np.where(skewed, width, long)[self.bent, None]

    def _bend(self, unit: np.ndarray) -> np.ndarray:
        line = unit.copy()
        line[self.bent] = np.arcsinh((unit[self.bent] - self.origin) / self.width)
        # Past the data a logarithm falls steeply, and nothing seen says that it should.
        ends = np.arcsinh((np.array([0.0, 1.0]) - self.origin) / self.width)
        line[self.bent] = np.clip(line[self.bent], ends[:, :1], ends[:, 1:])
        return line

    def _lines(self, unit: np.ndarray) -> np.ndarray:
        shapes = np.zeros((len(unit), CURVE + self.n_curves, unit.shape[1]))
        shapes[:, RAW] = (unit - self.raw_scale[0]) / self.raw_scale[1]
        shapes[:, LINE] = (self._bend(unit) - self.line_scale[0]) / self.line_scale[1]
        return shapes

    def _hinges(self, line: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        knots = self.knots[which]
        hinges = np.empty((len(line), 2 + knots.shape[1], line.shape[1]))
        hinges[:, 0], hinges[:, 1] = 1, line
        soft = hinges[:, 2:]
        np.subtract(line[:, None], knots[:, :, None], out=soft)
        soft *= soft
        soft += (knots[:, 1:2] - knots[:, :1])[:, :, None] ** 2
        np.sqrt(soft, out=soft)
        return hinges


class Basis:
    """The shapes of a table's `width` columns, followed by those of blends of them."""

    def fit_transform(
        self, X: np.ndarray, extremes: tuple[np.ndarray, np.ndarray], may_bend: np.ndarray
    ) -> np.ndarray:
        self.width, self.columns = X.shape[1], Shapes()
        shapes = self.columns.fit_transform(X, extremes, may_bend)
        self.is_binary, self.spread = self.columns.is_binary, self.columns.spread
        self.blends: list[tuple[list[Term], np.ndarray, Shapes]] = []
        return shapes

    def add_blend(self, shapes: np.ndarray, terms: list[Term], coef: np.ndarray) -> np.ndarray:
        """Return `shapes` with one more column: a sum of terms in lines of the table's own."""
        blend = Shapes()
        added = blend.fit_transform((coef @ evaluate(terms, shapes))[:, None])
        self.blends.append((terms, coef, blend))
        self.is_binary = np.append(self.is_binary, blend.is_binary)
        self.spread = np.vstack([self.spread, blend.spread])
        return np.concatenate([shapes, added])

    def transform(self, X: np.ndarray, terms: list[Term]) -> np.ndarray:
        """The values of the terms on new rows."""
        needed = np.zeros(len(self.spread), dtype=bool)
        for factor in (factor for term in terms for factor in term):
            needed[factor.column] |= isinstance(factor, Shape) and factor.position >= CURVE
        shapes = [self.columns.transform(X, needed)]
        for column, (parts, coef, blend) in enumerate(self.blends, self.width):
            shapes.append(
                blend.transform((coef @ evaluate(parts, shapes[0]))[:, None], needed[column:])
            )
        return evaluate(terms, np.concatenate(shapes))


def _quantiles(ordered: np.ndarray, levels: list[float]) -> np.ndarray:
    return ordered[:, np.rint(np.multiply(levels, ordered.shape[1] - 1)).astype(int)].T


def _location_and_scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scale = values.std(axis=1, keepdims=True)
    return values.mean(axis=1, keepdims=True), np.where(scale > 1e-12, scale, 1)
