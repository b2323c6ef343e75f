"""What the estimands of a long table, with a row per unit and period, have in common."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

from skeif.base.estimand import CrossFitEstimand
from skeif.checks.period_order import warn_if_only_alphabetical
from skeif.checks.sample import check_sample
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.data import Role, Sample
from skeif.data.large import refuse_dask
from skeif.data.panel import in_order, timeline_of
from skeif.data.taking import Inputs

UNIT_AND_TIME = {"unit": Role("labels"), "time": Role("labels")}


class LongTableEstimand(CrossFitEstimand):
    """Base of the estimands whose `roles` include `UNIT_AND_TIME`.

    `prepare` gets the long rows, with units and periods in order and NaN for a missing outcome.
    It returns `Panel.of(long).sample(...)`. Folds, predictions and influence are then by unit.
    """

    missing: ClassVar[str] = "adjust"  # what a missing outcome means is the estimand's to say
    _unit_role: ClassVar[str | None] = "unit"

    def _read(self, X: Any, arguments: Mapping[str, Any], new_rows: bool = False) -> Sample:
        refuse_dask(X, type(self).__name__, "it must bring each unit's periods together")
        if not new_rows:  # stored predictions have a row per unit, and are checked against those
            self._stored_index = getattr(arguments.get("predictions"), "index", None)
        long = super()._read(X, {**arguments, "predictions": None}, new_rows)
        inputs = Inputs(X)
        inputs.column("y", arguments["y"])
        long = in_order(long, inputs.columns("time", arguments["time"])[0])
        long.check_once("order of periods", lambda: warn_if_only_alphabetical(timeline_of(long)))
        return long

    def _check(self, read: Sample, adjusts: bool) -> None:
        # Whether gaps in the covariates matter shows only in the units' own rows.
        check_sample(read, self.declared_roles(), adjusts=adjusts)

    def _predict(
        self, sample: Sample, nuisances: Sequence[Nuisance], held: Sequence[Predictions]
    ) -> Sequence[OutOfFold]:
        stored, plain = self._stored_index, pd.RangeIndex(len(sample))
        self.units_ = plain if sample.index is None else sample.index
        if stored is not None and not (stored.equals(self.units_) or stored.equals(plain)):
            raise ValueError(
                f"predictions must have one row for each of the {len(sample)} units, in the order "
                f"of units_, but its {len(stored)} rows have another index. Pass predictions_ of a "
                "fit on the same units."
            )
        return super()._predict(sample, nuisances, held)
