"""Read the policies to be judged, and what is known of the one that made the log."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import Role, Variable, coding, gaps
from skeif.data.taking import Inputs
from skeif.data.variables import level_text, shown
from skeif.utils.arrays import Array, Positions, pick

# Wide enough for probabilities in single precision, or saved with five decimals.
TOLERANCE = 1e-3
# In a taken column's name, these stand for the only policy, and for a column that holds levels.
ONLY, LEVELS = object(), object()
UNLOGGED = -1


@dataclass(frozen=True, eq=False)
class Policy:
    """Each row's level as `codes`, or else the `columns` of the levels' probabilities, by code.

    The code `UNLOGGED` is for levels that are known to exist, and that no row of the log has.
    """

    codes: Positions | None = None
    columns: Mapping[int, Array] | None = None

    @property
    def used(self) -> list[int]:
        return list(self.columns) if self.columns else np.unique(self.codes).tolist()  # type: ignore[arg-type]

    def share(self, code: int) -> Array:
        """Each row's probability of one of the `used` levels."""
        return self.columns[code] if self.columns else np.asarray(self.codes == code, dtype=float)

    def mean(self, values: Sequence[Array]) -> Array:
        """Σ_a q_a · values_a, from the values of the `used` levels."""
        pairs = zip(self.used, values, strict=True)
        return np.asarray(sum(self.share(code) * each for code, each in pairs))

    def of(self, arms: Variable) -> Array:
        """Each row's probability of the level that it had."""
        if not self.columns:
            return np.asarray(1.0 * (self.codes == arms.values))
        none = np.zeros(len(arms.values))
        return pick([self.columns.get(a, none) for a in range(len(arms.levels))], arms.values)


def take_policies(inputs: Inputs, argument: str, value: Any) -> list[pd.Series]:
    """All policies' columns, each named by the pair of its policy and its level."""
    named = value.items() if isinstance(value, Mapping) else [(ONLY, value)]
    taken = []
    for name, each in named:
        key = _argument(name)
        _refuse_other_forms(inputs, key, each)
        if isinstance(each, Mapping) or (np.ndim(each) == 2 and np.shape(each)[1] > 1):
            columns = take_probabilities(inputs, key, each)
            taken += [column.rename((name, column.name)) for column in columns]
        elif np.ndim(each) == 0 and not isinstance(each, str):  # one level for every row
            level = each.item() if isinstance(each, np.ndarray | np.generic) else each
            taken.append(pd.Series([level] * (inputs.count or 0), name=(name, LEVELS)))
        else:
            taken.append(inputs.column(key, each).rename((name, LEVELS)))
    return taken


def _refuse_other_forms(inputs: Inputs, argument: str, policy: Any) -> None:
    if callable(policy) or hasattr(policy, "predict"):
        raise TypeError(
            f"{argument} must be a policy's choices for these rows, and not the function or model "
            "that makes them. Pass what that gives for X, such as model.predict(X)."
        )
    is_short = isinstance(policy, list | tuple) and len(policy) not in (0, inputs.count)
    if is_short and (inputs.is_name(policy) or np.ndim(policy[0])):
        raise ValueError(
            f"{argument} is a list of {len(policy)} entries, and there are {inputs.count} rows. Give "
            "several policies as a mapping from their names, and probabilities as a data frame with "
            "a column for each level."
        )


def take_probabilities(inputs: Inputs, argument: str, value: Any) -> list[pd.Series]:
    """Columns that are named after their levels, if the value says which those are."""
    if isinstance(value, Mapping) and not value:
        raise ValueError(f"{argument} is empty. Map each level to its probability.")
    return inputs.take(argument, Role("chance"), as_frames(value))


def take_logged(inputs: Inputs, argument: str, value: Any) -> list[pd.Series]:
    if isinstance(value, Mapping) or (np.ndim(value) == 2 and np.shape(value)[1] > 1):
        raise ValueError(
            f"{argument} is one probability per row, that of the level which the row had. Give "
            "those of all levels as propensity=."
        )
    return inputs.take(argument, Role("chance"), value)


def as_frames(value: Any) -> Any:
    """A matrix as a mapping from 0, 1, ... to its columns. Anything else stays as it is."""
    if isinstance(value, Mapping):
        return {key: as_frames(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | list) and np.ndim(value) == 2 and np.shape(value)[1] > 1:
        return dict(enumerate(np.asarray(value).T))
    return value


def with_levels_marked(policy: Any, names: Collection[Hashable]) -> Any:
    """The policies, where a word that names no column of X has become a level for every row."""
    if isinstance(policy, str) and policy not in names:
        return np.array(policy, dtype=object)
    if isinstance(policy, Mapping):
        return {
            name: each if isinstance(each, Mapping) else with_levels_marked(each, names)
            for name, each in policy.items()
        }
    return policy


def _argument(name: Any) -> str:
    return "policy" if name is ONLY else f"policy[{name!r}]"


class Levels:
    """Finds the code of a level. A file's header turns the level 1 into "1", which is as good."""

    def __init__(self, arms: Variable, declared: Collection[Any] = ()) -> None:
        self.arms = arms
        logged = {level: code for code, level in enumerate(arms.levels)}
        self._codes = {level_text(level): code for level, code in logged.items()} | logged
        self._codes |= {level_text(each): UNLOGGED for each in declared if self.find(each) is None}

    def find(self, level: Any) -> int | None:
        return self._codes.get(level, self._codes.get(level_text(level)))

    def code(self, level: Any, argument: str, hint: str = "") -> int:
        if (code := self.find(level)) is None:
            raise ValueError(
                f"{argument} gives {level!r}, which is not one of the logged levels of "
                f"{self.arms.name}: {shown(self.arms.levels)}. {hint}"
            )
        return code


def read_policies(
    taken: Sequence[pd.Series], levels: Levels, named: Mapping[str, Any]
) -> dict[Any, Policy]:
    """Each policy by its name. `named` holds the arguments that were given as column names."""
    by_name: dict[Any, list[tuple[Any, pd.Series]]] = {}
    for column in taken:
        name, level = column.name  # type: ignore[misc]
        by_name.setdefault(name, []).append((level, column))
    policies = {}
    for name, columns in by_name.items():
        argument = _argument(name)
        if argument in named and levels.find(named[argument]) is not None:
            raise ValueError(
                f"{argument}={named[argument]!r} is both a level and a column of X. Pass the "
                f"column's values or, for the level, a mapping such as {{{named[argument]!r}: 1}} "
                "under a name."
            )
        if columns[0][0] is LEVELS:
            policies[name] = Policy(codes=_read_levels(columns[0][1], levels, argument))
            continue
        found = _read_probabilities(columns, levels, argument)
        total = _total(found, argument)
        policies[name] = Policy(columns={a: q / total for a, q in found.items() if q.any()})
    return policies


def _read_levels(given: pd.Series, levels: Levels, argument: str) -> Positions:
    order, found = pd.factorize(given.rename(None))
    absent = [j for j, each in enumerate(found.tolist()) if levels.find(each) is None]
    blank = gaps.find_gaps(pd.Series(found))[1]
    gaps.refuse_missing(
        given, (order < 0) | np.isin(order, [j for j in absent if blank[j]]), argument
    )
    hint = (
        "A policy is a level, a level for each row, a column's name, or a data frame of "
        "probabilities with a column for each level; a mapping holds several by name. If this is "
        "a level that the log never tried, nothing shows its outcome."
    )
    return np.array([levels.code(each, argument, hint) for each in found.tolist()])[order]


def _read_probabilities(
    columns: Sequence[tuple[Any, pd.Series]], levels: Levels, argument: str
) -> dict[int, Array]:
    found: dict[int, Array] = {}
    for level, column in columns:
        values = _chances(column, f"{argument}'s column {level!r}")
        if levels.find(level) is None and not values.any():
            continue
        hint = "Name each column after its level. One that the log never tried must be all zero."
        code = levels.code(level, f"A column of {argument}", hint)
        if code in found and code != UNLOGGED:
            raise ValueError(f"{argument} has several columns for the level {level!r}. Keep one.")
        found[code] = found[code] + values if code in found else values
    return found


def _chances(column: pd.Series, argument: str) -> Array:
    values = coding.numbers(column, argument)
    gaps.refuse_missing(column, np.isnan(values), argument)
    if (outside := (values < 0) | (values > 1 + 1e-9)).any():
        raise ValueError(
            f"{argument} must hold probabilities from 0 to 1, but {outside.sum()} values are not, "
            f"such as {values[outside][0]:g}. Give probabilities, and not scores or percentages."
        )
    return values


def _total(columns: Mapping[int, Array], argument: str) -> Array:
    total = np.atleast_1d(sum(columns.values()))
    if (wrong := np.abs(total - 1) > TOLERANCE).any():
        raise ValueError(
            f"The probabilities of {argument} must sum to 1 in every row, but in {wrong.sum()} they "
            f"do not: at position {wrong.argmax()} they sum to {total[wrong][0]:.4g}. Include every "
            "level that has any probability, and give the numbers unrounded."
        )
    return total


def read_propensities(taken: Sequence[pd.Series], arms: Variable) -> dict[int, Array]:
    """The logging policy by code. It may rule a level out for some rows, or never have drawn it."""
    if taken[0].name is None:
        if len(arms.levels) > 2:
            raise ValueError(
                f"With {len(arms.levels)} levels, propensity must be a data frame with a column for "
                "each. Give the probability of each row's own level as logged_propensity=."
            )
        return dict(enumerate(coding.code_probabilities(list(taken), "propensity", arms)))
    levels = Levels(arms, [each.name for each in taken])
    found = _read_probabilities([(each.name, each) for each in taken], levels, "propensity")
    absent = [code for code in range(len(arms.levels)) if code not in found]
    if len(absent) == 1 and UNLOGGED not in found:
        found[absent[0]] = np.maximum(1 - sum(found.values()), 0)
    elif absent:
        raise ValueError(
            f"propensity lacks the levels {shown([arms.levels[code] for code in absent])}. Name "
            f"each column after its level: they are {shown([each.name for each in taken])}."
        )
    _total(found, "propensity")
    _refuse_impossible(Policy(columns=found).of(arms), "propensity")
    return found


def read_logged(column: pd.Series) -> Array:
    return _refuse_impossible(_chances(column, "logged_propensity"), "logged_propensity")


def _refuse_impossible(own: Array, argument: str) -> Array:
    if not own.all():
        raise ValueError(
            f"{argument} gives {np.sum(own == 0)} rows a probability of zero for the level that "
            f"they had, the first at position {own.argmin()}. Check that it belongs to these rows, "
            "and give the numbers unrounded."
        )
    return own
