"""The checks of a sample's rows and covariates that come before any fit."""

from collections.abc import Mapping

from skeif.data import copies
from skeif.data.large import kept_sample
from skeif.data.repeats import warn_of_repeated_rows
from skeif.data.sample import Role, Sample
from skeif.data.text import warn_of_numbers_in_text
from skeif.data.variables import Variable


def check_sample(sample: Sample, roles: Mapping[str, Role], *, adjusts: bool) -> None:
    """Check the rows, and the covariates too if the estimand `adjusts` for them."""
    kept = kept_sample(sample)
    if adjusts and sample.X is not None:
        whole = sample.X, _apart(sample, roles)
        copies.check_copies(kept.X, _apart(kept, roles), kept.clusters, whole)
        warn_of_numbers_in_text(kept.X)
    warn_of_repeated_rows(kept, sampled=len(kept) < len(sample))


def _apart(sample: Sample, roles: Mapping[str, Role]) -> dict[str, tuple[Variable, ...]]:
    """The variables that no covariate may repeat."""
    apart = {
        name: each
        for name, each in sample.variables.items()
        if not roles[name].covariate and roles[name].kind != "labels"
    }
    return {**apart, "y": (sample.outcome,)}
