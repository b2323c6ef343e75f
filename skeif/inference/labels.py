"""Put estimates, or plain numbers, together under their labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skeif.inference.estimate import Estimate


def gather(parts: Mapping[Any, Any], single: bool = False) -> Any:
    """Labelled estimates or numbers as a vector, or the only one of them if `single`."""
    first = next(iter(parts.values()))
    if single:
        return first
    return Estimate.stack(parts) if isinstance(first, Estimate) else np.array(list(parts.values()))


def by_level_and_point(
    levels: Sequence[Any], parts: Mapping[Any, Sequence[Any]], single: bool
) -> Any:
    """Each point's values by level as one vector, level first. A `single` point is left unnamed."""
    pairs = ((code, level, point) for code, level in enumerate(levels) for point in parts)
    return gather({level if single else (level, p): parts[p][code] for code, level, p in pairs})
