"""What a learner sees of the given variables, as observed or with some of them replaced."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from skeif import tables
from skeif.calculus import nodes
from skeif.calculus.algebra import number
from skeif.calculus.conditioning import Levels, event, substitute
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import Node, Variable
from skeif.calculus.printing import text
from skeif.crossfit import Features
from skeif.crossfit.fitted import Fitted
from skeif.data.variables import level_text
from skeif.utils.arrays import Array


class Regressors:
    """The features of one model. Covariates stay in their table, unless they are `changed`.

    `coordinates` holds any variable that the learner sees through a function of the data.
    `columns` are the features outside that table, and `names` has each variable's first.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        levels: Levels,
        given: nodes.Given,
        changed: Collection[Variable],
        coordinates: dict[Variable, Node] | None = None,
    ) -> None:
        self.evaluator, data = evaluator, evaluator.data
        named = [each for each in given if isinstance(each, Variable)]
        roles = [each for each in named if each.kind != "covariate" and each not in changed]
        self.columns: dict[str, Node] = {}
        self.names: dict[Variable, str] = {}
        for variable in sorted([*roles, *changed], key=nodes.place):
            if coordinates and variable in coordinates:
                plain = coordinates[variable] == variable
                name = data.column(variable).name if plain else text(coordinates[variable])
                columns = {name: coordinates[variable]}
            else:
                columns = self._coded(variable, levels)
            self.names[variable] = tables.unused_name(next(iter(columns)), self.columns)
            self.columns = tables.merged(self.columns, columns)

        kept = {data.position(each) for each in named if each.kind == "covariate"}
        width = 0 if data.sample.X is None else data.sample.X.shape[1]
        for each in given:
            if isinstance(each, nodes.Covariates):
                kept |= set(range(width)) - set(map(data.position, each.without))
        kept -= {data.position(each) for each in changed if each.kind == "covariate"}
        self.features = Features(
            data.sample.X if kept else None,
            {name: evaluator.rows_of(node) for name, node in self.columns.items()},
            tuple(sorted(kept)) if 0 < len(kept) < width else None,
        )

    def _coded(self, variable: Variable, levels: Levels) -> dict[str, Node]:
        """A number as it is; words, and levels that are set, as indicators of all but the first."""
        column = self.evaluator.data.column(variable)
        values = range(len(column.levels)) or levels.get(variable, ())
        if len(values) <= 2:
            return {column.name: variable}
        return {
            f"{column.name}_{level_text(label)}": event(((variable, number(value)),))
            for value, label in zip(values[1:], (column.levels or values)[1:], strict=True)
        }

    def at(self, settings: nodes.Settings, fitted: Fitted) -> dict[str, Any]:
        """The features that `settings` change, in the form that `Fitted.predict` takes."""
        evaluate = replace(self.evaluator, predicted=fitted.earlier, rows=fitted.rows, known={})
        values: dict[str, Array] = {}
        for name, node in self.columns.items():
            if (moved := substitute(node, dict(settings))) != node:
                values[name] = np.zeros(len(self.evaluator.data.sample))
                values[name][fitted.rows] = evaluate(moved)
        return values
