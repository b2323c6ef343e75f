"""A ridge regression, linear or logistic, that learns a penalty for each term.

Terms come in groups (a column's curves) and groups in families (lines, products, steps). A group's
prior variance is one of a grid of values, zero included, with probabilities that its family shares
and that are estimated. A term's penalty is set so that the ridge shrinks it as that prior would.
So strong terms are left alone, many weak ones get a common penalty, and noise gets none of the fit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skeif.learners.default.basis import Term, evaluate
from skeif.learners.default.response import Response
from skeif.utils.newton import Step, minimize

N_VARIANCES = 9
PRIOR_GROUPS = 3.0


@dataclass(eq=False)
class Family:
    """Groups that are alike before the data are seen.

    `size` counts those that a search passed over too: that is the price of having searched.
    `share` is the expected share with an effect. Families that are not `searched` are never pruned.
    """

    size: float
    share: float
    searched: bool = True


class Group(NamedTuple):
    """Terms that enter together, with their relative prior variances. No family, no penalty."""

    terms: tuple[Term, ...]
    family: Family | None
    spread: tuple[float, ...] = (1.0,)


class Ridge:
    """The fit on the rows of `shapes`. The design holds one standardised row for each term."""

    def __init__(self, shapes: np.ndarray, response: Response) -> None:
        self.shapes, self.response = shapes, response
        self.groups = [Group(((),), None)]
        self.design = np.ones((1, len(response.y)))
        self.centre, self.scale = np.zeros(1), np.ones(1)
        self.coef = np.array([response.constant_margin])
        self.penalty = np.array([self._free_penalty])
        self.inflation, self.freedom = np.ones(1), np.ones(1)
        self.chances = np.zeros((1, N_VARIANCES))
        self.margin = self.coef @ self.design
        self.gradient, self.curvature = response.slopes(self.margin)
        self.noise = 1.0
        # Margins of a simpler fit, for rows so unusual that this one would be guessing.
        self.fallback: np.ndarray | None = None

    @property
    def terms(self) -> list[Term]:
        return [term for group in self.groups for term in group.terms]

    @property
    def sizes(self) -> list[int]:
        return [len(group.terms) for group in self.groups]

    @property
    def starts(self) -> np.ndarray:
        """The position of each group's first term."""
        return np.cumsum([0, *self.sizes[:-1]])

    @property
    def _free_penalty(self) -> float:
        # A logistic fit needs a little, or an arm without events has no finite coefficient.
        return 0.05 if self.response.binary else 1e-9 * len(self.response.y)

    def add(self, groups: list[Group], shrinkage: float) -> None:
        """Add terms, at first with `shrinkage` times as much prior as data."""
        if not groups:
            return
        values = evaluate([term for group in groups for term in group.terms], self.shapes)
        centre, scale = values.mean(axis=1), values.std(axis=1)
        scale[scale < 1e-9] = 1
        information = shrinkage * self.curvature.sum()
        penalty = [
            information / spread if group.family else self._free_penalty
            for group in groups
            for spread in group.spread
        ]
        self.groups = self.groups + groups
        self.design = np.vstack([self.design, (values - centre[:, None]) / scale[:, None]])
        self.centre, self.scale = np.append(self.centre, centre), np.append(self.scale, scale)
        self.penalty = np.append(self.penalty, penalty)
        self.coef = np.append(self.coef, np.zeros(len(values)))
        self.freedom = np.append(self.freedom, np.zeros(len(values)))
        self.chances = np.vstack([self.chances, np.zeros((len(groups), N_VARIANCES))])

    def replace(self, position: int, term: Term) -> None:
        """Swap the only term of a group for one much like it."""
        row = self.starts[position]
        self.groups[position] = self.groups[position]._replace(terms=(term,))
        values = (evaluate([term], self.shapes)[0] - self.centre[row]) / self.scale[row]
        self.margin = self.margin + self.coef[row] * (values - self.design[row])
        self.design[row] = values
        self.gradient, self.curvature = self.response.slopes(self.margin)

    def refresh(self) -> None:
        """Evaluate the terms again after a change in the shapes."""
        values = evaluate(self.terms, self.shapes)
        self.design = (values - self.centre[:, None]) / self.scale[:, None]

    def novel(self, values: np.ndarray) -> np.ndarray:
        """The part of each row of values that the fit cannot already express."""
        return values - ((values * self.curvature) @ self.design.T) @ self.covariance @ self.design

    def prune(self) -> None:
        """Drop the searched groups that the prior has all but switched off."""
        used = np.maximum.reduceat(self.freedom, self.starts) > 0.05
        used |= [not (group.family and group.family.searched) for group in self.groups]
        self.keep(used)

    def keep(self, used: np.ndarray) -> None:
        """Keep only the groups marked as used."""
        rows = np.repeat(used, self.sizes)
        self.groups = [group for group, keep in zip(self.groups, used, strict=True) if keep]
        self.chances = self.chances[used]
        for name in ("design", "centre", "scale", "coef", "penalty", "freedom", "inflation"):
            setattr(self, name, getattr(self, name)[rows])

    def fit(self, n_updates: int) -> None:
        """Alternate between the coefficients and the penalties."""
        self._solve(new_design=True)
        if len(self.inflation) != len(self.coef):
            self._validate()
        for _ in range(n_updates):
            self._update_penalties()
            self._solve()
        self._validate()

    def gain_over(self, held_out: np.ndarray) -> float:
        """How much lower the held-out deviance is than that of earlier margins, as a chi-square."""
        gain = self.response.loss(held_out) - self.response.loss(self.held_out)
        return gain.sum() / self.typical_noise

    def _solve(self, new_design: bool = False) -> None:
        """One Newton step, which is exact for squared error."""
        response, design = self.response, self.design
        if new_design:
            self.margin = self.coef @ design
            self.gradient, self.curvature = response.slopes(self.margin)
        if new_design or response.binary:
            rooted = design * np.sqrt(self.curvature)
            self.gram = rooted @ rooted.T
        self.covariance = invert(self.gram + np.diag(self.penalty))
        change = self.covariance @ (design @ self.gradient - self.penalty * self.coef)
        move = change @ design

        def loss(t: float) -> float:
            deviance = response.loss(self.margin + t * move).sum()
            return deviance + self.penalty @ (self.coef + t * change) ** 2

        step = Step(change, np.abs(move).max() if response.binary else 0.0, loss, 0.0)
        minimize(lambda _: step, self.coef, max_steps=1, settled=2.0)
        self.margin = self.coef @ design
        self.solved_curvature = self.curvature
        self.gradient, self.curvature = response.slopes(self.margin)
        self.freedom = np.clip(1 - self.penalty * np.diag(self.covariance), 1e-12, 1)

    def _validate(self) -> None:
        """Each row's margin from a fit without its cluster, and the noise that this reveals.

        Exact for squared error with single rows or copies of a row, else a close approximation.
        """
        response, design = self.response, self.design
        if response.groups is None:
            reach = np.einsum("ji,ji->i", self.covariance @ design, design)
            pull, leverage = reach * self.gradient, reach * self.solved_curvature
        else:
            moves = self.covariance @ response.totals(design * self.gradient)
            pull = np.einsum("ji,ji->i", moves[:, response.groups], design)
            along = np.maximum(response.totals(pull * self.gradient), 1e-300)
            leverage = (response.totals(self.solved_curvature * pull**2) / along)[response.groups]
        rest = np.maximum(1 - leverage, 1e-3)
        self.held_out = self.margin - pull / rest
        if self.fallback is not None:
            margin, distance = self.fallback, np.mean((self.margin - self.fallback) ** 2)
            self.caution = self.noise / (self.curvature.mean() * max(distance, 1e-12))
            self.held_out = rein_in(self.held_out, margin, leverage / rest, self.caution)
        self.held_out_gradient = response.slopes(self.held_out)[0]
        if not response.binary:
            # Held-out residuals overstate the noise by the factor that fitted ones understate it.
            product = np.abs(self.held_out_gradient * (response.y - self.margin))
            self.noise = max(product.mean(), 1e-12)
        self.inflation = self.variance_inflation(design)
        self.typical_noise = self.noise * np.sort(self.inflation)[len(design) // 2]

    def variance_inflation(self, values: np.ndarray) -> np.ndarray:
        """The sandwich variance of each row's score over the model's variance, at least 1.

        This is how outliers, uneven noise, weights and clusters make a term harder to believe.
        """
        gradient = self.held_out_gradient
        if not self.response.binary:
            size = np.mean(gradient**2 / self.response.weight)
            gradient = gradient * np.sqrt(self.noise / max(size, 1e-300))
        scores = self.response.totals(values * gradient)
        modelled = self.noise * (values**2 @ self.curvature)
        return np.maximum(np.einsum("ji,ji->j", scores, scores) / np.maximum(modelled, 1e-300), 1)

    def _update_penalties(self) -> None:
        # What the data say of each term without its own penalty, the others' staying as they are.
        estimate = self.coef / self.freedom
        precision = self.freedom / np.diag(self.covariance)
        variance = self.noise * self.inflation / precision

        smallest = self.typical_noise / self.curvature.sum()
        grid = np.append(0, smallest * max(2 / smallest, 64) ** np.linspace(0, 1, N_VARIANCES - 1))
        prior = np.outer([spread for group in self.groups for spread in group.spread], grid)
        total = prior + variance[:, None]
        evidence = -0.5 * np.add.reduceat(
            np.log(total) + estimate[:, None] ** 2 / total, self.starts
        )
        self._update_chances(np.exp(evidence - evidence.max(axis=1, keepdims=True)))

        sizes = self.sizes
        chances = np.repeat(self.chances, sizes, axis=0)
        kept = (chances * prior / total).sum(axis=1)
        lost = (chances / total).sum(axis=1) * variance
        wanted = precision * lost / np.maximum(kept, 1e-300)
        wanted = np.clip(wanted, self._free_penalty, 1e4 * self.curvature.sum())
        # Correlated terms all move at once, and would overshoot with full steps.
        damped = wanted**0.7 * self.penalty**0.3
        is_free = np.repeat([group.family is None for group in self.groups], sizes)
        self.penalty = np.where(is_free, self.penalty, damped)

    def _update_chances(self, likelihood: np.ndarray) -> None:
        """Each group's posterior over the grid, with the rest of its family as its prior."""
        families = list(dict.fromkeys(group.family for group in self.groups))
        member = np.array([families.index(group.family) for group in self.groups])
        membership = (member == np.arange(len(families))[:, None]).astype(float)
        share = np.array([family.share if family else 1.0 for family in families])
        size = np.array([family.size if family else 0.0 for family in families])
        counts = np.outer(PRIOR_GROUPS * share / (N_VARIANCES - 1), np.ones(N_VARIANCES))
        counts[:, 0] = PRIOR_GROUPS * (1 - share) + np.maximum(size - membership.sum(axis=1), 0)
        for _ in range(4):
            prior = (counts + membership @ self.chances)[member] - self.chances
            posterior = np.maximum(prior, 1e-12) * likelihood
            self.chances = posterior / posterior.sum(axis=1, keepdims=True)


def rein_in(
    margin: np.ndarray, fallback: np.ndarray, leverage: np.ndarray, caution: float
) -> np.ndarray:
    """Move towards the fallback where a margin's variance exceeds that of one observation.

    Products of curves swing wildly in the empty corners of the data. `caution` is an observation's
    variance over the fallback's squared error, so that the two are weighted by their precision.
    """
    return fallback + (margin - fallback) / (1 + 3 * caution * np.maximum(leverage - 1.5, 0))


def invert(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.linalg.pinv(matrix, hermitian=True)
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root
