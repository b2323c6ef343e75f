"""The errors and warnings that skeif raises."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

__all__ = [
    "LearnerWarning",
    "NotPathwiseDifferentiableError",
    "OverlapWarning",
    "SkeifWarning",
    "WeakInstrumentWarning",
]
# What several messages say of a covariate that decides the treatment.
CUTOFF = (
    "If a cutoff in a covariate decides who is treated, always or mostly, the design is a regression "
    "discontinuity. Fit RegressionDiscontinuity, with that covariate as running=. For any other "
    "estimand, dropping the covariate would hide this message and leave the estimate confounded."
)


class NotPathwiseDifferentiableError(ValueError):
    """The quantity has no influence function of finite variance, so no root-n estimator."""


class SkeifWarning(UserWarning):
    """Base of every warning from skeif: the number returned needs a second look."""


class OverlapWarning(SkeifWarning):
    """The data hold few rows like those that the estimand asks about."""


class WeakInstrumentWarning(SkeifWarning):
    """The instrument barely moves the treatment, so the usual interval is unreliable."""


class LearnerWarning(SkeifWarning):
    """A learner ignores the weights, did not converge, or predicts worse than a constant."""


# Unlike warnings.catch_warnings, this is safe when fits run in threads.
_silent = ContextVar("silent", default=False)
_record: ContextVar[list[Warning] | None] = ContextVar("record", default=None)


@contextmanager
def recorded() -> Iterator[list[Warning]]:
    """Keep a list of skeif's warnings, whether or not the user's filters let them show."""
    found: list[Warning] = []
    token = _record.set(found)
    try:
        yield found
    finally:
        _record.reset(token)


def record(warning: Warning) -> None:
    """Add a warning to the list of `recorded`, unless it is there already."""
    found = _record.get()
    if found is not None and not any(each.args == warning.args for each in found):
        found.append(warning)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back skeif's warnings, for refits of data that has already been warned about."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(message: str, category: type[Warning] = SkeifWarning) -> None:
    """Warn at the user's line of code, however deep in the package the cause was found."""
    record(category(message))
    if _silent.get():
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
