"""Small tables in uneven partitions."""

from itertools import pairwise

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy.special import expit

import skeif
from skeif.learners import LeastSquares, Logistic


def study(n=600, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=["age", "income", "height"])
    table["a"] = rng.binomial(1, expit(0.6 * table["age"]))
    table["y"] = table["a"] + table["age"] - table["income"] + rng.normal(size=n)
    return table


def from_parts(parts, read=lambda part: part):
    """A frame with unknown divisions, each of whose partitions passes through `read`."""
    return dd.from_map(
        lambda j: read(parts[j]), range(len(parts)), meta=parts[0].iloc[:0], enforce_metadata=False
    )


def split(table, shares=(0, 0.1, 0.1, 0.55), **options):
    """By default, two of the five partitions are empty."""
    edges = [0, *(int(share * len(table)) for share in shares), len(table)]
    return from_parts([table.iloc[start:stop] for start, stop in pairwise(edges)], **options)


def unreadable(table):
    def read(part):
        raise AssertionError("The table was read before the input was refused.")

    return split(table, read=read)


def linear(**parameters):
    given = {"outcome_model": LeastSquares(), "propensity_model": Logistic(), "random_state": 0}
    return skeif.AverageTreatmentEffect(**given | {"cv": 3} | parameters)


def assert_same_fit(fit, expected, tolerance=1e-6):
    scale = tolerance * np.max(expected.stderr_)
    np.testing.assert_allclose(fit.estimate_, expected.estimate_, rtol=tolerance, atol=scale)
    np.testing.assert_allclose(fit.influence_, expected.influence_, rtol=tolerance, atol=tolerance)
    pd.testing.assert_frame_equal(
        fit.predictions_, expected.predictions_, rtol=tolerance, atol=tolerance
    )
