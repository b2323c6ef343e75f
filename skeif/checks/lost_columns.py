"""Find a column that skeif added after the covariates, and that a pipeline throws away."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.pipeline import Pipeline

from skeif import tables
from skeif.adapters import columns
from skeif.crossfit.added import added_positions, holds
from skeif.crossfit.engine import Models
from skeif.crossfit.fitted import Block, Features, Model
from skeif.crossfit.nuisance import Nuisance
from skeif.data import Sample
from skeif.exceptions import LearnerWarning, warn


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
    features, lost = nuisance.features, []
    width = 0 if features.covariates is None else features.covariates.shape[1]
    trained = np.arange(len(sample)) if nuisance.rows is None else np.flatnonzero(nuisance.rows)
    added = [j for j in added_positions(features, sample) if j < width]
    names = tables.column_names(features.covariates) or [f"x{j}" for j in range(width)]
    # The added covariates become roles, which can be set, in the same places.
    roles = {str(names[j]): tables.get_column(features.covariates, j).to_numpy() for j in added}
    roles = tables.merged(roles, features.roles)
    kept = tuple(range(added[0])) if added else features.columns
    features, few = Features(features.covariates, roles, kept), Block(trained[:5])
    for name, values in roles.items():
        ends = values[trained].min(), values[trained].max()
        low, high = (model.prepared(few.table(features, model.names, {name: e})) for e in ends)
        with suppress(ValueError):  # an encoder that never saw the value does read the column
            step = columns.losing_step(model.learner, low, high) if ends[0] < ends[1] else None
            # A selector weighed the column, and found it of no use.
            lost += [name] * (step is not None and not holds(step, SelectorMixin))
    return lost
