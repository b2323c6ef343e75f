"""Estimands made of covariances given X: Robinson's regression of residual on residual."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np

from skeif.base import CrossFitEstimand, Solution, parameters
from skeif.base.instruments import InstrumentMixin, stages
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.added import passing_added
from skeif.data import Role, Sample
from skeif.estimands.partially_linear import questions, terms
from skeif.estimands.partially_linear.doubts import warn_of_little_variation
from skeif.estimands.partially_linear.links import LINKS, Linked, classifies
from skeif.estimands.partially_linear.regression import (
    Regression,
    first_stage_attributes,
    refuse_unmoved,
    residual_columns,
    targeted_columns,
)
from skeif.estimands.partially_linear.residuals import Residuals, WithinResiduals
from skeif.estimands.partially_linear.terms import terms_of
from skeif.exceptions import warn
from skeif.inference.display import label_text
from skeif.inference.labels import gather
from skeif.nuisances.fixed_effects import FIXED_EFFECTS
from skeif.nuisances.modifiers import check_modifiers
from skeif.nuisances.propensity import weighting_table
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Positions


class ResidualEstimand(CrossFitEstimand):
    """Base of the estimands built on m = E[Y | X] and e = E[A | X]."""

    outcome_model: Any = None
    treatment_model: Any = None

    def prepare(self, sample: Sample) -> Residuals:
        return sample.extended(WithinResiduals if "fixed_effects" in sample else Residuals)

    def fold_groups(self, sample: Any) -> Positions | None:
        return sample.fold_groups

    def nuisances(self, sample: Any) -> list[Nuisance]:
        declared = []
        for name, variable in sample.regressed.items():
            role = name.partition("[")[0]
            learner = getattr(self, f"{role}_model")
            is_product = role != "outcome" and variable not in sample.variables[role]
            declared.append(
                sample.regression(name, None if is_product and classifies(learner) else learner)
            )
        return declared

    def _residual(self, sample: Residuals, fitted: Predictions, role: str) -> Array:
        """A role minus its regression, which TMLE first moves along 1 and the other regressions."""
        observed, regression = sample.observed(role), fitted[role]
        if self.method == "tmle":
            # Centred, so that a large offset cannot make them look like the intercept.
            centred = [each - each.mean() for name, each in fitted.items() if name != role]
            varying = [each for each in centred if np.ptp(each) > 0]
            directions = np.column_stack([np.ones(len(sample)), *varying])
            regression = fluctuate(regression, observed, sample.weights, directions)
        return observed - regression

    def _single(self, sample: Residuals, fitted: Predictions) -> Solution:
        """One treatment's slope, with or without one instrument."""
        y, a = sample.observed("outcome"), sample.observed("treatment")
        y_residual, a_residual = y - fitted["outcome"], a - fitted["treatment"]
        if "instrument" in sample:
            z_residual = self._residual(sample, fitted, "instrument")
            reduced_form, first_stage = sample.moments(
                z_residual, y_residual, a_residual, fitted["outcome"]
            )
            slope = reduced_form / first_stage
            untargeted = sample.observed("instrument") - fitted["instrument"]
            plug_in = sample.average(untargeted * y) / sample.average(untargeted * a)
            coefficient = first_stage / sample.covariance(z_residual, z_residual)
            extras: dict[str, Any] = {
                "stages_": stages(reduced_form, first_stage),
                "first_stage_": coefficient.against(0),
                "first_stage_f_": np.divide(coefficient.value, coefficient.stderr) ** 2,
            }
        else:
            targeted = self._residual(sample, fitted, "treatment")
            moments = sample.moments(targeted, y_residual, targeted, fitted["outcome"])
            slope, variance = moments[0] / moments[1], sample.covariance(targeted, targeted)
            plug_in = sample.average(a_residual * y) / sample.average(a_residual**2)
            noise = y_residual - slope.value * targeted
            extras = {
                "residual_variance_": sample.covariance(noise, noise),
                "riesz_variance_": 1 / variance,
                **self._weighting(sample, a_residual),
            }
        return Solution(slope.against(0), plug_in, extras)

    def _weighting(self, sample: Sample, residual: Array) -> dict[str, Any]:
        """With two arms, the slope weights each row by its probability of the other arm."""
        arms = self.fold_levels(sample)
        if arms is None or "fixed_effects" in sample:
            return {}
        signed = np.where(arms.masks[1], residual, -residual) / np.ptp(sample["treatment"].values)
        other = np.clip(signed, 0, 1)
        unclipped = np.zeros(len(sample), bool)
        return {"weighting_": weighting_table(sample, arms, 1 - other, other, unclipped)}


def _fitted(sample: Residuals, predicted: Predictions, outcome: bool = True) -> Predictions:
    names = (name for name in sample.regressed if outcome or name != "outcome")
    return {name: sample.fitted(predicted, name) for name in names}


class ExpectedConditionalCovariance(ResidualEstimand):
    """The covariance of treatment and outcome that is left given X, on average.

        ψ = E[(A − e)(Y − m)],    φ = (A − e)(Y − m) − ψ,

    with e = E[A | X] and m = E[Y | X]. It is zero if A and Y are independent given X, so
    `pvalue_` tests that; it has no power against dependence that averages out. If X holds every
    common cause of the two, a nonzero value shows an effect.

    With `fixed_effects=` it is the covariance left given X and the groups. As in least squares,
    the sum of products is divided by the residual degrees of freedom.
    """

    roles: ClassVar = {"treatment": Role("number"), **FIXED_EFFECTS}
    question = questions.conditional_covariance

    def solve(self, sample: Any, predicted: Predictions) -> Solution:
        y, a, fitted = *map(sample.observed, sample.regressed), _fitted(sample, predicted)
        a_residual = self._residual(sample, fitted, "treatment")
        covariance = sample.covariance(a_residual, y - fitted["outcome"])
        return Solution(covariance.against(0), sample.covariance(a - fitted["treatment"], y).value)


class PartiallyLinearEffect(InstrumentMixin, ResidualEstimand):
    """The slope of the outcome on the treatment, once X is taken out of both.

        ψ = E[(A − e)(Y − m)] / E[(A − e)²],    φ = (A − e)(Y − m − ψ (A − e)) / E[(A − e)²],

    with e = E[A | X] and m = E[Y | X]. If X holds every common cause of treatment and outcome, it
    is the effect per unit of A, averaged with weights var(A | X). A numeric treatment keeps its
    units; two words count as 0 and 1.

    With `instrument=` Z and r = E[Z | X], Z − r replaces the first A − e above and below. That is
    causal if, given X, Z is as good as random and reaches the outcome only through the treatment.

    `treatment=` and `instrument=` may each be several columns. The residuals then enter least
    squares or two-stage least squares, and several slopes are labelled by treatment. With
    `modifiers=` V, each slope is a line in them: the terms are A · (1, V), and their instruments
    Z · (1, V). The modifiers are always covariates, and the labels are those of `EffectModification`
    or, for several treatments, (treatment, term).

    With a `link` g and μ = E[Y | A, X], the outcome is g(μ) + g′(μ)(Y − μ), so that
    ψ = E[(A − e) g(μ)] / E[(A − e)²]. If a logistic or Poisson model holds, that is its coefficient.
    If none does, it is still a weighted mean of the log ratios among rows with the same X.

    With `fixed_effects=`, each group's own level is taken out of every residual as well.

    Parameters
    ----------
    link : {"identity", "logit", "log"}, default "identity"
        "logit" gives a log odds ratio, and "log" the log of a ratio of risks, rates or means. The
        outcome model then sees the treatment too. Neither takes an instrument or fixed effects.
    link_model : regressor, default None
        With a link, learns g(μ) from the covariates. One binary treatment needs none. None is
        `treatment_model` if that is a regressor, and else the default learner.

    Attributes
    ----------
    ratio_ : Estimate
        With a link: the odds ratio or rate ratio itself, exp(ψ), with its interval and test.
    clipped_share_ : float
        With a link: the share of the weight in rows whose μ was held off 0 or 1 by a floor.
    stages_ : Estimate
        With an instrument: the numerator, `reduced_form`, and the denominator, `first_stage`.
        Both are covariances. With several instruments each is the first part of several labels.
    first_stage_ : Estimate
        With an instrument: the change in the treatment per unit of it, the first-stage coefficient.
        Several are labelled by instrument or, for several slopes, by (treatment, instrument).
    first_stage_f_ : float, or array of shape (k,)
        With an instrument: the first stage's F, which allows for the design and for uneven noise.
        For several slopes it is Sanderson and Windmeijer's, of each given the others.
    overidentification_pvalue_ : float
        With more instruments than treatments: Hansen's test that they all give the same effect.
    heterogeneity_pvalue_, homogeneity_pvalue_ : float
        With modifiers: two names for the joint Wald test that no slope varies with them.
    residual_variance_, riesz_variance_ : Estimate
        With no instrument or link: the two terms that bound the bias from a hidden confounder.
    weighting_ : DataFrame
        For one binary treatment, with no instrument or modifier: each row's arm, probability of
        it, and weights.
    """

    instrument_model: Any = None
    link_model: Any = None
    _: KW_ONLY
    link: str = "identity"

    roles: ClassVar = {
        "treatment": Role("number", several=True),
        "instrument": Role("number", required=False, several=True),
        **FIXED_EFFECTS,
        "modifiers": Role("columns", required=False, covariate=True),
    }
    question = questions.partially_linear
    _offers = ("instrument", "homogeneity")
    _qualifiers: ClassVar = {"link": "identity"}
    _tables: ClassVar = {"ratio_": ("The same as a ratio", "term")}

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_choice("link", self.link, LINKS)
        if self.link != "identity" and self.method == "tmle":
            raise ValueError(
                f'method="tmle" is not offered with link={self.link!r}. Use "one_step", which '
                "there starts from an outcome model that was refitted along the treatment."
            )

    def prepare(self, sample: Sample) -> Residuals:
        # A group's level in A, times a modifier, is no level. And without folds, a linear learner
        # is expected to give least squares with interactions.
        learners = self.treatment_model, self.instrument_model
        plain = not (self._splits() or any(map(classifies, learners)))
        own = "modifiers" in sample and ("fixed_effects" in sample or plain)
        return replace(super().prepare(sample), regresses_products=own)

    def _check_prepared(self, sample: Any) -> None:
        if linked := self._linked(sample):
            linked.check()
        terms.refuse_too_few_instruments(sample)
        if "modifiers" in sample:
            check_modifiers(sample)
        for role in ("treatment", "instrument"):
            terms.refuse_collinear(sample, role)

    def _warn_of_forgotten_learner(self, sample: Sample) -> None:
        """Two linear learners and no folds look like two-stage least squares, which needs three."""
        given = self.outcome_model is not None and self.treatment_model is not None
        learned = sample.X is not None and not sample.schema.supplied
        if given and learned and self.instrument_model is None and not self._splits():
            warn(
                "instrument_model was left out, so the flexible default learner predicted the "
                "instrument, and with cv=1 it saw the rows that it predicted. For two-stage least "
                "squares, pass instrument_model=LeastSquares() as well. Otherwise use folds."
            )

    def nuisances(self, sample: Any) -> list[Nuisance]:
        declared = super().nuisances(sample)
        if linked := self._linked(sample):
            declared[:1] = linked.nuisances(
                self.outcome_model, self.link_model, self.treatment_model
            )
        if "fixed_effects" in sample:  # its regressions have seen to that
            return declared
        return [passing_added(each, sample) for each in declared]

    def _linked(self, sample: Sample) -> Linked | None:
        return None if self.link == "identity" else Linked(sample, self.link)

    def solve(self, sample: Any, predicted: Predictions) -> Solution:
        fitted = _fitted(sample, predicted, outcome=self.link == "identity")
        sizes = [len(sample.variables.get(role, ())) for role in ("treatment", "instrument")]
        if max(sizes) == 1 and "modifiers" not in sample and self.link == "identity":
            return self._single(sample, fitted)
        return self._several(sample, predicted, fitted)

    def _several(self, sample: Residuals, predicted: Predictions, fitted: Predictions) -> Solution:
        """The same formula with a column for each term, and the outcome on the scale of the link."""
        treatments = terms_of(sample, "treatment")
        extras: dict[str, Any] = {}
        a = residual_columns(sample, fitted, "treatment")
        z = residual_columns(sample, fitted, "instrument") if "instrument" in sample else None
        if linked := self._linked(sample):
            outcome, baseline = linked.predictions(predicted)
            y, extras["clipped_share_"] = linked.residual(outcome, baseline, a)
        else:
            outcome, baseline = sample.observed("outcome"), fitted["outcome"]
            y = outcome - baseline
        regression = Regression(sample, baseline, a, z)
        if z is None:
            plug_in = regression.values(outcome)
        else:
            refuse_unmoved(regression, treatments)
            whole = np.column_stack([sample.term(each) for each in treatments])
            slopes = np.column_stack([regression.values(each) for each in whole.T])
            plug_in = np.linalg.solve(slopes, regression.values(outcome))
        if self.method == "tmle":
            moved = targeted_columns(sample, a if z is None else z, fitted)
            regression = replace(regression, a=moved) if z is None else replace(regression, z=moved)

        def labelled(values: Any) -> Any:
            parts = {term.label: each for term, each in zip(treatments, values, strict=True)}
            return gather(parts, single=len(parts) == 1)

        if z is not None:
            extras |= first_stage_attributes(
                regression, y, treatments, terms_of(sample, "instrument")
            )
        elif len(treatments) == 1:
            extras |= self._weighting(sample, a[:, 0])
        elif not linked:
            noise = y - regression.a @ regression.values(y)
            own = (each / sample.average(each**2) for each in regression.representers.T)
            extras["residual_variance_"] = sample.covariance(noise, noise)
            extras["riesz_variance_"] = labelled(1 / sample.covariance(r, r) for r in own)
        return Solution(labelled(regression.slopes(y)).against(0), labelled(plug_in), extras)

    def read_back(self, sample: Sample) -> dict[str, str]:
        """Which word counts as 1, where a role has several columns and so no line of counts."""
        return {
            role: ", ".join(
                f"{each.name} = {label_text(each.levels[1])}" if each.levels else each.name
                for each in columns
            )
            for role in ("treatment", "instrument")
            if len(columns := sample.variables.get(role, ())) > 1
            and any(each.levels for each in columns)
        }

    def conclude(self, sample: Any, repeats: Sequence[Predictions]) -> None:
        warn_of_little_variation(sample, repeats[0])
        if "instrument" in sample:
            self._warn_of_forgotten_learner(sample)
            self._warn_if_weak()
        if "modifiers" in sample:
            pairs = zip(terms_of(sample, "treatment"), self.result_, strict=True)
            varying = {term.label: each for term, each in pairs if term.modifier is not None}
            self.heterogeneity_pvalue_ = self.homogeneity_pvalue_ = gather(varying).joint_pvalue()
        if linked := self._linked(sample):
            ratio: Any = np.exp(self.result_)  # type: ignore[call-overload]
            self.ratio_ = ratio.against(1, log_scale=True)
            if share := vars(self)["clipped_share_"]:
                a = residual_columns(sample, _fitted(sample, repeats[0], False), "treatment")
                linked.warn_if_clipped(share, linked.hidden_part(repeats[0], a), self.result_)
