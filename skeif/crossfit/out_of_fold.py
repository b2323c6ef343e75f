"""Out-of-fold predictions that know each row's fold, also when they come from a stored table."""

import base64
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from skeif.crossfit.nuisance import Nuisance, Predictions
from skeif.utils.arrays import Array, Positions

FOLDS = "skeif_folds"  # the key in a table's `attrs`
# The first format had no such key. Each of these columns stood for the fold, as far as its
# formula read it: whether it is odd, and whether it is not the first.
FORMAT_1_COLUMNS = ("half", "has_rule")


class OutOfFold(dict[str, Array]):
    """One repeat's predictions by column. `fold` holds each row's fold, counted from 0."""

    def __init__(self, columns: Predictions, fold: Positions) -> None:
        super().__init__(columns)
        self.fold = fold


def store_folds(table: pd.DataFrame, repeats: Sequence[OutOfFold]) -> None:
    """Keep the folds with the table, as text: pandas copies `attrs` often, and Parquet saves it."""
    packed = (zlib.compress(each.fold.astype("<i4").tobytes()) for each in repeats)
    table.attrs[FOLDS] = [base64.b64encode(each).decode() for each in packed]


def fold_behind(
    table: pd.DataFrame,
    repeat: int,
    held: Predictions,
    nuisances: Sequence[Nuisance],
    own: Positions,
) -> Positions:
    """The folds that the `held` columns of a table were made with, or else the fit's `own`."""
    ordered = [c for each in nuisances if each.sequential and not each.known for c in each.columns]
    if not set(ordered) <= set(held):
        return own
    stored = table.attrs.get(FOLDS, [])
    if table.columns.nlevels == 2:
        labels = table.columns.get_level_values(0).unique()
        table = table[labels[repeat % len(labels)]]
        stored = stored[repeat % len(labels) :] if len(stored) == len(labels) else []
    elif len(stored) > 1:  # one repeat of several, and nothing says which
        stored = []
    found = [table[name].to_numpy().astype(int) for name in FORMAT_1_COLUMNS if name in table]
    found += [np.frombuffer(zlib.decompress(base64.b64decode(each)), "<i4") for each in stored[:1]]
    # What learns from the earlier folds only is zero in the first, which a CSV file still shows.
    taught = np.any([held[column] != 0 for column in ordered] or [np.zeros(len(own))], axis=0)
    possible = (each for each in (*found, own) if len(each) == len(own))
    return next((each for each in possible if not taught[each == 0].any()), taught.astype(int))
