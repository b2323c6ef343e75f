"""Tables of every kind reach the learners as they came, and rows and columns are never mixed up."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import skeif
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic
from tests.common.cases import Case, assert_same, draw, effect, slope
from tests.common.learners import UNTOUCHABLE, Recorder

STUDY = draw()
X, Y, A = STUDY.X.astype(np.float32).astype(float), STUDY.y, STUDY.roles["treatment"]
ARRAY = X.to_numpy()
FORMATS = [
    f"{name}_{kind}"
    for name in ("csr", "csc", "coo", "lil", "dok", "bsr")
    for kind in ("matrix", "array")
]
TABLES = {
    "lists": ARRAY.tolist(),
    "objects": ARRAY.astype(object),
    "frame of objects": X.astype(object),
    "float32": ARRAY.astype(np.float32),
    "strided": np.repeat(ARRAY, 2, axis=1)[:, ::2],
    "nullable": X.astype("Float64"),
    "polars": pl.from_pandas(X),
    "integer names": X.set_axis([2, 0, 1], axis=1),
    "mixed names": X.set_axis([1, "1", ("a", "b")], axis=1),
    "repeated names": X.set_axis(["x", "x", "treatment"], axis=1),
    "two levels of names": X.set_axis(pd.MultiIndex.from_product([["x"], list("abc")]), axis=1),
    "repeated index": X.set_axis(np.arange(200) % 7),
    **{name: getattr(sparse, name)(ARRAY) for name in FORMATS},
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("pool", [False, True])
def test_every_table_gives_one_answer(name, pool):
    expected = effect(pool=pool).fit(ARRAY, Y, A)
    # The pooled fits use the learners that fit all folds at once, and check the columns' names.
    learners = {"regressor": LeastSquares()} if pool else {}
    fit = effect(pool=pool, **learners).fit(TABLES[name], Y, A)
    assert_same(fit, expected, 1e-5)
    assert fit.score(TABLES[name], Y, A) == pytest.approx(expected.score(ARRAY, Y, A), abs=1e-5)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_diagonal_storage():
    assert_same(effect().fit(sparse.dia_array(ARRAY), Y, A), effect().fit(ARRAY, Y, A))


def test_one_covariate_and_none():
    expected = effect().fit(ARRAY[:, :1], Y, A)
    for column in (ARRAY[:, 0], X["age"], pl.Series(ARRAY[:, 0]), ARRAY[:, 0].tolist()):
        assert_same(effect().fit(column, Y, A), expected)
    difference = Y[A == 1].mean() - Y[A == 0].mean()
    for nothing in (None, ARRAY[:, :0], X[[]]):
        assert effect(cv=1).fit(nothing, Y, A).estimate_ == pytest.approx(difference)
    fit = effect(cv=1).fit(pd.DataFrame({"y": Y, "a": A}), "y", "a")
    assert fit.estimate_ == pytest.approx(difference)


def test_a_frame_reaches_the_learner_as_it_came():
    table = X.assign(town=np.resize(["Ely", None], 200), grade=pd.Categorical(np.arange(200) % 3))
    table = table.assign(
        day=pd.date_range("2020-01-01", periods=200), gap=pd.array([None] * 200, "Int8")
    )
    table.index = table.index[::-1]
    fit = slope(regressor=Recorder()).fit(table.assign(arm=A), Y, "arm")
    for model, (train, _) in zip(fit.models_["outcome"], fit.folds_, strict=True):
        pd.testing.assert_frame_equal(model.X_, table.iloc[train])
    columns = {"age": ARRAY[:, 0], "town": ["Ely", None] * 100, "tags": [[1], [2, 3]] * 100}
    frame = pl.DataFrame(columns).with_columns(grade=pl.col("town").cast(pl.Categorical))
    fit = slope(regressor=Recorder()).fit(frame, Y, A)
    assert fit.models_["outcome"][0].X_.equals(frame[fit.folds_[0][0]])


@pytest.mark.parametrize(
    ("treatment", "name"),
    [(A, "treatment"), (pd.Series(A, name="arm"), "arm"), (pd.Series(A, name="age"), "age_")],
)
def test_a_pooled_treatment_comes_last_under_its_own_name(treatment, name):
    fit = effect(regressor=Recorder(), pool=True).fit(X, Y, treatment)
    seen = fit.models_["outcome"][0].X_
    assert list(seen) == [*X, name]
    np.testing.assert_array_equal(seen[name], A[fit.folds_[0][0]])


def test_a_subgroup_is_always_a_covariate_and_only_once():
    group = pd.Series(np.arange(200) % 2, name="sex")
    estimand, table = Case(skeif.SubgroupEffect).make(regressor=Recorder()), X.assign(sex=group)
    for covariates, subgroup in [(table, "sex"), (X, group), (table, group)]:
        fit = estimand.fit(covariates, Y, A, subgroup=subgroup)
        assert list(fit.models_["outcome[0]"][0].X_) == [*X, "sex"]


def test_several_columns_by_name_or_as_a_table():
    mediators = pd.DataFrame({"mood": np.sin(np.arange(200)), "diet": np.resize(list("abc"), 200)})
    estimand, table = Case(skeif.InterventionalDirectEffect).make(), X.join(mediators)
    expected = estimand.fit(X, Y, A, mediator=mediators).estimate_
    for names in (["mood", "diet"], ("mood", "diet"), mediators.columns):
        assert estimand.fit(table, Y, A, mediator=names).estimate_ == pytest.approx(expected)
    with pytest.raises(ValueError, match="Did you mean 'diet'"):
        estimand.fit(table, Y, A, mediator=["mood", "deit"])


def test_score_takes_an_array_after_a_frame_whose_columns_were_renamed():
    fit = effect().fit(TABLES["mixed names"], Y, A)
    assert fit.score(ARRAY, Y, A) == pytest.approx(fit.score(TABLES["mixed names"], Y, A))


def test_columns_named_by_integers():
    table = pd.DataFrame(np.c_[A, ARRAY, Y], columns=[4, 3, 2, 1, 0])
    assert_same(effect(pool=True).fit(table, 0, 4), effect(pool=True).fit(X, Y, A))


def test_score_finds_columns_by_name_in_any_order():
    table = X.assign(arm=A, gain=Y)
    fit = effect(regressor=LeastSquares(), classifier=Logistic()).fit(table, "gain", "arm")
    assert fit.score(table[table.columns[::-1]]) == fit.score(table) == fit.score(X, Y, A)
    with pytest.raises(ValueError, match="'income' is not a column of X"):
        fit.score(table.drop(columns="income"))


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (X, {"y": pd.Series(Y)[::-1]}, "indexes of X and y differ"),
        (ARRAY, {"y": pd.Series(Y), "treatment": pd.Series(A)[::-1]}, "indexes of y and treatment"),
        (X, {"sample_weight": pd.Series(1.0, range(1, 201))}, "indexes of X and sample_weight"),
        (X.assign(quit=A), {"treatment": "Quitt"}, "not a column of X. Did you mean 'quit'"),
        (X.assign(**{"quit ": A}), {"treatment": "quit"}, "Did you mean 'quit '"),
        (ARRAY, {"treatment": "quit"}, "X has no column names"),
        (TABLES["repeated names"], {"y": "x"}, "names 2 columns"),
        (X.assign(quit=A), {"y": "quit", "treatment": "quit"}, "both name 'quit'"),
        (np.ones((200, 2, 2)), {}, "3 dimensions"),
        ([[1, 2], [3]], {}, "differ in length"),
        (X[:0], {"y": [], "treatment": [], "sample_weight": []}, "no rows"),
    ],
)
def test_refusals(table, arguments, message):
    with pytest.raises(ValueError, match=message):
        effect(**UNTOUCHABLE).fit(table, **{"y": Y, "treatment": A, **arguments})


def test_wrong_kinds_of_input():
    with pytest.raises(TypeError, match=r"lazy.*collect"):
        effect().fit(pl.from_pandas(X).lazy(), Y, A)
    with pytest.raises(TypeError, match="single number or word"):
        effect().fit(X, Y, pd.Series([[arm] for arm in A]))


DOSES = np.array([0, 1, 5])[np.arange(200) % 3]


@pytest.mark.parametrize(
    ("copy", "treatment", "role"),
    [
        (1 - A, A, "treatment"),
        (A == 1, A, "treatment"),
        (np.where(A, "yes", "no"), A, "treatment"),
        (np.where(A, "yes", None), A, "treatment"),
        (pd.Categorical(A), A, "treatment"),
        (A, np.where(A, "yes", "no"), "treatment"),
        (DOSES, DOSES, "treatment"),
        (DOSES == 5, DOSES, "treatment"),
        (np.where(DOSES > 0, "any", "none"), DOSES, "treatment"),
        (1e6 + 2.2 * Y, A, "outcome"),
        (Y.astype(np.float32), A, "outcome"),
        (Y.astype(str), A, "outcome"),
    ],
)
def test_a_recoded_copy_is_named(copy, treatment, role):
    with pytest.raises(ValueError, match=f"Column 'again' of X is a copy of the {role}"):
        effect(**UNTOUCHABLE).fit(X.assign(again=copy), Y, treatment)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("treatment", [A, DOSES])
def test_a_copy_in_an_array_is_numbered(container, treatment):
    with pytest.raises(ValueError, match="Column number 3 of X is a copy of the treatment"):
        effect(**UNTOUCHABLE).fit(container(np.c_[ARRAY, treatment]), Y, treatment)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_constants_and_near_copies_are_not_refused(container):
    almost = np.where(np.arange(200) == 2, 1 - A, A)  # in a row that the first look skips
    table = container(np.c_[np.full(200, 0.1), np.full(200, 1e9 / 3), almost])
    with pytest.warns(SkeifWarning, match="number 2 of X is nearly a copy of the treatment"):
        assert np.isfinite(slope(regressor=Recorder()).fit(table, Y, A).estimate_)


@pytest.mark.parametrize(
    ("derived", "outcome"),
    [
        (np.exp(Y), Y),
        (np.log(Y - Y.min() + 1).astype(np.float32), Y),
        (np.argsort(np.argsort(-Y)), Y),
        (np.round(Y, 1), Y),
        (np.median(Y) < Y, Y),
        (pd.qcut(Y, 3, labels=["low", "middle", "high"]), Y),
        (np.where(np.median(Y) < Y, "high", "low"), Y),
        (Y, np.median(Y) < Y),
        (Y, np.round(Y)),
    ],
)
def test_a_column_made_from_the_outcome_is_named(derived, outcome):
    with pytest.warns(SkeifWarning, match="'again' of X orders the rows just as the outcome"):
        slope(regressor=Recorder()).fit(X.assign(again=derived), outcome, A)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_column_made_from_a_dose_is_numbered(container):
    dose = np.random.default_rng(0).lognormal(size=200)
    with pytest.warns(SkeifWarning, match="number 3 of X orders the rows just as the treatment"):
        slope(regressor=Recorder()).fit(container(np.c_[ARRAY, np.log(dose)]), Y, dose)


@pytest.mark.parametrize("make", [effect, slope])
def test_columns_that_give_the_outcome_away_together_are_reported(make):
    with pytest.warns(SkeifWarning, match="outcome is predicted without error"):
        make().fit(X.assign(after=Y + ARRAY[:, 0]), Y, A)


def test_an_effect_without_noise_is_not_taken_for_a_leak():
    outcome = ARRAY @ [1, 2, 3] + A * (1 + ARRAY[:, 0])
    assert effect().fit(X, outcome, A).estimate_ == pytest.approx(1 + ARRAY[:, 0].mean())


def test_an_order_that_chance_or_a_precondition_explains_is_no_copy():
    event = (ARRAY[:, 0] > 0) & (ARRAY[:, 1] > 0)
    table = X.assign(
        top=np.argsort(np.argsort(-Y)) < 2, able=ARRAY[:, 0] > 0, name=[f"P{j}" for j in range(200)]
    )
    for outcome in (Y, event):
        with pytest.warns(SkeifWarning, match="'name' of X is not adjusted for"):
            assert np.isfinite(slope(regressor=Recorder()).fit(table, outcome, A).estimate_)


AMOUNTS = np.round(5000 + 1000 * ARRAY[:, 0] ** 3).astype(int).tolist()


@pytest.mark.parametrize(
    "cells",
    [
        [*map(str, AMOUNTS[:2]), "#DIV/0!", *map(str, AMOUNTS[3:])],
        [*AMOUNTS[:2], "unknown", *AMOUNTS[3:]],
        [f"${amount:,}" for amount in AMOUNTS],
        [f"{amount},5" for amount in AMOUNTS],
        [str(amount / 7) for amount in AMOUNTS],
        [f"{amount / 70:.1f} kg" for amount in AMOUNTS],
        [f"{amount / 200:.1f} kg/m2" for amount in AMOUNTS],
        [f"{amount:,} €".replace(",", "\u00a0") for amount in AMOUNTS],
        [f"{amount:.2E}" for amount in AMOUNTS],
        [f".{abs(amount)}" for amount in AMOUNTS],
    ],
)
def test_a_measurement_stored_as_text_is_named(cells):
    estimand, table = slope(regressor=Recorder()), X.assign(pay=cells)
    for each in (table, pl.DataFrame({"pay": list(map(str, cells))})):
        with pytest.warns(SkeifWarning, match="'pay' of X looks like numbers.*pd.to_numeric"):
            estimand.fit(each, Y, A)
    with pytest.warns(SkeifWarning, match="'pay' of X .*is not adjusted for"):
        estimand.fit(table.astype({"pay": "category"}), Y, A)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y %H:%M", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d"])
def test_dates_stored_as_ambiguous_text_are_named(form):
    table = X.assign(seen=pd.date_range("2020-01-01", periods=len(X)).strftime(form))
    with pytest.warns(SkeifWarning, match="'seen' of X looks like dates.*pd.to_datetime"):
        slope(regressor=Recorder()).fit(table, Y, A)


def test_times_stored_as_text_are_named():
    table = X.assign(seen=[f"{row % 24}:{row % 60:02}" for row in range(200)])
    with pytest.warns(SkeifWarning, match="'seen' of X looks like times.*pd.to_timedelta"):
        slope(regressor=Recorder()).fit(table, Y, A)


def test_identifiers_and_a_few_codes_are_no_measurements():
    table = X.assign(
        postcode=[f"{row:05}" for row in range(200)],
        stage=np.resize(["1.1", "2.5"], 200),
        seat=[f"{row // 6}{'ABCDEF'[row % 6]}" for row in range(200)],
    )
    with pytest.warns(SkeifWarning, match="'(postcode|seat)' of X is not adjusted for"):
        assert np.isfinite(slope(regressor=Recorder()).fit(table, Y, A).estimate_)


def test_the_advice_for_a_lazy_table_loads_it():
    datasets = pytest.importorskip("pyarrow.dataset")
    in_polars = pl.DataFrame(X.to_dict("list"))
    for lazy in (
        in_polars.lazy(),
        datasets.dataset(in_polars.to_arrow()),
    ):
        with pytest.raises(TypeError, match="X is a lazy table") as caught:
            effect().fit(lazy, Y, A)
        method = str(caught.value).rpartition("X.")[2].removesuffix("().")
        assert skeif.Mean().fit(getattr(lazy, method)(), "age").estimate_ == pytest.approx(
            X["age"].mean()
        )
