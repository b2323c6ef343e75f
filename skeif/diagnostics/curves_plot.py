"""Draw each arm's curve over time, with its band and the numbers at risk."""

from typing import Any

import numpy as np
import pandas as pd

from skeif.diagnostics import canvas
from skeif.diagnostics.arguments import offers
from skeif.diagnostics.canvas import Axes
from skeif.inference.display import label_text, level_text

LINE = 0.065  # the height of a line of numbers, as a share of the curves' own


def plot_curves(fit: Any, ax: Axes | None, alpha: float, joint: bool) -> Axes:
    """The `curves_` of a fit to a time to an event. Its `at_risk_` goes below them."""
    curves, at_risk, description = fit.curves_, fit.at_risk_, fit.description_
    names, rising = description.names, offers(fit, "incidence curves")
    columns = np.column_stack([curves.value, curves.conf_int(alpha, joint=joint)])
    ax, legend, every = canvas.axes(ax), [], [_number(time) for time in at_risk.columns]
    for number, (level, own) in enumerate(
        zip(at_risk.index, np.split(columns, len(at_risk)), strict=True)
    ):
        times = [_number(time) for each, time in curves.labels if each == level]
        style = canvas.style(number)
        band = ax.fill_between(times, own[:, 1], own[:, 2], color=style["color"], alpha=0.2, lw=0)
        (line,) = ax.plot(every, fit.curve_values_.iloc[number], markersize=3, **style)
        legend.append(((band, line), f"{names['treatment']} = {label_text(level)}"))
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
    shown = np.unique([np.abs(times - each).argmin() for each in np.linspace(0, times[-1], 6)])
    options: dict[str, Any] = {"fontsize": "small", "va": "center", **canvas.PLAIN}
    ax.axhline(0, **canvas.GUIDE)
    ax.text(0, -LINE * top, "number at risk", ha="left", **options)
    for number, counts in enumerate(at_risk.to_numpy()):
        height, colour = -LINE * top * (number + 2), canvas.style(number)["color"]
        for j in shown:
            ax.text(times[j], height, f"{counts[j]:,}", ha="center", color=colour, **options)
    ax.set_xticks(
        times[shown], [f"{time:,.0f}" if time >= 1000 else f"{time:.3g}" for time in times[shown]]
    )
    ax.set_ylim(-LINE * top * (len(at_risk) + 1.8), 1.03 * top)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= 1.03 * top])
