"""Work that fits of one estimand to several outcomes of one table need do only once."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from skeif.exceptions import recorded, silenced, warn

T = TypeVar("T")


class Shared:
    """The latest result of each step, with what it was made from and what it warned of.

    It serves clones of one seeded estimand, given the same arguments but for the outcome. So a
    step's inputs need list only what the outcome might change.
    """

    def __init__(self, active: bool = True) -> None:
        self.active = active
        self._done: dict[Hashable, tuple[Sequence[Any], Any, list[Warning]]] = {}

    def once(self, step: Hashable, inputs: Sequence[Any], compute: Callable[[], T]) -> T:
        """`compute()`, or its last result if the inputs are the same. No caller may change that."""
        if not self.active:
            return compute()
        done = self._done.get(step)
        if done is None or not _same(done[0], inputs):
            with recorded() as found, silenced():
                done = self._done[step] = inputs, compute(), found
        result: T = done[1]
        for each in done[2]:
            warn(str(each), type(each))
        return result

    def close(self) -> None:
        """Free what was kept, even if a fit still holds its sample."""
        self.active, self._done = False, {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Shared, (False,)  # another process would keep nothing for the next fit


UNSHARED = Shared(active=False)


def _same(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if type(one) is not type(other):
        return False
    if isinstance(one, np.ndarray):
        return one.dtype == other.dtype and np.array_equal(one, other)
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    return isinstance(one, str | int | float) and one == other
