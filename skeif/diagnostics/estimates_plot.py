"""Draw estimates with their intervals: a forest plot, or a curve with its band."""

from collections import defaultdict
from numbers import Real
from typing import Any

import numpy as np

from skeif.diagnostics import canvas, forest
from skeif.diagnostics.arguments import offers, result_of
from skeif.diagnostics.canvas import Axes
from skeif.diagnostics.curves_plot import plot_curves
from skeif.diagnostics.event_study import plot_event_study
from skeif.inference import Estimate
from skeif.inference.display import label_text, level_text
from skeif.utils.arrays import Array

# The parameters that the manual promises a curve for, in any class. Another class offers "curve".
POINTS = ("q", "at", "threshold", "shift", "odds_multiplier", "grid", "shares")


def plot_estimates(
    fit: Any,
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    joint: bool = False,
    kind: str = "auto",
) -> Axes:
    """Draw the estimates with their intervals, and a line at "no effect" where there is one.

    A forest plot has each estimate's numbers and its group's size beside it, and for mediation shows
    the total, direct and indirect effects. A curve along a column has a rug of that column's values.

    Parameters
    ----------
    fit : fitted estimand or Estimate
        An `Estimate` may be a part of a fit, such as `means_`, or several from `Estimate.stack`.
    alpha : float, default 0.05
    joint : bool, default False
        Whether the intervals cover every entry at once.
    kind : {"auto", "forest", "curve"}, default "auto"
        "auto" draws a curve for an estimand that was given several points (`q`, `at`,
        `threshold`, `shift`, `odds_multiplier`, `grid` or `shares`), and a forest plot for any other.
        For a difference in differences it draws the event study.
        For a time to an event it draws the arms' curves, with the numbers at risk.
    """
    if kind not in ("auto", "forest", "curve"):
        raise ValueError(f"kind must be 'auto', 'forest' or 'curve', got {kind!r}.")
    bare = isinstance(fit, Estimate)
    result = fit if bare else result_of(fit)
    if not bare and kind == "auto" and offers(fit, "survival curves", "incidence curves"):
        return plot_curves(fit, ax, alpha, joint)
    if not bare and kind != "forest" and offers(fit, "event study"):
        return plot_event_study(fit, ax, alpha, joint)
    parameter = None if bare else _point_parameter(fit)
    curves = _curves(result.labels)
    if kind == "curve" and not curves:
        raise ValueError(
            f"A curve needs several points, labelled by numbers or by (level, number), but the "
            f"labels are {result.labels}. Use kind='forest'."
        )
    question = None if bare else fit.description_.question
    title = canvas.heading(question.title, fit) if question else []
    scale = f"estimate and {level_text(alpha)} {'joint ' * joint}interval"
    scale += ", log scale" * result.log_scale
    scale = f"{question.axis or question.quantity}\n({scale})" if question else scale

    if kind == "curve" or (kind == "auto" and parameter and curves):
        ax = canvas.axes(ax)
        legend = _draw_curves(ax, result, result.conf_int(alpha, joint=joint), curves)
        if parameter == "odds_multiplier":
            canvas.log_axis(ax)
        if result.log_scale:
            canvas.log_axis(ax, "y")
        if not bare and fit.description_.rug is not None:
            canvas.rug(ax, fit.description_.rug)
        if not bare and (treatment := fit.description_.names.get("treatment")):
            legend = [(handle, f"{treatment} = {level}") for handle, level in legend]
        points = (question and question.label_parts[-1]) or parameter or "point"
        return canvas.finish(ax, title, points, scale, legend)

    shown = (result, result.labels or ["estimate"], "quantity", []) if bare else forest.rows_of(fit)
    result, rows, rows_name, sizes = shown
    intervals = np.atleast_2d(result.conf_int(alpha, joint=joint))
    ax = canvas.axes(ax, rows, widen=True)
    beside = forest.draw_forest(ax, result, intervals, sizes)
    for null in _nulls(result):
        ax.axvline(null, **canvas.GUIDE)
    if result.log_scale:
        canvas.log_axis(ax)
    return canvas.finish(ax, title, scale, rows_name, beside=beside)


def _point_parameter(fit: Any) -> str | None:
    """The parameter that holds the points. Numeric labels alone may be a treatment's levels."""
    parameters = fit.description_.parameters
    held = (name for name in POINTS if name in parameters)
    by_default = ("grid", "shares")  # for these, None stands for several points
    offered = "point" if offers(fit, "curve") else None
    return next((name for name in held if name in by_default or np.ndim(parameters[name])), offered)


def _curves(labels: Any) -> dict[Any, list[tuple[Any, int]]]:
    """Each level's (point, position) in order, or nothing if the labels make no curves."""
    curves = defaultdict(list)
    for position, label in enumerate(labels or ()):
        level, point = label if isinstance(label, tuple) and len(label) == 2 else (None, label)
        if not isinstance(point, Real):
            return {}
        curves[level].append((point, position))
    enough = all(len(points) > 1 for points in curves.values())
    return {level: sorted(points) for level, points in curves.items()} if enough else {}


def _draw_curves(
    ax: Axes, result: Estimate, intervals: Array, curves: dict[Any, list[tuple[Any, int]]]
) -> list[tuple[Any, str]]:
    legend = []
    for number, (level, pairs) in enumerate(curves.items()):
        points, positions = map(list, zip(*pairs, strict=True))
        drawn = canvas.curve(ax, points, result.value[positions], intervals[positions], number)
        if level is not None:
            legend.append((drawn, label_text(level)))
    for null in _nulls(result):
        ax.axhline(null, **canvas.GUIDE)
    return legend


def _nulls(result: Estimate) -> Array:
    nulls = np.unique(result.null)
    return nulls[np.isfinite(nulls)]
