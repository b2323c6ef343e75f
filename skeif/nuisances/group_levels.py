"""Take the groups' levels out of an outcome before it is learned, where they would drown it.

Group means of the covariates remove the confounding by a level, and leave the rest of it as noise.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from skeif.crossfit import Nuisance, Predictions
from skeif.data import Sample, Variable
from skeif.utils.arrays import Array, Positions
from skeif.utils.projection import Projection

# Of the variance within groups. Smaller levels cost little, and estimating them has a price: a
# level also holds its group's mean of any effect that is not linear in the covariates.
LARGE_LEVELS = 3.0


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
        # With `fit_params`, every fold is fitted by itself, and so reads `target_at`.
        changed = {"outputs": outputs, "fit_params": nuisance.fit_params or (lambda *_: {})}
        return cls(**_fields(nuisance, Nuisance) | changed, levels=levels)

    def target_at(self, rows: Positions, earlier: Predictions) -> Array:
        assert isinstance(self.target, np.ndarray)
        return np.maximum(self.target[rows] - self.levels[rows], np.nanmin(self.target))


def with_levels(
    sample: Sample, groups: Variable, arms: Variable, own: Sequence[Array], means: Iterable[Array]
) -> Sample:
    """The sample with its groups' levels, if the group `means` leave them large.

    A level is that of least squares on the groups' dummies, the arms, and the rows' `own` columns
    with a slope in each arm.
    """
    if sample.bounds or not sample.schema.decisions.get("outcome levels", True):
        return sample
    weights, y = sample.weights * ~np.isnan(sample.y), np.nan_to_num(sample.y)
    projection, counted = Projection([groups.values], weights), weights > 0
    free, others = projection.free_share() * counted, [1.0 * mask for mask in arms.masks[1:]]
    columns = [*others, *own]
    if len(columns) * len(arms.masks) < free.sum() / 10:
        columns += [arm * (each - each.mean()) for arm in others for each in own]
    if len(columns) > free.sum() / 2:
        columns = others
    lines = np.column_stack(columns)
    within = np.column_stack([projection.residual(each) for each in columns])
    within[:, np.ptp(within[counted], axis=0) <= 1e-10 * np.abs(lines).max(axis=0)] = 0
    left = y - lines @ _slopes(within, projection.residual(y), weights)
    levels = projection.means(left)

    def are_large() -> bool:
        known = np.column_stack([np.ones(len(y)), *(each - each.mean() for each in means)])
        unexplained = levels - known @ _slopes(known, levels, weights)
        between, noise = (weights @ each**2 for each in (unexplained, left - levels))
        return bool(between * (weights @ free) > LARGE_LEVELS * noise * weights.sum())

    if not sample.decide_once("outcome levels", are_large):
        return sample
    # What is left keeps the outcome's lower end, for learners that need a positive target.
    shift = sample.decide_once(
        "level shift", lambda: (y - levels)[counted].min() - y[counted].min()
    )
    unseen = np.bincount(groups.values, weights)[groups.values] == 0
    levels[unseen] = np.average(levels, weights=weights)
    return Levelled(**_fields(sample, Sample), levels=levels + shift)


def _slopes(columns: Array, target: Array, weights: Array) -> Array:
    gram = (columns.T * weights) @ columns
    scale = np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5
    inverse = np.linalg.pinv(gram * np.outer(scale, scale), 1e-12, hermitian=True)
    return scale * (inverse @ (scale * ((weights * target) @ columns)))


def _fields(instance: Any, kind: Any) -> dict[str, Any]:
    return {each.name: getattr(instance, each.name) for each in fields(kind)}
