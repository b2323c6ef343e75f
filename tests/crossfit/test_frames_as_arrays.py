"""scikit-learn's linear models get a frame's numbers, and nothing shows it but the time."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

from skeif import AverageTreatmentEffect
from tests.common.cases import draw


class Regression(LinearRegression):
    """A subclass may read the frame, so it gets one."""

    def fit(self, X, y):
        self.columns_ = list(X.columns)
        return super().fit(X, y)


class Classification(LogisticRegression):
    pass


TABLES = {
    "plain": lambda X: X,
    "mixed types": lambda X: X.assign(old=X["age"] > 0, height=X["height"].round().astype(int)),
    "single precision": lambda X: X.astype(np.float32),
    "nullable": lambda X: X.astype("Float64"),
    "numbers as names": lambda X: X.set_axis([3, 1, 2], axis=1),
}


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("kind", TABLES)
def test_the_fit_is_that_of_the_frame(kind, pool):
    study, new = draw(), draw(seed=1)
    X, other = TABLES[kind](study.X), TABLES[kind](new.X)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        quick, plain = (
            AverageTreatmentEffect(*learners, pool=pool, random_state=0).fit(
                X, study.y, **study.roles
            )
            for learners in [
                (LinearRegression(), LogisticRegression()),
                (Regression(), Classification()),
            ]
        )
        assert_allclose(quick.predictions_, plain.predictions_, rtol=1e-10)
        assert_allclose(*(each.score(other, new.y, **new.roles) for each in (quick, plain)))
        ours, theirs = (each.models_["propensity"][0] for each in (quick, plain))
        assert_allclose(ours.predict_proba(other), theirs.predict_proba(other))
    assert vars(ours).keys() == vars(theirs).keys()
    assert list(getattr(ours, "feature_names_in_", [])) == [n for n in X if isinstance(n, str)]
