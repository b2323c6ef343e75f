"""After a shuffle, roles that are computed apart from X may come in another order."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skeif import AverageTreatmentEffect
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic

COVARIATES = ["x", "z"]
pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def visits(n=3000):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    a = rng.binomial(1, expit(x))
    columns = {"x": x, "z": z, "a": a, "y": a + 2 * x + rng.normal(size=n)}
    return pd.DataFrame(columns).assign(shop=rng.integers(40, size=n), id=rng.permutation(n))


def lazy():
    return dd.from_pandas(visits(), 6)


def fit(X, y, a):
    return AverageTreatmentEffect(LeastSquares(), Logistic(), cv=1).fit(X, y, a)


def merged():
    shops = dd.from_pandas(pd.DataFrame({"shop": range(40), "size": 1.0}), 4)
    return lazy().merge(shops, on="shop", broadcast=False)


FORMS = {
    "series": lambda t: (t[COVARIATES], t["y"], t["a"]),
    "arrays": lambda t: (t[COVARIATES].to_dask_array(), t["y"].values, t["a"].values),
    "in memory": lambda t: (t[COVARIATES], t["y"].compute().to_numpy(), t["a"].compute().values),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shuffled", [lambda: lazy().set_index("shop"), merged])
def test_roles_apart_from_a_shuffled_table_are_doubted(shuffled, form):
    with pytest.raises(SkeifWarning, match=r"y and treatment.*by name"):
        fit(*FORMS[form](shuffled()))


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: (lazy().set_index("shop")[[*COVARIATES, "y", "a"]], "y", "a"),
        lambda: FORMS["series"](lazy().set_index("shop").persist()),
        lambda: FORMS["series"](lazy().set_index("id")),
        lambda: FORMS["series"](lazy().set_index("shop", shuffle_method="tasks")),
    ],
    ids=["by name", "persisted", "unique index", "by tasks"],
)
def test_the_ways_out_give_the_answer_in_memory(arguments):
    expected = fit(*FORMS["series"](visits())).estimate_
    assert fit(*arguments()).estimate_ == pytest.approx(expected)
