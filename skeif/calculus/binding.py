"""Fit an expression to the data at hand: code its words, and check and expand what it sets."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from skeif.calculus import algebra, nodes
from skeif.calculus.algebra import add, indicator, multiply, number, relate, subtract
from skeif.calculus.conditioning import regress, substitute, tested_level
from skeif.calculus.derivation import Derivation, derive
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import ONE, Constant, Mean, Node, Regression, Variable
from skeif.calculus.observations import Observations
from skeif.calculus.printing import text
from skeif.calculus.slopes import differentiate, read_move
from skeif.data.variables import level_text
from skeif.exceptions import NotPathwiseDifferentiableError
from skeif.nuisances.ties import FEW_LEVELS


def derive_for(root: Node, data: Observations) -> Derivation:
    """The derivation of an estimand on these data, or a refusal."""
    binder = Binder(root, data)
    derivation = derive(binder.bind(root), binder.levels)
    for step in derivation.steps.values():
        for node, adjoint in step.unseen.items():
            _refuse_unseen(node, adjoint, binder.evaluate)
    return derivation


class Binder:
    """Rewrites an expression so that a discrete variable is only ever set to a level it has."""

    def __init__(self, root: Node, data: Observations) -> None:
        self.data, self.evaluate = data, Evaluator(data)
        self.bind = cache(partial(algebra.rewrite, change=self._change))
        named: list[Variable] = []
        for node in nodes.walk(root):
            named += [variable for variable, _ in getattr(node, "settings", ())]
            named += (tested_level(node) or ())[:1]
        found = {each: data.levels(each) or () for each in named}
        self.levels = {each: own for each, own in found.items() if 0 < len(own) <= FEW_LEVELS}

    def _change(self, node: Node) -> Node | None:
        if tested := tested_level(node):
            return indicator(np.equal, tested[0], self._coded(tested[0], Constant(tested[1])))
        if isinstance(node, nodes.Quantile):
            return replace(node, target=self.bind(node.target))
        return self._read(node) if isinstance(node, Mean | Regression) else None

    def _coded(self, variable: Variable, value: Node) -> Node:
        if not (isinstance(value, Constant) and algebra.is_word(value)):
            return self.bind(value)
        column = self.data.column(variable)
        if not column.levels:
            raise ValueError(
                f"{text(variable)} holds numbers, so it is never {value.value!r}. Give a number."
            )
        return number(column.code(value.value, f"For {text(variable)}, the value"))

    def _read(self, node: Mean | Regression) -> Node:
        """The mean or regression at its settings, as a sum over the levels that they can take."""
        absent = nodes.Covariates() if self.data.sample.X is None else None
        given = tuple(each for each in node.given if each != absent)
        settings = {each: self._coded(each, value) for each, value in node.settings}
        whole = regress(self.bind(node.target), given, self.levels)
        if isinstance(node, Regression) and node.along:
            self._require_continuous(node, node.along)
            whole = differentiate(whole, node.along)
        discrete = tuple(pair for pair in settings.items() if self._is_discrete(node, *pair))
        moved = [pair for pair in settings.items() if pair not in discrete]
        for variable, value in moved:
            self._check_move(node, variable, value, nodes.without(given, settings))
        if not discrete:
            return substitute(whole, settings)

        reached, complete = self._levels_reached(discrete)
        terms, covered = [], []
        for levels in reached:
            fixed = {each: number(level) for (each, _), level in zip(discrete, levels, strict=True)}
            self._require_rows(fixed)
            covered.append(multiply(*(indicator(np.equal, v, fixed[k]) for k, v in discrete)))
            terms.append(multiply(covered[-1], substitute(whole, settings | fixed)))
        if not terms:
            raise ValueError(
                f"{text(node)} is read at values that no row has. "
                + " ".join(self._list_levels(variable) for variable, _ in discrete)
                + " Choose levels that occur together in the data."
            )
        if not complete:
            beyond = nodes.Unseen(substitute(whole, settings), tuple(dict(discrete)))
            terms.append(multiply(subtract(ONE, add(*covered)), beyond))
        return add(*terms)

    def _levels_reached(self, settings: nodes.Settings) -> tuple[list[tuple[float, ...]], bool]:
        """The observed combinations of levels that the settings reach, and whether those are all."""
        evaluate, kept = self.evaluate, self.data.sample.weights > 0
        observed = pd.MultiIndex.from_arrays([self.data[each][kept] for each, _ in settings])
        wanted = pd.MultiIndex.from_arrays([evaluate.rows_of(value) for _, value in settings])
        levels, asked = (np.array(list(each.unique())) for each in (observed, wanted))
        reached, complete = np.zeros(len(levels), bool), True
        for row in asked:
            matches = relate(np.equal, levels, row).all(axis=1)
            reached, complete = reached | matches, complete and matches.any()
        return sorted(map(tuple, levels[reached].tolist())), complete

    def _require_rows(self, levels: Mapping[Variable, Constant]) -> None:
        sample = self.data.sample
        for variable, level in levels.items():
            rows = np.flatnonzero((self.data[variable] == level.value) & (sample.weights > 0))
            if sample.design.n_units_among(rows) > 1:
                continue
            column = self.data.column(variable)
            shown = column.levels[int(level.value)] if column.levels else level.value
            raise ValueError(
                f"Level {level_text(shown)} of {column.name} "
                f"{'has 1 row' if len(rows) == 1 else 'lies in one cluster'}: too few for folds or "
                "a standard error. Merge it with another level, or drop its rows."
            )

    def _list_levels(self, variable: Variable) -> str:
        levels = self.data.column(variable).levels or self.data.levels(variable) or ()
        return f"{text(variable)} takes the values {', '.join(map(level_text, levels))}."

    def _is_discrete(self, node: Node, variable: Variable, value: Node) -> bool:
        levels = self.data.levels(variable)
        if nodes.holds(value.free, variable):
            if levels is None or len(levels) <= FEW_LEVELS:
                return levels is not None
            return bool(np.isin(self.evaluate.rows_of(value), levels).all())
        if levels is None:
            name = text(variable)
            raise NotPathwiseDifferentiableError(
                f"{text(node)} is a regression at one value of {name}, which has "
                f"{len(np.unique(self.data[variable]))} distinct values and so looks continuous. Its "
                "influence function has infinite variance, and it has no root-n estimator. Estimate "
                f"a shift, .at({name}, {name} + d), or the average of .derivative({name}); or use "
                "PartiallyLinearEffect or DoseResponseCurve."
            )
        return True

    def _check_move(self, node: Node, variable: Variable, value: Node, still: nodes.Given) -> None:
        name = text(variable)
        move = read_move(nodes.Riesz((*still, variable), variable, value))
        if move is None or not np.isfinite(self.evaluate.rows_of(move.coordinate)).all():
            raise ValueError(
                f"{text(node)} moves the continuous {name} in a way that is not supported. It can "
                f"be {name} + d, where d is a number or a function of the other given variables "
                f"that is never zero, or c * {name} where both are positive. To move only some "
                "rows, weight the moved regression by their indicator."
            )

    def _require_continuous(self, node: Regression, variable: Variable) -> None:
        levels = self.data.levels(variable)
        if levels and len(levels) <= FEW_LEVELS:
            raise ValueError(
                f"{text(node)} needs a continuous variable, but {self._list_levels(variable)} Compare "
                "its levels with .at instead."
            )


def _refuse_unseen(node: nodes.Unseen, adjoint: Node, evaluate: Evaluator) -> None:
    """Raise unless the data alone show that no row gives weight to the unseen levels."""
    if not _may_count(adjoint, evaluate).any():
        return
    names = " and ".join(map(text, node.variables))
    raise ValueError(
        f"For some rows {text(node)} is read at a value of {names} that no row has, where the data "
        "say nothing. Keep within the observed levels, as .at(A, np.minimum(A + 1, highest)) "
        "does, or multiply by an indicator that leaves those rows out."
    )


def _may_count(node: Node, evaluate: Evaluator) -> np.ndarray:
    """The rows where `node` is not zero whatever is estimated."""
    if not node.estimated:
        return evaluate.rows_of(node) != 0
    if isinstance(node, nodes.Sum):
        return np.any([_may_count(term, evaluate) for term in node.parts], axis=0)
    factors = node.factors if isinstance(node, nodes.Product) else ()
    possible = [_may_count(factor, evaluate) for factor, power in factors if power > 0]
    return np.all([evaluate.rows_of(ONE) != 0, *possible], axis=0)
