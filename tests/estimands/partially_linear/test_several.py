"""Several treatments, several instruments and modifiers, against peers and textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression

import skeif
from skeif import PartiallyLinearEffect, diagnostics
from skeif.exceptions import OverlapWarning, SkeifWarning, WeakInstrumentWarning
from tests.estimands.partially_linear.slope_tables import TABLE, draw, fit, linear

ZS = ["z1", "z2", "z3"]
MODELS = {
    "treatments": {"treatment": ["a", "b"]},
    "modifiers": {"treatment": "a", "modifiers": "v"},
    "instruments": {"treatment": "a", "instrument": ["z1", "z3"]},
}
EVERYTHING = {"treatment": ["a", "b"], "instrument": ZS, "modifiers": "v"}
DESIGNS = {
    "plain": {},
    "clusters": {"sample_weight": "w", "clusters": "g"},
    "effects": {"sample_weight": "w", "clusters": "g", "fixed_effects": ["g", "period"]},
}
# From pyfixest.feols, with vcov "hetero" or CRV1: coefficients, errors and the first stage's F.
PYFIXEST = {
    ("treatments", "plain"): ([1.272613175, -0.962886854], [0.043144, 0.050042], None),
    ("modifiers", "plain"): ([0.683618048, 0.02264772], [0.208956, 0.040752], None),
    ("instruments", "plain"): ([0.561644008], [0.079174], 160.015),
    ("treatments", "clusters"): ([1.280579924, -0.976047226], [0.062145, 0.047913], None),
    ("modifiers", "clusters"): ([0.616272226, 0.036951157], [0.20909, 0.0407], None),
    ("instruments", "clusters"): ([0.56387088], [0.10126], 128.649),
    ("treatments", "effects"): ([1.275202966, -0.96756823], [0.034682, 0.03762], None),
    ("modifiers", "effects"): ([0.586519022, 0.03911804], [0.179458, 0.036342], None),
    ("instruments", "effects"): ([0.536311461], [0.086453], 123.271),
}


@pytest.mark.parametrize(("model", "design"), PYFIXEST)
def test_linear_learners_without_folds_give_pyfixests_numbers(model, design):
    found = fit(linear(cv=1), **MODELS[model], **DESIGNS[design])
    values, errors, strength = PYFIXEST[model, design]
    assert_allclose(found.estimate_, values, atol=1e-7)
    # pyfixest counts the covariates' degrees of freedom, and takes spare instruments to agree.
    assert_allclose(found.stderr_, errors, rtol=0.01 if strength is None else 0.03)
    if strength:
        assert found.first_stage_f_ == pytest.approx(strength, rel=0.01)


def projection(values, on):
    return on @ np.linalg.lstsq(on, values, rcond=None)[0]


def test_two_stages_with_every_kind_of_term_are_those_of_the_whole_design_matrix():
    found, t = fit(linear(cv=1), **EVERYTHING, **DESIGNS["effects"]), TABLE
    held = np.c_[t.x, t.v, np.eye(60)[t.g], np.eye(5)[t.period][:, 1:]]
    roots = np.sqrt(t[["w"]].to_numpy())
    a = roots * np.c_[t.a, t.a * t.v, t.b, t.b * t.v, held]
    z = roots * np.c_[t[ZS], t[ZS].mul(t.v, axis=0), held]
    expected = np.linalg.lstsq(projection(a, z), roots[:, 0] * t.y, rcond=None)[0]
    assert_allclose(found.estimate_, expected[:4], atol=1e-7)
    assert found.labels_ == [(name, term) for name in "ab" for term in ("intercept", "v")]


def test_the_first_stages_and_hansens_test_are_the_textbooks():
    found, n = fit(linear(cv=1), treatment=["a", "b"], instrument=ZS), len(TABLE)
    held = np.c_[np.ones(n), TABLE[["x", "v"]]]
    y, a, z = (TABLE[c].to_numpy() - projection(TABLE[c], held) for c in ("y", ["a", "b"], ZS))

    def covariance(noise):
        return n * np.cov(z * noise[:, None], rowvar=False)

    def two_stage_noise(target, columns):
        return target - columns @ np.linalg.lstsq(projection(columns, z), target, rcond=None)[0]

    assert_allclose(found.first_stage_["b"].value, np.linalg.lstsq(z, a[:, 1], rcond=None)[0])
    for j in (0, 1):
        left = two_stage_noise(a[:, j], a[:, [1 - j]])
        wald = left @ z @ np.linalg.solve(covariance(left - projection(left, z)), left @ z)
        assert found.first_stage_f_[j] == pytest.approx(wald / 2)
    weight = np.linalg.inv(covariance(two_stage_noise(y, a)))
    efficient = np.linalg.solve(a.T @ z @ weight @ z.T @ a, a.T @ z @ weight @ z.T @ y)
    moments = z.T @ (y - a @ efficient)
    expected = stats.chi2.sf(moments @ weight @ moments, 1)
    assert found.overidentification_pvalue_ == pytest.approx(expected)


def test_an_invalid_instrument_is_rejected_and_only_a_spare_one_is_tested():
    spoilt = TABLE.assign(y=TABLE.y + 2 * TABLE.z3)
    found = fit(linear(), table=spoilt, **MODELS["instruments"])
    assert found.overidentification_pvalue_ < 1e-6
    assert found.robust_conf_set() == []
    assert "is empty" in skeif.report(found)._repr_html_()
    exact = fit(linear(), treatment=["a", "b"], instrument=["z1", "z2"])
    assert not hasattr(exact, "overidentification_pvalue_")
    with pytest.raises(ValueError, match="one treatment"):
        exact.robust_conf_set()


def test_instruments_that_move_two_treatments_alike_are_weak_though_each_stage_is_strong():
    table = TABLE.assign(b=TABLE.a + np.random.default_rng(1).normal(size=len(TABLE)))
    for each in "ab":
        assert fit(linear(), table=table, treatment=each, instrument=ZS).first_stage_f_ > 30
    with pytest.warns(WeakInstrumentWarning, match="conditional.*for a.*for b"):
        fit(linear(), table=table, treatment=["a", "b"], instrument=ZS)


@pytest.mark.filterwarnings("ignore::skeif.exceptions.WeakInstrumentWarning")
@pytest.mark.parametrize("blur", [0, 6, 12, 100])
@pytest.mark.parametrize("clusters", [{}, {"clusters": "few"}])
def test_the_robust_set_holds_just_the_effects_that_are_not_rejected(blur, clusters):
    table = TABLE.assign(few=np.arange(len(TABLE)) % 20)
    table[ZS] += blur * np.random.default_rng(2).normal(size=(len(TABLE), 3))
    found = fit(linear(), table=table, **MODELS["instruments"], **clusters)
    pieces, stages = found.robust_conf_set(), found.stages_
    ends = [end + gap for end in np.ravel(pieces) if np.isfinite(end) for gap in (-1e-5, 1e-5)]
    for t in [*np.tan(np.linspace(-1.55, 1.55, 25)), *ends]:
        kept = (stages["reduced_form"] - t * stages["first_stage"]).joint_pvalue(0) > 0.05
        assert kept == any(lower <= t <= upper for lower, upper in pieces)


def test_too_few_clusters_to_judge_the_instruments_are_named():
    table = TABLE.assign(few=np.arange(len(TABLE)) % 3)
    with pytest.warns(WeakInstrumentWarning, match="too few clusters"):
        found = fit(linear(cv=1), table=table, treatment="a", instrument=ZS, clusters="few")
    assert np.isnan(found.first_stage_f_)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"treatment": ["a", "b"], "instrument": "z1"}, r"too few instruments: 1 \(z1\) for 2"),
        ({"treatment": ["a", "z1", "b", "sum"]}, "collinear: 'sum' is .* of 'a', 'b', so"),
        ({"treatment": ["treated", "untreated"]}, "'untreated' is .* of 'treated'.*reference"),
        ({"treatment": ["a", "rest"]}, "collinear once X is taken out: 'rest'"),
        ({"treatment": "y2", "instrument": ["a", "b", "sum"]}, "instruments are collinear"),
        ({"treatment": ["a", "shifted"], "fixed_effects": "g"}, "collinear.*fixed effects"),
        ({"treatment": ["a", "g2"], "fixed_effects": "g"}, "treatment, g2, does not vary"),
        ({"treatment": "some", "modifiers": "treated"}, "'some × treated'"),
        ({"treatment": "a", "modifiers": ["treated", "untreated"]}, "modifier 'untreated'"),
    ],
)
def test_what_cannot_be_told_apart_is_named(roles, message):
    t = TABLE
    table = t.assign(sum=np.float32(t.a + 2 * t.b), untreated=1 - t.treated, rest=t.x + t.v - t.a)
    table = table.assign(shifted=t.a + t.g, g2=t.g**2, some=t.a * t.treated, y2=t.hidden)
    with pytest.raises(ValueError, match=message):
        fit(linear(), table=table, **roles)


def test_two_stage_least_squares_that_lacks_its_third_learner_is_named():
    roles = {"treatment": "a", "instrument": ZS}
    with pytest.warns(SkeifWarning, match="instrument_model was left out"):
        fit(linear(cv=1).set_params(instrument_model=None), **roles)
    exogenous = np.c_[TABLE[["x", "v"]], np.ones(len(TABLE))]
    z = np.c_[TABLE[ZS], exogenous]
    pushed = z @ np.linalg.lstsq(z, TABLE.a, rcond=None)[0]
    expected = np.linalg.lstsq(np.c_[pushed, exogenous], TABLE.y, rcond=None)[0][0]
    assert fit(linear(cv=1), **roles).estimate_ == pytest.approx(expected)


def test_a_name_that_is_listed_twice_is_named():
    with pytest.raises(ValueError, match="treatment names 'a' more than once"):
        fit(linear(), treatment=["a", "b", "a"])


def test_an_instrument_in_words_is_told_to_come_as_indicators():
    table = TABLE.assign(judge=pd.cut(TABLE.z1, [-9, -0.5, 0.5, 9], labels=["Ann", "Bo", "Cy"]))
    with pytest.raises(ValueError, match=r"but judge holds .*get_dummies"):
        fit(linear(), table=table, treatment="a", instrument=["z3", "judge"])
    indicators = pd.get_dummies(table["judge"], drop_first=True)
    found = linear(cv=1).fit(None, table.y, table.a, instrument=indicators)
    means = table.groupby("judge", observed=True)["a"].transform("mean")
    assert found.estimate_ == pytest.approx(np.polyfit(means, table.y, 1)[0])


def test_nearly_collinear_treatments_are_doubted():
    with pytest.warns(OverlapWarning, match="other treatments predict the treatment [ab] "):
        fit(linear(), table=TABLE.assign(b=TABLE.a + 0.05 * TABLE.z2), treatment=["a", "b"])


@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.parametrize("design", ["plain", "effects"])
def test_a_modifiers_origin_and_units_change_no_effect(method, design):
    found, moved = (
        fit(linear(method=method), table=each, **MODELS["modifiers"], **DESIGNS[design]).result_
        for each in (TABLE, TABLE.assign(v=1e4 + 10 * TABLE.v))
    )
    assert_allclose((moved @ [1, 1e4 + 10]).summary(), found.sum().summary(), rtol=1e-4)


def test_modifiers_in_words_are_labelled_and_tested_as_in_effect_modification():
    table = draw(1500).assign(site=lambda t: np.array(["east", "north", "west"])[t.g % 3])
    table["y"] = table.treated * (1 + 2 * (table.site == "west")) + table.x + table.hidden
    roles = {"table": table, "treatment": "treated", "modifiers": ["site", "v"]}
    quick = {"cv": 2, "random_state": 0}
    found = fit(PartiallyLinearEffect(**quick), **roles)
    assert found.labels_ == fit(skeif.EffectModification(**quick), **roles).labels_
    assert np.all(np.abs(found.estimate_ - [1, 0, 2, 0]) < 3 * found.stderr_)
    assert found.heterogeneity_pvalue_ < 1e-10


@pytest.mark.parametrize("design", ["plain", "effects"])
def test_a_classifier_may_learn_a_modified_treatment(design):
    estimand = PartiallyLinearEffect(LinearRegression(), LogisticRegression(), cv=1, random_state=0)
    roles = {"treatment": "treated", "modifiers": "v", **DESIGNS[design]}
    found, expected = fit(estimand, **roles), fit(linear(cv=1), **roles)
    assert np.all(np.abs(found.estimate_ - expected.estimate_) < expected.stderr_ / 3)


def test_a_slope_among_few_clusters_gets_the_correction_of_a_single_one():
    table = TABLE.assign(law=1.0 * (TABLE.g < 4) * (TABLE.period > 2))
    design = {"clusters": "g", "fixed_effects": ["g", "period"]}
    found = fit(linear(cv=1), table=table, treatment=["law", "a"], **design).result_["law"]
    X = table[["x", "v", "a", "g", "period"]]
    alone = linear(cv=1).fit(X, table.y, table.law, **design)
    assert found.degrees_of_freedom < 5
    assert_allclose(found.conf_int(), alone.conf_int(), atol=0.02 * alone.stderr_)


def test_words_and_arrays_give_the_numbers_of_named_columns():
    expected = fit(linear(), treatment=["treated", "a"])
    words = TABLE.assign(treated=np.where(TABLE.treated, "yes", "no"))
    found = fit(linear(), table=words, treatment=["treated", "a"])
    assert found.description_.facts["treatment"] == "treated = yes, a"
    assert found.reference_ is None
    bare = linear().fit(TABLE[["x", "v"]].to_numpy(), TABLE.y, TABLE[["treated", "a"]].to_numpy())
    assert bare.labels_ == ["treatment_0", "treatment_1"]
    listed = linear().fit(TABLE[["x", "v"]], TABLE.y, [TABLE.treated, TABLE.a])
    for each in (found, bare, listed):
        assert_allclose(each.summary(), expected.summary())


@pytest.mark.parametrize(
    "roles", [*MODELS.values(), EVERYTHING, EVERYTHING | {"fixed_effects": "g"}]
)
def test_stored_predictions_scores_and_reports(roles):
    found = fit(linear(n_repeats=2), **roles)
    table = TABLE[list(found.feature_names_in_)]
    again = linear().fit(table, "y", **roles, predictions=found.predictions_)
    assert not again.models_
    assert_allclose(again.influence_, found.influence_)
    assert found.score(table) == pytest.approx(-np.log(list(found.losses_.values())).sum(), abs=0.1)
    assert ("first-stage F" in skeif.report(found)._repr_html_()) == ("instrument" in roles)


def test_each_slopes_sensitivity_is_that_of_a_fit_with_the_other_as_a_covariate():
    found = fit(linear(cv=1), treatment=["a", "b"])
    alone = linear(cv=1).fit(TABLE[["x", "v", "a"]], TABLE.y, TABLE.b)
    assert_allclose(found.riesz_variance_["b"].summary(), alone.riesz_variance_.summary())
    assert_allclose(found.residual_variance_.value, alone.residual_variance_.value)
    both, one = (diagnostics.sensitivity(each).robustness_value for each in (found, alone))
    assert both[1] == pytest.approx(one)


def test_rows_with_no_weight_do_not_count():
    table = TABLE.assign(w=TABLE.w * (TABLE.index % 4 > 0))
    found, expected = (
        fit(linear(cv=1), table=each, **EVERYTHING, sample_weight="w", clusters="g")
        for each in (table, table[table.w > 0])
    )
    assert_allclose(found.summary(), expected.summary(), rtol=1e-6)
    assert_allclose(found.first_stage_f_, expected.first_stage_f_, rtol=1e-6)


def test_replicate_weights_that_drop_each_cluster_give_the_clusters_errors():
    X, roles = TABLE[["x", "v"]], {"treatment": TABLE[["a", "b"]], "instrument": TABLE[ZS]}
    replicates = pd.DataFrame((1 - np.eye(60)[TABLE.g]) * 60 / 59)
    survey = {"replicate_weights": replicates, "replicate_scale": 59 / 60}
    found = linear(cv=1).fit(X, TABLE.y, **roles, **survey, sample_weight=np.ones(len(X)))
    expected = linear(cv=1).fit(X, TABLE.y, **roles, clusters=TABLE.g)
    assert_allclose(found.stderr_, expected.stderr_, rtol=0.02)
    assert_allclose(found.first_stage_f_, expected.first_stage_f_, rtol=0.04)


WRAPPED = [("identity", "y", EVERYTHING), ("log", "count", MODELS["treatments"])]


@pytest.mark.parametrize(("link", "y", "roles"), WRAPPED)
def test_many_outcomes_each_get_their_own_fit(link, y, roles):
    table = TABLE.assign(y=TABLE.y + 30, count=TABLE["count"] + 5)
    table = table.assign(other=table[y] + 3 * table.treated)
    alone = {each: fit(linear(link=link), each, table, **roles) for each in (y, "other")}
    columns = [*alone[y].feature_names_in_, "other"]
    found = skeif.MultiOutcome(linear(link=link)).fit(table[columns], list(alone), **roles)
    for name, expected in alone.items():
        assert_allclose(found.estimators_[name].influence_, expected.influence_, atol=1e-8)
