"""The pieces that a report is made of. They hold plain text, which the template escapes."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from skeif.diagnostics import canvas
from skeif.inference import Estimate, display
from skeif.inference.display import Table, label_text, level_text

# Text stays text, which the browser's own fonts draw, and equal plots give equal files.
SVG = {"svg.fonttype": "none", "svg.hashsalt": "skeif"}
Figure = tuple[str, str]  # an image's source, and the text that stands in for it


@dataclass(frozen=True)
class Check:
    """What a diagnostic found and what that means. `flagged` asks for a second look."""

    title: str
    finding: str
    meaning: str
    flagged: bool = False
    tables: Sequence[Table] = ()
    figures: Sequence[Figure] = ()


def frame_table(caption: str, frame: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> Table:
    """Those of `columns` that `frame` has, each with its heading and its format, if a number."""
    shown = {name: each for name, each in columns.items() if name in frame}
    names = ", ".join(str(name) for name in frame.index.names if name is not None)
    headings, forms = zip(*shown.values(), strict=True)
    rows = [
        [label_text(label), *map(_cell, row, forms)]
        for label, *row in frame[list(shown)].itertuples(name=None)
    ]
    return Table(caption, [names, *headings], rows, labels=1 + forms.count(""))


def _cell(value: Any, form: str) -> str:
    return "–" if pd.isna(value) else format(value, form) if form else label_text(value)


def estimates_table(caption: str, result: Estimate, alpha: float, labels: str = "") -> Table:
    header = [labels, "Estimate", "Standard error", f"{level_text(alpha)} interval", "p-value"]
    two_digits = 10 * np.array(display.precisions(result.stderr))
    table = display.estimates_table(result, alpha, header, two_digits, pvalue_text)
    return replace(table, caption=caption)


def pvalue_text(pvalue: float) -> str:
    return display.pvalue_text(pvalue, least=0.001, form="#.2g")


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
    return [(source, alternative)]
