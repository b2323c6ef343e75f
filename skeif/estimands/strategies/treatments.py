"""How the treatment is read: as levels or as a dose, and with the probabilities of a trial."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skeif.checks.split import compare_counts, sample_ratios, warn_of_mismatch
from skeif.data import Role, Sample, Variable, coding
from skeif.data.taking import Inputs
from skeif.data.variables import MAX_LEVELS, position_of
from skeif.estimands.strategies.histories import Histories
from skeif.exceptions import warn
from skeif.inference.display import pvalue_text
from skeif.utils.arrays import Array

FEW_DOSES = 10  # up to so many, each dose's probability is learned
NO_LEVELS = (
    "treatment has so many distinct values that it looks continuous, but a strategy sets it to a level, "
    "as a plain function also does. Change the dose that each unit has, with "
    'strategies={"more": skeif.Modify(lambda now: now["dose"] + 1)}, or bin the doses with pd.cut. '
    f"{coding.CATEGORICAL_HINT}"
    " For a dose that is given only once, use PartiallyLinearEffect."
)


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
        rows = replace(long, design=design, probabilities={"treatment": list(known)})
        warn_of_mismatch(rows)
        if not sample_ratios(rows)["treatment"].mismatch:
            long.check_once("drawn anew", lambda: _warn_if_kept(histories, known))
    by_level = [panel.wide(each, 0.0) for each in known]
    return [[each[:, t] for each in by_level] for t in range(len(panel.periods))]


def _warn_if_kept(histories: Histories, known: Array) -> None:
    """A treatment that was drawn once and then kept has the right counts, and the wrong weights."""
    panel, long = histories.panel, histories.panel.long
    treatment, later = long["treatment"], panel.present[:, 1:]
    rows, before = panel.rows[:, 1:][later], treatment.values[panel.rows[:, :-1][later]]
    kept, chance = np.zeros(len(long), np.int8), np.zeros(len(long))
    kept[rows], chance[rows] = treatment.values[rows] == before, known[before, rows]
    if not (weights := long.weights * (chance > 0) * (chance < 1)).any():
        return
    drawn = replace(
        long,
        design=long.design.counting(weights),
        variables={"kept": (Variable("kept", kept, (False, True)),)},
        probabilities={"kept": [1 - chance, chance]},
    )
    if (found := compare_counts(drawn, "kept")).mismatch:
        observed, expected = (found.counts / found.counts.sum()).iloc[1]
        warn(
            f"By the known propensity, {expected:.0%} of the later draws would repeat the unit's "
            f"previous {treatment.name}, but {observed:.0%} do (p-value {pvalue_text(found.pvalue)}), "
            "so the weights are wrong. Give each row's probability given the unit's past. Where a "
            "treatment was drawn once and then kept, that is 0 or 1 after the first period. If units "
            "departed from the protocol, leave propensity out."
        )
