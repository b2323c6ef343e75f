"""Draw a difference in differences by the time since treatment."""

from typing import Any

import numpy as np

from skeif.diagnostics import canvas
from skeif.diagnostics.canvas import Axes
from skeif.inference.display import level_text


def plot_event_study(fit: Any, ax: Axes | None, alpha: float, joint: bool) -> Axes:
    """Draw `by_event_time_`, with the base period that all are compared with, if there is one."""
    events, description = fit.by_event_time_, fit.description_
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
    # Where the table skips periods, the cohorts' base periods may lie at different event times.
    bases = np.unique((fit.horizons_.labels - fit.horizons_.value).round(6))
    if "base_period" not in description.settings and len(bases) == 1 and bases[0] % 1 == 0:
        marker = ax.plot(bases[0], 0, linestyle="", fillstyle="none", **canvas.style(1))
        legend.append((*marker, "base period"))
    ax.axhline(0, **canvas.GUIDE)
    ax.axvline(-0.5, linestyle="--", **canvas.GUIDE)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    scale = f"effect and {level_text(alpha)} {'joint ' * joint}interval"
    title = canvas.heading(f"Event study of {description.names['y']}", fit)
    step = description.facts.get("step")
    along = "periods since treatment" + f", each of length {step}" * (step is not None)
    return canvas.finish(ax, title, along, scale, legend)
