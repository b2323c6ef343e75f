"""A class declares its diagnostics, and a user's class gets those that the manual promises."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pytest

import skeif
from skeif import diagnostics
from skeif.base import BaseEstimand, CrossFitEstimand, Solution
from skeif.data import Role
from skeif.diagnostics.arguments import READS
from skeif.exceptions import silenced
from skeif.learners import LeastSquares, Logistic
from tests.released.second_cases import NAMED, table

Y = np.random.default_rng(0).normal(size=200)


def test_every_offer_names_a_diagnostic():
    exported = (getattr(skeif, name) for name in skeif.__all__)
    offered = {name for each in exported for name in getattr(each, "_offers", ())}
    assert offered - set(READS) == set()
    assert "trends" in offered


def test_a_class_that_only_sets_the_attributes_of_the_manual_gets_their_diagnostics(study):
    own = study[["u", "v", "y", "a"]]
    model = skeif.AverageTreatmentEffect(LeastSquares(), Logistic(), random_state=0)
    model.fit(own, "y", treatment="a")
    names = ("weighting_", "riesz_variance_", "residual_variance_", "means_")

    class Own(CrossFitEstimand):
        roles: ClassVar = {"treatment": Role("levels")}

        def solve(self, sample, predicted):
            return Solution(model.result_)

        def conclude(self, sample, repeats):
            vars(self).update({name: getattr(model, name) for name in names})

    fit = Own().fit(own, "y", treatment="a")
    assert diagnostics.overlap(fit).equals(diagnostics.overlap(model))
    assert diagnostics.balance(fit, own).equals(diagnostics.balance(model, own))
    assert list(diagnostics.sensitivity(fit).bounds) == list(diagnostics.sensitivity(model).bounds)
    assert "if everyone in the population had that arm" in skeif.report(fit).html


def test_an_attribute_does_not_pass_for_the_family_that_has_its_name():
    class Own(BaseEstimand):
        def solve(self, sample, predicted):
            extras = dict.fromkeys(["at_risk_", "components_", "horizon_", "stages_"], 1.0)
            return Solution(sample.mean(sample.y), extras=extras)

    fit = Own().fit(None, Y)
    assert "instrument" not in skeif.report(fit).html
    with pytest.raises(ValueError, match="does not assume parallel trends"):
        diagnostics.trend_sensitivity(fit)


def test_a_subclass_inherits_the_offers_for_what_it_still_sets():
    class Worded(skeif.DifferenceInDifferences):
        def question(self, words):
            return replace(super().question(words), title="My study")

    class Bare(Worded):
        def conclude(self, sample, repeats):
            pass

    case = NAMED["did_not_yet"]
    with silenced():
        worded, bare = (
            kind(propensity_model=Logistic(), **case.parameters).fit(table("panel"), **case.roles)
            for kind in (Worded, Bare)
        )
    assert worded.summary().attrs["facts"] == {"controls": "not_yet", "base_period": "varying"}
    for text in ("Earlier trends", "By cohort"):
        assert text in skeif.report(worded).html
        assert text not in skeif.report(bare).html


@pytest.mark.parametrize(
    ("parameter", "offered", "curve"),
    [("shift", (), True), ("day", (), False), ("day", ("curve",), True)],
)
def test_a_curve_is_drawn_for_documented_points_or_on_offer(parameter, offered, curve, pyplot):
    def solve(self, sample, predicted):
        points = getattr(self, parameter)
        return Solution(sample.mean(np.add.outer(sample.y, points), points))

    body = {
        "__annotations__": {parameter: Any},
        parameter: None,
        "solve": solve,
        "_offers": offered,
    }
    fit = type("Own", (BaseEstimand,), body)([1.0, 2.0]).fit(None, Y)
    assert diagnostics.plot_estimates(fit).yaxis_inverted() != curve
