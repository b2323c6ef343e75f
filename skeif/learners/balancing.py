"""The Riesz representer as balancing weights, for a treatment with many ties and so no density."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.dummy import DummyRegressor

from skeif.adapters import estimators
from skeif.learners import line
from skeif.learners.default import DefaultClassifier
from skeif.learners.last_column import LastColumnLearner, Rows, predict, probabilities, split_last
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


class BalancingRiesz(LastColumnLearner):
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

    def _fit(self, rows: Rows) -> None:
        """Learn the profiles, and then the combination of the basis that balances it."""
        values, weights = rows.values, rows.weights
        others = weights * self._off_atom(values)
        if not others.any() or not np.ptp(values[others > 0]):
            raise ValueError(
                "The treatment varies in too few rows to learn its effect: outside one fold, "
                "nearly all have the same value. Compare that value with the others by "
                "AverageTreatmentEffect."
            )
        profile = self._fit_profile(rows, others)
        self._place_basis(values, profile, others)
        few = line.thinned(values - profile.centre, weights, MAX_ROWS)
        ridge = PRIOR_ROWS / effective_size(others[few])
        kept = values[few], profile.take(few), weights[few] / weights[few].sum()
        self._solutions = [self._balance(*kept, ridge, d) for d in self.shift or [None]]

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

    def _fit_profile(self, rows: Rows, others: Array) -> Profile:
        """The training rows' profiles, as new rows would get them."""
        values, used, everyone = rows.values, np.flatnonzero(others), np.flatnonzero(rows.weights)
        centre_model, centre = self._fit_one(self.treatment_model, rows, values, used)
        self._spread = centre_and_spread(values, others)[1]
        sizes = np.abs(values - centre)
        self._unit = max(float(np.average(sizes, weights=others)), 1e-6 * self._spread)
        self.models_, readings = [centre_model], [centre]
        self._share = float(others.sum())
        # A floor for the probability that α divides by. Its bias vanishes as the rows grow.
        self._least_share = self._share / max(4.0, np.sqrt(len(used)) / 3)
        if self.atom is not None:
            learner = or_default(
                self.treatment_model, DefaultClassifier, random_state=self.random_state
            )
            learner = DummyRegressor() if len(used) == len(everyone) else learner
            model, share = self._fit_one(learner, rows, 1.0 * self._off_atom(values), everyone)
            self.models_.append(model)
            readings.append(share)
        return self._profile(*readings)

    def _fit_one(self, given: Any, rows: Rows, target: Array, used: Positions) -> tuple[Any, Array]:
        """A model of the `used` rows, and its predictions for all: held out, if it could overfit."""
        learner, own = rows.learner(given, self.random_state), rows.take(used)
        model = own.fit(learner, target[used])
        predicted = _predict(model, rows.covariates)
        if not estimators.classifies(model):
            predicted[used] = own.held_out(learner, model, target[used], predicted[used])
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
    return probabilities(model, X)[:, 1] if estimators.classifies(model) else predict(model, X)
