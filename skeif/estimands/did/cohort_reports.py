"""What a difference in differences tells of its comparisons: their weights, and when to doubt them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skeif.checks import covariate_gaps
from skeif.crossfit import Predictions
from skeif.data.panel import periods_read
from skeif.data.timeline import period_text
from skeif.estimands.did.cell_averages import Cells
from skeif.estimands.did.clock import NEVER
from skeif.estimands.did.comparisons import Cell, Comparison, Study, target_of
from skeif.exceptions import warn
from skeif.inference import Estimate
from skeif.inference.display import listed
from skeif.nuisances import propensity

# Below this, the 95% interval of a group's mean covers less than 90% of the time.
FEW_UNITS = 10
MANY_BLANKS = 0.1  # the share of units from which a covariate that comes too late is named
CONTROLS = "the controls"
ADVICE = (
    "Leave out the units that have no counterpart; skeif.diagnostics.overlap shows each cohort. Drop "
    "a covariate only if it has no bearing on the outcome's trend: one that decides the cohort, as "
    "by a cutoff in a regression discontinuity, is a confounder."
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
    carried = {}  # for each covariate with blanks, the column that says which rows were read for it
    if sample.carried and sample.layout.covariates_read:
        for position in sample.carried.sources:
            carried[name := f"row of {sample.carried.name(position)}"] = (
                sample.long.schema.covariates[position]
            )
            table[name] = sample.carried.rows(position, units, bases, bases)
    labels = pd.Index([sample.labels[cohort] for cohort in cohorts])
    names = pd.RangeIndex(len(sample)) if sample.panel is None else sample.panel.units
    codes = [np.repeat(np.arange(len(cohorts)), sizes), units]
    table.index = pd.MultiIndex(
        [labels, names], codes, names=["cohort", "unit"], verify_integrity=False
    )
    roles = {role: sample.long[role].name for role in ("unit", "time") if role in sample.long}
    table.attrs = {"rows": len(sample.long), "carried": carried, **roles}
    return table


def read_back(sample: Study) -> dict[str, str]:
    """The summary's lines on the periods, the cohorts, the never treated and what was left out."""
    long, noun, layout = sample.long, "rows" if sample.panel is None else "units", sample.layout
    found = {role.replace("_", " "): str(long[role].name) for role in long.variables}
    if "treatment" in long and (levels := long["treatment"].levels):
        found["treatment"] += f", with {levels[0]!r} as off and {levels[1]!r} as on"
    found["time"] = periods_read(long)
    if sample.clock.step is not None:
        found["step"] = sample.clock.text
    cohorts = sorted({cell.cohort for cell in layout.cells})
    sizes = [f"{sample.start_text(g)} ({np.count_nonzero(sample.cohort == g):,})" for g in cohorts]
    found |= {"cohorts": listed(sizes, 8), "never treated": _never_treated(sample, noun)}
    if sample.carried and layout.covariates_read:
        changing = listed([sample.carried.name(j) for j in sample.carried.panel.changing], 5)
        found["read by period"] = f"{changing}, in {layout.covariates_read} of each comparison"
        if filled := [sample.carried.name(j) for j in sample.carried.sources]:
            found["blanks"] = f"in {listed(filled, 5)}, filled from the unit's earlier rows"
    if count := sample.left_out.index.nunique():
        found["left out"] = f"{count:,} of the {noun}, from some or all comparisons; see left_out_"
    return found


def _never_treated(sample: Study, noun: str) -> str:
    long, never = sample.long, sample.start > sample.ticks[-1]
    if not never.any():
        return "none"
    count = f"{np.count_nonzero(never):,} {noun.removesuffix('s' * int(never.sum() == 1))}"
    if "treatment" in long:
        return f"{count}, where {long['treatment'].name} is never on"
    given = long["first_treated"]
    codes = given.values if sample.panel is None else given.values[sample.panel.first_rows]

    def spelled(rows: Any) -> str:
        found = sorted(
            period_text(given.levels[j]) if j >= 0 else "missing" for j in np.unique(codes[rows])
        )
        return listed(found, 3, " or ")

    late = never & (sample.start < NEVER)
    ways = [spelled(never & ~late), f"{spelled(late)} (after the last period)" * bool(late.any())]
    return f"{count}, where {given.name} is {' or '.join(filter(None, ways))}"


def refuse_no_overlap(sample: Study, cell: Cell, effect: float) -> None:
    if not np.isfinite(effect):
        raise ValueError(
            f"The effect of cohort {sample.start_text(cell.cohort)} in period "
            f"{sample.text(cell.period)} is not finite: the propensity model gives all its controls a "
            "probability of 0 of being in it, or one of them a probability of 1. Use a smoother model "
            f'and clip="auto". {ADVICE}'
        )


def warn_of_empty_cells(sample: Study) -> None:
    layout, text = sample.layout, sample.start_text
    filled = {cell.cohort for cell in layout.cells}
    whole = sorted({cell.cohort for cell in layout.empty} - filled)
    parts = [f"the whole of cohort {text(cohort)}" for cohort in whole] + [
        f"cohort {text(cell.cohort)} in period {sample.text(cell.period)}"
        for cell in layout.empty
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
    for comparison in sample.layout.comparisons:
        first = comparison.cells[0]
        for position, rows in enumerate(groups := comparison.groups(first)):
            name = (
                CONTROLS
                if position < len(groups) / 2
                else f"cohort {sample.start_text(first.cohort)}"
            )
            fewest[name] = min(sample.design.n_units_among(rows), fewest.get(name, len(sample)))
    noun = "unit" if sample.panel and sample.design.unit == "row" else sample.design.unit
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


def warn_of_late_covariates(sample: Study) -> None:
    """Warn of covariates that many units have only after the base period, where none is read."""
    if not (sample.carried and sample.layout.covariates_read):
        return
    bases = sorted({cell.base for cell in sample.layout.cells if cell.event_time >= 0})
    for position, source in sample.carried.sources.items():
        for base in bases:
            late = source[sample.seen[:, base], base] > base
            if late.mean() > MANY_BLANKS:
                warn(
                    f"{sample.carried.name(position)} is blank up to period {sample.text(base)} for "
                    f"{late.sum()} unit(s) that have it later. That is a base period, and later values "
                    "are not read, since the treatment may change them. If it is fixed for a unit, "
                    'fill it in with table.groupby(unit)[column].transform("first").'
                )
                break


def warn_of_gaps(sample: Study) -> None:
    """Warn if a covariate's remaining gaps confound the trend, judged in a panel's largest cohort."""
    if sample.panel is None or not sample.schema.gaps:
        return
    found = ((each, cell) for each in sample.layout.comparisons for cell in each.cells)
    after = [(each, cell) for each, cell in found if cell.event_time >= 0]
    comparison, cell = max(after, key=lambda pair: (pair[0].treated.sum(), pair[1].event_time))
    change, member = target_of(sample, cell.regressions[0]), 1.0 * (sample.cohort == cell.cohort)
    rows, X = comparison.rows, comparison.features.covariates
    covariate_gaps.warn_if_gaps_confound(X, change, member[:, None], rows, sample.design)


def warn_of_changing_shares(cells: Cells, averages: Estimate) -> None:
    """Warn if the cohorts' shares of the cross-sections differ enough to move an average."""
    sample = cells.sample
    if sample.panel is not None:
        return
    rows, periods = np.flatnonzero(sample.seen), len(sample.periods)
    cohorts, group = np.unique(sample.cohort[rows], return_inverse=True)
    codes, weights = group * periods + sample.long["time"].values[rows], sample.weights[rows]
    table = np.bincount(codes, weights, len(cohorts) * periods).reshape(len(cohorts), periods)
    totals = table.sum(axis=0)
    expected = np.outer(table.sum(axis=1), totals[totals > 0]) / totals.sum()
    # Pearson's test, with Kish's allowance for the weights.
    statistic = (
        ((table[:, totals > 0] - expected) ** 2 / expected).sum()
        * weights.sum()
        / (weights @ weights)
    )
    if not special.chdtrc(np.prod(np.subtract(expected.shape, 1)), statistic) < 0.001:
        return
    after, period = cells.effects.take(cells.treated), cells.each("period")[cells.treated]
    cohort = np.searchsorted(cohorts, after.keys)
    shares, lengths = table[cohort, period] / totals[period], np.bincount(cohort)[cohort]
    for name, weight in {"cohort": shares / lengths, "cell": shares}.items():
        other, average = np.average(after.value, weights=weight), averages[name]
        if abs(other - average.value) > average.stderr:
            spreads = np.ptp(all_shares := table[:, totals > 0] / totals[totals > 0], axis=1)
            worst = int(np.where(cohorts < 0, 0, spreads).argmax())
            warn(
                f"The cohorts' shares of the rows change between periods: that of cohort "
                f"{sample.start_text(cohorts[worst])} lies between {all_shares[worst].min():.0%} and "
                f"{all_shares[worst].max():.0%}. Averages weight a cohort by its share of all rows, "
                f"which gives {average.value:.3g} for averages_[{name!r}]. Its share in each treated "
                f"period would give {other:.3g}. Every period must sample the same population: pass "
                "a sample_weight that restores the shares, or rely on by_cohort_ and cells_."
            )
            return


def warn_of_overlap(sample: Study, predicted: Predictions, clip: Any, calibrate: bool) -> None:
    """Warn, once for each cohort, if it has few controls like it."""
    warned = set()
    for comparison in () if sample.X is None else sample.layout.comparisons:
        if (cohort := comparison.cells[0].cohort) in warned:
            continue
        arms, own = comparison.arms(predicted, clip, calibrate)
        probabilities, masks = arms.probabilities(own), arms.variable.masks
        weights = arms.inverses(probabilities)[0] * arms.sample.weights
        what = f"the status of a control for cohort {sample.start_text(cohort)}"
        if propensity.warn_of_overlap(
            arms.sample, probabilities[0], weights, masks[0], masks, clip, what, ADVICE
        ):
            warned.add(cohort)
