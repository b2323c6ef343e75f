"""Put labels and numbers into words, into tables, and into a notebook's HTML."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config

MOST_ROWS = 60
COLUMNS = ["estimate", "stderr", "lower", "upper", "pvalue"]
WIDTH = 79


@dataclass(frozen=True)
class Table:
    """Plain text, which a template escapes. The first `labels` columns are words, the rest numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def ends(self) -> Sequence[Sequence[str]]:
        """The rows or, if there are many, the first and the last ten."""
        if len(self.rows) <= MOST_ROWS:
            return self.rows
        gap = [f"… {len(self.rows) - 20} more", *[""] * (len(self.rows[0]) - 1)]
        return [*self.rows[:10], gap, *self.rows[-10:]]


def listed(items: Sequence[str], most: int, separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    more = [f"and {len(items) - most} more"] if len(items) > most else []
    return separator.join([*items[:most], *more])


def label_text(label: Any) -> str:
    """A label as a person would write it: 1 for 1.0, and no brackets around a pair."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def share_text(share: float) -> str:
    """A share in percent, which is 0% or 100% only if it is exactly that."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}".replace(".0%", "%") if share < 0.1 or share > 0.99 else f"{share:.0%}"


def level_text(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def pvalue_text(pvalue: float, least: float = 1e-16, form: str = ".2g") -> str:
    return "" if math.isnan(pvalue) else f"< {least:g}" if pvalue < least else format(pvalue, form)


def quantile_text(q: float) -> str:
    return "median" if q == 0.5 else f"{q:.10g} quantile"


def precisions(stderr: Any) -> list[float]:
    """For each row of a table, the standard error to round it by: one for all, if they are alike."""
    own = np.atleast_1d(stderr)
    return [own.min()] * len(own) if own.max() < 30 * own.min() else list(own)


def rounded_text(value: float, stderr: float) -> str:
    """`value` as a paper would give it: to the second digit of its standard error."""
    return number_text(value, 10 * stderr)


def number_text(value: float, stderr: float) -> str:
    """`value` to the decimal place of the third digit of its standard error."""
    if not (1e-6 <= stderr < 1e12 and abs(value) < 1e15):
        resolved = 0 < stderr < abs(value) < math.inf
        digits = 3 + int(math.log10(abs(value) / stderr)) if resolved else 3
        return f"{value:.{min(digits, 12) if stderr else 6}g}"
    return f"{value:z,.{max(0, 2 - math.floor(math.log10(stderr)))}f}"


def estimates_table(
    result: Any,
    alpha: float,
    header: Sequence[str],
    stderrs: Any,
    tested: Callable[[float], str] = pvalue_text,
) -> Table:
    """An `Estimate`'s labels, values, standard errors, intervals and p-values, if it has each.

    A row is rounded by its entry of `stderrs`, and `tested` words a p-value.
    """
    summary, single, rows = result.summary(alpha), result.labels is None, []
    for (label, *numbers, pvalue), by in zip(summary.itertuples(), np.ravel(stderrs), strict=True):
        value, stderr, lower, upper = (number_text(each, by) for each in numbers)
        rows.append([label_text(label), value, stderr, f"{lower} to {upper}", tested(pvalue)])
    shown = slice(int(single), None if summary["pvalue"].notna().any() else -1)
    return Table("", header[shown], [row[shown] for row in rows], labels=int(not single))


def wants_html() -> bool:
    return bool(get_config()["display"] == "diagram")


def notebook_html(
    result: Any = None,
    *,
    title: str = "",
    heading: str = "",
    details: Sequence[Table] = (),
    foreign: str = "",
) -> str:
    """An `Estimate` and what goes with it. `foreign` is HTML from pandas or scikit-learn."""
    header = ["", "estimate", "standard error", "95% interval", "p-value"]
    table = None if result is None else estimates_table(result, 0.05, header, result.stderr)
    parts = {"title": title, "heading": heading, "details": details, "foreign": foreign}
    return render("inference/notebook.jinja", estimates=table, **parts)


def render(template: str, **content: Any) -> str:
    """Fill a template, given by its path within skeif. Every text is escaped."""
    return str(_templates().get_template(template).render(content))


@cache
def _templates() -> Any:
    import jinja2  # here, so that a program that shows no HTML does not wait for it

    return jinja2.Environment(
        loader=jinja2.PackageLoader("skeif", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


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
        known = list(self.columns) in (COLUMNS, [*COLUMNS, "qvalue"])
        return "heading" in self.attrs and known and floats and len(self) > 0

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
        rows = [[name, *self.columns], *_cells(shown)]
        if cut:
            rows.insert(6, [f"... {len(self) - 10} more", *[""] * len(self.columns)])
        if self["pvalue"].isna().all():  # a level has no "no effect" to test
            rows = [row[: len(COLUMNS)] for row in rows]
        return "\n".join([*self._heading(), "", *_aligned(rows)])


def interval_text(estimate: Any, alpha: float, joint: bool = False) -> str:
    """What the interval and the p-values of an `Estimate`'s summary are."""
    text = f"{level_text(alpha)} confidence" + ", for all rows at once" * joint
    if estimate._progress is not None:
        text += f", valid at every look (now at {estimate._progress:.0%} of the planned size)"
    text += ", made on the logit scale" * bool(estimate._scale.has("logit").all())
    text += ", by Wilson's score where events are few" * bool(estimate._has_few_events.any())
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
        [" ".join(label_text(label).split()), *row, *map(_pvalue_text, tests)]
        for label, row, tests in zip(table.index, numbers, values[:, 4:], strict=True)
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
