"""Intervals and tests for risks that rest on few events, and for their sums and differences.

A risk gets Wilson's interval at its effective size. A sum of risks adds, in squares, each one's
distance to the end that moves the sum in the same direction (Newcombe's hybrid score interval).
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from skeif.inference.sources import Sources, of_kind
from skeif.utils.arrays import Array

# Of an estimate. At a skewness of 0.1, the plain 95% interval misses 3.3% on one side.
MOST_SKEWNESS = 0.1
FEW_EVENTS = 10
DOUBT = 3  # events' worth of belief that adjusting gains nothing
HALVINGS = 52


@dataclass(frozen=True, eq=False)
class Risk:
    """A probability, its standard error, and the number of independent trials that it is worth.

    One whose events are not `few` needs Wilson's interval only beside another, whose skewness its
    own offsets.
    """

    value: float
    stderr: float
    size: float
    few: bool = True

    @classmethod
    def of(cls, value: float, stderr: float, rows: float, events: float, excess: float) -> "Risk":
        """From a standard error whose square is `excess` times a binomial one's, for plain rows.

        `rows` is their effective number. The rarer outcome has `events`, and few of those cannot
        show that the risk is worth more than its rows.
        """
        value = float(np.clip(value, 0, 1))
        if not events:
            return cls(value, stderr, rows)
        # An adjusted risk can come out near zero in spite of an event, which its stderr still shows.
        spread = max(value * (1 - value), stderr * (1 - stderr) / excess, np.finfo(float).tiny)
        effect = rows * stderr**2 / excess / spread
        return cls(value, stderr, rows / max(effect, (events * effect + DOUBT) / (events + DOUBT)))

    @property
    def is_flat(self) -> bool:
        """Whether its influence shows nothing of its uncertainty."""
        return self.stderr < 1e-12

    def reach(self, width: Array, side: Array) -> Array:
        """How far its interval at the critical value `width` goes down (side −1) or up (1)."""
        p, pull = self.value, width**2 / self.size
        half = np.sqrt(pull * (p * (1 - p) + pull / 4))
        return np.asarray((half + side * pull * (0.5 - p)) / (1 + pull))


def are_few(events: float, others: float) -> bool:
    """Whether a risk's estimate is too skewed for the plain interval. `events` are the rarer outcome."""
    share = events / (events + others)
    return events < FEW_EVENTS or (1 - 2 * share) ** 2 > MOST_SKEWNESS**2 * events * (1 - share)


def averaged(repeats: Sequence[Sources]) -> Sources:
    """The first repeat's sources, with each risk replaced by its mean over all."""
    risks = [list(of_kind(each, Risk)) for each in repeats]
    if len(set(map(len, risks))) > 1:
        return repeats[0]
    means = {same[0]: _mean_of(same) for same in zip(*risks, strict=True)}
    return {means.get(source, source): slopes for source, slopes in repeats[0].items()}


def _mean_of(risks: Sequence[Risk]) -> Risk:
    value, stderr, size, few = np.mean([astuple(each) for each in risks], axis=0)
    return Risk(value, stderr, size, bool(few))


def beyond_lines(sources: Sources) -> Sources:
    """What is kept by a function that bends, such as a ratio, whose interval is made otherwise."""
    return {s: slopes for s, slopes in sources.items() if not isinstance(s, Risk) or s.is_flat}


@dataclass(frozen=True, eq=False)
class Hybrid:
    """The interval of estimates that have these derivatives in some risks, and these standard errors."""

    risks: Mapping[Risk, Array]
    value: Any
    stderr: Any

    def ends(self, width: Any) -> Array:
        return np.array([self.value + side * self._reach(width, side) for side in (-1, 1)])

    def statistic(self, null: Any) -> Array:
        """The critical value at which an end meets `null`, with the sign of `value - null`."""
        gap = np.asarray(self.value - null)
        side = np.where(gap > 0, -1, 1)
        # The search is for the angle, since the critical value has no upper bound.
        lower, upper = np.zeros(gap.shape), np.full(gap.shape, np.pi / 2)
        for _ in range(HALVINGS):
            middle = (lower + upper) / 2
            short = self._reach(np.tan(middle), side) < np.abs(gap)
            lower, upper = np.where(short, middle, lower), np.where(short, upper, middle)
        return np.where(np.isnan(gap), np.nan, np.sign(gap) * np.tan(lower))

    def _reach(self, width: Any, side: Any) -> Array:
        squares, apart = np.zeros((2, *np.shape(self.value)))
        for risk, slopes in self.risks.items():
            slope = slopes[..., 0]
            squares = squares + (slope * risk.reach(width, side * np.sign(slope))) ** 2
            apart = apart + (slope * risk.stderr) ** 2
        # Other terms and covariances add to the variance of the risks apart, or cancel a share.
        rest = np.square(self.stderr) - apart
        cancelled = np.maximum(-rest, 0) / np.maximum(apart, 1e-20)
        return np.asarray(np.sqrt(squares * (1 - cancelled) + width**2 * np.maximum(rest, 0)))
