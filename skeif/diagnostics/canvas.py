"""What the plots share: matplotlib on demand, colours, and labels that stay text."""

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from skeif.inference.display import facts_text, label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart. Shapes repeat the message.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.9, "zorder": 1}
# Without these, "$5 to $10" is read as a formula, and "a_b" breaks LaTeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
LABEL_WIDTH = 30


def axes(ax: "Axes | None", rows: Sequence[Any] = (), line_height: float = 0.0) -> "Axes":
    """`ax` or a new one, with `rows` as the labels of the lines 0, 1, ... from the top down."""
    texts = [wrapped(label_text(row)) for row in rows]
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install 'skeif[plot]'.") from error
        lines = max((text.count("\n") + 1 for text in texts), default=0)
        height = 2 + len(texts) * max(line_height, 0.08 + 0.16 * lines) if texts else 4.2
        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "errorbar"):
        raise TypeError(f"ax must be one matplotlib Axes, got a {type(ax).__name__}.")
    if texts:
        ax.set_yticks(range(len(texts)), texts, **PLAIN)
        ax.set_ylim(len(texts) - 0.4, -0.6)
    return ax


def wrapped(text: str, width: int = LABEL_WIDTH, lines: int = 2) -> str:
    """`text` in a few lines. If it must be cut the middle goes, since the end names the level."""
    parts = textwrap.wrap(text, width)
    if len(parts) > lines:
        parts = [*parts[: lines - 1], "…" + textwrap.wrap(text[::-1], width - 1)[0][::-1]]
    return "\n".join(parts)


def style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def name_of(fit: Any) -> str:
    """The estimand's class in words: "Potential outcome CDF"."""
    first, *rest = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(fit).__name__).split()
    return " ".join([first, *(word if word.isupper() else word.lower() for word in rest)])


def heading(title: str, fit: Any) -> list[str]:
    return [title, facts_text(fit.summary().attrs["facts"])]


def finish(
    ax: "Axes",
    title: Sequence[str],
    x_label: str,
    y_label: str,
    legend: Sequence[tuple[Any, str]] = (),
) -> "Axes":
    """Add the title's lines, the axes' labels and a legend, which goes below the data."""
    ticks = [line for label in ax.get_yticklabels() for line in label.get_text().splitlines()]
    width = 66 - max(map(len, ticks), default=0)  # long labels leave the axes less room
    lines = [wrapped(line, width, 3) for line in title if line]
    ax.set_title("\n".join(lines), loc="left", fontsize="medium", **PLAIN)
    x_label = wrapped(x_label, width, 3)
    ax.set_xlabel(x_label, **PLAIN)
    inches = ax.bbox.height / ax.figure.dpi
    ax.set_ylabel(wrapped(y_label, max(12, int(10 * inches))), **PLAIN)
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


def log_x_axis(ax: "Axes") -> None:
    """A log scale with plain numbers, at ticks that suit a narrow range as well as a wide one."""
    from matplotlib import ticker

    ax.set_xscale("log")
    lower, upper = ax.get_xlim()
    steps = (1.0, 2.0, 5.0) if upper / lower < 300 else (1.0,)
    even = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_locator(even if upper / lower < 6 else ticker.LogLocator(subs=steps))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())
