"""Covariates that the learners cannot use are used properly or named, once for the fit."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skeif import AverageTreatmentEffect, Functional, PartiallyLinearEffect, ShiftEffect
from skeif.calculus import A, E, X, Y
from skeif.exceptions import SkeifWarning
from skeif.learners import DefaultRegressor

LOUD, CALM = "The data show that it confounds", "If it confounds nothing"
QUICK = DefaultRegressor(max_passes=0, max_rounds=0)


def encoded(learner):
    labels = make_column_selector(dtype_exclude="number")
    encoder = OneHotEncoder(handle_unknown="ignore")
    return make_pipeline(
        make_column_transformer((encoder, labels), remainder="passthrough"), learner
    )


def said(estimand, *arguments, **roles):
    """What the fit says of covariates that are not adjusted for."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SkeifWarning)
        estimand.fit(*arguments, **roles)
    return [text for each in caught if "not adjusted for" in (text := str(each.message))]


def slope(learner, **options):
    return PartiallyLinearEffect(learner, learner, random_state=0, **options)


def stores(count, rows, confounding=1.0):
    """Each store's own level drives its dose and its outcome, and the slope is 1."""
    rng = np.random.default_rng(1)
    store = np.repeat(np.arange(count), rows)
    level, x = confounding * rng.normal(size=count)[store], rng.normal(size=len(store))
    dose = level + 0.5 * x + rng.normal(size=len(store))
    y = dose + 1.6 * level + x + rng.normal(size=len(store))
    table = pd.DataFrame({"store": store, "x": x, "dose": dose, "y": y})
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def words(codes):
    return codes.map("s{}".format)


FORMS = {
    "words": lambda d: d.assign(store=words(d.store)),
    "integer codes": lambda d: d,
    "a categorical of codes": lambda d: d.astype({"store": "category"}),
    "sparse codes with a telling name": lambda d: d.assign(store_id=d.pop("store") ** 3 * 7),
    "sparse codes named for their unit": lambda d: d.assign(store=d.store**3 * 7),
    "evenly spaced codes": lambda d: d.assign(stores=1000 + 70 * d.pop("store")),
    "dummies": lambda d: pd.get_dummies(d, columns=["store"], drop_first=True, dtype=float),
    "a level inside it": lambda d: d.assign(store=words(2 * d.store + (d.x > 0))),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("confounding", "tone"), [(1, LOUD), (0, CALM)])
def test_the_cluster_is_also_a_covariate(form, confounding, tone):
    d = stores(40, 25, confounding)
    table = FORMS[form](d.copy())
    (text,) = said(slope(encoded(Ridge())), table, "y", treatment="dose", clusters=d.store)
    assert all(part in text for part in ("'store", "one cluster each", "fixed_effects=", tone))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, pl.from_pandas])
@pytest.mark.parametrize("form", ["integer codes", "dummies"])
def test_any_container_is_searched(container, form):
    d = stores(40, 25)
    table = container(FORMS[form](d[["store", "x"]]))
    (text,) = said(slope(Ridge()), table, d.y, d.dose, clusters=d.store)
    assert LOUD in text


def test_the_users_own_folds_may_keep_levels_apart():
    d = stores(40, 25)
    folds = list(GroupKFold(4).split(d, groups=d.store))
    (text,) = said(slope(encoded(Ridge()), cv=folds), FORMS["words"](d), "y", treatment="dose")
    assert "one test set each" in text


@pytest.mark.parametrize(
    ("estimand", "binary"),
    [
        (AverageTreatmentEffect(LinearRegression(), LogisticRegression()), True),
        (AverageTreatmentEffect(LinearRegression(), LogisticRegression(), pool=True), True),
        (ShiftEffect(LinearRegression(), LinearRegression()), False),
        (
            Functional(E((Y - E(Y, given=X)) * (A - E(A, given=X))), regressor=LinearRegression()),
            False,
        ),
    ],
)
def test_every_kind_of_estimand_sees_the_confounding(estimand, binary):
    d = stores(60, 15)
    treatment = d.dose > 0 if binary else d.dose
    estimand.set_params(random_state=0, keep_models=False, n_repeats=2)
    (text,) = said(estimand, d[["store", "x"]], d.y, treatment, clusters=d.store)
    assert LOUD in text


def test_what_describes_a_cluster_is_no_identifier():
    d, rng = stores(60, 20), np.random.default_rng(0)
    size = rng.choice(np.arange(200, 3000), 60, replace=False)[d.store]
    table = d[["x"]].assign(
        region=words(d.store % 4),
        state=words(d.store % 20),
        size=size,
        budget=rng.normal(size=60)[d.store],
        capital=1.0 * (d.store == 3),
        **pd.get_dummies(d.store % 15, prefix="district", dtype=float),
    )
    assert not said(slope(encoded(Ridge())), table, d.y, d.dose, clusters=d.store)


def test_levels_that_the_learners_can_use_are_quiet():
    d = stores(40, 25)
    table = FORMS["words"](d)
    assert not said(slope(encoded(LinearRegression())), table, "y", treatment="dose")
    unsplit = slope(encoded(LinearRegression()), cv=1)
    assert not said(unsplit, table, "y", treatment="dose", clusters=d.store)
    many = FORMS["words"](stores(250, 8))
    assert not said(slope(encoded(LinearRegression())), many, "y", treatment="dose")


@pytest.mark.parametrize(("confounding", "tone"), [(1, LOUD), (0, CALM)])
@pytest.mark.parametrize(
    ("count", "rows", "cause"), [(400, 5, "200 commonest"), (300, 2, "too few")]
)
@pytest.mark.parametrize("form", ["words", "a categorical of codes"])
def test_many_levels_with_few_rows_each(form, count, rows, cause, confounding, tone):
    table = FORMS[form](stores(count, rows, confounding))
    texts = said(slope(QUICK, cv=2), table, "y", treatment="dose")
    assert len(texts) == 1 and "'store'" in texts[0] and tone in texts[0]
    assert cause in texts[0] or form != "words"


@pytest.mark.parametrize("form", ["words", "dummies", "sparse codes with a telling name"])
def test_levels_that_any_learner_misses_are_named_if_they_confound(form):
    learner = encoded(Ridge(alpha=30))
    (text,) = said(slope(learner), FORMS[form](stores(150, 8)), "y", treatment="dose")
    assert LOUD in text
    assert not said(slope(learner), FORMS[form](stores(150, 8, 0)), "y", treatment="dose")


@pytest.mark.parametrize("keep_models", [True, False])
def test_max_columns_names_what_it_drops(keep_models):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 4)), columns=["big", "large", "idle", "spare"])
    dose = table.big + table.large + rng.normal(size=300)
    y = dose + table.big + table.large + rng.normal(size=300)
    learner = DefaultRegressor(max_passes=0, max_rounds=0, max_columns=2)
    (text,) = said(slope(learner, n_repeats=2, keep_models=keep_models), table, y, dose)
    assert "2 column(s) of X ('idle', 'spare')" in text and "max_columns=2" in text
    (text,) = said(
        slope(make_pipeline(StandardScaler(), learner), keep_models=keep_models), table, y, dose
    )
    assert "some of the columns that reach it" in text


def test_any_learner_may_report_unused_columns():
    class Picky(LinearRegression):
        def fit(self, X, y):
            self.unused_columns_ = {1: "it is picky"}
            return super().fit(X, y)

    d = stores(10, 20, 0)
    (text,) = said(slope(Picky()), d[["store", "x"]], d.y, d.dose)
    assert "('x'), since it is picky" in text


def earners():
    """Income confounds, and the slope is 1."""
    rng = np.random.default_rng(0)
    income = rng.integers(1000, 4500, 600)
    dose = rng.binomial(1, expit((income - 2750) / 700))
    return pd.DataFrame(
        {"income": income, "dose": dose, "y": dose + income / 500 + rng.normal(size=600)}
    )


def through_stata(table):
    file = io.BytesIO()
    labels = {"income": {int(table.income.max()): "top code"}}
    table.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


LABELLED = {
    "one value label": through_stata,
    "a categorical of numbers": lambda d: d.astype({"income": "category"}),
    "a categorical of numerals": lambda d: d.assign(income=d.income.astype(str).astype("category")),
    "digits in text": lambda d: d.astype({"income": str}),
}


@pytest.mark.parametrize("form", LABELLED)
@pytest.mark.parametrize("keep_models", [True, False])
def test_the_default_learners_read_numbers_stored_as_labels(form, keep_models):
    plain = slope(QUICK).fit(earners(), "y", treatment="dose")
    fit = slope(QUICK, keep_models=keep_models).fit(
        LABELLED[form](earners()), "y", treatment="dose"
    )
    assert fit.estimate_ == pytest.approx(plain.estimate_, abs=plain.stderr_ / 2)


@pytest.mark.parametrize("form", list(LABELLED)[1:])
def test_other_learners_are_told_to_convert_them(form):
    (text,) = said(slope(encoded(Ridge())), LABELLED[form](earners()), "y", treatment="dose")
    assert "'income' of X holds numbers stored as labels" in text and "pd.to_numeric" in text


def test_a_labelled_value_has_a_level_of_its_own():
    rng = np.random.default_rng(0)
    hours, refused = rng.integers(300, size=800), np.arange(800) % 20 == 0
    table = pd.DataFrame({"hours": pd.Categorical(np.where(refused, "refused", hours))})
    mean = np.where(refused, -5, hours / 100)
    learner = DefaultRegressor(max_passes=0, max_rounds=0).fit(
        table, mean + rng.normal(0, 0.1, 800)
    )
    new = pd.DataFrame({"hours": ["refused", "150.5", "12"]})
    np.testing.assert_allclose(learner.predict(new), [-5, 1.505, 0.12], atol=0.1)


@pytest.mark.parametrize("first", [0, 10_000])
def test_postcodes_keep_their_own_levels(first):
    rng = np.random.default_rng(0)
    place, level = np.arange(800) % 100, rng.normal(size=100)
    table = pd.DataFrame({"postcode": pd.Categorical([f"{first + 7 * each:05}" for each in place])})
    learner = DefaultRegressor(max_passes=0, max_rounds=0)
    learner.fit(table, level[place] + rng.normal(0, 0.3, 800))
    assert np.std(learner.predict(table) - level[place]) < 0.2


def test_fixed_effects_are_advised_only_where_they_are_taken():
    rng = np.random.default_rng(0)
    store = np.repeat(np.arange(40), 10)
    table = pd.DataFrame({"store": [f"s{each}" for each in store], "x": rng.normal(size=400)})
    dose, y = rng.normal(size=(2, 400))
    (offered,) = said(slope(QUICK), table, y, dose, clusters=store)
    shift = ShiftEffect(QUICK, shift=0.1, cv=2, random_state=0)
    (other,) = said(shift, table, y, dose, clusters=store)
    assert "pass it as fixed_effects=" in offered
    assert "fixed_effects" not in other
    assert "columns that describe the groups" in other
    with pytest.raises(TypeError, match="Fixed effects are for"):
        shift.fit(table, y, dose, fixed_effects="store")
