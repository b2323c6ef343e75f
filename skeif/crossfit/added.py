"""See that the columns which are added after the user's covariates reach the learners."""

from dataclasses import replace

import numpy as np
from sklearn.compose import ColumnTransformer

from skeif.adapters import cloning, columns
from skeif.adapters.estimators import holds
from skeif.crossfit.fitted import Block, Features
from skeif.crossfit.nuisance import Nuisance
from skeif.data import Sample

FEW_ROWS = 20


def passing_added(nuisance: Nuisance, sample: Sample) -> Nuisance:
    """The nuisance with column transformers that do not count the added columns, and pass them on."""
    features, learner = nuisance.features, nuisance.learner
    if not (added := added_positions(features, sample)) or not holds(learner, ColumnTransformer):
        return nuisance
    learner = cloning.clone_learner(learner)
    table = Block(np.arange(min(len(sample), FEW_ROWS))).table(
        features, features.names_for(learner)
    )
    for transformer in columns.facing(learner):
        columns.hide_columns(transformer, added)
    for position in added:
        for transformer in columns.dropping(learner, table, position):
            step = f"added{position}", "passthrough", [position]
            transformer.transformers = [*transformer.transformers, step]
    return replace(nuisance, learner=learner)


def added_positions(features: Features, sample: Sample) -> list[int]:
    """The positions of the added columns in a learner's table, but for the roles to be varied."""
    width = 0 if features.covariates is None else features.covariates.shape[1]
    if features.columns is not None:
        return []
    first = len(sample.schema.covariates) if features.covariates is sample.X else width
    return list(range(first, width + len(features.roles) * (not features.focus)))
