"""Costs that differ by row, and the order in which a cap on spending is used up."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skeif import tables
from skeif.data import Sample, Variable, coding
from skeif.data.taking import find_column
from skeif.estimands.who_benefits.goals import costs_by_arm
from skeif.estimands.who_benefits.ranking import ROUNDING, Ranking, ranked_together
from skeif.utils.arrays import Array, Positions


def cost_positions(sample: Sample, cost: Any) -> dict[int, int]:
    """For each arm whose cost is a column, the position of that column among the covariates."""
    schema, found = sample.schema, {}
    for code, name in enumerate(costs_by_arm(sample["treatment"], cost)):
        if not isinstance(name, str):
            continue
        if schema.names is None:
            raise ValueError(f"cost={name!r} names a column, but X has none. Pass a data frame.")
        if (position := find_column(schema.names, name, "cost")) not in schema.covariates:
            raise ValueError(
                f"cost={name!r} names a column that has another role too. Give the costs a column "
                "of their own."
            )
        found[code] = schema.covariates.index(position)
    return found


def read_costs(covariates: tables.Table, positions: Mapping[int, int]) -> dict[int, Array]:
    """The rows' costs, for each arm in `positions`."""
    columns = {
        position: tables.map_rows(_as_costs, tables.take_columns(covariates, [position]))
        for position in set(positions.values())
    }
    for values in columns.values():
        if (absent := ~np.isfinite(values)).any():
            raise ValueError(
                f"cost is missing or infinite in {absent.sum()} of {len(values)} rows, the first at "
                f"position {absent.argmax()}. Every row needs what treating it would cost, also "
                "one that was not treated."
            )
    return {code: columns[position] for code, position in positions.items()}


def _as_costs(table: tables.Table) -> Array:
    return coding.numbers(tables.get_column(table, 0), "cost")


def with_costs(sample: Sample, cost: Any) -> Sample:
    """The sample with the columns that `cost` names as variables. They stay covariates too."""
    arms, names = sample["treatment"], costs_by_arm(sample["treatment"], cost)
    costs = read_costs(sample.X, cost_positions(sample, cost))
    for code, values in costs.items():
        charged = np.isin(arms.values, [a for a in costs if names[a] == names[code]])
        sample.check_once(("cost", code), partial(_refuse_spent, names[code], values, charged))
    added = {f"cost[{code}]": (Variable(names[code], values),) for code, values in costs.items()}
    return replace(sample, variables={**sample.variables, **added}) if added else sample


def _refuse_spent(name: str, costs: Array, charged: np.ndarray) -> None:
    if not charged.all() and not costs[~charged].any() and np.mean(costs[charged] != 0) > 0.5:
        raise ValueError(
            f"cost={name!r} is zero in every row that did not get the treatment, so it records "
            "what was spent. The rule needs what treating each row would cost, as known beforehand."
        )


def row_costs(sample: Sample) -> dict[int, Variable]:
    """What `with_costs` added, by arm."""
    codes = range(len(sample["treatment"].levels))
    return {code: each for code in codes if (each := sample.get(f"cost[{code}]")) is not None}


class Step(NamedTuple):
    """For each row, a move from one arm to a dearer one. A row with none left has no `price`."""

    start: Positions
    end: Positions
    price: Array
    ratio: Array  # the benefit that it adds, over its price


@dataclass(frozen=True, eq=False)
class Ladder:
    """Each row's `cheapest` arm, and its `steps` up from there, whose ratios never rise.

    Taking all steps with a ratio above λ gives each row the arm with the most benefit − λ · cost,
    which is the best rule for what it spends. With two arms there is one step.
    """

    cheapest: Positions
    least: Array  # the cost of that arm
    steps: Sequence[Step]

    @classmethod
    def of(cls, benefits: Array, costs: Array, reference: int) -> "Ladder":
        """From tables with a line for each arm. Of arms that are as good, the reference is taken."""
        rows, least = np.arange(benefits.shape[1]), costs.min(axis=0)
        among = np.where(costs == least, benefits, -np.inf)
        at = cheapest = np.where(among[reference] == among.max(axis=0), reference, among.argmax(0))
        steps, ceiling = [], np.inf
        while (dearer := (prices := costs - costs[at, rows]) > 0).any():
            gains = benefits - benefits[at, rows]
            ratios = np.divide(gains, prices, out=np.full(prices.shape, -np.inf), where=dearer)
            end = np.where(dearer.any(axis=0), ratios.argmax(axis=0), at)
            ceiling = np.minimum(ratios[end, rows], ceiling)  # rounding must not make one rise
            steps.append(Step(at, end, prices[end, rows], ceiling))
            at = end
        return cls(cheapest, least, steps)

    def over(self, spend: float, sample: Sample, fold: Positions | None = None) -> Iterator["Cap"]:
        """All rows, or each later `fold`, if the steps that are worth taking there cost too much."""
        if (least := sample.average(self.least)) > spend * (1 + 1e-9):
            raise ValueError(
                f"spend={spend:g} is less than the {least:g} per row that the cheapest levels cost. "
                "Raise it, or give each cost as what it adds to that of the reference."
            )
        if not self.steps:
            return
        prices = np.array([step.price for step in self.steps])
        ratios = np.array([step.ratio for step in self.steps])
        for rows in ranked_together(sample, fold):
            numbers, places = np.nonzero(prices[:, rows] > 0)
            own, weights = (numbers, rows[places]), sample.weights[rows]
            if not len(places):
                continue
            ranking = Ranking(sample, own[1], ratios[own], prices[own])
            left = max(weights @ (spend - self.least[rows]), 0.0)
            share = left / (sample.weights[own[1]] @ prices[own])
            if ranking.mass[ranking.priorities > 0].sum() > share + ROUNDING:
                yield Cap(rows, own, ranking, share)

    def allot(
        self, spend: float, sample: Sample, fold: Positions, scores: Array
    ) -> tuple[Array, Array]:
        """Each arm's share of each row, and the term m · (spent − spend) for the estimated cutoffs.

        Here m is what a unit of spending gains at a fold's cutoff, by the arms' `scores`.
        """
        rows = np.arange(len(sample))
        shares, slope = np.zeros(scores.shape), np.zeros(len(sample))
        shares[self.cheapest, rows], spent = 1.0, self.least.copy()
        taken = np.array([1.0 * (step.ratio > 0) for step in self.steps])
        gains = np.array([scores[each.end, rows] - scores[each.start, rows] for each in self.steps])
        prices = np.array([step.price for step in self.steps])
        for cap in self.over(spend, sample, fold):
            ranking = cap.ranking
            taken[cap.steps] = ranking.members(cap.share)[ranking.block]
            if cap.share > 0:
                means = ranking.block_means(gains[cap.steps] / prices[cap.steps])
                slope[cap.rows] = ranking.edge_mean(means, cap.share)
        for step, part in zip(self.steps, taken, strict=True):
            shares[step.start, rows] -= part
            shares[step.end, rows] += part
            spent += part * step.price
        return shares, slope * (spent - spend)


class Cap(NamedTuple):
    """The `ranking` of some rows' `steps`, and the `share` of their prices that may be paid."""

    rows: Positions
    steps: tuple[Positions, Positions]  # each one's number, and its row
    ranking: Ranking
    share: float
