"""Read a table as `fit` does, for roles that no estimand has."""

from skeif.checks.sample import check_roles
from skeif.data import reading


def read_sample(X, arguments, roles, like=None):
    sample = reading.read_sample(X, arguments, roles, like=like)
    if like is None:
        check_roles(sample, roles)
    return sample
