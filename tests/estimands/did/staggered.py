"""Small long tables for the tests of difference in differences."""

from functools import cache

import numpy as np
from numpy.testing import assert_allclose

from skeif import DifferenceInDifferences
from skeif.datasets import make_staggered_adoption
from tests.common.learners import Discriminant, Line

ROLES = {"unit": "id", "time": "year", "first_treated": "first"}
SWITCH = {"unit": "id", "time": "year", "treatment": "law"}
PARTS = ("cells_", "by_cohort_", "by_period_", "by_event_time_", "averages_")


def panel(n=200, n_periods=4, covariates=("x0", "x1")):
    """Years from 2001, cohorts from 2003, and 0 for never."""
    data = make_staggered_adoption(n, n_periods=n_periods, random_state=0)
    unit, time, first = data.roles.values()
    first = np.where(first > 0, first + 2000, 0)
    return data.X[list(covariates)].assign(y=data.y, id=unit, year=time + 2000, first=first)


def is_treated(table):
    return (table["first"] > 0) & (table["year"] >= table["first"])


def with_switch(table):
    return table.assign(law=is_treated(table)).drop(columns="first")


def estimand(**parameters):
    learners = {"outcome_model": Line(), "propensity_model": Discriminant()}
    return DifferenceInDifferences(**learners | {"cv": 2, "random_state": 0} | parameters)


def fit(table, roles=ROLES, **parameters):
    return estimand(**parameters).fit(table, "y", **roles)


@cache
def clean():
    return fit(panel())


def assert_same(found, expected):
    for part in PARTS:
        ours, theirs = getattr(found, part), getattr(expected, part)
        assert_allclose(ours.value, theirs.value, atol=1e-9)
        assert_allclose(ours.stderr, theirs.stderr, atol=1e-9)
