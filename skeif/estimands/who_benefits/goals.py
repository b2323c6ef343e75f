"""What a treatment rule aims at, and which rows it treats when it may not treat them all."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from skeif.data import Sample, Variable
from skeif.estimands.who_benefits.ranking import ROUNDING, Ranking, rankings
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array, Positions


def check_cost(cost: Any) -> None:
    amounts = cost.values() if isinstance(cost, Mapping) else [cost]
    if not all(isinstance(each, Real) and np.isfinite(float(each)) for each in amounts):
        raise ValueError(
            "cost must be a finite number in the outcome's units, or a dict from levels of the "
            f"treatment to such numbers; got {reprlib.repr(cost)}."
        )


def check_budget(budget: Any) -> None:
    is_number = isinstance(budget, Real) and not isinstance(budget, bool)
    if budget is not None and not (is_number and 0 < budget <= 1):
        raise ValueError(
            "budget must be None, or the largest share of rows to treat, above 0 and at most 1; "
            f"got {budget!r}. For 20%, use 0.2."
        )


@dataclass(frozen=True, eq=False)
class Goal:
    """The `arms` to choose from, the `cost` of each, and whether low outcomes are the good ones."""

    arms: Variable
    cost: Any = 0.0
    minimize: bool = False

    @property
    def sign(self) -> int:
        return -1 if self.minimize else 1

    @property
    def costs(self) -> Array:
        """Each arm's cost. One number is that of every arm but the reference."""
        costs = np.zeros(len(self.arms.levels))
        if isinstance(self.cost, Mapping):
            for level, amount in self.cost.items():
                costs[self.arms.code(level, "The cost's key")] = amount
        else:
            costs[self.arms.others] = self.cost
        return costs

    @property
    def charges(self) -> Array:
        """What each arm's cost adds to the outcome: it always makes it worse."""
        return -self.sign * self.costs

    def extra_cost(self, code: int) -> float:
        return float(self.costs[code] - self.costs[self.arms.reference])

    def benefit(self, effect: Array, code: int) -> Array:
        """How much better than the reference an arm with this effect is, after its cost."""
        return self.sign * effect - self.extra_cost(code)

    def column(self, code: int) -> str:
        """The column of an arm's learned effect. A benefit's says what it is net of."""
        arms, cost = self.arms, self.extra_cost(code)
        terms = [f"{arms.texts[code]} vs {arms.texts[arms.reference]}"]
        terms += [f"cost={cost:.12g}"] * bool(cost) + ["minimize"] * self.minimize
        return column_name("benefit" if terms[1:] else "effect", ", ".join(terms))


def best_treatment(benefits: Mapping[int, Array]) -> tuple[Positions, Array]:
    """Each row's best arm among those in `benefits`, and its benefit."""
    table = np.column_stack(list(benefits.values()))
    return np.array(list(benefits))[table.argmax(axis=1)], table.max(axis=1)


def over_budget(
    sample: Sample, benefit: Array, budget: float | None, fold: Positions | None = None
) -> list[Ranking]:
    """The rankings by benefit, one per later fold, in which more rows benefit than may be treated."""
    if budget is None:
        return []
    ranked = rankings(sample, benefit, fold)
    return [each for each in ranked if each.mass[each.priorities > 0].sum() > budget + ROUNDING]
