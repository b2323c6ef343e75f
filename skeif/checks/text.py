"""Find measurements that are stored as text."""

from collections.abc import Iterator

import pandas as pd

from skeif import tables
from skeif.data.probe import probe_rows
from skeif.data.words import written_kind
from skeif.exceptions import warn


def warn_of_numbers_in_text(X: tables.Table) -> None:
    """Warn of a measurement that is stored as text, which a learner would take for labels."""
    names = tables.column_names(X)
    for position, kind, converter, example in numbers_in_text(X):
        warn(
            f"Column {(names[position] if names else position)!r} of X looks like {kind}, but holds "
            f"text such as {example!r}. Most learners take text for labels, and cannot adjust for "
            f"labels that seldom repeat. Convert it with {converter} or, if they are labels, "
            'with .astype("category").'
        )


def numbers_in_text(X: tables.Table) -> Iterator[tuple[int, str, str, str]]:
    """Each such column's position, what it spells, the function that reads it, and an example."""
    if not tables.is_frame(X) and X.dtype.kind not in "OU":
        return
    probe = tables.take_rows(X, probe_rows(X.shape[0]))
    kinds = [dtype.kind for dtype in X.dtypes] if isinstance(X, pd.DataFrame) else "O" * X.shape[1]
    for position in (j for j, kind in enumerate(kinds) if kind in "OU"):
        cells = tables.get_column(probe, position).dropna()
        if cells.dtype.kind not in "OU" or cells.dtype == "category":
            continue
        if not (written := written_kind(cells.tolist())):
            continue
        # Text that is all digits may well be an identifier or a postcode.
        column = tables.get_column(X, position).tolist()
        odd = next((each for each in column if isinstance(each, str) and not each.isdigit()), None)
        if odd is not None:
            yield position, *written, odd
