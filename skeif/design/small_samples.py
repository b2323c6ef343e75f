"""Corrections for an estimate that rests on few clusters or rows, however many there are in all.

A unit is a cluster, or else a row, and its mass is its total weight. Each correction is left out
where it would change the interval by less than about 2%.
"""

import numpy as np

from skeif.utils.arrays import Array, effective_size

LEAST_GAIN = 1.02  # in the standard error, below which units count as even
MANY_DEGREES = 50  # from which Student's distribution counts as the normal
FEWEST_FOR_SKEW = 40  # units, below which their skewness is mostly noise
ONE_SIDED = (
    0.85  # the third moment's share of the absolute one, from which one tail is the long one
)
FEWEST_BY_SKEW = 4  # degrees of freedom, below which the expansion behind them fails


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


def degrees_by_skew(totals: Array) -> Array:
    """For each column of the units' influence, the degrees of freedom that its skewness leaves.

    With skewness γ, a 95% interval misses about as often as if it had n / γ² degrees of freedom
    and took no account of them (Edgeworth's expansion). For a rare event that is the number of
    events. The result is infinite where it would be large, and where both tails are long: a
    sample of those is skewed only by accident, and its interval covers.
    """
    count, degrees = len(totals), np.full(totals.shape[1], np.inf)
    for position, column in enumerate(totals.T if count >= FEWEST_FOR_SKEW else ()):
        column = column - column.mean()
        if 0 < (length := np.linalg.norm(column)) < np.inf:
            column /= length
            cubes = column * column * column
            if (lost := cubes.sum() ** 2) > 1 / MANY_DEGREES and _one_sided(cubes):
                degrees[position] = max(1 / (lost + 1 / (count - 1)), FEWEST_BY_SKEW)
    return degrees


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
