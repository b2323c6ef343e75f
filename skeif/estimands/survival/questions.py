"""What each estimand of a time to an event asks, and what it assumes, in words."""

from typing import Any, cast

import numpy as np

from skeif.base.words import CONTRASTS, Words
from skeif.estimands.survival.events import TimedSample
from skeif.inference.description import Question
from skeif.inference.display import label_text


def survival(fit: Any, words: Words) -> Question:
    measure = "odds" if fit.contrast == "odds_ratio" else "probability"
    return _question(fit, words, "survival", measure, "being event-free", "after")


def restricted_mean(fit: Any, words: Words) -> Question:
    name = "the restricted mean survival time (RMST)"
    return _question(fit, words, name, "mean", "the event-free time", "up to")


def incidence(fit: Any, words: Words) -> Question:
    measure = "odds" if fit.contrast == "odds_ratio" else "probability"
    cause = words.arm(fit._coding.endings.event, "event")
    return _question(fit, words, "the cumulative incidence", measure, cause, "by")


def _question(fit: Any, words: Words, name: str, measure: str, what: str, until: str) -> Question:
    def when(time: Any) -> str:
        return f"{until} {words.y} = {label_text(time)}"

    sample, subject, single = words.sample, f"{measure} of {what}", np.ndim(fit.at) == 0
    times = when(fit.at) if single else f"{until} each time"
    groups, each, labels = [""], "", (words.y,) * (not single)
    if "subgroup" in sample:
        groups = [f" where {words.arm(level, 'subgroup')}" for level in sample["subgroup"].levels]
        each, labels = (
            f", at each level of {words.name('subgroup')}",
            (words.name("subgroup"), *labels),
        )
    entries = [f"{subject} {when(t)}{group}" for group in groups for t in fit._times().values()]
    if "treatment" not in sample:
        return Question(
            (title := name.removeprefix("the "))[0].upper() + title[1:],
            f"What is the {subject} {times}{each}?",
            subject + f" {times}" * single,
            [f"The {entry}" for entry in entries],
            population=_population(fit, words),
            labels=labels or "",
            assumptions=_observation(words, "the covariates"),
            estimator="augmented inverse probability of censoring weighting (AIPCW)",
        )
    return Question(
        f"Effect on {name}",
        f"How would the {subject} {times} differ with {words.versus()}{each}?",
        f"{CONTRASTS[fit.contrast]} {what if measure == 'odds' else subject}"
        + f" {times}" * single,
        [f"With {words.versus(level)}, the {entry}" for level in words.others for entry in entries],
        reading="change" if fit.contrast == "difference" else "ratio",
        population=_population(fit, words),
        labels=(words.treatment,) * (len(words.others) > 1) + labels or (words.y,),
        assumptions=words.ignorable(fit, _overlap(fit, words), "the time to the event")
        | _observation(words, f"{words.treatment} and the covariates"),
        estimator="augmented inverse probability weighting for treatment and censoring (AIPCW)",
    )


def _arms(fit: Any, words: Words) -> list[str]:
    """The population's own arm, and the other."""
    arms = [words.arm(words.others[0]), words.reference]
    return arms if fit.population == "treated" else arms[::-1]


def _overlap(fit: Any, words: Words) -> str:
    if fit.population == "all":
        return ""
    own, other = _arms(fit, words)
    return f"Rows like those with {own} must have had some probability of {other}."


def _population(fit: Any, words: Words) -> str:
    whom, sample = "", cast(TimedSample, words.sample)
    if fit.population != "all":
        whom = f"the {'treated' if fit.population == 'treated' else 'controls'}"
        whom += f" ({_arms(fit, words)[0]})"
    if sample.entry is not None:
        start = f"{words.y} = {label_text(fit._label(sample.origin))}"
        whom = f"{whom or 'everyone'} still event-free at {start}, the first entry, whether or not "
        whom += "they stayed so until their own entry"
    return words.population(fit, whom)


def _observation(words: Words, given: str) -> dict[str, str]:
    """What is assumed of when the rows were observed."""
    found = {
        "Independent censoring": f"Given {given}, rows that were censored must have had the same "
        "hazard afterwards as those that were still followed.",
        "Follow-up (positivity)": "Rows of every kind must have had some probability of being "
        "followed until the last time asked about.",
    }
    if "entry" in words.sample:
        found["Follow-up (positivity)"] = (
            "Rows of every kind must have had some probability of being under observation at each "
            "time from the first entry to the last time asked about."
        )
        found["Independent entry"] = (
            f"Given {given}, the time of entry must say nothing about the time of the event. Each "
            "of them must have had its value from the first entry on."
        )
    return found
