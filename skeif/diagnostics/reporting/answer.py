"""A fit's answer: in sentences, and in tables."""

from typing import Any

import numpy as np

from skeif.diagnostics.arguments import offers
from skeif.diagnostics.forest import COMPONENTS
from skeif.diagnostics.reporting import blocks
from skeif.inference import Estimate
from skeif.inference.display import Table, level_text, precisions, rounded_text

MOST_SENTENCES = 4
# The manual names `means_` as an attribute that any class may set.
MEANS = {"means_": ("Each arm's own value, if everyone in the population had that arm", "arm")}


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
    interval = f"{level_text(alpha)} confidence interval"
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
    if offers(fit, "homogeneity"):
        tested = blocks.tested(fit.homogeneity_pvalue_)
        found.append(f"The test that the effect is the same throughout gives {tested}.")
    if question.note:
        found.append(question.note)
    if question.assumptions:
        found.append(
            "A causal reading rests on the assumptions below, which the data cannot prove."
        )
    return found


def tables(fit: Any, alpha: float) -> list[Table]:
    """The estimates, and then whatever else the fit found on the way."""
    question = fit.description_.question
    caption = f"Estimated: {question.quantity}"
    if fit.labels_ is not None and len(fit.labels_) > 1:
        caption += ". Each interval is for its own row alone"
    found = [blocks.estimates_table(caption, fit.result_, alpha, question.label_name)]
    if offers(fit, "components"):
        parts = fit.components_[COMPONENTS]
        found.append(blocks.estimates_table("The parts of the effect", parts, alpha, "part"))
    for name, (caption, labels) in (MEANS | fit.description_.tables).items():
        if isinstance(further := getattr(fit, name, None), Estimate):
            if labels == "arm":
                labels = fit.description_.names["treatment"]
                if isinstance(further.labels[0], tuple):
                    labels += f", {question.label_parts[-1]}"
            found.append(blocks.estimates_table(caption, further, alpha, labels))
    return found
