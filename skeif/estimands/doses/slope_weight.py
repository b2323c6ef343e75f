"""The weight of an average derivative, which the user gives as a function."""

from typing import Any

import numpy as np

from skeif.data import Sample
from skeif.exceptions import NotPathwiseDifferentiableError
from skeif.nuisances.smoothing import spread_of
from skeif.utils.arrays import Array


class SlopeWeight:
    """The user's w(a, X), which is only ever asked about doses within the observed range."""

    def __init__(self, function: Any, sample: Sample) -> None:
        treatment = sample["treatment"]
        self.function, self.X, self.doses = function, sample.X, treatment.values
        self.spread = spread_of(sample, treatment.name, treatment.values)

    def at(self, doses: Array) -> Array:
        if self.function is None:
            return np.ones(len(doses))
        values = np.asarray(self.function(doses.copy(), self.X), dtype=float)
        if values.shape not in ((), doses.shape) or not np.isfinite(values).all():
            raise ValueError(
                f"weight(treatment, X) must give one finite number for each of the {len(doses)} rows, "
                f"but gave shape {values.shape} with {np.sum(~np.isfinite(values))} not finite."
            )
        return np.broadcast_to(values, doses.shape)

    def with_derivatives(self) -> tuple[Array, Any, Any]:
        if self.function is None:
            return self.at(self.doses), 0.0, 0.0
        # The second step is wide, so that a kink in w is seen by some rows.
        below, above = self._around(self.doses, 0.05)
        curvature = (self._slope(above) - self._slope(below)) / (above - below)
        return self.at(self.doses), self._slope(self.doses), curvature

    def check(self) -> None:
        """Refuse a weight whose numerical derivative would be wrong in silence."""
        values = self.at(self.doses)
        size, middle = np.abs(values).max(), np.median(self.doses)
        if not size:
            raise ValueError("weight(treatment, X) is zero in every row. Check its units.")
        for kept in (self.doses <= middle, self.doses >= middle):
            moved = self.at(np.where(kept, self.doses, (self.doses + middle) / 2))
            if np.abs(moved - values)[kept].max() > 1e-9 * size:
                raise ValueError(
                    "weight(treatment, X) gives a row a weight that depends on other rows' doses, so "
                    "it cannot be differentiated. Compute constants such as treatment.mean() "
                    "beforehand, outside the function."
                )
        lower, upper = self._around(self.doses, 0.25)
        low, high = self.at(lower), self.at(upper)
        for _ in range(20):  # bisect towards the steepest place near each row
            centre = (lower + upper) / 2
            mid = self.at(centre)
            left = np.abs(mid - low) > np.abs(high - mid)
            lower, low = np.where(left, [lower, low], [centre, mid])
            upper, high = np.where(left, [centre, mid], [upper, high])
        if (jumps := np.abs(high - low)).max() > 0.01 * size:
            raise NotPathwiseDifferentiableError(
                f"weight jumps at a treatment of {upper[jumps.argmax()]:.4g}. The estimand then "
                "holds the regression at that one dose, and has no root-n estimator. Use a weight "
                "that is continuous in the treatment, such as a ramp or a bell."
            )

    def _slope(self, doses: Array) -> Array:
        below, above = self._around(doses, 1e-5)
        return (self.at(above) - self.at(below)) / (above - below)

    def _around(self, doses: Array, reach: float) -> tuple[Array, Array]:
        step = max(reach * self.spread, 4 * np.spacing(np.abs(self.doses).max()))
        return np.maximum(doses - step, self.doses.min()), np.minimum(
            doses + step, self.doses.max()
        )
