"""Potential-outcome means, and the average effects that contrast them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skeif.base import Solution, parameters
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.crossfit.training import require_probabilities
from skeif.data import Sample
from skeif.estimands.arms import (
    ANY_ARMS,
    UNSIGNED_ARMS,
    TreatmentEstimand,
    against_reference,
    gather,
)
from skeif.inference import Estimate
from skeif.nuisances import propensity
from skeif.utils.arrays import Array, pick

CONTRASTS = {
    "difference": lambda arm, reference: arm - reference,
    "ratio": lambda arm, reference: arm / reference,
    "odds_ratio": lambda arm, reference: (arm / (1 - arm)) / (reference / (1 - reference)),
}


class Means(NamedTuple):
    """One entry per arm. `inverses` is the weight that each row would have in that arm."""

    estimates: list[Estimate]
    plug_ins: list[np.float64]
    inverses: list[Array]
    extras: dict[str, Any]


class MeansEstimand(TreatmentEstimand):
    """Base of the estimands that are functions of the arms' means."""

    missingness_model: Any = None
    _: KW_ONLY
    missing: str = "raise"

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_choice("missing", self.missing, ("raise", "adjust"))

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        if self.missing == "raise":
            return super().nuisances(sample)
        if self.missingness_model is not None:
            require_probabilities(self.missingness_model, "missingness_model")
        observed = ~np.isnan(sample.y)
        response = Nuisance("observed", self.missingness_model, 1.0 * observed, Features(sample.X))
        return [
            *self._outcome_nuisances(sample, rows=observed),
            self._chance_nuisance(sample, self.propensity_model),
            *self._by_arm(sample, response, chance=True),
        ]

    def _means(self, sample: Sample, predicted: Predictions, among: int | None = None) -> Means:
        """E[μ_a] for each arm or, `among` the rows of one arm b, E[μ_a | A = b]."""
        masks, chances = sample["treatment"].masks, self._chances(sample, predicted)
        if among is None:
            member: Any = 1.0
            inverses = [1 / chance for chance in self._floored(sample, chances)]
        else:  # the odds π_b / π_a, and 1 in arm b itself, whose chance is never divided by
            member, other = masks[among], 1 - among
            odds = 1 / np.maximum(chances[other], self._floors(sample)[other]) - 1
            inverses = [odds if a == other else np.ones(len(sample)) for a in (0, 1)]
        weights = [np.where(mask, each, 0.0) for mask, each in zip(masks, inverses, strict=True)]
        outcome = sample.y
        if self.missing == "adjust":
            outcome, weights = np.nan_to_num(outcome), self._responders(sample, predicted, weights)

        estimates, plug_ins = [], []
        regressions = self._read_arms(sample, predicted, "outcome")
        for regression, weight in zip(regressions, weights, strict=True):
            plug_ins.append(
                sample.average(member * regression)
                / (1 if among is None else sample.average(member))
            )
            regression = self._targeted(sample, regression, outcome, weight, sample.bounds)
            total = sample.mean(weight * (outcome - regression) + member * regression)
            estimates.append(total if among is None else total / sample.mean(member))
        extras = {"weighting_": self._weighting(sample, chances, weights)}
        return Means(estimates, plug_ins, inverses, extras)

    def _responders(
        self, sample: Sample, predicted: Predictions, weights: list[Array]
    ) -> list[Array]:
        """Each arm's weights times R / P(R = 1 | A = a, X), where R says that Y is observed."""
        observed, masks = ~np.isnan(sample.y), sample["treatment"].masks
        adjusted = []
        for weight, chance, mask in zip(
            weights, self._read_arms(sample, predicted, "observed"), masks, strict=True
        ):
            floor = propensity.floor_for(self.clip, sample, observed & mask, given=mask)
            adjusted.append(
                weight * propensity.inverse_weight(observed & mask, np.maximum(chance, floor))
            )
        return adjusted

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        if self.missing == "adjust":
            chance = pick(
                self._read_arms(sample, repeats[0], "observed"), sample["treatment"].values
            )
            observed = ~np.isnan(sample.y)
            propensity.warn_of_small_chances(sample, chance, observed, self.clip, "being observed")


class PotentialOutcomeMean(MeansEstimand):
    """The mean outcome if everyone were given one level of the treatment.

        ψ_a = E[μ_a],    φ = 1{A = a} / π_a · (Y − μ_a) + μ_a − ψ_a,

    with μ_a = E[Y | A = a, X] and π_a = P(A = a | X). It is causal if X holds every common cause
    of treatment and outcome, and each row had some chance of level a.

    Parameters
    ----------
    level : a level of the treatment, default None
        The one level to report, as a float. None gives a vector with every level.

    Attributes
    ----------
    weighting_ : DataFrame
        Each row's arm, chance of that arm, whether it was clipped, and weights.
    """

    _: KW_ONLY
    level: Any = None

    roles: ClassVar = UNSIGNED_ARMS

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        self._divides_by(sample)  # refuses an unknown level before anything is fitted
        return super().nuisances(sample)

    def _divides_by(self, sample: Sample) -> Sequence[int]:
        if self.level is None:
            return super()._divides_by(sample)
        return [sample["treatment"].code(self.level, "level")]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        means, levels = self._means(sample, predicted), sample["treatment"].levels
        estimate, plug_in = (
            gather({levels[a]: each[a] for a in self._divides_by(sample)}, self.level is not None)
            for each in (means.estimates, means.plug_ins)
        )
        return Solution(estimate, plug_in, means.extras)


class AverageTreatmentEffect(MeansEstimand):
    """The average effect of each level of a treatment, against a reference level.

        ψ = E[μ_1 − μ_0],    φ = s_1 − s_0 − ψ,    s_a = 1{A = a} / π_a · (Y − μ_a) + μ_a,

    with μ_a = E[Y | A = a, X] and π_a = P(A = a | X). Among the treated,

        φ = [A (Y − μ_0 − ψ) − (1 − A) (π_1 / π_0) (Y − μ_0)] / P(A = 1).

    It is causal if X holds every common cause of treatment and outcome and nothing that the
    treatment affects, and if each row of the population had some chance of each arm.

    Parameters
    ----------
    population : {"all", "treated", "control"}, default "all"
        Whom to average over. The last two need two arms; "control" is the reference.
    contrast : {"difference", "ratio", "odds_ratio"}, default "difference"
        How two arms' means are compared. Ratios get their intervals on the log scale.

    Attributes
    ----------
    means_ : Estimate
        The arms' means in the population, labelled by level.
    weighting_ : DataFrame
        Each row's arm, chance of that arm, whether it was clipped, and weights.
    residual_variance_, riesz_variance_ : Estimate
        E[(Y − μ)²] and E[α²], which bound the bias from a hidden confounder. Only for a
        difference, and with no outcome missing.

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

    _: KW_ONLY
    population: str = "all"
    contrast: str = "difference"

    roles: ClassVar = ANY_ARMS

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_choice("population", self.population, ("all", "treated", "control"))
        parameters.check_choice("contrast", self.contrast, tuple(CONTRASTS))

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        levels = list(sample["treatment"].levels)
        if self.population != "all" and len(levels) > 2:
            raise ValueError(
                f"population={self.population!r} needs two arms, but the treatment has the levels "
                f'{levels}. Use population="all", or keep the rows of two levels.'
            )
        if (
            self.contrast == "odds_ratio"
            and not 0 <= np.nanmin(sample.y) <= np.nanmax(sample.y) <= 1
        ):
            raise ValueError(
                f'contrast="odds_ratio" needs means between 0 and 1, but y runs from '
                f"{np.nanmin(sample.y):g} to {np.nanmax(sample.y):g}, out of that range. Pass a "
                'binary outcome, such as y > 0, or use contrast="difference".'
            )
        return super().nuisances(sample)

    def _among(self, sample: Sample) -> int | None:
        reference = sample["treatment"].reference
        return {"all": None, "treated": 1 - reference, "control": reference}[self.population]

    def _divides_by(self, sample: Sample) -> Sequence[int]:
        return [a for a in super()._divides_by(sample) if a != self._among(sample)]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, contrast = sample["treatment"], CONTRASTS[self.contrast]
        means = self._means(sample, predicted, self._among(sample))
        extras = {"means_": gather(dict(zip(arms.levels, means.estimates, strict=True)))}
        if self.contrast != "difference":
            self._refuse_out_of_range(extras["means_"])
        elif not np.isnan(sample.y).any():
            extras |= self._confounding_terms(sample, predicted, means.inverses)
        effect = against_reference(arms, means.estimates, contrast)
        effect = (
            effect.against(0)
            if self.contrast == "difference"
            else effect.against(1, log_scale=True)
        )
        return Solution(
            effect, against_reference(arms, means.plug_ins, contrast), extras | means.extras
        )

    def _refuse_out_of_range(self, means: Estimate) -> None:
        upper = 1 if self.contrast == "odds_ratio" else np.inf
        for level, mean in zip(means.labels, means.value, strict=True):
            if mean <= 0 or mean >= upper:
                raise ValueError(
                    f"contrast={self.contrast!r} needs every arm's mean "
                    f"{'between 0 and 1' if upper == 1 else 'to be positive'}, but that of "
                    f'{level!r} is {mean:.4g}, out of range. Use contrast="difference" or, for a '
                    'rare binary outcome, method="tmle", which stays in range.'
                )

    def _confounding_terms(
        self, sample: Sample, predicted: Predictions, inverses: list[Array]
    ) -> dict[str, Estimate]:
        """E[(Y − μ)²], and E[α²] as the mean of 2·(α's own effect) − α²."""
        arms, among = sample["treatment"], self._among(sample)
        member: Any = 1.0 if among is None else arms.masks[among]
        halves = [
            sample.mean(inverse * (2 * member - mask * inverse))
            for mask, inverse in zip(arms.masks, inverses, strict=True)
        ]
        riesz = against_reference(arms, halves, np.add)
        residual = sample.y - pick(self._read_arms(sample, predicted, "outcome"), arms.values)
        return {
            "residual_variance_": sample.mean(residual**2),
            "riesz_variance_": riesz if among is None else riesz / sample.mean(member) ** 2,
        }
