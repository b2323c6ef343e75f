"""A stratified sample of units, drawn with or without replacement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skeif.design.scheme import Scheme, held, sums_by
from skeif.utils.arrays import Array, Mask, Positions


@dataclass(frozen=True, eq=False)
class Strata(Scheme):
    """V = Σ_h (1 − f_h) · n_h / (n_h − 1) · Σ_i (t_hi − t̄_h)², for the units' totals t.

    A unit with no row at hand, or with none that has weight, counts with a total of zero.

    Attributes
    ----------
    units : array
        Each row's sampling unit.
    stratum_of : array
        Each unit's stratum.
    fractions : array
        Each stratum's share of its population that was drawn, or 0 if that is unknown.
    """

    units: Positions
    stratum_of: Positions
    fractions: Array

    @classmethod
    def of(
        cls,
        units: Positions,
        strata: Positions,
        labels: Sequence[Any],
        population: Array | None,
        counted: Mask | None,
    ) -> Self:
        """From each row's unit, stratum and population size. `labels` name the strata, if given."""
        stratum_of = np.zeros(int(units.max()) + 1, np.intp)
        stratum_of[units] = strata
        sizes = np.bincount(stratum_of)
        fractions = np.zeros(len(sizes))
        if population is not None:
            fractions = sizes / _population_sizes(population, strata, labels, sizes)
        lonely = (sizes == 1) & (fractions < 1) & (np.bincount(strata, counted) > 0)
        if lonely.any():
            raise ValueError(
                f"There is only one sampling unit in {_named(labels, lonely)}, so nothing shows how "
                "its units vary. Merge it with a similar stratum or, if the unit was certain to be "
                "drawn, give it a population_size of 1. If you dropped rows to study a "
                "subpopulation, keep them with a sample_weight of zero."
            )
        return cls(units, stratum_of, fractions)

    @property
    def sizes(self) -> Positions:
        """The number of units in each stratum."""
        return np.bincount(self.stratum_of)

    def deviations(self, columns: Array, counted: Mask | None) -> list[Array]:
        sizes, totals = self.sizes, sums_by(self.units, columns, len(self.stratum_of))
        totals -= (sums_by(self.stratum_of, totals) / sizes[:, None])[self.stratum_of]
        factors = np.sqrt((1 - self.fractions) * sizes / np.maximum(sizes - 1, 1)) / len(columns)
        return [totals * factors[self.stratum_of, None]]

    def _counts(self, counted: Mask | None) -> tuple[int, int]:
        units = held(self.units, counted)
        return len(units), len(held(self.stratum_of[units], None))

    def degrees(self, counted: Mask | None) -> int:
        units, strata = self._counts(counted)
        return units - strata

    def is_census(self, counted: Mask | None) -> bool:
        """Whether every stratum that has any weight was drawn whole."""
        return bool((self.fractions[self.stratum_of[held(self.units, counted)]] == 1).all())

    def take(self, rows: Positions) -> Self:
        return replace(self, units=self.units[rows])

    def joined(self, other: Self) -> Self | None:
        mine, theirs = ((each.units, each.stratum_of, each.fractions) for each in (self, other))
        return self if all(map(np.array_equal, mine, theirs)) else None

    def per_row(self) -> dict[str, np.ndarray]:
        return {"strata": self.stratum_of[self.units]}

    def text(self, counted: Mask | None) -> str:
        units, strata = self._counts(counted)
        text = f"a survey of {units:,} sampling units"
        text += f" in {strata:,} strata" if strata > 1 else " in one stratum"
        return text + ", with a finite-population correction" * bool(self.fractions.any())

    def factors(self, number: int, rng: np.random.Generator) -> Array:
        """Rao and Wu's bootstrap, which draws n − 1 of a stratum's n units."""
        sizes, order = self.sizes, np.argsort(self.stratum_of, kind="stable")
        of_draw = np.repeat(np.arange(len(sizes)), sizes - 1)
        drawn = order[(np.cumsum(sizes) - sizes)[of_draw] + rng.integers(sizes[of_draw])]
        scale = (sizes / np.maximum(sizes - 1, 1))[self.stratum_of]
        root = (np.sqrt(1 - self.fractions) * (sizes > 1))[self.stratum_of]
        factors = 1 - root + root * scale * np.bincount(drawn, minlength=len(order))
        return np.asarray(factors[self.units])


def _population_sizes(
    population: Array, strata: Positions, labels: Sequence[Any], sizes: Positions
) -> Array:
    own = np.zeros(len(sizes))
    own[strata] = population
    if (varies := np.bincount(strata, own[strata] != population) > 0).any():
        raise ValueError(
            f"population_size varies within {_named(labels, varies)}. It must be the number of "
            "sampling units that the row's stratum has in the population: check it, and strata=."
        )
    if (small := own < sizes).any():
        first = small.argmax()
        hint = "Give the number of sampling units in the population, and their labels as clusters=."
        if own.max() <= 1:
            hint = "If these are sampling fractions, divide the number of sampled units by them."
        raise ValueError(
            f"population_size is smaller than the sample in {_named(labels, small)}: it is "
            f"{own[first]:g} where {sizes[first]} units were drawn. {hint}"
        )
    return own


def _named(labels: Sequence[Any], found: Mask) -> str:
    if not labels:
        return "the sample's one stratum"
    names = [repr(labels[j]) for j in np.flatnonzero(found).tolist()]
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return f"{'stratum' if len(names) == 1 else 'the strata'} {', '.join(names[:8])}{more}"
