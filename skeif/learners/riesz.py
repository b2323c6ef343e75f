"""The Riesz representer of a shift in, or a derivative along, a table's last column.

The correction is the Riesz regression of Chernozhukov, Newey, Quintas-Martínez and Syrgkanis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from skeif.learners import line
from skeif.learners.checks import AnyTable, weight_shares
from skeif.learners.conditional import ConditionalDensity, LocationScale
from skeif.learners.last_column import LastColumnLearner, Rows
from skeif.learners.tuning import TunesDefaults
from skeif.utils.arrays import Array, Positions
from skeif.utils.quantiles import centre_and_spread
from skeif.utils.threads import one_thread

MAX_ROWS = 50_000
BLOCK_ROWS = 16_384
BUMPS = np.linspace(-1.8, 1.8, 7)
STEP = 1e-3  # of a difference quotient, in units of the row's scale
# Twice Mallows's penalty, so that noise is rarely taken for a flaw in the first guess.
PRICE_OF_NOISE = 4.0


class RieszRegressor(AnyTable, TunesDefaults, LastColumnLearner):
    """The function α for which E[α(A, X) g(A, X)] is a shifted mean, or a mean slope, of any g.

    The treatment A is the last column of the table, and X is the others. For E[g(A + d, X)],
    α = f(A − d | X) / f(A | X). For E[∂g/∂a], α = −∂ log f(A | X)/∂a.

    A first guess takes A to be a centre plus a scale times noise of any shape, with the centre and
    the scale learned from X. A ridge regression on the Riesz loss, E[α² − 2 α(A + d, X)] or
    E[α² − 2 ∂α/∂a], then corrects the guess as far as the data show it to be wrong.

    Parameters
    ----------
    treatment_model : regressor, default None
        Learns E[A | X]. None is the default learner, which takes any table.
    scale_model : regressor, default None
        Learns the logarithm of the size of A's residual. None is the default learner, and
        `DummyRegressor()` says that the size is constant.
    shift : float, list of float or None, default None
        The shift d, or None for the derivative. An estimand sets this itself.
    random_state : int, RandomState or None, default None
        Seeds the default learners.

    Attributes
    ----------
    treatment_model_, scale_model_ : regressor
        The fitted learners.
    n_features_in_ : int
        The number of columns, the treatment included.

    Examples
    --------
    >>> import numpy as np
    >>> from skeif.learners import RieszRegressor
    >>> x, noise = np.random.default_rng(0).standard_normal((2, 5000))
    >>> model = RieszRegressor(random_state=0).fit(np.column_stack([x, x + noise]))
    >>> model.predict([[1.0, 0.0], [1.0, 2.0]]).round()
    array([-1.,  1.])
    """

    def __init__(
        self,
        treatment_model: Any = None,
        scale_model: Any = None,
        *,
        shift: Any = None,
        random_state: Any = None,
    ) -> None:
        self.treatment_model = treatment_model
        self.scale_model = scale_model
        self.shift = shift
        self.random_state = random_state

    def _fit(self, rows: Rows) -> None:
        self._shifts = _read_shifts(self.shift)
        law = self._law = ConditionalDensity(
            self.treatment_model, self.scale_model, random_state=self.random_state
        )
        located, weights = law.fit_parts(rows), rows.weights
        self._standards = [centre_and_spread(each, weights) for each in _inputs(located)]
        few = line.thinned(located.residuals, weights, MAX_ROWS)
        located, weights = located.take(few), weights[few] / weights[few].sum()
        clusters = None if rows.clusters is None else rows.clusters[few]
        self._corrections = [self._correct(located, weights, clusters, d) for d in self._shifts]
        self.treatment_model_, self.scale_model_ = law.treatment_model_, law.scale_model_
        self.n_features_in_ = rows.covariates.shape[1] + 1

    def predict(self, X: Any) -> Array:
        """α at each row of X: of shape (n_rows,), or (n_rows, k) for a list of k shifts."""
        located = self._locate(X)
        columns = [self._representer(located, j) for j in range(len(self._shifts))]
        return np.column_stack(columns) if np.ndim(self.shift) else columns[0]

    def score(self, X: Any, y: None = None, sample_weight: ArrayLike | None = None) -> float:
        """Minus the Riesz loss on the rows of X, averaged over the shifts: higher is better."""
        located = self._locate(X)
        gains = [
            2 * _apply(partial(self._representer, position=j), located, shift)
            - self._representer(located, j) ** 2
            for j, shift in enumerate(self._shifts)
        ]
        return float(np.mean(gains, axis=0) @ weight_shares(sample_weight, len(gains[0])))

    def _locate(self, X: Any) -> LocationScale:
        check_is_fitted(self)
        if np.shape(X)[1:] != (self.n_features_in_,):
            raise ValueError(
                f"X has shape {np.shape(X)}, but RieszRegressor is expecting "
                f"{self.n_features_in_} features as input, the treatment last."
            )
        return self._law.locate(X)

    @one_thread()
    def _representer(self, located: LocationScale, position: int) -> Array:
        shift, correction = self._shifts[position], self._corrections[position]
        values = self._guess(located, shift)
        for start in range(0, len(values), BLOCK_ROWS) if correction.any() else ():
            rows = np.arange(start, min(start + BLOCK_ROWS, len(values)))
            values[rows] += correction @ self._basis(located.take(rows), shift)
        return values if shift is None else np.maximum(values, 0)

    def _guess(self, located: LocationScale, shift: float | None) -> Array:
        log_density = self._law.log_density
        if shift is None:
            return -_apply(log_density, located, None)
        return self._law.capped(log_density(located.moved(-shift)) - log_density(located))

    def _basis(self, located: LocationScale, shift: float | None) -> Array:
        """Bounded functions, one to a row, that let the shape vary with centre, scale and dose."""
        residual, value, centre, scale = (
            np.arcsinh((each - middle) / spread) if spread > 1e-9 * abs(middle) else 0 * each
            for each, (middle, spread) in zip(_inputs(located), self._standards, strict=True)
        )
        shapes, doses = (
            np.vstack(
                [np.ones(len(each)), np.tanh(each), np.exp(-2 * (each - BUMPS[:, None]) ** 2)]
            )
            for each in (residual, value)
        )
        basis = np.vstack([shapes, shapes * np.tanh(centre), shapes * np.tanh(scale), doses[1:]])
        return basis / located.scales if shift is None else basis

    def _correct(
        self,
        located: LocationScale,
        weights: Array,
        clusters: Positions | None,
        shift: float | None,
    ) -> Array:
        """The ridge coefficients with the least estimated loss on new rows, which may be zero."""
        basis = self._basis(located, shift)
        applied = _apply(partial(self._basis, shift=shift), located, shift)
        guess = self._guess(located, shift)
        imbalances = applied - guess * basis
        imbalance = imbalances @ weights
        errors = ((imbalances - imbalance[:, None]) * weights).T
        if clusters is not None:
            errors = (
                sparse.csr_array((np.ones(len(errors)), (clusters, range(len(errors))))) @ errors
            )
        sizes, rotation = np.linalg.eigh((basis * weights) @ basis.T)
        signal, noise = rotation.T @ imbalance, ((errors @ rotation) ** 2).sum(axis=0)
        if shift is not None:
            # A tail that no row reached looks like a flaw without noise. E[α² b²] is also
            # E[α(A + d) b(A + d)²], which the shifted rows do reach.
            landed = self._guess(located.moved(shift), shift)
            unseen = landed * (rotation.T @ applied) ** 2 - (guess * (rotation.T @ basis)) ** 2
            noise += np.maximum(unseen @ weights**2, 0)
        inverses = 1 / (sizes + sizes.max() * np.geomspace(10, 1e-4, 16)[:, None])
        gains = (inverses * (signal**2 * (2 - sizes * inverses) - PRICE_OF_NOISE * noise)).sum(
            axis=1
        )
        return rotation @ (inverses[gains.argmax()] * signal) * (gains.max() > 0)


def _inputs(located: LocationScale) -> list[Array]:
    return [located.residuals, located.values, located.centres, located.scales]


def _apply(
    function: Callable[[LocationScale], Array], located: LocationScale, shift: float | None
) -> Array:
    """The function at the shifted treatment, or its slope in the treatment."""
    if shift is not None:
        return function(located.moved(shift))
    step = STEP * located.scales
    return (function(located.moved(step)) - function(located.moved(-step))) / (2 * step)


def _read_shifts(shift: Any) -> list[float | None]:
    if shift is None:
        return [None]
    values = np.atleast_1d(shift)
    numbers = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (numbers and np.isfinite(values).all()):
        raise ValueError(f"shift must be None, a number or a list of numbers; got {shift!r}.")
    return list(values.astype(float).tolist())
