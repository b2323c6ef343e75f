"""What each average effect asks, and what it assumes, in words."""

from dataclasses import replace
from typing import Any

import numpy as np

from skeif.base.words import AIPW, CONTRASTS, Words
from skeif.estimands.partially_linear.questions import local_effect
from skeif.estimands.summaries.questions import below, levels_and_values
from skeif.inference.description import Question
from skeif.inference.display import label_text, quantile_text

TITLES = {
    "all": "Average treatment effect (ATE)",
    "treated": "Average treatment effect on the treated (ATT)",
    "control": "Average treatment effect on the controls (ATC)",
}


def potential_mean(fit: Any, words: Words) -> Question:
    given = f"each level of {words.treatment}" if words.labels else words.arm(fit.level)
    return Question(
        "Potential outcome mean",
        f"What would the {words.mean} be if everyone had {given}?",
        f"{words.mean} if everyone had {given}",
        [f"If everyone had {words.arm(a)}, the {words.mean}" for a in words.points(fit.level)],
        population=words.population(fit),
        labels=words.treatment,
        assumptions=words.ignorable(
            fit, f"Rows of every kind must have had some probability of {given}."
        ),
        estimator=AIPW,
    )


def average_effect(fit: Any, words: Words) -> Question:
    population, contrast = getattr(fit, "population", "all"), getattr(fit, "contrast", "difference")
    whom = among = overlap = ""
    if population != "all":
        arms = [words.arm(words.others[0]), words.reference]
        own, other = arms if population == "treated" else arms[::-1]
        whom = f"the {'treated' if population == 'treated' else 'controls'} ({own})"
        among = f" among {whom}"
        overlap = f"Every kind of row with {own} must have had some probability of {other}."
    what = words.mean if "denominator" in words.sample else words.event or words.y
    subject = f"odds of {what}" if contrast == "odds_ratio" else words.mean
    quantity = f"{CONTRASTS[contrast]} {what if contrast == 'odds_ratio' else words.mean}"
    lift = "lift in the " * (contrast == "lift")
    return Question(
        TITLES[population],
        f"How would the {subject}{among} differ with {words.versus()}?",
        quantity,
        [f"With {words.versus(level)}, the {lift}{subject}{among}" for level in words.others],
        reading="change" if contrast == "difference" else "lift" if lift else "ratio",
        note="A lift is a relative change: 0.03 is 3% more than the reference." * bool(lift),
        population=words.population(fit, whom),
        labels=words.treatment,
        assumptions=words.ignorable(fit, overlap),
        estimator=AIPW,
    )


def potential_cdf(fit: Any, words: Words) -> Question:
    pairs, quantity, labels = levels_and_values(fit, words)
    return Question(
        "Potential outcome distribution (CDF)",
        f"What would the {quantity} be if everyone had each level of {words.treatment}?",
        quantity,
        [f"If everyone had {words.arm(level)}, the {below(words, at)}" for level, at in pairs],
        population=words.population(fit),
        labels=labels,
        assumptions=words.ignorable(fit),
        along="y",
    )


def quantile_effect(fit: Any, words: Words) -> Question:
    subject = f"{'quantiles' if np.ndim(fit.q) else quantile_text(fit.q)} of {words.y}"
    local = "instrument" in words.sample
    among = " among the compliers" * local
    question = Question(
        "Quantile treatment effect (QTE)",
        f"How would the {subject}{among} differ with {words.versus()}?",
        f"difference in the {subject}",
        [
            f"With {words.versus(level)}, the {quantile_text(q)} of {words.y}{among}"
            for level, q in words.levels_and_points(fit.q)
        ],
        reading="change",
        population=words.population(fit),
        labels=words.by_level_and(f"quantile of {words.y}"),
        assumptions=words.ignorable(fit),
        note="It compares two whole distributions, and is not the effect on any one individual.",
    )
    if not local:
        return question
    average = local_effect(fit, words)
    return replace(
        question,
        title="Local quantile treatment effect (LQTE)",
        population=average.population,
        assumptions=average.assumptions,
        note=f"{question.note} {average.note}",
    )


def tail_mean_effect(fit: Any, words: Words) -> Question:
    side, end = ("above", "highest") if fit.tail == "upper" else ("below", "lowest")

    def tail(q: float) -> str:
        return f"mean of the {end} {100 * (1 - q if fit.tail == 'upper' else q):.10g}% of {words.y}"

    several = np.ndim(fit.quantile)
    subject = f"mean of {words.y} {side} each quantile" if several else tail(fit.quantile)
    return Question(
        "Tail mean effect (CVaR)",
        f"How would the {subject} differ with {words.versus()}?",
        f"difference in the {subject}",
        [
            f"With {words.versus(level)}, the {tail(q)}"
            for level, q in words.levels_and_points(fit.quantile)
        ],
        reading="change",
        population=words.population(fit),
        labels=words.by_level_and(f"quantile of {words.y}"),
        assumptions=words.ignorable(fit),
        note="Each arm has its own tail, and the two need not contain the same individuals.",
    )


def mann_whitney(fit: Any, words: Words) -> Question:
    wins = (
        f"a row given {words.arm(words.others[0])} has a higher {words.y} than another row given "
        f"{words.reference}"
    )
    odds = fit.contrast == "odds"
    return Question(
        f"{'Win odds' if odds else 'Probability of superiority'} (Mann-Whitney effect)",
        f"How likely is it that {wins}?",
        f"{fit.contrast} of a higher {words.y}",
        [f"The probability that {wins}" + ", expressed as odds," * odds],
        population=words.population(fit),
        assumptions=words.ignorable(fit),
        note=f"Ties count half, so no effect gives {1 if odds else 0.5}. It compares two different "
        "rows, and does not say how many would benefit.",
    )


def incremental(fit: Any, words: Words) -> Question:
    odds = f"everyone's odds of {words.arm(words.others[0])} were multiplied"
    factors = [label_text(each) for each in words.points(fit.odds_multiplier)]
    given = odds if words.labels else f"{odds} by {factors[0]}"
    return Question(
        "Incremental propensity score intervention",
        f"What would the {words.mean} be if {given}?",
        words.mean if words.labels else f"{words.mean} if {given}",
        [f"If {odds} by {factor}, the {words.mean}" for factor in factors],
        labels=f"multiplier of the odds of {words.arm(words.others[0])}",
        assumptions=words.ignorable(fit, overlap=None),
        note="A multiplier of 1 changes nothing, and gives the observed mean.",
    )


def direct_effect(fit: Any, words: Words) -> Question:
    mediators = words.name("mediator")
    kept = f"{mediators} kept as under {words.reference}"
    further = {
        "No confounding of the mediators": f"The covariates must also capture every common cause of "
        f"{mediators} and either {words.treatment} or {words.y}, and {words.treatment} may affect "
        "none of those causes.",
        "Overlap in the mediators": f"The values of {mediators} that occur under {words.reference} "
        "must be possible in the other arm too.",
    }
    return Question(
        "Interventional direct effect (mediation)",
        f"How much of the effect of {words.treatment} on {words.y} does not pass through {mediators}?",
        f"difference in {words.mean}, with {kept}",
        [f"With {words.versus()}, and {kept}, the {words.mean}"],
        reading="change",
        population=words.population(fit),
        axis=f"difference in {words.mean}",
        assumptions=words.ignorable(fit) | further,
        note=f"The indirect effect is the part that passes through {mediators}. The direct and the "
        "indirect effect add up to the total.",
    )
