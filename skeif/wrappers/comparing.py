"""Finished fits side by side, as in a paper."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.base import parameters
from skeif.diagnostics.arguments import estimate_of
from skeif.inference.column import Column, Term
from skeif.inference.display import precisions, rounded_text

# One fit's entry: its estimate, standard error, the ends of its interval, and its p-value.
Entry = tuple[float, float, float, float, float]


def compare(
    fits: Mapping[Hashable, Any],
    *,
    interval: bool = False,
    alpha: float = 0.05,
    stars: Sequence[float] = (),
    digits: int | None = None,
    labels: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """A table with a column for each fit, as in a paper.

    Each estimate has its standard error below it. Then come the outcome, the estimand, the counts of
    rows and clusters, the learners and the fixed effects. The cells are plain text, for
    `to_latex(escape=True)`, `to_html()` and pandas's other writers. The table tests no difference
    between its columns: for that, subtract the fits' `result_`, or use `independent`.

    Parameters
    ----------
    fits : mapping
        For each column's name, a fitted estimand, a `MultiOutcome`, a `MultipleImputation` or an
        `Estimate`. They need not be of the same rows.
    interval : bool, default False
        Whether to show the 1 − alpha interval in place of the standard error.
    alpha : float, default 0.05
    stars : sequence of floats, default none
        An estimate gets a star for each of these that its p-value is below, as with
        `(0.1, 0.05, 0.01)`. The test is the fit's own, so that of a ratio is against 1.
    digits : int, optional
        The number of decimals. By default a row goes to the second digit of its standard errors.
    labels : mapping, optional
        What to call the table's variables and rows, as in `{"e401": "Eligible"}`.

    Returns
    -------
    DataFrame
        Of text. Fits share a row where they have the same treatment and label.
    """
    _check(fits, stars, digits, labels)
    parameters.check_choice("interval", interval, (True, False))
    columns = [_column(name, fit) for name, fit in fits.items()]
    entries = [_entries(column, alpha) for column in columns]

    def called(name: str) -> str:
        return str((labels or {}).get(name, name))

    rows = []
    for term in dict.fromkeys(term for each in entries for term in each):
        above, below = _cells([each.get(term) for each in entries], interval, stars, digits)
        parts = (called(name) + ("" if value is None else f" = {value}") for name, value in term)
        rows += [(called(", ".join(parts)), above), ("", below)]
    facts = [_facts(column, called) for column in columns]
    for name in _in_order(facts):
        absent = "no" if name.startswith("Fixed effects: ") else ""
        cells = [each.get(name, absent) for each in facts]
        rows.append((called(name), [f"{c:,}" if isinstance(c, int) else c for c in cells]))
    names, table = zip(*rows, strict=True)
    return pd.DataFrame(list(table), index=list(names), columns=pd.Index(list(fits)))


def _check(fits: Any, stars: Any, digits: Any, labels: Any) -> None:
    if not isinstance(fits, Mapping):
        raise TypeError(
            "fits must map each column's name to its fit, as in compare({'linear': fit, "
            f"'boosted': other}}); got a {type(fits).__name__}."
        )
    if not fits:
        raise ValueError("fits is empty. Give a fit for each column.")
    levels = stars if isinstance(stars, list | tuple | np.ndarray) else [None]
    if not all(isinstance(each, Real) and 0 < float(each) < 1 for each in levels):
        raise ValueError(
            f"stars must list p-values between 0 and 1, such as (0.1, 0.05, 0.01); got {stars!r}."
        )
    if digits is not None:
        parameters.check_count("digits", digits, least=0)
    if labels is not None and not isinstance(labels, Mapping):
        raise TypeError(f"labels must map names to what the table calls them; got {labels!r}.")


def _column(name: Hashable, fit: Any) -> Column:
    try:
        estimate_of(fit)
    except (TypeError, ValueError) as error:
        foreign = not hasattr(fit, "_paper_column")
        hint = " For a table with other packages' fits, use maketables.ETable." * foreign
        raise type(error)(f"For the column {name!r}: {error}{hint}") from None
    column: Column = fit._paper_column()
    return column


def _entries(column: Column, alpha: float) -> dict[Term, Entry]:
    numbers = column.result.summary(alpha).itertuples(index=False, name=None)
    entries = dict(zip(column.terms, numbers, strict=True))
    if len(entries) < len(column.terms):
        raise ValueError(
            f"The labels {column.result.labels} do not all differ as text, so some would share a "
            "row. Rename them with Estimate.stack."
        )
    return entries


def _cells(
    entries: Sequence[Entry | None], interval: bool, stars: Sequence[float], digits: int | None
) -> tuple[list[str], list[str]]:
    """A row of estimates, and the row below it."""
    rounding = iter(precisions([each[1] for each in entries if each]))
    above, below = [""] * len(entries), [""] * len(entries)
    for position, entry in enumerate(entries):
        if entry is None:
            continue
        by = next(rounding)
        value, stderr, lower, upper = (
            rounded_text(each, by) if digits is None else f"{each:z,.{digits}f}"
            for each in entry[:4]
        )
        above[position] = value + "*" * sum(bool(entry[4] < level) for level in stars)
        below[position] = f"[{lower}, {upper}]" if interval else f"({stderr})"
    return above, below


def _facts(column: Column, called: Any) -> dict[str, Any]:
    facts = {"Outcome": called(column.outcome)} if column.outcome else {}
    for name, each in column.below.items():
        facts[name] = called(each) if isinstance(each, str) else each  # type: ignore[assignment]
        if name == "Clusters" and column.clusters:
            facts["Clustered by"] = " and ".join(map(called, column.clusters))
    return facts | {f"Fixed effects: {called(name)}": "yes" for name in column.fixed_effects}


def _in_order(facts: Sequence[Mapping[str, Any]]) -> list[str]:
    """All the names, each placed before the first one that follows it in its own column."""
    order: list[str] = []
    for names in facts:
        position = len(order)
        for name in reversed(list(names)):
            if name not in order:
                order.insert(position, name)
            position = order.index(name)
    return order
