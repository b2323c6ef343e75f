"""The checks of a sample's rows and covariates that come before any fit."""

from collections.abc import Mapping

from skeif.data import copies
from skeif.data.repeats import warn_of_repeated_rows
from skeif.data.sample import Role, Sample
from skeif.data.text import warn_of_numbers_in_text


def check_sample(sample: Sample, roles: Mapping[str, Role], *, adjusts: bool) -> None:
    """Check the rows, and the covariates too if the estimand `adjusts` for them."""
    if adjusts and sample.X is not None:
        apart = {
            name: each
            for name, each in sample.variables.items()
            if not roles[name].covariate and roles[name].kind != "labels"
        }
        copies.check_copies(sample.X, {**apart, "y": (sample.outcome,)}, sample.clusters)
        warn_of_numbers_in_text(sample.X)
    warn_of_repeated_rows(sample)
