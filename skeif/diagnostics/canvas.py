"""What the plots share: matplotlib on demand, colours, and labels that stay text."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from skeif.inference.display import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # matplotlib is optional, and is imported only to draw
    Axes = Any

# Okabe and Ito's palette, which colour-blind readers can tell apart. Shapes repeat the message.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.9, "zorder": 1}
# Without these, "$5 to $10" is read as a formula, and "a_b" breaks LaTeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
LABEL_WIDTH = 30
LINE = 0.065  # the height of a line of numbers, as a share of the curves' own

_detached = ContextVar("detached", default=False)


@contextmanager
def detached() -> Iterator[None]:
    """Make new figures without pyplot, so that they open no window and need no closing."""
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def axes(
    ax: Axes | None,
    rows: Sequence[Any] = (),
    line_height: float = 0.0,
    height: float = 4.2,
    widen: bool = False,
) -> Axes:
    """`ax` or a new one, with `rows` as the labels of the lines 0, 1, ... from the top down.

    With `widen`, a new figure grows to make room for long labels.
    """
    texts = [wrapped(label_text(row)) for row in rows]
    if ax is None:
        lines = max((text.count("\n") + 1 for text in texts), default=0)
        height = 2 + len(texts) * max(line_height, 0.08 + 0.16 * lines) if texts else height
        longest = max((len(line) for text in texts for line in text.split("\n")), default=0)
        width = 7 + 0.09 * max(0, longest - 12) * widen
        ax = _figure(figsize=(width, height), layout="constrained").subplots()
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "errorbar"):
        raise TypeError(f"ax must be one matplotlib Axes, got a {type(ax).__name__}.")
    if texts:
        ax.set_yticks(range(len(texts)), texts, **PLAIN)
        ax.set_ylim(len(texts) - 0.4, -0.6)
    return ax


def _figure(**options: Any) -> Any:
    try:
        import matplotlib.figure
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    if _detached.get():
        return matplotlib.figure.Figure(**options)
    from matplotlib import pyplot

    return pyplot.figure(**options)


def wrapped(text: str, width: int = LABEL_WIDTH, lines: int = 2) -> str:
    """`text` in a few lines. If it must be cut the middle goes, since the end names the level."""
    text = re.sub(r"[\x00-\x1f\x7f]", " ", text)  # no font draws these, and SVG forbids them
    parts = textwrap.wrap(text, width)
    if len(parts) > lines:
        parts = [*parts[: lines - 1], "…" + textwrap.wrap(text[::-1], width - 1)[0][::-1]]
    return "\n".join(parts)


def style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def curve(ax: Axes, x: Any, y: Any, intervals: Any, number: int = 0) -> tuple[Any, Any]:
    """A line and its band, in the style of this `number`. Returns them as a legend's handle."""
    own = style(number)
    band = ax.fill_between(x, *intervals.T, color=own["color"], alpha=0.2, lw=0)
    (line,) = ax.plot(x, y, markersize=4, markevery=1 + len(x) // 25, **own)
    return band, line


def write_counts(
    ax: Axes, what: str, places: Any, counts: Any, limits: tuple[float, float]
) -> None:
    """A line of `counts` for each curve, in its colour, between the curves' `limits` and the axis."""
    bottom, height = limits[0], (limits[1] - limits[0]) or 1.0
    options: dict[str, Any] = {"fontsize": "small", "va": "center", **PLAIN}
    ax.axhline(bottom, **GUIDE)
    ax.text(places[0], bottom - LINE * height, what, ha="left", **options)
    for number, line in enumerate(counts):
        level, colour = bottom - LINE * height * (number + 2), style(number)["color"]
        for place, count in zip(places, line, strict=True):
            ax.text(place, level, f"{count:,}", ha="center", color=colour, **options)
    top = bottom + 1.03 * height
    ax.set_ylim(bottom - LINE * height * (len(counts) + 1.8), top)
    ax.set_yticks([tick for tick in ax.get_yticks() if bottom <= tick <= top])


def heading(title: str, fit: Any) -> list[str]:
    return [title, settings(fit.description_)]


def settings(description: Any) -> str:
    return "; ".join(f"{key}: {text}" for key, text in description.settings.items())


def finish(
    ax: Axes,
    title: Sequence[str],
    x_label: str,
    y_label: str,
    legend: Sequence[tuple[Any, str]] = (),
    beside: int = 0,
) -> Axes:
    """Add the title's lines, the axes' labels and a legend, which goes below the data.

    `beside` is the width in letters of any text to the right of the axes.
    """
    ticks = [line for label in ax.get_yticklabels() for line in label.get_text().splitlines()]
    width = 66 - max(map(len, ticks), default=0)  # long labels leave the axes less room
    lines = [wrapped(line, width, 3) for line in title if line]
    ax.set_title("\n".join(lines), loc="left", fontsize="medium", **PLAIN)
    x_label = "\n".join(
        wrapped(line, max(min(40, width), width + 4 - beside), 3) for line in x_label.split("\n")
    )
    ax.set_xlabel(x_label, **PLAIN)
    inches = ax.bbox.height / ax.figure.dpi
    room = max(12, int(12.5 * inches))
    ax.set_ylabel("\n".join(wrapped(line, room) for line in y_label.split("\n")), **PLAIN)
    if legend:
        _add_legend(ax, legend, width, drop=2.4 + 1.2 * len(x_label.splitlines()))
    return ax


def _add_legend(ax: Any, entries: Sequence[tuple[Any, str]], width: int, drop: float) -> None:
    from matplotlib.transforms import offset_copy

    texts = [wrapped(text, 36) for _, text in entries]
    sizes = [7 + max(map(len, text.split("\n"))) for text in texts]
    room = width + 18  # the legend's type is smaller
    points = drop * float(ax.xaxis.label.get_fontsize())
    legend = ax.legend(
        [handle for handle, _ in entries],
        ["?"] * len(entries),  # matplotlib drops a label that begins with an underscore
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, ax.figure, y=-points, units="points"),
        borderaxespad=0,
        ncols=len(sizes) if sum(sizes) <= room else max(1, room // max(sizes)),
        fontsize="small",
        frameon=False,
    )
    for artist, text in zip(legend.get_texts(), texts, strict=True):
        artist.set(text=text, **PLAIN)


def log_axis(ax: Axes, which: str = "x") -> None:
    """A log scale with plain numbers, at ticks that suit a narrow range as well as a wide one."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    lower, upper = axis.get_view_interval()
    steps = (1.0, 2.0, 5.0) if upper / lower < 300 else (1.0,)
    even = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    axis.set_major_locator(even if upper / lower < 6 else ticker.LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def logit_x_axis(ax: Axes, lower: float, upper: float) -> None:
    """A logit scale between two probabilities, with plain numbers."""
    small = [
        10.0**-power
        for power in range(1, 7)
        if (lower > 5e-5 and upper < 1 - 5e-5) or power % 2 == 0
    ]
    ticks = sorted(
        each for each in (0.5, *small, *(1 - p for p in small)) if lower <= each <= upper
    )
    ax.set_xscale("logit")
    ax.set_xlim(lower, upper)
    ax.set_xticks(ticks, [f"{each:.6f}".rstrip("0") for each in ticks])
    ax.set_xticks([], minor=True)


def percent_axis(*sides: Any) -> None:
    for axis in sides:
        axis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        axis.get_major_locator().set_params(steps=[1, 2, 5, 10])


def rug(ax: Axes, values: Any) -> None:
    """A tick along the bottom for each value. A long tail is cut, or it would squeeze the curve."""
    ax.set_xlim(ax.get_xlim())
    lower, upper = ax.get_ylim()
    ax.set_ylim(lower - 0.05 * (upper - lower), upper)
    ticks: dict[str, Any] = {"color": "0.2", "alpha": 0.25, "linewidth": 0.7}
    ax.vlines(values, 0, 0.035, transform=ax.get_xaxis_transform(), **ticks)
