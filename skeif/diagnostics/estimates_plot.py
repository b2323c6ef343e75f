"""Draw estimates with their intervals: a forest plot, an event study, or curves with bands."""

from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.diagnostics import canvas
from skeif.diagnostics.arguments import offers, result_of
from skeif.diagnostics.canvas import Axes
from skeif.diagnostics.strategy_plot import has_strategy_curves, plot_strategies
from skeif.inference import Estimate
from skeif.inference.display import label_text, level_text, precisions, rounded_text
from skeif.utils.arrays import Array

# The parameters that the manual promises a curve for, in any class. Another class offers "curve".
POINTS = ("q", "quantile", "at", "threshold", "shift", "odds_multiplier", "grid", "shares")
COMPONENTS = ["total", "direct", "indirect"]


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
        "auto" draws a curve for an estimand that was given several points (`q`, `quantile`, `at`,
        `threshold`, `shift`, `odds_multiplier`, `grid` or `shares`), and a forest plot for any other.
        For a difference in differences, or its `event_study`, it draws the event study.
        For a time to an event it draws the arms' curves, with the numbers at risk.
        For strategies with `curves_` it draws those, with the numbers of followers.
    """
    if kind not in ("auto", "forest", "curve"):
        raise ValueError(f"kind must be 'auto', 'forest' or 'curve', got {kind!r}.")
    bare = isinstance(fit, Estimate)
    result = fit if bare else result_of(fit)
    if not bare and kind == "auto" and offers(fit, "survival curves", "incidence curves"):
        return plot_curves(fit, ax, alpha, joint)
    if not bare and kind != "forest" and has_strategy_curves(fit):
        return plot_strategies(fit, ax, alpha, joint)
    if kind != "forest" and (hasattr(fit, "event_window") if bare else offers(fit, "event study")):
        return plot_event_study(fit if bare else fit.event_study(), ax, alpha, joint)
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

    shown = (result, result.labels or ["estimate"], "quantity", []) if bare else forest_rows(fit)
    result, rows, rows_name, sizes = shown
    intervals = np.atleast_2d(result.conf_int(alpha, joint=joint))
    ax = canvas.axes(ax, rows, widen=True)
    beside = draw_forest(ax, result, intervals, sizes)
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


def plot_event_study(events: Any, ax: Axes | None, alpha: float, joint: bool) -> Axes:
    """Draw an `event_study`, with the base period that all are compared with, if there is one."""
    description, _, base, pooled, cohorts = events.event_window
    times, intervals = np.array(events.labels), events.conf_int(alpha, joint=joint)
    ax = canvas.axes(ax)
    legend: list[Any] = []
    for number, name, shown in ((1, "before treatment", times < 0), (0, "after", times >= 0)):
        if shown.any():
            style = canvas.style(number)
            ax.vlines(times[shown], *intervals[shown].T, color=style["color"], linewidth=2)
            legend.append(
                (*ax.plot(times[shown], events.value[shown], linestyle="", **style), name)
            )
    if base is not None:
        marker = ax.plot(base, 0, linestyle="", fillstyle="none", **canvas.style(1))
        legend.append((*marker, "base period"))
    ax.axhline(0, **canvas.GUIDE)
    ax.axvline(-0.5, linestyle="--", **canvas.GUIDE)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if pooled:
        inner = [int(t) for t in ax.get_xticks() if times[0] <= t <= times[-1]]
        room = max(np.diff(inner), default=1) * 0.75  # for the ends' longer labels
        ticks = sorted([*pooled, *(t for t in inner if all(abs(t - e) > room for e in pooled))])
        ax.set_xticks(ticks, [pooled.get(t, str(t)).replace("-", "−") for t in ticks])
    scale = f"effect and {level_text(alpha)} {'joint ' * joint}interval"
    title = [f"Event study of {description.names['y']}", canvas.settings(description)]
    title.append(cohorts and f"same cohorts throughout: {cohorts}")
    step = description.facts.get("step")
    along = "periods since treatment" + f", each of length {step}" * (step is not None)
    return canvas.finish(ax, title, along, scale, legend)


def plot_curves(fit: Any, ax: Axes | None, alpha: float, joint: bool) -> Axes:
    """The `curves_` of a fit to a time to an event. Its `at_risk_` goes below them."""
    curves, at_risk, description = fit.curves_, fit.at_risk_, fit.description_
    names, rising = description.names, offers(fit, "incidence curves")
    columns = np.column_stack([curves.value, curves.conf_int(alpha, joint=joint)])
    ax, legend, every = canvas.axes(ax), [], [_number(time) for time in at_risk.columns]
    first = curves.labels[: len(curves.labels) // len(at_risk)]
    times = [_number(each[-1] if isinstance(each, tuple) else each) for each in first]
    titles = [names[role] for role in ("treatment", "subgroup") if role in names]
    for number, (key, own) in enumerate(
        zip(at_risk.index, np.split(columns, len(at_risk)), strict=True)
    ):
        style = canvas.style(number)
        band = ax.fill_between(times, own[:, 1], own[:, 2], color=style["color"], alpha=0.2, lw=0)
        (line,) = ax.plot(every, fit.curve_values_.iloc[number], markersize=3, **style)
        if titles:
            pairs = zip(titles, key if len(titles) > 1 else [key], strict=True)
            legend.append(((band, line), ", ".join(f"{a} = {label_text(b)}" for a, b in pairs)))
    _write_at_risk(ax, at_risk, top=(columns.max() or 1.0) if rising else 1.0)
    event = description.settings.get("event")
    title = [description.question.title, f"event: {event}" if event else ""]
    quantity = "cumulative incidence" if rising else "probability of being event-free"
    scale = f"{quantity} and {level_text(alpha)} {'joint' if joint else 'pointwise'} band"
    return canvas.finish(ax, title, names["y"], scale, legend)


def _number(time: Any) -> float:
    return float(time / pd.Timedelta(days=1) if isinstance(time, pd.Timedelta) else time)


def _write_at_risk(ax: Axes, at_risk: pd.DataFrame, top: float) -> None:
    """A line of numbers for each arm, in its colour, between the curves and the axis."""
    times = np.array([_number(time) for time in at_risk.columns])
    shown = np.unique(
        [np.abs(times - each).argmin() for each in np.linspace(times[0], times[-1], 6)]
    )
    counts = at_risk.to_numpy()[:, shown]
    canvas.write_counts(ax, "number at risk", times[shown], counts, (0.0, top))
    ax.set_xticks(
        times[shown], [f"{time:,.0f}" if time >= 1000 else f"{time:.3g}" for time in times[shown]]
    )


def forest_rows(fit: Any) -> tuple[Estimate, list[Any], str, list[str]]:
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
        place = question.label_parts.index(description.names["subgroup"])
        return [f"{groups[each[place]]:,}" for each in parts]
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
