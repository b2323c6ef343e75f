"""Put labels and numbers into words, into tables, and into a notebook's HTML."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from sklearn import get_config

MOST_ROWS = 60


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


def facts_text(facts: Mapping[Any, str]) -> str:
    return "; ".join(f"{key}: {text}" for key, text in facts.items())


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
