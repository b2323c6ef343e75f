"""Least squares and two-stage least squares on residuals, with several columns of either kind."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from skeif.crossfit import Predictions
from skeif.estimands.partially_linear.residuals import Residuals
from skeif.estimands.partially_linear.terms import Term, refuse_dependent, terms_of
from skeif.inference import Estimate
from skeif.inference.labels import gather
from skeif.nuisances.modifiers import first_dependent
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array


@dataclass(frozen=True, eq=False)
class Regression:
    """The solution of E[â (y − a′θ)] = 0, where â is the projection of `a` on the instruments `z`.

    Both have a column for each term. Without instruments â is `a`. `fitted` is what was taken out
    of the outcome.
    """

    sample: Residuals
    fitted: Array
    a: Array
    z: Array | None = None

    @cached_property
    def projected(self) -> Array:
        return self.a if self.z is None else self._on_instruments(self.a)

    @cached_property
    def inverse_root(self) -> Array:
        """R⁻¹, where R′R = E[ââ′]. The QR step bears badly scaled columns."""
        return _inverse_root(self.sample, self.projected)

    @cached_property
    def representers(self) -> Array:
        """E[ââ′]⁻¹ â for each row. Column j is the part of â_j that no other term shares, rescaled."""
        return np.asarray(self._orthonormal @ self.inverse_root.T)

    def values(self, y: Array) -> Array:
        return np.asarray(self.sample.average(self.representers * y[:, None]))

    def slopes(self, y: Array) -> list[Estimate]:
        """Each is a single slope with its representer for an instrument (Frisch, Waugh and Lovell).

        So each gets the corrections of a single slope, for small samples and few clusters.
        """
        sample, values = self.sample, self.values(y)
        noise, found = y - self.a @ values, []
        if has_spare := self.z is not None and self.z.shape[1] > len(values):
            # Where the instruments disagree, the error of the first stage moves θ too (Lee, 2018).
            disagreement = self._on_instruments(noise)
            unexplained = (self.a - self.projected) @ self.inverse_root @ self.inverse_root.T
        for j, (value, own) in enumerate(zip(values, self.a.T, strict=True)):
            above, below = sample.moments(
                self.representers[:, j], noise + value * own, own, self.fitted, self._orthonormal
            )
            if has_spare:
                above = above + sample.covariance(unexplained[:, j], disagreement).with_value(0.0)
            found.append(above / below)
        return found

    def overidentification_pvalue(self, y: Array) -> float:
        """Hansen's J, as the test that what the first stage leaves of z is unrelated to the noise."""
        noise, count = y - self.a @ self.values(y), self.a.shape[1]
        used = self._instruments.T @ (self.sample.weights[:, None] * self._orthonormal)
        spare = self._instruments @ linalg.qr(used)[0][:, count:]
        moments = [self.sample.covariance(each, noise) for each in spare.T]
        return float(gather(dict(enumerate(moments))).joint_pvalue(0))

    def first_stages(self) -> list[list[Estimate]]:
        """For each column of `a`, its slopes on the instruments."""
        assert self.z is not None
        first = Regression(self.sample, self.fitted, self.z)
        return [first.slopes(each) for each in self.a.T]

    def strengths(self, first_stages: list[list[Estimate]]) -> Array:
        """Sanderson and Windmeijer's F for each column of `a`, with the design's covariance.

        It tests that the instruments move the column beyond what they do to the other columns.
        With one column it is the usual F.
        """
        count, width = len(first_stages), len(first_stages[0])
        every = gather(dict(enumerate(each for stage in first_stages for each in stage)))
        found = []
        for j, row in enumerate(self.inverse_root @ self.inverse_root.T):
            contrast = row / row[j]  # the column, less its two-stage regression on the others
            found.append(_wald(np.kron(contrast, np.eye(width)) @ every))
        return np.array(found) / (width - count + 1)

    @cached_property
    def _orthonormal(self) -> Array:
        return np.asarray(self.projected @ self.inverse_root)

    @cached_property
    def _instruments(self) -> Array:
        """An orthonormal basis of them."""
        assert self.z is not None
        return np.asarray(self.z @ _inverse_root(self.sample, self.z))

    def _on_instruments(self, values: Array) -> Array:
        basis = self._instruments
        return np.asarray(basis @ ((basis.T * self.sample.weights) @ values) / len(basis))


def residual_columns(sample: Residuals, fitted: Predictions, role: str) -> Array:
    columns = {term.text: sample.residual(term, fitted) for term in terms_of(sample, role)}
    taken = "X and the fixed effects are" if "fixed_effects" in sample else "X is"
    whole = {term.text: sample.term(term) for term in terms_of(sample, role)}
    sizes = {text: each - sample.average(each) for text, each in whole.items()}
    refuse_dependent(sample, columns, role, f" once {taken} taken out", sizes)
    return np.column_stack(list(columns.values()))


def targeted_columns(sample: Residuals, residuals: Array, fitted: Predictions) -> Array:
    """Every column is moved along all the regressions, so that TMLE commutes with their sums."""
    centred = [each - each.mean() for each in fitted.values() if np.ptp(each) > 0]
    directions, zero = np.column_stack([np.ones(len(sample)), *centred]), np.zeros(len(sample))
    moved = [each - fluctuate(zero, each, sample.weights, directions) for each in residuals.T]
    return np.column_stack(moved)


def refuse_unmoved(regression: Regression, treatments: Sequence[Term]) -> None:
    unmoved = first_dependent(list(regression.projected.T), regression.sample.weights)
    if unmoved is not None:
        raise ValueError(
            f"The instruments do not move {treatments[unmoved].text!r} in any way of its own, so "
            "its effect is not identified. Leave it out, or find an instrument for it."
        )


def first_stage_attributes(
    regression: Regression, y: Array, treatments: Sequence[Term], instruments: Sequence[Term]
) -> dict[str, Any]:
    """The attributes of a fit with several instruments."""
    assert regression.z is not None
    single, coefficients = len(treatments) == 1, regression.first_stages()
    reduced_forms: dict[Any, Estimate] = {}
    covariances, slopes = {}, {}
    for term, a, own in zip(treatments, regression.a.T, coefficients, strict=True):
        for instrument, z, slope in zip(instruments, regression.z.T, own, strict=True):
            label = instrument.text if single else (term.text, instrument.text)
            above, below = regression.sample.moments(z, y, a, regression.fitted)
            reduced_forms.setdefault(("reduced_form", instrument.text), above)
            covariances["first_stage", label], slopes[label] = below, slope
    strengths = regression.strengths(coefficients)
    found = {
        "stages_": Estimate.stack(reduced_forms | covariances).against(0),
        "first_stage_": Estimate.stack(slopes).against(0),
        "first_stage_f_": strengths[0] if single else strengths,
    }
    if len(instruments) > len(treatments):
        found["overidentification_pvalue_"] = regression.overidentification_pvalue(y)
    return found


def _inverse_root(sample: Residuals, columns: Array) -> Array:
    root = np.linalg.qr(columns * np.sqrt(sample.weights / len(sample))[:, None], mode="r")
    return np.asarray(linalg.solve_triangular(root, np.eye(len(root))))


def _wald(slopes: Estimate) -> float:
    """NaN if the units are too few to show how the slopes vary together."""
    if not slopes.stderr.all():  # the instruments give the treatment exactly
        return np.inf
    correlation = slopes.covariance / np.outer(slopes.stderr, slopes.stderr)
    if np.linalg.matrix_rank(correlation, tol=1e-12, hermitian=True) < len(correlation):
        return np.nan
    statistics = slopes.value / slopes.stderr
    return float(statistics @ np.linalg.solve(correlation, statistics))
