"""The mean outcome as a function of a dose given to everyone, after Kennedy and others (2017)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.ndimage import map_coordinates

from skeif.adapters import estimators
from skeif.base import CrossFitEstimand, Solution, parameters
from skeif.base.results import mean_limits
from skeif.checks.overlap import outside_range, warn_of_grid
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.crossfit.fitted import Fitted
from skeif.crossfit.nuisance import LossWithBaseline
from skeif.data import Role, Sample
from skeif.estimands.doses import questions
from skeif.estimands.doses.dose import Dose
from skeif.inference.labels import gather
from skeif.learners.conditional import ConditionalDensity, largest_ratio
from skeif.learners.line import bin_linearly
from skeif.learners.local_polynomial import choose_bandwidth, local_parabola
from skeif.nuisances.names import column_name, quantiles_for_names
from skeif.utils.arrays import Array, effective_size, round_steps
from skeif.utils.quantiles import quantiles

N_POINTS = 15
# The quantiles at which μ is read, closer together where the rows thin out.
KNOTS = [0, 0.01, 0.04, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.99, 1]
RATIO, LOG_DENSITY = "treatment[density ratio]", "treatment[log density]"
OFF_ATOM = "treatment[off the mass point]"


class DoseResponseCurve(CrossFitEstimand):
    """The mean outcome if everyone were given the dose a, at each a of a grid.

        θ(a) = E[μ(a, X)] = E[W ξ | A = a],    ξ = Y − μ(A, X) + ∫ μ(A, x) dP(x),

    with μ = E[Y | A, X] and W = f(A) / f(A | X). It is causal if X holds every common cause of
    treatment and outcome, and each dose of the grid occurs at every X.

    A point on the curve is not pathwise differentiable. It is estimated by smoothing ξ against A
    with the weights W, so intervals shrink more slowly than root-n, and `influence_` is that of the
    smoothed curve. With no efficient influence function to target, `method="tmle"` is refused.
    The smoother is a local parabola at the bandwidth that suits a local line, which leaves its bias
    small beside its noise if the curve is smooth.

    A mass point at an end of the range, such as a dose of zero, stands apart. Its value is a
    weighted mean of its own rows, and the curve at any other dose is smoothed from the others.

    Parameters
    ----------
    treatment_model : regressor, default None
        Learns E[A | X]. The spread and shape of A about it are learned too. None is the default
        learner.
    grid : list of float, default None
        The doses. None is about 15 round values between the treatment's 10th and 90th percentiles.
        With such a mass point, it is that dose and round values among the others.
    bandwidth : float, default None
        The standard deviation of the Gaussian kernel, in the treatment's units. None chooses it by
        cross-validation. It is widened at a dose with fewer than 20 rows in reach.

    Attributes
    ----------
    bandwidth_ : float
        The bandwidth used.

    Examples
    --------
    >>> from skeif import DoseResponseCurve
    >>> from skeif.datasets import make_continuous_treatment
    >>> data = make_continuous_treatment(2000, random_state=0)
    >>> curve = DoseResponseCurve(grid=[-1, 0, 1], random_state=0).fit(data.X, data.y, **data.roles)
    >>> curve.labels_, curve.conf_int(joint=True).shape
    ([-1.0, 0.0, 1.0], (3, 2))
    """

    outcome_model: Any = None
    treatment_model: Any = None
    _: KW_ONLY
    grid: Any = None
    bandwidth: float | None = None

    roles: ClassVar = {"treatment": Role("number")}
    methods: ClassVar = ("one_step", "estimating_equation")
    question = questions.dose_response
    _offers = ("smoothing",)

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_grid(self.grid, "the doses", one="one dose")
        parameters.check_bandwidth(self.bandwidth)
        if self.treatment_model is not None and estimators.classifies(self.treatment_model):
            raise TypeError(
                f"treatment_model is {type(self.treatment_model).__name__}, a classifier, but it "
                "must learn the mean of a continuous treatment. Use a regressor."
            )

    def fixed_parameters(self) -> dict[str, Any]:
        return {"grid": list(self.labels_), "bandwidth": self.bandwidth_}  # type: ignore[attr-defined]

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        dose = Dose(sample)
        at_knots = {column: partial(dose.predict, at) for column, at in _knots(sample).items()}
        density = Nuisance(
            "treatment",
            ConditionalDensity(self.treatment_model),
            None,
            dose.features,
            rows=dose.others,
            predict_rows=dose.others,
            outputs={LOG_DENSITY: partial(_output, 0), RATIO: partial(_output, 1)},
            # Twice the log loss is the log of a squared error, as the other losses enter `score`.
            losses={
                "treatment": LossWithBaseline(
                    _log_loss, dose.others, scale=0.5, baseline=_marginal_loss, margin=0.125
                )
            },
        )
        declared = [*dose.regressions(self.outcome_model, at_knots), density]
        if dose.others is not None:
            target = 1.0 * dose.others
            declared.append(Nuisance(OFF_ATOM, self.treatment_model, target, Features(sample.X)))
        return declared

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        treatment, knots = Dose(sample), _knots(sample)
        doses = treatment.values
        # μ is taken as linear between the knots in both terms of ξ, so the two match exactly.
        table = np.column_stack([predicted[column] for column in knots])
        places = np.interp(doses, list(knots.values()), np.arange(len(knots)))
        averages = sample.average(table)
        table -= averages
        observed = map_coordinates(table, [np.arange(len(table)), places], order=1, mode="nearest")
        response = sample.y - observed

        ratio = _ratio(treatment, predicted)
        weights = treatment.weights * ratio
        bandwidth = self.bandwidth or choose_bandwidth(
            doses, response, weights, sample.design.counting(treatment.weights).n_units
        )
        curve = {}
        for dose in self._grid(sample):
            if dose == treatment.atom:
                shares = sample.weights * ratio * (doses == dose)
                shares /= shares.sum()
                residuals = response - shares @ response
            else:
                shares, residuals = local_parabola(doses, response, weights, dose, bandwidth)
            # Each row moves the curve through its own ξ, and through the average over X in all ξ.
            own = len(sample) * shares * residuals / np.where(shares != 0, sample.weights, 1)
            influence = own + table @ bin_linearly(places, shares, len(knots))
            curve[dose] = sample.mean(influence).with_value(shares @ response)
        plug_in = np.interp(list(curve), list(knots.values()), averages)
        return Solution(
            gather(curve).within(mean_limits(sample)), plug_in, {"bandwidth_": float(bandwidth)}
        )

    def _grid(self, sample: Sample) -> list[float]:
        if self.grid is not None:
            return parameters.read_points("grid", self.grid)
        dose = Dose(sample)
        lower, upper = quantiles(dose.values, dose.weights, [0.1, 0.9])
        return _with_atom(dose, np.array(round_steps(lower, upper, N_POINTS)))

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        treatment = Dose(sample)
        treatment.warn_if_discrete(treatment.weights)
        ratio, bandwidth = _ratio(treatment, repeats[0]), self.bandwidth_  # type: ignore[attr-defined]
        why = partial(_why_unsupported, treatment, bandwidth, ratio)
        warn_of_grid(self.labels_, why, "doses that all kinds of row receive")


def _knots(sample: Sample) -> dict[str, float]:
    def place() -> dict[str, float]:
        treatment = Dose(sample)
        doses = _with_atom(
            treatment, quantiles_for_names(treatment.values, treatment.weights, KNOTS)
        )
        return {column_name("outcome", dose, "dose"): dose for dose in doses}

    return sample.chosen_in_fit("knots", place)


def _log_loss(predicted: Predictions, _: None) -> Array:
    return -predicted[LOG_DENSITY]


def _marginal_loss(predicted: Predictions) -> Array:
    """−log f(A), the loss of the density that is constant in X."""
    return -predicted[LOG_DENSITY] - np.log(np.maximum(predicted[RATIO], np.finfo(float).eps))


def _with_atom(treatment: Dose, doses: Array) -> list[float]:
    atoms = [] if treatment.atom is None else [treatment.atom]
    return list(np.union1d(doses, atoms).tolist())


def _ratio(treatment: Dose, predicted: Predictions) -> Array:
    """W. With an atom it has a second factor, for whether a row is at the atom or off it."""
    if treatment.others is None:
        return predicted[RATIO]
    share, given_x = treatment.sample.average(treatment.others), predicted[OFF_ATOM]
    inverse = np.where(treatment.others, given_x / share, (1 - given_x) / (1 - share))
    largest = largest_ratio(int(np.count_nonzero(treatment.sample.weights)))
    within = np.where(treatment.others, predicted[RATIO], 1)
    return np.minimum(within / np.maximum(inverse, 1 / largest), largest)


def _output(position: int, fitted: Fitted) -> Array:
    return fitted.learner.predict(fitted.table())[:, position]


def _why_unsupported(treatment: Dose, bandwidth: float, ratio: Array, dose: float) -> str | None:
    """Why the data say little about a dose, if they do."""
    sample, doses, weights = treatment.sample, treatment.values, treatment.weights
    if dose == treatment.atom:
        weights = sample.weights - weights
    if outside := outside_range(dose, doses[weights > 0]):
        return outside
    kernel = weights * np.exp(-0.5 * ((doses - dose) / bandwidth) ** 2)
    if kernel.sum() < min(5, 0.02 * len(sample)):
        return "there are almost no rows"
    # W averages to the share of the population that can receive the dose.
    if kernel @ ratio < 0.4 * kernel.sum():
        return "most rows have an X that is not seen"
    if effective_size(kernel * ratio) < min(10, 0.1 * effective_size(kernel)):
        return "a few rows carry all the weight"
    return None
