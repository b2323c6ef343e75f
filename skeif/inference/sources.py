"""What an estimate is made of, where that says more than its influence does.

Influence values cannot show how far a risk with no event may be from zero, or that two clusters
which happen to agree carry a whole arm. So an estimate keeps its derivatives in such *sources*, and
arithmetic applies the chain rule to those too. A source has m parts, and the derivatives in them
have the estimate's shape followed by m.
"""

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from skeif.utils.arrays import Array

Sources = Mapping[Any, Any]
NONE: Sources = MappingProxyType({})
T = TypeVar("T")


def of_kind(sources: Sources, kind: type[T]) -> dict[T, Array]:
    return {source: slopes for source, slopes in sources.items() if isinstance(source, kind)}


def added(terms: Iterable[tuple[Sources, ArrayLike]]) -> Sources:
    """Those of a sum of estimates, each times its factor, which has the sum's shape."""
    found: dict[Any, Array] = {}
    for sources, factor in terms:
        for source, slopes in sources.items():
            found[source] = found.get(source, 0.0) + np.expand_dims(factor, -1) * slopes
    return _used(found)


def mapped(matrix: Any, sources: Sources) -> Sources:
    """Those of `matrix @ vector`."""
    return _used({source: matrix @ slopes for source, slopes in sources.items()})


def taken(sources: Sources, entries: Any) -> Sources:
    """Those of some entries of a vector."""
    return _used({source: slopes[entries] for source, slopes in sources.items()})


def stacked(entries: Sequence[Sources]) -> Sources:
    """Those of a vector, from its entries'."""
    found: dict[Any, Array] = {}
    for position, sources in enumerate(entries):
        for source, slopes in sources.items():
            if source not in found:
                found[source] = np.zeros((len(entries), len(slopes)))
            found[source][position] = slopes
    return found


def _used(sources: Sources) -> Sources:
    return {source: slopes for source, slopes in sources.items() if abs(slopes).sum() > 0}
