"""The form of a case. Each module named `*_cases.py` beside this one lists its `CASES`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from skeif import Estimate
from skeif.datasets import Simulation


@dataclass(frozen=True)
class Target:
    """One quantity whose interval is checked, under every method that its estimand offers.

    `truth(data.truth, fit)` is its true value: a number, or one per label. `read(fit)` is its
    `Estimate`, by default `result_`. `roles` are further arguments of `fit`.
    """

    name: str
    estimand: Any
    truth: Callable[[Mapping[str, Any], Any], Any]
    read: Callable[[Any], Estimate] | None = None
    roles: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Case:
    """Targets on the same draws of `simulate(n, random_state=draw)`.

    The later targets get the first one's `predictions_`, so they must share nuisances with it.
    """

    name: str
    simulate: Callable[..., Simulation]
    targets: Sequence[Target]


def all_cases() -> dict[str, Case]:
    paths = sorted(Path(__file__).parent.glob("*_cases.py"))
    modules = [import_module(f"{__package__}.{path.stem}") for path in paths]
    return {case.name: case for module in modules for case in module.CASES}
