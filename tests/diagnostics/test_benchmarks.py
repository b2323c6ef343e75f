"""`benchmark`, and the contour plot that shows it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

from skeif import AverageTreatmentEffect, Mean, PartiallyLinearEffect
from skeif.diagnostics import benchmark, plot_sensitivity_contours, sensitivity
from skeif.learners import LeastSquares
from tests.common.cases import baseline, each_estimand

BOUNDED = ("AverageTreatmentEffect", "PartiallyLinearEffect", "AverageDerivative", "ShiftEffect")


@pytest.fixture(scope="module")
def table(study):
    return study[["u", "v", "a", "y"]]


def test_in_a_linear_model_the_shares_are_partial_r_squares(study):
    def regress(target, columns):
        design = study[columns].assign(one=1.0).to_numpy()
        slopes, squares = np.linalg.lstsq(design, study[target], rcond=None)[:2]
        return slopes[0], squares[0]

    table = study[["u", "v", "w", "a", "y"]]
    fit = PartiallyLinearEffect(LeastSquares(), LeastSquares(), cv=1).fit(table, "y", "a")
    found = benchmark(fit, table, columns={"u": "u", "two": ["u", "v"], "all": ["u", "v", "w"]})
    slope, squares = regress("y", ["a", "u", "v", "w"])
    for label, kept in {"u": ["v", "w"], "two": ["w"], "all": []}.items():
        short_slope, short_squares = regress("y", ["a", *kept])
        treatment = 1 - regress("a", ["u", "v", "w"])[1] / regress("a", kept)[1]
        expected = [1 - squares / short_squares, treatment, short_slope - slope]
        np.testing.assert_allclose(found.loc[label], expected, rtol=1e-7)
    assert list(found) == ["outcome_share", "treatment_share", "change"]


def test_the_shares_give_doublemls_gains(study):
    doubleml = pytest.importorskip("doubleml")
    learners, table = (LinearRegression(), LogisticRegression()), study[["u", "v", "a", "y"]]
    fit = AverageTreatmentEffect(*learners, clip=None, cv=3, random_state=0).fit(table, "y", "a")
    theirs = doubleml.DoubleMLIRM(doubleml.DoubleMLData(table, "y", "a"), *learners)
    theirs.set_sample_splitting(fit.folds_)
    theirs.fit()
    for column, (outcome, treatment, change) in benchmark(fit, table).iterrows():
        expected = theirs.sensitivity_benchmark([column]).iloc[0][["cf_y", "cf_d", "delta_theta"]]
        # It caps a gain at 1, which u reaches and v does not.
        gains = [min(1, outcome / (1 - outcome)), treatment / (1 - treatment), change]
        np.testing.assert_allclose(gains, expected, rtol=1e-6)


@each_estimand(lambda case: case.name in BOUNDED)
def test_a_confounder_is_told_from_noise(case):
    study = case.study()
    found = benchmark(baseline(case), study.X, study.y, **study.roles)
    assert list(found.index) == ["age", "income", "height"]
    assert found.loc["age", "outcome_share"] > 0.3 > 0.02 > found.loc["height", "outcome_share"]
    assert (found.iloc[:, :2] >= 0).all(axis=None)


@pytest.mark.parametrize("options", [{"n_repeats": 2}, {"cv": KFold(3, shuffle=True)}])
def test_an_unseeded_fit_keeps_its_folds_so_a_copy_changes_nothing(study, effect, options):
    X = np.column_stack([study.u, study.v, study.v])
    roles = {"treatment": study.arm.to_numpy(), "sample_weight": study.w.to_numpy()}
    roles["clusters"] = None if "cv" in options else np.arange(600) // 3
    fit = effect(**options).set_params(random_state=None).fit(X, study.y.to_numpy(), **roles)
    fit.set_params(contrast="ratio")  # too late to count
    found = benchmark(fit, X, study.y.to_numpy(), columns=[2, 0], **roles)
    assert list(found.index) == [("x2", 1), ("x2", 2), ("x0", 1), ("x0", 2)]
    np.testing.assert_allclose(found.loc["x2"], 0, atol=1e-3)
    assert (found.loc["x0", "outcome_share"] > 0.2).all()


def test_supplied_predictions_are_not_the_yardstick(table, effect, fit):
    poor = fit.predictions_.assign(**{"outcome[0]": 0.0, "outcome[1]": 0.0})
    supplied = effect().fit(table, "y", "a", predictions=poor)
    pd.testing.assert_frame_equal(benchmark(supplied, table), benchmark(fit, table))


def test_other_data_and_wrong_columns_are_refused(study, table, effect, fit):
    for X, options, message in [
        (table[:500], {}, "500 rows"),
        (table.drop(columns="v"), {}, "The covariates in X"),
        (table.assign(y=-table.y), {}, "own result"),
        (table[::-1], {}, "own result"),
        (table, {"sample_weight": study.w}, "own result"),
        (table, {"columns": ["y"]}, "outcome or another role"),
        (table, {"columns": ["uu"]}, "Did you mean 'u'"),
        (table, {"columns": []}, "at least one"),
        (None, {}, "no covariates"),
    ]:
        with pytest.raises(ValueError, match=message):
            benchmark(fit, X, **options)
    with pytest.raises(ValueError, match="benchmark does not apply to this Mean"):
        benchmark(Mean().fit(table, "y"), table)
    by_name = make_pipeline(make_column_transformer(("passthrough", ["u"])), LeastSquares())
    picky = effect(cv=2).set_params(outcome_model=by_name).fit(table, "y", "a")
    with pytest.raises(ValueError) as caught:
        benchmark(picky, table, columns=["u"])
    assert "without 'u'" in caught.value.__notes__[-1]


@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_contours_lie_where_the_bounds_have_their_values(study, effect, contrast, pyplot):
    X, y = study[["u", "v"]], study.y + 6
    fit = effect(contrast=contrast).fit(X, y, study.arm)
    found, analysis = benchmark(fit, X, y, study.arm), sensitivity(fit)[2]
    ax = plot_sensitivity_contours(fit, benchmarks=found, label=2)
    (contours,) = ax.collections
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        treatment, outcome = path.vertices[len(path.vertices) // 3]
        assert analysis.at(outcome, treatment).bounds[1] == pytest.approx(level, abs=2e-3)
    bound, interval, *marks = (line.get_xydata() for line in ax.lines)
    assert analysis.at(*bound[-1, ::-1]).bounds[1] == pytest.approx(analysis.null, abs=1e-9)
    assert analysis.at(*interval[-1, ::-1]).conf_int()[1] == pytest.approx(analysis.null, abs=1e-9)
    expected = found.xs(2, level="label")[["treatment_share", "outcome_share"]].to_numpy()
    assert sorted(np.vstack(marks).tolist()) == sorted(expected.tolist())
    assert "as strong as v" in " ".join(text.get_text() for text in ax.get_legend().get_texts())
    with pytest.raises(ValueError, match="Choose one with label="):
        plot_sensitivity_contours(fit)
    with pytest.raises(TypeError, match="benchmarks must be"):
        plot_sensitivity_contours(fit, benchmarks=["u"], label=1)
