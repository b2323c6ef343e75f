"""The Riesz representer for a treatment with many ties, which has no density to estimate."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyRegressor

from skeif import tables
from skeif.adapters import estimators, routing
from skeif.adapters.cloning import clone_learner
from skeif.exceptions import LearnerWarning, warn
from skeif.learners import line
from skeif.learners.conditional import _held_out, _may_overfit, lent, split_last
from skeif.learners.default import DefaultClassifier, DefaultRegressor
from skeif.learners.ratios import nearest
from skeif.learners.tuning import or_default
from skeif.utils.arrays import Array, Mask, Positions, effective_size
from skeif.utils.quantiles import centre_and_spread, quantiles
from skeif.utils.threads import one_thread

MAX_ROWS = 50_000
BLOCK_ROWS = 16_384
# The ridge, in rows: a function that only so many rows inform is balanced by half. It is not
# tuned, since a choice that follows the folds makes the estimate follow the seed.
PRIOR_ROWS = 8.0
HEAP_SHARE = 0.01
STEP = 1e-4  # of a difference quotient, in units of the treatment's spread


class Profile(NamedTuple):
    """What each row's covariates say of its treatment: two numbers that stand for all of X."""

    centre: Array
    off_atom: Array  # the probability of any value but the atom

    def take(self, rows: Any) -> "Profile":
        return Profile(*(each[rows] for each in self))


class BalancingRiesz(BaseEstimator):
    """The least variable α with E[α b] = E[b(A + d, X)], or E[∂b/∂a], for each b of a basis.

    The treatment A is the table's last column. The basis holds smooth functions of A and of its
    mean given X, and an indicator of each common value that a shift lands on. So a
    slope, or a shift to doses between the values, is that of a smooth curve through them.

    Parameters
    ----------
    treatment_model : regressor, default None
        Learns E[A | X] off the atom, and the probability of being off it. None is the default.
    shift : list of float or None, default None
        The shifts, or None for the derivative.
    atom : float, default None
        A mass point at an end of the range, such as a dose of zero. Its rows may differ from the
        others in any way, so α is zero there. A shift moves them, and a slope leaves them out.
    random_state : int, RandomState or None, default None
        Seeds the default learners.
    """

    def __init__(
        self,
        treatment_model: Any = None,
        *,
        shift: Any = None,
        atom: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.treatment_model = treatment_model
        self.shift = shift
        self.atom = atom
        self.random_state = random_state

    @one_thread()
    def fit(
        self,
        X: Any,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Learn the profiles, and then the combination of the basis that balances it."""
        covariates, values = split_last(X)
        weights = line.read_weights(sample_weight, len(values))
        others = weights * self._off_atom(values)
        if not others.any() or not np.ptp(values[others > 0]):
            raise ValueError(
                "The treatment varies in too few rows to learn its effect: outside one fold, "
                "nearly all have the same value. Compare that value with the others by "
                "AverageTreatmentEffect."
            )
        given = {
            "sample_weight": None if sample_weight is None else weights * len(values),
            "groups": line.read_groups(groups, len(values)),
        }
        profile = self._fit_profile(covariates, values, others, given)
        self._place_basis(values, profile, others)
        rows = line.thinned(values - profile.centre, weights, MAX_ROWS)
        ridge = PRIOR_ROWS / effective_size(others[rows])
        kept = values[rows], profile.take(rows), weights[rows] / weights[rows].sum()
        self._solutions = [self._balance(*kept, ridge, d) for d in self.shift or [None]]
        return self

    @one_thread()
    def predict(self, X: Any) -> Array:
        """α at each row of X: of shape (n_rows,) for the derivative, and else (n_rows, k)."""
        covariates, values = split_last(X)
        profile = self._profile(*(_predict(model, covariates) for model in self.models_))
        result = np.empty((len(values), len(self._solutions)))
        unmoved = float(self.shift is not None)
        for start in range(0, len(values), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            inverse = self._inverse(values[rows], profile.take(rows))
            for position, (heaps, coefficients) in enumerate(self._solutions):
                basis = self._basis(values[rows], profile.take(rows), heaps)
                result[rows, position] = inverse * (unmoved + coefficients @ basis)
        return result[:, 0] if self.shift is None else result

    # From X to the profile.

    def _fit_profile(self, X: Any, values: Array, others: Array, given: dict[str, Any]) -> Profile:
        """The training rows' profiles, as new rows would get them."""
        off_atom, rows, weights = (
            self._off_atom(values),
            np.flatnonzero(others),
            given["sample_weight"],
        )
        everyone = np.arange(len(values)) if weights is None else np.flatnonzero(weights)
        centre_model, centre = self._fit_one(self.treatment_model, X, values, given, rows)
        self._spread = centre_and_spread(values, others)[1]
        sizes = np.abs(values - centre)
        self._unit = max(float(np.average(sizes, weights=others)), 1e-6 * self._spread)
        self.models_, readings = [centre_model], [centre]
        self._share = float(others.sum())
        # A floor for the probability that α divides by. Its bias vanishes as the rows grow.
        self._least_share = self._share / max(4.0, np.sqrt(len(rows)) / 3)
        if self.atom is not None:
            learner = or_default(
                self.treatment_model, DefaultClassifier, random_state=self.random_state
            )
            learner = DummyRegressor() if len(rows) == len(everyone) else learner
            model, share = self._fit_one(learner, X, 1.0 * off_atom, given, everyone)
            self.models_.append(model)
            readings.append(share)
        return self._profile(*readings)

    def _fit_one(
        self, learner: Any, X: Any, target: Array, given: dict[str, Any], rows: Positions
    ) -> tuple[Any, Array]:
        """A model fitted on `rows`, and its predictions for all: held out, if it could overfit."""
        if X.shape[1] == 0:
            learner = DummyRegressor()
        learner = or_default(learner, DefaultRegressor, random_state=self.random_state)
        if given["sample_weight"] is not None and (parts := routing.unweighted(learner)):
            warn(
                f"{', '.join(parts)} cannot take sample_weight, so the treatment's "
                "regression is fitted unweighted. Use a learner that takes weights.",
                LearnerWarning,
            )
        own = {name: None if each is None else each[rows] for name, each in given.items()}
        table = X if len(rows) == len(target) else tables.take_rows(X, rows)
        model = routing.fit_learner(clone_learner(learner), lent(learner, table), target[rows], own)
        predicted = _predict(model, X)
        if not estimators.classifies(model) and _may_overfit(model, table):
            halves = line.unit_ranks(target[rows] - predicted[rows], own["groups"]) % 2
            if np.ptp(halves):
                predicted[rows] = _held_out(learner, table, target[rows], own, halves)
        return model, predicted

    def _profile(self, centre: Array, off_atom: Array | None = None) -> Profile:
        share = np.ones(len(centre)) if off_atom is None else off_atom
        return Profile(centre, np.clip(share, self._least_share, 1))

    # From the profile to α.

    def _off_atom(self, values: Array) -> Mask:
        return np.ones(len(values), bool) if self.atom is None else values != self.atom

    def _place_basis(self, values: Array, profile: Profile, weights: Array) -> None:
        self._values, codes = np.unique(values[weights > 0], return_inverse=True)
        self._shares = np.bincount(codes, weights[weights > 0]) / weights.sum()
        count = int(np.clip(1.5 * effective_size(weights) ** 0.2, 3, 12))
        # The root keeps a heap from drawing several knots to itself.
        levels = np.linspace(0.02, 0.98, 2 * count + 1)
        places = quantiles(self._values, np.sqrt(self._shares), levels)
        self._knots = places[1::2, None]
        self._widths = np.maximum(np.diff(places[::2]), 0.02 * self._spread)[:, None]
        if len(self._values) < np.count_nonzero(weights) / 2:
            # Between neighbouring values the data cannot show a steeper step.
            self._widths = np.maximum(self._widths, np.median(np.diff(self._values)))
        self._middle, spread = centre_and_spread(profile.centre, weights)
        self._centre_spread = float(np.hypot(spread, 0.3 * self._unit))

    def _basis(self, values: Array, profile: Profile, heaps: Array) -> Array:
        """One function to a row, each of about unit size."""
        centre = (profile.centre - self._middle) / self._centre_spread
        residual = (values - profile.centre) / self._unit
        kinds = [np.tanh(centre)]
        if self.atom is not None:
            kinds.append(np.tanh(np.log(profile.off_atom / self._share)))
        steps = np.tanh((values - self._knots) / self._widths)
        doses = np.vstack([np.ones(len(values)), np.arcsinh(residual), steps])
        # Large, so that the ridge spares them: a partially linear model's error is balanced fully.
        lines = 4 * np.vstack([doses[0], residual, centre])
        bends = [np.tanh(each - np.array([[-1.0], [1.0]])) for each in (residual, centre)]
        at_heaps = np.abs(values - heaps[:, None]) < 1e-6 * self._spread
        basis = [doses[1:], lines, *bends, at_heaps, *(0.5 * kind * doses for kind in kinds)]
        return np.vstack(basis) * self._off_atom(values)

    def _inverse(self, values: Array, profile: Profile) -> Array:
        """The weight by which the rows off the atom stand for all rows. It is a factor of α."""
        return self._off_atom(values) / profile.off_atom

    def _balance(
        self, values: Array, profile: Profile, weights: Array, ridge: float, shift: float | None
    ) -> tuple[Array, Array]:
        """The values that get an indicator, and the coefficients of the basis."""
        if shift is None:
            heaps, step = np.empty(0), STEP * self._spread
            up, down = (self._basis(values + each, profile, heaps) for each in (step, -step))
            wanted = self._off_atom(values) * (up - down) / (2 * step)
        else:
            heaps, seen = self._values[self._shares > HEAP_SHARE], np.unique(values)
            missed = np.abs(seen[nearest(seen, heaps - shift)] + shift - heaps)
            heaps = heaps[missed < 1e-6 * self._spread]
            wanted = self._basis(values + shift, profile, heaps)
        basis = self._basis(values, profile, heaps)
        weighted = basis * (weights * self._inverse(values, profile))
        # The ridge shrinks α towards what it is if the treatment does not move: 1 or, for a slope, 0.
        imbalance = wanted @ weights - (shift is not None) * weighted.sum(axis=1)
        return heaps, np.linalg.solve(weighted @ basis.T + ridge * np.eye(len(basis)), imbalance)


def _predict(model: Any, X: Any) -> Array:
    X = lent(model, X)
    if estimators.classifies(model):
        return estimators.class_probabilities(model, X, 2)[:, 1]
    return np.array(model.predict(X), dtype=float).reshape(X.shape[0])
