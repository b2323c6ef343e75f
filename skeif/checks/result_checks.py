"""Errors and warnings about a finished estimate that would mislead."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skeif.crossfit import Nuisance
from skeif.data import Sample
from skeif.design.strata import Strata
from skeif.design.two_way import TwoWay
from skeif.exceptions import warn
from skeif.inference import Estimate
from skeif.utils.arrays import Array

FEW_CLUSTERS = 10


def warn_if_determined(
    sample: Sample, nuisances: Sequence[Nuisance], losses: Mapping[str, float], result: Estimate
) -> None:
    """Warn of an effect that is zero because the features give the outcome away."""
    outcome = [
        losses[name] for each in nuisances if each.target is sample.y for name in each.scored
    ]
    if not outcome or "treatment" not in sample or np.isnan(result.null).any():
        return
    negligible = 1e-3 * np.nanstd(sample.y[sample.weights > 0][:10_000])
    if max(outcome) < negligible**2 and np.all(np.abs(result.value - result.null) < negligible):
        warn(
            "The outcome is predicted without error, and the effect is zero. Look for columns that "
            "give it away together, as a value before and a value after give their change, and "
            "drop what was measured after the treatment. With cv=1, the learner may have memorised it."
        )


def check_result(name: str, result: Estimate, stderr: Any) -> None:
    value, labels = result.value, result.labels
    if not (np.isfinite(value).all() and np.isfinite(stderr).all()):
        raise ValueError(
            f"{name} is not finite on these data (estimate {value}, standard error {stderr}): its "
            "formula divides by zero or overflows. The usual causes are a predicted probability of "
            'zero, which clip="auto" prevents, and a treatment or instrument with no variation '
            "left given X."
        )
    flat = np.atleast_1d(stderr <= 1e-14 * np.abs(value))
    if (eventless := flat & result._has_few_events).any():
        warn(
            f"The standard error of {name} is zero{_where(labels, eventless)}: in the rows that "
            "inform it, the event never happens or always does. Report conf_int(), which allows for "
            "that. If the outcome is a measurement and not a yes or no, that interval means nothing."
        )
    scheme = result._design.scheme
    if flat.all() and isinstance(scheme, Strata) and scheme.is_census(result._design.counted):
        warn(
            f"The standard error of {name} is zero, since by population_size every unit was drawn. "
            "To allow for chance in what happened to them, as an effect must, leave it out."
        )
    elif (flat := flat & ~eventless).any():
        warn(
            f"The standard error of {name} is zero{_where(labels, flat)}: nothing varies in the "
            "rows that inform it, as beyond the range of the data. The interval there understates "
            "the uncertainty."
        )


def warn_of_few_clusters(name: str, result: Estimate) -> None:
    """Warn of an entry that few of the clusters inform, or whose two-way variance cancels."""
    scheme = result._design.scheme
    if isinstance(scheme, TwoWay) and (lost := scheme.cancels(result._variance.deviations)).any():
        warn(
            f"The two-way variance of {name}{_where(result.labels, lost)} is negative or nearly "
            "zero, which happens by accident with few clusters. The larger of the two one-way "
            "standard errors is given in its place."
        )
    if result._design.unit == "row":
        return
    informing, count = result._variance.informing().sum(axis=0), result._design.n_units
    few = (informing > 1) & (informing < min(FEW_CLUSTERS, count / 3))
    if few.any():
        warn(
            f"{name} rests on as few as {informing[few].min()} of the {count} clusters"
            f"{_where(result.labels, few)}, so its standard error is only a rough guide. Merge "
            "small levels, so that each has more clusters."
        )


def warn_if_out_of_range(fit: Any, result: Estimate) -> None:
    """Warn where the limits cut an interval down to a point, which would look like certainty."""
    beyond = np.abs(result.value - np.clip(result.value, *result.limits))
    outside = np.atleast_1d(beyond > 1.96 * fit.stderr_ + 1e-9)
    if outside.any():
        name, offered = type(fit).__name__, "tmle" in getattr(fit, "methods", ())
        tmle = ', or method="tmle", which stays in range' * (offered and fit.method != "tmle")
        warn(
            f"{name} and its whole interval lie beyond what is possible"
            f"{_where(result.labels, outside)}, so conf_int shows only the nearest limit. Use a "
            f"classifier for a binary outcome{tmle}."
        )


def _where(labels: Any, found: Array) -> str:
    return f" at {[labels[j] for j in np.flatnonzero(found)]}" if labels else ""


def warn_of_event_codes(sample: Sample) -> None:
    """Warn if the outcome is a yes or no in other codes than 0 and 1, such as 1 and 2.

    A ratio of means depends on where the outcome's zero lies, which a difference does not.
    """
    lower, upper = sample.bounds or (0, 1)
    if lower != 0 and (upper - lower == 1 or (lower, upper) == (-1, 1)):
        warn(
            f"y holds only {lower:g} and {upper:g}, so the ratio of its means is not a risk ratio. "
            f"If they are codes for no and yes, pass y == {upper:g} or y == {lower:g}, whichever is "
            "the event."
        )
