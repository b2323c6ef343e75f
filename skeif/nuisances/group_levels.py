"""Take the groups' levels out of an outcome before it is learned, if they are most of its noise.

Group means of the covariates remove the confounding by a level, and leave the rest of it as noise.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from skeif.crossfit import Nuisance, Predictions
from skeif.data import Sample, Variable
from skeif.utils.arrays import Array, Mask, Positions
from skeif.utils.projection import Projection

# Of the variance within groups. Smaller levels cost little, and estimating them has a price: a
# level also holds its group's mean of any effect that is not linear in the covariates.
LARGE_LEVELS = 3.0
ENOUGH_ROWS, ENOUGH_GROUPS = 20_000, 200  # to judge that by


@dataclass(frozen=True, eq=False)
class Levelled(Sample):
    """A sample in which `levels` is the part of each row's outcome that its group explains."""

    levels: Array = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class AboveLevels(Nuisance):
    """A regression whose learner is fitted to the target minus `levels`."""

    levels: Array = field(kw_only=True)

    @classmethod
    def of(cls, nuisance: Nuisance, levels: Array) -> Nuisance:
        outputs = {
            column: lambda fitted, read=read: read(fitted) + levels[fitted.rows]
            for column, read in nuisance.readers.items()
        }
        own = {each.name: getattr(nuisance, each.name) for each in fields(Nuisance)}
        # With `fit_params`, every fold is fitted by itself, and so reads `target_at`.
        own |= {"outputs": outputs, "fit_params": nuisance.fit_params or (lambda *_: {})}
        return cls(**own, levels=levels)

    def target_at(self, rows: Positions, earlier: Predictions) -> Array:
        assert isinstance(self.target, np.ndarray)
        return np.maximum(self.target[rows] - self.levels[rows], np.nanmin(self.target))


def with_levels(
    sample: Sample, groups: Variable, arms: Variable, own: Sequence[Array], means: Iterable[Array]
) -> Sample:
    """The sample with its groups' levels, if the group `means` leave them large."""
    if sample.bounds:
        return sample
    weights, y = sample.weights * ~np.isnan(sample.y), np.nan_to_num(sample.y)
    counted, totals = weights > 0, np.bincount(groups.values, weights)

    def fitted(rows: Mask) -> tuple[Array, Array]:
        masks, columns = [1.0 * mask[rows] for mask in arms.masks[1:]], [c[rows] for c in own]
        return _within_regression(y[rows], groups.values[rows], weights[rows], masks, columns)

    def are_large() -> bool:
        present = np.flatnonzero(totals)
        step = max(min(counted.sum() // ENOUGH_ROWS, len(present) // ENOUGH_GROUPS), 1)
        rows = counted & np.isin(groups.values, present[::step])
        (levels, noise), kept = fitted(rows), weights[rows]
        known = np.column_stack([np.ones(len(kept)), *(m[rows] - m[rows].mean() for m in means)])
        unexplained = levels - known @ _slopes(known, levels, kept)
        free = 1 - len(present[::step]) / len(kept)
        return bool(free * (kept @ unexplained**2) > LARGE_LEVELS * (kept @ noise**2))

    if not sample.chosen_in_fit("outcome levels", are_large):
        return sample
    found = fitted(counted)[0]
    # What is left keeps the outcome's lower end, for learners that need a positive target.
    shift = sample.chosen_in_fit(
        "level shift", lambda: (y[counted] - found).min() - y[counted].min()
    )
    levels = np.full(len(totals), np.average(found, weights=weights[counted]))
    levels[groups.values[counted]] = found
    return sample.extended(Levelled, levels=levels[groups.values] + shift)


def _within_regression(
    y: Array, groups: Positions, weights: Array, arms: list[Array], own: list[Array]
) -> tuple[Array, Array]:
    """Each row's level and residual, by least squares with a slope in each arm for `own` columns."""
    projection = Projection([groups], weights)
    degrees, columns = projection.free_share.sum(), [*arms, *own]
    if len(columns) * (len(arms) + 1) < degrees / 10:
        columns += [arm * (each - each.mean()) for arm in arms for each in own]
    if len(columns) > degrees / 2:
        columns = arms
    design = np.column_stack(columns)
    within = np.column_stack([projection.residual(each) for each in columns])
    within[:, np.ptp(within, axis=0) <= 1e-10 * np.abs(design).max(axis=0)] = 0
    left = y - design @ _slopes(within, projection.residual(y), weights)
    return projection.means(left), projection.residual(left)


def _slopes(columns: Array, target: Array, weights: Array) -> Array:
    gram = (columns.T * weights) @ columns
    scale = np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5
    inverse = np.linalg.pinv(gram * np.outer(scale, scale), 1e-12, hermitian=True)
    return scale * (inverse @ (scale * ((weights * target) @ columns)))
