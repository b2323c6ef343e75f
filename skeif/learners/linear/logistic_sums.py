"""Logistic regressions on a table that comes in parts: each pass is a Newton step for every set.

A fit to a few rows gives the start, so that three passes are usually enough. It decides only where
a set begins: each ends at a zero of its own gradient. `fit_by_sums` describes the protocol.

The passes are those of `shared.py`, but no careful solver stands behind them, so they also sum the
loss and renew the Hessian. In memory that takes 2 to 2.4 times as long, for 1,000 rows to a million.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skeif.learners.linear import likelihood
from skeif.learners.linear.blocks import Table
from skeif.learners.linear.likelihood import Passes, Sums
from skeif.learners.linear.newton import truncated_step
from skeif.learners.linear.scatter import (
    Scatter,
    add_scatters,
    projected,
    scatters,
    whitening_basis,
)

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


class Descent:
    """One set's way to its optimum. `point` holds its coefficients for ``X - centre``."""

    def __init__(self, point: np.ndarray, centre: np.ndarray, alpha: float) -> None:
        self.point, self.centre, self.alpha = point, centre, alpha
        self.penalty = likelihood.penalty_matrix(len(point), len(centre), alpha)
        self.loss, self.length, self.step = np.inf, 0.0, np.zeros_like(point)
        self.idle, self.converged, self.moved = 0, False, np.inf

    def begin(self, scatter: Scatter, reach: np.ndarray) -> None:
        """Confine the point and the steps to the directions in which this set's own rows vary."""
        basis, self.reach = whitening_basis(scatter, len(self.centre), self.alpha), reach
        self.point = projected(self.point, scatter, basis, self.alpha, self.centre)
        directions = likelihood.with_constant(basis * np.sqrt(scatter.weight))
        directions[0, 1:] = (self.centre - scatter.mean) @ directions[1:, 1:]
        self.basis = np.kron(np.eye(len(self.point)), directions)
        self.row_weight = scatter.weight / scatter.n_rows

    def advance(self, sums: Sums) -> bool:
        """Take a step from the sums at `point`, and tell whether another is needed."""
        if sums.hessian.size:
            self.hessian, self.moved = sums.hessian, 0.0
        pull = self.penalty @ self.point.ravel()
        loss = sums.loss + np.vdot(self.point, pull) / 2
        if not loss <= self.loss * (1 + 1e-11):  # the last step went too far
            self.point = self.point - 0.7 * self.step
            self.step, self.length, self.moved = 0.3 * self.step, 0.0, np.inf
            return True
        gradient = (sums.gradient.ravel() + pull) @ self.basis
        hessian = self.basis.T @ (self.hessian + self.penalty) @ self.basis
        change, is_whole = truncated_step(hessian, gradient)
        self.step = (self.basis @ change).reshape(self.point.shape)
        self.point = self.point + self.step
        before, length = self.length, float((np.abs(self.step) * self.reach).max())
        self.loss, self.length, self.moved = loss, length, self.moved + length
        # The steps shrink at least geometrically, so their ratio foretells the error that is left.
        if length < TOLERANCE or (length < 1e-3 and length**2 < TOLERANCE * before):
            self.converged = is_whole
            return False
        is_idle = -gradient @ change < NO_GAIN * self.row_weight and length > before / 2
        self.idle = self.idle + 1 if is_idle else 0
        if self.idle == 3:  # with short steps, it is rounding that keeps them from shrinking
            self.converged = length < 1e-3
        return self.idle < 3


class LogisticSums:
    """The classes are the numbers 0 to `n_classes` − 1, and every set holds each of them."""

    def __init__(
        self, template: Any, X: Any, y: np.ndarray, weight: np.ndarray, n_sets: int, n_classes: int
    ) -> None:
        self.template, self.classes = template, np.arange(n_classes)
        self.centre, start = _start(template, X, y, weight, n_classes)
        self.descents = [Descent(start, self.centre, float(template.alpha)) for _ in range(n_sets)]
        self.sums = {index: Sums() for index in range(n_sets)}  # of the sets that are still going
        self.scatters: dict[int, Scatter] = {}
        self.passes = 0

    def request(self) -> Callable[..., Any] | None:
        reach: Any = 0.0
        while self.scatters:  # from the first pass
            index, scatter = self.scatters.popitem()
            self.descents[index].begin(scatter, self.sums[index].reach)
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

    def add(self, found: tuple[dict[int, Sums], dict[int, Scatter]]) -> None:
        self.sums |= {index: self.sums[index].plus(sums) for index, sums in found[0].items()}
        add_scatters(self.scatters, found[1])

    def models(self) -> list[Any]:
        if not all(each.converged for each in self.descents):
            self.template._warn_of_separation()
        solutions = (likelihood.uncentred(each.point, self.centre) for each in self.descents)
        return [copy(self.template)._keep(solution, self.classes) for solution in solutions]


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
) -> tuple[dict[int, Sums], dict[int, Scatter]]:
    """One part's sums for each set, and on the first pass the scatter of its columns."""
    found: dict[int, Sums] = {}
    own_scatters: dict[int, Scatter] = {}
    for sets, blocks in learner._blocks_of_part(X, y, trains, weight, points):
        if is_first:
            own_scatters |= zip(sets, scatters(blocks), strict=True)
        stack = np.array([points[j] for j in sets])
        passes = Passes(blocks, np.arange(1 + stack.shape[1]), centre)
        sums = passes.by_set(stack, blocks.member, curved, anchor, with_loss=True)
        found |= zip(sets, map(Sums, *sums), strict=True)
    return found, own_scatters
