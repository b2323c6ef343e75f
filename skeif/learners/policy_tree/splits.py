"""The candidate splits of each column, by bins that go left or right, and the best of them.

The first split of the best tree of depth 1 or 2 is found from sums over the bins of pairs of columns.
A leaf is treated if its rewards sum to more than zero, so it is worth max(that sum, 0).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from skeif.tables import EPOCH, as_floats
from skeif.utils.arrays import Array, Mask, Positions

ALL_SUBSETS = 8  # up to this many levels, every way to part them is a candidate
# What a split must add, as a share of all the rewards' size. It keeps rounding from making splits.
PRICE = 1e-11


def read(column: pd.Series, kind: str, name: str) -> np.ndarray:
    """Floats with NaN for a gap, or labels as text with None for one. Times become seconds."""
    if kind == "labels":
        codes, levels = pd.factorize(column)
        return np.array([*map(_label, levels), None], dtype=object)[codes]
    try:
        return as_floats(column, kind)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The column {name} held {kind} in fit, and now does not ({error}). Give it the same "
            "type in both tables."
        ) from error


def _label(level: Any) -> str:
    """1.0 reads as 1, since a gap in one table turns its whole numbers into floats."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


@dataclass(frozen=True)
class Threshold:
    """Left if the value is at most `value`. `gaps_seen` says whether the fit had any to place."""

    value: float
    gaps_left: bool
    gaps_seen: bool

    def left(self, values: np.ndarray) -> Mask:
        return np.where(np.isnan(values), self.gaps_left, values <= self.value)

    def conditions(self, name: str, kind: str) -> tuple[str, str]:
        if self.value == np.inf:
            return f"{name} is not missing", f"{name} is missing"
        shown: Any = repr(self.value).removesuffix(".0")
        if kind != "numbers" and np.isfinite(self.value):
            shown = pd.Timedelta(seconds=self.value)
            shown = (EPOCH + shown).tz_localize(None) if kind == "dates" else shown
        left, right = f"{name} <= {shown}", f"{name} > {shown}"
        if not self.gaps_seen:
            return left, right
        return (
            (f"({left} or missing)", right) if self.gaps_left else (left, f"({right} or missing)")
        )


@dataclass(frozen=True)
class Subset:
    """Left if the label is one of `levels`."""

    levels: tuple[str | None, ...]

    def left(self, values: np.ndarray) -> Mask:
        return pd.Series(values, dtype=object).isin(self.levels).to_numpy()

    def conditions(self, name: str, kind: str) -> tuple[str, str]:
        shown = ["missing" if level is None else repr(level) for level in self.levels]
        if len(shown) == 1:
            return f"{name} is {shown[0]}", f"{name} is not {shown[0]}"
        return f"{name} in {{{', '.join(shown)}}}", f"{name} not in {{{', '.join(shown)}}}"


class OrderedBins:
    """Numbers in at most `most` bins of about equal weight, and their gaps in one more."""

    def __init__(self, values: Array, weights: Array, most: int) -> None:
        seen = ~np.isnan(values)
        distinct, positions = np.unique(values[seen], return_inverse=True)
        last = np.arange(len(distinct))  # each bin's highest value
        if len(distinct) > most:
            totals = np.cumsum(np.bincount(positions, weights[seen]))
            marks = totals[-1] * (np.arange(1, most) / most - 1e-12)
            last = np.unique(np.append(np.searchsorted(totals, marks), last[-1]))
        self.lowest, self.highest = distinct[np.append(0, last + 1)[:-1]], distinct[last]
        self.has_gaps = not seen.all()
        self.size = len(last) + self.has_gaps
        self.codes = np.full(len(values), len(last))
        self.codes[seen] = np.repeat(np.arange(len(last)), np.diff(last, prepend=-1))[positions]

    def left_sums(self, sums: Array) -> Array:
        """From a row per bin to a row per candidate: what it sends left. Gaps go right, then left."""
        if not self.has_gaps:
            return np.cumsum(sums, axis=0, dtype=sums.dtype)
        below = np.cumsum(sums[:-1], axis=0, dtype=sums.dtype)
        return np.concatenate([below, below + sums[-1]])

    def split(self, candidate: int, rows: Positions, weights: Array) -> Threshold:
        """A candidate as a rule for any value, placed midway between these rows' two sides."""
        count, codes = len(self.highest), self.codes[rows]
        gaps_left, last = divmod(candidate, count)
        below, above = codes <= last, (codes > last) & (codes < count)
        if not (below.any() and above.any()):
            return Threshold(np.inf, False, True)
        value = _between(self.highest[codes[below].max()], self.lowest[codes[above].min()])
        if (codes == count).any():
            return Threshold(value, bool(gaps_left), True)
        return Threshold(value, bool(weights[rows] @ below >= weights[rows] @ above), False)


class LabelBins:
    """A bin per label. The commonest comes last, with all beyond the `most`, and never goes left."""

    def __init__(self, values: np.ndarray, weights: Array, rewards: Array, most: int) -> None:
        codes, found = pd.factorize(values)
        labels = [*found, None] if codes.min() < 0 else list(found)
        codes = codes % len(labels)
        mass = np.bincount(codes, weights)
        common = sorted(range(len(labels)), key=lambda j: (-mass[j], str(labels[j])))
        kept = sorted(common[1:most], key=lambda j: str(labels[j]))
        self.levels, self.size = [labels[j] for j in kept], len(kept) + 1
        bins = np.full(len(labels), len(kept))
        bins[kept] = np.arange(len(kept))
        self.codes = bins[codes]
        if self.size <= ALL_SUBSETS:
            sides = np.arange(2 ** len(kept))[:, None] >> np.arange(self.size) & 1
        else:
            means = np.bincount(self.codes, rewards) / np.bincount(self.codes, weights)
            sides = np.vstack([np.eye(self.size), means <= np.sort(means)[:-1, None]])
        self.sides = sides != sides[:, -1:]

    def left_sums(self, sums: Array) -> Array:
        """From a row per bin to a row per candidate: what it sends left."""
        return (self.sides @ sums.astype(float)).astype(sums.dtype)

    def split(self, candidate: int, rows: Positions, weights: Array) -> Subset:
        """A candidate as a rule for any label. Those that these rows lack go right."""
        left = self.sides[candidate] & (np.bincount(self.codes[rows], minlength=self.size) > 0)
        return Subset(tuple(self.levels[j] for j in np.flatnonzero(left)))


Bins = OrderedBins | LabelBins


def _between(lower: float, upper: float) -> float:
    """A number with few digits near the middle, so that the printed rule is the rule itself."""
    lower, upper = float(lower), float(upper)
    middle, room = lower / 2 + upper / 2, upper / 4 - lower / 4
    shortened = (float(f"{middle:.{digits}e}") for digits in range(17))
    return next((v for v in shortened if abs(v - middle) < room and v < upper), lower)


def best_split(
    columns: Sequence[Bins], rewards: Array, rows: Positions, deep: bool, least: int
) -> tuple[int, int] | None:
    """The column and candidate that start the best tree for `rows`, or None if that is a leaf.

    The tree has depth 2 if it is `deep`, else 1. Each of its leaves has at `least` so many rows.
    """
    rewards, count = rewards[rows], len(rows)
    if count < 2 * least or rewards.min() >= 0 or rewards.max() <= 0:
        return None
    total, price = rewards.sum(), PRICE * np.abs(rewards).sum()
    codes = {j: each.codes[rows] for j, each in enumerate(columns) if each.size > 1}

    # For each column: the sums and counts of both sides of each candidate, and what each is worth.
    sums, counts, worth = {}, {}, {}
    for j, own in codes.items():
        left = columns[j].left_sums(np.bincount(own, rewards, columns[j].size))
        size = columns[j].left_sums(np.bincount(own, minlength=columns[j].size).astype(np.int32))
        sums[j], counts[j] = np.array([left, total - left]), np.array([size, count - size])
        worth[j] = np.maximum(sums[j], 0)

    def split_again(j: int, k: int, both: Array, both_count: Array) -> None:
        """Let each side of j's candidates (rows) take the best of k's (columns)."""
        tables = (both, both_count), (sums[k][0] - both, counts[k][0] - both_count)
        for side, (part, size) in enumerate(tables):
            # One part is treated and the other is not: any other split is worth no more than none.
            allowed = part * ((size >= least) & (size <= counts[j][side, :, None] - least))
            best = np.maximum(allowed.max(axis=1), sums[j][side] - allowed.min(axis=1))
            worth[j][side] = np.maximum(worth[j][side], best - price)

    for j, k in combinations_with_replacement(codes if deep else (), 2):
        first, second = columns[j], columns[k]
        cells, shape = codes[j] * second.size + codes[k], (first.size, second.size)
        cell_sums = np.bincount(cells, rewards, first.size * second.size)
        cell_counts = np.bincount(cells, minlength=len(cell_sums)).astype(np.int32)
        both, both_count = (
            second.left_sums(first.left_sums(each.reshape(shape)).T)
            for each in (cell_sums, cell_counts)
        )
        split_again(k, j, both, both_count)
        if j != k:
            split_again(j, k, both.T, both_count.T)

    values = {j: np.where(counts[j].min(axis=0) >= least, worth[j].sum(axis=0), 0) for j in codes}
    most = max((each.max() for each in values.values()), default=0.0)
    if most <= max(total, 0) + price:
        return None
    # The first of those that tie, so that the order in which rows are summed cannot matter.
    ties = ((j, np.flatnonzero(each >= most - price / 4)) for j, each in values.items())
    return next((j, int(found[0])) for j, found in ties if len(found))
