"""From influence values to a covariance and degrees of freedom. No other code makes either."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from skeif.design import small_samples
from skeif.utils.arrays import Array, Mask

if TYPE_CHECKING:
    from skeif.design.sampling import Design


class Variance:
    """The sampling variance of k estimates: V = G · cov(t) / n², for the totals t of G units.

    Where a few units hold much of the weight, their influence is first scaled up as the jackknife
    would. An entry is corrected by its own influence alone, so it has one standard error and one
    interval, whichever vector it stands in and however it was computed.
    """

    def __init__(self, design: "Design", uncorrected: Array) -> None:
        self.design, self._uncorrected = design, uncorrected
        # For each entry that is corrected, the degrees of freedom that its uneven units leave.
        self._uneven: dict[int, float] = {}
        self.influence = self._jackknifed()

    @property
    def is_even(self) -> bool:
        return not self._uneven

    @property
    def stderr(self) -> Array:
        totals = self.design.totals(self.influence)
        return np.asarray(np.sqrt(len(totals)) * totals.std(axis=0, ddof=1) / self.design.count)

    @property
    def covariance(self) -> Array:
        totals = self.design.totals(self.influence)
        return len(totals) * np.atleast_2d(np.cov(totals, rowvar=False)) / self.design.count**2

    @cached_property
    def degrees(self) -> Array:
        """Each entry's degrees of freedom: few if uneven units inform it, or if it is skewed."""
        totals = self.design.totals(self.influence)
        degrees = small_samples.degrees_by_skew(totals)
        if self.design.local:
            degrees = np.minimum(degrees, small_samples.degrees_by_spread(totals))
        even = self.design.n_units - 1
        of_units = [self._capped(self._uneven.get(j, even)) for j in range(len(degrees))]
        return np.minimum(degrees, of_units)

    @property
    def joint_degrees(self) -> float:
        """Those of a band or a joint test, which all units inform. Infinite for many rows."""
        if self.is_even:
            return self._capped(self.design.n_units - 1)
        return self._capped(small_samples.degrees_of_uneven(self.design.masses))

    def informing(self) -> Mask:
        """For each cluster, weightless ones too, and each entry: whether it has any influence."""
        columns = np.abs(self._uncorrected.reshape(self.design.count, -1)).T
        sizes = np.column_stack([np.bincount(self.design.units, column) for column in columns])
        return np.asarray(sizes > 1e-10 * sizes.max(axis=0))

    def _capped(self, degrees: float) -> float:
        many = self.design.clusters is None and degrees >= small_samples.MANY_DEGREES
        return np.inf if many else float(degrees)

    def _jackknifed(self) -> Array:
        design, influence = self.design, self._uncorrected
        if design.even or (design.weights is None and design.clusters is None):
            return influence
        weights, masses, columns = (
            design.row_weights,
            design.masses,
            influence.reshape(design.count, -1),
        )
        each_row = slice(None) if design.clusters is None else design.clusters
        corrected = None
        for entries, informing in self._supports(columns.shape[1]):
            factors = small_samples.jackknife_factors(masses * informing, design.n_units)
            if factors is None:
                continue
            degrees = small_samples.degrees_of_uneven(masses * informing)
            self._uneven |= dict.fromkeys(entries, degrees)
            if not design.corrected:
                corrected = columns.copy() if corrected is None else corrected
                scaled = columns[:, entries] * factors[each_row, None]
                # Centre again, by the same amount in each unit.
                shares = weights * (informing / np.where(masses > 0, masses, np.inf))[each_row]
                corrected[:, entries] = scaled - np.outer(shares / shares.sum(), scaled.sum(axis=0))
        return influence if corrected is None else corrected.reshape(influence.shape)

    def _supports(self, width: int) -> list[tuple[list[int], Mask | bool]]:
        """Entries with the units that inform them: an arm's mean may rest on some clusters."""
        if self.design.clusters is None or (informing := self.informing()).all():
            return [(list(range(width)), True)]
        return [([j], column) for j, column in enumerate(informing.T)]


class BlockVariance:
    """The same for a matrix of influence values that is mostly zero, and too large to hold.

    `blocks()` gives a few of its columns at a time.
    """

    def __init__(self, design: "Design", blocks: Callable[[], Iterator[Array]]) -> None:
        self.design, self._blocks = design, blocks

    def _parts(self) -> Iterator[Variance]:
        return map(self.design.variance, self._blocks())

    @property
    def is_even(self) -> bool:
        return all(each.is_even for each in self._parts())

    @cached_property
    def influence(self) -> Array:
        return np.hstack([each.influence for each in self._parts()])

    @cached_property
    def stderr(self) -> Array:
        return np.concatenate([each.stderr for each in self._parts()])

    @cached_property
    def degrees(self) -> Array:
        return np.concatenate([each.degrees for each in self._parts()])

    @cached_property
    def joint_degrees(self) -> float:
        return min(each.joint_degrees for each in self._parts())

    @property
    def covariance(self) -> Array:
        blocks = [sparse.csr_array(self.design.totals(each.influence)) for each in self._parts()]
        totals = sparse.hstack(blocks, format="csr")
        count, size = totals.shape
        means, products = np.ravel(totals.sum(axis=0)) / count, np.zeros((size, size))
        for first in range(0, count, height := max(2**20 // size, 1)):
            centred = totals[first : first + height].toarray() - means
            products += centred.T @ centred
        return np.asarray(products * count / (count - 1) / self.design.count**2)
