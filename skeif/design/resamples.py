"""Draw whole units with replacement, for the bootstrap, or draw weights for them."""

import numpy as np

from skeif.design.sampling import Design
from skeif.utils.arrays import Array, Positions


class Resampler:
    """Draws a design's units. `origins` gives each row of a longer table its row there, or −1."""

    def __init__(self, design: Design, origins: Positions | None = None) -> None:
        rows = np.arange(design.count) if origins is None else np.flatnonzero(origins >= 0)
        units = design.units if origins is None else design.units[origins[rows]]
        self._order, self.sizes = rows[np.argsort(units, kind="stable")], np.bincount(units)

    def draw(self, rng: np.random.Generator) -> Positions:
        """As many units as there are."""
        return rng.integers(len(self.sizes), size=len(self.sizes))

    def rows(self, drawn: Positions) -> Positions:
        """The rows of the drawn units, one unit after another."""
        sizes = self.sizes[drawn]
        starts = np.cumsum(self.sizes)[drawn] - np.cumsum(sizes)
        return self._order[np.repeat(starts, sizes) + np.arange(sizes.sum())]

    def counts(self, drawn: Positions) -> Array:
        """How often each row was drawn."""
        return 1.0 * np.bincount(self.rows(drawn), minlength=len(self._order))


def random_weights(design: Design, rng: np.random.Generator) -> Array:
    """The rows' weights in a Bayesian bootstrap of the units, which leaves no row out."""
    ways = design.ways or [design.units]
    return np.asarray(np.prod([rng.standard_exponential(w.max() + 1)[w] for w in ways], axis=0))
