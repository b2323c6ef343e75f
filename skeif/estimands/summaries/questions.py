"""What each summary of a distribution asks, in words."""

from typing import Any

from skeif.base.words import Words
from skeif.inference.description import Question
from skeif.inference.display import label_text, quantile_text

UNADJUSTED = "Nothing is adjusted for, so this shows an effect only if {} was assigned at random."


def mean(fit: Any, words: Words) -> Question:
    text = f"What is the {words.mean}?"
    return Question("Mean", text, words.mean, [f"The {words.mean}"], assumptions={})


def covariance(fit: Any, words: Words) -> Question:
    quantity = f"covariance of {words.treatment} and {words.y}"
    return Question(
        "Covariance",
        f"Do {words.treatment} and {words.y} rise and fall together?",
        quantity,
        [f"The {quantity}"],
        assumptions={},
        note=UNADJUSTED.format(words.treatment),
    )


def conditional_mean(fit: Any, words: Words) -> Question:
    return Question(
        "Mean by group",
        f"What is the {words.mean} at each level of {words.treatment}?",
        f"{words.mean}, unadjusted",
        [f"Among those with {words.arm(level)}, the {words.mean}" for level in words.labels or ()],
        population=f"those at each level of {words.treatment}",
        labels=words.treatment,
        assumptions={},
        note=UNADJUSTED.format(words.treatment),
    )


def below(words: Words, at: Any = None) -> str:
    return f"share with {words.y} at or below {'each value' if at is None else label_text(at)}"


def cdf(fit: Any, words: Words) -> Question:
    quantity = below(words, None if words.labels else fit.at)
    return Question(
        "Distribution function (CDF)",
        f"What is the {quantity}?",
        quantity,
        [f"The {below(words, at)}" for at in words.points(fit.at)],
        labels=words.y,
        assumptions={},
        along="y",
    )


def levels_and_values(fit: Any, words: Words) -> tuple[list[tuple[Any, Any]], str, Any]:
    """For a CDF by arm: each entry's level and value, the quantity, and the labels' name."""
    labels = list(words.labels or ())
    if isinstance(labels[0], tuple):
        return labels, below(words), (words.treatment, words.y)
    return [(level, fit.at) for level in labels], below(words, fit.at), words.treatment


def conditional_cdf(fit: Any, words: Words) -> Question:
    pairs, quantity, labels = levels_and_values(fit, words)
    return Question(
        "Distribution function (CDF) by group",
        f"At each level of {words.treatment}, what is the {quantity}?",
        quantity,
        [f"Among those with {words.arm(level)}, the {below(words, at)}" for level, at in pairs],
        population=f"those at each level of {words.treatment}",
        labels=labels,
        assumptions={},
        note=UNADJUSTED.format(words.treatment),
        along="y",
    )


def tail_mean(fit: Any, words: Words) -> Question:
    side = f"{words.y} {'at or below' if fit.side == 'lower' else 'above'}"
    whom = f"those with {side} {'each threshold' if words.labels else label_text(fit.threshold)}"
    points = map(label_text, words.points(fit.threshold))
    return Question(
        "Tail mean",
        f"What is the mean {words.y} among {whom}?",
        f"mean {words.y} in the {fit.side} tail",
        [f"Among those with {side} {point}, the mean {words.y}" for point in points],
        population=whom,
        labels=f"threshold on {words.y}",
        assumptions={},
        along="y",
    )


def quantile(fit: Any, words: Words) -> Question:
    each = f"{words.y} at each quantile"
    quantity = each if words.labels else f"{quantile_text(fit.q)} of {words.y}"
    return Question(
        "Quantile",
        f"What is the {'value of ' * bool(words.labels)}{quantity}?",
        quantity,
        [f"The {quantile_text(q)} of {words.y}" for q in words.points(fit.q)],
        labels=f"quantile of {words.y}",
        assumptions={},
    )


def density(fit: Any, words: Words) -> Question:
    quantity = f"average density of {words.y}"
    return Question(
        "Average density",
        f"How concentrated is the distribution of {words.y}?",
        quantity,
        [f"The {quantity}"],
        assumptions={},
        note="It is the mean height of the density, and is larger the closer together the values lie.",
    )


def importance(fit: Any, words: Words) -> Question:
    quantity = f"share of the variance of {words.y}"
    return Question(
        "Variable importance",
        f"How much worse is {words.y} predicted without each feature?",
        f"{quantity} that only this feature explains",
        [f"The {quantity} that only {label_text(each)} explains" for each in words.labels or ()],
        labels="feature",
        assumptions={},
        note="It is about prediction. Features that stand in for each other are unimportant one at "
        "a time, and an estimate near zero can be negative.",
    )
