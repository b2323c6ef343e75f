"""Effects on a time to an event: survival, the restricted mean, and the incidence of one cause."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.isotonic import isotonic_regression

from skeif.base import Solution
from skeif.crossfit import Predictions
from skeif.data import Sample
from skeif.estimands.average_effects.average_effect import CONTRASTS
from skeif.estimands.survival import questions
from skeif.estimands.survival.base import TimeToEventEstimand
from skeif.estimands.survival.endings import CENSORED, EVENT
from skeif.estimands.survival.follow_up import FollowUp, Interval
from skeif.estimands.survival.hazards import OUTLASTS, Hazards
from skeif.estimands.survival.population import Population
from skeif.inference import Estimate
from skeif.inference.estimate import on_logit_scale, with_sources
from skeif.inference.labels import gather
from skeif.inference.risks import FEW_EVENTS
from skeif.inference.sources import Sources, stacked
from skeif.nuisances.group_means import risk_sources
from skeif.utils.arrays import Array, Mask

SHARED_DOC = """
    It is causal if X holds every common cause of treatment and event, and of censoring and event,
    and if each row had some probability of each arm and of being followed until `at`. In `fit`, `y`
    is the time followed, and `event` says how it ended: see `censored`.

    With `entry=`, a row is at risk only after that time, on the scale of `y`. The curves are then those
    of everyone who is event-free at the first entry, also of those whose event came before their own.
    Entry must be independent of the event given X and the arm. With `subgroup=`, which is also a
    covariate, each subgroup has its own curves, and its level comes before the time in every label.
    With no `treatment` there is one curve, adjusted for censoring, and the estimate is its value.

    Parameters
    ----------{own}
    outcome_model : classifier or survival learner, default None
        Learns the hazard of the event. A classifier is fitted on a row for each row and period at
        risk; a survival learner is scikit-survival's or lifelines'. None is the default learner.
    censoring_model : classifier or survival learner, default None
        Learns the hazard of censoring, in the same way. A classifier also learns that of entering.
    at : time or list of times, default None
        When to compare the arms, in the unit of `y`: timedeltas if `y` holds them. It is required.
    contrast : {contrasts}, default "difference"
        How two arms' values are compared. Ratios get their intervals on the log scale.
    censored : level or list of levels, default None
        The values of `event` that mean censored, or [] if there are none. None takes 0, False and
        the word "censored", and warns of any other reading. The summary shows what was read.
    population : {{"all", "treated", "control"}}, default "all"
        Whom to average over. The last two need two arms; "control" is the reference.

    Attributes
    ----------
    means_ : Estimate
        The arms' own values, labelled by level or, with a list of times, by (level, time).
    curves_ : Estimate
        Each arm's {curve}, labelled (level, time), on a grid up to the last `at`. It starts where
        there have been enough events for a band.
    curve_values_ : DataFrame
        The same curves from their start, without intervals: a row per arm, and a column per time.
    at_risk_ : DataFrame
        For each arm and time, the number of rows that have entered and not yet left.
    heterogeneity_pvalue_, homogeneity_pvalue_ : float
        With `subgroup=`, two names for the joint Wald test that the result is the same in all.
    """
EVERY_CONTRAST = '{"difference", "ratio", "odds_ratio"}'


class Scores:
    """Each row's Z, F and U up to now. Their means are an arm's survival, incidence and area."""

    def __init__(self, arm: FollowUp) -> None:
        self.arm, size = arm, len(arm.inverse)
        self.survival, self.incidence, self.area = arm.start.copy(), np.zeros(size), np.zeros(size)

    def advance(self, k: Interval) -> None:
        """Add an interval to the sums of the classes below. `events` is N, and `exposure` is R."""
        z = self.survival
        if self.arm.timed:  # the whole interval, less the time that D loses within it
            h, events, exposure = k.timing
            self.area += k.length * z - (h * (k.early * z - exposure) + events)
        drops = [h * (z - exposure) + events for h, events, exposure in k.causes]
        for cause, d in enumerate(drops):
            self.survival -= d
            if cause == EVENT:
                self.incidence += d
        if k.is_last:  # rounding must not leave a trace for the logit scale
            self.survival[:] = 0
            if not self.arm.has_competing:
                self.incidence[:] = self.arm.start


def follow(arm: FollowUp, times: Sequence[float]) -> Iterator[tuple[float, Scores, Scores]]:
    """Each of `times` in order, with the scores and the plug-in there."""
    scores, plug_in, targeted = Scores(arm), Scores(arm), Scores(arm)
    for k in arm.intervals(times):
        plug_in.advance(k.expected)
        if arm.hazards.arms.method == "tmle":
            k = arm.targeted(k, targeted.survival - scores.survival) if k.causes else k
            targeted.advance(k.expected)
        scores.advance(k)
        if k.end in times:
            yield k.end, scores, plug_in


class SurvivalEffect(TimeToEventEstimand):
    """The effect on the probability of being event-free after a time.

        ψ_a = E[Z(t)],    φ = Z(t) − ψ_a,    Z(t) = 1 − Σ_k D(k),
        D(k) = h(k) · [Z(k − 1) − R(k)] + N(k),

    summed over the distinct times k ≤ t. Given X and arm a, h is the hazard, and G the probability
    of not yet being censored. N(k) = W(k) · 1{event at k} and R(k) = W(k) · 1{at risk at k}, with
    W(k) = 1{A = a} / (π_a · G(k − 1)). Unrolled, Z(t) is the usual score of augmented inverse
    probability weighting, S(t) − Σ_k S(t) / S(k) · [N(k) − h(k) · R(k)], where S is the survival.
    Neighbouring times are taken together, as an interval whose shape is that of the arm's life table.
    """

    __doc__ = (__doc__ or "") + SHARED_DOC.format(
        own="", contrasts=EVERY_CONTRAST, curve="survival"
    )

    question = questions.survival

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        return _solve(self, sample, predicted, "survival")


class RestrictedMeanEffect(TimeToEventEstimand):
    """The effect on the mean event-free time up to a limit, in the unit of `y` or else in days.

        ψ_a = E[min(T, t) under arm a] = E[U(t)],    φ = U(t) − ψ_a,    U(t) = ∫ Z(u) du,

    over 0 ≤ u ≤ t, where Z is that of `SurvivalEffect`.
    """

    __doc__ = (__doc__ or "") + SHARED_DOC.format(
        own="", contrasts='{"difference", "ratio"}', curve="survival"
    )

    question = questions.restricted_mean
    _contrasts = ("difference", "ratio")

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        return _solve(self, sample, predicted, "area")


class CumulativeIncidenceEffect(TimeToEventEstimand):
    """The effect on the probability of one cause by a time, where other causes compete with it.

        ψ_a = E[F(t)],    φ = F(t) − ψ_a,    F(t) = Σ_k D_j(k),

    where D_j is the D of `SurvivalEffect` with the hazard and the events of cause j alone, and Z
    loses the D of every cause.
    """

    __doc__ = (__doc__ or "") + SHARED_DOC.format(
        own="\n    cause : a value of event, default 1\n        The cause of interest.",
        contrasts=EVERY_CONTRAST,
        curve="cumulative incidence",
    )

    _: KW_ONLY
    cause: Any = 1

    question = questions.incidence
    _offers = ("incidence curves",)

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.cause is None or not isinstance(self.cause, Hashable):
            raise ValueError(f"cause must be one of the values of event, got {self.cause!r}.")

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        return _solve(self, sample, predicted, "incidence")


def _solve(fit: TimeToEventEstimand, sample: Any, predicted: Predictions, of: str) -> Solution:
    """Follow each cell, keep its curve, and read its "survival", "incidence" or "area" at `at`."""
    hazards, asked, cells = fit.hazards(sample), fit._times(), sample.cells
    (stops, shown), curve = fit._grid(sample), of if of == "incidence" else "survival"
    population = Population(hazards, predicted, list(stops))
    labels = [_label(*cell.key, stops[time]) for cell in cells for time in shown]
    rows, censoring = np.empty((len(labels), len(sample))), np.zeros(len(sample))
    areas: Any = {}
    plug_ins: Any = {}
    heights, lost = [], []
    for number, arm in enumerate(population.follow_ups(timed=of == "area")):
        for time, scores, plug_in in follow(arm, list(stops)):
            height, influence = arm.mean(getattr(scores, curve))
            heights.append(height)
            if time in shown:
                rows[number * len(shown) + shown.index(time)] = influence
            if time in asked:
                plug_ins[*arm.cell.key, asked[time]] = arm.average(getattr(plug_in, of))
            if time in asked and of == "area":
                area = sample.estimate(*arm.mean(scores.area)).within((0, time))
                areas[*arm.cell.key, asked[time]] = area.with_value(np.clip(area.value, 0, time))
        censoring += arm.censoring_weights()
        lost.append(arm.share_lost(plug_in.survival))

    banded = np.isin(list(stops), shown)
    possible = _possible(np.reshape(heights, (len(cells), -1)), banded, curve == "incidence")
    curves = on_logit_scale(sample.estimate(possible[:, banded].ravel(), rows.T, labels))
    if of != "area":
        curves = _with_risks(curves, hazards, population.inverses, asked, curve == "incidence")
    extras = {"curves_": curves, "curve_values_": possible, "_share_lost": np.array(lost)}
    extras["weighting_"] = population.table(censoring)
    keys = [(*cell.key, at) for cell in cells for at in asked.values()]
    return _compared(fit, sample, areas or {k: curves[_label(*k)] for k in keys}, plug_ins, extras)


def _label(*parts: Any) -> Any:
    return parts if len(parts) > 1 else parts[0]


def _with_risks(
    curves: Estimate,
    hazards: Hazards,
    inverses: list[Array],
    asked: Mapping[float, Any],
    cause: bool,
) -> Estimate:
    """The curves, whose points at the `asked` times know if they rest on few events."""
    sample = hazards.sample
    found: dict[Any, Sources] = {}
    for time, label in asked.items():
        endings = replace(hazards, horizon=time).endings_at(sample.y)
        events = endings == (EVENT if cause else OUTLASTS)
        seen = (endings != CENSORED) & (sample.entry is None or sample.entry < time)
        followed = [inverses[cell.code] * (cell.group & seen) for cell in sample.cells]
        points = [_label(*cell.key, label) for cell in sample.cells]
        # Censoring makes the effective size rough, so it serves only where nothing else does.
        mean = partial(_entry, curves, points)
        found |= zip(
            points, risk_sources(sample, mean, followed, events, below=FEW_EVENTS), strict=True
        )
    return with_sources(curves, stacked([found.get(label, {}) for label in curves.labels]))


def _entry(curves: Estimate, labels: list[Any], position: int) -> Estimate:
    return curves[labels[position]]


def _possible(curves: Array, banded: Mask, increasing: bool) -> Array:
    """The nearest monotone probabilities, which are never further from the truth.

    The times that have too few events for a band give way to the others.
    """
    shape = {"sample_weight": np.where(banded, 1, 1e-12), "increasing": increasing}
    return np.array([isotonic_regression(each, y_min=0.0, y_max=1.0, **shape) for each in curves])


def _compared(
    fit: TimeToEventEstimand, sample: Sample, means: Any, plug_ins: Any, extras: dict[str, Any]
) -> Solution:
    """Each arm against the reference, in each subgroup and at each time, or else the values alone."""

    def labelled(values: Mapping[tuple[Any, ...], Any], first: int = 0) -> Any:
        """One time is left unnamed, and so are the parts before the `first`."""
        parts = {key[first : -1 if np.ndim(fit.at) == 0 else None]: v for key, v in values.items()}
        return parts[()] if () in parts else gather({_label(*key): v for key, v in parts.items()})

    extras = {"means_": labelled(means), **extras}
    if "treatment" not in sample:
        return Solution(extras["means_"], labelled(plug_ins), extras)
    contrast, is_ratio = CONTRASTS[fit.contrast], fit.contrast != "difference"
    upper = 1 - 1e-12 if fit.contrast == "odds_ratio" else np.inf
    for (*cell, time), mean in means.items():
        if is_ratio and not 1e-12 * mean.limits[1] < mean.value < upper:
            raise ValueError(
                f"contrast={fit.contrast!r} needs every arm's value to be "
                f"{'between 0 and 1' if upper < 1 else 'positive'}, but that of {_label(*cell)!r} at "
                f'{time} is {mean.value:.4g}. Use contrast="difference", or another time.'
            )
    arms = sample["treatment"]
    base = arms.levels[arms.reference]

    def compare(values: Any) -> Any:
        others = (key for key in means if key[0] != base)
        compared = {key: contrast(values[key], values[base, *key[1:]]) for key in others}
        return labelled(compared, first=int(len(arms.others) == 1))

    effect = compare(means).against(float(is_ratio), log_scale=is_ratio)
    return Solution(effect, compare(plug_ins), extras)
