"""Find covariates that a learner would misread: measurements as text, and codes for missing."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data import gaps
from skeif.data.probe import column_dtypes, column_name, probe_rows
from skeif.exceptions import warn

WRITTEN_NUMBER = re.compile(
    r"\s*[-+−(]?([$€£¥] ?-?)?(\d+([ ,.'\u00a0\u202f]\d{3})*([.,]\d+)?|[.,]\d+)([eE][-+]?\d+)?\)?"
    r"\s*(?P<unit>[^\d\s]{1,8}\d?)?\s*"
)
WRITTEN_TIME = re.compile(r"\s*\d{1,3}:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?\s*")
# Not the ISO form, which is unambiguous and which the default learners read.
WRITTEN_DATE = re.compile(
    r"\s*(\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4}|\d{4}[/.]\d\d?[/.]\d\d?)( .*)?"
)


def warn_of_codes_in_covariates(X: tables.Table) -> None:
    if X is None or sparse.issparse(X):
        return
    numbers = X if isinstance(X, np.ndarray) else tables.few_doubles(X)
    if numbers is not None and numbers.dtype.kind in "biuf" and not gaps.may_hold_codes(numbers):
        return
    # Only pandas and numpy hold numbers among objects, and the others' text is slow to convert.
    kinds = "ifO" if isinstance(X, pd.DataFrame | np.ndarray) else "if"
    for position in (j for j, dtype in enumerate(column_dtypes(X)) if dtype.kind in kinds):
        column = tables.get_column(X, position)
        if (rows := gaps.code_rows(column)).any():
            warn(
                f"Column {column_name(X, position)} of X holds {gaps.cell_text(column, rows)} in "
                f"{rows.sum()} row(s), which Stata or SPSS writes for a missing value. Learners take "
                "it for a value: replace it with NaN, or read the file with convert_missing=False."
            )


def warn_of_numbers_in_text(X: tables.Table) -> None:
    """Warn of a measurement that is stored as text, which a learner would take for labels."""
    for position, kind, converter, example in numbers_in_text(X):
        warn(
            f"Column {column_name(X, position)} of X looks like {kind}, but holds text such as "
            f"{example!r}. Most learners take text for labels, and cannot adjust for labels that "
            f"seldom repeat. Convert it with {converter} or, if they are labels, with "
            '.astype("category").'
        )


def numbers_in_text(X: tables.Table) -> Iterator[tuple[int, str, str, str]]:
    """Each such column's position, what it spells, the function that reads it, and an example."""
    if tables.is_frame_of_numbers(X) or (not tables.is_frame(X) and X.dtype.kind not in "OU"):
        return
    probe = tables.take_rows(X, probe_rows(X.shape[0]))
    kinds = [dtype.kind for dtype in X.dtypes] if isinstance(X, pd.DataFrame) else "O" * X.shape[1]
    for position in (j for j, kind in enumerate(kinds) if kind in "OU"):
        cells = tables.get_column(probe, position).dropna()
        if cells.dtype.kind not in "OU" or cells.dtype == "category":
            continue
        if not (written := _written_kind(cells.tolist())):
            continue
        # Text that is all digits may well be an identifier or a postcode.
        column = tables.get_column(X, position).tolist()
        odd = next((each for each in column if isinstance(each, str) and not each.isdigit()), None)
        if odd is not None:
            yield position, *written, odd


def _written_kind(cells: Sequence[Any]) -> tuple[str, str] | None:
    """What nearly all these cells spell, if too varied for codes, and the function that reads it."""
    kinds = {
        ("numbers", "pd.to_numeric"): WRITTEN_NUMBER,
        ("dates", "pd.to_datetime"): WRITTEN_DATE,
        ("times", "pd.to_timedelta"): WRITTEN_TIME,
    }
    for kind, pattern in kinds.items():
        found = [match for text in map(str, cells) if (match := pattern.fullmatch(text))]
        # A measurement has a unit or two. Codes such as 221B end in many ways.
        units = {match.groupdict().get("unit") for match in found}
        varied = len({match[0] for match in found}) > 10
        if varied and len(units) <= 3 and len(found) >= 0.8 * len(cells):
            return kind
    return None
