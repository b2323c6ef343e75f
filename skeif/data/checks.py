"""The checks of a sample's rows and covariates that come before any fit."""

from collections.abc import Iterable, Mapping

from skeif.data import copies
from skeif.data.sample import Role, Sample
from skeif.data.text import warn_of_numbers_in_text


def check_roles(sample: Sample, roles: Iterable[str]) -> None:
    """Raise if a role repeats the outcome. The treatment may: that makes a covariance a variance."""
    others = (name for name in roles if name in sample and name != "treatment")
    copies.check_roles(sample.outcome, {name: sample.variables[name] for name in others})


def check_sample(sample: Sample, roles: Mapping[str, Role], *, adjusts: bool) -> None:
    """Check the rows, and the covariates too if the estimand `adjusts` for them."""
    if adjusts and sample.X is not None:
        apart = {name: each for name, each in sample.variables.items() if not roles[name].covariate}
        copies.check_copies(sample.X, {**apart, "y": (sample.outcome,)})
        warn_of_numbers_in_text(sample.X)
