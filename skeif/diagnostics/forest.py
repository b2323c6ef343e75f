"""Draw a forest plot: a line for each estimate, with its numbers and its group's size beside it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skeif.diagnostics import canvas
from skeif.diagnostics.arguments import offers
from skeif.diagnostics.canvas import Axes
from skeif.inference import Estimate
from skeif.inference.display import label_text, precisions, rounded_text
from skeif.utils.arrays import Array

COMPONENTS = ["total", "direct", "indirect"]


def rows_of(fit: Any) -> tuple[Estimate, list[Any], str, list[str]]:
    """What a fit's forest shows: the estimates, their labels, what those are, and the groups' sizes."""
    description, question = fit.description_, fit.description_.question
    if offers(fit, "components"):
        return fit.components_[COMPONENTS], list(COMPONENTS), "effect", []
    if fit.labels_ is not None:
        return fit.result_, fit.labels_, question.label_name or "quantity", _sizes(fit)
    arms = description.sizes.get("treatment", {})
    if len(arms) != 2 or question.reading == "level":
        return (
            fit.result_,
            [description.names["y"]],
            "outcome",
            [f"{description.design['counted']:,}"],
        )
    compared = [*(each for each in arms if each != fit.reference_), fit.reference_]
    label = " vs ".join(map(label_text, compared))
    sizes = " vs ".join(f"{arms[a]:,}" for a in compared)
    return fit.result_, [label], description.names["treatment"], [sizes]


def _sizes(fit: Any) -> list[str]:
    """For each label, the rows in the group that it is about. Empty if labels have no groups."""
    description = fit.description_
    question, arms = description.question, description.sizes.get("treatment", {})
    parts = [each if isinstance(each, tuple) else (each,) for each in fit.labels_]
    if groups := description.sizes.get("subgroup"):
        return [f"{groups[each[-1]]:,}" for each in parts]
    by_arm = question.label_parts[0] == description.names.get("treatment")
    if not by_arm or any(each[0] not in arms for each in parts):
        return []
    versus = f" vs {arms[fit.reference_]:,}" * (question.reading != "level")
    return [f"{arms[each[0]]:,}{versus}" for each in parts]


def draw_forest(ax: Axes, result: Estimate, intervals: Array, sizes: Sequence[str]) -> int:
    """Draw the lines and the columns of text. Returns the width of that text in letters."""
    lines, values = np.arange(len(intervals)), np.atleast_1d(result.value)
    ax.hlines(lines, *intervals.T, color=canvas.COLOURS[0], linewidth=2)
    ax.plot(values, lines, linestyle="", **canvas.style(0))
    numbers = [
        "{} ({} to {})".format(*(rounded_text(each, stderr) for each in (value, *ends)))
        for value, stderr, ends in zip(values, precisions(result.stderr), intervals, strict=True)
    ]
    width = 0
    for heading, texts in (("estimate (interval)", numbers), ("rows", sizes)):
        if texts:
            width += 2 + max(map(len, [heading, *texts]))
            _write_column(ax, heading, texts, width)
    return round(0.85 * width)


def _write_column(ax: Any, heading: str, texts: Sequence[str], right_edge: int) -> None:
    from matplotlib.font_manager import FontProperties

    size = FontProperties(size="small").get_size_in_points()
    options: dict[str, Any] = {
        "xytext": (0.56 * size * right_edge, 0),
        "textcoords": "offset points",
        "ha": "right",
    }
    options |= {"xycoords": ("axes fraction", "data"), "annotation_clip": False, "fontsize": size}
    ax.set_ylim(len(texts) - 0.4 if len(texts) > 1 else ax.get_ylim()[0], -1.1)
    ax.annotate(heading, (1, -0.8), va="center", color="0.4", **options, **canvas.PLAIN)
    for line, text in enumerate(texts):
        ax.annotate(text, (1, line), va="center", **options, **canvas.PLAIN)
