"""Fit logistic regressions to many large, overlapping training sets in about three passes.

1. Fit a subsample, and correct it with the gradient over all the rows.
2. At that anchor, sum each block's gradient and Hessian. Every set adds up its own blocks.
3. Each set steps on from the anchor with that Hessian, until its own gradient vanishes.

Other sets' rows choose where a set starts, never where it ends: a result is accepted only at a
zero of the set's own gradient where its own Hessian is definite, and there is one such point.
A set that does not get there quickly is left to the careful solver, `newton.py`. That one takes twice
as long for five folds of 1,000 rows and 20 columns, and 20 times as long for a million rows.
"""

import numpy as np

from skeif.learners.linear import likelihood
from skeif.learners.linear.blocks import Blocks
from skeif.learners.linear.likelihood import Passes, Sums
from skeif.learners.linear.newton import WhitenedNewton
from skeif.learners.linear.scatter import projected, scatters, whitening_basis
from skeif.utils.newton import NewtonStep, minimize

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
        mean, root = pilot.scatter.mean, pilot.scatter.root
        is_far = pilot.weight * mean**2 > 4 * (root**2).sum(axis=0)
        centre = np.where(is_far, mean, 0.0)
        passes, anchor = Passes(blocks, classes, centre), pilot.solution(centre)
        penalty = likelihood.penalty_matrix(len(anchor), len(mean), alpha)
        if step > 1:  # One cheap step: the gradient of all the rows, with the subsample's Hessian.
            few = Passes(subsample, classes, centre).by_block(anchor)
            growth = sum(chunk.weight.sum() for chunk in blocks.chunks) / pilot.weight
            gradient = passes.by_block(anchor, curved=False).gradient
            mixed = few._replace(gradient=gradient, hessian=growth * few.hessian)
            first = _Quadratic(anchor, mixed, penalty).step(pilot.basis)
            anchor = anchor + first.change if first and first.length < FAR else anchor

        # Each set needs a basis of its own only if columns are collinear. The last is the union's.
        own_scatters = scatters(blocks.with_union()) if pilot.basis.shape[1] < len(mean) else []
        bases = [whitening_basis(scatter, len(mean), alpha) for scatter in own_scatters]
        bases = bases or [np.eye(len(mean))] * (blocks.n_sets + 1)
        quadratic = _quadratic_near_fit(anchor, passes, penalty, bases[-1])
        if quadratic is None:
            return {}
        found = _descend(quadratic, passes, {index: bases[index] for index in sets})
    for index, point in found.items():
        if bases[index].shape[1] < len(mean):
            found[index] = projected(point, own_scatters[index], bases[index], alpha, centre)
    return {index: likelihood.uncentred(point, centre) for index, point in found.items()}


class _Quadratic:
    """The penalised loss to second order about one anchor, from each block's sums there."""

    def __init__(self, anchor: np.ndarray, sums: Sums, penalty: np.ndarray) -> None:
        self.anchor, self.sums, self.penalty = anchor, sums, penalty
        self.reach = sums.reach.max(axis=0)

    def length(self, steps: np.ndarray) -> np.ndarray:
        """Of a step, or of each in a stack."""
        return (np.abs(steps) * self.reach).max(axis=(-2, -1))

    def inverse_hessian(self, member: np.ndarray | slice, basis: np.ndarray) -> np.ndarray | None:
        """The inverse for slopes in the span of `basis`; None if rounding leaves it in doubt."""
        hessian = self.sums.hessian[member].sum(axis=0) + self.penalty
        basis = np.kron(np.eye(len(self.anchor)), likelihood.with_constant(basis))
        # On this scale the rounding error of every entry is about the machine's precision.
        basis /= np.sqrt(np.diag(hessian)) @ np.abs(basis)
        reduced = basis.T @ hessian @ basis
        if not np.isfinite(reduced).all():
            return None
        values, vectors = np.linalg.eigh(reduced)
        directions = basis @ vectors
        return directions / values @ directions.T if values[0] > 1e-9 else None

    def steps(self, inverses: np.ndarray, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Newton's step from a point, or from each in a stack, given the log loss's gradient."""
        column = (*inverses.shape[:-1], 1)
        penalised = gradients.reshape(column) + self.penalty @ points.reshape(column)
        return -(inverses @ penalised).reshape(points.shape)

    def step(self, basis: np.ndarray) -> NewtonStep | None:
        """The step from the anchor for all the blocks together."""
        if (inverse := self.inverse_hessian(slice(None), basis)) is None:
            return None
        change = self.steps(inverse, self.anchor, self.sums.gradient.sum(axis=0))
        return NewtonStep(change, float(self.length(change)))


def _quadratic_near_fit(
    anchor: np.ndarray, passes: Passes, penalty: np.ndarray, basis: np.ndarray
) -> _Quadratic | None:
    """Take Newton steps on all the rows, if need be, until the anchor is near their fit."""
    quadratic = None

    def propose(point: np.ndarray) -> NewtonStep | None:
        nonlocal quadratic
        quadratic = _Quadratic(point.copy(), passes.by_block(point), penalty)
        return quadratic.step(basis)

    is_near = minimize(propose, anchor, max_steps=MAX_ANCHORS, tolerance=NEAR, longest=FAR / 2)
    return quadratic if is_near else None


def _descend(
    quadratic: _Quadratic, passes: Passes, bases: dict[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """The chord method: step each set to its own optimum, keeping its Hessian at the anchor."""
    member, anchor = passes.blocks.member, quadratic.anchor
    # The fewer the rows, the less another pass costs, and the more digits are worth having.
    tolerance = np.clip(TOLERANCE * (passes.blocks.n_rows / 1e6) ** 2, 1e-11, TOLERANCE)
    solvable = {
        index: inverse
        for index, basis in bases.items()
        if (inverse := quadratic.inverse_hessian(member[index], basis)) is not None
    }
    if not solvable:
        return {}
    sets, inverses = np.array(list(solvable)), np.array(list(solvable.values()))
    gradients = np.array([quadratic.sums.gradient[member[index]].sum(axis=0) for index in sets])
    steps = quadratic.steps(inverses, np.array([anchor] * len(sets)), gradients)
    points, lengths = anchor + steps, quadratic.length(steps)
    going = np.arange(len(sets))
    found: dict[int, np.ndarray] = {}
    for _ in range(MAX_PASSES):
        going = going[quadratic.length(points[going] - anchor) < FAR]
        if not len(going):
            break
        gradients = passes.by_set(points[going], member[sets[going]]).gradient
        steps = quadratic.steps(inverses[going], points[going], gradients)
        points[going] += steps
        length = quadratic.length(steps)
        # The steps shrink geometrically, so this ratio foretells the error that is left.
        ratio, lengths[going] = length / lengths[going], length
        is_done = (length < tolerance) | ((length < 1e-4) & (2 * ratio * length < tolerance))
        found |= {int(sets[each]): points[each] for each in going[is_done]}
        going = going[~is_done & (ratio < 0.7)]
    return found
