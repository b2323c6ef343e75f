"""What a treatment rule aims at, and which rows it treats when it may not treat them all."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from skeif.data import Sample, Variable
from skeif.estimands.who_benefits.ranking import ROUNDING, Ranking, rankings
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array, Positions


def check_cost(cost: Any) -> None:
    amounts = cost.values() if isinstance(cost, Mapping) else [cost]
    numbers = (each for each in amounts if not isinstance(each, str))
    if not all(isinstance(each, Real) and np.isfinite(float(each)) for each in numbers):
        raise ValueError(
            "cost must be a finite number in the outcome's units, the name of a column of X that "
            "holds each row's, or a dict from levels of the treatment to either; got "
            f"{reprlib.repr(cost)}."
        )


def check_spend(spend: Any, cost: Any, budget: Any) -> None:
    if spend is None:
        return
    if isinstance(spend, bool) or not (isinstance(spend, Real) and 0 <= float(spend) < np.inf):
        raise ValueError(
            "spend must be None, or the most that may be spent per row on average: one number, "
            f"zero or more; got {reprlib.repr(spend)}. Divide a total by the number of rows."
        )
    if not any(cost.values() if isinstance(cost, Mapping) else [cost]):
        raise ValueError(
            "spend caps what treating costs, but cost is zero. Give cost= too, or cap the share "
            "of rows that are treated with budget=."
        )
    if budget is not None:
        raise ValueError(
            "budget and spend order the rows differently, by benefit and by benefit over cost, so "
            "the rule takes only one. Keep the cap that binds first."
        )


def costs_by_arm(arms: Variable, cost: Any) -> list[Any]:
    """Each arm's number or column name. A single one is that of every arm but the reference."""
    if not isinstance(cost, Mapping):
        return [0.0 if code == arms.reference else cost for code in range(len(arms.levels))]
    given = {arms.code(level, "The cost's key"): amount for level, amount in cost.items()}
    return [given.get(code, 0.0) for code in range(len(arms.levels))]


def check_budget(budget: Any) -> None:
    is_number = isinstance(budget, Real) and not isinstance(budget, bool)
    if budget is not None and not (is_number and 0 < budget <= 1):
        raise ValueError(
            "budget must be None, or the largest share of rows to treat, above 0 and at most 1; "
            f"got {budget!r}. For 20%, use 0.2."
        )


@dataclass(frozen=True, eq=False)
class Goal:
    """The `arms` to choose from, the `cost` of each, and whether low outcomes are the good ones.

    A cost that names a column counts only if its arm is in `by_row`, which holds that column.
    """

    arms: Variable
    cost: Any = 0.0
    minimize: bool = False
    by_row: Mapping[int, Variable] = field(default_factory=dict)

    @property
    def sign(self) -> int:
        return -1 if self.minimize else 1

    @property
    def costs(self) -> Array:
        """Each arm's cost, where that is one number."""
        given = costs_by_arm(self.arms, self.cost)
        return np.array([0.0 if isinstance(each, str) else each for each in given], dtype=float)

    def extra_cost(self, code: int, rows: Any = slice(None)) -> Any:
        """What an arm costs beyond the reference: a number, or one for each of the `rows`."""
        own, reference = (
            self.by_row[each].values[rows] if each in self.by_row else float(self.costs[each])
            for each in (code, self.arms.reference)
        )
        return own - reference

    def benefit(self, effect: Array, code: int, rows: Any = slice(None)) -> Array:
        """How much better than the reference an arm with this effect is, after its cost."""
        return np.asarray(self.sign * effect - self.extra_cost(code, rows))

    def column(self, code: int) -> str:
        """The column of an arm's learned effect. A benefit's says what it is net of."""
        arms, pair = self.arms, (code, self.arms.reference)
        cost = self.costs[code] - self.costs[arms.reference]
        terms = [f"{arms.texts[code]} vs {arms.texts[arms.reference]}"]
        terms += [f"cost={cost:.12g}"] * bool(cost)
        terms += [
            f"cost of {arms.texts[a]}={self.by_row[a].name}" for a in pair if a in self.by_row
        ]
        terms += ["minimize"] * self.minimize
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
