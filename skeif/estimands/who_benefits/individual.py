"""Effects for individual rows, learned from the difference of the arm scores."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from skeif.base import Solution
from skeif.base.arms import ANY_ARMS
from skeif.base.results import effect_limits
from skeif.crossfit import Nuisance, Predictions, reuse
from skeif.crossfit.fitted import Model
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.data import Sample
from skeif.estimands.who_benefits import questions
from skeif.estimands.who_benefits.effects import (
    EffectModelEstimand,
    arm_contrast,
    effect_regressions,
)
from skeif.estimands.who_benefits.serving import (
    FoldModels,
    ServingEstimand,
    effect_learner,
    own_covariates,
)
from skeif.learners.effects.contrast import Contrast
from skeif.learners.effects.ensemble import EffectEnsemble
from skeif.nuisances.group_means import arm_means
from skeif.utils.arrays import Array

# Begins the names of the out-of-fold effects that only weigh the final ensemble.
WEIGHING = "weighing "


class LearnedEffectEstimand(EffectModelEstimand, ServingEstimand):
    """Base of the estimands that fit `effect_model` on all rows too, to serve new ones."""

    def _predict(
        self, sample: Sample, nuisances: Sequence[Nuisance], held: Sequence[Predictions]
    ) -> Sequence[OutOfFold]:
        self._fold_models: dict[int, FoldModels] = {}
        if not isinstance(effect_learner(self.effect_model, sample), EffectEnsemble):
            return super()._predict(sample, nuisances, held)
        repeats = self._predict_with_effects(sample, nuisances, held, WEIGHING)
        for each in repeats:
            for name in [name for name in each if name.startswith(WEIGHING)]:
                del each[name]
        return repeats

    def _predict_with_effects(
        self,
        sample: Sample,
        nuisances: Sequence[Nuisance],
        held: Sequence[Predictions],
        prefix: str = "",
    ) -> Sequence[OutOfFold]:
        """The predictions, with out-of-fold effects among them. Their models go to `_fold_models`."""
        # The estimate does not rest on these regressions. Declared as nuisances, they would tie
        # the others into a chain, which no other estimand's predictions_ could stand in for.
        supplied = {c: np.mean([each[c] for each in held], axis=0) for c in (held or [{}])[0]}
        teachers = [e for e in reuse.left_to_fit(nuisances, supplied) if not e.sequential]
        effects = effect_regressions(
            self.arms(sample), self.goal(sample), self.effect_model, teachers, supplied=supplied
        )
        effects = [replace(each, name=prefix + each.name) for each in effects]
        repeats = super()._predict(sample, [*nuisances, *effects], held)
        pairs = zip(sample["treatment"].others, effects, strict=True)
        self._fold_models = {code: self._models.pop(each.name) for code, each in pairs}
        return repeats

    def conclude(self, sample: Sample, repeats: Sequence[OutOfFold]) -> None:  # type: ignore[override]
        super().conclude(sample, repeats)
        part, arms, goal = self.arms(sample), sample["treatment"], self.goal(sample)
        scores = np.mean([part.scores(part.read(p), part.weights(p)[0]) for p in repeats], axis=0)
        mu = np.mean([part.read(p) for p in repeats], axis=0)
        pi = np.mean([part.floored(part.probabilities(p)) for p in repeats], axis=0)
        learner, features = effect_learner(self.effect_model, sample), own_covariates(sample)
        self._levels, self._final = arms.levels, {}
        for code in arms.others:
            benefit = goal.benefit(scores[code] - scores[arms.reference], code)
            final = Nuisance("effect", learner, benefit, features)
            contrast = arm_contrast(part, goal, code, list(mu), list(pi))
            folds = self._fold_models.get(code, ())
            self._final[code] = self._fit_final(sample, final, contrast, folds)
            self._keep_errors(sample, code, contrast)
        self.effect_models_ = {
            arms.levels[code]: model.learner for code, model in self._final.items()
        }
        self._fold_models = {}

    def _served(self, sample: Sample) -> dict[str, Model]:
        return {self.goal(sample).column(code): model for code, model in self._final.items()}

    def _keep_errors(self, sample: Sample, code: int, contrast: Contrast) -> None:
        """Measure how far an arm's final model may be off, if the estimand gives intervals."""


class ConditionalEffect(LearnedEffectEstimand):
    """The effect for rows with given covariates, with an interval for each; and its average.

        τ(x) = E[s_1 − s_0 | X = x],    ψ = E[τ(X)],    φ = s_1 − s_0 − ψ,

    with the out-of-fold arm scores s_a of `AverageTreatmentEffect`, and causal under its
    assumptions. `estimate_` and `conf_int` are for the average. An `effect_model` of your own
    regresses s_1 − s_0 on X, which is the DR-learner. The default combines three estimates of τ
    by their out-of-fold R-loss, and shrinks towards one effect for all unless that loss shows
    that it varies.

    Attributes
    ----------
    effects_ : array, shaped like the result of `predict`
        Each training row's effect, from outcome, propensity and effect models that were all fitted
        without its fold. Columns given as `predictions=` are used as they are, so a row may have
        some say in its effect through them. `cv=1` leaves no row out. Rows outside a survey's
        subpopulation have NaN. The default's three estimates have equal weights here and are not
        shrunk, since weights that were learned from all rows would give each a say.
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
        return self._within_limits(_side_by_side(list(self._serve(X)[1].values())))

    def predict_interval(self, X: Any, alpha: float = 0.05) -> Array:
        """Lower and upper ends for each row's effect: shape (n, 2), or (n, labels, 2) for more arms.

        They count bias as well as noise, and are made to cover about 1 − alpha of the rows' true
        effects. That is an average over rows like those of `fit`, and promises nothing for one row.
        They need the default `effect_model`.
        """
        ends = self._intervals(X, alpha)
        return self._within_limits(ends[0] if len(ends) == 1 else np.stack(ends, axis=1))

    def _within_limits(self, effects: Array) -> Array:
        return effects if self._limits is None else effects.clip(*self._limits)

    def _predict(
        self, sample: Sample, nuisances: Sequence[Nuisance], held: Sequence[Predictions]
    ) -> Sequence[OutOfFold]:
        repeats = self._predict_with_effects(sample, nuisances, held)
        self._effect_score = self._score_effects(sample, repeats, first=0)
        names = [*map(self.goal(sample).column, sample["treatment"].others)]
        self._side_models = dict(zip(names, map(list, self._fold_models.values()), strict=True))
        found = [np.mean([each.pop(name) for each in repeats], axis=0) for name in names]
        if (inside := sample.design.inside) is not None:
            found = [np.where(inside, each, np.nan) for each in found]
        self.effects_ = _side_by_side(found)
        return repeats

    def conclude(self, sample: Sample, repeats: Sequence[OutOfFold]) -> None:  # type: ignore[override]
        super().conclude(sample, repeats)
        self._own_score += self._effect_score
        is_default = isinstance(effect_learner(self.effect_model, sample), EffectEnsemble)
        self._limits = effect_limits(sample) if is_default else None
        self.effects_ = self._within_limits(self.effects_)

    def _keep_errors(self, sample: Sample, code: int, contrast: Contrast) -> None:
        average = self.result_ if self.labels_ is None else self.result_[self._levels[code]]
        model, folds = self._final[code], self._fold_models[code]
        self._errors[code] = self._measure_errors(sample, model, contrast, folds, average)


def _side_by_side(effects: Sequence[Array]) -> Array:
    return effects[0] if len(effects) == 1 else np.column_stack(effects)
