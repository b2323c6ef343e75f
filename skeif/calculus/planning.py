"""Declare one nuisance for each distinct function that a derivation reads."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from skeif import tables
from skeif.calculus import nodes
from skeif.calculus.algebra import is_binary, number
from skeif.calculus.catalogue import Catalogue, is_scored
from skeif.calculus.conditioning import Levels, event, substitute
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import Chances, Density, Draw, Node, Regression, Riesz, Variable
from skeif.calculus.printing import text
from skeif.calculus.slopes import read_move
from skeif.crossfit import Features, Loss, Nuisance, Predictions
from skeif.crossfit.fitted import Fitted
from skeif.crossfit.nuisance import Reader
from skeif.data.variables import level_text
from skeif.nuisances.density import Quadrature, density_at, density_nuisance
from skeif.nuisances.representers import derivative_nuisance, representer_slope, shift_nuisance
from skeif.nuisances.smoothing import Smoother, spread_of
from skeif.utils.arrays import Array, Mask, Positions

GOLDEN_RATIO = (1 + 5**0.5) / 2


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


@dataclass
class Planner:
    """Declares the models of a catalogue. `evaluator` lacks their predictions."""

    catalogue: Catalogue
    evaluator: Evaluator
    regressor: Any
    classifier: Any

    def nuisances(self) -> list[Nuisance]:
        catalogue, declared = self.catalogue, []
        declare: dict[type, Any] = {
            Regression: self._regression,
            Chances: self._chances,
            Riesz: self._riesz,
            Density: self._density,
        }
        # Densities go first, since any other model may be read at their draws.
        for model in sorted(catalogue.readings, key=lambda m: (type(m) is not Density, m.depth)):
            readings = catalogue.readings[model]
            below = nodes.walk(*(child for each in readings for child in each.children))
            needed = map(catalogue.model, catalogue.functions(below))
            needs = tuple(dict.fromkeys(catalogue.name(each) for each in needed if each != model))
            declared.append(replace(declare[type(model)](model, readings), needs=needs))
        return declared

    def _regressors(self, model: nodes.Conditional, **coordinates: Any) -> Regressors:
        readings = self.catalogue.readings[model]
        changed = {variable for each in readings for variable, _ in each.settings}
        changed |= {each.along for each in readings if isinstance(each, Regression) and each.along}
        changed |= {model.variable} if isinstance(model, Riesz) else set()
        fixed = dict(model.settings)  # the arm of a model per arm, which is no feature
        given, changed = nodes.without(model.given, fixed), changed - set(fixed)
        return Regressors(self.evaluator, self.catalogue.levels, given, changed, **coordinates)

    def _with_learner(self, model: nodes.Conditional, nuisance: Nuisance) -> Nuisance:
        data = self.evaluator.data

        def grouped() -> bool:
            if any(isinstance(each, nodes.Covariates) for each in model.given):
                return False
            for node in self.catalogue.readings[model]:
                moved = {variable for variable, value in node.settings if value.free}
                if node.along or moved - set(self.catalogue.levels):
                    return False  # it needs the model at values that no group has
            count = len(data.sample)
            return data.cells(model.given) <= min(max(20, count**0.5), count / 2)

        if data.sample.chosen_in_fit(("grouped", model), grouped):
            return replace(nuisance, learner=GroupShares() if nuisance.classes else GroupMeans())
        return replace(nuisance, learner=self.classifier if nuisance.classes else self.regressor)

    def _reader(self, node: Regression, regressors: Regressors, code: int | None = None) -> Reader:
        """Reads the prediction or, with `code`, the probability of that class."""
        data, smoother = self.evaluator.data, None
        if node.along:
            smoother = Smoother.along(data.sample, regressors.names[node.along], data[node.along])

        def read(fitted: Fitted) -> Array:
            at = regressors.at(node.settings, fitted)
            if smoother is None:
                return fitted.predict(at) if code is None else fitted.probability(code, at)
            value, slope = smoother.read(fitted, at, code)
            return slope if node.slope else value

        return read

    def _scored(self, readings: Sequence[Regression]) -> list[Regression]:
        scored = list(filter(is_scored, readings))
        return [each for each in scored if not each.settings] or scored

    def _among(self, node: Regression) -> Mask | None:
        return self.evaluator.rows_of(event(node.settings)) > 0 if node.settings else None

    def _regression(self, model: Regression, readings: Sequence[Regression]) -> Nuisance:
        evaluator, name = self.evaluator, self.catalogue.name(model)
        regressors = self._regressors(model)

        def target(rows: Positions | slice, earlier: Predictions) -> Array:
            # Estimated numbers come from these rows too, so the test fold never reaches a target.
            evaluate = replace(evaluator, predicted=earlier, rows=rows, known={})
            values = evaluate.rows_of(model.target)
            if undefined := np.count_nonzero(~np.isfinite(values)):
                raise ValueError(
                    f"The target of {name} is not finite in {undefined} rows. Look in it for a "
                    "division by zero, or a function such as log outside its domain."
                )
            return np.array(values)

        chance = isinstance(model.target, nodes.Indicator)
        loss = (lambda column, rows: Loss.log([column], rows)) if chance else Loss.squared
        scored = {evaluator.names[each]: self._among(each) for each in self._scored(readings)}
        made = Nuisance(
            name,
            None,
            target if model.target.estimated else target(slice(None), {}),
            regressors.features,
            rows=self._among(model),
            outputs={evaluator.names[each]: self._reader(each, regressors) for each in readings},
            losses={column: loss(column, rows) for column, rows in scored.items()},
            binary=is_binary(model.target),
        )
        return self._with_learner(model, made)

    def _chances(self, model: Chances, readings: Sequence[Regression]) -> Nuisance:
        """`readings` holds every level in order, for each of the settings in turn."""
        levels, values = self.catalogue.levels[model.variable], self.evaluator.data[model.variable]
        names, regressors, count = self.evaluator.names, self._regressors(model), len(levels)
        if not np.isin(values, levels).all():
            raise ValueError(
                f"{self.catalogue.write(model.variable)} has values that the fit did not see."
            )

        scored, losses = self._scored(readings), {}
        for start in range(0, len(scored), count):
            group = scored[start : start + count]
            name = self.catalogue.name(replace(model, settings=group[0].settings))
            losses[name] = Loss.log([names[each] for each in group], self._among(group[0]))
        made = Nuisance(
            self.catalogue.name(model),
            None,
            np.searchsorted(levels, values),
            regressors.features,
            outputs={
                names[r]: self._reader(r, regressors, j % count) for j, r in enumerate(readings)
            },
            losses=losses,
            n_classes=count,
        )
        return self._with_learner(model, made)

    def _riesz(self, model: Riesz, readings: Sequence[Riesz]) -> Nuisance:
        name, sample = self.catalogue.name(model), self.evaluator.data.sample
        move = read_move(model)
        assert move is not None
        regressors = self._regressors(model, coordinates={model.variable: move.coordinate})
        role, features = regressors.names[model.variable], regressors.features
        if move.shift is None:
            made = derivative_nuisance(sample, name, None, features, role)
        else:
            made = shift_nuisance(sample, name, None, features, role, {name: move.shift})
        values = features.roles[role]
        slope = partial(representer_slope, role, values, spread_of(sample, role, values))

        def read(node: Riesz, fitted: Fitted) -> Array:
            at = regressors.at(node.settings, fitted)
            return slope(fitted, at) if node.slope else fitted.predict(at)

        further = {self.evaluator.names[r]: partial(read, r) for r in readings if r != model}
        return replace(made, outputs={**made.readers, **further})

    def _density(self, model: Density, readings: Sequence[Node]) -> Nuisance:
        data, write, draw = self.evaluator.data, self.catalogue.write, Draw(model.variable)
        count, column = len(data.sample), write(draw)
        # Evenly spaced levels, in the order of a golden-ratio sequence: each fold's are even too.
        levels = (np.argsort(np.argsort(np.arange(count) * GOLDEN_RATIO % 1)) + 0.5) / count

        def draws(fitted: Fitted, rule: Quadrature) -> Array:
            order = np.argsort(rule.points)
            points, masses = rule.points[order], rule.masses[order]
            return np.interp(levels[fitted.rows], np.cumsum(masses) - masses / 2, points)

        def at_draws(fitted: Fitted, _: Quadrature) -> Array:
            return density_at(fitted.learner, fitted.earlier[column])

        outputs = {column: draws, write(replace(model, point=draw)): at_draws}
        return density_nuisance(data.sample, write(model), None, data[model.variable], outputs)


class GroupMeans(RegressorMixin, BaseEstimator):
    """The mean of each target within each distinct row of X. A new row gets the overall mean.

    It serves a regression on nothing but discrete variables.
    """

    def fit(self, X: Any, y: Array, sample_weight: Any = None) -> Self:
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        keys, targets = _keys(X), np.atleast_2d(y.T)
        self.groups_ = keys[weights > 0].unique()
        codes = self.groups_.get_indexer(keys) % (len(self.groups_) + 1)
        totals = np.column_stack(
            [np.bincount(codes, weights * each, len(self.groups_) + 1) for each in (1, *targets)]
        )
        totals[-1] = totals.sum(axis=0)
        self.means_ = (totals[:, 1:] / totals[:, :1]).reshape(-1, *y.shape[1:])
        return self

    def predict(self, X: Any) -> Array:
        return self.means_[self.groups_.get_indexer(_keys(X))]


class GroupShares(ClassifierMixin, BaseEstimator):
    """The share of each class in each group: the mean of its indicator."""

    def fit(self, X: Any, y: np.ndarray, sample_weight: Any = None) -> Self:
        self.classes_ = np.unique(y)
        self.shares_ = GroupMeans().fit(X, y[:, None] == self.classes_, sample_weight)
        return self

    def predict_proba(self, X: Any) -> Array:
        return self.shares_.predict(X)

    def predict(self, X: Any) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def _keys(X: Any) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([tables.get_column(X, j) for j in range(X.shape[1])])
