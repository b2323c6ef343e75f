"""Turn `cv` and `n_repeats` into checked partitions of the rows."""

from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple, Protocol

import numpy as np
from sklearn.model_selection import KFold

from skeif.adapters.estimators import shuffles_unseeded, takes_groups
from skeif.design.sampling import Design
from skeif.design.strata import Strata
from skeif.exceptions import warn
from skeif.utils.arrays import Mask, Positions, is_constant


class Levels(Protocol):
    """A discrete column whose levels are to be spread evenly over the folds."""

    @property
    def name(self) -> str: ...
    @property
    def levels(self) -> tuple[Any, ...]: ...
    @property
    def masks(self) -> list[Mask]: ...


class SomeLevels(NamedTuple):
    name: str
    levels: tuple[Any, ...]
    masks: list[Mask]


@dataclass(frozen=True, eq=False)
class Partition:
    """One split into folds: each row's fold, and the training sets if not simply the other rows.

    If only some rows are `inside` a subpopulation, no other is trained on or predicted.
    """

    fold_of: Positions
    size: int
    trains: Sequence[Positions] | None = None
    inside: Mask | None = None

    def test(self, fold: int) -> Positions:
        rows = np.flatnonzero(self.fold_of == fold)
        # A learner cannot predict for no rows at all.
        return (
            rows if self.inside is None or not self.inside[rows].any() else rows[self.inside[rows]]
        )

    def train(self, fold: int, rows: Mask | None = None, sequential: bool = False) -> Positions:
        """A fold's training rows among `rows`: if `sequential`, from the earlier folds only."""
        if self.trains is None:
            kept = self.fold_of != fold if self.size > 1 else np.ones(len(self.fold_of), bool)
        else:
            kept = np.zeros(len(self.fold_of), bool)
            kept[self.trains[fold]] = True
        if self.inside is not None:
            kept &= self.inside
        if sequential:
            kept &= self.fold_of < fold
        return np.flatnonzero(kept if rows is None else kept & rows)

    def first_without(self, rows: Mask | None, sequential: bool = False) -> int | None:
        """The first fold that has none of `rows` to train on, if there is one."""
        trains_on_the_rest = self.trains is None and not sequential and self.size > 1
        if trains_on_the_rest and not is_constant(self.fold_of, rows):
            return None  # rows in two folds are in every training set
        folds_to_check = range(int(sequential), self.size)
        return next((f for f in folds_to_check if not len(self.train(f, rows, sequential))), None)

    def reordered(self, seed: int) -> "Partition":
        """The same folds in a random order."""
        place = np.random.RandomState(seed).permutation(self.size)
        trains = self.trains and [self.trains[fold] for fold in np.argsort(place)]
        return replace(self, fold_of=place[self.fold_of], trains=trains)

    def pairs(self) -> list[tuple[Positions, Positions]]:
        return [(self.train(k), np.flatnonzero(self.fold_of == k)) for k in range(self.size)]


class ApartInBothWays(Sequence[Positions]):
    """For each cell of two ways' folds, the rows in neither its row nor its column of that grid."""

    def __init__(self, first: Positions, second: Positions, cells: Positions, size: int) -> None:
        self.first, self.second, self.cells, self.size = first, second, cells, size

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, fold: Any) -> Any:
        one, other = divmod(int(self.cells[fold]), self.size)
        return np.flatnonzero((self.first != one) & (self.second != other))


def fold_text(partitions: Sequence[Partition], repeat: int, fold: int | None = None) -> str:
    """One fold, or all those of a repeat, as a message names it."""
    size = partitions[repeat].size
    place = f"in folds 1 to {size}" if fold is None else f"in fold {fold + 1} of {size}"
    return place + (f", repeat {repeat + 1}" if len(partitions) > 1 else "")


def make_partitions(
    cv: Any, n_repeats: int, design: Design, arms: Levels | None, seed: int, X: Any, y: np.ndarray
) -> list[Partition]:
    """One partition per repeat. `X` and `y` are only for a splitter of the user's."""
    partitions, inside = _partitions(cv, n_repeats, design, arms, seed, X, y), design.inside
    return partitions if inside is None else [replace(each, inside=inside) for each in partitions]


def _partitions(
    cv: Any, n_repeats: int, design: Design, arms: Levels | None, seed: int, X: Any, y: np.ndarray
) -> list[Partition]:
    if isinstance(cv, Integral) and not isinstance(cv, bool):
        if cv != 1:
            return _shuffled(int(cv), n_repeats, design, arms, seed)
        partitions = [Partition(np.zeros(design.count, np.int8), 1)] * n_repeats
    elif hasattr(cv, "split") and not isinstance(cv, str | type):
        splitters = [_reseeded(cv, repeat, seed) for repeat in range(n_repeats)]
        partitions = [
            each for one in splitters for each in _read_splits(_split(one, design, X, y), design)
        ]
    elif isinstance(cv, Iterable) and not isinstance(cv, str):
        partitions = list(_read_splits(cv, design)) * n_repeats
    else:
        raise TypeError(
            f"cv must be an int, a splitter or a list of (train, test) positions, got {cv!r}."
        )
    again = partitions[len(partitions) // n_repeats % len(partitions)]
    if n_repeats > 1 and np.array_equal(partitions[0].fold_of, again.fold_of):
        warn(
            f"n_repeats={n_repeats} repeats the same folds, since cv does not shuffle. "
            "Use an int above 1 or a shuffling splitter, or leave n_repeats=1."
        )
    return partitions


def _shuffled(
    size: int, n_repeats: int, design: Design, arms: Levels | None, seed: int
) -> list[Partition]:
    if size < 1:
        raise ValueError(f"cv must be at least 1, got {size}. The default is 5 folds.")
    ways, scheme, inside = design.ways, design.scheme, design.inside
    fewest = min((design.folded_by(way).n_units for way in ways), default=design.n_units)
    if fewest < size:
        raise ValueError(
            f"cv={size} needs at least {size} {design.unit}s{' in each way' * (len(ways) > 1)}, but "
            f"there are {fewest} (n_samples={design.count}). Lower cv."
        )
    strata = scheme.stratum_of[scheme.units] if isinstance(scheme, Strata) else None
    n_rows = design.count
    places: Positions | slice = slice(None)
    if inside is not None:  # only the subpopulation is dealt, and each other row joins its stand-in
        n_rows, places = int(inside.sum()), (np.cumsum(inside) - 1)[design.stand_ins]
        ways = [np.unique(way[inside], return_inverse=True)[1] for way in ways]
        strata = None if strata is None else strata[inside]
        arms = arms and SomeLevels(arms.name, arms.levels, [mask[inside] for mask in arms.masks])
    for level, mask in zip(arms.levels, arms.masks, strict=True) if arms else ():
        if (count := np.count_nonzero(mask)) < size:
            raise ValueError(
                f"The arm {arms.name} = {level!r} has {count} rows, too few for cv={size} folds. "  # type: ignore[union-attr]
                "Lower cv, merge the arm with another, or drop it."
            )
    rng = np.random.RandomState(seed)
    partitions = []
    for _ in range(n_repeats):
        fold_of = np.empty(n_rows, np.min_scalar_type(-size))
        if len(ways) == 2:
            first, second = (
                _deal_clusters(way, arms, size, rng).astype(fold_of.dtype)[places] for way in ways
            )
            partitions.append(_grid(first, second, size))
            continue
        if ways:
            fold_of[:] = _deal_clusters(ways[0], arms, size, rng, strata)
        elif arms:
            _deal_arms(fold_of, arms, size, rng)
        else:
            splitter = KFold(size, shuffle=True, random_state=rng)
            for fold, (_, test) in enumerate(splitter.split(fold_of)):
                fold_of[test] = fold
        partitions.append(Partition(fold_of[places], size))
    return partitions


def _grid(first: Positions, second: Positions, size: int) -> Partition:
    """A fold for each pair of the two ways' folds (Chiang, Kato, Ma and Sasaki)."""
    cells, fold_of = np.unique(first.astype(int) * size + second, return_inverse=True)
    fold_of = fold_of.astype(np.min_scalar_type(-len(cells)))
    return Partition(fold_of, len(cells), ApartInBothWays(first, second, cells, size))


def _deal_arms(fold_of: Positions, arms: Levels, size: int, rng: np.random.RandomState) -> None:
    """Fill in the folds of a shuffled StratifiedKFold, whose own sorting is slow on large data."""
    dealt, folds = 0, np.arange(size)
    for rows in sorted(map(np.flatnonzero, arms.masks), key=lambda rows: rows[0]):
        # Each arm's spare rows start at the fold where the last arm's stopped.
        shares = len(rows) // size + ((folds - dealt) % size < len(rows) % size)
        fold_of[rows] = rng.permutation(folds.repeat(shares))
        dealt += len(rows)


def _deal_clusters(
    clusters: Positions,
    arms: Levels | None,
    size: int,
    rng: np.random.RandomState,
    strata: Positions | None = None,
) -> Positions:
    """Deal shuffled clusters out like cards: those that hold the rarest arm first, and by stratum.

    StratifiedGroupKFold does this job with a Python loop over clusters, too slow for large data.
    """
    count = int(clusters.max()) + 1
    rarity = np.zeros(count, int)
    if arms:
        by_size = sorted(arms.masks, key=lambda mask: (-mask.sum(), mask.argmax()))
        for rank, mask in enumerate(by_size):
            rarity[clusters[mask]] = -rank
    order = rng.permutation(count)
    if strata is not None:
        turn = np.zeros(count, int)
        turn[clusters] = rng.permutation(int(strata.max()) + 1)[strata]
        order = order[np.argsort(turn[order], kind="stable")]
    order = order[np.argsort(rarity[order], kind="stable")]
    fold_of = np.empty(count, int)
    fold_of[order] = np.arange(count) % size
    return fold_of[clusters]


def _reseeded(splitter: Any, repeat: int, seed: int) -> Any:
    """A copy of a shuffling splitter with a seed for this repeat. The first keeps its own."""
    splitter = deepcopy(splitter)
    if shuffles_unseeded(splitter):
        splitter.random_state = (seed + repeat) % 2**32
    elif repeat and getattr(splitter, "random_state", None) is not None:
        own = splitter.random_state
        splitter.random_state = ((int(own) if isinstance(own, Integral) else seed) + repeat) % 2**32
    return splitter


def _split(splitter: Any, design: Design, X: Any, y: np.ndarray) -> list[Any]:
    X = np.zeros((design.count, 1)) if X is None else X
    grouped = design.clusters is not None and takes_groups(splitter)
    try:
        groups = {"groups": design.clusters} if grouped else {}
        return list(splitter.split(X, y, **groups))
    except ValueError as error:
        hint = " Pass the groups to fit as clusters=." if "groups" in str(error) else ""
        raise ValueError(f"cv={splitter!r} could not split the rows: {error}{hint}") from error


def _read_splits(pairs: Iterable[Any], design: Design) -> Iterator[Partition]:
    """Cut a run of (train, test) pairs into partitions, each complete when all rows are tested."""
    count, ways, inside, found = design.count, design.ways, design.inside, 0
    fold_of = np.full(count, -1, np.int32)
    trains: list[Positions] = []
    for number, pair in enumerate(pairs, start=1):
        train, test = _positions(pair, count, number)
        if (fold_of[test] >= 0).any() or len(np.unique(test)) < len(test):
            raise ValueError(
                f"The test sets of cv must partition the rows, but split {number} tests a row "
                "again before every row has been tested. Use a K-fold splitter, or an int."
            )
        fold_of[test] = len(trains)
        if shared := np.count_nonzero(fold_of[train] == len(trains)):
            raise ValueError(
                f"In split {number} of cv the test set overlaps its training set in {shared} rows, "
                "whose predictions would leak. Keep them apart, or use cv=1 for no splitting."
            )
        one, other = (rows if inside is None else rows[inside[rows]] for rows in (train, test))
        if cut := sum(len(np.intersect1d(way[one], way[other])) for way in ways):
            way_out = " or a group splitter such as GroupKFold"
            if len(ways) > 1:
                way_out = ", whose training sets share neither of a test row's two clusters"
            raise ValueError(
                f"Split {number} of cv cuts {cut} clusters, with rows on both sides, so predictions "
                f"would leak. Use an int{way_out}."
            )
        trains.append(train)
        if (fold_of >= 0).all():
            yield Partition(fold_of, len(trains), trains)
            fold_of, trains, found = np.full(count, -1, np.int32), [], found + 1
    if trains or not found:
        raise ValueError(
            f"The test sets of cv must partition the rows, but {(fold_of < 0).sum()} of {count} "
            "rows are in none. Use a K-fold splitter or an int; make a generator into a list."
        )


def _positions(pair: Any, count: int, number: int) -> list[Positions]:
    sets = [np.asarray(each) for each in pair] if isinstance(pair, Iterable) else []
    sets = [np.flatnonzero(each) if each.dtype == bool else each for each in sets]
    valid = [each.ndim == 1 and each.size and each.dtype.kind in "iu" for each in sets]
    if len(sets) != 2 or not all(valid) or any(e.min() < 0 or e.max() >= count for e in sets):
        raise ValueError(
            f"Split {number} of cv must be a (train, test) pair of non-empty integer positions "
            f"from 0 to {count - 1}. Give positions in these rows, not index labels."
        )
    return sets
