"""Find a column that a pipeline throws away: one that skeif added, or one that it displaced."""

from collections.abc import Sequence

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.pipeline import Pipeline

from skeif import tables
from skeif.adapters import columns
from skeif.adapters.estimators import holds
from skeif.crossfit.added import added_positions, first_rows, losing_steps
from skeif.crossfit.fitted import Features, Model
from skeif.crossfit.nuisance import Nuisance
from skeif.crossfit.plan import Models
from skeif.data import Sample
from skeif.data.probe import column_list
from skeif.exceptions import LearnerWarning, warn


def warn_of_displaced_columns(nuisances: Sequence[Nuisance]) -> None:
    """Warn of covariates that a selector would have kept, had no role been appended after them."""
    for nuisance in nuisances:
        features, learner = nuisance.features, nuisance.learner
        if not features.roles or not (transformers := list(columns.facing(learner))):
            continue
        table = first_rows(features, features.names_for(learner))
        own = tables.take_columns(table, range(table.shape[1] - len(features.roles)))
        meant = {j for each in transformers for j in columns.kept_columns(each, own) or ()}
        kept = {j for each in transformers for j in columns.kept_columns(each, table) or meant}
        if meant - kept:
            displaced = column_list(table, sorted(meant - kept))
            roles = ", ".join(map(repr, features.roles))
            warn(
                f"The learner for {nuisance.name!r} sees {roles} after the covariates, and a "
                f"ColumnTransformer in it counts columns from the end. So it drops {displaced}, which "
                "is not adjusted for. Select by name, or by position from the start.",
                LearnerWarning,
            )
            return


def warn_of_lost_columns(sample: Sample, nuisances: Sequence[Nuisance], models: Models) -> None:
    """Warn of an added column that some step of a fitted pipeline throws away."""
    for nuisance in nuisances:
        model = next(iter(models.get(nuisance.name, ())), None)
        if model is None or sample.source is not None or not holds(model.learner, Pipeline):
            continue
        if lost := _lost(nuisance, model, sample):
            warn(
                f"The learner for {nuisance.name!r} needs {', '.join(map(repr, lost))}, appended "
                "after the covariates, but a step of its pipeline drops that, so the estimate is "
                "likely biased. Let every step pass on the columns that it does not name, as "
                'remainder="passthrough" does in a ColumnTransformer.',
                LearnerWarning,
            )
            return


def _lost(nuisance: Nuisance, model: Model, sample: Sample) -> list[str]:
    features = nuisance.features
    width = 0 if features.covariates is None else features.covariates.shape[1]
    trained = np.arange(len(sample)) if nuisance.rows is None else np.flatnonzero(nuisance.rows)
    added = [j for j in added_positions(features, sample) if j < width]
    names = tables.column_names(features.covariates) or [f"x{j}" for j in range(width)]
    # The added covariates become roles, which can be set, in the same places.
    roles = {str(names[j]): tables.get_column(features.covariates, j).to_numpy() for j in added}
    roles = tables.merged(roles, features.roles)
    kept = tuple(range(added[0])) if added else features.columns
    steps = losing_steps(model, Features(features.covariates, roles, kept), trained)
    # A selector weighed the column, and found it of no use.
    return [name for name, step in steps if not holds(step, SelectorMixin)]
