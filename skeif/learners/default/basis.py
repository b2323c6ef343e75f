"""The terms that the ridge can use: products of straight lines, curves and steps.

The rows that are searched are held in single precision. Predictions are made in double.
"""

from typing import NamedTuple

import numpy as np

from skeif.learners.line import arcsinh

# Positions in a column's shapes. Its curves follow, from the smoothest to the wiggliest.
RAW, LINE, CURVE = 0, 1, 2
# Work on this many values at a time stays in the processor's cache.
CACHED_VALUES = 8192
# The curves of a longer line are found from a histogram with this many bins.
N_POINTS = 512

# For each column, a row for each of its shapes. A column that needs no curves has none.
Columns = list[np.ndarray]


class Shape(NamedTuple):
    """One of the standardised functions of a column."""

    column: int
    position: int

    def __call__(self, shapes: Columns) -> np.ndarray:
        return shapes[self.column][self.position]


class Ramp(NamedTuple):
    """0 up to `start`, 1 from `end`, and a ramp between. It falls if `end` is below `start`."""

    column: int
    start: float
    end: float

    def __call__(self, shapes: Columns) -> np.ndarray:
        ramp = (shapes[self.column][LINE] - self.start) / (self.end - self.start)
        return ramp.clip(0, 1, out=ramp)

    def flipped(self) -> "Ramp":
        return Ramp(self.column, self.end, self.start)


Term = tuple[Shape | Ramp, ...]


def evaluate(terms: list[Term], shapes: Columns) -> np.ndarray:
    """One row for each term. The empty product is the intercept."""
    values = np.empty((len(terms), shapes[0].shape[1]), shapes[0].dtype)
    factors = {factor: factor(shapes) for factor in set().union(*terms)}
    for row, term in zip(values, terms, strict=True):
        row[:] = factors[term[0]] if term else 1
        for factor in term[1:]:
            row *= factors[factor]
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
    ) -> Columns:
        table = np.array(X.T, dtype=float, order="C")
        low, high = extremes or (table.min(axis=1), table.max(axis=1))
        # More rows resolve more wiggles, and reach further into the tails.
        self.n_curves, tail = (7, 0.01) if len(X) < 3_000 else (11, 0.002)
        self.low, self.range = low[:, None], np.where(high > low, high - low, 1)[:, None]
        unit = self._to_unit(table)
        ordered = np.sort(unit, axis=1)
        n_values = 1 + (ordered[:, 1:] != ordered[:, :-1]).sum(axis=1)
        self.is_binary = n_values <= 2
        self._fit_bend(ordered, may_bend & (n_values > 4))
        bent = self._bend(unit)
        self.raw_scale = _location_and_scale(unit)
        self.line_scale = self.raw_scale.copy()
        self.line_scale[:, self.bent] = _location_and_scale(bent)
        self.zero = np.ravel((-self.low / self.range - self.raw_scale[0]) / self.raw_scale[1])
        lines = self._lines(unit, bent).astype(np.float32)
        ends = _quantiles(ordered, [tail, 1 - tail]).T
        ends = self._lines(ends, self._bend(ends))[:, LINE]
        self.knots = ends[:, :1] + np.diff(ends) * np.linspace(0, 1, self.n_curves + 2)

        self.curved = np.flatnonzero(~self.is_binary)
        self.rotation = np.zeros((len(unit), self.n_curves, self.n_curves + 4))
        self.spread = np.zeros((len(unit), self.n_curves))
        if not len(self.curved):
            return list(lines)
        line, knots = lines[self.curved, LINE], self.knots[self.curved]
        rotation, self.spread[self.curved] = _principal_curves(*_histograms(line, knots), knots)
        self.rotation[self.curved] = rotation

        curves = np.empty((len(line), CURVE + self.n_curves, len(X)), np.float32)
        curves[:, :CURVE] = lines[self.curved]
        rotation, knots = rotation.astype(np.float32), knots.astype(np.float32)
        count = 1 + CACHED_VALUES // len(X)
        for some in (slice(start, start + count) for start in range(0, len(line), count)):
            np.matmul(rotation[some], _hinges(line[some], knots[some]), out=curves[some, CURVE:])
        shapes = list(lines)
        for column, own in zip(self.curved, curves, strict=True):
            shapes[column] = own
        return shapes

    def transform(self, X: np.ndarray, needed: np.ndarray) -> Columns:
        """The shapes of new rows, with curves only for the columns marked as `needed`."""
        unit = self._to_unit(np.array(X.T, dtype=float, order="C"))
        shapes = list(self._lines(unit, self._bend(unit)))
        for column in self.curved[needed[self.curved]]:
            lines = shapes[column]
            hinges = _hinges(lines[LINE:], self.knots[column, None])[0]
            shapes[column] = np.empty((CURVE + self.n_curves, len(X)))
            shapes[column][:CURVE] = lines
            np.matmul(self.rotation[column], hinges, out=shapes[column][CURVE:])
        return shapes

    def _to_unit(self, table: np.ndarray) -> np.ndarray:
        table -= self.low
        table /= self.range
        # Trends continue for half the training range, and no further.
        return table.clip(-0.5, 1.5, out=table)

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
        # Past the data a logarithm falls steeply, and nothing seen says that it should.
        return arcsinh((unit[self.bent].clip(0, 1) - self.origin) / self.width)

    def _lines(self, unit: np.ndarray, bent: np.ndarray) -> np.ndarray:
        lines = np.empty((len(unit), CURVE, unit.shape[1]))
        np.subtract(unit, self.raw_scale[0], out=lines[:, RAW])
        lines[:, RAW] *= 1 / self.raw_scale[1]
        lines[:, LINE] = lines[:, RAW]
        location, scale = self.line_scale[:, self.bent]
        lines[self.bent, LINE] = (bent - location) / scale
        return lines


def _hinges(lines: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """For each line: 1, itself, and a soft hinge at each of its knots."""
    hinges = np.empty((len(lines), 2 + knots.shape[1], lines.shape[1]), lines.dtype)
    hinges[:, 0], hinges[:, 1] = 1, lines
    soft = hinges[:, 2:]
    np.subtract(lines[:, None], knots[:, :, None], out=soft)
    soft *= soft
    soft += (knots[:, 1:2] - knots[:, :1])[:, :, None] ** 2
    np.sqrt(soft, out=soft)
    return hinges


def _histograms(lines: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points that stand for each line's values, and the share of the rows at each."""
    count, n = lines.shape
    if n <= N_POINTS:
        return lines.astype(float), np.full(lines.shape, 1 / n)
    middle, reach = knots.mean(axis=1, keepdims=True), np.ptp(knots, axis=1, keepdims=True) / 2
    away = lines - middle.astype(np.float32)
    # The bins widen away from the knots, where the hinges are nearly straight.
    away /= np.abs(away) + np.where(reach > 0, reach, 1).astype(np.float32)
    bins = ((away + 1) * (N_POINTS / 2 - 0.5)).astype(int) + N_POINTS * np.arange(count)[:, None]
    rows, sums = (
        np.bincount(bins.ravel(), values, count * N_POINTS).reshape(count, -1)
        for values in (None, lines.ravel())
    )
    used = rows.any(axis=0)
    return (sums / np.maximum(rows, 1))[:, used], rows[:, used] / n


def _principal_curves(
    points: np.ndarray, shares: np.ndarray, knots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each line, the map from its hinges to orthonormal curves, and their relative sizes."""
    hinges = _hinges(points, knots)
    gram = (hinges * shares[:, None]) @ hinges.transpose(0, 2, 1)
    # The first two rows of the hinges are 1 and the line.
    linear = gram[:, 2:, :2] @ np.linalg.inv(gram[:, :2, :2] + 1e-14 * np.eye(2))
    variance, axes = np.linalg.eigh(gram[:, 2:, 2:] - linear @ gram[:, :2, 2:])
    variance, axes = variance[:, :1:-1], axes[:, :, :1:-1].transpose(0, 2, 1)
    variance = np.where(variance > 1e-9, variance, 0)
    axes = axes / np.sqrt(np.where(variance > 0, variance, np.inf))[:, :, None]
    rotation = np.concatenate([-axes @ linear, axes], axis=2)
    return rotation, variance / np.maximum(variance[:, :1], 1e-9)


class Basis:
    """The shapes of a table's `width` columns, followed by those of blends: weighted sums of terms."""

    def fit_transform(
        self, X: np.ndarray, extremes: tuple[np.ndarray, np.ndarray], may_bend: np.ndarray
    ) -> Columns:
        self.width, self.columns = X.shape[1], Shapes()
        shapes = self.columns.fit_transform(X, extremes, may_bend)
        self.is_binary, self.spread = self.columns.is_binary, self.columns.spread
        self.blends: list[tuple[list[Term], np.ndarray, Shapes]] = []
        return shapes

    def add_blend(self, shapes: Columns, terms: list[Term], coef: np.ndarray) -> None:
        """Give `shapes` one more column: a sum of terms in lines of the table's own."""
        blend = Shapes()
        shapes += blend.fit_transform((coef @ evaluate(terms, shapes))[:, None])
        self.blends.append((terms, coef, blend))
        self.is_binary = np.append(self.is_binary, blend.is_binary)
        self.spread = np.vstack([self.spread, blend.spread])

    def transform(self, X: np.ndarray, terms: list[Term]) -> np.ndarray:
        """The values of the terms on new rows."""
        needed = np.zeros(len(self.spread), dtype=bool)
        for factor in (factor for term in terms for factor in term):
            needed[factor.column] |= isinstance(factor, Shape) and factor.position >= CURVE
        shapes = self.columns.transform(X, needed)
        for column, (parts, coef, blend) in enumerate(self.blends, self.width):
            shapes += blend.transform((coef @ evaluate(parts, shapes))[:, None], needed[column:])
        return evaluate(terms, shapes)


def _quantiles(ordered: np.ndarray, levels: list[float]) -> np.ndarray:
    return ordered[:, np.rint(np.multiply(levels, ordered.shape[1] - 1)).astype(int)].T


def _location_and_scale(values: np.ndarray) -> np.ndarray:
    scale = values.std(axis=1, keepdims=True)
    return np.array([values.mean(axis=1, keepdims=True), np.where(scale > 1e-12, scale, 1)])
