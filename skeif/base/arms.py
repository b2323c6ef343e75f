"""The parameters and roles that the estimands of a discrete treatment have in common."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar

import numpy as np

from skeif import learners, tables
from skeif.base import parameters
from skeif.base.estimand import CrossFitEstimand
from skeif.checks.overlap import LESS_OVERLAP, check_arms
from skeif.checks.stability import warn_if_unstable
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.added import passing_added
from skeif.crossfit.fitted import Model
from skeif.crossfit.training import require_probabilities
from skeif.data import Role, Sample, Variable
from skeif.nuisances.arms import Arms
from skeif.nuisances.fixed_effects import FIXED_EFFECTS, with_group_means
from skeif.nuisances.group_levels import AboveLevels, Levelled

KNOWN_PROPENSITY = Role("chance", required=False)
FURTHER_ROLES = {"propensity": KNOWN_PROPENSITY, **FIXED_EFFECTS}
ANY_ARMS = {"treatment": Role("levels"), **FURTHER_ROLES}
UNSIGNED_ARMS = {"treatment": Role("levels", signed=False), **FURTHER_ROLES}
TWO_ARMS = {"treatment": Role("levels", two_levels=True), **FURTHER_ROLES}
WEIGHTING = """
weighting_ : DataFrame
    Each row's arm, probability of that arm, whether it was clipped, and weights."""


class ArmsEstimand(CrossFitEstimand):
    """Base of the estimands that hold `Arms`."""

    _: KW_ONLY
    clip: float | str | None = "auto"
    calibrate: bool = False
    reference: Any = None
    pool: bool | str = "auto"

    _overlap_advice: ClassVar = LESS_OVERLAP

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_clip(self.clip)
        parameters.check_choice("calibrate", self.calibrate, (True, False))
        parameters.check_choice("pool", self.pool, ("auto", True, False))
        parameters.check_choice(
            "fixed_covariates", getattr(self, "fixed_covariates", False), (True, False)
        )
        parameters.check_choice("missing", getattr(self, "missing", "raise"), ("raise", "adjust"))

    def arms(self, sample: Sample) -> Arms:
        """The levels of the treatment, with this estimand's parameters."""
        observed = ~np.isnan(sample.y) if getattr(self, "missing", None) == "adjust" else None
        own = {name: getattr(self, name) for name in ("clip", "calibrate", "pool", "method")}
        return Arms(sample, sample["treatment"], known=sample.propensity, observed=observed, **own)

    def prepare(self, sample: Sample) -> Sample:
        if sample.design.has_finite_population and getattr(self, "fixed_covariates", False):
            raise ValueError(
                "fixed_covariates=True and population_size have no valid variance together: the "
                "noise in these rows' outcomes does not shrink as more of the population is drawn. "
                "Leave one of them out."
            )
        if "fixed_effects" not in sample:
            return sample
        # A group's level may drive the mediators too, so their means must stand in for it as well.
        mediators = sample.variables.get("mediator", ())
        also = {n: 1.0 * v for n, v in tables.merged(*(m.features() for m in mediators)).items()}
        return with_group_means(sample, self.arms(sample).variable, also)

    def _declare(self, sample: Sample) -> list[Nuisance]:
        declared = [passing_added(each, sample) for each in super()._declare(sample)]
        if not isinstance(sample, Levelled):
            return declared
        return [AboveLevels.of(n, sample.levels) if n.target is sample.y else n for n in declared]

    def fold_levels(self, sample: Sample) -> Variable | None:
        return self.arms(sample).variable

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        if hasattr(self, "weighting_"):
            weights = self.weighting_["weight"].to_numpy()
            arms = self.arms(sample)
            check = partial(check_arms, arms, repeats[0], weights, self._overlap_advice)
            sample.shared.once("overlap", [self.weighting_], check)
        if models := self._default_models("outcome"):
            arms, declared = self.arms(sample), {each.name: each for each in self._declare(sample)}
            outcome = declared["outcome"]
            if outcome.target is sample.y and outcome.columns == arms.columns("outcome"):
                judged = {outcome: models}
                if models := self._default_models(arms.name):
                    judged[declared[arms.name]] = models
                warn_if_unstable(arms, judged, repeats[0])

    def _default_models(self, name: str) -> Sequence[Model | None]:
        """The first repeat's models, if all are default learners.

        Others may memorise their rows, and then disagree on them for that reason alone.
        """
        defaults = learners.DefaultRegressor, learners.DefaultClassifier
        models = self._models.get(name, [])[: self._partitions[0].size]
        return models if all(m and isinstance(m.learner, defaults) for m in models) else []


class PropensityEstimand(ArmsEstimand):
    """Base of the estimands that learn μ_a and π_a of the treatment."""

    outcome_model: Any = None
    propensity_model: Any = None

    _shared_attributes = WEIGHTING

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        arms, missingness = self.arms(sample), getattr(self, "missingness_model", None)
        if missingness is not None and arms.observed is not None:
            require_probabilities(missingness, "missingness_model")
        return arms.nuisances(self.outcome_model, self.propensity_model, missingness)
