"""Effects and decisions for individual rows, learned from the difference of the arm scores."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skeif.base import Solution
from skeif.base.arms import ANY_ARMS, UNSIGNED_ARMS, ArmsEstimand
from skeif.base.estimand import with_default_learner
from skeif.base.results import mean_limits
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.crossfit.engine import fit_everywhere
from skeif.crossfit.fitted import Block
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.data import Sample
from skeif.data.reading import covariates_like
from skeif.estimands.who_benefits import questions
from skeif.nuisances.arms import Arms
from skeif.nuisances.names import column_name
from skeif.utils import estimators, tables
from skeif.utils.arrays import Array, Positions, pick


class LearnedEffectEstimand(ArmsEstimand):
    """Base of the estimands that also regress s_a − s_reference on X, to serve new rows."""

    outcome_model: Any = None
    propensity_model: Any = None
    effect_model: Any = None

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.effect_model is not None and estimators.classifies(self.effect_model):
            raise TypeError(
                f"effect_model learns the size of the effect, so it must be a regressor; got the "
                f"classifier {type(self.effect_model).__name__}."
            )

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        if not sample.schema.covariates:
            raise ValueError(
                f"{type(self).__name__} needs covariates for the effect to vary with, and X holds "
                "none. Pass some, or use AverageTreatmentEffect."
            )
        return super().nuisances(sample)

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        part, arms = self.arms(sample), sample["treatment"]
        scores = np.mean([part.scores(part.read(p), part.weights(p)[0]) for p in repeats], axis=0)
        self._levels, self._final = arms.levels, {}
        for code in arms.others:
            difference = scores[code] - scores[arms.reference]
            final = Nuisance("effect", self.effect_model, difference, _own_covariates(sample))
            self._final[code] = fit_everywhere(with_default_learner(final), sample, self._seed)
        self.effect_models_ = {
            arms.levels[code]: model.learner for code, model in self._final.items()
        }

    def _effects(self, X: Any) -> Array:
        """One column per arm, with zero for the reference."""
        check_is_fitted(self)
        features = Features(covariates_like(tables.as_table(X), self._schema, {}))
        block = Block(np.arange(features.covariates.shape[0]))
        effects = np.zeros((len(block.rows), len(self._levels)))
        for code, model in self._final.items():
            effects[:, code] = model.predict(block.table(features, model.names))
        if not np.isfinite(effects).all():
            raise ValueError(
                "effect_model predicted missing or infinite effects. Check X for them."
            )
        return effects


class ConditionalEffect(LearnedEffectEstimand):
    """The effect for rows with given covariates, by the DR-learner; and its average.

        τ(x) = E[s_1 − s_0 | X = x],    ψ = E[τ(X)],    φ = s_1 − s_0 − ψ,

    with the out-of-fold arm scores s_a of `AverageTreatmentEffect`, and causal under its
    assumptions. The interval is for the average. τ at one point has no root-n estimator, so
    `predict` comes without one: use `SubgroupEffect` or `EffectModification` for inference.

    Attributes
    ----------
    effect_models_ : dict
        For each level besides the reference, `effect_model` fitted on all rows.
    weighting_ : DataFrame
        Each row's arm, chance of that arm, whether it was clipped, and weights.
    """

    roles: ClassVar = ANY_ARMS
    question = questions.conditional_effect

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms = self.arms(sample)
        regressions, (weights, extras) = arms.read(predicted), arms.weights(predicted)
        means = [
            sample.mean(score).within(mean_limits(sample))
            for score in arms.scores(regressions, weights)
        ]
        plug_ins = [sample.average(regression) for regression in regressions]
        return Solution(arms.against_reference(means), arms.against_reference(plug_ins), extras)

    def predict(self, X: Any) -> Array:
        """Each row's effect: shape (n,) for two arms, and else one column per label."""
        effects = self._effects(X)[:, list(self._final)]
        return effects[:, 0] if self.labels_ is None else effects


class OptimalRuleValue(LearnedEffectEstimand):
    """The mean outcome under a learned rule, which gives each row the arm that looks best.

        ψ = the mean over folds k ≥ 2 of E[μ_d(X)] for d = d_k,    φ = s_d(X) − ψ,

    with the arm scores s_a of `AverageTreatmentEffect`, and causal under its assumptions. Higher
    outcomes count as better: negate y if they are worse. The rule d_k, and the nuisances behind
    it, are learned from the folds before k alone, which keeps the interval valid even where the
    treatment has no effect. The first fold only teaches, so its rows have no influence, and `cv=1`
    is refused. The rule of `predict` is learned from all rows, and tends to be better still.

    Attributes
    ----------
    effect_models_ : dict
        For each level besides the reference, `effect_model` fitted on all rows.
    weighting_ : DataFrame
        Each row's arm, chance of that arm, whether it was clipped, and weights.
    """

    roles: ClassVar = UNSIGNED_ARMS
    reads_folds: ClassVar = True
    question = questions.rule_value

    def check_parameters(self) -> None:
        super().check_parameters()
        if isinstance(self.cv, int | np.integer) and self.cv == 1:
            raise ValueError(
                "cv=1 would measure the rule on the rows that it was learned from, and overstate "
                "its value. Use cv=2 or more."
            )

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        only_earlier: dict[str, Any] = {"sequential": True, "losses": {}}
        arms = replace(self.arms(sample), name="earlier_propensity")
        outcome = Nuisance("earlier_outcome", self.outcome_model, sample.y, Features(sample.X))
        teachers = [
            *arms.regressions(replace(outcome, **only_earlier)),
            replace(arms.propensity(self.propensity_model), **only_earlier),
        ]
        needs = tuple(each.name for each in teachers)
        rules = [self._effect(arms, code, needs) for code in arms.variable.others]
        return [*super().nuisances(sample), *teachers, *rules]

    def _effect(self, arms: Arms, code: int, needs: tuple[str, ...]) -> Nuisance:
        floors = np.maximum(arms.floors, np.finfo(float).eps)

        def target(rows: Positions, earlier: Predictions) -> Array:
            def score(a: int) -> Array:
                mu, pi = arms.read(earlier, "earlier_outcome")[a], arms.read(earlier, arms.name)[a]
                weight = arms.variable.masks[a][rows] / np.maximum(pi, floors[a])
                return weight * (arms.y[rows] - mu) + mu

            return score(code) - score(arms.variable.reference)

        name, covariates = _effect_name(arms.sample, code), _own_covariates(arms.sample)
        return Nuisance(
            name, self.effect_model, target, covariates, needs=needs, sequential=True, losses={}
        )

    def solve(self, sample: Sample, predicted: OutOfFold) -> Solution:
        arms, counted = self.arms(sample), predicted.fold > 0  # the first fold only teaches
        effects = np.zeros((len(sample), len(arms.variable.levels)))
        for code in arms.variable.others:
            effects[:, code] = predicted[_effect_name(sample, code)]
        rule = _best_arm(effects, arms.variable.reference)

        weights, extras = arms.weights(predicted)
        regression, weight = pick(arms.read(predicted), rule), counted * pick(weights, rule)
        (score,) = arms.scores([regression], [weight])
        value = sample.mean_within(score, counted).within(mean_limits(sample))
        return Solution(
            value, sample.average(counted * regression) / sample.average(counted), extras
        )

    def predict(self, X: Any) -> np.ndarray:
        """The level to give each row: the reference, unless another looks better."""
        best = _best_arm(self._effects(X), self._levels.index(self.reference_))
        return pd.Series(self._levels).to_numpy()[best]


def _own_covariates(sample: Sample) -> Features:
    """The user's columns, without the group means of fixed effects, which new rows do not have."""
    count = len(sample.schema.covariates)
    return Features(sample.X, columns=None if count == sample.X.shape[1] else tuple(range(count)))


def _effect_name(sample: Sample, code: int) -> str:
    arms = sample["treatment"]
    return column_name("effect", f"{arms.texts[code]} vs {arms.texts[arms.reference]}")


def _best_arm(effects: Array, reference: int) -> Positions:
    return np.where(effects.max(axis=1) > 0, effects.argmax(axis=1), reference)
