"""Put columns of text in the form that a learner takes, where it would refuse them as they are."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from skeif import tables
from skeif.adapters import boosters, estimators

Coder = Callable[[tables.Table], tables.Table]
MAX_INDICATORS = 100
KNOWN_LIBRARIES = ("sklearn.", "sksurv.", "skeif.")


def coder_for(learner: Any, table: tables.Table) -> Coder | None:
    """What to apply to each of the learner's tables, if anything, given its covariates."""
    if not tables.is_frame(table):
        return None
    options = estimators.candidates(learner) or [learner]
    lightgbm = any(
        boosters.library(e) == "lightgbm" for each in options for e in boosters.facing(each)
    )
    if not (lightgbm or _takes_numbers_only(learner)):
        return None
    positions = boosters.label_positions(table)
    if lightgbm:
        return partial(_as_categories, positions) if positions else None
    levels = {j: _levels(learner, tables.get_column(table, j)) for j in positions}
    levels = {j: found for j, found in levels.items() if found}
    return partial(_as_indicators, levels) if levels else None


def _takes_numbers_only(learner: Any) -> bool:
    """Whether it is made of known parts, one of which must fail on text, and none of which reads it."""
    fails = False
    for part in (each for each in estimators.parts(learner) if hasattr(each, "fit")):
        module = type(part).__module__
        reads = isinstance(part, Pipeline) or hasattr(part, "categorical_features")
        if reads or estimators.is_frozen(part) or not module.startswith(KNOWN_LIBRARIES):
            return False
        if estimators.wrapped(part) is None and not estimators.members(part):
            known = module.startswith(("sklearn.", "sksurv.", "skeif.learners.linear."))
            fails |= known and module != "sklearn.dummy"
    return fails


def _levels(learner: Any, column: pd.Series) -> list[Any]:
    """The labels in order, with None last for gaps. Empty if the learner can read them as numbers."""
    labels = sorted(column.dropna().unique(), key=str)
    if pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").notna().all():
        return []
    if len(labels) > min(MAX_INDICATORS, len(column) / 2):
        raise ValueError(
            f"{type(learner).__name__} takes numbers only, and the column {column.name!r} holds text "
            f"with {len(labels)} distinct values, too many to give each a 0/1 column. Convert it to "
            "numbers, drop it, or encode it in a Pipeline."
        )
    return labels + [None] * bool(column.isna().any())


def _columns(table: tables.Table) -> list[pd.Series]:
    return [tables.get_column(table, j) for j in range(table.shape[1])]


def _as_categories(positions: list[int], table: tables.Table) -> pd.DataFrame:
    columns = _columns(table)
    for j in positions:
        columns[j] = columns[j].astype("category")
    return pd.concat(columns, axis=1)


def _as_indicators(levels: Mapping[int, list[Any]], table: tables.Table) -> pd.DataFrame:
    """Each column of labels replaced, in its place, by a 0/1 column for every level but the first."""
    columns, coded = _columns(table), {}
    taken = {str(column.name) for column in columns}
    for j, column in enumerate(columns):
        if j not in levels:
            coded[str(column.name)] = column
            continue
        found = [column.isna() if level is None else column.isin([level]) for level in levels[j]]
        if len(unseen := column[sum(found) == 0]):
            raise ValueError(
                f"the column {column.name!r} holds {unseen.iloc[0]!r}, which it did not hold in fit."
            )
        start = int(len(found) > 1)
        for level, rows in zip(levels[j][start:], found[start:], strict=True):
            taken.add(name := tables.unused_name(f"{column.name}={level}", taken))
            coded[name] = rows.astype(float)
    return pd.concat(coded, axis=1)
