"""A strategy's means in all periods, as one curve."""

from collections.abc import Sequence

import numpy as np
from sklearn.isotonic import isotonic_regression

from skeif.estimands.strategies.stages import Stages
from skeif.inference import Estimate
from skeif.inference.estimate import with_sources
from skeif.inference.limits import PROBABILITY
from skeif.nuisances.group_means import risk_sources
from skeif.utils.arrays import binary_limits

FEW_EVENTS = 10  # among the followers. Their effective size is rough, and serves only below this.


def point(stages: Stages, mean: Estimate) -> Estimate:
    """The mean at a horizon, with its limits. An early risk knows if it rests on few events."""
    sample, counted = stages.sample, stages.sample.weights > 0
    if not sample.histories.of_events:
        return mean.within(binary_limits(stages.y[counted]))
    if stages.end < sample.histories.last:
        weights = stages.weights()[-1] / np.where(counted, sample.weights, 1)
        risk = mean.with_value(np.clip(mean.value, *PROBABILITY))
        (sources,) = risk_sources(
            sample, lambda _: risk, [weights], stages.y == 1, below=FEW_EVENTS
        )
        mean = with_sources(mean, sources)
    return mean.within(PROBABILITY)


def curve(points: Sequence[Estimate], of_risks: bool) -> list[Estimate]:
    """The points or, for risks, the nearest that never fall and that end in the last, the result."""
    *earlier, last = points
    values = np.array([each.value for each in points])
    if not (of_risks and earlier and np.isfinite(values).all()):
        return list(points)
    top = min(last.value, 1.0)
    rising = isotonic_regression(values[:-1], y_min=min(top, 0.0), y_max=top)
    # A risk that the last one pulls down is no surer than that one.
    return [
        last
        if value == last.value != own.value and last.stderr > own.stderr
        else own.with_value(value)
        for own, value in zip(earlier, rising, strict=True)
    ] + [last]
