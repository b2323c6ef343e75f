"""Checksums that tell which data a stored column of predictions was fitted to.

A column is known by its values, so it may be renamed. Each checksum is a sum over the rows of
prediction times datum, so both may be put in another order together, but not one alone.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skeif.crossfit.nuisance import Nuisance, Predictions
from skeif.data import Sample
from skeif.utils.arrays import Array, Mask, is_constant

# Keys in a table's `attrs`. The first format recorded only the outcome.
ORIGIN, FORMAT_1_ORIGIN = "skeif_origin", "skeif_outcome"


def record(
    frame: pd.DataFrame,
    repeats: Sequence[Predictions],
    nuisances: Sequence[Nuisance],
    skip: set[str],
) -> None:
    """Keep the checksums with the table, as text: pandas copies `attrs` often, and Parquet saves it."""
    entries: dict[str, list[list[int]]] = {}
    for predicted in repeats:
        for column, data in _data(nuisances, predicted, set(predicted) - skip):
            key, sums = _checksums(predicted[column], data)
            entries.setdefault(key, []).append(sums)
    if entries:
        frame.attrs[ORIGIN] = json.dumps(entries)


def matches(
    frame: pd.DataFrame, held: Predictions, nuisances: Sequence[Nuisance], sample: Sample
) -> dict[str, bool]:
    """Whether each column was fitted to these data, for those of which the table has a record.

    Columns that the user has rescaled or replaced have none.
    """
    found = {}
    if origin := frame.attrs.get(FORMAT_1_ORIGIN):
        about_y = (c for each in nuisances if each.target is sample.y for c in each.columns)
        if origin["checksum"] != sample.design.identity.outcome:
            found = {c: False for c in about_y if c in held and held[c][0] in origin["first_row"]}
    entries = json.loads(frame.attrs.get(ORIGIN, "{}"))
    for column, data in _data(nuisances, held, set(held) if entries else set()):
        key, sums = _checksums(held[column], data)
        if key in entries:
            found[column] = sums in entries[key]
    return found


def _data(
    nuisances: Sequence[Nuisance], predicted: Predictions, wanted: set[str]
) -> Iterator[tuple[str, list[Any]]]:
    """Each wanted column with its rows, then its target and the roles among its features."""
    coded: dict[int, tuple[Array, Array]] = {}  # keeps the array, so that its id is not used again
    known = {column: v for each in nuisances for column, v in (each.known or {}).items()}

    def code(values: Array) -> Array:
        if id(values) not in coded:
            coded[id(values)] = values, _integers(values)
        return coded[id(values)][1]

    for nuisance in nuisances:
        if nuisance.known or not (columns := wanted.intersection(nuisance.columns)):
            continue
        target: Any = nuisance.target
        if callable(target):
            with np.errstate(all="ignore"):
                everyone = np.arange(len(predicted[min(columns)]))
                target = nuisance.target_at(everyone, {**known, **predicted})
        scored = {
            column: (loss.rows, position)
            for loss in nuisance.scored.values()
            for position, column in enumerate(nuisance.compared_by(loss))
        }
        for column in sorted(columns):
            rows, position = scored.get(column, (nuisance.rows, None))
            if nuisance.n_classes and position is None:
                continue
            targets = (
                []
                if target is None
                else [target == position if nuisance.n_classes else code(target)]
            )
            # Within an arm its indicator says nothing, so a pooled model and one per arm agree.
            roles = list(nuisance.features.roles.values()) if nuisance.features.focus else []
            roles = [each for each in roles if not is_constant(each, rows)]
            yield column, [rows, *targets, *map(code, roles)]


def _integers(values: Array) -> Array:
    """The bits of numbers in single precision, which rounding in their last digits seldom changes."""
    if values.dtype == bool:
        return values
    with np.errstate(over="ignore"):
        return np.add(values, 0, dtype=np.float32).view(np.uint32)  # −0.0 becomes 0.0


def _checksums(values: Array, data: list[Any]) -> tuple[str, list[int]]:
    rows: Mask | None = data[0]
    bits = _integers(values)
    # Another estimand may describe the same column by other data, which cannot be compared.
    key = f"{bits.sum(dtype=np.uint64):x} {rows is None:d} {len(data)}"
    bits = bits if rows is None else bits * rows
    sums = [int(np.einsum("i,i", bits, each, dtype=np.uint64)) for each in data[1:]]
    return key, sorted(sums if rows is None else [*sums, int(bits.sum(dtype=np.uint64))])
