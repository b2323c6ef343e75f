"""Put a result into words and HTML: what it is about, how it was made, and its numbers."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config

from skeif.design import Design
from skeif.inference.description import Description

POINT_PARAMETERS = ("q", "at", "threshold", "shift", "odds_multiplier", "grid", "shares")
# Parameters that change what is estimated, each with the value that goes without saying.
QUALIFIERS = {
    "population": "all",
    "contrast": "difference",
    "level": None,
    "controls": "never",
    "base_period": "universal",
    "anticipation": 0,
    "side": None,
    "fixed_covariates": False,
    "cost": 0,
    "budget": None,
    "minimize": False,
}
METHOD_NAMES = {
    "one_step": "one-step",
    "estimating_equation": "estimating equation",
    "tmle": "TMLE",
}
MAX_ROWS = 60

# Text inherits its colour and rules are a translucent grey, so both suit any theme.
RULE = "border-bottom:1px solid rgba(128,128,128,.5);"
CELL = "padding:.2em .7em;vertical-align:top;"
WORDS = "text-align:left;overflow-wrap:anywhere;"
NUMBER = "text-align:right;white-space:nowrap;font-variant-numeric:tabular-nums;"


@dataclass(frozen=True)
class Caption:
    """`treatment` is (its name, the reference); `event` is (the outcome's name, its level).

    `names` holds each role's column name. All is taken during `fit`, so that a later `set_params`
    cannot mislabel the numbers.
    """

    estimand: str
    treatment: tuple[str, Any] | None
    event: tuple[str, Any] | None
    names: Mapping[str, str]
    settings: Mapping[str, Any]
    design: Mapping[str, str]

    def facts(self) -> dict[str, str]:
        """What the numbers mean, beyond the estimand's name."""
        facts = {}
        if self.treatment:
            facts["reference"] = f"{self.treatment[0]} = {self.treatment[1]}"
        if self.event:
            facts["event"] = f"{self.event[0]} = {self.event[1]}"
        if self.settings.get("fixed_covariates"):
            facts["for"] = "these rows"
        hidden = ("method", "fixed_covariates")
        return facts | {
            key: str(value) for key, value in self.settings.items() if key not in hidden
        }

    def over(
        self, summary: pd.DataFrame, single: bool, description: Description, warnings: int
    ) -> pd.DataFrame:
        """`summary` with its labels named, and what it is about in `attrs`."""
        question = description.question
        if single:
            summary.index = pd.Index([self.estimand])
        else:
            summary.index.name = question.label_name or None
        heading = {**description.facts, **summary.attrs["heading"]}
        if warnings:
            heading["warnings"] = f"{warnings}, listed in warnings_"
        summary.attrs = {"title": question.title, "heading": heading}
        summary.attrs |= {"facts": self.facts(), "names": dict(self.names)}
        return summary


def settings(estimand: Any) -> dict[str, Any]:
    """The method, and the parameters that say what is estimated but show in no label."""
    return {
        name: value
        for name, value in vars(estimand).items()
        if name == "method"
        or (name in QUALIFIERS and value is not None and value != QUALIFIERS[name])
        or (name in POINT_PARAMETERS and name != "grid" and isinstance(value, Real))
    }


def design(rows: Design, weighted: bool, partitions: Sequence[Any]) -> dict[str, str]:
    """The rows and the folds, in words."""
    clusters = "" if rows.clusters is None else f" in {rows.n_units:,} clusters"
    facts = {"rows": f"{rows.count:,}{clusters}{', with sampling weights' * weighted}"}
    if rows.counted is not None:
        facts["rows"] += f"; {rows.count - rows.counted.sum():,} of them have no weight"
    if partitions:
        size, repeats = partitions[0].size, len(partitions)
        folds = "1, so no cross-fitting" if size == 1 else str(size)
        facts["folds"] = folds + f", repeated {repeats} times" * (repeats > 1)
    return facts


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


def wants_html() -> bool:
    return bool(get_config()["display"] == "diagram")


def estimate_html(summary: pd.DataFrame, single: bool) -> str | None:
    """An `Estimate` in a notebook, or None for plain text."""
    return _block(_estimates(summary, single)) if wants_html() else None


def fit_html(
    caption: Caption,
    description: Description,
    summary: pd.DataFrame,
    single: bool,
    losses: Mapping[str, float],
) -> str:
    """A fitted estimand in a notebook: its estimates, how they were made, and the losses."""
    method = METHOD_NAMES.get(caption.settings.get("method", ""))
    facts = {**description.facts, **({"method": method} if method else {}), **caption.design}
    tables = [_table([], facts.items(), numeric=False)]
    if losses:
        rows = [
            (name, f"{loss:,.0f}" if loss >= 1e3 else f"{loss:.4g}")
            for name, loss in losses.items()
        ]
        crossed = not caption.design.get("folds", "").startswith("1,")
        tables.append(
            _table(["nuisance", "out-of-fold loss" if crossed else "training loss"], rows)
        )
    return _block(
        f'<div style="font-weight:bold;{CELL}">{escape(description.question.title)}</div>'
        f"{_estimates(summary, single)}"
        '<div style="display:flex;flex-wrap:wrap;gap:0 2em;align-items:flex-start">'
        f"{''.join(tables)}</div>"
    )


def _block(content: str) -> str:
    # The classes keep MathJax from reading a label such as "$5 to $10" as a formula.
    return f'<div class="skeif tex2jax_ignore mathjax_ignore">{content}</div>'


def _estimates(summary: pd.DataFrame, single: bool) -> str:
    header = ["", "estimate", "standard error", "95% interval", "p-value"]
    rows = []
    for label, *numbers, pvalue in summary.itertuples(name=None):
        value, stderr, lower, upper = (number_text(each, numbers[1]) for each in numbers)
        tested = "" if math.isnan(pvalue) else "< 1e-16" if pvalue < 1e-16 else f"{pvalue:.2g}"
        rows.append([label_text(label), value, stderr, f"{lower} to {upper}", tested])
    shown = slice(int(single), None if summary["pvalue"].notna().any() else -1)
    return _table(header[shown], [row[shown] for row in rows], labelled=not single)


def _table(
    header: Sequence[str],
    body: Iterable[Sequence[str]],
    *,
    labelled: bool = True,
    numeric: bool = True,
) -> str:
    def line(tag: str, cells: Sequence[str], style: str = "") -> str:
        aligned = [
            WORDS if not numeric or (labelled and j == 0) else NUMBER for j in range(len(cells))
        ]
        return "<tr>{}</tr>".format(
            "".join(
                f'<{tag} style="{CELL}{align}{style}">{escape(cell)}</{tag}>'
                for cell, align in zip(cells, aligned, strict=True)
            )
        )

    rows = list(body)
    if len(rows) > MAX_ROWS:
        gap = [f"… {len(rows) - 20} more", *[""] * (len(rows[0]) - 1)]
        rows = [*rows[:10], gap, *rows[-10:]]
    head = f"<thead>{line('th', header, RULE)}</thead>" if header else ""
    return (
        '<table style="border-collapse:collapse;margin:.3em 0 .6em;color:inherit;table-layout:auto">'
        f"{head}<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )
