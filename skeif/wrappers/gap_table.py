"""From the user's table to the imputer's columns, and from its draws back to a table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.checks.covariate_gaps import gap_shares
from skeif.data import Role, Sample, Variable
from skeif.data.column_types import with_columns
from skeif.data.numeric import as_measurement
from skeif.data.panel import Panel, with_column_from
from skeif.data.probe import column_name, level_codes, spelled_numbers, varies_within
from skeif.data.taking import Inputs
from skeif.data.variables import blank_cells
from skeif.design.scheme import crossed
from skeif.exceptions import recorded, silenced, warn
from skeif.learners.default.numerals import are_numerals
from skeif.learners.imputer.columns import MOST_INDICATORS, Column
from skeif.utils.arrays import Array, Mask, Positions

FEW_GROUPS = 10  # up to which each has an indicator, and not only a random intercept
FEWEST_OBSERVED = 10
# The roles whose levels an estimand compares, so that the outcome has a model of its own in each.
ARMS = ("treatment", "instrument", "first_treated", "time")


@dataclass(frozen=True)
class Place:
    """Where one of the imputer's columns lies in the user's table.

    `rows` holds the table's row for each of the imputer's. The table's `gaps` take the values of
    the imputer's rows `at`.
    """

    position: int
    rows: Positions
    gaps: Positions
    at: Positions


class GapTable:
    """The arguments of `fit` as columns, in the rows that have any weight.

    A long table gets a row for each unit and a column for each period, so that a unit's history
    informs its gaps. A covariate that changes in no unit stays one column.

    Attributes
    ----------
    gaps : dict
        By position in the table, the rows that are filled.
    columns, groupings : list
        What an imputer takes.
    design : Design
        That of the imputer's rows.
    """

    def __init__(self, estimand: Any, X: Any, arguments: Mapping[str, Any]) -> None:
        self.table, roles = tables.as_table(X), estimand.declared_roles()
        with silenced(), recorded():  # each fit reads the table again, and warns then
            sample = estimand._read(_readable(self.table, roles, arguments), arguments)
        covariates, self._counted = sample.schema.covariates, sample.weights > 0
        self._index = sample.index
        self.columns: list[Column] = []
        self._places: dict[int, Place] = {}
        self.gaps: dict[int, Positions] = {}
        holed = set(gap_shares(self.table)).intersection(covariates)
        if holed and sparse.issparse(self.table):
            raise TypeError(
                "MultipleImputation does not fill the gaps of a sparse matrix. Pass X.toarray(), or "
                "impute it elsewhere and use combine_imputations."
            )
        self._blanks = {j: blank_cells(tables.get_column(self.table, j)) for j in sorted(holed)}
        if not any(each[self._counted].any() for each in self._blanks.values()):
            return
        self._rows: Positions = np.flatnonzero(self._counted)[:, None]
        if "unit" in sample and "time" in sample:
            panel = Panel.of(sample)
            self._rows = panel.rows[self._counted[panel.first_rows]]
        first = self._rows.max(axis=1)
        self.design = sample.design.subset(first)
        self.groupings: list[Positions] = []
        for column in _role_columns(sample, roles):
            self._add(column)
        for name, groups in _groups(sample, roles):
            self._add_groups(name, groups, first)
        for position in covariates:
            self._add(self._covariate(position, sample, roles), position)

    def _covariate(self, position: int, sample: Sample, roles: Mapping[str, Role]) -> Column:
        given, name = tables.get_column(self.table, position), column_name(self.table, position)
        blanks = self._blanks.get(position, np.zeros(len(given), bool))
        role = next((roles[r] for r in roles if _holds(sample, r, given.name)), None)
        values, labelled = _as_values(given, blanks)
        labelled |= role is not None and role.kind == "levels"
        if drawn := bool(blanks[self._counted].any()):
            _check_observed(name, values[self._counted & ~blanks])
        label = f"x{position}" if given.name is None else str(given.name)
        return Column(label, values, labelled, drawn, role=role is not None)

    def _add(self, column: Column, position: int | None = None) -> None:
        """Add a column of the table: once, or once for each period."""
        present = self._rows >= 0
        values = np.where(present, column.values[self._rows], np.nan)
        known = ~np.isnan(values)
        units = np.nonzero(known)[0]
        # A role may be known in one period alone, and its gaps in the others then tell something.
        if not len(units) or (column.role and (known != present).any()):
            fixed = False
        else:
            fixed = not varies_within(values[known], units).any()
        for periods in [slice(None)] if fixed else [slice(t, t + 1) for t in range(len(known.T))]:
            rows, has = self._rows[:, periods], known[:, periods]
            if not has.any():  # nobody was asked in this period, so its cells stay blank
                continue
            home = np.arange(len(rows)), has.argmax(axis=1)
            own = replace(column, values=values[:, periods][home])
            drawn = column.drawn and not own.observed.all()
            if position is not None and column.drawn:
                lacking = (rows >= 0) & self._blanks[position][rows]
                if drawn := bool(lacking.any()):
                    place = Place(position, rows[home], rows[lacking], np.nonzero(lacking)[0])
                    self._places[len(self.columns)] = place
                    self.gaps[position] = np.union1d(
                        self.gaps.get(position, place.gaps), place.gaps
                    )
            self.columns.append(replace(own, drawn=drawn))

    def _add_groups(self, name: str, groups: Positions, first: Positions) -> None:
        if len(self._rows.T) > 1 and name == "time":
            return
        codes = pd.factorize(groups[first])[0]
        if codes.max() < FEW_GROUPS:
            arm = name in ARMS
            self.columns.append(Column(name, 1.0 * codes, labelled=True, role=True, arm=arm))
        is_new = not any(np.array_equal(codes, each) for each in self.groupings)
        if 0 < codes.max() < len(codes) - 1 and is_new:
            self.groupings.append(codes)

    @property
    def shares(self) -> dict[str, float]:
        """By column, the share of the rows with any weight that are filled."""
        names = tables.column_names(self.table)
        return {
            str(names[j]) if names else f"x{j}": len(rows) / self._counted.sum()
            for j, rows in self.gaps.items()
        }

    @property
    def draws_must_differ(self) -> bool:
        """Whether two imputations cannot be the same by chance, as they can with a few labels."""
        drawn = [self.columns[j] for j in self._places]
        chances = [
            np.bincount(each.classes).max() / len(each.classes) if each.discrete else 0.1
            for each in drawn
        ]
        return bool(np.log(chances) @ [(~each.observed).sum() for each in drawn] < np.log(1e-9))

    def with_donors(self, donors: Mapping[int, Positions]) -> tables.Table:
        """A copy of the table, in which each gap has the cell of the row that was drawn for it."""
        if not self._blanks:
            return self.table
        table = tables.take_rows(self.table, every := np.arange(self.table.shape[0]))
        for position, blanks in self._blanks.items():
            rows = every.copy()
            # A learner must be able to predict for the rows with no weight, but nothing reads that.
            rows[blanks & ~self._counted] = (self._counted & ~blanks).argmax()
            for number, place in self._places.items():
                if place.position == position and number in donors:
                    rows[place.gaps] = place.rows[donors[number][place.at]]
            table = with_column_from(table, self.table, position, rows)
        return table

    def with_values(self, drawn: Mapping[int, Array]) -> tables.Table:
        """The same from the columns' values. A label or a date is the nearest one that a row has."""
        donors = {j: _nearest(self.columns[j], drawn[j]) for j in self._places}
        table = self.with_donors(donors)
        numbers: dict[int, Array] = {}
        for number, place in self._places.items():
            given = tables.get_column(table, place.position)
            if tables.kind_of(given) == "numbers" and not self.columns[number].discrete:
                values = numbers.setdefault(place.position, tables.as_floats(given).copy())
                values[place.gaps] = drawn[number][place.at]
        changed = {position: pd.Series(values) for position, values in numbers.items()}
        return tables.as_table(with_columns(table, changed)) if changed else table

    def filled_cells(self, table: tables.Table) -> dict[Any, pd.Series]:
        """By column, what `table` holds in the gaps."""
        names = tables.column_names(self.table) or range(self.table.shape[1])
        index = pd.RangeIndex(len(self._counted)) if self._index is None else self._index
        return {
            names[j]: tables.get_column(table, j).iloc[rows].set_axis(index[rows])
            for j, rows in self.gaps.items()
        }


def _readable(table: tables.Table, roles: Mapping[str, Role], arguments: Mapping[str, Any]) -> Any:
    """The table with any value in the gaps of the roles that are covariates, such as a subgroup."""
    for name in (name for name, role in roles.items() if role.covariate):
        if arguments.get(name) is None:
            continue
        inputs = Inputs(table)
        for number, column in enumerate(inputs.columns(name, arguments[name])):
            if not (blanks := blank_cells(column)).any() or blanks.all():
                continue
            if name not in inputs.named:
                raise ValueError(
                    f"{name} has gaps, and only those of X are imputed. Put it in X, and give its name."
                )
            copy = tables.take_rows(table, rows := np.arange(len(blanks)))
            rows[blanks] = np.resize(np.flatnonzero(~blanks), blanks.sum())
            table = with_column_from(copy, table, inputs.positions[name][number], rows)
    return table


def _holds(sample: Sample, role: str, name: Any) -> bool:
    return name is not None and any(str(name) == v.name for v in sample.variables.get(role, ()))


def _as_values(column: pd.Series, blanks: Mask) -> tuple[Array, bool]:
    """Numbers or codes with NaN in the gaps, and whether they are codes."""
    values = as_measurement(column)
    if values is None:
        codes = level_codes(column)
        if codes.max() <= MOST_INDICATORS or not are_numerals(
            column[~blanks].astype(str).to_numpy(), MOST_INDICATORS
        ):
            return np.where(blanks, np.nan, codes), True
        values = spelled_numbers(column)
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    # A word among numerals, or an infinite value, is no gap: the learners get it as it is.
    values = np.nan_to_num(values, nan=np.median(finite), posinf=finite.max(), neginf=finite.min())
    return np.where(blanks, np.nan, values), False


def _check_observed(name: str, values: Array) -> None:
    if len(values) < FEWEST_OBSERVED:
        raise ValueError(
            f"Column {name} of X has a value in only {len(values)} rows, too few to impute the "
            "others from. Drop the column or, if a gap means something, fill it in."
        )
    if values.min() == values.max():
        warn(
            f"Column {name} of X has only one value besides its gaps, so imputing makes it constant, "
            "and nothing is adjusted for. If a gap means no, fill it in with a value that says so."
        )


def _role_columns(sample: Sample, roles: Mapping[str, Role]) -> Iterator[Column]:
    """The outcome, the roles that X does not hold, the weights and any known propensities."""
    # Drawing the outcome's gaps too lets one model serve the rows with and without it.
    yield Column(sample.outcome.name, sample.y, drawn=True, role=True)
    if "event" in sample:
        yield Column("cumulative_hazard", _cumulative_hazard(sample), role=True)
    for name, variables in sample.variables.items():
        role = roles.get(name) or Role("number")
        if role.kind != "labels" and not (role.covariate and name in sample.schema.named):
            yield from (_role_column(each, name in ARMS) for each in variables)
    if sample.sample_weight is not None:
        yield Column("sample_weight", sample.sample_weight, role=True)
    for chances in sample.probabilities.values():
        yield from (Column("propensity", each, role=True) for each in chances[1:])


def _role_column(variable: Variable, arm: bool) -> Column:
    values = np.where(variable.observed, variable.values, np.nan)
    return Column(variable.name, values, bool(variable.levels), role=True, arm=arm)


def _cumulative_hazard(sample: Sample) -> Array:
    """Nelson and Aalen's, at each row's time. A proportional hazard is linear in it and the event."""
    _, times = np.unique(sample.y, return_inverse=True)
    at_risk = np.bincount(times, sample.weights)[::-1].cumsum()[::-1]
    events = np.bincount(times, sample.weights * (sample["event"].values == 1))
    return np.asarray((events / np.where(at_risk > 0, at_risk, 1)).cumsum()[times])


def _groups(sample: Sample, roles: Mapping[str, Role]) -> Iterator[tuple[str, Positions]]:
    """The clusters and strata, the roles that are identifiers, and the cells that those make."""
    design = sample.design
    if design.scheme and (strata := design.scheme.per_row().get("strata")) is not None:
        yield "strata", strata
    yield from (("clusters", each) for each in design.ways)
    single = []
    for name in (
        name for name in sample.variables if name in roles and roles[name].kind == "labels"
    ):
        yield from ((name, each.values) for each in sample.variables[name])
        single.append(sample[name].values + 1)
    if len(single) > 1 and "unit" not in sample:
        yield "cell", reduce(crossed, single)


def _nearest(column: Column, values: Array) -> Positions:
    """For each value, a row in which the column has the nearest one."""
    rows = np.flatnonzero(column.observed)
    distinct, first = np.unique(column.values[rows], return_index=True)
    nearest = rows[first[np.searchsorted(distinct[:-1] + np.diff(distinct) / 2, values)]]
    return np.where(column.observed, np.arange(len(values)), nearest)
