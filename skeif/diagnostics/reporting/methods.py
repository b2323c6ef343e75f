"""The paragraph on methods, as a paper would have it."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
from sklearn import config_context

from skeif.diagnostics.arguments import offers
from skeif.diagnostics.reporting.blocks import joined
from skeif.inference.description import Description
from skeif.inference.display import label_text, level_text

METHODS = {
    "one_step": "the one-step estimator, which corrects a plug-in estimate by the mean of its "
    "influence function",
    "estimating_equation": "the estimator that sets the mean of the influence function to zero",
    "tmle": "targeted maximum likelihood estimation (TMLE)",
}
# Nuisances by the start of their names. Any other is called by its own.
FUNCTIONS = {
    "outcome": "the outcome",
    "outcome_given_mediator": "the outcome",
    "outcome_given_treatment": "the outcome",
    "earlier_outcome": "the outcome",
    "later_outcome": "the outcome",
    "change": "the change in the outcome",
    "stays": "the probability of staying in the study",
    "propensity": "the propensity score",
    "propensity_given_mediator": "the propensity score",
    "earlier_propensity": "the propensity score",
    "treatment": "the treatment",
    "instrument": "the instrument",
    "observed": "the probability of being observed",
    "nested": "the nested regressions",
    "effect": "the conditional effect",
    "riesz": "the Riesz representer",
    "density": "the density",
    "guess": "a first guess of the quantile",
    "placement": "each outcome's rank in the other arm",
    "outcome_placement": "the regression of those ranks",
    "event": "the event",
    "cause": "each cause",
    "not": "each cause",  # "not cause 1"
    "censoring": "censoring",
}
DEFAULTS = "skeif's default learner (a flexible penalised regression, stacked with boosted trees)"
MOST_NAMES = 30


def paragraph(fit: Any, alpha: float) -> str:
    description = fit.description_
    parts = (
        _estimand(fit),
        _data(description),
        _estimator(description),
        _learning(fit),
        _inference(fit, description, alpha),
        _software(description),
    )
    return " ".join(filter(None, parts))


def joint_paragraph(fit: Any, alpha: float, planned: float | None) -> str:
    """The same for a `MultiOutcome`, whose single fits differ only in their outcomes."""
    first, count = next(iter(fit.estimators_.values())), len(fit.outcomes_)
    description, title = first.description_, first.description_.question.title
    tests = int(np.isfinite(fit.result_.null).sum())
    parts = (
        f"The estimand was the {title[0].lower()}{title[1:]}, for "
        f"{description.question.population}, on {count:,} metric{'s' * (count > 1)}.",
        _data(description),
        _estimator(description),
        _learning(first),
        _inference(fit, description, alpha),
        ""
        if planned is None
        else "The intervals and p-values were then widened to those of an asymptotic confidence "
        f"sequence, tuned to {planned:,.0f} units.",
        f"The q-values adjust the {tests:,} p-values by the method of Benjamini and Hochberg."
        * (tests > 1),
        _software(description),
    )
    return " ".join(filter(None, parts))


def _estimand(fit: Any) -> str:
    question, facts = fit.description_.question, fit.description_.facts
    names = fit.description_.names
    roles = f"The outcome was {names['y']}"
    if "treatment" in names:
        roles += f", and the treatment was {names['treatment']}"
    if "reference" in facts and question.reading != "level":
        roles += f" (reference level: {label_text(fit.reference_)})"
    if "instrument" in names:
        roles += f", with {names['instrument']} as the instrument"
    return (
        f"The estimand was the {question.title[0].lower()}{question.title[1:]}: the "
        f"{question.quantity}, for {question.population}. {roles}."
    )


def _data(description: Description) -> str:
    covariates, facts = list(description.covariates), description.facts
    design = description.design
    unit = "units" if design["units"] else "rows"
    text = f"The analysis used {design['counted']:,} {unit}"
    text += f" in {design['clusters']:,} clusters" * (
        design["clusters"] > 0 and "design" not in facts
    )
    text += ", with sampling weights" * design["weighted"] + "."
    if "design" in facts:
        text += f" They came from {facts['design'].partition(';')[0]}."
    if design["counted"] < design["rows"]:
        text += f" Another {design['rows'] - design['counted']:,} {unit} had no weight."
    if "Missing at random" in (description.question.assumptions or ()):
        text += " Missing outcomes were taken to be missing at random, and were adjusted for."
    if len(covariates) > MOST_NAMES:
        covariates[MOST_NAMES:] = [f"{len(covariates) - MOST_NAMES:,} more"]
    if covariates:
        text += f" The covariates were {joined(covariates)}."
    if "fixed effects" in facts:
        text += f" There were fixed effects for {facts['fixed effects']}."
    return text


def _estimator(description: Description) -> str:
    method = description.parameters.get("method")
    if method not in METHODS:
        return ""
    known = description.question.estimator if method != "tmle" else ""
    return f"We used {known or METHODS[method]}."


def _learning(fit: Any) -> str:
    description = fit.description_
    design, by_learner = description.design, defaultdict(dict)  # type: ignore[var-annotated]
    for name, learner in description.learners.items():
        start = re.split(r"[\[(<= ]", name)[0]
        by_learner[_learner_text(learner)][FUNCTIONS.get(start, start)] = None
    found = []
    if by_learner:
        uses = [f"{joined(list(names))} with {learner}" for learner, names in by_learner.items()]
        folds = f"by {design['folds']}-fold cross-fitting"
        if design["folds"] == 1:
            folds = "on all rows, without cross-fitting"
        elif design["repeats"] > 1:
            folds += f", averaged over {design['repeats']} splits"
        found.append(f"Nuisance functions were learned {folds}: {'; '.join(uses)}.")
    if "trained on" in description.facts:
        found.append(f"Learners were trained on {description.facts['trained on']}.")
    if design["supplied"]:
        which = "The other nuisance functions'" if by_learner else "The nuisance functions'"
        found.append(f"{which} predictions were supplied, and not learned in this fit.")
    if description.design["known"]:
        found.append("The probabilities of assignment were known by design.")
    elif description.parameters.get("calibrate"):
        found.append("The propensity scores were recalibrated.")
    if offers(fit, "arm weights") and (clipped := int(fit.weighting_["clipped"].sum())):
        found.append(f"The propensity score was clipped in {clipped:,} row{'s' * (clipped > 1)}.")
    if offers(fit, "smoothing"):
        found.append(
            f"The curve was smoothed with a Gaussian kernel of bandwidth {fit.bandwidth_:.3g}."
        )
    return " ".join(found)


def _learner_text(learner: Any) -> str:
    if hasattr(learner, "predict_hazards"):
        return f"hazards from {_learner_text(learner.estimator)}"
    with config_context(print_changed_only=True):
        text = " ".join(repr(learner).split())
    if default := re.fullmatch(r"Default(?:Regressor|Classifier)\((undersmooth=True)?\)", text):
        return DEFAULTS + ", undersmoothed" * bool(default[1])
    return text


def _departures(result: Any) -> dict[str, Any]:
    """What a small sample changed, and for which entries."""
    return {
        " Risks with few events have Wilson's score intervals, combined as Newcombe does.": (
            result._has_few_events
        ),
        " Where few units carry a comparison, the error is corrected for their leverage.": (
            result._variance.leaning
        ),
        " An interval reaches further on the side of a long tail.": result._skewness,
    }


def _inference(fit: Any, description: Description, alpha: float) -> str:
    result = fit.result_
    clustered = " and allow for clustering" * bool(description.design["clusters"])
    if "design" in description.facts:
        clustered = " and allow for the sampling design"
    several = fit.labels_ is not None and len(fit.labels_) > 1
    distribution = "the normal distribution"
    if (freedom := result.degrees_of_freedom) is not None:
        count = "at least " * several + f"{np.floor(freedom):,.0f}"
        distribution = f"Student's t distribution with {count} degrees of freedom"
    departures = "".join(text for text, used in _departures(result).items() if np.any(used))
    return (
        f"Standard errors come from the estimated influence function{clustered}. The "
        f"{level_text(alpha)} confidence intervals use {distribution}"
        f"{', on the log scale' * result.log_scale}"
        f"{', and are not adjusted for multiple comparisons' * several}.{departures}"
    )


def _software(description: Description) -> str:
    (name, version), *others = description.versions.items()
    text = (
        f"The analysis was run with {name} {version} ({', '.join(f'{n} {v}' for n, v in others)})"
    )
    if description.seed is None:
        return f"{text}; nothing in it is random, so it has no seed."
    return f"{text}, with the random seed {description.seed}."
