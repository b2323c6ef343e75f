"""Draw the bound on an effect for every pair of shares, with known covariates for comparison."""

from typing import Any

import numpy as np
import pandas as pd

from skeif.diagnostics import canvas
from skeif.diagnostics.benchmarks import SHARES, read_benchmarks
from skeif.diagnostics.canvas import Axes
from skeif.diagnostics.confounding import Sensitivity, sensitivity, strength_of, widest_share
from skeif.inference.display import label_text, level_text, rounded_text
from skeif.utils.arrays import Array

MOST_BENCHMARKS = 6


def plot_sensitivity_contours(
    fit: Any,
    ax: Axes | None = None,
    *,
    benchmarks: pd.DataFrame | None = None,
    label: Any = None,
    alpha: float = 0.05,
    max_share: float | None = None,
) -> Axes:
    """Draw the bound that is nearest to no effect, against a hidden confounder's two shares.

    Beyond the heavy line the confounder could explain the effect away, and beyond the dashed one
    the interval includes no effect.

    Parameters
    ----------
    fit : fitted estimand
        One that `sensitivity` applies to.
    benchmarks : DataFrame, optional
        From `benchmark`. The six strongest are marked, each with the bound that it would leave.
    label : optional
        The entry of a vector estimand to draw.
    alpha : float, default 0.05
    max_share : float, optional
        Where both axes end. By default, somewhat past the robustness value and the benchmarks.
    """
    analysis = _entry(sensitivity(fit), label)
    null, estimate = analysis.null, float(analysis.at(0, 0).bounds[0])
    side = int(estimate < null)
    marks = _strongest(benchmarks, fit, label)
    reach = max([analysis.robustness_value, *marks.to_numpy().ravel()])
    max_share = widest_share(max_share, reach, 1.6)
    if not max_share:
        raise ValueError("max_share must be above 0.")

    # The bound depends on the shares only through the strength, so one line of them gives it all.
    shares = max_share * np.linspace(0, 1, 121) ** 2
    strengths = strength_of(shares[:, None], shares[None, :])
    bounds: Array = np.array([analysis.at(each, each).bounds[side] for each in shares])
    finite = np.isfinite(bounds)
    heights = np.interp(strengths, strengths.diagonal()[finite], bounds[finite])
    interval_share = analysis.interval_robustness_value(alpha)

    ax = canvas.axes(ax, height=5.2 + 0.2 * (len(marks) // 2))
    legend: list[Any] = []
    farthest = float(np.quantile(heights, 0.98 if side else 0.02))
    if null and side:  # a ratio's upper bound runs off to infinity
        farthest = min(farthest, max(2.0, 1 / estimate))
    levels = _levels(estimate, farthest, null)
    if levels:
        thin: dict[str, Any] = {"colors": "0.6", "linewidths": 0.8, "linestyles": "solid"}
        lines = ax.contour(shares, shares, heights, levels, **thin)
        rising = np.argsort(bounds[finite])
        spots = np.interp(levels, bounds[finite][rising], shares[finite][rising])
        ax.clabel(lines, fmt="%g", fontsize="small", colors="0.3", manual=np.c_[spots, spots])
    for share, name, dashes in (
        (analysis.robustness_value, f"the bound reaches {null:g}", "-"),
        (interval_share, f"the {level_text(alpha)} interval reaches {null:g}", "--"),
    ):
        if share > 0:
            treatment = shares[1:]
            outcome = strength_of(share, share) ** 2 * (1 - treatment) / treatment
            line = ax.plot(treatment, outcome, dashes, color=canvas.COLOURS[1], linewidth=1.8)
            legend.append((*line, name))
    for number, (name, outcome, treatment) in enumerate(marks.itertuples(name=None)):
        left = analysis.at(outcome, treatment).bounds[side]
        style: dict[str, Any] = canvas.style(number) | {"color": canvas.COLOURS[0], "linestyle": ""}
        inside = max(outcome, treatment) <= max_share
        point = ax.plot(treatment, outcome, clip_on=not inside, zorder=4, **style)
        stderr = float(np.min(fit.stderr_))
        legend.append((*point, f"as strong as {label_text(name)}: {rounded_text(left, stderr)}"))
    ax.set(xlim=(0, max_share), ylim=(0, max_share))
    canvas.percent_axis(ax.xaxis, ax.yaxis)
    names, question = fit.description_.names, fit.description_.question
    entry = f", for {question.label_name} = {label_text(label)}" * (fit.labels_ is not None)
    title = [f"{'Upper' if side else 'Lower'} bound on the {question.quantity}{entry}"]
    x_label = f"share of {names['treatment']} that a hidden confounder explains"
    return canvas.finish(ax, title, x_label, f"share of {names['y']} that it explains", legend)


def _entry(analysis: Sensitivity, label: Any) -> Sensitivity:
    if analysis.labels is None and label is None:
        return analysis
    if analysis.labels is None:
        raise ValueError(f"label={label!r} was given, but the fit has one number. Leave it out.")
    if label is None:
        raise ValueError(f"The fit has the labels {analysis.labels}. Choose one with label=.")
    return analysis[label]


def _strongest(benchmarks: pd.DataFrame | None, fit: Any, label: Any) -> pd.DataFrame:
    if benchmarks is None:
        return pd.DataFrame(columns=SHARES, dtype=float)
    table = read_benchmarks(benchmarks, fit, label)[SHARES]
    outcome, treatment = table.to_numpy().T
    order = np.lexsort([-outcome - treatment, -strength_of(outcome, treatment)])
    return table.iloc[order[:MOST_BENCHMARKS]]


def _levels(estimate: float, farthest: float, null: float) -> list[float]:
    """Round values between the two, without the one that the heavy line shows."""
    from matplotlib.ticker import MaxNLocator

    lower, upper = sorted([estimate, farthest])
    margin = 0.04 * (upper - lower)
    ticks = MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(lower, upper)
    return [t for t in ticks if lower + margin < t < upper - margin and abs(t - null) > margin]
