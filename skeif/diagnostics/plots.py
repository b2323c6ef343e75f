"""Draw the diagnostics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit, logit

from skeif.diagnostics import canvas
from skeif.diagnostics.arguments import check_count, offers, result_of
from skeif.diagnostics.canvas import Axes
from skeif.diagnostics.confounding import sensitivity, widest_share
from skeif.diagnostics.imbalance import balance
from skeif.diagnostics.influence import influential_rows
from skeif.diagnostics.weights import arm_weighting, cohort_weightings
from skeif.inference.display import label_text, level_text
from skeif.utils.arrays import Array

BINS = 30
SMALLEST = 1e-6  # probabilities beyond this share the last bin of a logit scale
BALANCED = 0.1


def plot_overlap(fit: Any, ax: Axes | None = None, *, scale: str = "auto") -> Axes:
    """Draw the propensities of an arm's rows upwards, and those of the other rows downwards.

    Where one side has rows and the other has none, the estimate rests on extrapolation. With
    three arms or more, each arm gets such a pair, and in a difference in differences each cohort.

    Parameters
    ----------
    fit : fitted estimand
        One that weights the arms of a discrete treatment, or of an instrument.
    scale : {"auto", "linear", "logit"}, default "auto"
        The logit scale spreads out the probabilities near 0 and 1. "auto" takes it when overlap is
        poor: when 2% of the rows have odds 20 times above or below those of the arm as a whole.
    """
    if by_cohort := cohort_weightings(fit):
        pairs = [(each, 1) for each in by_cohort.values()]
        names, two = [label_text(cohort) for cohort in by_cohort], False
    else:
        weighting = arm_weighting(fit, "plot_overlap")
        arms = weighting.arms
        names = [f"{arms.name} = {label_text(level)}" for level in arms.levels]
        two = len(names) == 2
        codes = arms.others if two else range(len(names))
        pairs = [(weighting, code) for code in codes]
    # Rounded, so that p and 1 − (1 − p) cannot fall on two sides of a bin's edge.
    lines = [(w.chance_of(c).round(12), w["sample_weight"], w.arms.masks[c]) for w, c in pairs]
    edges, logits = _edges([(chance, weights) for chance, weights, _ in lines], scale)

    ax = canvas.axes(ax, () if two else names, line_height=0.9)
    for line, (chance, weights, own) in enumerate(lines):
        inside, outside = (
            np.histogram(chance[rows].clip(edges[0], edges[-1]), edges, weights=weights[rows])[0]
            / weights[rows].sum()
            for rows in (own, ~own)
        )
        # The lines of several arms run down the page, so that up is negative.
        unit = 1 if two else -0.45 / max(inside.max(), outside.max())
        up = ax.stairs(line + unit * inside, edges, baseline=line, fill=True)
        down = ax.stairs(line - unit * outside, edges, baseline=line, fill=True)
        up.set(color=canvas.COLOURS[0], linewidth=0)
        down.set(color=canvas.COLOURS[4], linewidth=0)
        ax.axhline(line, **canvas.GUIDE)
    if logits:
        canvas.logit_x_axis(ax, edges[0], edges[-1])
    else:
        ax.set_xlim(0, edges[-1])
    of = "propensity" + " (logit scale)" * logits + ": probability of"
    if two:
        ax.yaxis.set_major_formatter(lambda share, _: f"{abs(share):g}")
        legend = [(up, names[codes[0]]), (down, names[arms.reference])]
        return canvas.finish(
            ax, ["Overlap"], f"{of} {legend[0][1]}", "share of the arm's rows", legend
        )
    if by_cohort:
        legend = [(up, "this cohort"), (down, "its controls")]
        return canvas.finish(ax, ["Overlap"], f"{of} this cohort", "cohort", legend)
    legend = [(up, "rows in this arm"), (down, "rows in the other arms")]
    return canvas.finish(ax, ["Overlap"], f"{of} this arm", arms.name, legend)


def _edges(lines: Sequence[tuple[Array, Array]], scale: str) -> tuple[Array, bool]:
    """The bins for pairs of probabilities and weights, and whether they are even in the logit."""
    if scale not in ("auto", "linear", "logit"):
        raise ValueError(f"scale must be 'auto', 'linear' or 'logit', got {scale!r}.")
    kept = [
        (p[weights > 0].clip(SMALLEST, 1 - SMALLEST), weights[weights > 0]) for p, weights in lines
    ]
    far = (
        np.average(np.abs(logit(p) - logit(np.average(p, weights=w))) > np.log(20), weights=w)
        for p, w in kept
    )
    lowest, highest = min(p.min() for p, _ in kept), max(p.max() for p, _ in kept)
    if scale == "logit" or (scale == "auto" and max(far) >= 0.02):
        return expit(
            np.linspace(logit(min(lowest, 0.1)) - 0.1, logit(max(highest, 0.5)) + 0.1, BINS + 1)
        ), True
    # A rare treatment's probabilities would all fall into the first bin of the whole range.
    return np.linspace(0, 1 if highest > 0.4 else 1.1 * highest, BINS + 1), False


def plot_balance(fit: Any, X: Any, ax: Axes | None = None, *, n: int = 30) -> Axes:
    """Draw the sizes of the differences in `balance`, with a line at 0.1.

    Parameters
    ----------
    fit : fitted estimand
        One that weights the arms of a discrete treatment, or of an instrument.
    X : array, sparse matrix or data frame
        The rows that `fit` got, in the same order.
    n : int, default 30
        The most covariates to show: the worst after weighting and the worst before, in turn.
    """
    check_count(n)
    sizes = balance(fit, X).abs()
    ranks = sizes.rank(ascending=False, method="first", na_option="top") + np.array([0.5, 0])
    shown = sizes.iloc[np.argsort(ranks.min(axis=1).to_numpy())[:n]]
    shown = shown.sort_values("before", ascending=False, na_position="first", kind="stable")
    values = shown.to_numpy()
    notes = np.select(
        [np.isinf(values).any(axis=1), np.isnan(values).any(axis=1)],
        [" (infinite)", " (absent in an arm)"],
        "",
    )
    ax = canvas.axes(
        ax, [label_text(name) + note for name, note in zip(shown.index, notes, strict=True)]
    )
    edge = 1.1 * values[np.isfinite(values)].max(initial=BALANCED)
    before, after = np.minimum(values, edge).T
    lines = np.arange(len(shown))
    ax.hlines(lines, before, after, **canvas.GUIDE, alpha=0.4)
    marks: dict[str, Any] = {"linestyle": "", "clip_on": False}
    legend: list[Any] = [
        (*ax.plot(before, lines, fillstyle="none", **marks, **canvas.style(1)), "before weighting"),
        (*ax.plot(after, lines, **marks, **canvas.style(0)), "after"),
        (ax.axvline(BALANCED, linestyle="--", **canvas.GUIDE), f"{BALANCED}, a rule of thumb"),
    ]
    ax.set_xlim(0, edge)
    title = "Balance" + f": the worst {n} of {len(sizes):,}" * (len(sizes) > n)
    two = offers(fit, "cohort weights") or len(fit.weighting_["arm"].cat.categories) == 2
    size = "absolute" if two else "largest"
    return canvas.finish(ax, [title], f"{size} standardised mean difference", "covariate", legend)


def plot_influence(fit: Any, ax: Axes | None = None, *, n: int = 15) -> Axes:
    """Draw how far the estimate moves without each of its most influential rows.

    A shaded band holds the moves of 95% of all rows, for comparison.

    Parameters
    ----------
    fit : fitted estimand
    n : int, default 15
        How many rows to show. They are labelled as the input was.
    """
    check_count(n)
    table = influential_rows(fit, len(result_of(fit).influence))
    moves, top = table["change_in_stderrs"].to_numpy(), table.iloc[:n]
    labels = [label_text(row) for row in top.index]
    if "label" in top:
        entries = zip(labels, top["label"], strict=True)
        labels = [f"{row} (on {label_text(entry)})" for row, entry in entries]
    ax = canvas.axes(ax, labels)
    usual = np.quantile(np.abs(moves), 0.95)
    band = ax.axvspan(-usual, usual, color="0.5", alpha=0.2, linewidth=0)
    lines = np.arange(len(top))
    ax.hlines(lines, 0, moves[:n], color=canvas.COLOURS[0], linewidth=1)
    ax.plot(moves[:n], lines, linestyle="", **canvas.style(0))
    ax.axvline(0, **canvas.GUIDE)
    unit = "unit" if fit.description_.design["units"] else "row"
    title = [f"The most influential of {len(table):,} {unit}s"]
    x_label = f"change without the {unit}, in standard errors"
    return canvas.finish(
        ax, title, x_label, str(table.index.name or unit), [(band, f"95% of {unit}s")]
    )


def plot_sensitivity(
    fit: Any, ax: Axes | None = None, *, alpha: float = 0.05, max_share: float | None = None
) -> Axes:
    """Draw the bounds of `sensitivity` and their interval, as a hidden confounder grows stronger.

    The confounder explains equal shares of outcome and treatment. A marker shows the robustness
    value. For a vector estimand, only the side of each entry that moves toward no effect is drawn.

    Parameters
    ----------
    fit : fitted estimand
        One that `sensitivity` applies to.
    alpha : float, default 0.05
    max_share : float, optional
        Where the horizontal axis ends. By default, somewhat past the robustness value.
    """
    analysis = sensitivity(fit)
    values = np.atleast_1d(analysis.robustness_value)
    max_share = widest_share(max_share, values.max(), 1.5)
    shares = np.linspace(0, max_share, 41)
    steps = (analysis.at(share, share) for share in shares)
    ends: Array = np.array([np.atleast_2d(each.bounds, each.conf_int(alpha)) for each in steps])
    bounds, intervals = ends[:, 0], ends[:, 1]  # each by share, entry and side
    if fit.result_.log_scale:  # a ratio's bounds may run off to zero and infinity
        reach = np.exp(1.5 * np.abs(np.log(intervals[0])).max())
        bounds, intervals = (
            each.clip(1 / (20 * reach), 20 * reach) for each in (bounds, intervals)
        )

    ax = canvas.axes(ax)
    legend: list[Any] = []
    for entry, value in enumerate(values):
        style = canvas.style(entry)
        colour, name = style["color"], "bounds"
        sides = [0, 1]
        if analysis.labels is not None:
            sides = [int(bounds[0, entry, 0] < analysis.null)]
            name = label_text(analysis.labels[entry])
        for side in sides:
            inner, outer = bounds[:, entry, side], intervals[:, entry, side]
            (line,) = ax.plot(shares, inner, color=colour)
            ax.fill_between(shares, inner, outer, color=colour, alpha=0.2, linewidth=0)
        if len(sides) == 2:
            ax.fill_between(shares, *bounds[:, entry].T, color=colour, alpha=0.07, linewidth=0)
        (mark,) = ax.plot(value, analysis.null, linestyle="", **style)
        legend.append(((line, mark), f"{name}: robustness value {value:.1%}"))
    band = ax.fill_between([], [], color=colour if len(values) == 1 else "0.4", alpha=0.2, lw=0)
    legend.append((band, f"{level_text(alpha)} interval"))
    ax.axhline(analysis.null, **canvas.GUIDE)
    ax.set_xlim(0, max_share)
    canvas.percent_axis(ax.xaxis)
    if fit.result_.log_scale:
        ax.set_ylim(max(ax.get_ylim()[0], 1 / (2 * reach)), min(ax.get_ylim()[1], 2 * reach))
        canvas.log_axis(ax, "y")
    names, quantity = fit.description_.names, fit.description_.question.quantity
    title = canvas.heading("Sensitivity to a hidden confounder", fit)
    x_label = f"share that it explains, of both {names['y']} and {names['treatment']}"
    y_label = (
        f"{'bounds' if analysis.labels is None else 'bound toward no effect'} on the {quantity}"
    )
    return canvas.finish(ax, title, x_label, y_label, legend)
