"""From the strategies that a user wrote to the treatment that each gives every unit in every period."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data.timeline import period_text
from skeif.data.variables import Variable, as_numbers, shown
from skeif.estimands.strategies.histories import Histories
from skeif.learners.ratios import nearest
from skeif.utils.arrays import Array, Mask, Positions

Kind = Literal["level", "natural", "modified"]


@dataclass(frozen=True)
class Modify:
    """A strategy for `StrategyMean` that changes the treatment that a unit would get by itself.

    It is a modified treatment policy (Díaz, Williams, Hoffman and Schenck), such as a dose that is
    one unit higher, a tenth lower, or capped. The treatment may be continuous.

    Parameters
    ----------
    function : callable
        Gets a pandas frame of the period's covariates, time and treatment, indexed by unit, and
        returns the treatment to give each row. A row's result must depend on that row alone.

    Examples
    --------
    >>> from skeif import Modify
    >>> capped = Modify(lambda now: now["dose"].clip(upper=40))
    """

    function: Callable[[pd.DataFrame], Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                "Modify takes a function of a period's rows, as in "
                f'Modify(lambda now: now["dose"] + 1); got {self.function!r}.'
            )


class Assignment(NamedTuple):
    """What a strategy does in one period, with an entry per unit.

    Attributes
    ----------
    given : array
        The dose if the treatment is read as one. Else the level's code, or -1 if not at risk.
    moves : array or None
        For a modification of levels, of shape (units, levels): the position among the levels that
        each is moved to. For one of a continuous dose, of shape (units, 2): how far it would move
        a low and a high dose, which shows how it depends on the covariates.
    levelled : boolean array or None
        For a continuous dose, the units for which it makes the same of both.
    """

    kind: Kind
    given: np.ndarray
    moves: np.ndarray | None = None
    levelled: Mask | None = None


def check_strategies(strategies: Any) -> None:
    if strategies is not None and not (isinstance(strategies, Mapping) and strategies):
        raise ValueError(
            "strategies must map each name to a level, a list with a level per period, a function, "
            f'a Modify or None, as in {{"always": 1, "never": 0}}; got {strategies!r}.'
        )


def _kind(step: Any) -> Kind:
    return "natural" if step is None else "modified" if isinstance(step, Modify) else "level"


def _is_listed(strategy: Any) -> bool:
    return isinstance(strategy, list | tuple | range) or np.ndim(strategy) == 1


def kinds_of(strategies: Any) -> set[Kind]:
    """What the strategies do in any period."""
    if not isinstance(strategies, Mapping):
        return {"level"}
    steps = (each if _is_listed(each) else [each] for each in strategies.values())
    return {_kind(step) for each in steps for step in each}


def assign(name: Hashable, strategy: Any, histories: Histories) -> Iterator[Assignment]:
    periods = histories.panel.periods
    if isinstance(strategy, pd.Series) and set(strategy.index) == set(periods):
        strategy = strategy.loc[list(periods)]
    if _is_listed(strategy) and len(strategy) != len(periods):
        raise ValueError(
            f"The strategy {name!r} lists {len(strategy)} levels, but there are {len(periods)} "
            f"periods: {shown(periods)}. Give one level for each."
        )
    for period, step in enumerate(strategy if _is_listed(strategy) else [strategy] * len(periods)):
        subject = f"In period {period_text(periods[period])}, the strategy {name!r}"
        if step is None or not histories.at_risk[:, period].any():
            yield Assignment("natural", histories.as_learned[period].values)
        elif isinstance(step, Modify):
            yield _modified(step, histories, period, subject)
        else:
            yield _set_to_level(step, histories, period, subject)


def _set_to_level(step: Any, histories: Histories, period: int, subject: str) -> Assignment:
    treatment, at_risk = histories.treatments[period], histories.at_risk[:, period]
    if not treatment.levels:
        raise ValueError(
            f"{subject} sets {treatment.name} to an exact value, but it is continuous, and next to "
            "no unit has that value. Change the dose that each unit has, as with "
            f"Modify(lambda now: now[{treatment.name!r}] + 1), or bin the doses with pd.cut."
        )
    codes = np.full(len(at_risk), -1, treatment.values.dtype)
    if callable(step):
        found = _apply(step, _rows_of(histories, period), subject)
        codes[at_risk] = _codes(found, treatment, subject)
    else:
        codes[at_risk] = _code(step, treatment, subject)
    return Assignment("level", histories.doses_of(codes) if histories.by_dose else codes)


def _modified(step: Modify, histories: Histories, period: int, subject: str) -> Assignment:
    treatment, at_risk = histories.treatments[period], histories.at_risk[:, period]
    rows, own = _rows_of(histories, period), treatment.values[at_risk]
    dtype = histories.panel.long.schema.choices["treatment's type"]

    def result(values: np.ndarray, some: Any = slice(None)) -> np.ndarray:
        column: Any = pd.Series(treatment.levels).array.take(values) if treatment.levels else values
        if isinstance(dtype, pd.CategoricalDtype):
            column = pd.Categorical(column, dtype=dtype)
        frame = rows.copy()
        frame[treatment.name] = column
        found = _apply(step.function, frame.iloc[some].copy(), subject)
        return _doses(found, subject) if histories.by_dose else _codes(found, treatment, subject)

    given, levelled = histories.as_learned[period].values.copy(), None
    given[at_risk] = found = result(own)
    moves: np.ndarray
    if treatment.levels:
        moves = np.tile(np.arange(len(treatment.levels), dtype=np.float32), (len(given), 1))
        for code in np.unique(own):
            moves[at_risk, code] = histories.place_of(result(np.full(len(own), code)))
        again, expected = moves[at_risk, own], histories.place_of(found)
    else:
        if period and (own == histories.treatments[period - 1].values[at_risk]).all():
            histories.panel.long.check_once(
                ("dose is kept", subject), partial(_refuse_second_change, subject, own, found)
            )
        usual = histories.panel.long.chosen_in_fit(
            ("usual doses", period), lambda: np.quantile(own, [0.25, 0.9], method="nearest")
        )
        moves = np.zeros((len(given), 2))
        moves[at_risk] = np.column_stack([result(np.full(len(own), each)) - each for each in usual])
        levelled = np.ptp(usual + moves, axis=1) < 1e-6 * np.ptp(usual)
        lower = np.flatnonzero(own <= np.median(own))
        again, expected = result(own, lower), found[lower]
    if not np.allclose(again, expected, rtol=1e-6, atol=1e-6 * np.ptp(own)):
        raise ValueError(
            f"{subject} gives a row another treatment when it is asked again, or when the other rows "
            "change. The interval holds only for a fixed rule. Work out any mean or quantile "
            "beforehand, and put random draws in a column of X."
        )
    if histories.by_dose and treatment.levels:  # 0.1 + 0.2 is meant to be the level 0.3
        closest = histories.doses_of(nearest(np.array(treatment.levels, float), given))
        given = np.where(np.isclose(given, closest, rtol=1e-9, atol=1e-12), closest, given)
    return Assignment("modified", given, moves, levelled)


def _refuse_second_change(subject: str, own: Array, given: Array) -> None:
    if (own != given).any():
        raise ValueError(
            f"{subject} modifies a dose that every unit kept from the period before, so nothing shows "
            "what a change there does. To modify a dose that is set once, give a list with the Modify "
            "for its first period and None for the later ones, in which it is then kept."
        )


def _rows_of(histories: Histories, period: int) -> pd.DataFrame:
    """What a rule sees: its own copy of the period's covariates and time, indexed by unit."""
    panel, at_risk = histories.panel, histories.at_risk[:, period]
    X, time = panel.long.X, panel.long["time"].name
    frame = pd.DataFrame(index=range(at_risk.sum()))
    if X is not None:
        frame = tables.take_rows(X, panel.rows[at_risk, period])
    if not isinstance(frame, pd.DataFrame):
        names = tables.column_names(frame) or range(frame.shape[1])
        frame = pd.DataFrame({name: tables.get_column(frame, j) for j, name in enumerate(names)})
    frame = frame.set_axis(panel.units[at_risk])
    now: Any = panel.periods[period]
    if isinstance(now, str):  # so that "week 10" compares as later than "week 4"
        now = pd.Categorical.from_codes(np.full(len(frame), period), panel.periods, ordered=True)
    return frame if time in frame else frame.assign(**{time: now})


def _apply(rule: Any, rows: pd.DataFrame, subject: str) -> pd.Series:
    units, columns = rows.index, list(rows.columns)
    try:
        given = rule(rows)
    except Exception as error:
        error.add_note(
            f"{subject} failed. It is called with a pandas frame of all the period's rows, whose "
            f"columns are {shown(columns)}, and returns a level for each. Only a function inside "
            "skeif.Modify sees the treatment."
        )
        raise
    if np.ndim(given) == 0:
        given = [np.asarray(given)[()]] * len(units)
    if np.shape(given) != (len(units),):
        raise ValueError(
            f"{subject} returned the shape {np.shape(given)} for {len(units)} rows. Return one "
            "level for each row, or one for all."
        )
    if isinstance(given, pd.Series) and not given.index.equals(units):
        # A plain range says nothing about its rows, but any other order of the units does.
        plain = given.index.equals(pd.RangeIndex(len(units)))
        given = given.reindex(units) if not plain and units.isin(given.index).all() else given
    if missing := (given := pd.Series(given)).isna().sum():
        raise ValueError(
            f"{subject} returned a missing value for {missing} unit(s). Say what it does "
            "where a covariate is missing, for example with .fillna(False)."
        )
    return given


def _doses(given: pd.Series, subject: str) -> Array:
    doses = None if pd.api.types.is_bool_dtype(given) else as_numbers(given, subject)
    if doses is None or not np.isfinite(doses).all():
        odd = given.iloc[0 if doses is None else int(np.isfinite(doses).argmin())]
        raise ValueError(
            f"{subject} gives {odd}, which is no dose. Return a finite number for each row; "
            "np.where turns a condition into doses."
        )
    return doses


def _codes(given: pd.Series, treatment: Variable, subject: str) -> Positions:
    order, levels = pd.factorize(given)
    return np.array([_code(level, treatment, subject) for level in levels.tolist()])[order]


def _code(level: Any, treatment: Variable, subject: str) -> int:
    level = level.item() if isinstance(level, np.generic) else level
    # True equals 1, which among other levels than 0 and 1 need not mean "treat".
    unclear = isinstance(level, bool) and not set(treatment.levels) <= {0, 1}
    if (
        unclear
        or level is pd.NA
        or not isinstance(level, Hashable)
        or level not in treatment.levels
    ):
        raise ValueError(
            f"{subject} gives {level!r}, which is not one of the levels of {treatment.name}: "
            f"{shown(treatment.levels)}. Give one of those; np.where turns a condition into levels."
        )
    return treatment.levels.index(level)
