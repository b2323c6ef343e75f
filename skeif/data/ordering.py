"""Put a column's levels in order. Where their words are plain, they win over the stored order."""

from collections.abc import Sequence
from datetime import date, timedelta
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import gaps, meanings
from skeif.data.sample import Role
from skeif.data.variables import as_numbers, position_of, shown
from skeif.exceptions import warn

SELF_ORDERED = (Number, date, timedelta, pd.Interval, pd.Period)


def stored_levels(series: pd.Series) -> list[Any]:
    """The values that occur, in an ordered categorical's order, or else sorted."""
    if _is_ordered(series):
        return list(series.cat.remove_unused_categories().cat.categories.tolist())
    levels = [each.item() if isinstance(each, np.generic) else each for each in series.unique()]
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def order_role(series: pd.Series, levels: list[Any], name: str, role: Role) -> list[Any]:
    """A role's levels in the order of their codes."""
    if role.kind == "number":
        levels = _pair(series, levels)
    chosen = None if role.reference is None else position_of(levels, role.reference, "reference")
    if role.kind == "number" and chosen is not None:
        return _moved_first(levels, chosen)
    if not _are_words(levels):
        numerals = not _is_ordered(series) and any(isinstance(each, str) for each in levels)
        return sorted(levels, key=meanings.numeral) if numerals else levels  # type: ignore[arg-type]
    # Where results are labelled by level the order can stay, and the reference says the rest.
    as_indicator = len(levels) == 2 and (role.signed or role.two_levels)
    first = meanings.baseline(levels) if chosen is None else chosen
    if _is_ordered(series):
        moves = as_indicator and chosen is None
    else:
        moves = as_indicator or chosen is not None or meanings.is_baseline_word(levels[first or 0])
    levels = _moved_first(levels, first or 0) if moves else levels
    if role.signed and chosen is None and len(levels) > 1 and _plain_baseline(levels) is None:
        _warn_of_reference(levels, name, role, stored=_is_ordered(series))
    return levels


def _warn_of_reference(levels: list[Any], name: str, role: Role, *, stored: bool) -> None:
    way_out = "pass reference=" if role.kind == "levels" else "pass it as True and False"
    has_sign = role.kind != "columns" or role.covariate  # a modifier has, and a mediator has not
    if not stored and role.kind != "columns":
        cause = (
            f"Among the {name}'s levels {shown(levels)} there is no plain baseline, so the "
            f"reference is {levels[0]!r}, the first in sort order."
        )
    elif stored and has_sign and (j := meanings.likelier_baseline(levels)):
        cause = (
            f"The levels of {name} are stored in the order {shown(levels)}, which makes "
            f"{levels[0]!r} the reference, but the words suggest {levels[j]!r}."
        )
    else:
        return
    warn(f"{cause} The sign of the effect depends on it: {way_out} to choose.")


def find_reference(levels: Sequence[Any], role: Role) -> int:
    """The position of the level that the others are compared with."""
    if role.reference is not None:
        return position_of(levels, role.reference, "reference")
    return _plain_baseline(levels) or 0


def order_outcome(series: pd.Series, levels: list[Any], name: str = "y") -> list[Any] | None:
    """The outcome's two levels with the event second, or None if nothing says which it is."""
    levels = _pair(series, levels)
    if len(levels) != 2:
        return None
    worded = _is_ordered(series) or all(meanings.numeral(level) is None for level in levels)
    if worded and (first := meanings.baseline(levels)) is not None:
        return _moved_first(levels, first)
    if not _is_ordered(series):
        return None
    if meanings.likelier_baseline(levels):
        warn(
            f"The levels of {name} are stored in the order {shown(levels)}, which makes {levels[1]!r} "
            f"the event, but the words suggest {levels[0]!r}. The sign of the effect depends on "
            f"it: pass {name} == {levels[0]!r} or {name} == {levels[1]!r} to choose."
        )
    return levels


def ordinal_levels(series: pd.Series) -> tuple[Any, ...]:
    """An ordinal outcome's levels from the lowest up, or none if it is read like any outcome."""
    answers = gaps.drop_no_answers(*gaps.find_gaps(series), ())[0]
    if _is_ordered(series):
        # A level that no row has may still come up in new rows.
        levels = series.cat.categories.tolist()
        unused = set(levels).difference(answers.dropna().unique())
        return tuple(e for e in levels if not (e in unused and meanings.is_no_answer(e)))
    if as_numbers(answers, "y") is None and len(levels := stored_levels(answers.dropna())) > 2:
        raise ValueError(
            f"y holds {shown(levels)}, in no stated order. Give numbers, or list the levels from "
            "the lowest up: pd.Categorical(y, categories=[...], ordered=True)."
        )
    return ()


def _pair(series: pd.Series, levels: list[Any]) -> list[Any]:
    """Both levels of a binary categorical in which only one occurs, or else `levels`."""
    if len(levels) == 1 and _is_ordered(series):
        stored = series.cat.categories.tolist()
        answers = [each for each in stored if each in levels or not meanings.is_no_answer(each)]
        return next((each for each in (stored, answers) if len(each) == 2), levels)
    return levels


def _plain_baseline(levels: Sequence[Any]) -> int | None:
    first = meanings.baseline(levels) if _are_words(levels) else None
    # In a list of countries, "NO" is Norway.
    if first and len(levels) > 2 and sum(map(meanings.is_yes_or_no, levels)) == 1:
        return None if meanings.is_yes_or_no(levels[first]) else first
    return first


def _are_words(levels: Sequence[Any]) -> bool:
    ordered = all(isinstance(each, SELF_ORDERED) for each in levels)
    return not ordered and any(meanings.numeral(level) is None for level in levels)


def _moved_first(levels: list[Any], position: int) -> list[Any]:
    return levels[position : position + 1] + levels[:position] + levels[position + 1 :]


def _is_ordered(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)
