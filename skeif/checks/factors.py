"""Find the covariates that sort rows into many groups: labels, integer codes and dummies."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data.probe import Probe, level_codes, probe_rows, spelled_numbers, varies_within
from skeif.utils.arrays import Array, Mask, Positions

MANY_LEVELS = 10
PROBE_CELLS = 50_000
IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[^a-z])(id|ids|code|key|nr|fips|zip)\d*$|^id[^a-z]|fips?$|(?<![aeiou])id$)|[a-z]I[dD]$"
)

UNIT_NAME = re.compile(
    r"(?i)(city|class|clinic|cluster|company|country|county|district|family|firm|group|hospital"
    r"|household|patient|person|plant|school|site|state|store|subject|unit|village)(_?(no|num))?"
)


@dataclass(frozen=True, eq=False)
class Factor:
    """One column of labels or integer codes, or a set of dummies, read as each row's level."""

    kind: Literal["labels", "codes", "dummies"]
    positions: list[int]
    codes: Positions
    levels: pd.Series | None = None

    @cached_property
    def sizes(self) -> Positions:
        return np.bincount(self.codes)

    @cached_property
    def numbers(self) -> Array | None:
        """The number that each level spells, if there are many levels and nearly all do."""
        if self.levels is None or len(self.levels) <= MANY_LEVELS:
            return None
        numbers = spelled_numbers(self.levels)
        return numbers if np.isfinite(numbers).mean() >= 0.8 else None

    def confined_to(self, groups: Positions) -> Mask:
        """For each level, whether all its rows lie in one group."""
        return ~varies_within(groups, self.codes)

    def is_constant_within(self, groups: Positions) -> bool:
        return not varies_within(self.codes, groups).any()


def find_factors(X: tables.Table, groups: Positions | None) -> Iterator[Factor]:
    """The factors with many levels, or with levels that may each lie in one of the `groups`."""
    size = int(np.clip(PROBE_CELLS // X.shape[1], 128, 1024))
    probe = Probe.of(X, probe_rows(X.shape[0], size))
    seen = None if groups is None else groups[probe.rows]
    for position, cells in probe.others.items():
        if _holds_labels(cells):
            codes = level_codes(cells) + 1
            if codes.max() >= MANY_LEVELS or (
                seen is not None and not varies_within(seen, codes).all()
            ):
                yield _factor("labels", X, position)
    numbers = probe.numbers
    low, high = numbers.min(axis=0), numbers.max(axis=0)
    two_valued = ((numbers == low) | (numbers == high)).all(axis=0)
    whole = ((numbers == np.round(numbers)) | np.isnan(numbers)).all(axis=0)
    for j in np.flatnonzero(whole & ~two_valued):
        yield from _integer_codes(X, probe.numeric[j], numbers[:, j], groups, seen)
    # A dummy for a small level is all zero in a probe, which then leaves it out if it is sparse.
    common = ~two_valued | ((numbers != low).mean(axis=0) > 0.45)
    ruled_out = {*probe.others, *np.array(probe.numeric, dtype=int)[common]}
    dummies = [j for j in range(X.shape[1]) if j not in ruled_out]
    if len(dummies) >= max(MANY_LEVELS, X.shape[0] / 100) or (
        seen is not None and _fill_groups(numbers[:, ~common] != low[~common], seen)
    ):
        yield from _dummy_sets(X, dummies)


def looks_like_codes(numbers: Array) -> bool:
    """Whether distinct numbers, in the order that they first appear, were handed out as codes.

    Measurements this close together would tie somewhere, and would seldom come sorted.
    """
    numbers = numbers[np.isfinite(numbers)]
    gaps, steps = np.diff(np.unique(numbers)), np.diff(numbers)
    if len(gaps) < 3 or (numbers != np.round(numbers)).any() or np.ptp(numbers) > 2**53:
        return False
    gaps = gaps / np.gcd.reduce(gaps.astype(np.int64))
    in_order = len(steps) >= 7 and (steps > 0).all()
    return bool(in_order or (gaps == 1).all() or (1 / gaps).sum() > 15)


def _holds_labels(cells: pd.Series) -> bool:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return True
    return cells.dtype.kind in "OUS" and any(isinstance(each, str | bytes) for each in cells)


def _factor(kind: Literal["labels", "codes"], X: tables.Table, position: int) -> Factor:
    column = tables.get_column(X, position)
    codes = level_codes(column)
    codes = np.where(codes < 0, codes.max() + 1, codes)
    example = np.empty(codes.max() + 1, int)
    example[codes] = np.arange(len(codes))
    return Factor(kind, [position], codes, column.iloc[example])


def _integer_codes(
    X: tables.Table, position: int, cells: Array, groups: Positions | None, seen: Positions | None
) -> Iterator[Factor]:
    """An integer column, if it plainly names groups. A count or a size does not."""
    names, codes = tables.column_names(X), pd.factorize(cells)[0] + 1
    named = bool(names and IDENTIFIER_NAME.search(str(names[position])))
    nested = seen is not None and not varies_within(seen, codes)[1:].any()
    # Each level's rows follow each other, as in a table sorted by person.
    in_runs = np.count_nonzero(np.diff(codes)) < codes.max() and codes.max() >= 2 * MANY_LEVELS
    if not (named or nested or (in_runs and (np.diff(cells) >= 0).all())):
        return
    factor = _factor("codes", X, position)
    if len(factor.sizes) > len(factor.codes) / 2 or factor.levels is None:
        return
    if groups is not None and factor.confined_to(groups).mean() > 0.9:
        named = named or bool(names and UNIT_NAME.fullmatch(str(names[position])))
        if named or looks_like_codes(spelled_numbers(factor.levels)):
            yield factor
    elif len(factor.sizes) >= 2 * MANY_LEVELS and (named or in_runs):
        yield factor


def _fill_groups(marks: Mask, groups: Positions) -> bool:
    """Whether the dummies that each lie in one group together mark a good part of these rows."""
    confined = (~marks | (groups[:, None] == groups[marks.argmax(axis=0)])).all(axis=0)
    return bool(marks[:, confined].any(axis=1).mean() >= 0.4)


def _dummy_sets(X: tables.Table, positions: list[int]) -> Iterator[Factor]:
    """Runs of neighbouring dummies that never mark the same row, and together mark most rows."""
    count = X.shape[0]
    owner, members, covered = np.full(count, -1), [-1], 0
    for position, rows in [*_marked_rows(X, positions), (X.shape[1], np.arange(count))]:
        if members[0] >= 0 and (owner[rows] >= members[0]).any():
            if len(members) >= 3 and covered >= count / 2:
                yield Factor("dummies", members, pd.factorize(owner.clip(members[0] - 1))[0])
            members, covered = [-1], 0
        members = [position] if members[0] < 0 else [*members, position]
        owner[rows], covered = position, covered + len(rows)


def _marked_rows(X: tables.Table, positions: list[int]) -> Iterator[tuple[int, Positions]]:
    """For each of these columns that has two values, the rows that hold the higher."""
    columns = X.tocsc() if sparse.issparse(X) else None
    for position in positions:
        if columns is None:
            values = spelled_numbers(tables.get_column(X, position))
            rows = np.flatnonzero(values != values.min())
            values = values[rows]
        else:
            stored = slice(*columns.indptr[position : position + 2])
            values = columns.data[stored]
            rows, values = columns.indices[stored][values != 0], values[values != 0]
        if len(rows) and (values == values[0]).all():
            yield position, rows
