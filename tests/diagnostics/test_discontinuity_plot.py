import numpy as np
import pytest
from numpy.testing import assert_allclose

import skeif
from skeif.diagnostics import plot_discontinuity
from tests.common.learners import Line
from tests.estimands.discontinuity.cutoffs import table

pytestmark = pytest.mark.usefixtures("pyplot")
TABLE = table()


def fit(columns=(), data=TABLE, **roles):
    estimand = skeif.RegressionDiscontinuity(
        Line(), Line(), cutoff=50, bandwidth=10, random_state=0
    )
    return estimand.fit(
        data[["y", "score", *columns, *roles.values()]], "y", running="score", **roles
    )


def gap(ax):
    _, _, below, _, above = ax.lines
    return above.get_ydata()[0] - below.get_ydata()[0]


def test_the_dots_are_weighted_means_in_even_bins():
    ax = plot_discontinuity(fit(sample_weight="w"), n_bins=8)
    shown = TABLE[TABLE["score"].between(50, 90)]
    totals = shown[["score", "y"]].mul(shown["w"], axis=0).assign(w=shown["w"])
    totals = totals.groupby(shown["score"] // 5).sum()
    assert_allclose(ax.lines[3].get_xydata(), totals[["score", "y"]].div(totals["w"], axis=0))


def test_the_lines_show_the_conventional_estimate():
    sharp, fuzzy = fit(["before"]), fit(["before"], treatment="took")
    assert gap(plot_discontinuity(sharp)) == pytest.approx(sharp.plug_in_)
    outcome, treatment = (plot_discontinuity(fuzzy, show=each) for each in ("outcome", "treatment"))
    assert gap(outcome) / gap(treatment) == pytest.approx(fuzzy.plug_in_)
    assert treatment.get_ylabel() == "mean took, adjusted for covariates"


def test_a_grid_of_equally_common_values_has_a_flat_histogram():
    ax = plot_discontinuity(
        fit(data=TABLE.assign(score=np.arange(2000) % 100)), show="density", n_bins=7
    )
    assert_allclose([bar.get_height() for bar in ax.patches], np.full(14, 0.01))


def test_names_stay_text():
    estimand = skeif.RegressionDiscontinuity(cutoff=50)
    estimand.fit(None, TABLE["y"], running=TABLE["score"].rename(r"$\bad{$ <b>"))
    plot_discontinuity(estimand).figure.canvas.draw()
    assert "<b>" not in skeif.report(estimand).html


def test_the_report_shows_the_jump_the_sorting_and_the_first_stage():
    sharp, fuzzy = skeif.report(fit()), skeif.report(fit(treatment="took"))
    for title in ("The jump at the cutoff", "Sorting around the cutoff"):
        assert title in sharp.html and title in fuzzy.html
    assert "crossing the cutoff on took" in fuzzy.html
    assert "first stage" not in sharp.html
    assert "triangular kernel of bandwidth 10" in sharp.methods


def test_what_cannot_be_drawn_is_named():
    for options, message in [
        ({"show": "treatment"}, "needs a fuzzy design"),
        ({"show": "y"}, "show must be one of"),
        ({"n_bins": 0}, "n_bins must"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot_discontinuity(fit(), **options)
    with pytest.raises(ValueError, match="does not apply to this Mean"):
        plot_discontinuity(skeif.Mean().fit(None, TABLE["y"]))
