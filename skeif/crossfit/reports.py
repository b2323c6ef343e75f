"""Find what a fitted learner says of the columns that it left out."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any


def reporters(value: Any, is_direct: bool, depth: int = 8) -> Iterator[tuple[Any, bool]]:
    """The parts of fitted learners that report, and whether they saw the columns as they came."""
    if not depth or isinstance(value, type):
        return
    if isinstance(value, list | tuple):
        for each in value[:20]:  # the members of a large ensemble are alike
            yield from reporters(each, is_direct, depth - 1)
    elif "unused_columns_" in (held := getattr(value, "__dict__", {})):
        yield value, is_direct
    elif hasattr(value, "fit"):
        is_direct = is_direct and len(held.get("steps", ())) < 2
        for each in held.values():
            yield from reporters(each, is_direct, depth - 1)


def reports_only(learner: Any) -> list[SimpleNamespace]:
    """What takes the place of a learner that is not kept. The position -1 cannot be traced."""
    return [
        SimpleNamespace(
            unused_columns_={j if direct else -1: why for j, why in part.unused_columns_.items()},
            numeral_columns_=getattr(part, "numeral_columns_", ()) if direct else (),
        )
        for part, direct in reporters(learner, True)
    ]
