"""Who followed each strategy, and the period in which too few were left to stand for everyone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skeif.estimands.strategies.stages import Stages
from skeif.exceptions import OverlapWarning, warn
from skeif.utils.arrays import Array, effective_size

FEW_FOLLOWERS = 20  # in effective size: below it, the standard error is itself a guess
FEW_CLUSTERS = 10
UNLIKELY = 0.02  # of the usual probability of following through a period
# Shares of the population: for which a stage is impossible, unlikely, and that no follower stands for.
MOST_IMPOSSIBLE, MOST_UNLIKELY, MOST_UNREPRESENTED = 0.02, 0.05, 0.25


def followers_table(strategies: Sequence[Stages]) -> pd.DataFrame:
    """`followers_`: a row for each strategy, period and unit at risk that has followed so far."""
    sample, parts = strategies[0].sample, []
    names = pd.Index(list(sample.assigned), dtype=object, tupleize_cols=False)
    for code, stages in enumerate(strategies):
        units, followed, probability, floor = followers = stages.followers()
        # A period with two stages is shown at its first, where its outcome is seen.
        shown = (followed & stages.at_risk[: len(floor), units])[:: stages.per_period]
        period, column = np.nonzero(shown)
        own = stages.per_period * period, column
        columns = {
            "strategy": pd.Categorical.from_codes(np.full(len(period), code), names),
            "period": pd.Categorical.from_codes(
                period, pd.Index(sample.panel.periods), ordered=True
            ),
            "propensity": probability[own],
            "clipped": (probability < floor[:, None])[own],
            "weight": (followers.weights * sample.weights[units])[own],
        }
        parts.append(pd.DataFrame(columns, index=sample.panel.units[units[column]]))
    return pd.concat(parts)


def warn_of_support(strategies: Sequence[Stages]) -> None:
    """Warn once, with the first period in which each strategy lacks support."""
    found = [
        f"The support of the strategy {stages.strategy!r} runs out in period {text}."
        for stages in strategies
        if (text := _shortfall(stages))
    ]
    if found:
        warn(
            f"Weak overlap. {' '.join(found)} From there the estimate rests on extrapolation by the "
            "outcome model, and its interval may be too narrow. Use fewer periods, or strategies "
            "closer to what was done. skeif.diagnostics.overlap shows the details.",
            OverlapWarning,
        )


def _shortfall(stages: Stages) -> str | None:
    """The first period without support, and the reason."""
    sample, impossible, unlikely = stages.sample, 0.0, 0.0
    before: Array = np.array(sample.weights)
    for t, weight in enumerate(stages.weights()):
        period = stages.periods[t // stages.per_period]
        follows, probability, at_risk = stages.follows[t], stages.probability[t], stages.at_risk[t]
        own = weight[at_risk & (weight > 0)]
        size = effective_size(own) if len(own) else 0.0
        # Where most have had their event, few followers are needed for the rest.
        needed = FEW_FOLLOWERS * (1 - sample.average(follows & ~at_risk))
        if not len(own):
            return f"{period.text}: no unit has followed it that far"
        if size < needed:
            return (
                f"{period.text}: {len(own)} unit(s) have followed it that far, and they count as "
                f"{size:.0f} after weighting"
            )
        if sample.design.unit == "cluster":
            held, count = sample.design.n_units_among(weight > 0), sample.design.n_units
            if held < max(min(FEW_CLUSTERS, count / 3), 2):
                return f"{period.text}: its followers lie in only {held} of the {count} clusters"
        facing = before * at_risk / before.sum()
        usual = facing @ follows / facing.sum()
        impossible += facing @ (probability == 0)
        unlikely += facing @ (probability < UNLIKELY * usual)
        if impossible > MOST_IMPOSSIBLE or unlikely > MOST_UNLIKELY + 1 / np.sqrt(len(sample)):
            return (
                f"{period.text}: by then it asks of {min(unlikely, 1):.0%} of the units what next to "
                "none with their history did"
            )
        represented = sample.mean(weight / np.where(weight > 0, sample.weights, 1))
        if represented.value + 3 * represented.stderr < 1 - MOST_UNREPRESENTED:
            return (
                f"{period.text}: after weighting, its followers stand for only "
                f"{represented.value:.0%} of the units"
            )
        before = weight
    return None
