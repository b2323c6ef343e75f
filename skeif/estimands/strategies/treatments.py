"""How the treatment is read: as levels or as a dose, and with the probabilities of a trial."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skeif.checks.split import warn_of_mismatch
from skeif.data import Role, Sample, Variable, coding
from skeif.data.taking import Inputs
from skeif.data.variables import MAX_LEVELS, position_of
from skeif.estimands.strategies.histories import Histories
from skeif.utils.arrays import Array

FEW_DOSES = 10  # up to so many, each dose's probability is learned


def _take_probabilities(inputs: Inputs, argument: str, value: Any) -> list[pd.Series]:
    return inputs.take(argument, Role("chance"), value)


LEVELS = Role("levels", signed=False, may_have_gaps=True, needs_outcome=False)
LEVELS_OR_DOSES = replace(LEVELS, kind="columns")
# Not the usual role, since a trial's protocol may leave no choice in some rows.
KNOWN_PROPENSITY = Role("own", required=False, take=_take_probabilities)


def with_levels(long: Sample, needed: bool) -> Sample:
    """The same rows, with levels for a numeric treatment that has few values, or `needed` them."""
    treatment = long["treatment"]
    if treatment.levels:
        return long

    def choose() -> tuple[Any, ...]:
        found = np.unique(treatment.values[treatment.observed])
        if len(found) > (MAX_LEVELS if needed else FEW_DOSES):
            return ()
        if pd.api.types.is_bool_dtype(long.schema.choices["treatment's type"]):
            return False, True
        return tuple(int(each) if each.is_integer() else each for each in found.tolist())

    if not (levels := long.chosen_in_fit("doses", choose)):
        return long
    order, found = pd.factorize(treatment.values)
    codes = [position_of(levels, each, "treatment value") for each in found.tolist()]
    coded = Variable(treatment.name, np.array([*codes, -1], np.int8)[order], levels)
    return replace(long, variables={**long.variables, "treatment": (coded,)})


def known_probabilities(histories: Histories) -> list[list[Array]] | None:
    """For each period and level, the units' probabilities by design, if `fit` was given them."""
    panel, long = histories.panel, histories.panel.long
    treatment, used = long["treatment"], np.zeros(len(long), bool)
    if not long.chosen_in_fit("randomised", lambda: "propensity" in long.own):
        return None
    if not treatment.levels:
        raise ValueError(
            f"propensity gives the probability of a level, but {treatment.name} is continuous. Leave "
            "it out, and the weights are learned."
        )
    used[panel.rows[panel.present]] = True
    known = np.eye(len(treatment.levels))[treatment.values].T.copy()
    if not long.schema.is_new:  # `score` judges only what was learned
        columns = [each.iloc[used] for each in long.own["propensity"]]
        known[:, used] = coding.code_probabilities(columns, "propensity", treatment, certain=True)
        own = known[treatment.values, np.arange(len(long))]
        if (impossible := panel.wide(own <= 0, False)).any():
            raise ValueError(
                f"propensity gives a probability of 0 to the treatment that {impossible.sum()} row(s) "
                f"had, as for {panel.place(impossible)}. One number or column is the probability of "
                f"{treatment.name} = {treatment.levels[-1 - treatment.reference]!r}, whatever the "
                "row had. If units departed from the protocol, leave propensity out."
            )
        # Each period's draw is fair given the past, so all rows make one test.
        design = long.design.counting(long.weights * used)
        warn_of_mismatch(replace(long, design=design, probabilities={"treatment": list(known)}))
    by_level = [panel.wide(each, 0.0) for each in known]
    return [[each[:, t] for each in by_level] for t in range(len(panel.periods))]
