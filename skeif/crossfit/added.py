"""See that the columns which are added after the user's covariates reach the learners."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer

from skeif import tables
from skeif.adapters import cloning, columns
from skeif.adapters.estimators import holds
from skeif.crossfit.fitted import Block, Features, Model
from skeif.crossfit.nuisance import Nuisance
from skeif.data import Sample
from skeif.utils.arrays import Positions

FEW_ROWS = 20


def passing_added(nuisance: Nuisance, sample: Sample) -> Nuisance:
    """The nuisance with column transformers that do not count the added columns, and pass them on."""
    features, learner = nuisance.features, nuisance.learner
    if not (added := added_positions(features, sample)) or not holds(learner, ColumnTransformer):
        return nuisance
    learner = cloning.clone_learner(learner)
    table = first_rows(features, features.names_for(learner))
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


def first_rows(features: Features, names: list[str] | None) -> tables.Table:
    """A few rows of a learner's table, for its column transformers to select from."""
    held = [features.covariates, *features.roles.values()]
    count = next(each.shape[0] for each in held if each is not None)
    return tables.in_memory(Block(np.arange(min(count, FEW_ROWS))).table(features, names))


def losing_steps(model: Model, features: Features, rows: Positions) -> Iterator[tuple[str, Any]]:
    """Each role whose lowest and highest values a step of a fitted pipeline makes the same."""
    few = Block(rows[:5])
    for role, values in features.roles.items():
        ends = values[rows].min(), values[rows].max()
        low, high = (model.prepared(few.table(features, model.names, {role: e})) for e in ends)
        with suppress(ValueError):  # an encoder that never saw the value does read the column
            if (
                ends[0] < ends[1]
                and (step := columns.losing_step(model.learner, low, high)) is not None
            ):
                yield role, step
