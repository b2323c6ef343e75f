"""A fit's answer: in sentences, and in tables."""

from typing import Any

import numpy as np

from skeif.diagnostics.reporting import blocks
from skeif.inference import Estimate
from skeif.inference.display import precisions, rounded_text

MOST_SENTENCES = 4
# Further results that a fit may hold: each attribute's caption, and what its labels are.
FURTHER = {
    "components_": ("The parts of the effect", "part"),
    "means_": ("Each arm's own value, if everyone in the population had that arm", "arm"),
    "quantiles_": ("Each arm's own quantile, if everyone had that arm", "arm"),
    "by_event_time_": (
        "By periods since treatment; those before 0 should show no effect",
        "period",
    ),
    "by_cohort_": ("By cohort, the period in which treatment began", "cohort"),
    "average_effect_": ("The average effect, to add to each share's excess", ""),
    "autoc_": ("The area under the ranking curve (AUTOC)", ""),
    "qini_": ("The area under the Qini curve", ""),
    "gain_": ("How much better the rule is than giving everyone one level", "level"),
}


def sentences(fit: Any, alpha: float) -> list[str]:
    """One for each number or, of many, for the lowest and the highest."""
    question, result = fit.description_.question, fit.result_
    entries = [result] if result.labels is None else list(result)
    shown, found, digits = list(range(len(entries))), [], precisions(result.stderr)
    if len(entries) > MOST_SENTENCES:
        shown = sorted({int(np.argmin(result.value)), int(np.argmax(result.value))})
        found.append(
            f"These are the extremes of the {len(entries):,} estimates in the table below."
        )
    return [
        _sentence(question.entries[j], entries[j], question.reading, alpha, digits[j])
        for j in shown
    ] + found


def _sentence(start: str, entry: Estimate, reading: str, alpha: float, precision: float) -> str:
    numbers = (entry.value, abs(entry.value), *entry.conf_int(alpha))
    value, size, lower, upper = (rounded_text(each, precision) for each in numbers)
    interval = f"{blocks.level_text(alpha)} confidence interval"
    if reading == "change":
        value, interval = (
            f"{size} {'lower' if entry.value < 0 else 'higher'}",
            f"{interval} for the difference",
        )
    elif reading == "ratio":
        value += " times as high"
    return f"{start} is estimated to be {value} ({interval}: {lower} to {upper})."


def cautions(fit: Any, alpha: float) -> list[str]:
    """What a reader should know right after the answer."""
    question, result, found = fit.description_.question, fit.result_, []
    lower, upper = np.atleast_2d(result.conf_int(alpha)).T
    null = np.atleast_1d(result.null)
    covered = (lower <= null) & (null <= upper)
    if covered.any():
        verb = "includes" if covered.sum() == 1 else "include"
        which = f"Of the {len(null):,} intervals, {covered.sum():,} {verb}"
        which = which if len(null) > 1 else "The interval includes"
        found.append(f"{which} {null[covered][0]:g}, so the data do not rule that value out.")
    pvalue = getattr(fit, "homogeneity_pvalue_", None)
    if pvalue is not None:
        found.append(
            f"The test that the effect is the same throughout gives {blocks.tested(pvalue)}."
        )
    if question.note:
        found.append(question.note)
    if question.assumptions:
        found.append(
            "A causal reading rests on the assumptions below, which the data cannot prove."
        )
    return found


def tables(fit: Any, alpha: float) -> list[blocks.Table]:
    """The estimates, and then whatever else the fit found on the way."""
    question = fit.description_.question
    caption = f"Estimated: {question.quantity}"
    if fit.labels_ is not None and len(fit.labels_) > 1:
        caption += ". Each interval is for its own row alone"
    found = [blocks.estimates_table(caption, fit.result_, alpha, question.label_name)]
    for name, (caption, labels) in FURTHER.items():
        if isinstance(further := getattr(fit, name, None), Estimate):
            if name == "components_":
                further = further[["total", "direct", "indirect"]]
            elif labels == "arm":
                labels = fit.summary().attrs["names"]["treatment"]
                if isinstance(further.labels[0], tuple):
                    labels += f", {question.label_parts[-1]}"
            found.append(blocks.estimates_table(caption, further, alpha, labels))
    return found
