"""`Summary`: a table of estimates that prints what they are, and fits in 80 columns."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skeif.inference.display import label_text, level_text, notebook_html, number_text

COLUMNS = ["estimate", "stderr", "lower", "upper", "pvalue"]
WIDTH = 79


class Summary(pd.DataFrame):
    """A DataFrame that prints the `title` and `heading` in its `attrs` above its numbers.

    Chosen rows and rounded numbers keep them. With other columns it prints as any DataFrame does.
    """

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    @property
    def _intact(self) -> bool:
        floats = all(dtype == "float64" for dtype in self.dtypes)
        return (
            "heading" in self.attrs and list(self.columns) == COLUMNS and floats and len(self) > 0
        )

    def __repr__(self) -> str:
        if not self._intact:
            return repr(pd.DataFrame(self))
        return self._text(pd.get_option("display.max_rows"))

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        """The printed form with every row or, given any option, pandas's own table."""
        if arguments or options or not self._intact:
            return pd.DataFrame(self).to_string(*arguments, **options)
        return self._text(None)

    def _repr_html_(self) -> str | None:
        table = pd.DataFrame(self)._repr_html_()
        if table is None or not self._intact:
            return table  # type: ignore[no-any-return]
        return notebook_html(heading="\n".join(self._heading()), foreign=table)

    def _heading(self) -> list[str]:
        heading = self.attrs["heading"]
        lines, margin = textwrap.wrap(self.attrs.get("title", ""), WIDTH), max(map(len, heading))
        for key, text in heading.items():
            first, rest = f"{key:>{margin + 1}}: ", " " * (margin + 3)
            lines += textwrap.wrap(
                text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
            )
        return lines

    def _text(self, most_rows: int | None) -> str:
        cut = bool(most_rows) and len(self) > max(most_rows or 0, 10)
        shown = self.iloc[[*range(5), *range(-5, 0)]] if cut else self
        name = ", ".join(str(each) for each in self.index.names if each is not None)
        rows = [[name, *COLUMNS], *_cells(shown)]
        if cut:
            rows.insert(6, [f"... {len(self) - 10} more", *[""] * len(COLUMNS)])
        if self["pvalue"].isna().all():  # a level has no "no effect" to test
            rows = [row[:-1] for row in rows]
        return "\n".join([*self._heading(), "", *_aligned(rows)])


def interval_text(estimate: Any, alpha: float, joint: bool = False) -> str:
    """What the interval and the p-values of an `Estimate`'s summary are."""
    text = f"{level_text(alpha)} confidence" + ", for all rows at once" * joint
    text += ", made on the logit scale" * bool(estimate._scale.has("logit").all())
    nulls = {float(each) for each in np.atleast_1d(estimate.null) if not math.isnan(each)}
    if len(nulls) == 1:
        kind = "one-sided " * estimate._one_sided + "adjusted " * joint
        text += f"; {kind}p-value against {nulls.pop():g}"
    return text


def _cells(table: pd.DataFrame) -> list[list[str]]:
    values = table.to_numpy()
    numbers = [[number_text(each, row[1]).replace(",", "") for each in row[:4]] for row in values]
    # Zeros at the end of every number were left by round(), and are no digits of the estimates.
    while all("." in text and "e" not in text and text[-1] == "0" for r in numbers for text in r):
        numbers = [[text[:-1].removesuffix(".") for text in row] for row in numbers]
    return [
        [" ".join(label_text(label).split()), *row, _pvalue_text(pvalue)]
        for label, row, pvalue in zip(table.index, numbers, values[:, 4], strict=True)
    ]


def _pvalue_text(pvalue: float) -> str:
    return "" if math.isnan(pvalue) else "<1e-16" if 0 < pvalue < 1e-16 else f"{pvalue:.2g}"


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The rows as lines. A long label goes on further lines, so that no number is lost."""
    labels, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    room = max(8, min(labels, WIDTH - sum(widths) - 2 * len(widths)))
    lines = []
    for label, *cells in rows:
        first, *rest = textwrap.wrap(label, room, subsequent_indent="  ") or [""]
        numbers = "".join(cell.rjust(width + 2) for cell, width in zip(cells, widths, strict=True))
        lines += [(first.ljust(room) + numbers).rstrip(), *rest]
    return lines
