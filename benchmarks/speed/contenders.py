"""The same cross-fitted average effect, with 5 folds, by each library."""

from functools import partial

import dml_rs
import numpy as np
from doubleml import DoubleMLData, DoubleMLIRM
from econml.dr import LinearDRLearner
from joblib import Parallel, delayed
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import StratifiedKFold
from xgboost import XGBClassifier, XGBRegressor

import skeif


def learners(kind: str, threads: int | None = None) -> tuple:
    if kind == "linear":
        return LinearRegression(), LogisticRegression()
    options = {"n_estimators": 20, "max_depth": 3, "n_jobs": threads}
    return XGBRegressor(**options), XGBClassifier(**options)


def bare_loop(X, y, a, regressor, classifier) -> float:
    """What one would write by hand: no checks, no stored models, no diagnostics."""
    chance, means = np.empty(len(y)), np.empty((2, len(y)))
    for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(X, a):
        tested = X[test]
        chance[test] = clone(classifier).fit(X[train], a[train]).predict_proba(tested)[:, 1]
        for arm in (0, 1):
            rows = train[a[train] == arm]
            means[arm, test] = clone(regressor).fit(X[rows], y[rows]).predict(tested)
    return _one_step(y, a, chance, *means)


def _one_step(y, a, chance, control, treated) -> float:
    score = treated - control + a * (y - treated) / chance - (1 - a) * (y - control) / (1 - chance)
    score.std()
    return score.mean()


def _fit_and_predict(learner, X, target, train, test) -> np.ndarray:
    learner = clone(learner).fit(X[train], target[train])
    return (
        learner.predict_proba(X[test])[:, 1] if is_classifier(learner) else learner.predict(X[test])
    )


def bare_pool(X, y, a, regressor, classifier, n_jobs) -> float:
    """The bare loop's fits, spread by joblib: the most that a second core can give on this machine."""
    folds = list(StratifiedKFold(5, shuffle=True, random_state=0).split(X, a))
    fits = [(classifier, X, a, train, test) for train, test in folds]
    fits += [
        (regressor, X, y, train[a[train] == arm], test) for arm in (0, 1) for train, test in folds
    ]
    predicted = Parallel(n_jobs)(delayed(_fit_and_predict)(*each) for each in fits)
    order = np.concatenate([test for _, test in folds])
    return _one_step(y[order], a[order], *np.concatenate(predicted).reshape(3, -1))


def with_skeif(X, y, a, regressor, classifier, n_jobs=None, pool="auto") -> float:
    effect = skeif.AverageTreatmentEffect(
        regressor, classifier, n_jobs=n_jobs, pool=pool, random_state=0, verbose=False
    )
    return effect.fit(X, y, a).estimate_


def with_doubleml(X, y, a, regressor, classifier) -> float:
    return DoubleMLIRM(DoubleMLData.from_arrays(X, y, a), regressor, classifier).fit().coef[0]


def with_econml(X, y, a, regressor, classifier) -> float:
    model = LinearDRLearner(
        model_regression=regressor, model_propensity=classifier, cv=5, random_state=0
    )
    return float(model.fit(y, a, W=X).ate())


def with_dml_rs(X, y, a, regressor, classifier) -> float:
    return float(np.ravel(dml_rs.IRM(regressor, classifier).fit(X, y, a).coef_)[0])


CONTENDERS = {
    "bare loop": bare_loop,
    "skeif": with_skeif,
    "dml-rs": with_dml_rs,
    "DoubleML": with_doubleml,
    # EconML fits one outcome model with the treatment as a column, so 10 models and not 15.
    "EconML": with_econml,
    "skeif, pooled": partial(with_skeif, pool=True),
}
OWN_LEARNERS = {
    "skeif": (with_skeif, skeif.learners.LeastSquares(), skeif.learners.Logistic()),
    "dml-rs": (with_dml_rs, dml_rs.Ols(), dml_rs.LogisticRegression()),
}
