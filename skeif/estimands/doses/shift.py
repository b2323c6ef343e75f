"""The effect of moving everyone's dose by the same amount, after Díaz and van der Laan."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar

import numpy as np

from skeif.base import CrossFitEstimand, Solution, parameters
from skeif.base.results import effect_limits
from skeif.checks.overlap import off_support
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.fitted import Fitted
from skeif.data import Role, Sample
from skeif.estimands.doses import questions
from skeif.estimands.doses.dose import OBSERVED, Dose
from skeif.exceptions import OverlapWarning, warn
from skeif.inference.labels import gather
from skeif.nuisances.names import column_name
from skeif.nuisances.representers import needs_density, shift_nuisance
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array


class ShiftEffect(CrossFitEstimand):
    """The change in the mean outcome if everyone's treatment were d higher than it is.

        ψ = E[μ(A + d, X)] − E[Y],    φ = μ(A + d, X) + α (Y − μ) − Y − ψ,

    with μ = E[Y | A, X] and α = f(A − d | X) / f(A | X). It is causal if X holds every common cause
    of treatment and outcome, and the shifted doses occur among rows with the same X. Beyond the
    data the outcome model extrapolates unchecked, and `fit` warns if many rows are taken there.

    The treatment may be whole numbers, or mostly zero. The rows of such a mass point all land on
    one dose, where μ is read from the rows nearby, so that interval shrinks more slowly than root-n.

    Parameters
    ----------
    riesz_model : estimator, default None
        Learns α: a `skeif.learners.RieszRegressor`, which None means; a regressor, to serve as its
        `treatment_model`; or a classifier, to tell shifted copies of the rows from the originals.
        If the treatment has at most ten values and the shifts move between them, it learns the
        probability of each value instead.
    shift : float or list of float, default 1.0
        In the treatment's units. A number gives a float, and a list a vector.

    Attributes
    ----------
    residual_variance_, riesz_variance_ : Estimate
        E[(Y − μ)²] and E[(α − 1)²], which bound the bias from a hidden confounder.

    Examples
    --------
    >>> from skeif import ShiftEffect
    >>> from skeif.datasets import make_continuous_treatment
    >>> data = make_continuous_treatment(2000, random_state=0)
    >>> effect = ShiftEffect(shift=0.5, random_state=0).fit(data.X, data.y, **data.roles)
    >>> bool(abs(effect.estimate_ - data.truth["shift_effect"](0.5)) < 0.05)
    True
    """

    outcome_model: Any = None
    riesz_model: Any = None
    _: KW_ONLY
    shift: Any = 1.0

    roles: ClassVar = {"treatment": Role("number")}
    question = questions.shift
    _asked = ("shift",)

    @property
    def _shifts(self) -> list[float]:
        return parameters.read_points("shift", self.shift)

    def check_parameters(self) -> None:
        super().check_parameters()
        if not any(self._shifts):
            raise ValueError("shift=0 changes nothing. Give a shift in the treatment's units.")

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        dose = Dose(sample)
        shifted = {_column("outcome", d): partial(_at_shift, dose, d) for d in self._shifts}
        ratios = {_column("riesz", d): d for d in self._shifts}
        return [
            *dose.regressions(self.outcome_model, shifted),
            shift_nuisance(sample, "riesz", self.riesz_model, dose.features, dose.name, ratios),
        ]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        effects, plug_ins, squares = {}, {}, {}
        for d in self._shifts:
            observed, shifted = predicted[OBSERVED], predicted[_column("outcome", d)]
            ratio, landed = _ratios(predicted, d)
            plug_ins[d] = sample.average(shifted - observed)
            if self.method == "tmle" and ratio.any():
                observed, shifted = _targeted(sample, observed, shifted, ratio)
            effects[d] = sample.mean(shifted - observed + (ratio - 1) * (sample.y - observed))
            squares[d] = sample.mean(2 * (landed - ratio) - (ratio - 1) ** 2)
        single = np.ndim(self.shift) == 0
        extras = {
            "residual_variance_": sample.mean((sample.y - predicted[OBSERVED]) ** 2),
            "riesz_variance_": gather(squares, single),
        }
        effect = gather(effects, single).within(effect_limits(sample))
        return Solution(effect.against(0), gather(plug_ins, single), extras)

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        treatment, dose = sample["treatment"], Dose(sample)
        if dose.ties.levels_under(self._shifts) is None:
            dose.warn_if_discrete(sample.weights if needs_density(self.riesz_model) else None)
        causes = {
            d: off_support(sample, treatment, d, *_ratios(repeats[0], d)) for d in self._shifts
        }
        if found := [f"shift={d:g} {cause}" for d, cause in causes.items() if cause]:
            way_out = "Use a smaller shift."
            if any("mass point" in each for each in found):
                way_out = (
                    "Shift those rows to a dose that others have, or leave them out and compare "
                    "them with the others by AverageTreatmentEffect."
                )
            warn(
                f"The shift leaves the data: {'; '.join(found)}. There the estimate rests on the "
                f"outcome model's extrapolation, and the interval may miss. {way_out}",
                OverlapWarning,
            )


def _column(name: str, shift: float) -> str:
    return column_name(name, shift, "shift")


def _ratios(predicted: Predictions, shift: float) -> tuple[Array, Array]:
    """α at A, and at A + d."""
    return predicted[_column("riesz", shift)], predicted[_column("riesz", shift) + "[shifted]"]


def _at_shift(dose: Dose, shift: float, fitted: Fitted) -> Array:
    return dose.predict(dose.values + shift, fitted)


def _targeted(sample: Sample, observed: Array, shifted: Array, ratio: Array) -> list[Array]:
    """Both readings of μ, moved by the intercept that is fitted with the weights α."""
    weights = np.append(sample.weights * np.maximum(ratio, 0), np.zeros(len(sample)))
    both = np.append(observed, shifted)
    return np.split(fluctuate(both, np.tile(sample.y, 2), weights, bounds=sample.bounds), 2)
