"""What each estimand of who benefits asks, and what it assumes, in words."""

from dataclasses import replace
from typing import Any

from skeif.base.words import AIPW, Words
from skeif.estimands.average_effects.questions import average_effect
from skeif.estimands.partially_linear.questions import partially_linear
from skeif.inference.description import Question
from skeif.inference.display import label_text


def _fixed_before(words: Words, role: str) -> dict[str, str]:
    return {
        "Fixed beforehand": f"The values of {words.name(role)} must have been settled before "
        f"{words.treatment}, and chosen for study without a look at these results."
    }


def conditional_effect(fit: Any, words: Words) -> Question:
    return replace(
        average_effect(fit, words),
        title="Conditional average treatment effect (CATE), averaged",
        note="This is the average of the rows' own effects. For single rows, see predict and "
        "predict_interval.",
    )


def conditional_slope(fit: Any, words: Words) -> Question:
    return replace(
        partially_linear(fit, words),
        title="Conditional slope, averaged",
        note="This is a weighted average of the rows' own slopes. For single rows, see predict and "
        "predict_interval.",
    )


def _effect_at_each(fit: Any, words: Words, title: str, role: str, point: str) -> Question:
    """The average effect among those with each level or value of a role."""
    name = words.name(role)
    return Question(
        title,
        f"At each {point} of {name}, how would the {words.mean} differ with {words.versus()}?",
        f"difference in {words.mean}",
        [
            f"With {words.versus(level)}, the {words.mean} among those with {words.arm(at, role)}"
            for level, at in words.levels_and_points()
        ],
        reading="change",
        population=words.population(fit, f"those at each {point} of {name}"),
        labels=words.by_level_and(name),
        assumptions=words.ignorable(fit) | _fixed_before(words, role),
    )


def subgroup_effect(fit: Any, words: Words) -> Question:
    title = "Average treatment effect by subgroup (GATE)"
    return replace(_effect_at_each(fit, words, title, "subgroup", "level"), estimator=AIPW)


def modification(fit: Any, words: Words) -> Question:
    def entry(level: Any, term: Any) -> str:
        effect = f"the effect of {words.versus(level)} on the {words.mean}"
        if term == "intercept":
            return f"Where every modifier is zero or at its first level, {effect}"
        return f"The slope in {label_text(term)} of {effect}"

    modifiers = words.name("modifiers")
    return Question(
        "Effect modification (best linear projection of the CATE)",
        f"How does the effect of {words.treatment} on {words.y} vary with {modifiers}?",
        f"coefficient of the difference in {words.mean}",
        [entry(*each) for each in words.levels_and_points()],
        population=words.population(fit),
        labels=words.by_level_and("term"),
        assumptions=words.ignorable(fit) | _fixed_before(words, "modifiers"),
        note="The coefficients are those of a regression of the effect on the modifiers. They say "
        "for whom the effect is larger, and not that a modifier causes this.",
    )


def effect_curve(fit: Any, words: Words) -> Question:
    title, modifier = "Effect curve (CATE along one covariate)", words.name("modifiers")
    question = _effect_at_each(fit, words, title, "modifiers", "value")
    smooth = {"Smoothness": f"The effect must have no jump or sharp bend in {modifier}."}
    return replace(
        question, assumptions={**(question.assumptions or {}), **smooth}, along="modifiers"
    )


def ranking_curve(fit: Any, words: Words) -> Question:
    learned = "priority" not in words.sample
    priority = "a learned priority" if learned else words.name("priority")
    effect = f"the effect of {words.versus()} on the {words.mean}"
    return Question(
        "Ranking curve (targeting operator characteristic, TOC)",
        f"Is {effect} above average among those who rank highest by {priority}?",
        "effect in the top share minus the average effect",
        [
            f"In the top {100 * share:g}% by {priority}, compared with everyone, {effect}"
            for share in words.points(fit.shares)
        ],
        reading="change",
        population=words.population(fit, f"the top shares by {priority}"),
        labels="top share",
        assumptions=words.ignorable(fit) | ({} if learned else _fixed_before(words, "priority")),
        note="Each priority is judged on rows that it was not learned from." * learned,
    )


def rule_value(fit: Any, words: Words) -> Question:
    within = "" if fit.budget is None else f", with at most {100 * fit.budget:g}% treated"
    if fit.spend is not None:
        within = f", spending at most {fit.spend:g} per row on average"
    mean = words.mean + (" after costs" if fit.cost else "")
    return Question(
        "Value of a learned treatment rule",
        f"What would the {mean} be if each row got the {words.treatment} that looks best for "
        f"it{within}?",
        f"{mean} under the learned rule",
        [f"If everyone followed the learned rule{within}, the {mean}"],
        population=words.population(fit),
        assumptions=words.ignorable(fit),
        note="Each rule is judged on rows that it was not learned from.",
    )


def policy_value(fit: Any, words: Words) -> Question:
    named = [f"the policy {label_text(name)}" for name in words.labels or ()]
    assumptions = words.ignorable(
        fit,
        f"Each {words.treatment} that a policy gives a row must have had some probability there.",
    )
    if "logged" in words.sample.own:
        assumptions = {
            "Random assignment": f"Each row's {words.treatment} must have been drawn at random, with "
            "the probability that was given to the fit."
        } | {name: text for name, text in assumptions.items() if name not in words.unconfounded()}
    assumptions["Fixed beforehand"] = (
        "A policy must not have been learned from these rows, and may use only what was known "
        f"before {words.treatment}."
    )
    return Question(
        "Value of a given policy (off-policy evaluation)",
        f"What would the {words.mean} be if {words.treatment} followed "
        f"{'each' if named else 'the'} policy?",
        f"{words.mean} under the policy",
        [f"If everyone followed {each}, the {words.mean}" for each in named or ["the policy"]],
        population=words.population(fit),
        labels="policy",
        assumptions=assumptions,
    )
