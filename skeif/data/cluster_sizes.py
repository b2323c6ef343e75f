"""What keeps the size of a randomised cluster out of the adjustment of a ratio metric."""

from typing import Any

import numpy as np

from skeif.data.probe import varies_within
from skeif.data.variables import Variable
from skeif.design.sampling import Design
from skeif.utils.arrays import Array


def size_factors(design: Design, arms: Variable) -> list[Array] | None:
    """For each arm, its usual rows per cluster over those of each row's own cluster.

    The treatment may add rows to a cluster. So its predicted total must count its arm's usual number
    of rows and not its own, or the adjustment would remove a part of the effect. It is None unless
    whole clusters of unequal size lie in one arm.
    """
    if (clusters := design.clusters) is None:
        return None
    rows: Any = slice(None) if design.counted is None else design.counted
    counts = np.bincount(clusters, design.counted)[clusters]
    if not np.ptp(counts[rows]) or varies_within(arms.values[rows], clusters[rows]).any():
        return None
    counts, weights = np.maximum(counts, 1.0), 1.0 if design.weights is None else design.weights
    return [np.sum(weights * m) / np.sum(weights * m / counts) / counts for m in arms.masks]
