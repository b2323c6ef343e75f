"""`predictions_` as a frame, and such a frame read back in place of fitting.

Checksums tell which data a stored column of predictions was fitted to.
A column is known by its values, so it may be renamed. Each checksum is a sum over the rows of
prediction times datum, so both may be put in another order together, but not one alone.
"""

import json
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skeif.crossfit.engine import chains
from skeif.crossfit.nuisance import Nuisance, Predictions
from skeif.data import Sample
from skeif.exceptions import warn
from skeif.utils.arrays import Array, Mask, is_constant

# Keys in a table's `attrs`. The first format recorded only the outcome.
ORIGIN, FORMAT_1_ORIGIN = "skeif_origin", "skeif_outcome"


class Supplied(dict[str, Array]):
    """One repeat's columns from `predictions=`.

    The `stale` ones were fitted to other data. Nothing says what the `foreign` ones were fitted to.
    """

    stale: Collection[str] = ()
    foreign: Collection[str] = ()


def check_columns(nuisances: Sequence[Nuisance]) -> None:
    """Raise if two nuisances give one column, so that one would be read for the other."""
    owners: dict[str, Nuisance] = {}
    for nuisance in nuisances:
        for column in nuisance.columns:
            if (first := owners.setdefault(column, nuisance)) is not nuisance:
                raise ValueError(
                    f"The nuisances {first.name!r} and {nuisance.name!r} both give the column "
                    f"{column!r} of predictions_. Give each output a name of its own or, if the name "
                    "comes from the data, rename levels or columns that print alike, as 1 and '1' do."
                )


def to_frame(
    repeats: Sequence[Predictions],
    nuisances: Sequence[Nuisance],
    sample: Sample,
    supplied: Supplied,
) -> pd.DataFrame:
    index = pd.RangeIndex(len(sample)) if sample.index is None else sample.index
    if len(repeats) == 1 or not nuisances:
        frame = pd.DataFrame(dict(repeats[0]), index=index, copy=False)
    else:
        columns = {(r, name): each[name] for r, each in enumerate(repeats) for name in each}
        frame = pd.DataFrame(columns, index=index, copy=False)
        frame.columns.names = ["repeat", "nuisance"]
    if (inside := sample.design.inside) is not None:  # the others hold their stand-ins' predictions
        frame = frame.where(np.broadcast_to(inside[:, None], frame.shape))
    # The checksums go with the table, as text: pandas copies `attrs` often, and Parquet saves it.
    skip = {*supplied.stale, *supplied.foreign}
    entries: dict[str, list[list[int]]] = {}
    for predicted in repeats:
        for column, data in _data(nuisances, predicted, set(predicted) - skip):
            key, sums = _checksums(predicted[column], data)
            entries.setdefault(key, []).append(sums)
    if entries:
        frame.attrs[ORIGIN] = json.dumps(entries)
    return frame


def from_frame(frame: Any, nuisances: Sequence[Nuisance], sample: Sample) -> list[Supplied]:
    """For each repeat in `frame`, the columns that can stand in for fitting."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"predictions must be a pandas DataFrame shaped like predictions_, got a "
            f"{type(frame).__name__}. Pass another fit's predictions_, or some of its columns."
        )
    if sample.design.stand_ins is not None:
        frame = frame.take(sample.design.stand_ins)
    repeats = [frame]
    if frame.columns.nlevels == 2:
        repeats = [frame[repeat] for repeat in frame.columns.get_level_values(0).unique()]
    held = set(frame.columns.get_level_values(-1)).intersection(*(set(each) for each in repeats))
    usable = _usable(nuisances, held)
    if not any(usable.values()):
        wanted = [column for each in nuisances if not each.known for column in each.columns]
        raise ValueError(
            f"predictions has no usable column: it holds {sorted(map(str, held))}, and this fit "
            f"needs {wanted}. A nuisance that another trains on is reused only together with that "
            "other. Pass predictions_ of a fit that shares nuisances with this one, or none."
        )
    read = [Supplied(_read(each, usable)) for each in repeats]
    matches = matches_origin(frame, read[0], nuisances, sample)
    if stale := [column for column in read[0] if matches.get(column) is False]:
        warn(
            f"The columns {stale} of predictions were fitted to another outcome, treatment, "
            "instrument or mediator than this fit has, or to its rows in another order. Drop them "
            "from predictions, so that they are fitted anew."
        )
    read[0].stale, read[0].foreign = stale, set(read[0]) - set(matches)
    return read


def _usable(nuisances: Sequence[Nuisance], held: set[str]) -> dict[Nuisance, list[str]]:
    by_name = {each.name: each for each in nuisances}
    usable: dict[Nuisance, list[str]] = {}
    for names in chains(nuisances):
        chain = [by_name[name] for name in names if not by_name[name].known]
        found = {each: [column for column in each.columns if column in held] for each in chain}
        enough = [len(found[each]) >= len(each.columns) - _has_complement(each) for each in chain]
        # Some arms of a pooled model can stand alone; part of a chain or a distribution cannot.
        if all(enough) or (len(chain) == 1 and not chain[0].n_classes):
            usable |= found
    return usable


def _has_complement(nuisance: Nuisance) -> bool:
    """Whether the outputs are the probabilities of all classes, so that the others imply one."""
    return nuisance.n_classes == len(nuisance.columns)


def _read(frame: pd.DataFrame, usable: dict[Nuisance, list[str]]) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for nuisance, names in usable.items():
        read = {name: _numbers(frame, name, chance=bool(nuisance.n_classes)) for name in names}
        if _has_complement(nuisance):
            remainder = 1 - sum(read.values())
            for name in set(nuisance.columns).difference(names):
                read[name] = np.maximum(remainder, 0)
            total = np.sum(list(read.values()), axis=0)
            if nuisance.predict_rows is not None:  # the other rows hold zeros
                total = np.where(nuisance.predict_rows, total, 1)
            if (gap := np.abs(total - 1)).max() > 0.05 and not nuisance.sequential:
                warn(
                    f"The columns {names} of predictions are the arms' probabilities, but in one row "
                    f"they sum to {total[gap.argmax()]:.3g}, not 1. If you replaced one of two, drop "
                    "the other: it is implied."
                )
        columns |= read
    return columns


def _numbers(frame: pd.DataFrame, name: str, chance: bool) -> Array:
    column = frame[name]
    if column.ndim > 1:
        raise ValueError(f"predictions has several columns called {name!r}. Keep one.")
    values = np.array(pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan))
    bad = ~((values >= 0) & (values <= 1)) if chance else ~np.isfinite(values)
    if bad.any():
        wanted = "probabilities between 0 and 1" if chance else "finite numbers"
        raise ValueError(
            f"predictions[{name!r}] must hold {wanted}, but {bad.sum()} values are not, such as "
            f"{column.iloc[bad.argmax()]!r}. Correct them, or drop the column to have it fitted."
        )
    return values


def left_to_fit(nuisances: Sequence[Nuisance], held: Predictions) -> list[Nuisance]:
    return [each for each in nuisances if not all(column in held for column in each.columns)]


def matches_origin(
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
