"""What some rows say about an effect τ(x), in Robinson's form: Y − m = τ(X) (A − e) + noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skeif.utils.arrays import Array, Positions

# A smaller residual of the treatment, as a share of the largest, carries no information.
NEGLIGIBLE = 1e-6
# Noise is measured in bands of the expected outcome, and counts as uneven if their median squares
# differ by this factor. No band's variance is taken to be below this share of the median.
MOST_BANDS, ROWS_PER_BAND, UNEVEN, LEAST_VARIANCE = 10, 100, 10, 0.2


@dataclass(frozen=True, eq=False)
class Contrast:
    """The rows' outcome Y, and the residuals Y − m and A − e, with m = E[Y | X] and e = E[A | X].

    Parameters
    ----------
    treated : boolean array, optional
        The arm, if two are compared. Rows of a third arm have a `treatment_residual` of zero.
    confounded : bool
        Whether e may depend on more than the columns that the effect is learned from.
    shift : float
        What to add to every effect, such as minus a cost.
    """

    outcome: Array
    outcome_residual: Array
    treatment_residual: Array
    treated: np.ndarray | None = None
    confounded: bool = False
    shift: float = 0.0

    def take(self, rows: Positions) -> Self:
        arrays = {name: v[rows] for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    @property
    def precision(self) -> Array:
        """The weights with which the squared error of `scores` is Nie and Wager's R-loss."""
        size = np.abs(self.treatment_residual)
        return np.where(size > NEGLIGIBLE * size.max(), size**2, 0)

    @property
    def scores(self) -> Array:
        """(Y − m) / (A − e): for each row, a noisy number whose weighted mean is its effect."""
        divisor = np.where(self.precision > 0, self.treatment_residual, np.inf)
        return self.outcome_residual / divisor

    def steadiness(self, weights: Array) -> Array:
        """One over each row's noise, if that varies with the expected outcome, as with money."""
        ones, counted = np.ones(len(weights)), weights * (self.precision > 0)
        # Rows with the commonest outcome count as one. A band with few events would be called noisy
        # for having them, and the effects would be drawn towards zero.
        ties = np.unique(self.outcome[counted > 0], return_counts=True)[1]
        bands = min(int(ties.sum() - ties.max(initial=1) + 1) // ROWS_PER_BAND, MOST_BANDS)
        if bands < 2 or not counted @ (squares := self.outcome_residual**2):
            return ones
        expected = self.outcome - self.outcome_residual
        edges = np.quantile(expected[counted > 0], np.arange(1, bands) / bands, method="lower")
        band = np.searchsorted(edges, expected)
        # Outliers must not make their band noisy: that would draw the effects towards the median's.
        own = [squares[(band == each) & (counted > 0)] for each in np.unique(band[counted > 0])]
        middles = [np.median(each) for each in own]
        if max(middles) <= UNEVEN * min(middles):
            return ones
        sizes = np.bincount(band, counted).clip(min=1e-300)
        variance = (np.bincount(band, counted * squares) / sizes)[band]
        typical = np.median(variance[(counted > 0) & (variance > 0)])
        return 1 / np.maximum(variance / typical, LEAST_VARIANCE)
