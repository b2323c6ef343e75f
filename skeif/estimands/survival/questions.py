"""What each estimand of a time to an event asks, and what it assumes, in words."""

from typing import Any

import numpy as np

from skeif.base.words import CONTRASTS, Words
from skeif.inference.description import Question
from skeif.inference.display import label_text


def survival(fit: Any, words: Words) -> Question:
    measure = "odds" if fit.contrast == "odds_ratio" else "probability"
    return _question(fit, words, "Effect on survival", measure, "being event-free", "after")


def restricted_mean(fit: Any, words: Words) -> Question:
    title = "Effect on the restricted mean survival time (RMST)"
    return _question(fit, words, title, "mean", "the event-free time", "up to")


def incidence(fit: Any, words: Words) -> Question:
    measure = "odds" if fit.contrast == "odds_ratio" else "probability"
    cause = words.arm(fit._coding.endings.event, "event")
    return _question(fit, words, "Effect on the cumulative incidence", measure, cause, "by")


def _question(fit: Any, words: Words, title: str, measure: str, what: str, until: str) -> Question:
    def when(time: Any) -> str:
        return f"{until} {words.y} = {label_text(time)}"

    subject, single = f"{measure} of {what}", np.ndim(fit.at) == 0
    times = when(fit.at) if single else f"{until} each time"
    given = f"{words.treatment} and the covariates"
    censoring = {
        "Independent censoring": f"Given {given}, rows that were censored must have had the same "
        "hazard afterwards as those that were still followed.",
        "Follow-up (positivity)": "Rows of every kind must have had some probability of being "
        "followed until the last time asked about.",
    }
    return Question(
        title,
        f"How would the {subject} {times} differ with {words.versus()}?",
        f"{CONTRASTS[fit.contrast]} {what if measure == 'odds' else subject}"
        + f" {times}" * single,
        [
            f"With {words.versus(level)}, the {subject} {when(time)}"
            for level, time in words.levels_and_points(fit.at)
        ],
        reading="change" if fit.contrast == "difference" else "ratio",
        population=words.population(fit),
        labels=words.by_level_and(words.y),
        assumptions=words.ignorable(fit, outcome="the time to the event") | censoring,
        estimator="augmented inverse probability weighting for treatment and censoring (AIPCW)",
    )
