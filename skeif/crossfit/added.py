"""See that the columns which are added after the user's covariates reach the learners."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.pipeline import Pipeline

from skeif.crossfit import columns
from skeif.crossfit.engine import Models
from skeif.crossfit.fitted import Block, Features, Model
from skeif.crossfit.nuisance import Nuisance
from skeif.data import Sample
from skeif.exceptions import LearnerWarning, warn
from skeif.utils import cloning, estimators, tables

FEW_ROWS = 20


def passing_added(nuisance: Nuisance, sample: Sample) -> Nuisance:
    """The nuisance with a learner whose column transformers pass on what stands in for the groups."""
    features, learner = nuisance.features, nuisance.learner
    if not (added := _added(features, sample)) or not _holds(learner, ColumnTransformer):
        return nuisance
    learner = cloning.clone_learner(learner)
    table = Block(np.arange(min(len(sample), FEW_ROWS))).table(
        features, features.names_for(learner)
    )
    for position in added:
        for transformer in list(columns.dropping(learner, table, position)):
            step = f"added{position}", "passthrough", [position]
            transformer.transformers = [*transformer.transformers, step]
    return replace(nuisance, learner=learner)


def warn_of_lost_columns(sample: Sample, nuisances: Sequence[Nuisance], models: Models) -> None:
    """Warn of an added column that some step of a fitted pipeline throws away."""
    for nuisance in nuisances:
        model = next(iter(models.get(nuisance.name, ())), None)
        if model is None or sample.source is not None or not _holds(model.learner, Pipeline):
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


def _holds(learner: object, kind: type) -> bool:
    return any(isinstance(part, kind) for part in estimators.parts(learner))


def _added(features: Features, sample: Sample) -> list[int]:
    """The positions of the added columns in a learner's table, but for the roles to be varied."""
    width = 0 if features.covariates is None else features.covariates.shape[1]
    if features.columns is not None:
        return []
    first = len(sample.schema.covariates) if features.covariates is sample.X else width
    return list(range(first, width + len(features.roles) * (not features.focus)))


def _lost(nuisance: Nuisance, model: Model, sample: Sample) -> list[str]:
    features, lost = nuisance.features, []
    width = 0 if features.covariates is None else features.covariates.shape[1]
    trained = np.arange(len(sample)) if nuisance.rows is None else np.flatnonzero(nuisance.rows)
    added = [j for j in _added(features, sample) if j < width]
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
            lost += [name] * (step is not None and not _holds(step, SelectorMixin))
    return lost
