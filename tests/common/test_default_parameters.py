"""`set_params` on a learner that was left as None."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import skeif
from skeif.learners import DefaultClassifier, DefaultRegressor, Logistic
from tests.common.cases import CASES, assert_same, draw

pytestmark = pytest.mark.filterwarnings("ignore::skeif.exceptions.SkeifWarning")  # 120 rows
STUDY = draw(120)
# A parameter of each default, with its usual value.
KNOBS = {"density_model": ("adjust", 0.8), "riesz_model": ("treatment_model__max_passes", 8)}


@pytest.mark.parametrize("case", [c for c in CASES if c.learners], ids=lambda case: case.name)
def test_the_usual_values_change_nothing(case):
    study, plain = case.study(120), case.with_defaults(cv=2)
    knobs = {name: KNOBS.get(name, ("max_passes", 8)) for name in case.learners}
    tuned = clone(plain).set_params(**{f"{name}__{k[0]}": k[1] for name, k in knobs.items()})
    tuned = clone(pickle.loads(pickle.dumps(tuned)))
    for each in (plain, tuned):
        each.fit(study.X, study.y, **study.roles)
    assert_same(tuned, plain, 1e-12)
    assert tuned.predictions_.equals(plain.predictions_)
    assert "Default" in tuned._repr_html_() or case.name == "AverageDensity"


@pytest.mark.parametrize("case", [c for c in CASES if c.learners], ids=lambda case: case.name)
def test_an_unknown_parameter_is_refused_at_once(case):
    for name in case.learners:
        estimand = case.with_defaults()
        with pytest.raises(ValueError, match=f"{name} is the default learner, which has no 'C'"):
            estimand.set_params(**{f"{name}__C": 1})
        assert getattr(estimand, name) is None


@pytest.mark.parametrize("kind", [DefaultRegressor, DefaultClassifier])
def test_the_target_chooses_the_kind(kind):
    y = STUDY.y if kind is DefaultRegressor else STUDY.y > 0
    fit = skeif.AverageTreatmentEffect(None, Logistic(), cv=2, random_state=0)
    expected = clone(fit).set_params(outcome_model=kind(max_rounds=0, max_passes=1))
    fit.set_params(outcome_model__max_rounds=0).set_params(outcome_model__max_passes=1)
    assert fit.get_params()["outcome_model__max_rounds"] == 0
    assert_same(fit.fit(STUDY.X, y, **STUDY.roles), expected.fit(STUDY.X, y, **STUDY.roles))
    assert {(type(m), m.max_rounds) for m in fit.models_["outcome"]} == {(kind, 0)}
    with pytest.raises(ValueError, match=r"Set one of .*max_rounds"):
        fit.set_params(outcome_model__rounds=0)


def test_an_estimand_s_own_options_stay_unless_they_are_set():
    study = draw(200, roles=("time", "first_treated"))
    fit = skeif.DifferenceInDifferences(cv=2, random_state=0)
    for changes, undersmooth in ({"max_rounds": 0}, True), ({"undersmooth": False}, False):
        fit.set_params(**{f"outcome_model__{name}": v for name, v in changes.items()})
        fitted = [
            m for each in fit.fit(study.X, study.y, **study.roles).models_.values() for m in each
        ]
        regressors = [each for each in fitted if isinstance(each, DefaultRegressor)]
        assert {(each.max_rounds, each.undersmooth) for each in regressors} == {(0, undersmooth)}


@pytest.mark.parametrize("dose", ["smooth", "levels", "zeros"])
def test_the_learner_inside_a_default_riesz_model(dose):
    study = draw(300, continuous=True)
    a = study.roles["treatment"]
    a = {"smooth": a, "levels": a.round().clip(-1, 1), "zeros": a.clip(0)}[dose]

    def riesz(**changes):
        fit = skeif.ShiftEffect(shift=1.0, cv=2, random_state=0).set_params(**changes)
        return fit.fit(study.X, study.y, a).predictions_.filter(regex="^(?!outcome)")

    plain = riesz()
    assert riesz(riesz_model__treatment_model__max_columns=250).equals(plain)
    assert not riesz(riesz_model__treatment_model__max_columns=1).equals(plain)


def test_a_search_over_a_pipeline():
    pipeline = Pipeline([("effect", skeif.AverageTreatmentEffect(cv=2, random_state=0))])
    grid = {"effect__outcome_model__max_columns": [1, 250]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise")
    study = draw(400)
    search.fit(study.table(), study.y, effect__treatment="treatment")
    assert np.argmax(search.cv_results_["mean_test_score"]) == 1  # y depends on two columns
    assert pipeline[0].outcome_model is None
