"""Whether a log holds enough rows that did what a policy would do."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import Sample
from skeif.estimands.who_benefits.policies import ONLY, UNLOGGED, Policy
from skeif.exceptions import OverlapWarning, warn
from skeif.nuisances.propensity import floor_for
from skeif.utils.arrays import Array, effective_size

# A policy's rows are too few if they are worth less than this number, and this share of the log.
FEW_ROWS, SMALL_SHARE = 20, 0.1
# Learned probabilities are noisy and clipped, so they get more room than known ones.
MOST_UNSUPPORTED = {"known": 0.01, "learned": 0.05}
USUAL_MEAN_WEIGHT = {"known": (0.95, 1.1), "learned": (0.75, 1.5)}
ADVICE = (
    "The value then rests on the outcome model, and its interval may miss. Keep the policy closer "
    "to the one that made the log, or log more exploration. support_ shows the details."
)


def judge_support(
    sample: Sample,
    policies: Mapping[Any, Policy],
    weights: Mapping[Any, Array],
    chances: Mapping[int, Array] | None,
    kind: str,
) -> pd.DataFrame:
    """The table `support_`, and a warning for each policy that the log cannot judge.

    `chances` are the log's probabilities of every level, if they are at hand, and of this `kind`.
    """
    rows = {}
    for name, policy in policies.items():
        counted = sample.weights * weights[name]
        unsupported, expected = _reach(sample, policy, chances, kind)
        label = "policy" if name is ONLY else name
        rows[label] = {
            "rows": np.count_nonzero(counted),
            "effective_size": effective_size(counted) if counted.any() else 0.0,
            "mean_weight": counted.mean(),
            "max_weight_share": counted.max() / counted.sum() if counted.any() else np.nan,
            "unsupported": unsupported,
        }
        subject = "The policy" if name is ONLY else f"The policy {name!r}"
        if doubt := _doubt(sample, weights[name], rows[label], expected, kind):
            warn(f"{subject} {doubt}", OverlapWarning)
    index = pd.Index(list(rows), name="policy", tupleize_cols=False)
    return pd.DataFrame(list(rows.values()), index)


def _reach(
    sample: Sample, policy: Policy, chances: Mapping[int, Array] | None, kind: str
) -> tuple[float, float]:
    """The share of the policy's choices that the log could hardly make, and the size to expect.

    That is n / E[Σ q_a² / π_a]. Unlike the effective size, it sees the heavy rows that were not drawn.
    """
    used, count = policy.used, np.count_nonzero(sample.weights)
    unsupported = sample.average(policy.share(UNLOGGED)) if UNLOGGED in used else 0.0
    if chances is None:
        return float(unsupported or np.nan), np.inf
    squares = 0.0
    for code in set(used) - {UNLOGGED}:
        share, mask = policy.share(code), sample["treatment"].masks[code]
        least = share / count  # below it, not one such row is expected even if all rows were alike
        if kind == "learned":
            rare = min(floor_for("auto", sample, mask), 0.02 * sample.average(mask))
            least = np.maximum(least, rare)
        unsupported += sample.average(share * (chances[code] < least))
        squares += sample.average(share**2 / np.maximum(chances[code], least + 1e-300))
    return float(unsupported), count / squares if squares else 0.0


def _doubt(
    sample: Sample, weight: Array, found: Mapping[str, float], expected: float, kind: str
) -> str | None:
    where = "goes where the log has almost no data:"
    count, unsupported = effective_size(sample.weights), found["unsupported"]
    if unsupported > MOST_UNSUPPORTED[kind] + (kind == "learned") / np.sqrt(count):
        return f"{where} {unsupported:.0%} of its choices had next to no chance there. {ADVICE}"
    if (size := min(found["effective_size"], expected)) < min(FEW_ROWS, SMALL_SHARE * count):
        return (
            f"{where} {found['rows']:,} rows did as it might, and after weighting the log counts as "
            f"about {size:.0f}. {ADVICE}"
        )
    # The weights have a mean of 1, less the share of the policy's choices that the log never makes.
    mean, (lowest, highest) = sample.mean(weight), USUAL_MEAN_WEIGHT[kind]
    if mean.value + 3 * mean.stderr / np.sqrt(mean.value) < lowest:
        return (
            f"{where} its weights have a mean of {mean.value:.2f} and not 1, so the log lacks about "
            f"{1 - mean.value:.0%} of its choices, or the propensities are wrong. {ADVICE}"
        )
    if mean.value - 4 * mean.stderr > highest:
        return (
            f"agrees with the log {mean.value:.2g} times as often as the propensities allow, so its "
            "value may be biased. Check that they are the probabilities with which the levels were "
            "drawn, and that the policy was made without a look at the logged levels. The log's own "
            "value is logged_value_."
        )
    return None
