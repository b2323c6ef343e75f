"""What each effect of a continuous treatment asks, and what it assumes, in words."""

from typing import Any

from skeif.base.words import Words
from skeif.inference.description import EVERYONE, Question
from skeif.inference.display import label_text


def derivative(fit: Any, words: Words) -> Question:
    treatment = words.treatment
    overlap = f"Among rows with the same covariates, {treatment} must vary continuously."
    return Question(
        "Average derivative",
        f"How fast would the {words.mean} change if everyone's {treatment} rose a little?",
        f"difference in {words.mean} per unit of {treatment}",
        [f"Per unit of a small rise in everyone's {treatment}, the {words.mean}"],
        reading="change",
        population=EVERYONE if fit.weight is None else "everyone, under the given weight function",
        assumptions=words.ignorable(fit, overlap),
    )


def shift(fit: Any, words: Words) -> Question:
    def moved(by: float) -> str:
        direction = "lower" if by < 0 else "higher"
        return f"everyone's {words.treatment} were {label_text(abs(by))} {direction}"

    given = f"everyone's {words.treatment} were shifted" if words.labels else moved(fit.shift)
    overlap = (
        f"The shifted values of {words.treatment} must occur among rows with the same covariates."
    )
    return Question(
        "Effect of a shift (modified treatment policy)",
        f"How would the {words.mean} differ if {given}?",
        f"difference in {words.mean}" + f" if {given}" * (not words.labels),
        [f"If {moved(by)}, the {words.mean}" for by in words.points(fit.shift)],
        reading="change",
        labels=f"shift in {words.treatment}",
        assumptions=words.ignorable(fit, overlap),
    )


def dose_response(fit: Any, words: Words) -> Question:
    treatment = words.treatment
    overlap = f"Each value of {treatment} on the grid must be possible for rows of every kind."
    smooth = {"Smoothness": f"The curve must have no jump or sharp bend in {treatment}."}
    return Question(
        "Dose-response curve",
        f"What would the {words.mean} be if everyone had the same {treatment}, at each value?",
        f"{words.mean} if everyone had this {treatment}",
        [f"If everyone had {words.arm(dose)}, the {words.mean}" for dose in words.labels or ()],
        labels=treatment,
        assumptions=words.ignorable(fit, overlap) | smooth,
        along="treatment",
    )
