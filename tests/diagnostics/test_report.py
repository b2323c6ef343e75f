"""The report: for every estimand, with awkward names, and in a browser."""

import json
import re
from html import escape
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import sklearn

import skeif
from skeif import diagnostics
from skeif.__main__ import main
from skeif.diagnostics.reporting import blocks
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic
from tests.common.cases import Case, baseline, every_estimand
from tests.diagnostics.pages import MARKUP, Page, browser

REASSURANCE = re.compile(r"\b(holds?|satisfied|is met|are met|verified|confirmed|passed)\b")


@pytest.fixture
def without_plots(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr(blocks, "can_draw", lambda: False)


@pytest.fixture(scope="module")
def awkward(study):
    """A report in which every name is markup, or too long for a line."""
    arms = pd.Categorical.from_codes(study.a, [f"0{MARKUP}", "1" + "w" * 70], ordered=True)
    columns = {f"u{MARKUP}": study.u, "v" * 90: study.v, f"y{MARKUP}": study.y, f"a{MARKUP}": arms}
    table = pd.DataFrame(columns).add_suffix(MARKUP, axis=0)
    fit = skeif.AverageTreatmentEffect(LeastSquares(), Logistic(), random_state=0)
    fit.fit(table, f"y{MARKUP}", f"a{MARKUP}")
    return skeif.report(fit, table, benchmarks=diagnostics.benchmark(fit, table), title=MARKUP)


@every_estimand
def test_every_estimand_has_a_report(case, without_plots):
    fit = baseline(case)
    found, question = skeif.report(fit, case.study().X), fit.description_.question
    text = Page(found.html).text
    for expected in (question.text, "is estimated to be", "Influential", found.methods):
        assert expected in text
    assert all(name in text for name in question.assumptions or ())
    assert ("no causal claim" in text) == (question.assumptions == {})
    assert not REASSURANCE.search(text)
    assert not re.search(r"\bnan\b|\{|\binf\b", text)
    assert f"skeif {skeif.__version__} (scikit-learn {sklearn.__version__}" in found.methods
    assert ("random seed 0." in found.methods) == case.cross_fits
    for attribute, check in {
        "weighting_": "Of 3 comparisons",
        "riesz_variance_": "robustness value",
        "stages_": "first-stage F",
        "components_": "indirect",
    }.items():
        assert check in text or not hasattr(fit, attribute)
    assert ("Constant's loss" in text) == bool(fit.losses_against_constant_)


def test_the_sentences_carry_the_fits_numbers(study, effect, without_plots):
    table = study[["u", "v"]].assign(loss=-study.y, drug=np.where(study.a, "yes", "no"))
    fit = effect().fit(table, "loss", "drug")
    text, (lower, upper) = Page(skeif.report(fit, table, alpha=0.1).html).text, fit.conf_int(0.1)
    assert (
        f"With drug = yes rather than drug = no, the mean loss is estimated to be {-fit.estimate_:.3f} "
        f"lower (90% confidence interval for the difference: {lower:.3f} to {upper:.3f})."
    ) in text
    assert f"explain {diagnostics.sensitivity(fit).robustness_value:.1%}" in text
    assert "second look" not in text
    assert "matplotlib is not installed" in text

    ratio = effect(contrast="ratio").fit(table.assign(loss=study.w > 1), "loss", "drug")
    text = Page(skeif.report(ratio).html).text
    assert re.search(r"probability of loss = \w+ is estimated to be [\d.]+ times as high", text)
    assert "The interval includes 1" in text
    assert "Balance was not checked" in text


def test_the_methods_give_a_seed_that_repeats_an_unseeded_fit(study, effect, without_plots):
    data = study[["u", "v", "a", "y", "w"]].assign(site=np.arange(600) // 20)
    roles = {"treatment": "a", "sample_weight": "w", "clusters": "site"}
    fit = effect(method="tmle", cv=3, n_repeats=2).set_params(random_state=None)
    methods = skeif.report(fit.fit(data, "y", **roles).set_params(method="one_step")).methods
    for expected in (
        "600 rows in 30 clusters, with sampling weights",
        "covariates were u and v.",
        "TMLE",
        "3-fold cross-fitting, averaged over 2 splits",
        "the outcome with LeastSquares(); the propensity score with Logistic()",
        "Student's t",
    ):
        assert expected in methods
    seed = int(re.search(r"seed (\d+)", methods)[1])
    again = effect(method="tmle", cv=3, n_repeats=2).set_params(random_state=seed)
    assert again.fit(data, "y", **roles).estimate_ == fit.estimate_


def test_trouble_is_named_next_to_the_answer(study, effect, without_plots):
    arms = study.u + 0.3 * (study.w - 1.25) > 0
    with pytest.warns(SkeifWarning) as caught:
        fit = effect().fit(study[["u", "v"]], study.y, arms)
    text = Page(skeif.report(fit, study[["u", "v"]]).html).text
    assert all(str(each.message) in text for each in caught)
    assert re.search("Before you rely on this.*overlap; balance", text.partition("Results")[0])

    case = Case(skeif.LocalAverageTreatmentEffect)
    weak = case.study()
    weak.roles["instrument"] = np.arange(200) % 2
    with pytest.warns(SkeifWarning):
        text = Page(skeif.report(case.fit(weak)).html).text
    assert "strength of the instrument" in text.partition("Results")[0]


def test_trends_that_parted_before_treatment_are_flagged(without_plots):
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(1500), 5)
    table = pd.DataFrame({"unit": unit, "year": year, "law": (unit < 100) & (year >= 3)})
    for drift in (0, 1):
        y = 2 * table["law"] + drift * year * (unit < 100) + rng.normal(size=1500)
        fit = skeif.DifferenceInDifferences().fit(table, y, "law", unit="unit", time="year")
        text = Page(skeif.report(fit, table).html).text
        assert ("earlier trends" in text.partition("Results")[0]) == bool(drift)
        assert (
            f"{diagnostics.trend_sensitivity(fit).robustness_value:.2g} times the largest" in text
        )
        assert "used 300 units" in text


def test_names_stay_text_and_nothing_is_loaded(awkward):
    for html in (awkward.html, awkward._repr_html_()):
        page = Page(html)
        assert page.text.count(MARKUP) > 20
        assert not {"script", "link", "iframe", "a"} & {tag for tag, _ in page.tags}
        assert not re.search(r"https?:|url\(|@import", html)
        images = [attributes for tag, attributes in page.tags if tag == "img"]
        assert len(images) == 4
        assert all(each["src"].startswith("data:image/svg+xml") and each["alt"] for each in images)
    for plot in page.plots:
        assert "planted" in "".join(plot.itertext())
        assert not [each for each in plot.iter() if each.get("id") == "planted"]
    assert "<body" not in awkward._repr_html_()


def test_it_saves_and_leaves_pyplot_alone(awkward, tmp_path, pyplot):
    assert awkward.save(str(tmp_path / "a.html")).read_text("utf-8") == awkward.html
    with pytest.raises(ValueError, match="print that from a browser"):
        awkward.save(tmp_path / "a.pdf")
    mean = baseline(Case(skeif.Mean))
    with pyplot.style.context("dark_background"):
        dark = skeif.report(mean).html
    assert dark == skeif.report(mean).html
    assert not pyplot.get_fignums()


def test_bad_input_is_refused(study, fit, without_plots):
    with pytest.raises(sklearn.exceptions.NotFittedError):
        skeif.report(skeif.Mean())
    with pytest.raises(TypeError, match="fitted skeif estimand"):
        skeif.report(fit.result_)
    with pytest.raises(ValueError, match="X has 5 rows"):
        skeif.report(fit, study[:5])
    with pytest.raises(ValueError, match="alpha"):
        skeif.report(fit, alpha=95)


def test_the_demonstration_checks_its_path_before_it_fits(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("sys.argv", ["skeif", "--report", str(tmp_path / "absent" / "a.html")])
    with pytest.raises(SystemExit):
        main()
    assert "a folder that exists" in capsys.readouterr().err


MEASURE = """<script>onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    drawn: [...page.images].map(image => image.naturalWidth > 0 && image.width > 250),
    planted: page.getElementById("planted") !== null,
    title: page.querySelector("h1").textContent,
  }));
  document.body.textContent = encodeURIComponent(JSON.stringify(found));
}</script>"""


def test_in_a_browser_wide_at_phone_width_and_printed(awkward, tmp_path):
    run = browser(tmp_path)
    frames = "".join(
        f'<iframe width="{w}" srcdoc="{escape(awkward.html)}"></iframe>' for w in (1200, 360)
    )
    harness = tmp_path / "frames.html"
    harness.write_text(f'<meta charset="utf-8">{MEASURE}<body>{frames}', "utf-8")
    measured = unquote(re.search("<body>(.*)</body>", run("--dump-dom", harness), re.DOTALL)[1])
    expected = {"overflow": 0, "drawn": [True] * 4, "planted": False, "title": MARKUP}
    assert json.loads(measured) == [expected, expected]

    run(f"--print-to-pdf={tmp_path / 'report.pdf'}", awkward.save(tmp_path / "report.html"))
    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "report.pdf").read_bytes())) <= 10
