"""How large an effect an experiment can find, and how large an experiment an effect needs.

Both suppose that the next experiment is like the fit's but for its size, so that the standard error
falls with the root of the number of units. Each is planned on its test's scale: plain, log or logit.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.diagnostics.arguments import check_count, estimate_of
from skeif.inference import Estimate, intervals, sequential

MOST_UNITS = 10**15


@dataclass(frozen=True)
class Pilot:
    """One estimate, and the test that a larger or smaller experiment will make of it."""

    result: Estimate
    power: float
    alpha: float
    alternative: str

    def __post_init__(self) -> None:
        if np.isnan(self.result.null):
            raise ValueError(
                "This estimate is a level, with no value that means no effect. Plan for a contrast, "
                "or name the value to test against: fit.result_.against(0.5)."
            )
        if not self.result.stderr > 0 or (self._logged and not self._side(self.result.value) > 0):
            raise ValueError(
                f"{self.result!r} shows nothing of the noise on the scale of its test. Plan from a "
                "table with more rows or more events."
            )

    @property
    def units(self) -> int:
        return sequential.units_of(self.result._design)

    @property
    def _logged(self) -> bool:
        return bool(self.result._scale.has("log"))

    def _side(self, value: float) -> float:
        """A ratio over the null's."""
        origin = self.result._scale.origin
        return float((value - origin) / (self.result.null - origin))

    def _above(self, value: float) -> float:
        """How far the pilot's estimate lies above `value`, as its test measures that."""
        return float(self.result._scale.distance(self.result.value, self.result.stderr, value))

    def reach(self, n: int) -> float:
        """The distance from the null, so measured, that `n` units find with the power."""
        result, growth, one_sided = self.result, n / self.units, self.alternative != "two-sided"
        degrees = max(min((float(result._degrees) + 1) * growth, n) - 1, 1)
        if result._progress is None:
            critical = intervals.statistic_at(self.alpha / (1 if one_sided else 2), degrees)
        else:
            progress = result._progress * growth
            critical = sequential.critical_value(self.alpha, degrees, progress, one_sided)
        multiple = critical + intervals.statistic_at(1 - self.power, degrees)
        return float(multiple * result.stderr / growth**0.5)

    def effect(self, n: int) -> float:
        result, step = self.result, self.reach(n) * (-1 if self.alternative == "less" else 1)
        multiple = np.asarray((step - self._above(result.null)) / result.stderr)
        return float(result._scale.ends(result.value, result.stderr, multiple))

    def size(self, effect: Any) -> int:
        null = self.result.null
        if (
            isinstance(effect, bool)
            or not isinstance(effect, Real)
            or not np.isfinite(float(effect))
        ):
            raise ValueError(f"effect must be a finite number, got {effect!r}.")
        effect = float(effect)
        if self._logged and self._side(effect) <= 0:
            raise ValueError(
                f"effect={effect:g} stands for a ratio of zero or less. Give it as the fit reports "
                "it: a fall of 5% is a ratio of 0.95, and a lift of -0.05."
            )
        if effect == null or self.alternative == ("less" if effect > null else "greater"):
            raise ValueError(
                f"No experiment finds effect={effect:g} by a test against {null:g} with "
                f"alternative={self.alternative!r}. Give an effect on the side that is tested."
            )
        distance = abs(self._above(null) - self._above(effect))
        if np.isinf(self._above(effect)):
            raise ValueError(
                f"effect={effect:g} is not strictly inside the range of this probability. Give it "
                f"as the fit reports it, where no effect is {null:g}."
            )
        found = bisect_left(range(MOST_UNITS), True, 2, key=lambda n: self.reach(n) <= distance)
        if found == MOST_UNITS:
            raise ValueError(
                f"effect={effect:g} needs over {MOST_UNITS:.0e} units. Check its units."
            )
        return found


def detectable_effect(
    fit: Any,
    n: int | None = None,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    alternative: str = "two-sided",
) -> Any:
    """The smallest effect that an experiment like this one finds with probability `power`.

    It has the fit's variance reduction, shares of the arms and sizes of clusters, and supposes
    that the effect leaves the variance as the fit found it.

    Parameters
    ----------
    fit : fitted estimand or Estimate
        A pilot, or past data with arms drawn at random. For a `sequential` estimate the power is
        that of the look at `n` units alone, to which earlier looks add.
    n : int, optional
        The units in all arms together: clusters if there are any, and else rows. By default the fit's.
    power, alpha : float
        The probability of finding the effect, and the level of each entry's test.
    alternative : {"two-sided", "less", "greater"}
        The test's. The effect lies above the null, except for "less".

    Returns
    -------
    float, or a Series by label
        In the terms of the estimate: a difference, a ratio such as 1.05, or a lift such as 0.05.
    """
    if n is not None:
        check_count(n)
        if n < 2:
            raise ValueError("n must be 2 or more: one unit has no standard error.")
    pilots, index = _pilots(fit, power, alpha, alternative)
    found = [each.effect(n or each.units) for each in pilots]
    return found[0] if index is None else pd.Series(found, index, name="detectable effect")


def units_needed(
    fit: Any,
    effect: Any,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    alternative: str = "two-sided",
) -> Any:
    """The size at which an experiment like this one finds `effect` with probability `power`.

    Parameters
    ----------
    fit : fitted estimand or Estimate
    effect : float, or one for each label
        In the terms of the estimate: a difference, a ratio such as 1.05, or a lift such as 0.05.
        A mapping or a Series is matched by label.
    power, alpha, alternative
        As in `detectable_effect`, whose inverse this is.

    Returns
    -------
    int, or a Series by label
        The units in all arms together: clusters if there are any, and else rows.
    """
    pilots, index = _pilots(fit, power, alpha, alternative)
    if index is None:
        return pilots[0].size(effect)
    if isinstance(effect, Mapping | pd.Series):
        given = dict(effect.items())
        effects = [given[label] for label in index if label in given]
    else:
        effects = list(effect) if np.ndim(effect) else [effect] * len(index)
    if len(effects) != len(index):
        raise ValueError(f"effect must be one number, or one for each of the labels {list(index)}.")
    found = [pilot.size(each) for pilot, each in zip(pilots, effects, strict=True)]
    return pd.Series(found, index, name="units needed")


def _pilots(fit: Any, power: float, alpha: float, alternative: str) -> tuple[list[Pilot], Any]:
    """One for each entry, and the index of a vector's labels."""
    result = estimate_of(fit)
    intervals.check_alpha(alpha)
    intervals.check_alternative(alternative)
    if not isinstance(power, Real) or not alpha < power < 1:
        raise ValueError(f"power must lie between alpha and 1, got {power!r}. For 80%, use 0.8.")
    if result._design.has_finite_population:
        raise ValueError(
            "With population_size the variance does not fall in proportion to the sample's size. "
            "Plan from a fit without it."
        )
    entries = [result] if result.labels is None else list(result)
    index = None if result.labels is None else pd.Index(result.labels, tupleize_cols=False)
    return [Pilot(each, power, alpha, alternative) for each in entries], index
