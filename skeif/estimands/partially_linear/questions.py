"""What each slope or instrumented effect asks, and what it assumes, in words."""

from dataclasses import replace
from typing import Any

from skeif.base.words import Words
from skeif.data import Variable
from skeif.inference.description import Question
from skeif.inference.display import label_text
from skeif.nuisances.modifiers import modifier_terms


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
    treatment, columns = words.treatment, words.sample.variables["treatment"]
    measure, ratio = _on_scale(getattr(fit, "link", "identity"), words)
    steps = {each.name: _step(each) for each in columns}
    per_unit = f" per unit of {treatment}" * (not columns[0].levels)
    held = ""
    if len(columns) > 1:
        per_unit, held = " per unit of each treatment", " and the other treatments held fixed"
    step = steps[columns[0].name] if len(columns) == 1 else f"each of {treatment} one unit higher"
    varies = f"Among rows with the same covariates, {treatment} must vary."
    question = Question(
        "Partially linear effect",
        f"How would the {measure} differ with {step}{held}?",
        f"difference in {measure}{per_unit}",
        [f"With {each}{held}, the {measure}" for each in steps.values()],
        reading="change",
        population=f"everyone, weighted by how much {treatment} varies among rows like them",
        labels="treatment" * (len(columns) > 1),
        assumptions=words.ignorable(fit, varies),
        note="If the effect differs between rows or doses, this is a weighted average of it.",
        estimator="double machine learning (DML), with residuals regressed on residuals",
    )
    if len(columns) > 1:
        question = replace(
            question,
            population="everyone, weighted by how much the treatments vary among rows like them",
            note="If a treatment's effect differs between rows or doses, its slope is a weighted "
            "average of it, and the other slopes can take up some of that variation.",
        )
    if ratio:
        question = replace(
            question,
            title=f"Partially linear effect (log {ratio})",
            note=f"{question.note} Its exponential is the {ratio} among rows with the same "
            "covariates, which need not be that of the whole population.",
            estimator="Vansteelandt and Dukes's assumption-lean estimator",
        )
    if "modifiers" in words.sample:
        question = _modified(question, words, measure, steps)
    if "instrument" not in words.sample:
        return question
    instrument, count = words.name("instrument"), len(words.sample.variables["instrument"])
    same = {
        "A constant effect, or monotonicity": "The effect per unit must be the same for all, or "
        f"else {instrument} must move everyone's {treatment} in the same direction."
    }
    if words.labels is not None:
        alike = "all with the same modifiers" if "modifiers" in words.sample else "all"
        same = {"A constant effect": f"Each effect per unit must be the same for {alike}."}
    return replace(
        question,
        title=f"Partially linear effect with {'instruments' if count > 1 else 'an instrument'} (IV)",
        population=f"everyone, weighted by how much {instrument} move{'s' * (count == 1)} their "
        f"{treatment}",
        assumptions=_instrument(words) | same | words.well_defined(),
    )


def _step(treatment: Variable) -> str:
    if not treatment.levels:
        return f"{treatment.name} one unit higher"
    low, high = (f"{treatment.name} = {label_text(level)}" for level in treatment.levels)
    return f"{high} rather than {low}"


def _on_scale(link: str, words: Words) -> tuple[str, str]:
    """What the slope is a change in, and the name of its exponential if that is a ratio."""
    if link == "logit":
        return f"log odds of {words.event or words.y}", "odds ratio"
    if link == "log":
        return f"log of the {words.mean}", "risk ratio" if words.event else "rate ratio"
    return words.mean, ""


def _modified(question: Question, words: Words, measure: str, steps: dict[str, str]) -> Question:
    def entry(step: str, term: str) -> str:
        effect = f"the effect on the {measure} of {step}"
        if term == "intercept":
            return f"Where every modifier is zero or at its first level, {effect}"
        return f"The slope in {term} of {effect}"

    modifiers, terms = words.name("modifiers"), modifier_terms(words.sample)
    return replace(
        question,
        text=f"How does the effect of {words.treatment} on the {measure} vary with {modifiers}?",
        quantity=f"coefficient of the {question.quantity}",
        entries=[entry(step, term) for step in steps.values() for term in terms],
        reading="level",
        labels=("treatment", "term") if len(steps) > 1 else "term",
    )
