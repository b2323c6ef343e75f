"""Difference in differences, with two periods or with staggered adoption."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np

from skeif.base import Solution, parameters
from skeif.base.estimand import with_default_learner
from skeif.base.long_tables import LongTableEstimand
from skeif.base.words import Words
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.folds import Partition, make_partitions
from skeif.crossfit.small_cells import strata_for
from skeif.data import Role, Sample, Variable, cohorts
from skeif.inference import Estimate
from skeif.inference.description import Question
from skeif.nuisances import cohort_reports
from skeif.nuisances.arms import Arms
from skeif.nuisances.comparisons import Cell, Study
from skeif.nuisances.pretrends import pretrend_test
from skeif.utils.arrays import Array

Fitted = Sequence[tuple[Array, Array]]  # each regression's target and prediction


def panel_effect(
    arms: Arms, o: Array, D: Array, later: bool, fitted: Fitted, bounds: Any
) -> tuple[Estimate, float]:
    """τ = E[Dr] / E[D] − E[or] / E[o], where r = ΔY − E[ΔY | X, C = 1]; and its plug-in."""
    sample, ((change, mu),) = arms.sample, fitted
    bounds = bounds and (bounds[0] - bounds[1], bounds[1] - bounds[0])
    r = change - arms.targeted(mu, o, change, bounds)  # only TMLE moves it
    effect = sample.mean_within(r, D) - sample.mean_within(r, o)
    sign = 1 if later else -1  # a change is learned forwards in time
    return sign * effect, sign * sample.average(D * (change - mu)) / sample.average(D)


def cross_section_effect(
    arms: Arms, o: Array, D: Array, now: Array, fitted: Fitted, bounds: Any
) -> tuple[Estimate, float]:
    """τ = Σ ± (E[Dμ] / E[D] + E[w(Y − μ)] / E[w]) over two groups and two periods; and its plug-in."""
    sample, terms, plug_in = arms.sample, [], 0.0
    weights = [o * ~now, o * now, D * ~now, D * now]
    for sign, w, (y, mu) in zip((1, -1, -1, 1), weights, fitted, strict=True):
        plug_in += sign * sample.average(D * mu) / sample.average(D)
        mu = arms.targeted(mu, w, y, bounds)
        terms.append(sign * (sample.mean_within(mu, D) + sample.mean_within(y - mu, w)))
    return sum(terms[1:], terms[0]), plug_in


class DifferenceInDifferences(LongTableEstimand):
    """The effect of a treatment on those who got it, from how their outcome changed against others'.

    A cohort holds the units that are first treated in one period. For a cohort (D = 1), its
    controls (C = 1) and the change ΔY from a base period to another period,

        τ = E[Dr] / E[D] − E[or] / E[o],    r = ΔY − E[ΔY | X, C = 1],    o = C·p / (1 − p),

    with p = P(D = 1 | X, D + C = 1), after Callaway and Sant'Anna. It is causal if, without the
    treatment, the cohort would have changed as controls with the same covariates did.

    `fit` takes a long table with `unit` and `time`, and either `treatment` (off, then on for good)
    or `first_treated` (never is a missing value, infinity, or 0 where 0 is no period). Covariates
    are read in each comparison's base period. With no `unit` the rows are repeated cross-sections,
    and Sant'Anna and Zhao's four regressions take the place of the one. TMLE differs from the other
    methods for a binary outcome only, where it keeps the regressions in range.

    Parameters
    ----------
    outcome_model : estimator, default None
        Learns the controls' change in the outcome or, in cross-sections, the outcome itself.
        None is the default learner, with `undersmooth=True`.
    propensity_model : classifier, default None
        Learns the probability of being in a cohort and not among its controls. None is the
        default learner.
    controls : {"never", "not_yet"}, default "never"
        The units that are never treated, or also those that are treated after both periods.
    base_period : {"universal", "varying"}, default "universal"
        What a period before treatment is compared with: the same base period as those after it,
        or the period just before itself. The effects after treatment are the same.
    anticipation : int, default 0
        How many periods before its treatment a unit may already react.

    Attributes
    ----------
    estimate_ : float
        `averages_["cohort"]`: the mean effect among all who were ever treated.
    cells_ : Estimate
        Labelled `(cohort, period)`. Base periods are left out.
    by_cohort_, by_period_, by_event_time_ : Estimate
        Labelled by cohort, by period, and by periods since treatment (0 is the first treated).
        The first is a plain mean over treated periods, and the others weight cohorts by size.
    averages_ : Estimate
        The overall effects, labelled `cohort`, `cell`, `period` and `event_time`.
    pretrend_pvalue_ : float
        The joint test that the cells before treatment are zero. NaN if there are none, or if they
        rest on a single unit.
    pretrend_test_ : {"wald", "max_t"} or None
        That test: Wald's or, where cohorts are too small for it to keep its level, the largest t
        statistic of a cell or an event time, adjusted for their number.
    pretrend_steps_ : Estimate
        By event time, how far the gap to the controls moved in one period, up to the base period.
        Absent if no such step is seen.
    horizon_ : Estimate
        The mean number of periods since the base period, weighted as in `estimate_`.
    units_ : Index
        The units, sorted, in the order of `influence_`, `predictions_` and `folds_`. For
        cross-sections, the rows in their own order.
    left_out_ : DataFrame
        The units that miss some comparison, or all, with the reason and the first period concerned.
    cohort_weighting_ : DataFrame
        For each cohort's first treated cell: each unit's group, propensity, weights and row in X.

    Examples
    --------
    >>> from skeif import DifferenceInDifferences
    >>> from skeif.datasets import make_staggered_adoption
    >>> data = make_staggered_adoption(random_state=0)
    >>> did = DifferenceInDifferences().fit(None, data.y, **data.roles)
    >>> did.by_event_time_.labels
    [-3, -2, 0, 1]
    """

    outcome_model: Any = None
    propensity_model: Any = None
    _: KW_ONLY
    controls: str = "never"
    base_period: str = "universal"
    anticipation: int = 0
    clip: float | str | None = "auto"
    calibrate: bool = False

    roles: ClassVar = {
        "treatment": Role("number", required=False, may_have_gaps=True),
        "first_treated": Role("labels", required=False, may_have_gaps=True),
        "unit": Role("labels", required=False),
        "time": Role("labels"),
    }

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_choice("controls", self.controls, ("never", "not_yet"))
        parameters.check_choice("base_period", self.base_period, ("universal", "varying"))
        parameters.check_count("anticipation", self.anticipation, least=0)
        parameters.check_clip(self.clip)
        parameters.check_choice("calibrate", self.calibrate, (True, False))

    def prepare(self, sample: Sample) -> Sample:
        units = cohorts.read_cohorts(sample, self.anticipation)
        return Study.of(units, self.controls, self.base_period, self.anticipation)

    def _check(self, read: Sample, adjusts: bool) -> None:
        # A covariate may follow the treatment, since its treated rows are never read.
        others = {role: each for role, each in read.variables.items() if role != "treatment"}
        super()._check(replace(read, variables=others), adjusts)

    def strata(self, sample: Any) -> Variable | None:
        return strata_for(sample.groups, self.cv)

    def _split(self, sample: Sample, n_repeats: int) -> list[Partition]:
        if sample.X is None and isinstance(self.cv, int) and sample.rows.n_units < self.cv:
            self._seed = 0  # nothing is learned, so even a textbook's four units need no folds
            return make_partitions(1, 1, sample, None, self._seed)
        return super()._split(sample, n_repeats)

    def nuisances(self, sample: Any) -> list[Nuisance]:
        declared = sample.design.nuisances(self.outcome_model, self.propensity_model)
        # Trends are faint beside the noise of two periods, so the best predictor shrinks them much.
        return [with_default_learner(each, undersmooth=not each.n_classes) for each in declared]

    def solve(self, sample: Any, predicted: Predictions) -> Solution:
        cells = sample.design.cells
        values, plug_ins = np.empty(len(cells)), {}
        tables: dict[int, Any] = {}
        influence = np.zeros((len(sample), len(cells)), order="F")
        for comparison in sample.design.comparisons:
            arms, own = comparison.arms(predicted, self.clip, self.calibrate, self.method)
            (o, D), weighting = arms.weights(own)  # C·p / (1 − p), and D
            rows, bounds = comparison.rows, sample.long.bounds
            for cell in comparison.cells:
                fitted = [comparison.read(each, predicted) for each in cell.regressions]
                if sample.panel is None:
                    now = sample.seen[rows, cell.period]
                    effect, plug_ins[cell] = cross_section_effect(arms, o, D, now, fitted, bounds)
                else:
                    later = cell.period > cell.base
                    effect, plug_ins[cell] = panel_effect(arms, o, D, later, fitted, bounds)
                cohort_reports.refuse_no_overlap(sample, cell, effect)
                values[position := cells.index(cell)] = effect.value
                influence[rows, position] = effect.influence * (len(sample) / len(rows))
            cohort_reports.keep_first_weighting(tables, comparison, weighting["weighting_"])
        labels = [(sample.periods[cell.cohort], sample.periods[cell.period]) for cell in cells]
        effects = Estimate(values, influence, labels, rows=sample.rows, null=0)
        sizes = {g: sample.mean(sample.cohort == g) for g in {cell.cohort for cell in cells}}

        extras = aggregates(dict(zip(cells, effects, strict=True)), sizes, sample.periods)
        extras |= {"cells_": effects, "cohort_weighting_": cohort_reports.joined(sample, tables)}
        plug_in = overall(plug_ins, {g: size.value for g, size in sizes.items()})
        return Solution(extras["averages_"]["cohort"], plug_in, extras)

    def question(self, words: Words) -> Question:
        long = words.sample.long  # type: ignore[attr-defined]
        treatment = str(long["treatment"].name) if "treatment" in long else "the treatment"
        given = " with the same covariates" * (long.X is not None)
        notice = f"more than {self.anticipation} period(s) " * (self.anticipation > 0)
        assumptions = {
            "Parallel trends": f"Without {treatment}, the {words.mean} of each cohort must have "
            f"changed as that of controls{given} did.",
            "No anticipation": f"Units must not react to {treatment} {notice}before it starts.",
            "No interference": "One unit's treatment must not affect another's outcome.",
        }
        if given:
            assumptions["Overlap (positivity)"] = "Each treated unit must have controls like it."
        if "unit" not in long:
            assumptions["Stable composition"] = "Every period must sample the same population."
        return Question(
            "Difference in differences (ATT)",
            f"How did {treatment} change the {words.mean} of the units that got it?",
            f"difference in {words.mean}",
            [f"With {treatment} rather than without it, the {words.mean}"],
            reading="change",
            population="the units that were treated, over their treated periods",
            assumptions=assumptions,
            estimator="the doubly robust estimator of Callaway and Sant'Anna",
        )

    def conclude(self: Any, sample: Any, repeats: Sequence[Predictions]) -> None:
        test = pretrend_test(sample, self.cells_, self.by_event_time_)
        self.pretrend_pvalue_, self.pretrend_test_ = test
        self.left_out_ = sample.left_out
        facts = cohort_reports.facts(sample, self.description_.facts)
        self.description_ = replace(self.description_, facts=facts)
        cohorts.warn_of_left_out(sample, self.anticipation)
        cohort_reports.warn_of_empty_cells(sample)
        cohort_reports.warn_of_small_groups(sample)
        cohort_reports.warn_of_overlap(sample, repeats[0], self.clip, self.calibrate)


# The averages of cells. The cohorts' sizes are estimates too, and the chain rule counts their error.

Cells = Mapping[Cell, Any]


def mean(values: Sequence[Any]) -> Any:
    return sum(values) / len(values)


def size_weighted(cells: Cells, sizes: Mapping[int, Any]) -> Any:
    total = sum(sizes[cell.cohort] * value for cell, value in cells.items())
    return total / sum(sizes[cell.cohort] for cell in cells)


def grouped(cells: Cells, key: Callable[[Cell], int]) -> dict[int, Cells]:
    groups: dict[int, dict[Cell, Any]] = defaultdict(dict)
    for cell, value in cells.items():
        groups[key(cell)][cell] = value
    return dict(sorted(groups.items()))


def treated(cells: Cells) -> Cells:
    return {cell: value for cell, value in cells.items() if cell.event_time >= 0}


def by_cohort(cells: Cells) -> dict[int, Any]:
    groups = grouped(treated(cells), lambda cell: cell.cohort)
    return {cohort: mean(list(group.values())) for cohort, group in groups.items()}


def by_event_time(cells: Cells, sizes: Mapping[int, Any]) -> dict[int, Any]:
    groups = grouped(cells, lambda cell: cell.event_time)
    return {time: size_weighted(group, sizes) for time, group in groups.items()}


def overall(cells: Cells, sizes: Mapping[int, Any]) -> Any:
    return sum(sizes[g] * value for g, value in by_cohort(cells).items()) / sum(sizes.values())


def steps_before(cells: Cells, bases: Mapping[int, int]) -> Cells:
    """Each cohort's moves from one period to the next, up to the base of its treated cells."""
    steps = {}
    for cell, value in cells.items():
        after = Cell(cell.cohort, cell.period + 1, cell.base)
        if cell.base < cell.period <= bases[cell.cohort]:  # a varying base: it is a step already
            steps[cell] = value
        elif after.period == cell.base or (after.period < cell.base and after in cells):
            steps[after] = cells.get(after, 0) - value
    return steps


def aggregates(cells: Cells, sizes: Mapping[int, Any], periods: Sequence[Any]) -> dict[str, Any]:
    after, events = treated(cells), by_event_time(cells, sizes)
    groups = grouped(after, lambda cell: cell.period)
    calendar = {periods[period]: size_weighted(group, sizes) for period, group in groups.items()}
    parts: dict[str, Mapping[Hashable, Any]] = {
        "by_cohort_": {periods[cohort]: value for cohort, value in by_cohort(cells).items()},
        "by_period_": calendar,
        "by_event_time_": dict(events.items()),
        "averages_": {
            "cohort": overall(cells, sizes),
            "cell": size_weighted(after, sizes),
            "period": mean(list(calendar.values())),
            "event_time": mean([value for time, value in events.items() if time >= 0]),
        },
    }
    steps = steps_before(cells, {cell.cohort: cell.base for cell in after})
    parts["pretrend_steps_"] = dict(by_event_time(steps, sizes).items())
    horizon = overall({cell: cell.period - cell.base for cell in after}, sizes)
    stacked = {name: Estimate.stack(each).against(0) for name, each in parts.items() if each}
    return {**stacked, "horizon_": horizon}
