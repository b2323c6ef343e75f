"""What a difference in differences tells of its comparisons: their weights, and when to doubt them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skeif.crossfit import Predictions
from skeif.exceptions import warn
from skeif.inference import Estimate
from skeif.inference.display import listed
from skeif.nuisances import propensity
from skeif.nuisances.comparisons import Cell, Comparison, Study

# Below this, the 95% interval of a group's mean covers less than 90% of the time.
FEW_UNITS = 10
CONTROLS = "the controls"
ADVICE = (
    "Drop covariates that only tell the cohorts apart, or the units that have no counterpart. "
    "skeif.diagnostics.overlap shows each cohort."
)


def keep_first_weighting(kept: dict[int, Any], comparison: Comparison, table: pd.DataFrame) -> None:
    """Keep, for each cohort, the weights of its earliest treated cell."""
    for cell in comparison.cells:
        earlier = kept.get(cell.cohort)
        if cell.event_time >= 0 and (earlier is None or cell.period < earlier[0].period):
            kept[cell.cohort] = cell, comparison.rows, table


def joined(sample: Study, kept: dict[int, Any]) -> pd.DataFrame:
    """`cohort_weighting_`: the kept tables, with each unit's position in the user's table."""
    cohorts = sorted(kept)
    cells, rows, tables = zip(*(kept[cohort] for cohort in cohorts), strict=True)
    table, units = pd.concat(tables, ignore_index=True), np.concatenate(rows)
    sizes = [len(each) for each in rows]
    bases = np.repeat([cell.base for cell in cells], sizes)
    table["arm"] = table["arm"].cat.rename_categories(
        pd.Index(["controls", "cohort"], name="group")
    )
    table["row"] = units if sample.panel is None else sample.panel.rows[units, bases]
    labels = pd.Index([sample.periods[cohort] for cohort in cohorts])
    names = pd.RangeIndex(len(sample)) if sample.panel is None else sample.panel.units
    codes = [np.repeat(np.arange(len(cohorts)), sizes), units]
    table.index = pd.MultiIndex(
        [labels, names], codes, names=["cohort", "unit"], verify_integrity=False
    )
    roles = {role: sample.long[role].name for role in ("unit", "time") if role in sample.long}
    table.attrs = {"rows": len(sample.long), **roles}
    return table


def facts(sample: Study, general: Mapping[str, str]) -> dict[str, str]:
    """The summary's heading: the `general` one, with the periods, the cohorts and what was left out."""
    long, noun = sample.long, "rows" if sample.panel is None else "units"
    cohorts = sorted({cell.cohort for cell in sample.design.cells})
    sizes = [f"{sample.text(g)} ({np.count_nonzero(sample.cohort == g):,})" for g in cohorts]
    span = f"from {sample.text(0)} to {sample.text(len(sample.periods) - 1)}"
    found = {"outcome": general["outcome"]}
    found |= {role.replace("_", " "): str(long[role].name) for role in long.variables}
    found |= {"time": f"{long['time'].name}, {len(sample.periods)} periods {span}"}
    found |= {"cohorts": listed(sizes, 8)}
    found |= {noun if key == "rows" else key: v for key, v in general.items() if key not in found}
    if count := sample.left_out.index.nunique():
        found["left out"] = f"{count:,} of the {noun}, from some or all comparisons; see left_out_"
    return found


def refuse_no_overlap(sample: Study, cell: Cell, effect: Estimate) -> None:
    if not np.isfinite(effect.value):
        raise ValueError(
            f"The effect of cohort {sample.text(cell.cohort)} in period {sample.text(cell.period)} "
            "is not finite: the propensity model gives all its controls a probability of 0 of being "
            'in it, or one of them a probability of 1. Use a smoother model and clip="auto", and '
            "drop covariates that only tell the cohorts apart."
        )


def warn_of_empty_cells(sample: Study) -> None:
    design, text = sample.design, sample.text
    filled = {cell.cohort for cell in design.cells}
    whole = sorted({cell.cohort for cell in design.empty} - filled)
    parts = [f"the whole of cohort {text(cohort)}" for cohort in whole] + [
        f"cohort {text(cell.cohort)} in period {text(cell.period)}"
        for cell in design.empty
        if cell.cohort in filled
    ]
    if parts:
        warn(
            f"The results leave out {listed(parts, 4)}: no control is still untreated then, or the "
            "cohort or its controls are not seen both then and in the base period. The averages are "
            "over the cells that remain, which cells_ lists."
        )


def warn_of_small_groups(sample: Study) -> None:
    """Warn of groups with too few independent units to show how much their means vary."""
    fewest: dict[str, int] = {}
    for comparison in sample.design.comparisons:
        first = comparison.cells[0]
        for position, rows in enumerate(groups := comparison.groups(first)):
            name = CONTROLS if position < len(groups) / 2 else f"cohort {sample.text(first.cohort)}"
            members = rows if sample.clusters is None else np.bincount(sample.clusters[rows])
            fewest[name] = min(int(np.count_nonzero(members)), fewest.get(name, len(sample)))
    noun = "cluster" if sample.clusters is not None else "unit" if sample.panel else "row"
    few = {
        f"{group} ({size} {noun}{'s' * (size > 1)})": size
        for group, size in sorted(fewest.items(), key=lambda item: item[1])
        if size < FEW_UNITS
    }
    if not few:
        return
    message = f"Too few {noun}s to estimate the variance well in {listed(list(few), 5)}."
    if min(few.values()) == 1:
        message += f" A group of one {noun} has no estimable variance of its own, so it adds none."
    warn(
        f"{message} Intervals that rest on these {noun}s alone are too narrow: rely on averages "
        f"over {FEW_UNITS} or more treated {noun}s, against as many controls."
    )


def warn_of_overlap(sample: Study, predicted: Predictions, clip: Any, calibrate: bool) -> None:
    """Warn, once for each cohort, if it has few controls like it."""
    warned = set()
    for comparison in () if sample.X is None else sample.design.comparisons:
        if (cohort := comparison.cells[0].cohort) in warned:
            continue
        arms, own = comparison.arms(predicted, clip, calibrate)
        probabilities, masks = arms.probabilities(own), arms.variable.masks
        weights = arms.inverses(probabilities)[0] * arms.sample.weights
        what = f"the status of a control for cohort {sample.text(cohort)}"
        if propensity.warn_of_overlap(
            arms.sample, probabilities[0], weights, masks[0], masks, clip, what, ADVICE
        ):
            warned.add(cohort)
