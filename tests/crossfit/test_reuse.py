"""predictions=, and the score."""

import numpy as np
import pytest
from sklearn.metrics import log_loss

import skeif
from skeif.exceptions import SkeifWarning
from tests.common.cases import Case, assert_same, draw, effect, slope
from tests.common.learners import UNTOUCHABLE

STUDY = draw()
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]


@pytest.fixture(scope="module")
def first():
    return effect().fit(X, Y, A)


def test_another_method_or_estimand_is_free(first):
    for case in (Case(skeif.AverageTreatmentEffect), Case(skeif.PotentialOutcomeMean)):
        held = {"predictions": first.predictions_}
        assert_same(
            case.fit(STUDY, held, method="tmle", **UNTOUCHABLE), case.fit(STUDY, method="tmle")
        )


@pytest.mark.parametrize(
    ("columns", "fitted"),
    [
        (["propensity[1]"], ["outcome[0]", "outcome[1]"]),
        (["outcome[1]"], ["outcome[0]", "propensity"]),
    ],
)
def test_only_what_is_absent_is_fitted(first, columns, fitted):
    fit = effect().fit(X, Y, A, predictions=first.predictions_[columns])
    assert list(fit.models_) == fitted
    assert_same(fit, first)


def test_a_nuisance_that_another_trains_on_is_reused_only_with_it():
    case = Case(skeif.InterventionalDirectEffect)
    expected = case.fit()
    held = expected.predictions_.filter(regex="^(?!nested)").copy()
    held[list(held.filter(like="outcome"))] = 99.0
    fit = case.fit(arguments={"predictions": held})
    assert_same(fit, expected)
    assert not any(name.startswith("propensity") for name in fit.models_)


def test_predictions_of_another_outcome_warn_unless_they_were_changed_to_suit(first):
    with pytest.warns(SkeifWarning, match=r"\['outcome\[0\]', 'outcome\[1\]'\].*another outcome"):
        effect().fit(X, Y**2, A, predictions=first.predictions_)
    chances = first.predictions_.filter(like="propensity")
    assert_same(effect().fit(X, Y**2, A, predictions=chances), effect().fit(X, Y**2, A))
    doubled = first.predictions_ * [2, 2, 1, 1]
    fit = effect().fit(X, 2 * Y, A, predictions=doubled)
    assert fit.estimate_ == pytest.approx(2 * first.estimate_)


def test_replacing_one_of_two_chances_warns(first):
    with pytest.warns(SkeifWarning, match="sum to .*not 1"):
        effect().fit(X, Y, A, predictions=first.predictions_.assign(**{"propensity[1]": 0.5}))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: frame[::-1], "indexes of X and predictions differ"),
        (lambda frame: frame[1:], "predictions has 199 rows"),
        (lambda frame: frame.add_prefix("my "), r"no usable column.*needs \['outcome\[0\]'"),
        (lambda frame: frame.assign(**{"outcome[0]": np.nan}), "finite numbers"),
        (lambda frame: frame.assign(**{"propensity[0]": 40}), "between 0 and 1"),
        (lambda frame: frame.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_refusals(first, spoil, message):
    with pytest.raises((ValueError, TypeError), match=message):
        effect(**UNTOUCHABLE).fit(X, Y, A, predictions=spoil(first.predictions_))


def test_regressions_by_arm_do_not_pass_for_one_on_x_alone(first):
    with pytest.raises(ValueError, match="no usable column"):
        slope(**UNTOUCHABLE).fit(X, Y, A, predictions=first.predictions_)


def test_repeats_must_agree():
    held = effect(n_repeats=2).fit(X, Y, A).predictions_
    with pytest.raises(ValueError, match="holds 2 repeats"):
        effect(n_repeats=3, **UNTOUCHABLE).fit(X, Y, A, predictions=held)


def test_losses_score_each_arm_s_model_on_that_arm(first):
    predicted = first.predictions_
    expected = {
        f"outcome[{arm}]": np.mean((Y - predicted[f"outcome[{arm}]"])[arm == A] ** 2)
        for arm in (0, 1)
    }
    expected["propensity"] = log_loss(A, predicted["propensity[1]"])
    assert first.losses_ == pytest.approx(expected)


def test_the_score_is_minus_the_sum_of_the_logs_of_the_held_out_losses(first):
    new, weights = draw(seed=1), np.linspace(1, 5, 200)
    arms, models = new.roles["treatment"], first.models_
    losses = [
        [
            np.average((new.y - m.predict(new.X)) ** 2, weights=weights * (arms == arm))
            for m in fitted
        ]
        for arm, fitted in enumerate([models["outcome[0]"], models["outcome[1]"]])
    ]
    losses.append(
        [
            log_loss(arms, m.predict_proba(new.X), sample_weight=weights)
            for m in models["propensity"]
        ]
    )
    score = first.score(new.X, new.y, arms, sample_weight=weights)
    assert score == pytest.approx(-np.log(np.mean(losses, axis=1)).sum())


def test_a_constant_target_does_not_enter_the_score():
    fit = effect(keep_models=False).fit(X, Y * A, A)
    with pytest.warns(SkeifWarning, match="keep_models=True"):
        score = fit.score(X, Y * A, A)
    assert fit.losses_["outcome[0]"] == 0
    assert score == pytest.approx(-np.log(fit.losses_["outcome[1]"] * fit.losses_["propensity"]))
