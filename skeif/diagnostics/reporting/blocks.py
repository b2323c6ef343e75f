"""The pieces that a report is made of. They hold plain text, which the template escapes."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import pandas as pd

from skeif.diagnostics import canvas
from skeif.inference import Estimate
from skeif.inference.display import label_text, precisions, rounded_text

MOST_ROWS = 60
# Text stays text, which the browser's own fonts draw, and equal plots give equal files.
SVG = {"svg.fonttype": "none", "svg.hashsalt": "skeif"}


@dataclass(frozen=True)
class Table:
    """Its first `labels` columns are words, and the others numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    left_out: int = 0


@dataclass(frozen=True)
class Figure:
    source: str
    alternative: str


@dataclass(frozen=True)
class Check:
    """What a diagnostic found and what that means. `flagged` asks for a second look."""

    title: str
    finding: str
    meaning: str
    flagged: bool = False
    tables: Sequence[Table] = ()
    figures: Sequence[Figure] = ()


def table(
    caption: str, header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1
) -> Table:
    rows = list(rows)
    return Table(caption, header, rows[:MOST_ROWS], labels, max(0, len(rows) - MOST_ROWS))


def frame_table(caption: str, frame: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> Table:
    """Those of `columns` that `frame` has, each with its heading and its format, if a number."""
    shown = {name: each for name, each in columns.items() if name in frame}
    words = sum(not form for _, form in shown.values())
    names = ", ".join(str(name) for name in frame.index.names if name is not None)
    rows = (
        [
            label_text(label),
            *(_cell(v, form) for v, (_, form) in zip(row, shown.values(), strict=True)),
        ]
        for label, *row in frame[list(shown)].itertuples(name=None)
    )
    return table(caption, [names, *(heading for heading, _ in shown.values())], rows, 1 + words)


def _cell(value: Any, form: str) -> str:
    return "–" if pd.isna(value) else format(value, form) if form else label_text(value)


def estimates_table(caption: str, result: Estimate, alpha: float, labels: str = "") -> Table:
    summary, rows = result.summary(alpha), []
    lines = zip(summary.itertuples(name=None), precisions(result.stderr), strict=True)
    for (label, *numbers, pvalue), precision in lines:
        value, stderr, lower, upper = (rounded_text(each, precision) for each in numbers)
        rows.append([label_text(label), value, stderr, f"{lower} to {upper}", pvalue_text(pvalue)])
    header = [labels, "Estimate", "Standard error", f"{level_text(alpha)} interval", "p-value"]
    single = result.labels is None
    shown = slice(int(single), None if summary["pvalue"].notna().any() else -1)
    return table(caption, header[shown], (row[shown] for row in rows), labels=int(not single))


def level_text(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def pvalue_text(pvalue: float) -> str:
    return "" if math.isnan(pvalue) else "< 0.001" if pvalue < 0.001 else f"{pvalue:#.2g}"


def tested(pvalue: float) -> str:
    return f"p {'' if pvalue < 0.001 else '= '}{pvalue_text(pvalue)}"


def joined(items: Sequence[str]) -> str:
    """ "a, b and c"."""
    return " and ".join([", ".join(items[:-1]), items[-1]]) if len(items) > 1 else "".join(items)


def can_draw() -> bool:
    return find_spec("matplotlib") is not None


def figures(
    alternative: str, plot: Callable[..., Any], *arguments: Any, **options: Any
) -> list[Figure]:
    """The plot as an image that lies inside the page, or none without matplotlib."""
    if not can_draw():
        return []
    from matplotlib import style

    buffer = io.BytesIO()
    with style.context(["default", SVG]), canvas.detached(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = plot(*arguments, **options).figure
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return [Figure(source, alternative)]
