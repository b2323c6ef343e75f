"""What the estimands with an `effect_model` share: that parameter, and its part of the score."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skeif.base.arms import ArmsEstimand
from skeif.crossfit import scoring
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.data import Sample
from skeif.estimands.who_benefits import effects
from skeif.estimands.who_benefits.goals import Goal


class EffectModelEstimand(ArmsEstimand):
    """Base of the estimands that also regress s_a − s_reference on X."""

    outcome_model: Any = None
    propensity_model: Any = None
    effect_model: Any = None

    def check_parameters(self) -> None:
        super().check_parameters()
        effects.check_effect_model(self.effect_model)

    def goal(self, sample: Sample) -> Goal:
        """What turns an effect into the benefit that is learned. By default they are the same."""
        return Goal(sample["treatment"])

    def _fit(self, X: Any, given: Mapping[str, Any], clusters: Any, predictions: Any) -> None:
        super()._fit(X, given, clusters, predictions)
        # A known propensity that is made of numbers and column names holds for new rows too.
        known = given.get("propensity")
        self._has_design = known is not None
        self._design = known if all(map(np.isscalar, _entries(known))) else None

    def _score_roles(self, X: Any, given: Mapping[str, Any]) -> dict[str, Any]:
        roles = super()._score_roles(X, given)
        if self._has_design and "propensity" in given and given["propensity"] is not self._design:
            return roles | {"propensity": given["propensity"]}
        names = {each for each in _entries(self._design) if isinstance(each, str)}
        at_hand = names <= set(getattr(X, "columns", ()))
        return roles | {"propensity": self._design if at_hand else None}

    def _joint_loss(self, sample: Sample) -> scoring.JointLoss | None:
        if "priority" in sample:  # no effect is learned
            return None
        arms, goal = self.arms(sample), self.goal(sample)
        declared = {each.name: each for each in self._declare(sample)}
        outcomes = [e for e in declared.values() if set(e.columns) <= set(arms.columns("outcome"))]
        learned = effects.effect_regressions(arms, goal, self.effect_model, ())
        return scoring.JointLoss([*outcomes, *learned], effects.r_loss(arms, goal))

    def _score_effects(self, sample: Sample, repeats: Sequence[OutOfFold], first: int) -> float:
        """The effect model's part of the out-of-fold score, from the fold `first` on."""
        if (joint := self._joint_loss(sample)) is None:
            return 0.0
        return joint.score(sample, [(each, 1.0 * (each.fold >= first)) for each in repeats])


def _entries(known: Any) -> list[Any]:
    return list(known.values()) if isinstance(known, Mapping) else [known]
