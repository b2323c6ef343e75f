"""When to doubt a difference in differences: what it left out, and what its comparisons rest on."""

from typing import Any

import numpy as np
from scipy import sparse, stats

from skeif.checks import covariate_gaps, overlap
from skeif.checks.few_clusters import UNCORRECTED, way_out
from skeif.crossfit import Predictions
from skeif.data.timeline import period_text
from skeif.estimands.did import cohorts
from skeif.estimands.did.cell_averages import Cells
from skeif.estimands.did.comparisons import GroupTime, Study
from skeif.exceptions import warn
from skeif.inference import Estimate
from skeif.inference.display import listed
from skeif.utils.arrays import effective_size

# Below this, the 95% interval of a group's mean covers less than 90% of the time.
FEW_UNITS = 10
MANY_BLANKS = 0.1  # the share of units from which a covariate that comes too late is named
ADVICE = (
    "Leave out the units that have no counterpart; skeif.diagnostics.overlap shows each cohort. Drop "
    "a covariate only if it has no bearing on the outcome's trend: one that decides the cohort, as "
    "by a cutoff in a regression discontinuity, is a confounder."
)


def refuse_no_overlap(sample: Study, cell: GroupTime, effect: float) -> None:
    if not np.isfinite(effect):
        raise ValueError(
            f"The effect of cohort {sample.start_text(cell.cohort)} in period "
            f"{sample.text(cell.period)} is not finite: the propensity model gives all its controls a "
            "probability of 0 of being in it, or one of them a probability of 1. Use a smoother model "
            f'and clip="auto". {ADVICE}'
        )


def warn_of_left_out(sample: Study) -> None:
    """Warn of what was left out, but for the odd absent row, which any unbalanced panel has."""
    if sample.left_out.empty:
        return
    noun, anticipation = sample.noun, sample.layout.anticipation
    early = "are treated from their first period"
    if anticipation:
        early += f", or anticipate their treatment by then (anticipation={anticipation})"
    zero = " Since 0 is a period, never treated must be written as a missing value or infinity."
    zero *= "first_treated" in sample.long and sample.periods[0] == 0
    treatment = sample.long["treatment"].name if "treatment" in sample.long else None
    messages = {
        cohorts.TOO_EARLY: f"{early}, and are left out: nothing shows them untreated.{zero}",
        cohorts.IN_DOUBT: "have a gap just before their first treated row, so their cohort is "
        "unknown, and their effects are left out. Pass first_treated= to keep them.",
        cohorts.NO_OUTCOME: "have a missing outcome, and are left out of the comparisons that need it.",
        cohorts.NO_BASE: "are not seen in their base period, so the rest of their cohort stands "
        "for them.",
        cohorts.NO_TREATMENT: f"have outcomes after {treatment} was last recorded, and may be "
        "treated by then, so those are left out. If they stayed untreated, fill in the blanks.",
    }
    for reason, message in messages.items():
        if len(found := sample.left_out[sample.left_out["reason"] == reason]):
            label, period = found.index[:1].tolist()[0], period_text(found["period"].iloc[0])
            warn(
                f"{len(found)} {noun}(s), such as {noun} {label!r} in period {period}, {message} "
                "left_out_ lists them."
            )


def warn_of_empty_cells(sample: Study) -> None:
    layout, text = sample.layout, sample.start_text
    whole = sorted({cell.cohort for cell in layout.empty}.difference(layout.cohorts))
    parts = [f"the whole of cohort {text(cohort)}" for cohort in whole] + [
        f"cohort {text(cell.cohort)} in period {sample.text(cell.period)}"
        for cell in layout.empty
        if cell.cohort not in whole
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
        groups, cohort = comparison.groups(first), f"cohort {sample.start_text(first.cohort)}"
        for position, rows in enumerate(groups):
            name = "the controls" if position < len(groups) / 2 else cohort
            fewest[name] = min(sample.design.n_units_among(rows), fewest.get(name, len(sample)))
    noun = sample.noun if sample.design.unit == "row" else sample.design.unit
    few = {
        f"{group} ({size} {noun}{'s' * (size > 1)})": size
        for group, size in sorted(fewest.items(), key=lambda item: item[1])
        if size < FEW_UNITS
    }
    if not few:
        return
    message = f"Too few {noun}s to estimate the variance well in {listed(list(few), 5)}."
    if min(few.values()) > 1:
        allowed = "The intervals allow for that, and so are wide where they rest on these."
        warn(f"{message} {UNCORRECTED if sample.design.scheme else allowed}")
        return
    treated = np.isin(sample.cohort, sample.layout.cohorts) & (sample.weights > 0)
    pooled = sample.design.n_units_among(treated) > 1 and fewest["the controls"] > 1
    warn(
        f"{message} A group of one {noun} has no estimable variance of its own, so no interval is "
        f"valid for an effect that rests on it alone. "
        + (
            f"Rely on averages over several {noun}s, such as estimate_."
            if pooled
            else way_out(noun)
        )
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
    change, member = cell.regressions[0].target(sample), 1.0 * (sample.cohort == cell.cohort)
    rows, X = comparison.rows, comparison.features.covariates
    covariate_gaps.warn_if_gaps_confound(X, change, member[:, None], rows, sample.design)


def warn_of_changing_shares(cells: Cells, averages: Estimate) -> None:
    """Warn if the cohorts' shares of the cross-sections differ enough to move an average."""
    sample = cells.sample
    if sample.panel is not None:
        return
    rows = np.flatnonzero(sample.seen)
    starts, group = np.unique(sample.cohort[rows], return_inverse=True)
    cell_of_row, weights = (group, sample.long["time"].values[rows]), sample.weights[rows]
    table = sparse.coo_array((weights, cell_of_row)).toarray()
    totals = table.sum(axis=0)
    # Pearson's test, with Kish's allowance for the weights.
    counts = table[:, totals > 0] * effective_size(weights) / weights.sum()
    if not stats.chi2_contingency(counts, correction=False).pvalue < 0.001:
        return
    after, period = cells.effects.take(cells.treated), cells.each("period")[cells.treated]
    cohort = np.searchsorted(starts, after.keys)
    shares, lengths = table[cohort, period] / totals[period], np.bincount(cohort)[cohort]
    for name, weight in {"cohort": shares / lengths, "cell": shares}.items():
        other, average = np.average(after.value, weights=weight), averages[name]
        if abs(other - average.value) > average.stderr:
            all_shares = counts / counts.sum(axis=0)
            worst = int(np.where(starts < 0, 0, np.ptp(all_shares, axis=1)).argmax())
            warn(
                f"The cohorts' shares of the rows change between periods: that of cohort "
                f"{sample.start_text(starts[worst])} lies between {all_shares[worst].min():.0%} and "
                f"{all_shares[worst].max():.0%}. Averages weight a cohort by its share of all rows, "
                f"which gives {average.value:.3g} for averages_[{name!r}]. Its share in each treated "
                f"period would give {other:.3g}. Every period must sample the same population: pass "
                "a sample_weight that restores the shares, or rely on by_cohort_ and cells_."
            )
            return


def warn_of_overlap(sample: Study, predicted: Predictions, **options: Any) -> None:
    """Warn, once for each cohort, if it has few controls like it."""
    warned = set()
    for comparison in () if sample.X is None else sample.layout.comparisons:
        if (cohort := comparison.cells[0].cohort) in warned:
            continue
        arms, own = comparison.arms(predicted, **options)
        probabilities, masks = arms.probabilities(own), arms.variable.masks
        weights = arms.inverses(probabilities)[0] * arms.sample.weights
        what = f"the status of a control for cohort {sample.start_text(cohort)}"
        if overlap.warn_of_overlap(
            arms.sample, probabilities[0], weights, masks[0], masks, arms.clip, what, ADVICE
        ):
            warned.add(cohort)
