import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import skeif
from skeif import CDF, ConditionalCDF, ConditionalMean, Quantile, diagnostics
from skeif.diagnostics import (
    plot_balance,
    plot_estimates,
    plot_influence,
    plot_overlap,
    plot_sensitivity,
)
from skeif.exceptions import silenced
from skeif.utils.arrays import round_steps
from tests.common.cases import Case, baseline

pytestmark = pytest.mark.usefixtures("pyplot")

LEVELS = ["_usual care", r"$\oops^$ <b>", "a long description of the intensive arm " * 3 + "two"]


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_numeric_levels_make_a_forest_of_the_intervals(study):
    fit = ConditionalMean().fit(study, "y", "arm")
    ax = plot_estimates(fit, alpha=0.1, joint=True)
    assert (ticks(ax), ax.get_ylabel()) == (["0", "1", "2"], "arm")
    assert "90% joint" in ax.get_xlabel()
    (points,) = ax.lines  # a mean has no null to draw
    np.testing.assert_allclose(points.get_xdata(), fit.estimate_)
    drawn = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(drawn, fit.conf_int(0.1, joint=True))
    assert ticks(plot_estimates(ConditionalCDF(at=0).fit(study, "y", "arm"))) == ["0", "1", "2"]


def test_a_forest_has_numbers_sizes_and_the_users_names(study, effect):
    table = study[["u", "y", "arm"]].rename(columns={"y": "wage", "arm": "course"})
    fit, sizes = effect().fit(table, "wage", "course"), study["arm"].value_counts()
    ax = plot_estimates(fit)
    texts = [text.get_text() for text in ax.texts]
    for level, value, (lower, upper) in zip((1, 2), fit.estimate_, fit.conf_int(), strict=True):
        assert f"{value:.2f} ({lower:.2f} to {upper:.2f})" in texts
        assert f"{sizes[level]} vs {sizes[0]}" in texts
    assert (ax.get_xlabel().splitlines()[0], ax.get_ylabel()) == (
        "difference in mean wage",
        "course",
    )

    groups = (
        Case(skeif.SubgroupEffect).make().fit(study[["u", "arm"]], study.y, study.a, subgroup="arm")
    )
    texts = [text.get_text() for text in plot_estimates(groups).texts]
    assert texts[-3:] == [str(sizes[level]) for level in (0, 1, 2)]


def test_mediation_shows_its_components():
    fit = baseline(Case(skeif.InterventionalDirectEffect))
    ax = plot_estimates(fit)
    assert ticks(ax) == ["total", "direct", "indirect"]
    drawn = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(drawn, fit.components_[ticks(ax)].conf_int())


def test_a_dose_curve_has_round_doses_and_a_rug():
    case = Case(skeif.DoseResponseCurve)
    study = case.study()
    doses = pd.Series(40 + 13 * study.roles["treatment"], name="mg")
    fit = case.make(grid=None).fit(study.X, study.y, doses)
    assert set(np.diff(fit.labels_)) == {2}
    assert fit.labels_[0] % 2 == 0
    assert doses.quantile(0.09) <= fit.labels_[0] < fit.labels_[-1] <= doses.quantile(0.91)
    ax = plot_estimates(fit)
    assert ax.get_xlabel() == "mg"
    np.testing.assert_allclose(
        [each[0, 0] for each in ax.collections[-1].get_segments()], sorted(doses)
    )
    assert ax.get_xlim()[1] < doses.max()


@pytest.mark.parametrize(
    ("lower", "upper", "steps"),
    [
        (0.03, 1.52, [k / 10 for k in range(1, 16)]),
        (-1.3e-7, 1.4e-7, [float(f"{2 * k}e-8") for k in range(-6, 8)]),
        (1983.2, 1996.9, list(range(1984, 1997))),
        (0, 70_000, list(range(0, 70_001, 5000))),
        (3.3, 3.3, [3.3]),
    ],
)
def test_round_steps(lower, upper, steps):
    assert round_steps(lower, upper, 15) == steps


def test_poor_overlap_is_drawn_on_the_logit_scale_and_a_rare_arm_is_not(study, effect, fit):
    def drawn(odds):
        chance = 1 / (1 + 1 / odds.to_numpy())
        arms = np.random.default_rng(0).random(600) < chance
        with silenced():
            return plot_overlap(effect().fit(None, study.y, arms, propensity=chance))

    poor = drawn(np.exp(6 * study.u))
    assert poor.get_xscale() == "logit"
    assert [abs(patch.get_data()[0].sum()) for patch in poor.patches] == pytest.approx([1, 1])
    assert drawn(0.02 * np.exp(0.5 * study.u)).get_xscale() == "linear"
    assert plot_overlap(fit).get_xscale() == "linear"
    assert plot_overlap(fit, scale="logit").get_xscale() == "logit"
    with pytest.raises(ValueError, match="scale must be"):
        plot_overlap(fit, scale="log")


def test_points_make_a_sorted_curve_with_its_band(study):
    fit = Quantile(q=[0.75, 0.25, 0.5]).fit(study, "y")
    ax = plot_estimates(fit)
    np.testing.assert_allclose(
        ax.lines[0].get_xydata().T, [[0.25, 0.5, 0.75], sorted(fit.estimate_)]
    )
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), np.unique(fit.conf_int()))
    assert ax.get_xlabel() == "quantile of y"
    assert ticks(plot_estimates(fit, kind="forest")) == ["0.75", "0.25", "0.5"]
    assert len(plot_estimates(fit.result_, kind="curve").lines[0].get_xdata()) == 3
    assert ticks(plot_estimates(CDF(at=[0.5]).fit(study, "y"))) == ["0.5"]


def test_levels_and_points_make_a_curve_per_level(study):
    fit = ConditionalCDF(at=[-1, 0, 1]).fit(study, "y", "a")
    ax = plot_estimates(fit)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a = 0", "a = 1"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), fit.estimate_[3:])


def test_a_ratio_is_drawn_on_a_log_scale_against_one(study, effect):
    fit = effect(contrast="ratio", population="treated").fit(study[["u"]], study.y + 9, study.a)
    ax = plot_estimates(fit)
    assert (ax.get_xscale(), ax.lines[-1].get_xdata()[0]) == ("log", 1)
    assert "population: treated" in ax.get_title("left")


def test_overlap_draws_each_arms_chances(study, fit):
    for patch, arm, sign in zip(plot_overlap(fit).patches, (1, 0), (1, -1), strict=True):
        heights, edges, _ = patch.get_data()
        counts = np.histogram(fit.predictions_["propensity[1]"][study.a == arm], edges)[0]
        np.testing.assert_allclose(sign * heights, counts / (study.a == arm).sum())


@pytest.mark.parametrize("chance", [0.1, 13 / 30, 0.7])
def test_one_known_chance_puts_both_arms_in_one_bin(study, effect, chance):
    with silenced():  # the chance need not suit these arms
        fit = effect().fit(None, study.y, study.a, propensity=chance)
    up, down = (patch.get_data()[0] for patch in plot_overlap(fit).patches)
    np.testing.assert_allclose(up, -down)


def test_balance_keeps_the_worst_covariate_after_weighting(study, fit):
    X = pd.DataFrame({f"u{j}": study.u + j * study.v / 9 for j in range(9)})
    X["unseen"] = (2 * study.a - 1) * (fit.weighting_["weight"] > 4)
    table = diagnostics.balance(fit, X).abs()
    assert table["after"].idxmax() == "unseen" == table["before"].idxmin()
    ax = plot_balance(fit, X, n=3)
    assert "unseen" in ticks(ax)
    assert "3 of 10" in ax.get_title("left")
    np.testing.assert_allclose([line.get_xdata() for line in ax.lines[:2]], table.loc[ticks(ax)].T)
    assert "a2 (infinite)" in ticks(plot_balance(fit, X.assign(a2=study.a)))


def test_influence_and_sensitivity_draw_their_tables(fit):
    table, ax = diagnostics.influential_rows(fit, 4), plot_influence(fit, n=4)
    assert ticks(ax) == list(table.index)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["change_in_stderrs"])
    lower, upper, mark, _ = plot_sensitivity(fit, max_share=0.5).lines
    found = diagnostics.sensitivity(fit, outcome_share=0.5, treatment_share=0.5)
    np.testing.assert_allclose([lower.get_ydata()[-1], upper.get_ydata()[-1]], found.bounds)
    np.testing.assert_allclose(mark.get_xydata(), [[found.robustness_value, 0]])


@pytest.mark.parametrize("name", ["estimates", "overlap", "balance", "influence", "sensitivity"])
def test_awkward_labels_stay_text_inside_the_figure(study, effect, name):
    X = study[["u", "v"]].set_axis(LEVELS[1:], axis=1).add_prefix(LEVELS[1], axis=0)
    arms = pd.Series(
        pd.Categorical.from_codes(study.arm, LEVELS, ordered=True), X.index, name="$^$ arm" * 9
    )
    fit = effect().fit(X, study.y.to_numpy(), arms)
    ax = getattr(diagnostics, f"plot_{name}")(fit, *[X] * (name == "balance"))
    ax.figure.canvas.draw()  # read as a formula, the label would raise here
    box, page = ax.get_tightbbox(), ax.figure.bbox
    assert page.contains(*box.min)
    assert page.contains(*box.max)
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    legend = ax.get_legend().get_texts() if ax.get_legend() else []
    assert any(r"$\oops^$" in text.get_text() for text in [*ax.get_yticklabels(), *legend])


def test_a_leading_underscore_stays_in_the_legend(study):
    fit = ConditionalCDF(at=[0, 1]).fit(study, "y", np.where(study.a, "_a", "_b"))
    legend = plot_estimates(fit.result_, kind="curve").get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_a", "_b"]


def test_given_axes_are_used_and_a_refusal_opens_no_figure(study, fit, pyplot):
    _, (left, right) = pyplot.subplots(1, 2)
    assert plot_overlap(fit, left) is left
    assert plot_balance(fit, study[["u"]], ax=right) is right
    with pytest.raises(ValueError, match="does not apply"):
        plot_sensitivity(Quantile().fit(study, "y"))
    with pytest.raises(ValueError, match="A curve needs"):
        plot_estimates(fit, kind="curve")
    with pytest.raises(ValueError, match="alpha"):
        plot_sensitivity(fit, alpha=95)
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        plot_overlap(fit, study)
    assert len(pyplot.get_fignums()) == 1


def test_without_matplotlib_the_error_says_what_to_install(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_estimates(fit)


def test_importing_skeif_does_not_import_matplotlib():
    code = "import sys, skeif; skeif.diagnostics; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
