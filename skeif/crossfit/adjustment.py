"""After the fit: name the covariates that the learners could not adjust for."""

from collections.abc import Sequence

from skeif.crossfit.engine import Models
from skeif.crossfit.folds import Partition
from skeif.crossfit.nuisance import Nuisance, Predictions
from skeif.data import Sample


def check_adjustment(
    sample: Sample,
    nuisances: Sequence[Nuisance],
    partitions: Sequence[Partition],
    repeats: Sequence[Predictions],
    models: Models,
) -> None:
    """Warn of each covariate that the learners could not use."""
