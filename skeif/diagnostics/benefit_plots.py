"""Draw who benefits: single effects, ranking and Qini curves, the effect curve, and a tree."""

from contextlib import suppress
from typing import Any

import numpy as np

from skeif.diagnostics import canvas
from skeif.diagnostics.arguments import offers, result_of
from skeif.diagnostics.canvas import Axes
from skeif.diagnostics.estimates_plot import plot_estimates
from skeif.inference.display import label_text, level_text, number_text
from skeif.inference.intervals import check_alpha

MOST_DRAWN = 300


def plot_effects(
    fit: Any, X: Any, ax: Axes | None = None, *, alpha: float = 0.05, level: Any = None
) -> Axes:
    """Draw the predicted effects of some rows, from lowest to highest, with their intervals.

    Parameters
    ----------
    fit : fitted ConditionalEffect or ConditionalSlope
        With an `effect_model` of your own, the effects are drawn without intervals.
    X : table
        The rows. Of more than 300, that many are drawn, evenly spaced in rank.
    alpha : float, default 0.05
    level : optional
        With more than two arms, the one to compare with the reference.
    """
    average = result_of(fit)
    check_alpha(alpha)
    if not hasattr(fit, "predict_interval"):
        raise ValueError(
            f"plot_effects does not apply to this {type(fit).__name__}. Fit a ConditionalEffect or a "
            "ConditionalSlope."
        )
    column: tuple[Any, ...] = (slice(None),)
    title = "Predicted effects"
    if fit.labels_ is not None:
        if level not in fit.labels_:
            raise ValueError(f"The fit has several arms. Set level to one of {fit.labels_}.")
        column, average = (*column, fit.labels_.index(level)), average[level]
        title += f" of {label_text(level)}"
    elif level is not None and level not in getattr(fit, "effect_models_", ()):
        raise ValueError(
            f"The fit has one effect, which is not that of {level!r}. Leave level out."
        )
    effects = fit.predict(X)[column]
    ranks = np.unique(np.linspace(0, len(effects) - 1, MOST_DRAWN).round().astype(int))
    rows, share = np.argsort(effects, kind="stable")[ranks], (ranks + 0.5) / len(effects)

    ax, colour, legend = canvas.axes(ax), canvas.COLOURS[0], list[tuple[Any, str]]()
    with suppress(ValueError):  # the model gives no interval
        ends = fit.predict_interval(X, alpha)[column][rows]
        bars = ax.vlines(share, *ends.T, color=colour, alpha=0.25, linewidth=1)
        legend = [(bars, f"{level_text(alpha)} intervals")]
    (points,) = ax.plot(share, effects[rows], ".", color=colour, markersize=3)
    line = ax.axhline(average.value, color=canvas.COLOURS[1], linestyle="--", linewidth=1)
    ax.axhline(0, **canvas.GUIDE)
    ax.set_xlim(0, 1)
    canvas.percent_axis(ax.xaxis)
    legend = [(points, "a row's effect"), *legend, (line, "average")]
    quantity = fit.description_.question.quantity
    return canvas.finish(ax, canvas.heading(title, fit), "rows, by their effect", quantity, legend)


def plot_ranking(
    fit: Any, ax: Axes | None = None, *, alpha: float = 0.05, joint: bool = True
) -> Axes:
    """Draw how much larger than average the effect is in each top share, with its band.

    Parameters
    ----------
    fit : fitted RankingCurve
    alpha : float, default 0.05
    joint : bool, default True
        Whether the band covers every share at once.
    """
    return _draw_shares(fit, ax, alpha, joint, qini=False)


def plot_qini(fit: Any, ax: Axes | None = None, *, alpha: float = 0.05, joint: bool = True) -> Axes:
    """Draw what treating each top share gains over treating as many at random, with its band.

    The gain is the share times the ranking curve, and is per row of the whole population. The
    parameters are those of `plot_ranking`.
    """
    return _draw_shares(fit, ax, alpha, joint, qini=True)


def _draw_shares(fit: Any, ax: Axes | None, alpha: float, joint: bool, qini: bool) -> Axes:
    plot = "plot_qini" if qini else "plot_ranking"
    if not offers(fit, "ranking"):
        raise ValueError(f"{plot} does not apply to this {type(fit).__name__}. Fit a RankingCurve.")
    if fit.labels_ is None:
        raise ValueError(f"{plot} needs a curve, but the fit has one share. Give shares a list.")
    curve = fit.result_[sorted(fit.labels_)]
    name, area, y_label = "Ranking", fit.autoc_, "effect in the share, less the average"
    if qini:
        curve = curve * np.array(curve.labels)
        name, area, y_label = "Qini", fit.qini_, "gain per row over a random choice"
    value, stderr = (number_text(each, area.stderr) for each in (area.value, area.stderr))
    title = canvas.heading(f"{name} curve, area {value} (stderr {stderr})", fit)
    # Both curves end at zero, where the top share is everyone. The Qini curve starts there too.
    table = np.column_stack([curve.labels, curve.value, curve.conf_int(alpha, joint=joint)])
    table = np.vstack([*[np.zeros(4)] * qini, table, [1, 0, 0, 0]])
    ax = canvas.axes(ax)
    drawn = canvas.curve(ax, table[:, 0], table[:, 1], table[:, 2:])
    ax.axhline(0, **canvas.GUIDE)
    ax.set_xlim(0, 1)
    legend = [(drawn, f"estimate and {level_text(alpha)} {'joint ' * joint}band")]
    return canvas.finish(ax, title, "top share by priority", y_label, legend)


def plot_effect_curve(
    fit: Any, ax: Axes | None = None, *, alpha: float = 0.05, joint: bool = True
) -> Axes:
    """Draw the effect against the modifier, with its band, and a rug of ticks where the rows lie.

    Parameters
    ----------
    fit : fitted EffectCurve
    alpha : float, default 0.05
    joint : bool, default True
        Whether the band covers every point at once.
    """
    result_of(fit)
    if fit.description_.question.along != "modifiers":
        raise ValueError(
            f"plot_effect_curve does not apply to this {type(fit).__name__}. Fit an EffectCurve, "
            "or use plot_estimates."
        )
    return plot_estimates(fit, ax, alpha=alpha, joint=joint, kind="curve")


def plot_tree(tree: Any, ax: Axes | None = None) -> Axes:
    """Draw a policy tree: its conditions, and each leaf's action, benefit and share of the rows.

    Parameters
    ----------
    tree : fitted PolicyTree, or a fit of two arms that had one as its `effect_model`
        With more arms, pass one level's: `fit.effect_models_[level]`.
    """
    models = list(getattr(tree, "effect_models_", {0: tree}).values())
    if len(models) > 1:
        raise ValueError(
            f"The fit has a tree for each of the levels {list(tree.effect_models_)}. Pass one: "
            "fit.effect_models_[level]."
        )
    root: Any = getattr(models[0], "tree_", None)
    if not hasattr(root, "conditions"):
        raise TypeError(
            f"plot_tree needs a fitted PolicyTree, or a fit with effect_model=PolicyTree(); got a "
            f"{type(models[0]).__name__} with no such tree."
        )
    depths = [len(path) for path, _ in root.leaves()]
    drawn, places = canvas.axes(ax), iter(range(len(depths)))
    width = max(12, 76 // len(depths))
    words: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small", **canvas.PLAIN}

    def draw(node: Any, depth: int, condition: str) -> float:
        below = [
            draw(child, depth + 1, text)
            for child, text in zip(node.children, node.conditions, strict=True)
        ]
        place = float(np.mean(below)) if below else next(places)
        for other in below:
            drawn.plot([place, other], [depth, depth + 1], **canvas.GUIDE)
        lines, box = [canvas.wrapped(condition, width, 4)], {"fc": "white", "ec": "0.5"}
        if not below:
            lines += [node.action.upper(), f"benefit {node.value:.3g}", f"{node.share:.1%} of rows"]
            box["ec"] = canvas.COLOURS[0 if node.value > 0 else 1]
        box["boxstyle"] = "round,pad=0.5"
        drawn.text(place, depth, "\n".join(lines), color="black", bbox=box, **words)
        return place

    draw(root, 0, "everyone")
    drawn.set(xlim=(-0.55, len(depths) - 0.45), ylim=(max(depths) + 0.5, -0.3))
    drawn.set_axis_off()
    return canvas.finish(drawn, ["Policy tree"], "", "")
