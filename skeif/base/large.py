"""What the road adds for a table on Dask: refusals before any pass, and a record of the passes."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from skeif.crossfit.large import by_collection
from skeif.crossfit.large.fits import Training
from skeif.data import Sample
from skeif.data.large import is_on_dask, open_table
from skeif.utils.progress import Progress


def opened(estimand: Any, X: Any, arguments: Mapping[str, Any]) -> tuple[Any, Mapping[str, Any]]:
    """The table and the other arguments of `fit`, as `read_sample` takes them."""
    if not is_on_dask(X):
        return X, arguments
    for name, value in estimand.get_params(deep=False).items():
        if hasattr(value, "fit"):
            by_collection.check_learner(name, value)
    verbose = getattr(estimand, "verbose", "auto")
    return open_table(X, arguments, partial(Progress, verbose=verbose, since=time.monotonic()))


def record(estimand: Any, sample: Sample) -> None:
    """Set `n_passes_` and `training_rows_`, and have the summary say if learners saw a sample."""
    if (source := sample.source) is None:
        return
    fits = pd.DataFrame(source.training, columns=Training._fields)
    estimand.n_passes_, estimand.training_rows_ = source.passes, fits
    if len(sampled := fits[fits["used"] < fits["available"]]):
        least = sampled.loc[(sampled["used"] / sampled["available"]).idxmin()]
        text = f"samples, down to {least['used']:,} of {least['available']:,} training rows"
        if sampled["refitted"].any():
            text += f", {'' if sampled['refitted'].all() else 'some '}then refitted on all"
        estimand.description_.facts["trained on"] = text
