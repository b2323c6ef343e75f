"""Three estimates of an effect, which fail in different places, and their weighted mean."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skeif import tables
from skeif.learners.checks import checked_weights
from skeif.learners.default import DefaultClassifier, DefaultRegressor
from skeif.learners.default.encoding import Encoder, Matrix, dense
from skeif.learners.default.rows import dense_blocks
from skeif.learners.effects.contrast import Contrast
from skeif.learners.effects.exponential import Exponential
from skeif.utils.arrays import Array, two_values

FEWEST_ROWS = 5
# With more rows in the larger arm, the pooled model follows its tail well enough.
MOST_CURVE_ROWS = 10_000


class EffectEnsemble(DefaultRegressor):
    """What an `effect_model` of None stands for. Its parameters go to each of its members.

    - `pooled` is one model of the outcome, read at both arms. It tends to be too flat.
    - `scores` regresses the rows' scores, with their precision as weights, as in Nie and Wager's
      R-learner. It is not confounded, but it is noisy.
    - `smaller arm` regresses that arm's outcomes, less the pooled model's prediction for the other
      arm, as in the X-learner of Künzel and others. A numeric treatment has no such member.

    The last two also see that prediction, since an effect often varies with the prognosis. Where
    the larger arm follows an exponential curve, that curve takes the prediction's place in all three.

    Attributes
    ----------
    weights_ : dict
        Each member's weight. They are equal until an estimand sets them from out-of-fold errors.
    centre_, shrinkage_ : float
        The mean effect, and the factor on each effect's distance from it.
    """

    takes_contrast = True
    # The folds' models weigh the final one and give its intervals, also without `keep_models`.
    _outlasts_fold = True

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        contrast: Contrast | None = None,
    ) -> Self:
        """Learn the effect from a `contrast`. Without one, or with too few rows, regress y on X."""
        self._check_parameters()
        table = self._check_table(X, reset=True)
        weights = checked_weights(sample_weight, table.shape[0])
        self.weights_, self.shrinkage_, self.centre_ = {"scores": 1.0}, 1.0, 0.0
        self._members: dict[str, Any] = {}
        self._shift = 0.0
        if contrast is None or not _is_informative(contrast, weights):
            return super().fit(X, y, sample_weight, groups)

        rows = np.flatnonzero(weights * contrast.precision)
        contrast, weights = contrast.take(rows), weights[rows]
        groups = None if groups is None else np.asarray(groups)[rows]
        screening = np.column_stack([contrast.outcome, contrast.precision * contrast.scores])
        self._encoder = Encoder()
        table = self._encoder.fit_transform(table, rows, screening, [], self.max_columns)
        self._fit_members(table, contrast, weights, groups)
        self._shift, self.stack_weights_ = contrast.shift, self._members["scores"].stack_weights_
        self.weights_ = dict.fromkeys(self._members, 1 / len(self._members))
        return self

    def _fit_members(
        self, table: Matrix, contrast: Contrast, weights: Array, groups: np.ndarray | None
    ) -> None:
        def fit(kind: type, X: Matrix, y: Array, weight: Array, **focus: Any) -> Any:
            member = kind(**self.get_params() | {"max_columns": X.shape[1]})
            return member.fit(X, y, weight, groups, **focus)

        outcome, treated, residual = contrast.outcome, contrast.treated, contrast.treatment_residual
        balanced = weights
        if treated is None:  # its residual is not confounded, and is centred on each row's own dose
            dose, spread = residual, np.sqrt(np.average(residual**2, weights=weights))
            self._doses = -spread, spread
        else:
            dose = 1.0 * treated
            self._doses = (0.0, 1.0) if np.average(dose, weights=weights) <= 0.5 else (1.0, 0.0)
            if contrast.confounded:  # overlap weights make the arms alike in all that e depends on
                balanced = weights * np.abs(residual)

        self._classes = two_values(outcome)
        kind = DefaultClassifier if self._classes else DefaultRegressor
        coded = 1 * (outcome == self._classes[1]) if self._classes else outcome
        self._members["pooled"] = fit(
            kind, _beside(table, dose), coded, balanced, focus=[table.shape[1]]
        )
        self._curve: Exponential | None = None
        self._unit, self._usual_dose = (
            np.ptp(outcome) or 1,
            0 if treated is None else self._doses[0],
        )
        baseline = self._baseline(table)
        if treated is not None and not self._classes:
            self._curve = _curve(table, outcome, baseline, balanced * (dose == self._usual_dose))
            baseline = self._baseline(table) if self._curve else baseline
        table = self._with_baseline(table, baseline)
        steady = contrast.steadiness(weights)
        precise = weights * steady * contrast.precision
        self._members["scores"] = fit(DefaultRegressor, table, contrast.scores, precise)
        if treated is not None:
            imputed = (outcome - baseline) / (self._doses[1] - self._doses[0])
            smaller = balanced * steady * (dose == self._doses[1])
            self._members["smaller arm"] = fit(DefaultRegressor, table, imputed, smaller)

    def _baseline(self, table: Matrix) -> Array:
        """The expected outcome in the larger arm, or at the row's usual dose."""
        if self._curve is None:
            return self._pooled(table, self._usual_dose)
        return np.concatenate([self._curve.predict(block) for _, block in dense_blocks(table)])

    def _with_baseline(self, table: Matrix, baseline: Array) -> Matrix:
        # Rounding makes the column the same in any units, and so every choice that rests on it.
        return _beside(table, np.round(baseline / self._unit, 6))

    def _pooled(self, table: Matrix, dose: float) -> Array:
        model, table = self._members["pooled"], _beside(table, np.full(table.shape[0], dose))
        if self._classes is None:
            return np.asarray(model.predict(table))
        lower, upper = self._classes
        return np.asarray(lower + (upper - lower) * model.predict_proba(table)[:, 1])

    def predict_members(self, X: Any) -> dict[str, Array]:
        """Each member's effects, for the rows of X."""
        check_is_fitted(self)
        if not self._members:
            return {"scores": super().predict(X)}
        table = self._encoder.transform(self._check_table(X, reset=False))
        baseline = self._baseline(table)
        first = baseline if "smaller arm" in self._members else self._pooled(table, self._doses[0])
        found = {"pooled": (self._pooled(table, self._doses[1]) - first) / np.diff(self._doses)}
        table = self._with_baseline(table, baseline)
        found |= {n: each.predict(table) for n, each in self._members.items() if n != "pooled"}
        return {name: each + self._shift for name, each in found.items()}

    def predict(self, X: Any) -> np.ndarray:
        """The effect for each row of X."""
        mean = self.mean_of(self.predict_members(X))
        return self.centre_ + self.shrinkage_ * (mean - self.centre_)

    def mean_of(self, members: dict[str, Array]) -> Array:
        """The members' effects under these weights. A fit with too few rows has only one member."""
        shares = [self.weights_.get(name, 0) + 1e-12 for name in members]
        return np.asarray(np.average(list(members.values()), axis=0, weights=shares))


def _curve(table: Matrix, y: Array, pooled: Array, weights: Array) -> Exponential | None:
    """The exponential curve of one arm, if it predicts about as well as `pooled` fits."""
    rows = np.flatnonzero(weights)
    if len(rows) > MOST_CURVE_ROWS:
        return None
    found = Exponential.fit(dense(table[rows]), y[rows], weights[rows])
    # The pooled model has seen these rows, which flatters it by about this share.
    optimism = 3 * (table.shape[1] + 10) / len(rows)
    seen = np.average((y - pooled) ** 2, weights=weights)
    return found if found and found.loss < (1 + optimism) * seen else None


def _beside(table: Matrix, column: Array) -> Matrix:
    return tables.append_columns(table, {"added": column})


def _is_informative(contrast: Contrast, weights: Array) -> bool:
    counted = weights * contrast.precision > 0
    arms = [True] if contrast.treated is None else [contrast.treated, ~contrast.treated]
    return all(np.count_nonzero(counted & arm) >= FEWEST_ROWS for arm in arms)
