"""A single-index model: one curve in the linear fit itself saves many interactions."""

import numpy as np

from skeif.learners.default.basis import LINE, Basis, Shape, Term, evaluate
from skeif.learners.default.prior import Family, Group
from skeif.learners.default.ridge import Ridge, inverse_root
from skeif.learners.default.search import curve_group

N_LINK_CURVES = 4


class Link:
    """Offers functions of the index, which is the ridge's linear fit without the focus."""

    def __init__(self, ridge: Ridge, basis: Basis, focus: range) -> None:
        self.ridge, self.basis, self.column = ridge, basis, basis.width
        terms = ridge.terms
        rows = [row for row, term in enumerate(terms) if term and term[0].column not in focus]
        coef = (ridge.coef / ridge.scale)[rows]
        self.coef_variance = ridge.typical_noise * ridge.variance[rows]
        basis.add_blend(ridge.shapes, [terms[row] for row in rows], coef)

        spread = basis.spread[self.column, :N_LINK_CURVES]
        if spread.any():
            family = Family(0, 0.2, searched=False)
            doses: list[Term] = [(Shape(column, LINE),) for column in focus]
            groups = [curve_group(self.column, spread, family, times) for times in [(), *doses]]
            groups += [Group(((*times, Shape(self.column, LINE)),), family) for times in doses]
            ridge.add(groups, shrinkage=1.0)

    def refine(self) -> bool:
        """A Gauss-Newton step on the index's coefficients, if the link is clearly not straight."""
        ridge = self.ridge
        terms = ridge.terms
        rows = [row for row, term in enumerate(terms) if term and term[-1].column == self.column]
        spread = np.sqrt(ridge.typical_noise * ridge.variance[rows])
        if not np.any(np.abs(ridge.coef[rows]) > 5 * spread):
            return False
        parts, coef, blend = self.basis.blends[0]
        lines = evaluate(parts, ridge.shapes)

        def link(index: np.ndarray) -> np.ndarray:
            (shapes,) = blend.transform(index[:, None], np.array([True]))
            ridge.shapes[self.column] = shapes.astype(np.float32)
            values = evaluate([terms[row] for row in rows], ridge.shapes)
            return (ridge.coef / ridge.scale)[rows] @ values

        index = (coef.astype(np.float32) @ lines).astype(float)
        nudge = 1e-3 * index.std()
        steepness = (link(index + nudge) - link(index - nudge)) / (2 * nudge)
        slopes = lines * steepness.astype(np.float32)
        prior = np.diag(ridge.typical_noise / (self.coef_variance + self.coef_variance.mean()))
        try:
            root = inverse_root(ridge.novel_information(slopes)[0] + prior)
        except np.linalg.LinAlgError:  # the fit is exact, and only rounding is left to explain
            link(index)
            return False
        coef += root.T @ (root @ (slopes @ ridge.gradient))
        link(coef.astype(np.float32) @ lines)
        ridge.refresh(rows)
        return True
