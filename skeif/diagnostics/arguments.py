"""Check what the diagnostics are given."""

from numbers import Integral, Real
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skeif.inference import Estimate


def result_of(fit: Any) -> Estimate:
    """The result of a fitted estimand."""
    if isinstance(getattr(fit, "result_", None), Estimate):
        return fit.result_
    if hasattr(fit, "conf_int") and hasattr(fit, "fit") and not isinstance(fit, type):
        check_is_fitted(fit)
    hint = "Pass what fit returned."
    if hasattr(fit, "best_estimator_"):
        hint = "Pass the search's best_estimator_."
    elif hasattr(fit, "steps"):
        hint = "Pass the pipeline's last step, pipeline[-1]."
    raise TypeError(f"fit must be a fitted skeif estimand, got a {type(fit).__name__}. {hint}")


def check_count(n: Any, name: str = "n") -> None:
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise ValueError(f"{name} must be a whole number, 1 or more, got {n!r}.")


def check_share(name: str, share: Any) -> None:
    if not isinstance(share, Real) or not 0 <= float(share) < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, got {share!r}. For 3%, use 0.03.")
