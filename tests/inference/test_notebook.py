import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context

from skeif import CDF, AverageTreatmentEffect, Mean, Quantile
from skeif.inference.display import number_text
from skeif.learners import LeastSquares, Logistic

LEVELS = ["<i>none</i>", "$5 & <b>more</b>", "a_b"]
Y = np.random.default_rng(0).normal(size=300)


@pytest.fixture
def fit():
    arms = pd.Series(pd.Categorical.from_codes(np.arange(300) % 3, LEVELS), name="<u>arm</u>")
    effect = AverageTreatmentEffect(
        LeastSquares(), Logistic(), method="tmle", cv=3, n_repeats=2, reference=LEVELS[0]
    )
    X = np.random.default_rng(1).normal(size=(300, 2))
    return effect.fit(X, Y, arms, sample_weight=1 + arms.cat.codes, clusters=np.arange(300) // 6)


def rows_of(html):
    """The rows of skeif's own tables, each under its first cell."""
    own = html.partition("<style")[0]
    rows = (re.findall(r"<t[dh] [^>]*>(.*?)</t[dh]>", row) for row in own.split("<tr>")[1:])
    return {unescape(first): list(map(unescape, rest)) for first, *rest in rows}


def test_a_fit_shows_its_result_above_the_diagram(fit):
    html = fit._repr_mimebundle_()["text/html"]
    rows = rows_of(html)
    assert rows["reference"] == ["<u>arm</u> = <i>none</i> (100 rows)"]
    assert rows["method"] == ["TMLE"]
    assert rows["rows"] == ["300 in 50 clusters, with sampling weights"]
    assert rows["folds"] == ["3, repeated 2 times"]
    for name, loss in fit.losses_.items():
        assert float(rows[name][0]) == pytest.approx(loss, rel=1e-3)
    for label, expected in fit.summary().iterrows():
        *numbers, pvalue = map(float, " to ".join(rows[label]).split(" to "))
        np.testing.assert_allclose(numbers, expected[:4], atol=1e-3)
        assert pvalue == pytest.approx(expected["pvalue"], rel=0.05)
    assert html.index("TMLE") < html.index("sk-top-container")
    assert rows_of(fit._repr_html_()) == rows


def test_labels_stay_text(fit):
    for html in (fit._repr_html_(), fit.result_._repr_html_()):
        assert not re.search("<b>more|<i>none|<u>arm", html)
        assert "$5 &amp; &lt;b&gt;more" in html
        assert re.match(r'<div class="[^"]*tex2jax_ignore mathjax_ignore', html)


def test_a_later_set_params_does_not_relabel_the_numbers(fit):
    rows = rows_of(fit.set_params(method="one_step", population="treated")._repr_html_())
    assert rows["method"] == ["TMLE"]
    assert rows["population"][0].startswith("everyone")


def test_the_population_and_a_single_point_are_named():
    effect = AverageTreatmentEffect(population="treated", cv=1).fit(None, Y, np.arange(300) % 2)
    rows = rows_of(effect._repr_html_())
    assert (rows["population"], rows["nuisance"]) == (
        ["the treated (treatment = 1)"],
        ["training loss"],
    )
    rows = rows_of(Quantile(q=0.3).fit(None, Y)._repr_html_())
    assert rows["quantity"] == ["0.3 quantile of y"]
    assert rows["estimate"] == ["standard error", "95% interval"]  # a level has no p-value
    assert not {"method", "folds", "nuisance"} & set(rows)


def test_an_unfitted_estimand_shows_only_the_diagram():
    html = Mean()._repr_mimebundle_()["text/html"]
    assert html.startswith("<style")
    assert "mathjax_ignore" not in html


def test_text_display_is_respected(fit):
    with config_context(display="text"):
        assert fit._repr_mimebundle_() == {"text/plain": repr(fit)}
        assert not hasattr(fit, "_repr_html_")
        assert fit.result_._repr_html_() is None


def test_a_long_vector_is_cut_short():
    rows = rows_of(CDF(at=np.linspace(-1, 1, 101)).fit(None, Y).result_._repr_html_())
    assert {"-1", "-0.98", "… 81 more", "1"} < set(rows)
    assert len(rows) == 22


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (8020.4, 1140.2, "8,020"),
        (3.32011, 0.519, "3.320"),
        (-0.00001, 0.5, "0.000"),
        (1.23456789e-7, 1e-10, "1.23457e-07"),
        (0.25, 0.0, "0.25"),
        (np.nan, np.nan, "nan"),
        (np.inf, 1.0, "inf"),
    ],
)
def test_digits_follow_the_standard_error(value, stderr, text):
    assert number_text(value, stderr) == text
