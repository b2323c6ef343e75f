"""Potential-outcome means, and the average effects that contrast them."""

from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np

from skeif.base import Solution, parameters
from skeif.base.arms import ANY_ARMS, UNSIGNED_ARMS, PropensityEstimand
from skeif.checks.result_checks import warn_of_event_codes
from skeif.crossfit import Nuisance, Predictions
from skeif.data import Sample
from skeif.estimands.average_effects import questions
from skeif.estimands.average_effects.ratio_metrics import (
    DENOMINATOR,
    denominator_regressions,
    metric_by_arm,
)
from skeif.inference import Estimate
from skeif.inference.labels import gather
from skeif.nuisances.arms import POPULATIONS, Arms
from skeif.utils.arrays import Array, is_constant

CONTRASTS = {
    "difference": lambda arm, reference: arm - reference,
    "ratio": lambda arm, reference: arm / reference,
    "lift": lambda arm, reference: arm / reference,  # less one, once it has its scale
    "odds_ratio": lambda arm, reference: (arm / (1 - arm)) / (reference / (1 - reference)),
}


def _weights(arms: Arms, predicted: Predictions) -> tuple[list[Array], dict[str, Any]]:
    weights, extras = arms.once("weights", predicted, lambda: arms.weights(predicted))
    return weights, dict(extras)


class PotentialOutcomeMean(PropensityEstimand):
    """The mean outcome if everyone were given one level of the treatment.

        ψ_a = E[μ_a],    φ = 1{A = a} / π_a · (Y − μ_a) + μ_a − ψ_a,

    with μ_a = E[Y | A = a, X] and π_a = P(A = a | X). It is causal if X holds every common cause
    of treatment and outcome, and each row had some probability of level a. With `denominator=` in
    `fit`, it is the ratio metric E[Y(a)] / E[D(a)], as in `AverageTreatmentEffect`.

    Parameters
    ----------
    level : a level of the treatment, default None
        The one level to report, as a float. None gives a vector with every level.
    """

    missingness_model: Any = None
    _: KW_ONLY
    missing: str = "raise"
    level: Any = None
    fixed_covariates: bool = False

    roles: ClassVar = UNSIGNED_ARMS | DENOMINATOR
    question = questions.potential_mean

    def arms(self, sample: Sample) -> Arms:
        reported = None if self.level is None else [sample["treatment"].code(self.level, "level")]
        return replace(super().arms(sample), reported=reported)

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        below = denominator_regressions(self.arms(sample), self.outcome_model)
        return super().nuisances(sample) + below

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, single = self.arms(sample), self.level is not None
        weights, weighting = _weights(arms, predicted)
        levels = [arms.variable.levels[a] for a in arms.divisors]
        means, plug_ins = metric_by_arm(arms, predicted, weights, self.fixed_covariates)
        estimate, plug_in = (
            gather(dict(zip(levels, each, strict=True)), single) for each in (means, plug_ins)
        )
        return Solution(estimate, plug_in, weighting)


class AverageTreatmentEffect(PropensityEstimand):
    """The average effect of each level of a treatment, against a reference level.

        ψ = E[μ_1 − μ_0],    φ = s_1 − s_0 − ψ,    s_a = 1{A = a} / π_a · (Y − μ_a) + μ_a,

    with μ_a = E[Y | A = a, X] and π_a = P(A = a | X). Among the treated,

        φ = [A (Y − μ_0 − ψ) − (1 − A) (π_1 / π_0) (Y − μ_0)] / P(A = 1).

    It is causal if X holds every common cause of treatment and outcome and nothing that the
    treatment affects, and if each row of the population had some probability of each arm.

    With `denominator=` in `fit`, each arm's value is a ratio metric, E[Y(a)] / E[D(a)], such as
    clicks per view. `outcome_model` learns both parts, and the treatment may move both. If the
    randomised unit has several rows, give `clusters=` and the known `propensity=`: the treatment may
    then change the number of its rows too.

    Parameters
    ----------
    population : {"all", "treated", "control"}, default "all"
        Whom to average over. The last two need two arms; "control" is the reference.
    contrast : {"difference", "ratio", "lift", "odds_ratio"}, default "difference"
        How two arms' means are compared. Ratios get their intervals on the log scale. "lift" is the
        ratio minus one, with the ratio's interval and test: 0.03 is 3% more than the reference.

    Attributes
    ----------
    means_ : Estimate
        The arms' means or ratio metrics in the population, labelled by level.
    residual_variance_, riesz_variance_ : Estimate
        E[(Y − μ)²] and E[α²], which bound the bias from a hidden confounder. They are those of
        the difference whatever the contrast. They are absent for a lift, for a ratio metric, and if
        an outcome is missing.

    Examples
    --------
    >>> from skeif import AverageTreatmentEffect
    >>> from skeif.datasets import load_nhefs
    >>> data = load_nhefs().dropna()
    >>> effect = AverageTreatmentEffect(random_state=0).fit(data, "wt82_71", treatment="qsmk")
    >>> lower, upper = effect.conf_int()
    >>> bool(2 < lower < upper < 5)
    True
    """

    missingness_model: Any = None
    _: KW_ONLY
    missing: str = "raise"
    population: str = "all"
    contrast: str = "difference"
    fixed_covariates: bool = False

    roles: ClassVar = ANY_ARMS | DENOMINATOR
    question = questions.average_effect

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_choice("population", self.population, POPULATIONS)
        parameters.check_choice("contrast", self.contrast, tuple(CONTRASTS))

    def arms(self, sample: Sample) -> Arms:
        return super().arms(sample).among(self.population)

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        if (
            self.contrast == "odds_ratio"
            and "denominator" not in sample
            and not 0 <= np.nanmin(sample.y) <= np.nanmax(sample.y) <= 1
        ):
            raise ValueError(
                f'contrast="odds_ratio" needs means between 0 and 1, but y runs from '
                f"{np.nanmin(sample.y):g} to {np.nanmax(sample.y):g}, out of that range. Pass a "
                'binary outcome, such as y == 2 or y > 0, or use contrast="difference".'
            )
        if self.contrast in ("ratio", "lift") and "denominator" not in sample:
            sample.check_once("event codes", lambda: warn_of_event_codes(sample))
        below = denominator_regressions(self.arms(sample), self.outcome_model)
        return super().nuisances(sample) + below

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, contrast = self.arms(sample), CONTRASTS[self.contrast]
        # First, while few arrays are held: that lowers the peak of memory.
        unbounded = self.contrast == "lift" or "denominator" in sample or np.isnan(sample.y).any()
        confounding = {} if unbounded else arms.confounding_terms(predicted)
        weights, extras = _weights(arms, predicted)  # 1{A = a} / π_a; for the treated, times π_1
        means, plug_ins = metric_by_arm(arms, predicted, weights, self.fixed_covariates)
        del weights  # on a very large table, the peak of memory comes next

        extras["means_"] = gather(dict(zip(arms.variable.levels, means, strict=True)))
        extras |= confounding
        means = list(extras["means_"])
        if self.contrast == "difference":
            effect = arms.against_reference(means, contrast).against(0)
        else:
            self._refuse_out_of_range(sample, extras["means_"])
            effect = arms.against_reference(means, contrast).against(1, log_scale=True)
        plug_in = arms.against_reference(plug_ins, contrast)
        if self.contrast == "lift":
            effect, plug_in = effect - 1, plug_in - 1
        return Solution(effect, plug_in, extras)

    def _refuse_out_of_range(self, sample: Sample, means: Estimate) -> None:
        # TMLE keeps a risk within 0 and 1, but an arm in which all rows agree still lies at the end.
        helps = self.method != "tmle" and "denominator" not in sample and sample.bounds == (0, 1)
        helps = helps and not any(is_constant(sample.y, mask) for mask in sample["treatment"].masks)
        tmle = ' or method="tmle", which keeps a rare risk in range' * helps
        upper = 1 if self.contrast == "odds_ratio" else np.inf
        for level, mean in zip(means.labels, means.value, strict=True):
            if mean <= 0 or mean >= upper:
                raise ValueError(
                    f"contrast={self.contrast!r} needs every arm's mean "
                    f"{'between 0 and 1' if upper == 1 else 'to be positive'}, but that of "
                    f'{level!r} is {mean:.4g}, out of range. Use contrast="difference"{tmle}.'
                )
