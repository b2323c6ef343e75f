import numpy as np
import pytest
from numpy.testing import assert_allclose

import skeif
from skeif.diagnostics import plot_effect_curve, plot_qini, plot_ranking, plot_tree
from skeif.learners import LeastSquares, Logistic, PolicyTree

pytestmark = pytest.mark.usefixtures("pyplot")


def fitted(estimand, study, treatment="a", roles=None, **options):
    estimand = estimand(LeastSquares(), Logistic(), random_state=0, **options)
    return estimand.fit(study[["u", "v"]], study["y"], study[treatment], **roles or {})


def test_the_ranking_and_qini_curves_are_sorted_and_end_at_zero(study):
    fit = fitted(skeif.RankingCurve, study, roles={"priority": "u"}, shares=[0.6, 0.2])
    values, band = fit.estimate_[::-1], fit.conf_int(joint=True)[::-1]
    ranking, qini = plot_ranking(fit), plot_qini(fit)
    assert_allclose(ranking.lines[0].get_xydata().T, [[0.2, 0.6, 1], [*values, 0]])
    assert_allclose(qini.lines[0].get_ydata(), [0, *values * [0.2, 0.6], 0])
    for ax, ends in [(ranking, band), (qini, band * [[0.2], [0.6]])]:
        drawn = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert_allclose(np.unique(drawn), np.unique([0, *ends.flat]))


def test_the_effect_curve_has_a_rug_of_the_modifier(study):
    fit = fitted(skeif.EffectCurve, study, roles={"modifiers": "v"})
    ax = plot_effect_curve(fit)
    assert ax.get_xlabel() == "v"
    assert_allclose(ax.lines[0].get_ydata(), fit.estimate_)
    assert np.isin(np.array(ax.collections[-1].get_segments())[:, 0, 0], study["v"]).all()


def test_the_tree_shows_each_leaf_s_condition_and_action(study):
    tree = PolicyTree(1).fit(study[["a"]], study["a"] - 0.25)
    left, right, root = (text.get_text().splitlines() for text in plot_tree(tree).texts)
    assert root == ["everyone"]
    assert left[:3] == ["a <= 0.5", "DO NOT TREAT", "benefit -0.25"]
    assert right[:3] == ["a > 0.5", "TREAT", "benefit 0.75"]
    assert plot_tree(fitted(skeif.OptimalRuleValue, study, effect_model=PolicyTree())).texts


def test_a_fit_that_does_not_suit_the_plot_is_refused(study, fit):
    for plot in (plot_ranking, plot_qini, plot_effect_curve):
        with pytest.raises(ValueError, match="does not apply to this AverageTreatmentEffect"):
            plot(fit)
    with pytest.raises(TypeError, match="needs a fitted PolicyTree"):
        plot_tree(PolicyTree())
    with pytest.raises(ValueError, match=r"effect_models_\[level\]"):
        plot_tree(fitted(skeif.ConditionalEffect, study, "arm", effect_model=PolicyTree()))
