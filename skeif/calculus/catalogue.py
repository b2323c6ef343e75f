"""The fitted functions that a derivation reads: which share a model, and what each is called."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skeif.calculus import nodes
from skeif.calculus.algebra import add, indicator, multiply, number
from skeif.calculus.conditioning import Levels, event, tested_level
from skeif.calculus.nodes import OUTCOME, TREATMENT, Chances, Density, Draw, Node, Regression, Riesz
from skeif.calculus.observations import Observations
from skeif.calculus.printing import Text
from skeif.nuisances.names import column_name

SMALLEST_CLASS = 5
COVARIATES = (nodes.Covariates(),)


def is_scored(node: Regression) -> bool:
    """Whether a reading can be compared with the target, on the rows that have its settings."""
    return not node.along and not any(value.free for _, value in node.settings)


class Catalogue:
    """`readings` holds, for each distinct model, the nodes that are read from it.

    A regression on the treatment that `pools` turns down has a model per arm. `expansions` then
    writes its readings at each row's own arm in terms of those.
    """

    def __init__(
        self,
        used: Sequence[Node],
        data: Observations,
        levels: Levels,
        pools: Callable[[Regression], bool],
    ) -> None:
        self.data, self.levels, self._pools = data, levels, pools
        self.expansions: dict[Node, Node] = {}
        self.write = Text(data.labels())
        self._shared = self._shared_names()
        self.readings: dict[Node, list[Any]] = defaultdict(list)
        for node in self.functions(used):
            self.readings[self.model(node)].append(node)
        for model, readings in self.readings.items():
            self._complete(model, readings)

    def functions(self, used: Sequence[Node]) -> list[Node]:
        """The distinct readings that give the fitted functions among `used`."""
        found: list[Node] = []
        for node in used:
            if isinstance(node, Regression) and self._is_per_arm(node):
                found += self._by_arm(node)
            elif isinstance(node, nodes.Function):
                found.append(node)
        return list(dict.fromkeys(found))

    def _is_per_arm(self, node: Regression) -> bool:
        return (
            TREATMENT in self.levels
            and TREATMENT in node.given
            and len(node.given) > 1
            and not self._classified(node)
            and not self._pools(node)
        )

    def _by_arm(self, node: Regression) -> list[Node]:
        settings = dict(node.settings)
        arm = settings.get(TREATMENT, TREATMENT)
        if isinstance(arm, nodes.Constant):
            return [node]
        readings: dict[Node, Node] = {}
        for level in map(number, self.levels[TREATMENT]):
            pairs = (settings | {TREATMENT: level}).items()
            readings[level] = replace(node, settings=nodes.as_settings(pairs))
        terms = (
            multiply(indicator(np.equal, arm, level), each) for level, each in readings.items()
        )
        self.expansions[node] = add(*terms)
        return list(readings.values())

    def model(self, node: Node) -> Node:
        if isinstance(node, Density | Draw):
            return Density(node.variable, node.variable)
        if isinstance(node, Riesz):
            return replace(node, settings=(), slope=False)
        assert isinstance(node, Regression)
        if variable := self._classified(node):
            return Chances(variable, node.given)
        arm = ((TREATMENT, dict(node.settings)[TREATMENT]),) if self._is_per_arm(node) else ()
        return Regression(node.target, node.given, arm)

    def _classified(self, node: Regression) -> nodes.Variable | None:
        """The variable that the target tests, if its few levels have rows enough for one classifier."""
        if not (tested := tested_level(node.target)):
            return None
        variable, level = tested
        sample, levels = self.data.sample, self.levels.get(variable, ())

        def enough() -> bool:
            values = self.data[variable][sample.weights > 0]
            return all(np.count_nonzero(values == each) >= SMALLEST_CLASS for each in levels)

        learnable = len(levels) > 1 and sample.chosen_in_fit(("classes", variable), enough)
        return variable if learnable and level in levels else None

    def name(self, node: Node) -> str:
        return self._shared.get(node) or self.write(node)

    def columns(self) -> dict[Node, str]:
        names = {node: self.name(node) for readings in self.readings.values() for node in readings}
        if twice := [name for name, count in Counter(names.values()).items() if count > 1]:
            raise ValueError(
                f"Two fitted functions of this expression are both written {twice[0]}. Rename the "
                "columns or levels that print alike, as 1 and '1' do."
            )
        return names

    def _complete(self, model: Node, readings: list[Any]) -> None:
        """Add the readings that a model's loss needs."""
        if isinstance(model, Regression | Chances) and not any(map(is_scored, readings)):
            readings.append(Regression(readings[0].target, model.given, model.settings))
        if isinstance(model, Chances):
            events = [event(((model.variable, number(v)),)) for v in self.levels[model.variable]]
            patterns = dict.fromkeys(replace(each, target=events[0]) for each in readings)
            readings[:] = [replace(each, target=level) for each in patterns for level in events]

    def _shared_names(self) -> dict[Node, str]:
        """The regressions that the named estimands also have keep the names that they have there."""
        names: dict[Node, str] = {
            Regression(OUTCOME, COVARIATES): "outcome",
            Regression(TREATMENT, COVARIATES): "treatment",
            Chances(TREATMENT, COVARIATES): "propensity",
        }
        for level in self.levels.get(TREATMENT, ()):
            arm = self.write.labels[TREATMENT].get(level, level)
            setting = TREATMENT, number(level)
            outcome = Regression(OUTCOME, (TREATMENT, *COVARIATES), (setting,))
            names[outcome] = column_name("outcome", arm)
            names[Regression(event((setting,)), COVARIATES)] = column_name("propensity", arm)
        return names
