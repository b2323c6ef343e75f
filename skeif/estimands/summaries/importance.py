"""How much of the outcome's variance only a given set of columns can explain."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np

from skeif import tables
from skeif.base import CrossFitEstimand, Solution
from skeif.crossfit import Features, Nuisance
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.data import Sample
from skeif.data.taking import column_sets
from skeif.estimands.summaries import questions
from skeif.exceptions import warn
from skeif.inference import Estimate
from skeif.inference.labels import gather
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array, Mask


class VariableImportance(CrossFitEstimand):
    """The share of the outcome's variance that is no longer explained without a set of columns.

        ψ = U(m₋ₛ) − U(m),    U(m) = E[(Y − m)²] / var Y,
        φ of U = ((Y − m)² − U · (Y − EY)²) / var Y,

    with m = E[Y | X], and m₋ₛ the same without the set S. It is about prediction and makes no
    causal claim; columns that stand in for each other are unimportant one at a time.

    At zero importance the two influences cancel, and what is left is the learners' own error. So
    the standard error also counts that error, which it reads from the gap between the plug-in and
    the estimate. The estimate can be negative, and `pvalue_` is one-sided. There is no TMLE: a
    regression that minimises the squared error leaves nothing to fluctuate.

    Parameters
    ----------
    features : list or mapping, default None
        Columns, by name or position, or a mapping from a label to a set of them. None takes each
        column in turn.
    """

    outcome_model: Any = None
    _: KW_ONLY
    features: Any = None

    methods: ClassVar = ("one_step", "estimating_equation")
    reads_folds: ClassVar = True
    question = questions.importance

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        sets = sample.chosen_in_fit("sets", lambda: _read_sets(self.features, sample))
        full = Nuisance("outcome", self.outcome_model, sample.y, Features(sample.X))
        reduced = {}
        for left_out in sets.values():
            kept = tuple(j for j in range(sample.X.shape[1]) if j not in left_out)
            name = _reduced_name(sample, left_out)
            reduced[name] = replace(full, name=name, features=Features(sample.X, columns=kept))
        return [full, *reduced.values()]

    def solve(self, sample: Sample, predicted: OutOfFold) -> Solution:
        full, one = predicted["outcome"], np.ones(len(sample), bool)
        # A table of format 1 gives the estimate that it was saved with: each term on half the rows.
        other, in_halves = one, "half" in sample.schema.supplied and predicted.fold.any()
        if in_halves:
            one, other = predicted.fold == 1, predicted.fold == 0
        remaining = _unexplained(sample, full, one)
        variance = sample.average((sample.y - sample.average(sample.y)) ** 2)
        importances, plug_ins = {}, {}
        for label, left_out in sample.schema.choices["sets"].items():
            reduced = predicted[_reduced_name(sample, left_out)]
            importance = _unexplained(sample, reduced, other) - remaining
            plug_ins[label] = sample.average((full - reduced) ** 2) / variance
            # Noise in the two fits raises the plug-in by about as much as it lowers the estimate.
            noise = max(plug_ins[label] - importance.value, 0) / 2
            importances[label] = (
                importance if in_halves else _widened(sample, importance, noise, remaining)
            )
        return Solution(gather(importances).against(0, one_sided=True), gather(plug_ins))

    def conclude(self, sample: Sample, repeats: Sequence[OutOfFold]) -> None:
        if not repeats[0].fold.any():
            warn(
                "With cv=1 the learners are judged on the rows that they were fitted to, so every "
                "column looks important, and the interval and the test fail. Use cv=2 or more."
            )


def _widened(sample: Sample, importance: Estimate, noise: float, remaining: Estimate) -> Estimate:
    """The importance with `noise` added to its standard error, in squares.

    That is never less than what one fitted coefficient adds, even where the two fits are the same.
    """
    least = np.sqrt(2) * remaining.value / sample.design.n_units
    wanted = max(np.hypot(importance.stderr, noise), least)
    shape = importance if importance.stderr > 1e-6 * least else remaining
    if not shape.stderr:
        return importance
    return (shape * (wanted / shape.stderr)).with_value(importance.value)


def _unexplained(sample: Sample, regression: Array, rows: Mask) -> Estimate:
    centre = sample.average(rows * sample.y) / sample.average(rows)
    error = sample.mean_within((sample.y - regression) ** 2, rows)
    return error / sample.mean_within((sample.y - centre) ** 2, rows)


def _reduced_name(sample: Sample, left_out: Sequence[int]) -> str:
    names = sample.chosen_in_fit("names", lambda: _covariate_names(sample))

    def text(columns: Sequence[int], write: Any = str) -> str:
        return ", ".join(write(names[j]) for j in columns)

    # The columns "a" and "b" print as the one column "a, b" does, and 1 as "1".
    others = (each for each in sample.schema.choices["sets"].values() if each != left_out)
    write = repr if text(left_out) in map(text, others) else str
    return column_name("outcome", f"without {text(left_out, write)}")


def _covariate_names(sample: Sample) -> list[Hashable]:
    return tables.column_names(sample.X) or list(range(sample.X.shape[1]))


def _read_sets(features: Any, sample: Sample) -> dict[Hashable, list[int]]:
    """Each label's columns, as sorted positions among the covariates."""
    if sample.X is None:
        raise ValueError("VariableImportance needs columns to judge, and X holds none. Pass some.")
    if np.ptp(sample.y) == 0:
        raise ValueError("y is constant, so there is no variance to explain. Check the outcome.")
    names = _covariate_names(sample)
    return column_sets(names if features is None else features, names, "features")
