"""Effects on a time to an event: survival, the restricted mean, and the incidence of one cause."""

from collections.abc import Hashable
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from skeif.base import Solution, parameters
from skeif.crossfit import Predictions
from skeif.data import Sample
from skeif.estimands.average_effects.average_effect import CONTRASTS
from skeif.estimands.survival import questions
from skeif.estimands.survival.base import Followed, TimeToEventEstimand
from skeif.inference.labels import by_level_and_point, gather

SHARED_DOC = """
    It is causal if X holds every common cause of treatment and event, and of censoring and event,
    and if each row had some probability of each arm and of being followed until `at`. In `fit`, `y`
    is the time followed, and `event` says how it ended: see `censored`.

    Parameters
    ----------{own}
    outcome_model : classifier or survival learner, default None
        Learns the hazard of the event. A classifier is fitted on a row for each row and period at
        risk; a survival learner is scikit-survival's or lifelines'. None is the default learner.
    censoring_model : classifier or survival learner, default None
        Learns the hazard of censoring, in the same way.
    at : time or list of times, default None
        When to compare the arms, in the unit of `y`: timedeltas if `y` holds them. It is required.
    contrast : {contrasts}, default "difference"
        How two arms' values are compared. Ratios get their intervals on the log scale.
    censored : level or list of levels, default None
        The values of `event` that mean censored, or [] if there are none. None takes 0, False and
        the word "censored", and warns of any other reading. The summary shows what was read.

    Attributes
    ----------
    means_ : Estimate
        The arms' own values, labelled by level or, with a list of times, by (level, time).
    curves_ : Estimate
        Each arm's {curve}, labelled (level, time), on a grid up to the last `at`. It starts where
        there have been enough events for a band.
    curve_values_ : DataFrame
        The same curves from time 0, without intervals: a row per arm, and a column per time.
    at_risk_ : DataFrame
        For each arm and time, the number of rows followed at least that long.
    weighting_ : DataFrame
        Each row's arm, probability of that arm, whether it was clipped, and weights.
    """
EVERY_CONTRAST = '{"difference", "ratio", "odds_ratio"}'


class SurvivalEffect(TimeToEventEstimand):
    """The effect on the probability of being event-free after a time.

        ψ_a = E[S(t)],    φ = S(t) − Σ_k W(k) · S(t) / S(k) · dM(k) − ψ_a,

    summed over the distinct times k ≤ t. Given X and arm a, h is the hazard, S the survival, and G
    the probability of not yet being censored. W(k) = 1{A = a} / (π_a · G(k − 1)), and
    dM(k) = 1{at risk at k} · (1{event at k} − h(k)).
    """

    __doc__ = (__doc__ or "") + SHARED_DOC.format(
        own="", contrasts=EVERY_CONTRAST, curve="survival"
    )

    question = questions.survival

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_choice("contrast", self.contrast, tuple(CONTRASTS))

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        return _compared(self, sample, self.follow(sample, predicted, "survival"))


class RestrictedMeanEffect(TimeToEventEstimand):
    """The effect on the mean event-free time up to a limit, in the unit of `y` or else in days.

        ψ_a = E[min(T, t) under arm a] = ∫ E[S(u)] du,    φ = ∫ φ_u du,

    over 0 ≤ u ≤ t, where S and φ_u are those of `SurvivalEffect` at the time u.
    """

    __doc__ = (__doc__ or "") + SHARED_DOC.format(
        own="", contrasts='{"difference", "ratio"}', curve="survival"
    )

    question = questions.restricted_mean

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_choice("contrast", self.contrast, ("difference", "ratio"))

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        return _compared(self, sample, self.follow(sample, predicted, "area"))


class CumulativeIncidenceEffect(TimeToEventEstimand):
    """The effect on the probability of one cause by a time, where other causes compete with it.

        ψ_a = E[F_j(t)],    φ = F_j(t) + Σ_k W(k) · [dM_j(k) − R(k) · dM(k)] − ψ_a,

    with W and dM as in `SurvivalEffect`, for any cause. dM_j is that of cause j alone, and R(k) is
    the probability of cause j by t for a row that is event-free after k.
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
        parameters.check_choice("contrast", self.contrast, tuple(CONTRASTS))
        if self.cause is None or not isinstance(self.cause, Hashable):
            raise ValueError(f"cause must be one of the values of event, got {self.cause!r}.")

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        return _compared(self, sample, self.follow(sample, predicted, "incidence"))


def _compared(estimand: TimeToEventEstimand, sample: Sample, arms: Followed) -> Solution:
    """Each arm against the reference at each time. One time, or one pair of arms, is left unnamed."""
    treatment, single = sample["treatment"], np.ndim(estimand.at) == 0
    contrast, is_ratio = CONTRASTS[estimand.contrast], estimand.contrast != "difference"
    upper = 1 - 1e-12 if estimand.contrast == "odds_ratio" else np.inf
    for time, values in arms.values.items() if is_ratio else ():
        for level, each in zip(treatment.levels, values, strict=True):
            if not 1e-12 * each.limits[1] < each.value < upper:
                raise ValueError(
                    f"contrast={estimand.contrast!r} needs every arm's value to be "
                    f"{'between 0 and 1' if upper < 1 else 'positive'}, but that of {level!r} at "
                    f'{time} is {each.value:.4g}. Use contrast="difference", or another time.'
                )

    def compare(by_time: dict[Any, list[Any]]) -> Any:
        pairs = {
            time: [contrast(values[code], values[treatment.reference]) for code in treatment.others]
            for time, values in by_time.items()
        }
        if len(treatment.others) == 1:
            return gather({time: only for time, (only,) in pairs.items()}, single)
        return by_level_and_point([treatment.levels[c] for c in treatment.others], pairs, single)

    effect = compare(arms.values).against(float(is_ratio), log_scale=is_ratio)
    means = by_level_and_point(treatment.levels, arms.values, single)
    return Solution(effect, compare(arms.plug_ins), {"means_": means, **arms.extras})
