"""Difference in differences, with two periods or with staggered adoption."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skeif.base import Solution, parameters
from skeif.base.estimand import with_default_learner
from skeif.base.long_tables import LongTableEstimand
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.small_cells import levels_to_spread
from skeif.data import Role, Sample, Variable
from skeif.design.folds import Partition, make_partitions
from skeif.estimands.did import cohorts, doubts, questions
from skeif.estimands.did.cell_averages import Cells
from skeif.estimands.did.clock import read_step
from skeif.estimands.did.comparisons import GroupTime, Layout, Study
from skeif.estimands.did.event_study import EventCells
from skeif.estimands.did.pretrends import pretrend_test
from skeif.inference import Estimate
from skeif.nuisances.arms import Arms
from skeif.utils.arrays import Array

Fitted = Sequence[tuple[Array, Array]]  # each regression's target and prediction


def mean_within(sample: Sample, values: Array, w: Array) -> Array:
    """E[w · values] / E[w], followed by each row's influence. So sums of these need no chain rule."""
    w = w * sample.weights / sample.average(w)
    mean = w @ values / len(w)
    return np.append(mean, w * (values - mean))


def panel_effect(
    arms: Arms, o: Array, D: Array, later: bool, fitted: Fitted, bounds: Any
) -> tuple[Array, float]:
    """τ = E[Dr] / E[D] − E[or] / E[o], where r = ΔY − E[ΔY | X, C = 1]; and its plug-in."""
    sample, ((change, mu),) = arms.sample, fitted
    bounds = bounds and (bounds[0] - bounds[1], bounds[1] - bounds[0])
    r = change - arms.targeted(mu, o, change, bounds)  # only TMLE moves it
    effect = mean_within(sample, r, D) - mean_within(sample, r, o)
    sign = 1 if later else -1  # a change is learned forwards in time
    return sign * effect, sign * sample.average(D * (change - mu)) / sample.average(D)


def cross_section_effect(
    arms: Arms, o: Array, D: Array, now: Array, fitted: Fitted, bounds: Any
) -> tuple[Array, float]:
    """τ = Σ ± (E[Dμ] / E[D] + E[w(Y − μ)] / E[w]) over two groups and two periods; and its plug-in."""
    sample, terms, plug_in = arms.sample, [], 0.0
    weights = [o * ~now, o * now, D * ~now, D * now]
    for sign, w, (y, mu) in zip((1, -1, -1, 1), weights, fitted, strict=True):
        plug_in += sign * sample.average(D * mu) / sample.average(D)
        mu = arms.targeted(mu, w, y, bounds)
        terms.append(sign * (mean_within(sample, mu, D) + mean_within(sample, y - mu, w)))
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
    are read in each comparison's earlier period. With no `unit` the rows are repeated cross-sections,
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
    step : number, Timedelta or date offset, optional
        The length of a period, in the units of `time`. Event time and `anticipation` then count
        those. By default they count the table's periods, with a warning if these are uneven.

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
        The joint test that the cells before treatment, and before any `anticipation`, are zero.
        NaN if there are none, or if they rest on a single unit.
    pretrend_test_ : {"wald", "max_t"} or None
        That test: Wald's or, where cohorts are too small for it to keep its level, the largest t
        statistic of a cell or an event time, adjusted for their number.
    pretrend_steps_ : Estimate
        By event time, how far the gap to the controls moved in one period, up to the base period.
        Absent if no such step is seen.
    horizon_, horizons_ : Estimate
        The mean number of periods since the base period, weighted as in `estimate_`, and as in
        each treated entry of `by_event_time_`.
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
    step: Any = None
    clip: float | str | None = "auto"
    calibrate: bool = False

    roles: ClassVar = {
        "treatment": Role("number", required=False, may_have_gaps=True),
        "first_treated": Role("labels", required=False, may_have_gaps=True),
        "unit": Role("labels", required=False),
        "time": Role("labels"),
    }
    question = questions.question
    read_back = questions.read_back
    _qualifiers: ClassVar = {"controls": "never", "base_period": "universal", "anticipation": 0}
    _offers = ("cohort weights", "trends", "trend test", "trend steps", "event study")
    _tables: ClassVar = {
        "by_event_time_": (
            "By periods since treatment; those before 0 should show no effect",
            "period",
        ),
        "by_cohort_": ("By cohort, the period in which treatment began", "cohort"),
    }

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_choice("controls", self.controls, ("never", "not_yet"))
        parameters.check_choice("base_period", self.base_period, ("universal", "varying"))
        parameters.check_count("anticipation", self.anticipation, least=0)
        read_step(self.step)
        parameters.check_clip(self.clip)
        parameters.check_choice("calibrate", self.calibrate, (True, False))

    def prepare(self, sample: Sample) -> Sample:
        units = cohorts.read_cohorts(sample, self.anticipation, read_step(self.step))
        layout = Layout(units, self.controls, self.base_period, self.anticipation)
        units.check_once("recoded roles", lambda: cohorts.refuse_recoded_roles(units))
        return units.extended(Study, layout=layout)

    def _check(self, read: Sample, adjusts: bool) -> None:
        # A covariate may follow the treatment, since its treated rows are never read.
        others = {role: each for role, each in read.variables.items() if role != "treatment"}
        super()._check(replace(read, variables=others), adjusts)

    def fold_levels(self, sample: Any) -> Variable | None:
        return levels_to_spread(sample.groups, self.cv)

    def _split(self, sample: Sample, n_repeats: int) -> list[Partition]:
        if sample.X is None and isinstance(self.cv, int) and sample.design.n_units < self.cv:
            self._seed = 0  # nothing is learned, so even a textbook's four units need no folds
            return make_partitions(1, 1, sample.design, None, self._seed, None, sample.y)
        return super()._split(sample, n_repeats)

    def nuisances(self, sample: Any) -> list[Nuisance]:
        declared = sample.layout.nuisances(self.outcome_model, self.propensity_model)
        # Trends are faint beside the noise of two periods, so the best predictor shrinks them much.
        return [with_default_learner(each, undersmooth=not each.n_classes) for each in declared]

    def solve(self, sample: Any, predicted: Predictions) -> Solution:
        effects, plug_ins, weightings = {}, {}, {}
        for comparison in sample.layout.comparisons:
            arms, own = comparison.arms(predicted, **self._arms_options)
            (o, D), weighting = arms.weights(own)  # C·p / (1 − p), and D
            bounds = sample.long.bounds
            for cell in comparison.cells:
                fitted = [comparison.read(each, predicted) for each in cell.regressions]
                if sample.panel is None:
                    now = sample.long["time"].values[cell.rows] == cell.period
                    effect, plug_ins[cell] = cross_section_effect(arms, o, D, now, fitted, bounds)
                else:
                    later = cell.period > cell.base
                    effect, plug_ins[cell] = panel_effect(arms, o, D, later, fitted, bounds)
                doubts.refuse_no_overlap(sample, cell, effect[0])
                effect[1:] *= len(sample) / len(cell.rows)  # the influence on a mean over all rows
                effects[cell] = effect
                if cell is sample.layout.first_cells[cell.cohort]:
                    weightings[cell] = weighting["weighting_"]
        cells = Cells.of(sample, effects)
        sample.solved.append(cells)  # as extras, all their influence values would be written out
        plain = np.array([plug_ins[cell] for cell in sample.layout.cells])
        plug_in = cells.overall(cells.effects._replace(value=plain)).value[0]
        extras = {"cohort_weighting_": cohort_weighting(sample, weightings)}
        return Solution(cells.averaging.estimate(cells.average)[0], plug_in, extras)

    @property
    def _arms_options(self) -> dict[str, Any]:
        return {"clip": self.clip, "calibrate": self.calibrate, "method": self.method}

    def conclude(self: Any, sample: Any, repeats: Sequence[Predictions]) -> None:
        cells = Cells.mean_of(sample.solved)
        vars(self).update(cells.attributes())
        self._event_cells = EventCells.of(cells)
        test = pretrend_test(sample, self.cells_, self.by_event_time_)
        self.pretrend_pvalue_, self.pretrend_test_ = test
        self.left_out_ = sample.left_out
        doubts.warn_of_left_out(sample)
        doubts.warn_of_empty_cells(sample)
        doubts.warn_of_small_groups(sample)
        doubts.warn_of_late_covariates(sample)
        doubts.warn_of_gaps(sample)
        doubts.warn_of_changing_shares(cells, self.averages_)
        doubts.warn_of_overlap(sample, repeats[0], **self._arms_options)

    def event_study(
        self: Any,
        first: int | None = None,
        last: int | None = None,
        *,
        ends: str = "drop",
        balanced: bool = False,
    ) -> Estimate:
        """The effects in a window of event times. Nothing is fitted again.

        Parameters
        ----------
        first, last : int, optional
            The window's ends, both included, in periods since treatment. By default it has none.
        ends : {"drop", "pool"}, default "drop"
            What becomes of the event times beyond. "pool" averages them into the ends: each cohort's
            periods at or beyond an end count alike, and the cohorts count by their size.
        balanced : bool, default False
            Whether to keep only the cohorts that are seen at every event time in the window, so that
            no change along the curve comes from a change of cohorts.

        Returns
        -------
        Estimate
            Labelled by event time, with the cohorts that it averages in `cohorts`.
            `diagnostics.plot_estimates` draws it as an event study.
        """
        check_is_fitted(self)
        cells: EventCells = self._event_cells
        return cells.window(first, last, ends, balanced, self)


def cohort_weighting(sample: Study, weightings: Mapping[GroupTime, pd.DataFrame]) -> pd.DataFrame:
    """The cells' tables in one, with each unit's position in the user's table."""
    cells, long, carried = sample.layout.first_cells.values(), sample.long, sample.carried
    table = pd.concat([weightings[cell] for cell in cells], ignore_index=True)
    units = np.concatenate([cell.rows for cell in cells])
    cohort = np.repeat(np.arange(len(cells)), [len(cell.rows) for cell in cells])
    bases = np.array([cell.base for cell in cells])[cohort]
    groups = pd.Index(["controls", "cohort"], name="group")
    table["arm"] = table["arm"].cat.rename_categories(groups)
    table["row"] = units if sample.panel is None else sample.panel.rows[units, bases]
    filled = {}  # for each covariate with blanks, the column that says which rows were read for it
    if carried and sample.layout.covariates_read:
        for position in carried.sources:
            name = f"row of {carried.name(position)}"
            table[name] = carried.rows(position, units, bases, bases)
            filled[name] = long.schema.covariates[position]
    labels = pd.Index([sample.labels[cell.cohort] for cell in cells])
    names = pd.RangeIndex(len(sample)) if sample.panel is None else sample.panel.units
    table.index = pd.MultiIndex(
        [labels, names], [cohort, units], names=["cohort", "unit"], verify_integrity=False
    )
    roles = {role: long[role].name for role in ("unit", "time") if role in long}
    table.attrs = {"rows": len(long), "carried": filled, **roles}
    return table
