"""The prior on the ridge's coefficients, by empirical Bayes: Stephens's adaptive shrinkage.

Terms come in groups (a column's curves) and groups in families (lines, products, steps). A group's
prior variance is one of a grid of values, zero included, with probabilities that its family shares
and that are estimated. So strong terms are left alone, many weak ones get a common penalty, and
noise gets none of the fit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skeif.learners.default.basis import Term

N_VARIANCES = 9
PRIOR_GROUPS = 3.0
POWERS = np.linspace(0, 1, N_VARIANCES - 1)


@dataclass(eq=False)
class Family:
    """Groups that are alike before the data are seen.

    `size` counts those that a search passed over too: that corrects for the multiple tests.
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


class Prior:
    """Some groups, and the `posterior` probability of each variance of the grid for each."""

    def __init__(self, groups: list[Group], posterior: np.ndarray) -> None:
        self.groups, self.posterior = groups, posterior
        self.terms = [term for group in groups for term in group.terms]
        self.sizes = np.array([len(group.terms) for group in groups])
        self.starts = self.sizes.cumsum() - self.sizes
        self.spread = np.array([spread for group in groups for spread in group.spread])

        codes: dict[Family | None, int] = {}
        self.family = np.array([codes.setdefault(group.family, len(codes)) for group in groups])
        self.is_free = (self.family == codes[None]).repeat(self.sizes)
        self.membership = (self.family == np.arange(len(codes))[:, None]).astype(float)
        share, size = np.array([(each.share, each.size) if each else (1, 0) for each in codes]).T
        passed_over = np.maximum(size - self.membership.sum(axis=1), 0)
        self.counts = np.outer(PRIOR_GROUPS * share / (N_VARIANCES - 1), np.ones(N_VARIANCES))
        self.counts[:, 0] = PRIOR_GROUPS * (1 - share) + passed_over

    def shrinkage(self, estimate: np.ndarray, variance: np.ndarray, smallest: float) -> np.ndarray:
        """Learn from each term's unshrunk estimate, and return its penalty over its precision.

        `smallest` is the least variance worth telling from zero.
        """
        grid = np.zeros(N_VARIANCES)
        grid[1:] = smallest * max(2 / smallest, 64) ** POWERS
        prior = self.spread[:, None] * grid
        total = prior + variance[:, None]
        misfit = np.add.reduceat(np.log(total) + estimate[:, None] ** 2 / total, self.starts)
        likelihood = np.exp(0.5 * (misfit.min(axis=1, keepdims=True) - misfit))
        # Each group's prior is the posterior of the rest of its family.
        for _ in range(4):
            others = (self.counts + self.membership @ self.posterior)[self.family] - self.posterior
            joint = np.maximum(others, 1e-12) * likelihood
            self.posterior = joint / joint.sum(axis=1, keepdims=True)
        shares = self.posterior.repeat(self.sizes, axis=0) / total
        return shares.sum(axis=1) * variance / np.maximum(self.spread * (shares @ grid), 1e-300)
