"""The weight of a modified treatment: α(a, H), the density of d(A, H) over that of A, given H.

For every function g, E[α(A, H) g(A, H)] = E[g(d(A, H), H)].
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skeif.adapters.estimators import classifies
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.fitted import Fitted
from skeif.crossfit.nuisance import LossWithBaseline
from skeif.crossfit.training import require_probabilities
from skeif.data import Variable
from skeif.estimands.strategies.plans import Assignment
from skeif.estimands.strategies.ratio_learners import BalancedRatios, StackedRatios
from skeif.learners.default import DefaultClassifier, DefaultRegressor
from skeif.learners.tuning import or_default
from skeif.utils.arrays import Array, pick


def level_ratio(shares: Sequence[Array], moves: Array, at: np.ndarray) -> Array:
    """α at one level per unit, from the levels' probabilities and the positions that they move to.

    A dose between two levels is shared between them.
    """
    stay, arrive = np.zeros((2, len(at)))
    for code, share in enumerate(shares):
        landing = np.maximum(1 - np.abs(moves[:, code] - at), 0)
        stay += landing * (at == code)
        arrive += landing * (at != code) * share
    with np.errstate(divide="ignore"):
        return stay + arrive / np.where(arrive > 0, pick(list(shares), at), 1)


def dose_ratios(whole: Nuisance, dose: Variable, steps: Mapping[str, Assignment]) -> Nuisance:
    """One model of α for a continuous dose under all modifications, whose keys name its columns.

    The column `{key}[modified]` is α at the modified dose.
    """
    learner = or_default(whole.learner, DefaultRegressor)
    if isinstance(learner, DefaultClassifier):  # the default, as `set_params` has tuned it
        learner = DefaultRegressor(**learner.get_params())
    if classifies(learner):
        require_probabilities(learner, "propensity_model")
    roles = {**whole.features.roles, dose.name: dose.values}
    for key, step in steps.items():
        assert step.moves is not None
        roles |= {key: step.given, f"{key} low": step.moves[:, 0], f"{key} high": step.moves[:, 1]}
    columns = [key + at for key in steps for at in ("", "[modified]")]

    def loss(predicted: Predictions, _: None) -> Array:
        parts = [predicted[key] ** 2 - 2 * predicted[f"{key}[modified]"] for key in steps]
        return np.mean(parts, axis=0)  # type: ignore[no-any-return]

    # The constant ratio is 1.
    scored = LossWithBaseline(loss, whole.rows, 1.0, baseline=lambda _: -1.0, margin=0.25)
    return replace(
        whole,
        learner=(StackedRatios if classifies(learner) else BalancedRatios)(learner, len(steps)),
        features=replace(whole.features, roles=roles, focus=False),
        outputs={column: partial(_read, j) for j, column in enumerate(columns)},
        losses={whole.name: scored},
        small_cells=False,
    )


def _read(position: int, fitted: Fitted) -> Array:
    return fitted.once("ratios", lambda: fitted.learner.predict(fitted.table()))[:, position]  # type: ignore[no-any-return]
