"""A design reaches the estimand through pipelines and searches, in any container."""

import numpy as np
import polars as pl
import pytest
from scipy import sparse
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from tests.common.cases import assert_same, effect
from tests.design.surveys import fay, survey

TABLE = survey()
INSIDE = TABLE.pop("inside")
TABLE = TABLE.assign(w=TABLE["w"] * INSIDE, **TABLE[["x", "a", "y"]].where(INSIDE))
REPLICATES, SCALE = fay(survey())
TABLE = TABLE.join(REPLICATES).assign(row=np.arange(420) // 21, column=np.arange(420) % 21)
DESIGNS = {
    "strata": {"strata": "stratum", "clusters": "psu", "population_size": "size"},
    "replicates": {"replicate_weights": list(REPLICATES)},
    "two ways": {"clusters": ["row", "column"]},
}


@pytest.fixture(params=DESIGNS)
def given(request):
    """The table, the arguments as names and as arrays, and the plain fit."""
    names = DESIGNS[request.param] | {"treatment": "a", "sample_weight": "w"}
    scale = {"replicate_scale": SCALE} if request.param == "replicates" else {}
    table = TABLE[["x", *np.hstack(list(names.values()))]]
    arrays = {name: table[columns].to_numpy() for name, columns in names.items()}
    return table, names | scale, arrays | scale, effect().fit(table, TABLE["y"], **names | scale)


def test_any_container_gives_the_same_fit_and_is_not_changed(given):
    table, names, arrays, expected = given
    assert table["x"].isna().sum() == (~INSIDE).sum()
    assert expected.description_.covariates == ["x"]
    assert_same(effect().fit(pl.DataFrame(table.to_dict("list")), TABLE["y"], **names), expected)
    for X in (table[["x"]].to_numpy(), sparse.csr_array(table[["x"]].to_numpy())):
        assert_same(effect().fit(X, TABLE["y"], **arrays), expected)


@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.filterwarnings("ignore:Returning the fit's own out-of-fold score")
def test_a_pipeline_and_a_search_pass_the_design_on(given, routed):
    table, names, arrays, expected = given
    for X, arguments in [(table, names), (table[["x"]], arrays)]:
        with config_context(enable_metadata_routing=routed):
            pipeline = Pipeline([("same", FunctionTransformer()), ("effect", effect())])
            prefixed = {"effect__" * (not routed) + name: v for name, v in arguments.items()}
            assert_same(pipeline.fit(X, TABLE["y"], **prefixed)[-1], expected)
            cv = KFold(3, shuffle=True, random_state=0)
            search = GridSearchCV(effect(), {"cv": [3]}, cv=cv, error_score="raise")
            search.fit(X, TABLE["y"], **arguments)
        assert np.isfinite(search.best_score_)
        assert_same(search.best_estimator_, expected)
