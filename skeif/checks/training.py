"""Before any fit: warn of learners that have too few rows, or that ignore the weights."""

from collections.abc import Collection

from skeif.adapters import routing
from skeif.crossfit.small_cells import FEWEST_OF_A_CLASS, FEWEST_ROWS
from skeif.crossfit.training import Trainer
from skeif.exceptions import LearnerWarning, warn


def warn_before_fitting(trainers: Collection[Trainer]) -> None:
    if small := [each.counts for each in trainers if each.counts.loses_covariates]:
        listed = ", ".join(
            f"{cell.nuisance.name} ({cell.sizes[cell.sizes > 0].min()}"
            f"{' in its rarest class' if cell.by_class else ' in all'})"
            for cell in small[:5]
        )
        more = f" and {len(small) - 5} more" if len(small) > 5 else ""
        warn(
            f"Too few rows to train a learner for {listed}{more}. Each fold must leave {FEWEST_ROWS} "
            f"rows, or {FEWEST_OF_A_CLASS} of each class. A constant takes the learner's place "
            "there, so only the other models adjust for the covariates. Merge small groups, or "
            "accept this.",
            LearnerWarning,
        )
    found = {
        trainer.nuisance.name: parts
        for trainer in trainers
        if trainer.weights is not None and (parts := routing.unweighted(trainer.learner))
    }
    if found:
        described = dict.fromkeys(part for parts in found.values() for part in parts)
        warn(
            f"{', '.join(described)} cannot take sample_weight, and will be fitted unweighted for "
            f"{', '.join(found)}. "
            "The estimate and its standard error are still weighted, and valid if the weights "
            "depend only on the features. Otherwise use a learner that takes weights.",
            LearnerWarning,
        )
