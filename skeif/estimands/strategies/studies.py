"""A sample with a row per unit, which holds the units' histories and what each strategy gives them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from skeif.data.panel import UnitSample
from skeif.data.timeline import period_text
from skeif.data.variables import level_text
from skeif.estimands.strategies.histories import Histories
from skeif.estimands.strategies.plans import Assignment, assign
from skeif.estimands.strategies.treatments import known_probabilities
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class StrategySample(UnitSample):
    """A sample with a row per unit, whose role `treatment` is that of the first period.

    Attributes
    ----------
    assigned : mapping
        For each strategy, what it does in each period.
    known : list or None
        In a trial, the units' probabilities by period and level.
    horizons : list of int
        The periods whose outcome gets regressions of its own, all the way back to the first.
    """

    histories: Histories
    assigned: Mapping[Hashable, list[Assignment]]
    known: list[list[Array]] | None
    horizons: list[int]

    @classmethod
    def of(cls, histories: Histories, strategies: Any, n_horizons: int) -> "StrategySample":
        if strategies is None:
            strategies = {level: level for level in histories.treatments[0].levels}
        assigned = {name: list(assign(name, each, histories)) for name, each in strategies.items()}
        known = known_probabilities(histories)
        units = histories.panel.sample(histories.y, {"treatment": histories.treatments[0]})
        sample = units.extended(
            cls,
            histories=histories,
            assigned=assigned,
            known=known,
            probabilities={"treatment": known[0]} if known else {},
            horizons=units.chosen_in_fit(
                "horizons", lambda: _horizons(histories, list(assigned), n_horizons)
            ),
        )
        sample.check_once("levels are seen", sample._refuse_unseen_levels)
        return sample

    def doses(self) -> dict[str, Array]:
        """The doses at which regressions are read, as columns for `predictions_`."""
        time, periods = self.panel.long["time"].name, map(period_text, self.panel.periods)
        return {
            column_name(column_name("dose", period, time), name, "strategy"): steps[t].given
            for t, period in enumerate(periods)
            for name, steps in self.assigned.items()
            if self.histories.by_dose and steps[t].kind != "natural"
        }

    def refuse_other_doses(self, stored: Any) -> None:
        """Raise if stored predictions were made for another strategy of the same name."""
        if not isinstance(stored, pd.DataFrame) or len(stored) != len(self):
            return
        names = stored.columns.get_level_values(-1)
        for column, doses in self.doses().items():
            held = stored.loc[:, names == column].to_numpy(float)
            if not np.isclose(held, doses[:, None], rtol=1e-5, atol=0)[self.weights > 0].all():
                raise ValueError(
                    f"predictions holds other doses in {column!r} than the strategy of that name now "
                    "gives, and its regressions were read at those. Leave predictions out or, if the "
                    "table was rounded, save it with all its digits."
                )

    def _refuse_unseen_levels(self) -> None:
        """Raise if a strategy gives a level in a period where nothing shows what follows it."""
        histories = self.histories
        for period in range(histories.last + 1):
            if period < histories.last:
                self._refuse_unseen(period, histories.stays[:, period], "to beyond")
            if period in histories.read:
                self._refuse_unseen(period, histories.observed[:, period], "to an outcome in")

    def _refuse_unseen(self, period: int, followed: Any, how_far: str) -> None:
        histories, seen = self.histories, followed & (self.weights > 0)
        treatment, when = histories.treatments[period], period_text(self.panel.periods[period])
        if seen.sum() < 2:
            raise ValueError(
                f"{seen.sum()} unit(s) are followed without a gap from the first period "
                f"{how_far} period {when}. Drop the periods that few units have or, if units enter "
                "at different times, count time from each unit's own start."
            )
        for name, steps in self.assigned.items():
            if histories.by_dose and steps[period].kind != "level":
                continue
            sizes = np.bincount(treatment.values[seen], minlength=len(treatment.levels))
            given = histories.place_of(steps[period].given[histories.at_risk[:, period]])
            for code in np.flatnonzero(sizes < 2):
                if (given == code).any():
                    raise ValueError(
                        f"The strategy {name!r} has no support in period {when}: it gives "
                        f"{treatment.name} = {treatment.levels[code]!r}, but {sizes[code]} "
                        "unit(s) took that level then and were followed further. Choose "
                        "strategies= that units follow, as with a list of a level per period, "
                        "merge rare levels, or drop periods."
                    )


def later_name(histories: Histories, strategy: Hashable, end: int) -> str:
    """The name of the regressions, under a strategy, of the outcome in the later period `end`."""
    name = f"later_outcome[{level_text(strategy)}]"
    if end == histories.last:
        return name
    return column_name(name, period_text(histories.panel.periods[end]), "until")


def _horizons(histories: Histories, strategies: list[Hashable], most: int) -> list[int]:
    """Evenly spaced back from the last period or, to spare a refit, those that `predictions=` has."""
    supplied, time = histories.panel.long.schema.supplied, histories.panel.long["time"].name
    first = period_text(histories.panel.periods[0])

    def is_stored(end: int) -> bool:
        names = (column_name(later_name(histories, s, end), first, time) for s in strategies)
        return all(any(str(column).startswith(name) for column in supplied) for name in names)

    later = [end for end in histories.read if end]
    if is_stored(histories.last):
        chosen = list(filter(is_stored, later))
    else:
        chosen = later[:: -max(ceil(len(later) / most), 1)][::-1]
    return [0] * (0 in histories.read) + chosen  # the first needs no regression of what comes later
