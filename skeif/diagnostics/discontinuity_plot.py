"""The picture of a regression discontinuity: binned means on each side, and the two local lines."""

from typing import Any

import pandas as pd

from skeif.diagnostics import canvas
from skeif.diagnostics.arguments import check_count, offers
from skeif.diagnostics.canvas import Axes
from skeif.inference.display import pvalue_text

SHOWN = ("outcome", "treatment", "density")


def plot_discontinuity(
    fit: Any, ax: Axes | None = None, *, show: str = "outcome", n_bins: int = 20
) -> Axes:
    """Means in bins of the running variable, and the local line on each side of the cutoff.

    The gap between the lines is the conventional jump, before its bias is corrected. The plot
    reaches four bandwidths from the cutoff, and shades one. With covariates, it shows what is left
    once their prediction is taken out.

    Parameters
    ----------
    fit : fitted RegressionDiscontinuity
    ax : matplotlib Axes, optional
    show : {"outcome", "treatment", "density"}, default "outcome"
        "treatment" is the first stage of a fuzzy design. "density" is a histogram of the running
        variable, with the two densities that the test for sorting compares.
    n_bins : int, default 20
        The number of bins on each side. There are at most 120, and empty ones are left out.
    """
    if not offers(fit, "discontinuity"):
        raise ValueError(
            f"plot_discontinuity does not apply to this {type(fit).__name__}, which has no cutoff. "
            "Pass a RegressionDiscontinuity, or use plot_estimates."
        )
    if show not in SHOWN:
        raise ValueError(f"show must be one of {', '.join(map(repr, SHOWN))}, got {show!r}.")
    names = fit.description_.names
    if show == "treatment" and show not in names:
        raise ValueError('show="treatment" needs a fuzzy design. Pass treatment= to fit.')
    check_count(n_bins, "n_bins")
    ax, cutoff = canvas.axes(ax), fit.description_.parameters["cutoff"]
    ax.axvline(cutoff, **canvas.GUIDE)
    if show == "density":
        return _histogram(ax, fit, n_bins, cutoff)
    for side in ("below", "above"):
        bins, ends = _merged(fit.bins_.loc[side], n_bins), fit.lines_.loc[side]
        (dots,) = ax.plot(
            bins["running"], bins[show], linestyle="", markersize=4, **canvas.style(0)
        )
        (line,) = ax.plot(ends["running"], ends[show], color=canvas.COLOURS[1], linewidth=2)
        band = ax.axvspan(*ends["running"], color="0.93", linewidth=0, zorder=0)
    label = f"mean {names['y' if show == 'outcome' else show]}"
    label += ", adjusted for covariates" * (show in fit.losses_)
    legend = [(dots, "mean in a bin"), (line, "local line"), (band, "bandwidth")]
    title = canvas.heading(fit.description_.question.title, fit)
    return canvas.finish(ax, title, str(names["running"]), label, legend)


def _merged(bins: pd.DataFrame, n_bins: int) -> pd.DataFrame:
    """A side's narrow bins, joined into wider ones."""
    means = bins.columns.intersection(["running", "outcome", "treatment"])
    totals = bins.assign(**{name: bins[name] * bins["share"] for name in means})
    totals = totals.groupby((bins["place"] * n_bins).astype(int).to_numpy()).sum()
    return totals.assign(**{name: totals[name] / totals["share"] for name in means})


def _histogram(ax: Axes, fit: Any, n_bins: int, cutoff: float) -> Axes:
    legend, title = [], "Density of the running variable"
    for number, (side, sign) in enumerate({"below": -1, "above": 1}.items()):
        bins = _merged(fit.bins_.loc[side], n_bins)
        middles = cutoff + sign * (bins["width"].cumsum() - bins["width"] / 2)
        heights, colour = bins["share"] / bins["width"], canvas.COLOURS[number]
        ax.bar(middles, heights, bins["width"], color=colour, edgecolor="white", alpha=0.5)
        if (densities := fit.densities_) is not None:
            limit = densities[side]
            error = abs(limit.conf_int() - limit.value)[:, None]
            place = cutoff + sign * bins["width"].min() / 4
            mark = ax.errorbar(place, limit.value, error, **canvas.style(number))
            legend.append((mark, f"just {side}, with 95% interval"))
    if legend:
        title += f"; p-value for sorting: {pvalue_text(fit.density_pvalue_, least=0.001)}"
    running = str(fit.description_.names["running"])
    return canvas.finish(ax, canvas.heading(title, fit), running, "density", legend)
