"""What each summary of a distribution asks, in words."""

from collections.abc import Sequence
from typing import Any

from skeif.base.words import Words
from skeif.inference.description import Question
from skeif.inference.display import label_text, quantile_text

UNADJUSTED = "Nothing is adjusted for, so this shows an effect only if {} was assigned at random."


def _described(
    title: str, quantity: str, entries: Sequence[str] = (), text: str = "", **details: Any
) -> Question:
    """A question that makes no causal claim. By default it asks for one number, the `quantity`."""
    text, entries = text or f"What is the {quantity}?", entries or [f"The {quantity}"]
    return Question(title, text, quantity, entries, assumptions={}, **details)


def mean(fit: Any, words: Words) -> Question:
    return _described("Mean", words.mean)


def covariance(fit: Any, words: Words) -> Question:
    return _described(
        "Covariance",
        f"covariance of {words.treatment} and {words.y}",
        text=f"Do {words.treatment} and {words.y} rise and fall together?",
        note=UNADJUSTED.format(words.treatment),
    )


def conditional_mean(fit: Any, words: Words) -> Question:
    return _described(
        "Mean by group",
        f"{words.mean}, unadjusted",
        [f"Among those with {words.arm(level)}, the {words.mean}" for level in words.labels or ()],
        text=f"What is the {words.mean} at each level of {words.treatment}?",
        population=f"those at each level of {words.treatment}",
        labels=words.treatment,
        note=UNADJUSTED.format(words.treatment),
    )


def below(words: Words, at: Any = None) -> str:
    return f"share with {words.y} at or below {'each value' if at is None else label_text(at)}"


def cdf(fit: Any, words: Words) -> Question:
    quantity = below(words, None if words.labels else fit.at)
    entries = [f"The {below(words, at)}" for at in words.points(fit.at)]
    return _described("Distribution function (CDF)", quantity, entries, labels=words.y, along="y")


def levels_and_values(fit: Any, words: Words) -> tuple[list[tuple[Any, Any]], str, Any]:
    """For a CDF by arm: each entry's level and value, the quantity, and the labels' name."""
    labels = list(words.labels or ())
    if isinstance(labels[0], tuple):
        return labels, below(words), (words.treatment, words.y)
    return [(level, fit.at) for level in labels], below(words, fit.at), words.treatment


def conditional_cdf(fit: Any, words: Words) -> Question:
    pairs, quantity, labels = levels_and_values(fit, words)
    return _described(
        "Distribution function (CDF) by group",
        quantity,
        [f"Among those with {words.arm(level)}, the {below(words, at)}" for level, at in pairs],
        text=f"At each level of {words.treatment}, what is the {quantity}?",
        population=f"those at each level of {words.treatment}",
        labels=labels,
        note=UNADJUSTED.format(words.treatment),
        along="y",
    )


def tail_mean(fit: Any, words: Words) -> Question:
    side = f"{words.y} {'at or below' if fit.side == 'lower' else 'above'}"
    whom = f"those with {side} {'each threshold' if words.labels else label_text(fit.threshold)}"
    points = map(label_text, words.points(fit.threshold))
    return _described(
        "Tail mean",
        f"mean {words.y} in the {fit.side} tail",
        [f"Among those with {side} {point}, the mean {words.y}" for point in points],
        text=f"What is the mean {words.y} among {whom}?",
        population=whom,
        labels=f"threshold on {words.y}",
        along="y",
    )


def quantile(fit: Any, words: Words) -> Question:
    each = f"{words.y} at each quantile"
    quantity = each if words.labels else f"{quantile_text(fit.q)} of {words.y}"
    return _described(
        "Quantile",
        quantity,
        [f"The {quantile_text(q)} of {words.y}" for q in words.points(fit.q)],
        text=f"What is the {'value of ' * bool(words.labels)}{quantity}?",
        labels=f"quantile of {words.y}",
    )


def density(fit: Any, words: Words) -> Question:
    return _described(
        "Average density",
        f"average density of {words.y}",
        text=f"How concentrated is the distribution of {words.y}?",
        note="It is the mean height of the density, and is larger the closer together the values lie.",
    )


def importance(fit: Any, words: Words) -> Question:
    quantity = f"share of the variance of {words.y}"
    return _described(
        "Variable importance",
        f"{quantity} that only this feature explains",
        [f"The {quantity} that only {label_text(each)} explains" for each in words.labels or ()],
        text=f"How much worse is {words.y} predicted without each feature?",
        labels="feature",
        note="It is about prediction. Features that stand in for each other are unimportant one at "
        "a time, and an estimate near zero can be negative.",
    )
