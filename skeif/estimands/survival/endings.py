"""Read how each row's follow-up ended: with the event, with a competing cause, or censored."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import gaps, meanings, ordering
from skeif.data.variables import MAX_LEVELS, shown
from skeif.exceptions import warn
from skeif.inference.display import label_text, listed
from skeif.utils.arrays import Positions

# How follow-up can end, in the order in which they count at a tie.
EVENT, COMPETING, CENSORED = ENDINGS = (0, 1, 2)


@dataclass(frozen=True)
class Endings:
    """The levels that `fit` took for censoring and for the event, and each level's number of rows."""

    censored: list[Any]
    event: Any
    counts: Mapping[Any, int]

    def read_back(self, name: str) -> dict[str, str]:
        kinds: dict[int, list[str]] = {EVENT: [], CENSORED: [], COMPETING: []}
        for level, count in self.counts.items():
            kinds[self.code(level)].append(
                f"{label_text(level)} ({count:,} row{'s' * (count > 1)})"
            )
        lines = zip(("event", "censored", "competing"), kinds.values(), strict=True)
        found = {key: f"{name} = {listed(texts, 8)}" for key, texts in lines if texts}
        return {"event": found["event"], "censored": "no row"} | found

    def code(self, level: Any) -> int:
        if _among(level, self.censored):
            return CENSORED
        return EVENT if _among(level, [self.event]) else COMPETING


def named_levels(censored: Any) -> list[Any]:
    """The levels of the parameter `censored`, which is one level or a list of them."""
    levels = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    if isinstance(censored, Mapping) or not all(isinstance(each, Hashable) for each in levels):
        raise ValueError(
            f"censored must be a level of event, or a list of levels; got {censored!r}."
        )
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"censored holds {len(levels)} values, but names the levels of event that mean censored. "
            "Pass a column that marks the censored rows as event=, with censored=True."
        )
    return [each.item() if isinstance(each, np.generic) else each for each in levels]


def read_endings(
    given: pd.Series, censored: Any, cause: Any, like: Endings | None
) -> tuple[Positions, Endings]:
    """Each row's code, and the reading. New rows are read `like` those of the fit.

    With a `cause`, the other causes compete with it. With none, there may be only one.
    """
    named = None if censored is None else named_levels(censored)
    gaps.warn_of_small_codes(given, "event")
    missing = gaps.drop_no_answers(*gaps.find_gaps(given), ())[1]
    meant = given.isin(named or []) & given.notna()  # such as "unknown"
    gaps.refuse_missing(given, missing & ~meant.to_numpy(dtype=bool), "event")
    stored = ordering.stored_levels(given)
    _check_levels(stored)
    positions = pd.Index(stored, dtype=object).get_indexer(given.astype(object))
    levels = [level if isinstance(level, bool) else _value(level) for level in stored]
    counts: dict[Any, int] = {}
    for level, count in zip(levels, np.bincount(positions).tolist(), strict=True):
        counts[level] = counts.get(level, 0) + count

    if like is not None:  # the rows of the fit may have lacked a level
        plain = _plain(levels) if named is None else []
        endings = Endings([*like.censored, *plain], like.event, counts)
        if cause is None:
            others = [level for level in counts if endings.code(level) == COMPETING]
            _only_cause([like.event, *others], like.censored, [])
    elif not levels:  # the empty table is refused later
        endings = Endings([0], 1, counts)
    else:
        endings = _decide(given, counts, named, cause)
    return np.array([endings.code(level) for level in levels], int)[positions], endings


def _value(level: Any) -> Any:
    """A level as it is compared: 1, 1.0, "1" and True are the same."""
    number = int(level) if isinstance(level, bool | np.bool_) else meanings.numeral(level)
    if number is None or not np.isfinite(float(number)):
        return level
    return int(number) if number == int(number) else number


def _among(level: Any, levels: Sequence[Any]) -> bool:
    return _value(level) in [_value(each) for each in levels if each is not pd.NA]


def _check_levels(levels: list[Any]) -> None:
    if len(levels) > MAX_LEVELS or any(isinstance(_value(each), float) for each in levels):
        raise ValueError(
            "event must be a word or a whole number for each way in which follow-up ended, but "
            f"holds {shown(levels)}. Check that y is the time and event is how it ended."
        )
    if group := meanings.near_copies(each for each in levels if meanings.numeral(each) is None):
        raise ValueError(
            f"event has levels that differ only by case or spaces: {shown(group)}. Clean them, for "
            "example with .str.strip().str.lower()."
        )


def _says_censored(level: Any) -> bool:
    return bool(re.fullmatch(r"(right )?censor(ed|ing)?", meanings.head(level)))


def _plain(levels: Sequence[Any]) -> list[Any]:
    """The levels that mean censored with no need to be told."""
    return [
        level
        for level in levels
        if _value(level) == 0 or str(level).casefold() == "false" or _says_censored(level)
    ]


def _decide(
    given: pd.Series, counts: dict[Any, int], named: list[Any] | None, cause: Any
) -> Endings:
    levels, doubt = list(counts), None
    # A categorical may declare a level that no row has.
    every = [*levels, *(given.cat.categories.tolist() if given.dtype == "category" else [])]
    if named is not None:
        censored = named
    elif not (censored := _plain(every)) and levels != [1]:
        censored = _guess(given, levels, cause)
        doubt = "No level of event is 0, False or the word censored"
    elif any(isinstance(level, int) and level < 0 for level in levels):
        raise ValueError(
            f"event holds {shown(levels)}, and a negative code is seldom a cause. Drop its rows if "
            "it stands for a missing value, or else list the censored levels in censored=."
        )
    causes = [level for level in levels if not _among(level, censored)]
    found = [level for level in levels if level not in causes]
    absent = [level for level in named or () if not _among(level, every)]
    event = _event(causes, cause, found, absent)
    if absent and len(causes) > 1:
        doubt = f"censored= names {shown(absent)}, which no row of event has"
    elif worded := [level for level in causes if _says_censored(level)]:
        doubt = f"censored= leaves out {shown(worded)}"
    if doubt:
        warn(
            f"{doubt}. Of {shown(levels)}, {shown(found) or 'none'} is read as censored and "
            f"{event!r} as the event. If that is wrong, so is the estimate. Set censored= to the "
            "level or levels at which follow-up stopped with no event, or to [] if there are none."
        )
    return Endings(censored, event, counts)


def _guess(given: pd.Series, levels: list[Any], cause: Any) -> list[Any]:
    """The likeliest censored level, or none among several causes. A toss-up is refused."""
    found: list[Any] | None
    if any(isinstance(level, int) and level < 0 for level in levels):
        found = None
    elif all(isinstance(level, int) for level in levels):
        found = None if levels in ([1, 2], [2, 1]) else []
    elif free := [level for level in levels if meanings.head(level) == "event free"]:
        found = free
    elif (first := meanings.baseline(levels)) is not None:
        found = [levels[first]]
    elif cause in (None, 1):  # two causes may be stored in any order, unlike a yes and a no
        found = (ordering.order_outcome(given, levels, "event") or [])[:1] or None
    else:
        found = [] if len(levels) > 2 else None
    if found is None:
        examples = " or ".join(f"censored={level!r}" for level in levels[:3])
        raise ValueError(
            f"event holds {shown(levels)}, and which is censored is not plain. Set {examples}, or "
            "censored=[] if no row was censored."
            + " R's data often have 1 for censored and 2 for the event."
            * (levels == [1, 2])
        )
    return found


def _event(causes: list[Any], cause: Any, censored: list[Any], absent: list[Any]) -> Any:
    if not causes:
        raise ValueError(
            "event says that every row was censored, so there is nothing to estimate. Check how it "
            f"was made, and that censored= is right: it is taken to be {shown(censored)}."
        )
    # The default cause, 1, stands for the only one that has a name.
    if cause is None or (cause == 1 and len(causes) == 1 and not isinstance(causes[0], int)):
        return _value(_only_cause(causes, censored, absent))
    if not _among(cause, causes):
        what = "is read as censored, and " * _among(cause, censored)
        raise ValueError(
            f"cause={cause!r} {what}is not one of the causes in event, which are {shown(causes)}. "
            "Set cause= to one of them, or correct censored=."
        )
    return _value(cause)


def _only_cause(causes: list[Any], censored: list[Any], absent: list[Any]) -> Any:
    if len(causes) > 1:
        slip = f"censored= names {shown(absent)}, which no row of event has. " * bool(absent)
        condition = "such as event > 0" if censored == [0] else "that is False in the censored rows"
        raise ValueError(
            f"{slip}event holds the causes {shown(causes)}, and this estimand is about one event. "
            "List in censored= every level that means censored. For the first of several causes, "
            f"pass a condition {condition}. For one cause that the others compete with, use "
            "CumulativeIncidenceEffect."
        )
    return causes[0]
