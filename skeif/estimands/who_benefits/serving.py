"""Fit `effect_model` on all rows, and read its effects and their intervals for new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from skeif import tables
from skeif.adapters import estimators
from skeif.base import CrossFitEstimand
from skeif.checks.training import warn_before_fitting
from skeif.crossfit import Features, Nuisance
from skeif.crossfit.engine import fit_everywhere
from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.training import Trainer
from skeif.data import Sample
from skeif.data.column_types import restore_types
from skeif.data.reading import covariates_like
from skeif.exceptions import warn
from skeif.inference import Estimate
from skeif.inference.intervals import check_alpha
from skeif.learners import DefaultRegressor
from skeif.learners.effects.blend import blend
from skeif.learners.effects.contrast import Contrast
from skeif.learners.effects.ensemble import EffectEnsemble
from skeif.learners.effects.errors import EffectErrors
from skeif.learners.tuning import or_default, stands_for_default
from skeif.utils.arrays import Array, Positions

FoldModels = Sequence[Model | None]
PLAINLY_WIDER = 1.05


def check_effect_model(learner: Any) -> None:
    if learner is not None and estimators.classifies(learner):
        raise TypeError(
            f"effect_model learns the size of the effect, so it must be a regressor; got the "
            f"classifier {type(learner).__name__}."
        )


def own_covariates(sample: Sample) -> Features:
    """The user's columns, without the group means of fixed effects, which new rows do not have."""
    count = len(sample.schema.covariates)
    if not count:
        raise ValueError(
            f"{sample.schema.owner} needs covariates for the effect to vary with, and X holds "
            "none. Pass some, or use AverageTreatmentEffect."
        )
    return Features(sample.X, columns=None if count == sample.X.shape[1] else tuple(range(count)))


def effect_learner(learner: Any, sample: Sample) -> Any:
    """The learner that `effect_model` stands for. Only a single regression reads all of Dask's rows."""
    return or_default(learner, DefaultRegressor if sample.source is not None else EffectEnsemble)


def takes_contrast(learner: Any, sample: Sample) -> bool:
    return sample.source is None and getattr(learner, "takes_contrast", False)


class ServingEstimand(CrossFitEstimand):
    """Base of the estimands that keep a model of each effect, in `_final`, for new rows."""

    def _fit(self, X: Any, given: Mapping[str, Any], clusters: Any, predictions: Any) -> None:
        self._final: dict[int, Model] = {}
        self._errors: dict[int, EffectErrors | None] = {}
        super()._fit(X, given, clusters, predictions)

    def _fit_folds(
        self, sample: Sample, effect: Nuisance, repeats: int = 1
    ) -> tuple[list[Array], FoldModels]:
        """Some repeats' out-of-fold effects and models, for a regression of finished scores."""
        found, models = self._fit_further(sample, [effect], self._partitions[:repeats], self._seed)
        return [each[effect.name] for each in found], models[effect.name]

    def _fit_final(
        self, sample: Sample, effect: Nuisance, contrast: Contrast, folds: FoldModels = ()
    ) -> Model:
        """The model of all rows. The ensemble is weighed by its `folds`.

        Another learner that takes a contrast, as `PolicyTree` does, learns the ensemble's effects.
        """
        if takes_contrast(effect.learner, sample):
            ensemble = effect.learner if isinstance(effect.learner, EffectEnsemble) else None
            whole = replace(
                effect,
                learner=ensemble or EffectEnsemble(),
                fit_params=lambda rows, _: {"contrast": contrast.take(rows)},
            )
            model = fit_everywhere(Trainer(whole, sample, self._seed), len(sample))
            table = _table(effect.features, model)
            if isinstance(model.learner, EffectEnsemble) and self._partitions[0].size > 1:
                held_out = self._held_out(folds if ensemble else self._fit_folds(sample, whole)[1])
                blend(model.learner, table, held_out, contrast, sample.weights, sample.clusters)
            if ensemble:
                return model
            effect = replace(effect, target=model.predict(table), fit_params=None)
        trainer = Trainer(effect, sample, self._seed)
        warn_before_fitting([trainer])
        return fit_everywhere(trainer, len(sample))

    def _held_out(self, folds: FoldModels) -> list[tuple[EffectEnsemble, Positions]]:
        """The first repeat's ensembles, each with its test rows."""
        partition = self._partitions[0]
        return [
            (model.learner, partition.test(fold))
            for fold, model in enumerate(folds[: partition.size])
            if model and isinstance(model.learner, EffectEnsemble)
        ]

    def _measure_errors(
        self, sample: Sample, model: Model, contrast: Contrast, folds: FoldModels, average: Estimate
    ) -> EffectErrors | None:
        """What gives intervals, if the model is the ensemble and has folds to compare with."""
        partition, ensembles = self._partitions[0], [each for each, _ in self._held_out(folds)]
        if not isinstance(model.learner, EffectEnsemble) or len(ensembles) < 2:
            return None
        share = np.mean([len(partition.train(fold)) for fold in range(partition.size)])
        share /= len(sample) if partition.inside is None else partition.inside.sum()
        table, design = _table(own_covariates(sample), model), (sample.weights, sample.clusters)
        # With few clusters or few events, the average's own interval is wider than a normal one.
        stderr = float(average.stderr)
        implied = np.ptp(average.conf_int()) / 2 / stats.norm.isf(0.025)
        variance = float(implied if implied > PLAINLY_WIDER * stderr else stderr) ** 2
        return EffectErrors.of(model.learner, ensembles, share, table, contrast, design, variance)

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
        benefits = {
            code: tables.map_rows(model.predict, _table(features, model))
            for code, model in self._final.items()
        }
        if not all(np.isfinite(each).all() for each in benefits.values()):
            raise ValueError(
                "effect_model predicted missing or infinite effects. Check X for them."
            )
        return benefits

    def _intervals(self, X: Any, alpha: float) -> list[Array]:
        """Each effect's lower and upper ends, from `_errors`."""
        check_is_fitted(self)
        check_alpha(alpha)
        if any(each is None for each in self._errors.values()):
            raise ValueError(f"predict_interval {self._why_no_interval()}")
        table, effects = self._serve(X)
        features, reach = Features(table), stats.norm.isf(alpha / 2) * np.array([-1, 1])
        return [
            effects[code][:, None]
            + reach * tables.map_rows(errors.predict, _table(features, self._final[code]))[:, None]
            for code, errors in self._errors.items()
            if errors is not None
        ]

    def _why_no_interval(self) -> str:
        learner = getattr(self, "effect_model", None)
        if not stands_for_default(learner):
            return (
                f"needs the default effect_model: the bias of a {type(learner).__name__} cannot be "
                "measured. Leave effect_model as None, or use SubgroupEffect, EffectModification or "
                "EffectCurve for intervals of averages."
            )
        if self._partitions[0].size == 1:
            return "compares the models of the folds, and cv=1 makes none. Use cv=5."
        if hasattr(self, "n_passes_"):
            return (
                "needs a fit on a table in memory. Fit on a sample: X.sample(frac=...).compute()."
            )
        return "has nothing to measure, since every row's score is the same. Check the outcome."


def _table(features: Features, model: Model) -> tables.Table:
    return Block(np.arange(features.covariates.shape[0])).table(features, model.names)
