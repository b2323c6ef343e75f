"""Fit logistic regressions to many large, overlapping training sets in about three passes.

1. Fit a subsample, and correct it with the gradient over all the rows.
2. At that anchor, sum each block's gradient and Hessian. Every set adds up its own blocks.
3. Each set steps on from the anchor with that Hessian, until its own gradient vanishes.

Other sets' rows choose where a set starts, never where it ends: a result is accepted only at a
zero of the set's own gradient where its own Hessian is definite, and there is one such point.
A set that does not get there quickly is left to the careful solver.
"""

from typing import Any

import numpy as np

from skeif.learners.linear import likelihood
from skeif.learners.linear.blocks import Blocks
from skeif.learners.linear.newton import WhitenedNewton
from skeif.learners.linear.spread import Spread, spreads
from skeif.learners.linear.whitening import whitening_basis
from skeif.utils.newton import Step, minimize

SUBSAMPLE_ROWS = 15_000
MAX_ANCHORS = 8
MAX_PASSES = 40
# The length of a step is the most that any one coefficient's change moves any row's log odds.
# The anchor is good enough when it is this near the fit to all the rows,
NEAR = 0.05
# and its Hessian says little about a point this far from it.
FAR = 3.0
# A set has converged when this much is left to go, on a million rows or more.
TOLERANCE = 5e-7


def subsample_step(blocks: Blocks, n_classes: int) -> int:
    """One row in how many is enough for a starting point."""
    n_coefficients = (n_classes - 1) * (blocks.table.n_columns + 1)
    return max(1, blocks.n_rows // max(SUBSAMPLE_ROWS, 200 * n_coefficients))


def fit_together(
    blocks: Blocks, sets: list[int], classes: np.ndarray, alpha: float
) -> dict[int, np.ndarray]:
    """The coefficients of those `sets` that converge. Each must hold all the `classes`."""
    # Whatever overflows or is undefined here fails a test below, and goes to the careful solver.
    with np.errstate(all="ignore"):
        step = subsample_step(blocks, len(classes))
        subsample = blocks.thinned(step)
        pilot = WhitenedNewton(subsample, classes, alpha)
        if not np.isfinite(pilot.coefficients).all():
            return {}  # The subsample missed a class.
        pilot.run(enough=pilot.weight / subsample.n_rows * pilot.coefficients.size)

        # Centring costs time, and saves digits only for a column that lies far from zero.
        mean, root = pilot.spread.mean, pilot.spread.root
        is_far = pilot.weight * mean**2 > 4 * (root**2).sum(axis=0)
        loss = _Loss(blocks, classes, alpha, centre=np.where(is_far, mean, 0.0))
        anchor = pilot.solution(loss.centre)
        if step > 1:
            anchor = _correct(anchor, loss, _Loss(subsample, classes, alpha, loss.centre), pilot)

        # Each set needs a basis of its own only if columns are collinear. The last is the union's.
        own_spreads = spreads(blocks.with_union()) if pilot.basis.shape[1] < len(mean) else []
        bases = [whitening_basis(spread, len(mean), alpha) for spread in own_spreads]
        bases = bases or [np.eye(len(mean))] * (blocks.n_sets + 1)
        expansion = _settle_anchor(anchor, loss, bases[-1])
        if expansion is None:
            return {}
        found = _descend(expansion, loss, {index: bases[index] for index in sets})
    solutions = {index: likelihood.uncentred(found[index], loss.centre) for index in found}
    for index, solution in solutions.items():
        if bases[index].shape[1] < len(mean):
            solutions[index] = _shortest(solution, own_spreads[index], bases[index], alpha)
    return solutions


class _Loss:
    """The penalised log loss, as a function of the coefficients for ``X - centre``."""

    def __init__(self, blocks: Blocks, classes: np.ndarray, alpha: float, centre: np.ndarray):
        self.blocks, self.centre = blocks, centre
        self.chunks = likelihood.coded_chunks(blocks.chunks, classes)
        self.weight = sum(chunk.weight.sum() for chunk in self.chunks)
        self.class_penalty = likelihood.class_penalty(len(classes) - 1, alpha)
        self.is_slope = np.r_[0.0, np.ones(len(centre))]

    def centred(self, rows: np.ndarray) -> np.ndarray:
        x = self.blocks.table.take(rows)
        if self.centre.any():
            x -= self.centre
        return x

    def penalty_gradient(self, coefficients: np.ndarray) -> np.ndarray:
        return self.class_penalty @ coefficients * self.is_slope

    def gradients(self, coefficients: np.ndarray, member: np.ndarray) -> np.ndarray:
        """In one pass, the gradient of each set in `member` at its own coefficients."""
        n_odds, width = coefficients.shape[1:]
        gradients = self.penalty_gradient(coefficients)
        users = [np.flatnonzero(column) for column in member.T]
        for chunk in self.chunks:
            sets = users[chunk.block]
            if not len(sets):
                continue
            x, stacked = self.centred(chunk.rows), coefficients[sets].reshape(-1, width)
            log_odds = stacked[:, 1:] @ x.T
            log_odds += stacked[:, :1]
            residual = likelihood.probabilities(log_odds.reshape(len(sets), n_odds, -1))
            residual -= chunk.y.astype(float)
            if self.blocks.is_weighted:
                residual *= chunk.weight
            residual = residual.reshape(len(stacked), -1)
            sums = np.column_stack([residual.sum(axis=1), residual @ x])
            gradients[sets] += sums.reshape(-1, n_odds, width)
        return gradients


class _Expansion:
    """Each block's gradient and Hessian at one anchor, from one pass."""

    def __init__(self, loss: _Loss, anchor: np.ndarray) -> None:
        self.loss, self.anchor = loss, anchor
        self.gradients = np.zeros((loss.blocks.n_blocks, *anchor.shape))
        self.hessians = np.zeros((loss.blocks.n_blocks, anchor.size, anchor.size))
        self.reach = np.zeros(anchor.shape[1])
        for chunk in loss.chunks:
            design = np.empty((anchor.shape[1], len(chunk.rows)))
            design[0], design[1:] = 1.0, loss.centred(chunk.rows).T
            chance = likelihood.probabilities(anchor @ design)
            self.gradients[chunk.block] += (chunk.weight * (chance - chunk.y)) @ design.T
            self.hessians[chunk.block] += likelihood.information(design, chance, chunk.weight)
            self.reach = np.max([self.reach, design.max(axis=1), -design.min(axis=1)], axis=0)

    def length(self, step: np.ndarray) -> Any:
        """Of a step, or of each in a stack."""
        return (np.abs(step) * self.reach).max(axis=(-2, -1))

    def gradient(self, member: np.ndarray | slice) -> np.ndarray:
        return self.gradients[member].sum(axis=0) + self.loss.penalty_gradient(self.anchor)

    def inverse_hessian(self, member: np.ndarray | slice, basis: np.ndarray) -> np.ndarray | None:
        """The inverse for slopes in the span of `basis`; None if rounding leaves it in doubt."""
        penalty = np.kron(self.loss.class_penalty, np.diag(self.loss.is_slope))
        hessian = self.hessians[member].sum(axis=0) + penalty
        basis = np.kron(np.eye(len(self.anchor)), likelihood.with_constant(basis))
        # On this scale the rounding error of every entry is about the machine's precision.
        basis /= np.sqrt(np.diag(hessian)) @ np.abs(basis)
        reduced = basis.T @ hessian @ basis
        if not np.isfinite(reduced).all():
            return None
        values, vectors = np.linalg.eigh(reduced)
        directions = basis @ vectors
        return directions / values @ directions.T if values[0] > 1e-9 else None

    def step(self, gradient: np.ndarray, basis: np.ndarray) -> Step | None:
        """The Newton step for this gradient, with the Hessian of all the blocks."""
        inverse = self.inverse_hessian(slice(None), basis)
        if inverse is None:
            return None
        change = _newton_step(inverse, gradient)
        return Step(change, self.length(change))


def _newton_step(inverse: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    return -(inverse @ gradient.reshape(*inverse.shape[:-1], 1)).reshape(gradient.shape)


def _correct(anchor: np.ndarray, loss: _Loss, sample: _Loss, pilot: WhitenedNewton) -> np.ndarray:
    """One cheap step: the gradient of all the rows, with the Hessian of the subsample."""
    expansion = _Expansion(sample, anchor)
    expansion.hessians *= loss.weight / sample.weight
    (gradient,) = loss.gradients(anchor[None], np.ones((1, loss.blocks.n_blocks), dtype=bool))
    step = expansion.step(gradient, pilot.basis)
    return anchor + step.change if step and step.length < FAR else anchor


def _shortest(solution: np.ndarray, spread: Spread, basis: np.ndarray, alpha: float) -> np.ndarray:
    """Drop what the anchor put in directions that this set's own rows say nothing about."""
    slopes = solution[:, 1:]
    fitted = slopes @ spread.root.T
    shortest = (fitted @ (spread.root @ basis) + alpha * slopes @ basis) @ basis.T
    return np.column_stack([solution[:, 0] + (slopes - shortest) @ spread.mean, shortest])


def _settle_anchor(anchor: np.ndarray, loss: _Loss, basis: np.ndarray) -> _Expansion | None:
    """Take Newton steps on all the rows, if need be, until the anchor is near their fit."""
    expansion = None

    def propose(point: np.ndarray) -> Step | None:
        nonlocal expansion
        expansion = _Expansion(loss, point.copy())
        return expansion.step(expansion.gradient(slice(None)), basis)

    is_near = minimize(propose, anchor, max_steps=MAX_ANCHORS, settled=NEAR, longest=FAR / 2)
    return expansion if is_near else None


def _descend(
    expansion: _Expansion, loss: _Loss, bases: dict[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """Step each set from the anchor to its own optimum, keeping the anchor's Hessian."""
    member, anchor = loss.blocks.member, expansion.anchor
    # The fewer the rows, the less another pass costs, and the more digits are worth having.
    tolerance = np.clip(TOLERANCE * (loss.blocks.n_rows / 1e6) ** 2, 1e-11, TOLERANCE)
    solvable = {
        index: inverse
        for index, basis in bases.items()
        if (inverse := expansion.inverse_hessian(member[index], basis)) is not None
    }
    if not solvable:
        return {}
    sets, inverses = np.array(list(solvable)), np.array(list(solvable.values()))
    steps = _newton_step(inverses, np.array([expansion.gradient(member[index]) for index in sets]))
    points, lengths = anchor + steps, expansion.length(steps)
    going = np.arange(len(sets))
    found: dict[int, np.ndarray] = {}
    for _ in range(MAX_PASSES):
        going = going[expansion.length(points[going] - anchor) < FAR]
        if not len(going):
            break
        steps = _newton_step(inverses[going], loss.gradients(points[going], member[sets[going]]))
        points[going] += steps
        length = expansion.length(steps)
        # The steps shrink geometrically, so this ratio foretells the error that is left.
        ratio, lengths[going] = length / lengths[going], length
        is_done = (length < tolerance) | ((length < 1e-4) & (2 * ratio * length < tolerance))
        found |= {int(sets[each]): points[each] for each in going[is_done]}
        going = going[~is_done & (ratio < 0.7)]
    return found
