"""Each diagnostic works on each exported estimand, or says that it does not apply."""

import inspect

import numpy as np
import pytest

import skeif
from skeif import diagnostics
from skeif.base import BaseEstimand
from skeif.exceptions import silenced
from skeif.learners import LeastSquares, Logistic

ESTIMANDS = [
    each
    for each in (getattr(skeif, name) for name in skeif.__all__)
    if inspect.isclass(each) and issubclass(each, BaseEstimand)
]
POINTS = {
    "q": [0.4, 0.6],
    "at": [0.0, 1.0],
    "threshold": [0.0, 1.0],
    "shift": [0.1, 0.2],
    "odds_multiplier": [0.5, 2.0],
    "grid": [0.0, 0.5],
    "shares": [0.3, 0.6],
}
SETTINGS = {
    **POINTS,
    **{f"{name}_model": LeastSquares() for name in ("outcome", "treatment", "nested", "effect")},
    **{f"{name}_model": Logistic() for name in ("propensity", "instrument")},
    "regressor": LeastSquares(),
    "classifier": Logistic(),
    "cv": 2,
    "n_repeats": 2,
    "random_state": 0,
}
ROLES = {"instrument": "z", "mediator": "m", "subgroup": "arm", "modifiers": ["v"]}
ROLES |= {"unit": "person", "time": "visit", "event": "seen", "running": "score"}
ROLES |= {"policy": {"none": 0, "all": 1}}


@pytest.mark.parametrize("kind", ESTIMANDS, ids=lambda kind: kind.__name__)
def test_works_or_says_that_it_does_not_apply(kind, study, pyplot):
    parameters = inspect.signature(kind).parameters
    settings = {name: value for name, value in SETTINGS.items() if name in parameters}
    if "expression" in parameters:
        from skeif.calculus import A, E, X, Y

        regression = E(Y, given=(A, X))
        settings["expression"] = E(regression.at(A, 1) - regression.at(A, 0))
    required = [name for name, role in kind.roles.items() if role.required]
    roles = {name: ROLES[name] for name in required if name in ROLES}
    if {"treatment", "event"} & set(required) or "expression" in parameters:
        dose = "treatment" in required and kind.roles["treatment"].kind == "number"
        roles["treatment"] = "dose" if dose else "a"
    if "first_treated" in kind.roles:
        roles |= {"time": "year", "first_treated": "start"}
    noise = np.random.default_rng(1).normal(size=600)
    data = study.assign(
        person=study.index,
        visit=1,
        z=study.a + noise / 2 > 0.5,
        m=study.a + noise,
        score=noise,
        dose=study.a + noise,
        site=np.arange(600) // 4,
        year=1 + np.arange(600) % 2,
        start=2 * study.a,
    )
    if "event" in roles:
        data = data.assign(y=np.exp(data.y / 2), seen=np.arange(600) % 4 > 0)
        settings |= {"outcome_model": Logistic(), "censoring_model": Logistic(), "at": [0.8, 1.0]}
    named = {name for name in roles.values() if isinstance(name, str)}
    table = data[["u", "v", "y", "w", "site", *named]]
    with silenced():
        fit = kind(**settings).fit(table, "y", sample_weight="w", clusters="site", **roles)

    rows = diagnostics.influential_rows(fit, 3)
    labels = fit.units_ if "unit" in roles else table.index
    assert list(rows.index) == list(labels[rows["position"]])
    assert np.isfinite(rows["change"]).all()
    assert fit.description_.question.title in fit._repr_html_().partition("<style")[0]
    curve = not diagnostics.plot_estimates(fit).yaxis_inverted()
    assert curve == bool(set(POINTS) & set(parameters) or "first_treated" in roles)

    if hasattr(fit, "weighting_") or hasattr(fit, "cohort_weighting_"):
        assert diagnostics.overlap(fit)["rows"].sum() == 600
        found = diagnostics.balance(fit, table)
        assert set(found.index.get_level_values(-1)) == {"u", "v", *named & {"arm"}}
        assert np.isfinite(found).all(axis=None)
    elif hasattr(fit, "followers_"):
        assert diagnostics.overlap(fit)["followers"].sum() == 600
        with pytest.raises(ValueError, match="overlap shows them for each strategy"):
            diagnostics.balance(fit, table)
    elif hasattr(fit, "support_"):
        assert diagnostics.overlap(fit)["rows"].sum() == 600
        with pytest.raises(ValueError, match="overlap shows them for each policy"):
            diagnostics.balance(fit, table)
    else:
        for diagnose in (diagnostics.overlap, lambda fit: diagnostics.balance(fit, table)):
            with pytest.raises(ValueError, match=f"does not apply to this {kind.__name__}"):
                diagnose(fit)
    if hasattr(fit, "riesz_variance_"):
        lower, upper = diagnostics.sensitivity(fit).bounds.T
        assert np.all((lower < fit.estimate_) & (fit.estimate_ < upper))
    else:
        with pytest.raises(ValueError, match=f"does not apply to this {kind.__name__}"):
            diagnostics.sensitivity(fit)
