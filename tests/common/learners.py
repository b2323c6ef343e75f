"""Learners for tests. The linear ones skip scikit-learn's checks, which cost more than the fits."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.dummy import DummyClassifier, DummyRegressor


def with_intercept(X):
    X = X.toarray() if sparse.issparse(X) else X.to_numpy() if hasattr(X, "to_numpy") else X
    return np.column_stack([np.ones(len(X)), np.nan_to_num(X.astype(float))])


class Line(RegressorMixin, BaseEstimator):
    """Least squares, with a ridge penalty `alpha`."""

    def __init__(self, alpha=0.0):
        self.alpha = alpha

    def fit(self, X, y, sample_weight=None):
        X = with_intercept(X)
        weighted = X.T * (1 if sample_weight is None else sample_weight)
        penalty = np.diag([0] + [self.alpha] * (X.shape[1] - 1))
        self.coef_ = np.linalg.lstsq(weighted @ X + penalty, weighted @ y, rcond=None)[0]
        return self

    def predict(self, X):
        return with_intercept(X) @ self.coef_


class Discriminant(ClassifierMixin, BaseEstimator):
    """A softmax of lines through the classes' indicators: near the logistic fit, in closed form."""

    def fit(self, X, y, sample_weight=None):
        self.classes_ = np.unique(y)
        indicators = 1.0 * (y[:, None] == self.classes_)
        self.shares_ = np.average(indicators, axis=0, weights=sample_weight)
        self.line_ = Line().fit(X, indicators, sample_weight)
        return self

    def predict_proba(self, X):
        return softmax(np.log(self.shares_) + self.line_.predict(X) / self.shares_, axis=1)


class Noisy(Line):
    """Its fit depends on its seed."""

    def __init__(self, alpha=0.0, random_state=None):
        self.alpha, self.random_state = alpha, random_state

    def fit(self, X, y):
        return super().fit(X, y, np.random.default_rng(self.random_state).uniform(1, 2, len(y)))


class Recorder(Line):
    """Keeps what it was fitted on."""

    def fit(self, X, y, sample_weight=None, groups=None):
        self.X_, self.y_, self.weights_, self.groups_ = X, y, sample_weight, groups
        return super().fit(np.zeros((len(y), 1)), y, sample_weight)

    def predict(self, X):
        return super().predict(np.zeros((X.shape[0], 1)))


class Untouchable(Line):
    """For refusals, which must come before any learner is fitted."""

    def fit(self, X, y, sample_weight=None):
        pytest.fail("A learner was fitted before the input was refused.")


class UntouchableClassifier(Discriminant):
    fit = Untouchable.fit


class AsProbability:
    """Makes a regressor's prediction the probability of class 1."""

    def predict_proba(self, X):
        probability = self.predict(X).clip(0.02, 0.98)
        return np.column_stack([1 - probability, probability])


class LineClassifier(AsProbability, Line):
    pass


class NoisyClassifier(AsProbability, Noisy):
    pass


def as_classifier(regressor):
    """The twin of one of the battery's regressors, for an estimand that learns hazards."""
    if isinstance(regressor, DummyRegressor):
        return DummyClassifier()
    if not isinstance(regressor, Line) or hasattr(regressor, "predict_proba"):
        return regressor
    kind = type(regressor)
    twins = {Line: LineClassifier, Noisy: NoisyClassifier}  # these can be pickled
    twin = twins.get(kind) or type(kind.__name__, (AsProbability, kind), {})
    return twin(**regressor.get_params())


UNTOUCHABLE = {"regressor": Untouchable(), "classifier": UntouchableClassifier()}
