"""Differences between arms at each of several points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skeif.data import Variable
from skeif.inference.labels import by_level_and_point, gather


def against_reference(arms: Variable, parts: Mapping[float, Sequence[Any]], single: bool) -> Any:
    """Each point's estimates or numbers by arm, less the reference's.

    The labels name the level only if several are compared, and the point unless it is `single`.
    """
    effects = {
        point: [np.subtract(values[code], values[arms.reference]) for code in arms.others]
        for point, values in parts.items()
    }
    if len(arms.others) == 1:
        return gather({point: each[0] for point, each in effects.items()}, single)
    return by_level_and_point([arms.levels[code] for code in arms.others], effects, single)
