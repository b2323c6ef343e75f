"""Draw each strategy's risk or mean in every period, above the numbers who have followed it."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.data.timeline import period_text
from skeif.diagnostics import canvas
from skeif.diagnostics.arguments import offers
from skeif.diagnostics.canvas import Axes
from skeif.inference.display import label_text, level_text
from skeif.utils.arrays import Array

LETTERS = 64  # of the periods' labels, that fit along the axis


def has_strategy_curves(fit: Any) -> bool:
    """Whether the fit has `curves_` of strategies, with more than one period."""
    return offers(fit, "strategy curves") and len(fit.curves_.labels) > len(fit.labels_)


def plot_strategies(fit: Any, ax: Axes | None, alpha: float, joint: bool) -> Axes:
    """The `curves_` of a fit to strategies. A joint band covers all strategies and periods."""
    curves, description = fit.curves_, fit.description_
    count, names = len(fit.labels_), description.names
    periods = [period for _, period in curves.labels[: len(curves.labels) // count]]
    values = curves.value.reshape(count, -1)
    bands = curves.conf_int(alpha, joint=joint).reshape(count, -1, 2)
    ax, places = canvas.axes(ax, height=4.2 + 0.15 * count), _places(periods)
    legend = [
        (canvas.curve(ax, places, values[number], bands[number], number), label_text(strategy))
        for number, strategy in enumerate(fit.labels_)
    ]
    risks = description.parameters["outcome"] == "event"
    drawn = np.append(values, bands[np.isfinite(bands)])
    limits = (0.0 if risks else np.nanmin(drawn)), np.nanmax(drawn)

    texts = [canvas.wrapped(period_text(period), 12) for period in periods]
    longest = max(len(line) for text in texts for line in text.split("\n"))
    shown = _spaced(places, LETTERS // max(longest + 2, 6))
    strategy, period = (fit.followers_[name].cat for name in ("strategy", "period"))
    followers = np.zeros((count, len(period.categories)), int)
    np.add.at(followers, (strategy.codes.to_numpy(), period.codes.to_numpy()), 1)
    followers = followers[:, period.categories.get_indexer(periods)]
    canvas.write_counts(ax, "followers", places[shown], followers[:, shown], limits)
    ax.set_xticks(places[shown], [texts[j] for j in shown], **canvas.PLAIN)

    event = description.facts.get("event", description.settings.get("event"))
    title = [f"{'Risk' if risks else 'Mean outcome'} under treatment strategies"]
    title.append(f"event: {event}" if event else "")
    quantity = f"risk of {names['y']} by the period's end" if risks else f"mean {names['y']}"
    scale = f"{quantity}\nand {level_text(alpha)} {'joint' if joint else 'pointwise'} band"
    return canvas.finish(ax, title, str(fit.attrition_.index.name), scale, legend)


def _places(periods: list[Any]) -> Array:
    """Numbers, dates and durations keep their distances. Other periods lie evenly."""
    index = pd.Index(periods)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return np.asarray((index - index[0]) / pd.Timedelta(days=1))
    if all(isinstance(each, Real) for each in periods) and index.is_monotonic_increasing:
        return np.array(periods, float)
    return np.arange(len(periods), dtype=float)


def _spaced(places: Array, most: int) -> list[int]:
    """The positions of at most `most` places that lie well apart, back from the last."""
    gap, kept = 0.999 * np.ptp(places) / (most - 1), [len(places) - 1]
    for j in reversed(range(len(places) - 1)):
        if places[kept[-1]] - places[j] >= gap:
            kept.append(j)
    return kept[::-1]
