"""Tables as they come on Dask: their partitions, their labels, their checks and their passes."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import skeif
from skeif.data import large
from skeif.exceptions import LearnerWarning, SkeifWarning
from skeif.learners import LeastSquares, Logistic
from tests.common.learners import Discriminant, Line, Recorder
from tests.large.tables import assert_same_fit, from_parts, linear, split, study

pytestmark = pytest.mark.usefixtures("local")
TABLE = study()


@pytest.fixture
def few_kept(monkeypatch):
    """So that a small table, like a large one, is checked on a sample."""
    monkeypatch.setattr(large, "MOST_KEPT", 400)


@pytest.mark.parametrize("kind", [object, "category", "string[pyarrow]"])
def test_a_level_in_one_partition_and_unknown_categories(kind, few_kept):
    table = study(3000)
    town = np.where(np.arange(3000) % 2, "north", "south").astype(object)
    town[2501:2517], town[1000:1040] = "island", None
    parts = np.split(np.arange(3000), [100, 100, 2500])
    table = table.assign(town=town, a=np.where(table["a"], "treated", "control"))
    lazy = from_parts([table.iloc[rows].astype({"town": kind, "a": kind}) for rows in parts])
    expected = linear().fit(table, "y", treatment="a")
    assert_same_fit(linear().fit(lazy, "y", treatment="a"), expected)
    assert_same_fit(linear(outcome_model=LinearRegression()).fit(lazy, "y", "a"), expected)


def test_parquet_files_sorted_by_arm_with_their_own_indexes(tmp_path):
    table = TABLE.sort_values("a").assign(visits=np.arange(600) % 5, member=np.arange(600) % 7 < 3)
    for number, rows in enumerate(np.split(np.arange(600), [50, 400])):
        table.iloc[rows].to_parquet(tmp_path / f"{number}.parquet", index=False)
    lazy = dd.read_parquet(tmp_path)
    lazy = lazy[lazy["income"] > -2]
    assert_same_fit(*(linear().fit(X, "y", treatment="a") for X in (lazy, lazy.compute())))


def test_the_passes_are_counted_and_do_not_grow_with_the_folds(few_kept):
    passes, reads = {}, []
    lazy = split(study(2000), [0.5], read=lambda part: reads.append(1) or part)
    for name, learners in {"sums": (), "worker": (Line(), Discriminant())}.items():
        for cv in (2, 10):
            reads.clear()
            given = dict(zip(("outcome_model", "propensity_model"), learners, strict=False))
            passes[name, cv] = linear(cv=cv, **given).fit(lazy, "y", treatment="a").n_passes_
            assert len(reads) == 2 * passes[name, cv]
    assert passes["sums", 10] <= passes["sums", 2] <= 8
    assert passes["worker", 10] == passes["worker", 2] == 4


@pytest.mark.parametrize(("change", "after"), [("order", 1), ("cell", 3), ("length", 2)])
def test_rows_that_change_between_passes_are_noticed(change, after):
    reads = []

    def read(part):
        reads.append(1)
        if len(reads) <= 2 * after:
            return part
        edited = part.assign(height=np.append(part["height"].to_numpy()[:-1], 0.0))
        return {"order": part[::-1], "cell": edited, "length": part[1:]}[change]

    effect = linear()
    with pytest.raises(ValueError, match="changed between two passes"):
        effect.fit(split(TABLE, [0.5], read=read), "y", treatment="a")
    assert not hasattr(effect, "estimate_")


def test_partitions_that_cannot_make_a_table():
    with pytest.raises(ValueError, match="no rows"):
        linear().fit(split(TABLE[:0]), "y", treatment="a")
    with pytest.raises(ValueError, match="same columns in the same order"):
        linear().fit(from_parts([TABLE[:300], TABLE.iloc[300:, ::-1]]), "y", treatment="a")


@pytest.mark.parametrize("alpha", [0.0, 3.0])
def test_sums_match_on_collinear_far_off_and_rare_columns(alpha, few_kept):
    table = study(3000)
    table = table.assign(
        double=2 * table["age"],
        year=1e7 + table["height"] ** 2,
        one=1.0,
        rare=table.index // 40 == 7,
    )
    table["y"] = table["y"] > 0
    learners = {"outcome_model": Logistic(alpha), "propensity_model": Logistic(alpha)}
    for effect in (learners, {"outcome_model": LeastSquares(alpha), "pool": True}):
        fit, expected = (linear(**effect).fit(X, "y", "a") for X in (split(table), table))
        assert_same_fit(fit, expected, 1e-5)


def test_separated_classes_are_reported_as_in_memory():
    table = TABLE.assign(flag=(TABLE.index < 40) & (TABLE["a"] == 1))
    estimates = []
    for X in (table, split(table, [0.5])):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimates.append(linear().fit(X, "y", treatment="a").estimate_)
        assert any("Logistic did not converge" in str(each.message) for each in caught)
    assert estimates[0] == pytest.approx(estimates[1], abs=1e-4)


def test_a_sample_is_seeded_out_of_fold_recorded_and_free_of_the_partitions():
    table = study(3000).assign(town=lambda t: np.where(t.index // 3 == 900, "island", "mainland"))
    effect = skeif.PartiallyLinearEffect(Recorder(), Recorder(), cv=3, random_state=0)
    samples = []
    for lazy in (split(table), split(table, [0.7])):
        with dask.config.set({"skeif.training-rows": 100}):
            models = effect.fit(lazy, "y", treatment="a").models_["outcome"]
        samples.append([model.X_.index.tolist() for model in models])
    assert samples[0] == samples[1]
    for model, (train, _) in zip(models, effect.folds_, strict=True):
        rows = model.X_.index
        assert len(rows) == 100 and set(rows) <= set(train)
        np.testing.assert_array_equal(model.y_, table["y"][rows])
        assert set(rows) >= {2700, 2701, 2702} & set(train)
    assert len(set(samples[0][0]) & set(samples[0][1])) < 15
    assert effect.training_rows_.iloc[0].tolist() == ["outcome", "worker", 100, 2000, False]
    assert "samples, down to 100 of 2,000 training rows" in str(effect.summary())
    with (
        dask.config.set({"skeif.training-rows": 0.5}),
        pytest.raises(ValueError, match="whole number"),
    ):
        effect.fit(lazy, "y", treatment="a")


def test_a_sample_that_would_lack_a_class_warns():
    table = study(3000).assign(a=lambda t: 1 * (t.index % 50 == 0))
    with (
        dask.config.set({"skeif.training-rows": 200}),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        linear(propensity_model=Discriminant()).fit(split(table), "y", treatment="a")
    assert any(w.category is LearnerWarning and "rare class" in str(w.message) for w in caught)


def test_the_checks_of_roles_see_every_row(few_kept):
    table = study(3000)
    table.loc[1234, "y"] = np.nan
    with pytest.raises(
        ValueError, match=r"1 missing .* of 3000 values, the first at position 1234"
    ):
        linear().fit(split(table), "y", treatment="a")


def test_a_copy_of_a_role_is_refused_only_if_it_is_one_in_every_row(few_kept):
    table = study(3000).assign(copy=lambda t: 2.0 * t["y"])
    with pytest.raises(ValueError, match="'copy' of X is a copy of the outcome"):
        linear().fit(split(table), "y", treatment="a")
    table.loc[1501, "copy"] = 50.0
    with pytest.warns(SkeifWarning) as caught:
        linear().fit(split(table), "y", treatment="a")
    assert "'copy'" in str(caught[0].message)


def test_files_that_were_read_twice_are_noticed_in_the_sample(few_kept):
    table = study(5000)
    with pytest.warns(SkeifWarning, match="sampled rows repeat an earlier row"):
        linear().fit(from_parts([table, table]), "y", treatment="a")


def test_a_confounding_identifier_is_named_and_a_harmless_one_is_not(monkeypatch):
    monkeypatch.setattr(large, "MOST_KEPT", 1000)
    rng, table = np.random.default_rng(0), study(6000)
    table["store_id"] = rng.integers(50, size=6000)
    harmless = table.assign(label=[f"s{j}" for j in rng.integers(600, size=6000)])
    skeif.PartiallyLinearEffect(Recorder(), Recorder(), cv=2, random_state=0).fit(
        split(harmless), "y", "a"
    )
    level = rng.normal(size=50)[table["store_id"]]
    table = table.assign(a=table["a"] + level, y=table["y"] + 3 * level)
    with pytest.warns(SkeifWarning, match="'store_id' of X is not adjusted for"):
        skeif.PartiallyLinearEffect(Line(), Line(), cv=2, random_state=0).fit(
            split(table), "y", "a"
        )


def test_the_bar_covers_each_pass(capsys):
    fit = linear(verbose=True).fit(split(TABLE), "y", treatment="a")
    shown = capsys.readouterr().err
    assert all(f"pass {j}: 100%" in shown for j in range(1, fit.n_passes_ + 1))
    linear(verbose=False).fit(split(TABLE), "y", treatment="a")
    assert not capsys.readouterr().err
