"""What is refused, and what is doubted, about the rows around a cutoff."""

import numpy as np

from skeif.checks.copies import near_copies
from skeif.checks.few_clusters import warn_if_uncorrected
from skeif.data.probe import column_name
from skeif.estimands.discontinuity.jumps import Jump
from skeif.estimands.discontinuity.sides import AroundCutoff
from skeif.exceptions import WeakInstrumentWarning, warn
from skeif.inference import Estimate
from skeif.utils.arrays import Array

LEAST_VALUES, LEAST_ROWS = 3, 4  # for a parabola, and a residual from it
# On a side, and within the bandwidth. On a grid, many rows make the noise small beside the bias.
FEW_VALUES, FEW_IN_REACH, FEW_ON_GRID = 10, 5, 8
FEW_EVENTS = 10
ALARM = 0.001  # the p-value that raises a warning
HEAP, LEAST_HEAP = 1.25, 10  # times its neighbours' share, and rows
ROUNDING = 1e-7  # the relative error of single precision


def check_sides(sample: AroundCutoff) -> None:
    """Refuse a side with no rows or too few values, and warn of a tie that rounding misplaced."""
    name, cutoff = sample["running"].name, sample.cutoff
    for side in sample.sides:
        if not len(side.rows):
            values = sample["running"].values[sample.weights > 0]
            raise ValueError(
                f"No rows lie {side.name} the cutoff, {cutoff:g}: the running variable, {name}, "
                f"runs from {values.min():g} to {values.max():g}. Both sides need rows. Set "
                "cutoff= in its units, or check how the rows were chosen."
            )
    check_reach(sample, np.inf)
    (nearest, following), tied = sample.sides[0].values[:2], sample.sides[0].starts[1]
    if tied > 1 and nearest < min(ROUNDING * max(abs(cutoff), following), following / 1000):
        warn(
            f"{tied:,} rows have {name} only {nearest:.1g} below the cutoff, which looks like an "
            "error of rounding, and they count as below it. If they are at the cutoff, round the "
            "running variable, as 64-bit floats."
        )


def check_reach(sample: AroundCutoff, width: float) -> None:
    """Refuse a width within which some side cannot be fitted."""
    given = width < np.inf
    where = f" within the bandwidth, {width:g}," * given
    for side in sample.sides:
        values, rows = side.n_values(width), side.n_rows(width)
        if values < LEAST_VALUES or rows < LEAST_ROWS:
            remedy = "Widen bandwidth=, or leave it out."
            if not given:
                remedy = "Measure it more finely, or check cutoff=."
            raise ValueError(
                f"The running variable, {sample['running'].name}, has too few values{where} "
                f"{side.name} the cutoff: {values} distinct, in {rows:,} row(s). A curve to the "
                f"cutoff needs {LEAST_VALUES} values and {LEAST_ROWS} rows on each side. {remedy}"
            )


def warn_of_flags(sample: AroundCutoff) -> None:
    """Warn of a covariate that says which side a row is on. Its learner would take the effect out."""
    for position in near_copies(sample.X, sample.side):
        warn(
            f"Column {column_name(sample.X, position)} of X tells, in all or nearly all rows, on "
            "which side of the cutoff they lie. Adjusting for it erases the effect. Drop it from X "
            "or, if it is the treatment, pass it as treatment=."
        )


def check_uptake(sample: AroundCutoff, jump: Jump) -> None:
    treatment = sample["treatment"]
    if not np.ptp(treatment.values[jump.line_shares != 0]):
        raise ValueError(
            f"The treatment, {treatment.name}, is the same in every row near the cutoff, so it has "
            "no jump to divide by. Check cutoff=, and that running= is what decides the treatment."
        )


def warn_of_few_values(sample: AroundCutoff, width: float) -> None:
    for side in sample.sides:
        total, near = len(side.values), side.n_values(width)
        is_grid = side.n_rows(width) >= 2 * near
        if total < FEW_VALUES or near < (FEW_ON_GRID if is_grid else FEW_IN_REACH):
            warn(
                f"The running variable, {sample['running'].name}, has few values {side.name} the "
                f"cutoff: {total:,} distinct, and {near} within the bandwidth. The estimate rests "
                "on the shape of the curve between them and the cutoff, and the interval does not "
                "allow for a wrong shape. Measure it more finely if you can, and show the result "
                "at several values of bandwidth=."
            )
            return


def warn_of_few_events(sample: AroundCutoff, jump: Jump) -> None:
    if sample.bounds is None:
        return
    near = sample.y[jump.line_shares != 0]
    rarer = min(np.count_nonzero(near == each) for each in sample.bounds)
    if rarer < min(FEW_EVENTS, len(near) / 10):
        warn(
            f"Only {rarer} of the {len(near):,} rows within the bandwidth have the rarer value of "
            f"{sample.outcome.name}. That is too few to show its noise, so the interval may be far "
            "too narrow. Widen bandwidth=."
        )


def warn_of_few_clusters(sample: AroundCutoff, jump: Jump) -> None:
    for side, parabola in zip(sample.sides, jump.parabolas, strict=True):
        rows = parabola.rows
        if any(not np.ptp(way[rows]) for way in sample.design.ways):
            warn(
                f"The rows just {side.name} the cutoff lie in one cluster. Nothing tells that "
                "cluster's own noise from the effect, so no interval is valid. Cluster more finely."
            )
            return
    warn_if_uncorrected(sample.design, np.abs(jump.shares), "The jump at the cutoff")


def warn_of_sorting(sample: AroundCutoff, densities: Estimate, pvalue: float) -> None:
    if pvalue < ALARM:
        below, above = densities.value
        warn(
            f"The density of {sample['running'].name} jumps at the cutoff, from {below:.3g} to "
            f"{above:.3g} (p = {pvalue:.1g}). If units sort themselves around it, or drop out on "
            "one side, the sides are not comparable and the estimate is biased. Heaps at round "
            'values can also cause this. See plot_discontinuity(fit, show="density").'
        )


def warn_of_heap(sample: AroundCutoff) -> None:
    """Warn of a value next to the cutoff that towers over its neighbours.

    The test of the density gives the very nearest rows almost no weight, so it would miss that.
    """
    for side, other in (sample.sides, sample.sides[::-1]):
        if side.starts[1] < LEAST_HEAP:
            continue
        places = [*side.sign * side.values[:3], *other.sign * other.values[:2]]
        own, *beside = (1.0 * (sample.offsets == place) for place in places)
        largest = max(beside, key=sample.average)
        if sample.mean(own - HEAP * largest).pvalue(0, alternative="greater") < ALARM:
            warn(
                f"{side.starts[1]:,} rows have {sample['running'].name} = "
                f"{sample.cutoff + places[0]:g}, the nearest value {side.name} the cutoff: "
                f"{sample.average(own) / sample.average(largest):.1f} times the share of any value "
                "beside it. If they were rounded or moved there, they are not like their "
                "neighbours, and they weigh most in the estimate. Compare with a fit without them."
            )


def warn_if_covariates_jump(jump: Jump, role: str, adjustment: Array) -> None:
    """Subtracting a function of the covariates is harmless only if it has no jump of its own."""
    moved = jump.corrected(adjustment)
    if abs(moved.value) > 1e-9 * np.abs(adjustment).max() and moved.pvalue() < ALARM:
        warn(
            f"The covariates jump at the cutoff: what they predict of the {role} changes there by "
            f"{moved.value:.3g} (standard error {moved.stderr:.2g}), and the estimate leaves that "
            "out. Drop the columns of X that the treatment can affect. To find them, fit each as "
            "the outcome, with X=None. A jump in an earlier one is a sign of sorting."
        )


def warn_of_weak_jump(sample: AroundCutoff, first_stage: Estimate, strength: float) -> None:
    warn(
        f"The cutoff is a weak instrument: the jump in {sample['treatment'].name} is "
        f"{first_stage.value:.2g}, with a first-stage F statistic of only {strength:.1f}. So "
        "conf_int may not cover. Report robust_conf_set(), which covers however small the jump is.",
        WeakInstrumentWarning,
    )
