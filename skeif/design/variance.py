"""From influence values to a covariance and degrees of freedom. No other code makes either.

They are corrected if an estimate rests on few clusters or rows, however many there are in all.
A unit is a cluster, or else a row, and its mass is its total weight. Each correction is left out
where it would change the interval by less than about 2%. A design with a `Scheme` takes its
variance and its degrees of freedom from that.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skeif.design.leverage import Leverage, leanings
from skeif.design.sampling import Design
from skeif.utils.arrays import Array, Mask, effective_size, two_values

LEAST_GAIN = 1.02  # in the standard error, below which units count as even
MANY_DEGREES = 50  # from which Student's distribution counts as the normal
FEWEST_FOR_SKEW = 40  # units, below which their skewness is mostly noise
ONE_SIDED = (
    0.85  # the third moment's share of the absolute one, from which one tail is the long one
)
LONG_TAIL = 0.2  # an estimate's skewness, from which no symmetric interval covers 93%
FEWEST_BY_SKEW = 4  # degrees of freedom, below which the expansion behind them fails


class Variance:
    """The sampling variance of k estimates: V = G · cov(t) / n², for the totals t of G units.

    Where a few units hold much of the weight, their influence is first scaled up as the jackknife
    would. So it is where a few make up a side of a comparison, as the entries' derivatives in some
    `leverages` show. An entry is corrected by its own influence and derivatives alone, so it has one
    standard error and one interval, whichever vector it stands in and however it was computed.
    """

    def __init__(
        self, design: Design, uncorrected: Array, leverages: Mapping[Leverage, Any] | None = None
    ) -> None:
        self.design, self._uncorrected = design, uncorrected
        # For each entry that is corrected, the degrees of freedom that its uneven units leave.
        self._uneven: dict[int, float] = {}
        self._leanings = leanings(leverages or {})
        # The entries that are corrected for their leverage.
        self.leaning = np.zeros(uncorrected.size // design.count, bool)
        self.influence = self._jackknifed()

    @property
    def is_even(self) -> bool:
        return not self._uneven

    @cached_property
    def deviations(self) -> list[Array]:
        """Those of the design's scheme, or none."""
        scheme, columns = self.design.scheme, self.influence.reshape(self.design.count, -1)
        return scheme.deviations(columns, self.design.counted) if scheme else []

    @property
    def stderr(self) -> Array:
        if scheme := self.design.scheme:
            return np.sqrt(scheme.variances(self.deviations))
        totals = self.design.totals(self.influence)
        return np.asarray(np.sqrt(len(totals)) * totals.std(axis=0, ddof=1) / self.design.count)

    @property
    def covariance(self) -> Array:
        if scheme := self.design.scheme:
            return scheme.covariance(self.deviations)
        totals = self.design.totals(self.influence)
        return len(totals) * np.atleast_2d(np.cov(totals, rowvar=False)) / self.design.count**2

    @cached_property
    def skewness(self) -> Array:
        """That of each entry whose influence has one long tail. Two values make no tail."""
        found = np.where(np.abs(self._skewness) > LONG_TAIL, self._skewness, 0.0)
        columns = self._uncorrected.reshape(self.design.count, -1)
        found[[j for j in np.flatnonzero(found) if two_values(columns[:, j])]] = 0
        return found

    @cached_property
    def _skewness(self) -> Array:
        if self.design.scheme:
            return np.zeros(len(self.leaning))
        return skewness_of(self.design.totals(self.influence))

    @cached_property
    def degrees(self) -> Array:
        """Each entry's degrees of freedom: few if uneven units inform it, or if it is skewed."""
        scheme = self.design.scheme
        if scheme:
            degrees = scheme.entry_degrees(self.deviations, self.design.counted)
        else:
            degrees = degrees_by_skew(self._skewness, self.design.n_units)
        if self.design.local:
            degrees = np.minimum(degrees, degrees_by_spread(self.design.totals(self.influence)))
        if scheme:
            return degrees
        even = self.design.n_units - 1
        of_units = [self._capped(self._uneven.get(j, even)) for j in range(len(degrees))]
        return np.minimum(degrees, of_units)

    @property
    def degrees_by_design(self) -> Array:
        """Those that the clusters and the weights leave, for an interval that allows for skewness."""
        if self.design.scheme:
            return self.degrees
        plain, even = self.design.clusters is None, self.design.n_units - 1
        found = (self._uneven.get(j, np.inf if plain else even) for j in range(len(self.leaning)))
        return np.array([self._capped(each) if plain else float(each) for each in found])

    @property
    def joint_degrees(self) -> float:
        """Those of a band or a joint test, which all units inform. Infinite for many rows."""
        if scheme := self.design.scheme:
            return float(scheme.degrees(self.design.counted))
        if self.is_even:
            return self._capped(self.design.n_units - 1)
        return self._capped(degrees_of_uneven(self.design.masses))

    def informing(self) -> Mask:
        """For each cluster, weightless ones too, and each entry: whether it has any influence."""
        columns = np.abs(self._uncorrected.reshape(self.design.count, -1)).T
        sizes = np.column_stack([np.bincount(self.design.units, column) for column in columns])
        return np.asarray(sizes > 1e-10 * sizes.max(axis=0))

    def _capped(self, degrees: float) -> float:
        many = self.design.clusters is None and degrees >= MANY_DEGREES
        return np.inf if many else float(degrees)

    def _jackknifed(self) -> Array:
        design, influence = self.design, self._uncorrected
        plain = design.weights is None and design.clusters is None
        if design.even or design.scheme or (plain and not self._leanings):
            return influence
        masses, columns = design.masses, influence.reshape(design.count, -1)
        each_row = slice(None) if design.clusters is None else design.clusters
        corrected = None
        # Entries with the units that inform them: an arm's mean may rest on some clusters.
        supports: list[tuple[list[int], Mask | bool]] = [(list(range(columns.shape[1])), True)]
        if design.clusters is not None and not (informed := self.informing()).all():
            supports = [([j], column) for j, column in enumerate(informed.T)]
        elif self._leanings:
            supports = [([j], True) for j in range(columns.shape[1])]
        for entries, informing in supports:
            factors, degrees = self._correction(entries[0], masses * informing, plain)
            if factors is None:
                continue
            self._uneven |= dict.fromkeys(entries, degrees)
            if not design.corrected and np.any(informing):
                corrected = columns.copy() if corrected is None else corrected
                scaled = columns[:, entries] * factors[each_row, None]
                # Centre again, by the same amount in each unit.
                per_mass = informing / np.where(masses > 0, masses, np.inf)
                shares = design.row_weights * per_mass[each_row]
                corrected[:, entries] = scaled - np.outer(shares / shares.sum(), scaled.sum(axis=0))
        return influence if corrected is None else corrected.reshape(influence.shape)

    def _correction(self, entry: int, masses: Array, plain: bool) -> tuple[Array | None, float]:
        """The factor on each unit's influence, if an entry needs one, and its degrees of freedom."""
        count = self.design.n_units
        factors = None if plain else jackknife_factors(masses, count)
        degrees = count - 1.0 if factors is None else degrees_of_uneven(masses)
        if leaning := self._leanings.get(entry):
            own = leaning.factors(1.0 if factors is None else factors, degrees, count)
            if own is not None:
                self.leaning[entry] = True
                return own, min(degrees, leaning.degrees)
        return factors, degrees


class BlockVariance:
    """The same for a matrix of influence values that is mostly zero, and too large to hold.

    `blocks()` gives the variances of a few of its columns at a time.
    """

    def __init__(self, design: Design, blocks: Callable[[], Iterator[Variance]]) -> None:
        self.design, self._parts = design, blocks

    @cached_property
    def leaning(self) -> Mask:
        return np.concatenate([each.leaning for each in self._parts()])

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
    def _tails(self) -> Array:
        return np.hstack([[each.degrees, each.skewness] for each in self._parts()])

    @property
    def degrees(self) -> Array:
        return np.asarray(self._tails[0])

    @property
    def skewness(self) -> Array:
        return np.asarray(self._tails[1])

    @cached_property
    def joint_degrees(self) -> float:
        return min(each.joint_degrees for each in self._parts())

    @property
    def deviations(self) -> list[Array]:
        parts = zip(*(each.deviations for each in self._parts()), strict=True)
        return [np.hstack(each) for each in parts]

    @property
    def covariance(self) -> Array:
        if scheme := self.design.scheme:
            return scheme.covariance(self.deviations)
        blocks = [sparse.csr_array(self.design.totals(each.influence)) for each in self._parts()]
        totals = sparse.hstack(blocks, format="csr")
        count, size = totals.shape
        means, products = np.ravel(totals.sum(axis=0)) / count, np.zeros((size, size))
        for first in range(0, count, height := max(2**20 // size, 1)):
            centred = totals[first : first + height].toarray() - means
            products += centred.T @ centred
        return np.asarray(products * count / (count - 1) / self.design.count**2)


def jackknife_factors(masses: Array, n_units: int) -> Array | None:
    """What each unit's influence is multiplied by, or None if their masses are even enough.

    A unit with the share h of the mass draws the estimate towards itself, which shrinks its
    influence by 1 − h. For a mean, undoing that gives the leave-one-out jackknife. Of the `n_units`
    that the standard error counts, those that do not inform the estimate have no mass.
    """
    total, count = masses.sum(), np.count_nonzero(masses)
    if count < 2 or masses.max() < (1 - 1 / LEAST_GAIN) * total:
        return None
    shares = masses / total
    factors = np.sqrt((1 - 1 / count) * (1 - 1 / n_units)) / (1 - np.minimum(shares, 0.99))
    # The variances of the units' totals in a mean, if each unit has a level of its own.
    variances = shares**2 * (1 - 2 * shares + shares @ shares)
    return factors if variances @ factors**2 > LEAST_GAIN**2 * variances.sum() else None


def degrees_of_uneven(masses: Array) -> float:
    """Satterthwaite's degrees of freedom, and at most one less than the units with any mass.

    A cluster's variance grows as its mass if its rows are independent, and as the square if they
    are all alike. Few clusters cannot show which, so the power is taken halfway.
    """
    count = np.count_nonzero(masses)
    return 1.0 if count < 2 else min(effective_size((masses / masses.max()) ** 1.5), count - 1.0)


def skewness_of(totals: Array) -> Array:
    """For each column of the units' influence, the skewness of its mean, or zero if that is slight.

    It is zero too where both tails are long: a sample of those is skewed only by accident, and its
    interval covers.
    """
    found = np.zeros(totals.shape[1])
    for position, column in enumerate(totals.T if len(totals) >= FEWEST_FOR_SKEW else ()):
        column = column - column.mean()
        if 0 < (length := np.linalg.norm(column)) < np.inf:
            column /= length
            cubes = column * column * column
            if cubes.sum() ** 2 > 1 / MANY_DEGREES and _one_sided(cubes):
                found[position] = cubes.sum()
    return found


def degrees_by_skew(skewness: Array, count: int) -> Array:
    """The degrees of freedom that are left to the means of `count` units by their skewness γ.

    A 95% interval misses about as often as if it had 1 / γ² degrees of freedom and took no account
    of them (Edgeworth's expansion). For a rare event that is the number of events.
    """
    degrees = np.maximum(1 / (skewness**2 + 1 / max(count - 1, 1)), FEWEST_BY_SKEW)
    return np.where(skewness != 0, degrees, np.inf)


def degrees_by_spread(totals: Array) -> Array:
    """For each column of the units' influence, Satterthwaite's degrees of freedom of its variance.

    Under a kernel a few dozen units make up the variance, however many there are in all.
    """
    squares = ((totals - totals.mean(axis=0)) ** 2).T
    degrees = np.array([2 * effective_size(each) if each.any() else np.inf for each in squares])
    # A band lies further out in the tails, where Student's distribution differs for longer.
    return np.where(degrees < 2 * MANY_DEGREES, np.maximum(degrees, FEWEST_BY_SKEW), np.inf)


def _one_sided(cubes: Array) -> bool:
    """Whether one tail is the long one, even without its largest value: an outlier is no tail."""
    rest = np.delete(cubes, np.abs(cubes).argmax()) * np.sign(cubes.sum())
    return bool(rest.sum() > ONE_SIDED * np.abs(rest).sum())
