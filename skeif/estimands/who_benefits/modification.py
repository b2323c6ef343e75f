"""How the effect varies: its least-squares projection on subgroups or on modifiers."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from skeif.base import Solution
from skeif.base.arms import ANY_ARMS, PropensityEstimand
from skeif.base.results import effect_limits
from skeif.crossfit import Predictions
from skeif.data import Role, Sample
from skeif.estimands.who_benefits import questions
from skeif.exceptions import OverlapWarning, warn
from skeif.inference import Estimate
from skeif.inference.estimate import with_sources
from skeif.inference.labels import gather
from skeif.inference.sources import Sources, added, stacked
from skeif.nuisances.group_means import group_sources
from skeif.nuisances.modifiers import check_modifiers, modifier_terms
from skeif.utils.arrays import Array

FEW_ROWS = 5


class ProjectionEstimand(PropensityEstimand):
    """Base of the estimands that regress s_1 − s_0 on a few columns V."""

    _offers = ("homogeneity",)

    def _basis(self, sample: Sample) -> dict[Hashable, np.ndarray]:
        raise NotImplementedError

    def _differences(self, terms: Sequence[Estimate]) -> Sequence[Estimate]:
        """What is zero, among one arm's coefficients, if its effect does not vary."""
        raise NotImplementedError

    def _sources(self, sample: Sample, scores: list[Array], weights: list[Array]) -> Sources:
        """What the coefficients are made of, from the arms' scores and weights."""
        return {}

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, basis, treatment = self.arms(sample), self._basis(sample), sample["treatment"]
        V = np.column_stack(list(basis.values())).astype(float)
        regressions, (weights, extras) = arms.read(predicted), arms.weights(predicted)
        scores = arms.scores(regressions, weights, directions=V)

        # Row i of `leverage` is E[VV′]⁻¹ V_i, through a QR step that bears badly scaled columns.
        inverse = np.linalg.inv(
            np.linalg.qr(V * np.sqrt(sample.weights / len(V))[:, None], mode="r")
        )
        leverage = V @ inverse @ inverse.T
        slopes, influence, plug_in = [], [], []
        for code in treatment.others:
            difference = scores[code] - scores[treatment.reference]
            slopes.append(sample.average(leverage * difference[:, None]))
            influence.append(leverage * (difference - V @ slopes[-1])[:, None])
            fitted = regressions[code] - regressions[treatment.reference]
            plug_in.append(sample.average(leverage * fitted[:, None]))

        labels: list[Hashable] = list(basis)
        if len(treatment.others) > 1:
            labels = [(treatment.levels[code], term) for code in treatment.others for term in basis]
        estimate = sample.estimate(np.hstack(slopes), np.hstack(influence), labels)
        estimate = with_sources(estimate, self._sources(sample, scores, weights))
        return Solution(estimate.against(0), np.hstack(plug_in), extras)

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        entries = list(self.result_)
        size = len(entries) // len(sample["treatment"].others)
        by_arm = (entries[start : start + size] for start in range(0, len(entries), size))
        gaps = [gap for terms in by_arm for gap in self._differences(terms)]
        self.heterogeneity_pvalue_ = gather(dict(enumerate(gaps))).joint_pvalue()
        self.homogeneity_pvalue_ = self.heterogeneity_pvalue_


class SubgroupEffect(ProjectionEstimand):
    """The average effect within each level of `subgroup=`.

        ψ_g = E[μ_1 − μ_0 | G = g],    φ = 1{G = g} / P(G = g) · (s_1 − s_0 − ψ_g),

    with the arm scores s_a of `AverageTreatmentEffect`, and causal under its assumptions if the
    subgroups were fixed before treatment. The subgroup is always one of the covariates. With more
    than two arms, each is compared with the reference, and the labels are (level, subgroup).

    Attributes
    ----------
    heterogeneity_pvalue_, homogeneity_pvalue_ : float
        Two names for the joint Wald test that each arm has the same effect in all subgroups.
    """

    roles: ClassVar = {**ANY_ARMS, "subgroup": Role("levels", signed=False, covariate=True)}
    question = questions.subgroup_effect

    def _basis(self, sample: Sample) -> dict[Hashable, np.ndarray]:
        return dict(zip(sample["subgroup"].levels, sample["subgroup"].masks, strict=True))

    def _sources(self, sample: Sample, scores: list[Array], weights: list[Array]) -> Sources:
        def of_arms(rows: Array) -> list[Sources]:
            own = [weight * rows for weight in weights]
            return group_sources(sample, lambda code: sample.mean_within(scores[code], rows), own)

        arms, groups = sample["treatment"], [of_arms(rows) for rows in sample["subgroup"].masks]
        pairs = ((each[code], each[arms.reference]) for code in arms.others for each in groups)
        return stacked([added(zip(pair, (1, -1), strict=True)) for pair in pairs])

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        solution = super().solve(sample, predicted)
        return replace(solution, estimate=solution.estimate.within(effect_limits(sample)))

    def _check_prepared(self, sample: Sample) -> None:
        arms, groups = sample["treatment"], sample["subgroup"]
        width = len(arms.levels)
        cells = (width * groups.values.astype(int) + arms.values)[sample.weights > 0]
        counts = np.bincount(cells, minlength=width * len(groups.levels))
        group, arm = divmod(int(counts.argmin()), width)
        found = (
            f"The subgroup {groups.name} = {groups.levels[group]!r} has {counts.min()} rows with "
            f"{arms.name} = {arms.levels[arm]!r}"
        )
        if not counts.min():
            raise ValueError(
                f"{found}, so its effect is unknown. Merge it with another, or drop it."
            )
        if counts.min() < FEW_ROWS:
            warn(
                f"{found}, too few for a reliable interval. Merge it with another.", OverlapWarning
            )

    def _differences(self, terms: Sequence[Estimate]) -> Sequence[Estimate]:
        return [other - terms[0] for other in terms[1:]]


class EffectModification(ProjectionEstimand):
    """The best linear summary of how the effect varies with `modifiers=`.

        β = E[VV′]⁻¹ E[V (μ_1 − μ_0)],    φ = E[VV′]⁻¹ V (s_1 − s_0 − V′β),    V = (1, modifiers),

    with the arm scores s_a of `AverageTreatmentEffect`, and causal under its assumptions if the
    modifiers were fixed before treatment. The effect need not be linear in them. They are always
    covariates, and a modifier in words gives one slope per level besides its first. With more
    than two arms, each is compared with the reference, and the labels are (level, term).

    Attributes
    ----------
    heterogeneity_pvalue_, homogeneity_pvalue_ : float
        Two names for the joint Wald test that every slope of every arm is zero.
    """

    roles: ClassVar = {**ANY_ARMS, "modifiers": Role("columns", covariate=True)}
    question = questions.modification

    def _basis(self, sample: Sample) -> dict[Hashable, np.ndarray]:
        return dict(modifier_terms(sample).items())

    def _check_prepared(self, sample: Sample) -> None:
        check_modifiers(sample)

    def _differences(self, terms: Sequence[Estimate]) -> Sequence[Estimate]:
        return terms[1:]
