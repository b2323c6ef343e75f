"""A ridge regression, linear or logistic, whose penalties shrink each term as its prior would.

The design is in single precision, and its sums of products are kept from one fit to the next.
Their rounding errors can slow the Newton steps, but do not move the point that they lead to.
"""

import numpy as np
from scipy.linalg import blas, lapack

from skeif.learners.default.basis import Columns, Term, evaluate
from skeif.learners.default.prior import N_VARIANCES, Group, Prior
from skeif.learners.default.response import Response
from skeif.utils.newton import NewtonStep, minimize

BLOCK_ROWS = 4000
# The rounding error of a sum of products, as a share of the largest. Smaller penalties drown in it.
ROUNDING = 3e-6
# The sums of products of a logistic fit are renewed when a row's log odds have moved this far.
MAX_DRIFT = 0.5
# The most shrunken terms are left out of projections, up to one degree of freedom in this many rows.
ROWS_PER_IDLE_FREEDOM = 500
TRUSTED_LEVERAGE = 1.5


class Ridge:
    """The fit on the rows of `shapes`. The design holds one standardised row for each term."""

    margin: np.ndarray

    def __init__(self, shapes: Columns, response: Response) -> None:
        self.shapes, self.response = shapes, response
        self.prior = Prior([Group(((),), None)], np.zeros((1, N_VARIANCES)))
        self.design = self._storage = np.ones((1, len(response.y)), np.float32)
        self.centre, self.scale = np.zeros(1), np.ones(1)
        self.coef = np.array([response.constant_margin])
        # A logistic fit needs a little, or an arm without events has no finite coefficient.
        self.least_penalty = 0.05 if response.binary else 1e-9 * len(response.y)
        self.penalty = np.array([self.least_penalty])
        self.inflation, self.freedom = np.ones(1), np.ones(1)
        # The terms' weighted sums of products, and the terms for which they are out of date.
        self.gram, self.is_stale = np.zeros((1, 1)), np.ones(1, bool)
        self._move(self._margin(self.coef))
        self._renew_curvature()
        self.noise = 1.0
        # Margins of a simpler fit, for rows so unusual that this one would be extrapolating.
        self.fallback: np.ndarray | None = None

    @property
    def terms(self) -> list[Term]:
        return self.prior.terms

    def add(self, groups: list[Group], shrinkage: float) -> None:
        """Add terms, at first with `shrinkage` times as much prior as data."""
        if not groups:
            return
        posterior = np.vstack([self.prior.posterior, np.zeros((len(groups), N_VARIANCES))])
        self.prior = prior = Prior(self.prior.groups + groups, posterior)
        old, size = len(self.coef), len(prior.terms)
        values = evaluate(prior.terms[old:], self.shapes)
        centre = values.mean(axis=1)
        values -= centre[:, None]
        scale = np.sqrt(row_products(values, values) / values.shape[1])
        scale[scale < 1e-6] = 1
        if size > len(self._storage):
            self._storage = np.empty((2 * size, values.shape[1]), np.float32)
            self._storage[:old] = self.design
        self.design = self._storage[:size]
        np.divide(values, scale[:, None], out=self.design[old:])

        penalty = np.where(
            prior.is_free, self.least_penalty, shrinkage * self.information / prior.spread
        )
        zeros = np.zeros(size - old)
        added = {"centre": centre, "scale": scale, "penalty": penalty[old:], "is_stale": zeros == 0}
        for name, new in (added | {"coef": zeros, "freedom": zeros}).items():
            setattr(self, name, np.concatenate([getattr(self, name), new]))
        self.gram, gram = np.zeros((size, size)), self.gram
        self.gram[:old, :old] = gram

    def replace(self, position: int, term: Term) -> None:
        """Swap the only term of a group for one much like it."""
        prior = self.prior
        row = prior.starts[position]
        prior.groups[position] = prior.groups[position]._replace(terms=(term,))
        prior.terms[row] = term
        self.refresh([row])

    def refresh(self, rows: list[int]) -> None:
        """Evaluate some terms again, after a change in them or in their shapes."""
        for row in rows:
            values = evaluate([self.terms[row]], self.shapes)[0]
            values = (values - float(self.centre[row])) / float(self.scale[row])
            self.margin = self.margin + self.coef[row] * (values - self.design[row])
            self.design[row], self.is_stale[row] = values, True
        self._move(self.margin)

    def novel_information(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sums of products of what the fit cannot already express of some values.

        Also the coefficients of the rest, in the rows of `whitened`.
        """
        weighted = values * self.curvature
        shared = weighted @ self.whitened.T
        return (weighted @ values.T).astype(float) - shared @ shared.T, shared

    def prune(self) -> None:
        """Drop the searched groups that the prior has all but switched off."""
        used = np.maximum.reduceat(self.freedom, self.prior.starts) > 0.05
        used |= [not (group.family and group.family.searched) for group in self.prior.groups]
        self.keep(used)

    def keep(self, used: np.ndarray) -> None:
        """Keep only the groups marked as used."""
        if used.all():
            return
        prior = self.prior
        rows, first = np.flatnonzero(used.repeat(prior.sizes)), prior.starts[used.argmin()]
        self.prior = Prior([prior.groups[i] for i in np.flatnonzero(used)], prior.posterior[used])
        for name in ("centre", "scale", "coef", "penalty", "freedom", "inflation", "is_stale"):
            setattr(self, name, getattr(self, name)[rows])
        self.gram = self.gram[rows][:, rows]
        self.design[first : len(rows)] = self.design[rows[first:]]
        self.design = self._storage[: len(rows)]

    def fit(self, n_updates: int, validate: bool = True) -> None:
        """Alternate between the coefficients and the penalties, and then judge the result."""
        self._move(self._margin(self.coef))
        self._score = self.design @ self.gradient
        self._solve()
        if len(self.inflation) != len(self.coef):
            self._move(self._margin(self.coef))
            self._validate()
        for _ in range(n_updates):
            self._update_penalties()
            self._solve()
        self._move(self._margin(self.coef))
        if validate:
            self._validate()

    def gain_over(self, held_out: np.ndarray) -> float:
        """How much lower the held-out deviance is than that of earlier margins, as a chi-square."""
        gain = self.response.loss(held_out) - self.response.loss(self.held_out)
        return gain.sum() / self.typical_noise

    def root_of(self, rows: np.ndarray) -> np.ndarray:
        """The root of the coefficients' covariance, if only these terms were fitted."""
        return self._root(self.gram[rows][:, rows], self.penalty[rows])

    def _root(self, gram: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        return inverse_root(gram + np.diag(np.maximum(penalty, ROUNDING * gram.diagonal())))

    def _margin(self, coef: np.ndarray) -> np.ndarray:
        return (coef.astype(np.float32) @ self.design).astype(float)

    def _move(self, margin: np.ndarray) -> None:
        self.margin, self.gradient = margin, self.response.gradient(margin).astype(np.float32)

    def _renew_curvature(self) -> None:
        self._anchor, self.is_stale[:] = self.margin, True
        self.curvature = self.response.slopes(self.margin)[1].astype(np.float32)
        self.information = float(self.curvature.sum(dtype=float))

    def _update_gram(self) -> None:
        """Sum the products of the terms that are new or changed."""
        rows = np.flatnonzero(self.is_stale)
        if not len(rows):
            return
        is_whole = 2 * len(rows) > len(self.coef)
        rows = np.arange(len(self.coef)) if is_whole else rows
        products = np.zeros((len(rows), len(self.coef)))
        for start in range(0, len(self.margin), BLOCK_ROWS):
            design = self.design[:, start : start + BLOCK_ROWS]
            weight = self.curvature[start : start + BLOCK_ROWS]
            if is_whole:
                rooted = design * np.sqrt(weight)
                products += rooted @ rooted.T
            else:
                products += (design[rows] * weight) @ design.T
        self.gram[rows], self.gram[:, rows] = products, products.T
        self.is_stale[:] = False

    def _solve(self) -> None:
        """One Newton step. For squared error it needs no pass over the rows."""
        binary = self.response.binary
        if binary and np.abs(self.margin - self._anchor).max() > MAX_DRIFT:
            self._renew_curvature()
        self._update_gram()
        self.root = self._root(self.gram, self.penalty)
        self.variance = row_products(self.root.T, self.root.T)
        self.freedom = (1 - self.penalty * self.variance).clip(1e-12, 1)
        change = self.root.T @ (self.root @ (self._score - self.penalty * self.coef))
        if not binary:
            self.coef += change
            self._score = self._score - self.gram @ change
            return
        move, before = self._margin(change), self.coef.copy()

        def loss(t: float) -> float:
            deviance = self.response.loss(self.margin + t * move).sum()
            return deviance + self.penalty @ (before + t * change) ** 2

        step = NewtonStep(change, np.abs(move).max(), loss, 0.0)
        is_full = minimize(lambda _: step, self.coef, max_steps=1, tolerance=2.0)
        self._move(self.margin + move if is_full else self._margin(self.coef))
        self._score = self.design @ self.gradient

    def _active_terms(self) -> np.ndarray:
        """The positions of the terms that have nearly all of the fit's degrees of freedom."""
        rows = len(self.margin) if self.response.groups is None else 0
        weakest = np.argsort(self.freedom)
        freedom, spared = self.freedom[weakest], max(rows / ROWS_PER_IDLE_FREEDOM, 1)
        return np.sort(weakest[(freedom.cumsum() > spared) | (freedom > 0.15) | (weakest == 0)])

    def _validate(self) -> None:
        """Each row's margin from a fit without its cluster, and the noise that this reveals.

        Exact for squared error with single rows or copies of a row, else Pregibon's one-step formula.
        """
        response = self.response
        self.active = self._active_terms()
        root = self.root if len(self.active) == len(self.coef) else self.root_of(self.active)
        whitened = blas.strmm(1, root, self.design[self.active].T, 1, 1, 1, overwrite_b=True).T
        self.whitened, gradient = whitened, self.gradient
        if response.groups is None:
            reach = np.einsum("ji,ji->i", whitened, whitened)
            # What the other terms add to the leverages is spread evenly.
            reach += max(self.freedom.sum() - reach @ self.curvature, 0) / self.information
            pull, leverage = reach * gradient, reach * self.curvature
        else:
            moves = response.totals(whitened * gradient).take(response.groups, axis=1)
            pull = np.einsum("ji,ji->i", moves, whitened).astype(float)
            along = np.maximum(response.totals(pull * gradient), 1e-300)
            leverage = (response.totals(self.curvature * pull**2) / along)[response.groups]
        rest = np.maximum(1 - leverage, 1e-3)
        self.held_out = self.margin - pull / rest
        if self.fallback is not None:
            gap = max(np.mean((self.margin - self.fallback) ** 2), 1e-12)
            self.noise_ratio = self.noise / (self.information / len(self.margin) * gap)
            self.held_out = shrink_to_fallback(
                self.held_out, self.fallback, leverage / rest, self.noise_ratio
            )
        errors = response.gradient(self.held_out)
        if not response.binary:
            # Held-out residuals overstate the noise by the factor that fitted ones understate it.
            self.noise = max(np.abs(errors * (response.y - self.margin)).mean(), 1e-12)
            errors /= np.sqrt(max(np.mean(errors**2 / response.weight), 1e-300))
        self._unit_errors = errors.astype(np.float32)
        self.inflation = self.variance_inflation(self.design, self.gram.diagonal())
        self.typical_noise = self.noise * np.sort(self.inflation)[len(self.coef) // 2]

    def variance_inflation(self, values: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The sandwich variance of each row's score over the model's `information`, at least 1.

        With Huber and White's variance, outliers, uneven noise, weights and clusters raise a penalty.
        """
        scores = self.response.totals(values * self._unit_errors)
        return np.maximum(row_products(scores, scores) / np.maximum(information, 1e-30), 1)

    def _update_penalties(self) -> None:
        # What the data say of each term without its own penalty, the others' staying as they are.
        estimate, precision = self.coef / self.freedom, self.freedom / self.variance
        variance = self.noise * self.inflation / precision
        shrinkage = self.prior.shrinkage(estimate, variance, self.typical_noise / self.information)
        wanted = (precision * shrinkage).clip(self.least_penalty, 1e4 * self.information)
        # Correlated terms all move at once, and would overshoot with full steps.
        damped = wanted**0.7 * self.penalty**0.3
        self.penalty = np.where(self.prior.is_free, self.penalty, damped)


def shrink_to_fallback(
    margin: np.ndarray, fallback: np.ndarray, leverage: np.ndarray, noise_ratio: float
) -> np.ndarray:
    """Move towards the fallback where a margin's variance exceeds that of one observation.

    Products of curves swing wildly in the empty corners of the data. `noise_ratio` is an observation's
    variance over the fallback's squared error, so that the two are weighted by their precision.
    """
    excess = np.maximum(leverage - TRUSTED_LEVERAGE, 0)
    return fallback + (margin - fallback) / (1 + 3 * noise_ratio * excess)


def row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The inner product of each row of one matrix with the same row of another."""
    return (left[:, None] @ right[:, :, None]).ravel()


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The lower triangle R for which `R.T @ R` is the inverse of a positive definite matrix."""
    for jitter in (0, 1e-9, 1e-5, 1e-3, 1e-1):  # rounding may have left it indefinite
        padded = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        factor, failed = lapack.dpotrf(padded.T, lower=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    raise np.linalg.LinAlgError("The default learner's sums of products are not positive definite.")
