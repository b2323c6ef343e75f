"""Checks of constructor parameters, run when `fit` is called."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from skeif.learners.tuning import stands_for_default


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    value = value.item() if isinstance(value, np.generic) else value
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        shown = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {shown}, got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")


def check_n_jobs(value: Any) -> None:
    if value is not None and (not isinstance(value, Integral) or value == 0):
        raise ValueError(f"n_jobs must be None or an int other than 0, got {value!r}.")


def check_clip(value: Any) -> None:
    if value is None or (isinstance(value, str) and value == "auto"):
        return
    if not isinstance(value, Real) or not 0 <= float(value) < 0.5:
        raise ValueError(
            f'clip must be "auto", None, or a floor from 0 to below 0.5 such as 0.01; got {value!r}.'
        )


def check_learner(name: str, value: Any) -> None:
    if isinstance(value, type):
        raise TypeError(f"{name} must be an instance, got the class. Pass {value.__name__}().")
    is_default = stands_for_default(value)
    if not is_default and not (hasattr(value, "fit") and hasattr(value, "get_params")):
        raise TypeError(
            f"{name} must be a scikit-learn estimator, or None for the default; got {value!r}."
        )


def read_points(
    name: str, value: Any, lower: float = -np.inf, upper: float = np.inf
) -> list[float]:
    """A parameter that takes a number or a list of them, each strictly inside the bounds."""
    given = list(value) if np.ndim(value) == 1 else [value]
    given = [
        each.item() if isinstance(each, np.ndarray) and not each.ndim else each for each in given
    ]
    if not given or not all(
        isinstance(each, Real) and lower < float(each) < upper for each in given
    ):
        wanted = "finite" if lower == -np.inf else f"above {lower:g}"
        wanted += f" and below {upper:g}" if upper < np.inf else ""
        raise ValueError(f"{name} must be a number or a list of numbers, {wanted}; got {value!r}.")
    if len(set(given)) < len(given):
        raise ValueError(f"{name} holds the same value twice: {value!r}. Give each once.")
    return [float(each) for each in given]


def check_grid(grid: Any, values: str, one: str = "one") -> None:
    """A curve's points. A lone whole number is refused, since it may be meant as their count."""
    if isinstance(grid, Integral):
        raise ValueError(
            f"grid must list {values}, got the number {grid}. For that {one} pass [{grid}], "
            f"and for that many, np.linspace(lowest, highest, {grid})."
        )
    if grid is not None:
        read_points("grid", grid)


def check_bandwidth(width: Any) -> None:
    if width is not None and not (isinstance(width, Real) and 0 < float(width) < np.inf):
        raise ValueError(f"bandwidth must be None or a positive number, got {width!r}.")


def draw_seed(random_state: Any) -> int:
    """One integer for everything random in a fit, so that no worker draws its own."""
    if isinstance(random_state, Integral) and 0 <= int(random_state) < 2**32:
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int((random_state or np.random).randint(2**31 - 1))
    raise ValueError(
        f"random_state must be None, an int from 0 to 2**32 - 1, a RandomState or a Generator; "
        f"got {random_state!r}."
    )
