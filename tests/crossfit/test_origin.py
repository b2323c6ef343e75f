"""predictions= that were made for other data are named, and those that fit are left alone."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import skeif
from skeif import calculus
from skeif.exceptions import SkeifWarning
from tests.common.cases import Case, draw, effect, every_cross_fit, slope

STUDY = draw(1500)
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]
OTHER = np.random.default_rng(1).binomial(1, expit(X.height))


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


@every_cross_fit
def test_a_change_in_any_role_is_named(case):
    study = case.study()
    held = {"predictions": case.fit(study).predictions_}
    case.fit(study, held)
    case.fit(study, {"predictions": through_csv(held["predictions"])})
    # Predictions stay valid when these change. A discontinuity may subtract any function of X.
    free = "subgroup", "modifiers", "policy", "running"
    roles = {name: v for name, v in study.roles.items() if name not in free}
    roles = {name: v for name, v in roles.items() if np.ptp(v)}  # one period reversed is the same
    changed = [replace(study, roles=study.roles | {name: v[::-1]}) for name, v in roles.items()]
    for other in [replace(study, y=study.y[::-1]), *changed]:
        with pytest.warns(SkeifWarning) as caught:
            case.fit(other, held)
        assert any("of predictions were fitted to another" in str(w.message) for w in caught)


def test_rows_may_be_reordered_together_but_not_alone():
    held, order = effect().fit(X, Y, A).predictions_, np.argsort(X.height.to_numpy())
    moved, study = held.iloc[order].reset_index(drop=True), STUDY.take(order)
    effect().fit(study.X, study.y, **study.roles, predictions=moved)
    with pytest.warns(SkeifWarning, match="another order"):
        effect().fit(X, Y, A, predictions=moved)


@pytest.mark.parametrize("make", [effect, slope, lambda: effect(calibrate=True)])
@pytest.mark.parametrize("change", ["treatment", "outcome", "order"])
def test_without_a_record_the_data_show_it(make, change):
    y, a = Y if change != "outcome" else X.height + Y / 9, A if change != "treatment" else OTHER
    held = through_csv(make().fit(X, y, a).predictions_[:: -1 if change == "order" else 1])
    with pytest.warns(SkeifWarning, match="given in predictions.*made for another treatment"):
        make().fit(X, Y, A, predictions=held)


def test_legitimate_reuse_is_left_alone():
    held = effect(pool=True, n_repeats=2).fit(X, Y, A).predictions_
    effect().fit(X, Y**2, A, predictions=held[1].filter(like="propensity"))
    effect(reference=1).fit(X, Y, A, predictions=held)
    Case(skeif.Functional).fit(STUDY, {"predictions": held})
    worded = held[0].rename(columns=lambda name: name.replace("0", "yellow").replace("1", "blue"))
    effect(reference="yellow").fit(X, Y, np.where(A, "blue", "yellow"), predictions=worded)
    with pytest.warns(SkeifWarning, match="fitted to another"):
        effect(reference="yellow").fit(X, Y, np.where(A, "yellow", "blue"), predictions=worded)


def test_the_first_format_still_names_another_outcome():
    held = effect().fit(X, Y, A).predictions_
    held.attrs = {"skeif_outcome": {"checksum": 0, "first_row": held.iloc[0, :2].tolist()}}
    with pytest.warns(SkeifWarning, match=r"\['outcome\[0\]', 'outcome\[1\]'\].*another outcome"):
        effect().fit(X, Y, A, predictions=held)


def test_two_nuisances_may_not_give_one_column():
    class Twice(skeif.PartiallyLinearEffect):
        def nuisances(self, sample):
            outcome, treatment = super().nuisances(sample)
            return [outcome, replace(treatment, outputs=outcome.readers)]

    with pytest.raises(
        ValueError, match="'outcome' and 'treatment' both give the column 'outcome'"
    ):
        Twice().fit(X, Y, A)


@pytest.mark.parametrize(
    ("names", "features"),
    [
        (["a", "b", "a, b"], [["a", "b"], "a, b"]),
        (["a", "b", "a + b"], [["a", "b"], "a + b"]),
        ([1, "b", "1"], [[1], ["1"]]),
    ],
)
def test_columns_that_print_alike_keep_their_own_importance(names, features):
    importance, plain = Case(skeif.VariableImportance), dict(zip(names, X, strict=True))
    sets = [
        [plain[name] for name in ([each] if isinstance(each, str) else each)] for each in features
    ]
    found = importance.make(features=features).fit(X.set_axis(names, axis=1), Y)
    np.testing.assert_allclose(found.estimate_, importance.make(features=sets).fit(X, Y).estimate_)


def test_levels_and_variables_that_print_alike_are_refused():
    with pytest.raises(ValueError, match=r"1.*'1'"):
        effect().fit(X, Y, pd.Categorical.from_codes(A, pd.Index([1, "1"], dtype=object)))
    regression = calculus.E(calculus.Y, given=calculus.X)
    gap = calculus.E(regression.at(calculus.X[1], 1) - regression.at(calculus.X["1"], 1))
    with pytest.raises(ValueError, match="print alike"):
        Case(skeif.Functional).make(expression=gap).fit(pd.DataFrame({1: A, "1": OTHER}), Y)
