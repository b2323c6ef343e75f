"""Effects for individual rows, learned from the difference of the arm scores."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skeif import tables
from skeif.base import Solution
from skeif.base.arms import ANY_ARMS
from skeif.base.estimand import with_default_learner
from skeif.checks.training import warn_before_fitting
from skeif.crossfit import Features, Nuisance, Predictions, reuse
from skeif.crossfit.engine import fit_everywhere
from skeif.crossfit.fitted import Block
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.crossfit.training import Trainer
from skeif.data import Sample
from skeif.data.column_types import restore_types
from skeif.data.reading import covariates_like
from skeif.estimands.who_benefits import questions
from skeif.estimands.who_benefits.effects import (
    EffectModelEstimand,
    effect_regressions,
    own_covariates,
)
from skeif.exceptions import warn
from skeif.nuisances.group_means import arm_means
from skeif.utils.arrays import Array


class LearnedEffectEstimand(EffectModelEstimand):
    """Base of the estimands that fit `effect_model` on all rows too, to serve new ones."""

    def conclude(self, sample: Sample, repeats: Sequence[OutOfFold]) -> None:  # type: ignore[override]
        super().conclude(sample, repeats)
        part, arms, goal = self.arms(sample), sample["treatment"], self.goal(sample)
        scores = np.mean([part.scores(part.read(p), part.weights(p)[0]) for p in repeats], axis=0)
        self._levels, self._final = arms.levels, {}
        for code in arms.others:
            benefit = goal.benefit(scores[code] - scores[arms.reference], code)
            final = Nuisance("effect", self.effect_model, benefit, own_covariates(sample))
            trainer = Trainer(with_default_learner(final), sample, self._seed)
            warn_before_fitting([trainer])
            self._final[code] = fit_everywhere(trainer, len(sample))
        self.effect_models_ = {
            arms.levels[code]: model.learner for code, model in self._final.items()
        }

    def _serve(self, X: Any) -> tuple[tables.Table, dict[int, Array]]:
        """The covariates of new rows, with the types that they had in `fit`, and their benefits."""
        check_is_fitted(self)
        covariates = covariates_like(tables.as_table(X), self._schema, {})
        table, doubts = restore_types(covariates, self._types)
        benefits = self._benefits(Features(table))
        for doubt in doubts:  # only now, since a learner may refuse a new label outright
            warn(doubt)
        return table, benefits

    def _benefits(self, features: Features) -> dict[int, Array]:
        """The final models' predictions, for each arm besides the reference."""
        block = Block(np.arange(features.covariates.shape[0]))
        benefits = {
            code: tables.map_rows(model.predict, block.table(features, model.names))
            for code, model in self._final.items()
        }
        if not all(np.isfinite(each).all() for each in benefits.values()):
            raise ValueError(
                "effect_model predicted missing or infinite effects. Check X for them."
            )
        return benefits


class ConditionalEffect(LearnedEffectEstimand):
    """The effect for rows with given covariates, by the DR-learner; and its average.

        τ(x) = E[s_1 − s_0 | X = x],    ψ = E[τ(X)],    φ = s_1 − s_0 − ψ,

    with the out-of-fold arm scores s_a of `AverageTreatmentEffect`, and causal under its
    assumptions. The interval is for the average. τ at one point has no root-n estimator, so
    `predict` comes without one: use `SubgroupEffect`, `EffectModification`, `EffectCurve` or
    `RankingCurve` for inference.

    Attributes
    ----------
    effects_ : array, shaped like the result of `predict`
        Each training row's effect, from outcome, propensity and effect models that were all fitted
        without its fold. Columns given as `predictions=` are used as they are, so a row may have
        some say in its effect through them. `cv=1` leaves no row out. Rows outside a survey's
        subpopulation have NaN.
    effect_models_ : dict
        For each level besides the reference, `effect_model` fitted on all rows.
    """

    roles: ClassVar = ANY_ARMS
    question = questions.conditional_effect

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms = self.arms(sample)
        regressions, (weights, extras) = arms.read(predicted), arms.weights(predicted)
        means = arm_means(arms, regressions, weights)
        plug_ins = [sample.average(regression) for regression in regressions]
        return Solution(arms.against_reference(means), arms.against_reference(plug_ins), extras)

    def predict(self, X: Any) -> Array:
        """Each row's effect: shape (n,) for two arms, and else one column per label."""
        return _side_by_side(list(self._serve(X)[1].values()))

    def _predict(
        self, sample: Sample, nuisances: Sequence[Nuisance], held: Sequence[Predictions]
    ) -> Sequence[OutOfFold]:
        # The estimate does not rest on these regressions. Declared as nuisances, they would tie
        # the others into a chain, which no other estimand's predictions_ could stand in for.
        supplied = {c: np.mean([each[c] for each in held], axis=0) for c in (held or [{}])[0]}
        teachers = reuse.left_to_fit(nuisances, supplied)
        effects = effect_regressions(
            self.arms(sample), self.goal(sample), self.effect_model, teachers, supplied=supplied
        )
        repeats = super()._predict(sample, [*nuisances, *map(with_default_learner, effects)], held)
        self._effect_score = self._score_effects(sample, repeats, first=0)
        found = [np.mean([each.pop(one.name) for each in repeats], axis=0) for one in effects]
        self._side_models = {each.name: self._models.pop(each.name) for each in effects}
        if (inside := sample.design.inside) is not None:
            found = [np.where(inside, each, np.nan) for each in found]
        self.effects_ = _side_by_side(found)
        return repeats

    def conclude(self, sample: Sample, repeats: Sequence[OutOfFold]) -> None:  # type: ignore[override]
        super().conclude(sample, repeats)
        self._own_score += self._effect_score


def _side_by_side(effects: Sequence[Array]) -> Array:
    return effects[0] if len(effects) == 1 else np.column_stack(effects)
