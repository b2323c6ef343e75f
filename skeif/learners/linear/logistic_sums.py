"""Logistic regressions on a table that comes in parts: each pass is a Newton step for every set.

A fit to a few rows gives the start, so that three passes are usually enough. It decides only where
a set begins: each ends at a zero of its own gradient. `sums.py` describes the protocol.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skeif.exceptions import LearnerWarning, warn
from skeif.learners.linear import likelihood
from skeif.learners.linear.spread import Spread, spreads
from skeif.learners.linear.sums import blocks_of, merged, template_of
from skeif.learners.linear.table import Table, shaped
from skeif.learners.linear.whitening import whitening_basis
from skeif.utils.advice import SEPARATION

MAX_PASSES = 50
# The length of a step is the most that any one coefficient's change moves any row's log odds.
# A set has converged when this much is left to go,
TOLERANCE = 1e-7
# and sets that lie this near each other take their Hessians at one point, which costs far less.
NEAR = 0.05
# A Hessian serves until its set has moved this far.
STALE = 0.02
# Steps that stay long, but gain less than this share of one row's loss, follow separated rows.
NO_GAIN = 1e-6
# An eigenvalue this far below the largest is rounding error.
FLAT = 1e-14


@dataclass
class Sums:
    """A set's log loss and its derivatives, and at first each column's largest size and spread."""

    loss: Any = 0.0
    gradient: Any = 0.0
    hessian: Any = 0.0
    reach: Any = 0.0
    spread: Spread | None = None

    def add(self, other: "Sums") -> None:
        self.loss += other.loss
        self.gradient = self.gradient + other.gradient
        self.hessian = self.hessian + other.hessian
        self.reach = np.maximum(self.reach, other.reach)
        if other.spread is not None:
            self.spread = merged(self.spread, other.spread)


class Descent:
    """One set's way to its optimum. `point` holds its coefficients for ``X - centre``."""

    def __init__(self, point: np.ndarray, centre: np.ndarray, alpha: float) -> None:
        self.point, self.centre, self.alpha = point, centre, alpha
        self.penalty = likelihood.class_penalty(len(point), alpha)
        self.is_slope = np.r_[0.0, np.ones(len(centre))]
        self.loss, self.length, self.step = np.inf, 0.0, np.zeros_like(point)
        self.idle, self.converged, self.moved = 0, False, np.inf

    def _begin(self, spread: Spread) -> None:
        """Drop what the start put in directions that this set's own rows say nothing about."""
        basis = whitening_basis(spread, len(self.centre), self.alpha)
        slopes, root = self.point[:, 1:], spread.root
        kept = (slopes @ root.T @ (root @ basis) + self.alpha * slopes @ basis) @ basis.T
        offset = spread.mean - self.centre
        self.point = np.column_stack([self.point[:, 0] + (slopes - kept) @ offset, kept])
        directions = likelihood.with_constant(basis * np.sqrt(spread.weight))
        directions[0, 1:] = -offset @ directions[1:, 1:]
        self.basis = np.kron(np.eye(len(self.point)), directions)
        self.row_weight = spread.weight / spread.n_rows

    def advance(self, sums: Sums) -> bool:
        """Take a step from the sums at `point`, and tell whether another is needed."""
        if sums.spread is not None:
            self._begin(sums.spread)
            self.reach = sums.reach
        if np.ndim(sums.hessian):
            self.hessian, self.moved = sums.hessian, 0.0
        pull = self.penalty @ self.point * self.is_slope
        loss = sums.loss + np.vdot(self.point, pull) / 2
        if not loss <= self.loss * (1 + 1e-11):  # the last step went too far
            self.point = self.point - 0.7 * self.step
            self.step, self.length, self.moved = 0.3 * self.step, 0.0, np.inf
            return True
        gradient = (sums.gradient + pull).ravel() @ self.basis
        hessian = self.hessian + np.kron(self.penalty, np.diag(self.is_slope))
        values, vectors = np.linalg.eigh(self.basis.T @ hessian @ self.basis)
        curved = values > FLAT * values[-1]
        change = -vectors[:, curved] @ (gradient @ vectors[:, curved] / values[curved])
        self.step = (self.basis @ change).reshape(self.point.shape)
        self.point = self.point + self.step
        before, length = self.length, float((np.abs(self.step) * self.reach).max())
        self.loss, self.length, self.moved = loss, length, self.moved + length
        # The steps shrink at least geometrically, so their ratio foretells the error that is left.
        if length < TOLERANCE or (length < 1e-3 and length**2 < TOLERANCE * before):
            self.converged = bool(curved.all())
            return False
        is_idle = -gradient @ change < NO_GAIN * self.row_weight and length > before / 2
        self.idle = self.idle + 1 if is_idle else 0
        if self.idle == 3:  # with short steps, it is rounding that keeps them from shrinking
            self.converged = length < 1e-3
        return self.idle < 3


class LogisticSums:
    """The classes are the numbers 0 to `n_classes` − 1, and every set holds each of them."""

    def __init__(
        self, learner: Any, X: Any, y: np.ndarray, weight: np.ndarray, n_sets: int, n_classes: int
    ) -> None:
        self.template, self.classes = template_of(learner, X), np.arange(n_classes)
        self.centre, start = _start(learner, X, y, weight, n_classes)
        self.descents = [Descent(start, self.centre, float(learner.alpha)) for _ in range(n_sets)]
        self.sums = {index: Sums() for index in range(n_sets)}  # of the sets that are still going
        self.passes = 0

    def request(self) -> Callable[..., Any] | None:
        reach: Any = 0.0
        if self.passes:
            going = [
                index for index, sums in self.sums.items() if self.descents[index].advance(sums)
            ]
            self.sums = {index: Sums() for index in going}
            reach = np.max([each.reach for each in self.descents], axis=0)
        if not self.sums or self.passes == MAX_PASSES:
            return None
        self.passes += 1
        points = {index: self.descents[index].point for index in self.sums}
        middle = np.mean(list(points.values()), axis=0)
        is_near = all((np.abs(each - middle) * reach).max() < NEAR for each in points.values())
        anchor = middle if is_near else None
        curved = any(self.descents[index].moved > STALE for index in points)
        return partial(_sums, self.template, self.centre, points, anchor, curved, self.passes == 1)

    def add(self, found: dict[int, Sums]) -> None:
        for index, sums in found.items():
            self.sums[index].add(sums)

    def models(self) -> list[Any]:
        if not all(each.converged for each in self.descents):
            warn(
                "Logistic did not converge: the features separate the classes, in some rows at "
                "least, so probabilities there are driven to 0 or 1. "
                + SEPARATION.format(alpha=self.template.alpha),
                LearnerWarning,
            )
        models = [copy(self.template) for _ in self.descents]
        for model, descent in zip(models, self.descents, strict=True):
            solution = likelihood.uncentred(descent.point, self.centre)
            if len(self.classes) > 2:
                solution = np.vstack([np.zeros(solution.shape[1]), solution])
                solution -= solution.mean(axis=0)
            model.classes_ = self.classes
            model.intercept_, model.coef_ = solution[:, 0], solution[:, 1:]
        return models


def _start(
    learner: Any, X: Any, y: np.ndarray, weight: np.ndarray, n_classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """A centre for the columns, and a fit that a mild penalty keeps from following a few rows."""
    rows, width = np.flatnonzero(weight > 0), X.shape[1]
    if not len(rows):
        return np.zeros(width), np.zeros((n_classes - 1, 1 + width))
    table = Table(X, type(learner).__name__)
    table.require_finite(x := table.take(rows))
    centre, scale = x.mean(axis=0), x.std(axis=0)
    if len(np.unique(y[rows])) < n_classes:
        return centre, np.zeros((n_classes - 1, 1 + width))
    scale[scale <= 1e-12 * np.abs(centre)] = np.inf
    x -= centre
    x /= scale
    pilot = clone(learner).set_params(alpha=max(1.0, width / 2))
    pilot.fit(x, y[rows], sample_weight=weight[rows] / weight[rows].mean())
    start = np.column_stack([pilot.intercept_, pilot.coef_ / scale])
    return centre, start if n_classes == 2 else start[1:] - start[0]


def _sums(
    learner: Any,
    centre: np.ndarray,
    points: dict[int, np.ndarray],
    anchor: np.ndarray | None,
    curved: bool,
    is_first: bool,
    X: Any,
    y: np.ndarray,
    trains: Sequence[np.ndarray],
    weight: np.ndarray | None,
) -> dict[int, Sums]:
    """One part's sums for each set at its own point, and if `curved` the Hessian, at any `anchor`."""
    found: dict[int, Sums] = {}
    classes = np.arange(1 + len(next(iter(points.values()))))
    for sets, blocks in blocks_of(learner, X, y, {j: trains[j] for j in points}, weight):
        own = spreads(blocks) if is_first else [None] * len(sets)
        found |= {j: Sums(spread=spread) for j, spread in zip(sets.tolist(), own, strict=True)}
        rooms = blocks.table.room(1), blocks.table.room(1)
        for chunk in likelihood.coded_chunks(blocks.chunks, classes):
            design, spare = (shaped(each, 1 + len(centre), len(chunk.rows)) for each in rooms)
            design[0] = 1.0
            np.subtract(blocks.table.take(chunk.rows, rooms[1]).T, centre[:, None], out=design[1:])
            reach = np.maximum(design.max(axis=1), -design.min(axis=1)) if is_first else 0.0
            users = sets[blocks.member[:, chunk.block]].tolist()
            stack = np.array([points[j] for j in users])
            log_odds = (stack.reshape(-1, len(design)) @ design).reshape(*stack.shape[:2], -1)
            chances = likelihood.probabilities(log_odds)
            residuals = (chunk.weight * (chances - chunk.y)).reshape(-1, len(chunk.rows))
            gradients = (residuals @ design.T).reshape(stack.shape)
            hessian: Any = 0.0
            if curved and anchor is not None:
                chance = likelihood.probabilities(anchor @ design)
                hessian = likelihood.information(design, chance, chunk.weight, spare)
            for k, j in enumerate(users):
                if curved and anchor is None:
                    hessian = likelihood.information(design, chances[k], chunk.weight, spare)
                loss = likelihood.log_loss(log_odds[k], chunk.y, chunk.weight)
                found[j].add(Sums(loss, gradients[k], hessian, reach))
    return found
