"""What each slope or instrumented effect asks, and what it assumes, in words."""

from dataclasses import replace
from typing import Any

from skeif.base.words import Words
from skeif.inference.description import Question


def _instrument(words: Words) -> dict[str, str]:
    instrument, treatment = words.name("instrument"), words.treatment
    return {
        "Independence": f"Given the covariates, {instrument} must be as good as randomly assigned.",
        "Exclusion": f"The only way that {instrument} may affect {words.y} is through {treatment}.",
        "Relevance": f"A change in {instrument} must move {treatment}.",
    }


def local_effect(fit: Any, words: Words) -> Question:
    instrument = words.name("instrument")
    whom = f"the compliers (those whose {words.treatment} is changed by {instrument})"
    further = {
        "Monotonicity": f"Nobody may be moved by {instrument} in the opposite direction to the rest.",
        "Overlap (positivity)": "Rows of every kind must have had some probability of each level "
        f"of {instrument}.",
    }
    return Question(
        "Local average treatment effect (LATE)",
        f"Among {whom}, how would the {words.mean} differ with {words.versus()}?",
        f"difference in {words.mean}",
        [f"With {words.versus()}, the {words.mean} among the compliers"],
        reading="change",
        population=words.population(fit, whom),
        assumptions=_instrument(words) | further | words.well_defined(),
        note="The effect may be different for those whom the instrument does not move.",
        estimator="the ratio of two augmented inverse probability weighted (AIPW) estimators",
    )


def conditional_covariance(fit: Any, words: Words) -> Question:
    quantity = f"covariance of {words.treatment} and {words.y}, given the covariates"
    return Question(
        "Expected conditional covariance",
        f"Are {words.treatment} and {words.y} related among rows with the same covariates?",
        quantity,
        [f"The {quantity},"],
        assumptions=words.ignorable(fit, overlap=None),
        note="It is zero if the two are independent given the covariates, but also if their "
        "relation averages out.",
    )


def partially_linear(fit: Any, words: Words) -> Question:
    treatment, worded = words.treatment, bool(words.sample["treatment"].levels)
    step = words.versus() if worded else f"{treatment} one unit higher"
    varies = f"Among rows with the same covariates, {treatment} must vary."
    question = Question(
        "Partially linear effect",
        f"How would the {words.mean} differ with {step}?",
        f"difference in {words.mean}" + f" per unit of {treatment}" * (not worded),
        [f"With {step}, the {words.mean}"],
        reading="change",
        population=f"everyone, weighted by how much {treatment} varies among rows like them",
        assumptions=words.ignorable(fit, varies),
        note="If the effect differs between rows or doses, this is a weighted average of it.",
        estimator="double machine learning (DML), with residuals regressed on residuals",
    )
    if "instrument" not in words.sample:
        return question
    instrument = words.name("instrument")
    same = {
        "A constant effect, or monotonicity": "The effect per unit must be the same for all, or "
        f"else {instrument} must move everyone's {treatment} in the same direction."
    }
    return replace(
        question,
        title="Partially linear effect with an instrument (IV)",
        population=f"everyone, weighted by how much {instrument} moves their {treatment}",
        assumptions=_instrument(words) | same | words.well_defined(),
    )
