"""The report of a MultiOutcome: its numbers against separate calculations, and its layout."""

import json
import re
from html import escape
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare, false_discovery_control

import skeif
from skeif.diagnostics.savings import variance_saved
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic
from tests.diagnostics.pages import MARKUP, Page, browser

FIXED = {"reference": "a", "random_state": 0}
THIRDS = {"b": 1 / 3, "c": 1 / 3}
METRICS = {"up": "up", "down": "down", "flat": "flat", "ctr": ("clicks", "views")}


@pytest.fixture(scope="module")
def users():
    rng, n = np.random.default_rng(0), 6000
    arm, before = rng.choice(list("abc"), n), rng.gamma(4, 1, n)
    table = pd.DataFrame({"arm": arm, "before": before, "phone": rng.integers(2, size=n)})
    table["up"] = 6 + before + 1.0 * (arm == "b") + rng.normal(size=n)
    table["down"] = 6 + 0.5 * before - 0.5 * (arm == "c") + rng.normal(size=n)
    table["flat"] = 10 + rng.normal(size=n)
    table["views"] = 1 + rng.poisson(before)
    table["clicks"] = rng.binomial(table["views"], before / (4 + before))
    return table


def read_out(users, metrics=METRICS, propensity=THIRDS, fit=None, **options):
    effect = skeif.AverageTreatmentEffect(LeastSquares(), Logistic(), **FIXED, **options)
    return skeif.MultiOutcome(effect).fit(
        users, metrics, treatment="arm", propensity=propensity, **(fit or {})
    )


def rows(page):
    """Each row of the table, as its cells by their class."""
    table = re.search('<table class="scores">.*?</table>', page.html, re.DOTALL)[0]
    found = ElementTree.fromstring(table).findall("tbody/tr")
    return [{cell.get("class").split()[-1]: cell for cell in row} for row in found]


def numbers(cell):
    text = " ".join(cell.itertext()).replace("−", "-").replace(",", "")
    return [float(each) for each in re.findall(r"[-+]?\d+\.?\d*", text)]


@pytest.mark.parametrize("planned", [None, 20_000])
@pytest.mark.parametrize("contrast", ["lift", "ratio", "difference"])
def test_each_row_has_its_lift_interval_and_q_value(users, contrast, planned):
    fit, lifts = read_out(users, contrast=contrast), read_out(users, contrast="lift")
    own, lifts = (f.result_.sequential(planned) if planned else f.result_ for f in (fit, lifts))
    expected = 100 * np.column_stack([lifts.value, lifts.conf_int()])
    page = skeif.report(fit, planned=planned)
    found, qvalues = rows(page), false_discovery_control(own.pvalue())
    assert [row["label"].text for row in found] == ["b", "c"] * 4
    for row, lift, qvalue, value in zip(found, expected, qvalues, own.value, strict=True):
        assert numbers(row["effect"])[:3] == pytest.approx(lift, abs=0.051)
        assert numbers(row["verdict"]) == pytest.approx([max(qvalue, 0.001)], rel=0.05)
        before, after = numbers(row["means"])
        assert 100 * (after / before - 1) == pytest.approx(lift[0], abs=0.1)
        if contrast == "difference":
            assert numbers(row["effect"])[3] == pytest.approx(value, abs=0.001)
    text = Page(page.html).text
    assert "arm = b. Of 4 metrics, 1 is higher (up) and 3 are unclear." in text
    assert "arm = c. Of 4 metrics, 1 is lower (down) and 3 are unclear." in text
    assert ("as often as you like" in text) == bool(planned) != ("for one look" in text)


def test_the_intervals_are_drawn_to_one_scale_and_a_far_one_runs_off_it(users):
    users = users.assign(far=users["flat"] * np.where(users["arm"] == "b", 4, 1))
    fit = read_out(users, METRICS | {"far": "far"}, contrast="lift")
    page = skeif.report(fit)
    reach = float(re.search(r"<span>\+([\d.]+)%</span>", page.html)[1]) / 100
    assert 0.1 < reach < 1
    for row, ends in zip(rows(page), fit.conf_int(), strict=True):
        line = row["drawn"].find("svg/line[@class='span']")
        drawn = [float(line.get(end)[:-1]) for end in ("x1", "x2")]
        assert drawn == pytest.approx(np.clip(50 + 50 * ends / reach, 0, 100), abs=0.01)
        beyond = ends[1] > reach
        assert (row["drawn"].find("svg/svg") is not None) == beyond
        assert (row["drawn"].find("svg/circle") is None) == beyond


@pytest.mark.parametrize("contrast", ["lift", "difference"])
@pytest.mark.parametrize("design", ["plain", "weights", "clusters", "repeats", "tmle"])
def test_the_variance_saved_is_against_a_fit_with_no_covariates(users, contrast, design):
    rng = np.random.default_rng(1)
    # Whole clusters of unequal size lie in one arm.
    clusters = users["arm"] + pd.Series(rng.integers(600, size=len(users))).astype(str)
    given = {"weights": {"sample_weight": rng.uniform(0.3, 3, len(users))}}
    given["clusters"] = {"clusters": clusters}
    options = {"repeats": {"n_repeats": 2}, "tmle": {"method": "tmle"}}.get(design, {})
    options |= {"contrast": contrast, "fit": given.get(design)}
    fit, plain = (read_out(t, **options) for t in (users, users.drop(columns=["before", "phone"])))
    # A ratio's error is in proportion to the ratio, which the two fits estimate differently.
    after, before = (f.stderr_ / (1 + f.estimate_ * (contrast == "lift")) for f in (fit, plain))
    expected = 1 - (after / before) ** 2
    found = [each for own in fit.estimators_.values() for each in variance_saved(own).values()]
    assert expected[0] > 0.7
    assert found == pytest.approx(expected, abs=0.01)
    shown = [numbers(row["saved"])[0] for row in rows(skeif.report(fit))]
    assert shown == [round(100 * each) for each in found]


def test_the_split_is_checked_and_a_mismatch_comes_before_the_results(users):
    text = Page(skeif.report(read_out(users)).html).text
    pvalue = chisquare(users["arm"].value_counts()).pvalue
    assert f"within chance of the design (p = {pvalue:#.2g})" in text
    assert "rely on" not in text
    with pytest.warns(SkeifWarning, match="Sample ratio mismatch"):
        fit = read_out(users[(users["arm"] != "b") | (users["before"] > 2.5)])
    text = Page(skeif.report(fit).html).text
    assert text.index("Do not rely on these results") < text.index("Of 4 metrics")


def test_without_a_known_propensity_it_checks_overlap_and_claims_no_saving(users):
    text = Page(skeif.report(read_out(users, propensity=None), users).html).text
    assert "Variance saved" not in text
    assert "The split was not checked" in text
    assert "No hidden confounding" in text
    assert "Of 2 comparisons of a covariate" in text


def test_metrics_that_are_left_out_have_no_lift_or_lean_on_one_row_are_named(users):
    users = users.assign(same=1.0, change=users["flat"] - 10, whale=users["flat"])
    users.loc[0, "whale"] = 5000
    with pytest.warns(SkeifWarning):
        fit = read_out(users, METRICS | {name: name for name in ("same", "change", "whale")})
    page = skeif.report(fit)
    text, change = Page(page.html).text, rows(page)[8]
    assert "1 metric could not be estimated (same)" in text
    assert "same. It does not vary" in text
    assert "half a standard error or more for whale," in text
    assert "%" not in "".join(change["effect"].itertext())
    assert numbers(change["effect"])[0] == pytest.approx(fit.estimate_[8], abs=0.001)
    assert change["drawn"].find("svg") is None


@pytest.mark.parametrize(
    ("estimand", "roles"),
    [
        (
            skeif.SubgroupEffect(LeastSquares(), **FIXED),
            {"treatment": "arm", "propensity": THIRDS, "subgroup": "phone"},
        ),
        (
            skeif.PotentialOutcomeMean(LeastSquares(), random_state=0),
            {"treatment": "arm", "propensity": THIRDS},
        ),
        (
            skeif.PartiallyLinearEffect(LeastSquares(), LeastSquares(), random_state=0),
            {"treatment": "before"},
        ),
        (skeif.Mean(), {}),
    ],
    ids=lambda each: type(each).__name__,
)
def test_other_estimands_are_shown_in_their_own_units(users, estimand, roles):
    table = users[["arm", "before", "phone", "up", "down"]]
    fit = skeif.MultiOutcome(estimand).fit(table, ["up", "down"], **roles)
    page = skeif.report(fit)
    assert "Lift" not in page.html
    for row, value, ends in zip(rows(page), fit.estimate_, fit.conf_int(), strict=True):
        assert numbers(row["effect"]) == pytest.approx([value, *ends], abs=0.01)
        assert 0 < float(row["drawn"].find("svg/circle").get("cx")[:-1]) < 100
        assert ("verdict" in row) == np.isfinite(fit.pvalue_).all()


def test_arguments_that_do_not_apply_are_refused(users):
    fit = read_out(users)
    with pytest.raises(ValueError, match="benchmarks= is about one outcome"):
        skeif.report(fit, benchmarks=pd.DataFrame())
    with pytest.raises(ValueError, match="planned= is for a scorecard"):
        skeif.report(fit.estimators_["up"], planned=10_000)
    with pytest.raises(ValueError, match="planned must be the number of units"):
        skeif.report(fit, planned=0.5)


MEASURE = """<script>onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    drawn: [...page.querySelectorAll(".drawn > svg")].filter(e => e.clientWidth > 90).length,
    planted: page.getElementById("planted") !== null,
    first: page.querySelector("tbody .metric").textContent,
  }));
  document.body.textContent = encodeURIComponent(JSON.stringify(found));
}</script>"""


def test_forty_metrics_in_a_browser_wide_and_at_phone_width(users, tmp_path):
    run, rng = browser(tmp_path), np.random.default_rng(0)
    names = [MARKUP, "w" * 90, *(f"metric {j}" for j in range(38))]
    metrics = {name: users["flat"] + rng.normal(size=len(users)) for name in names}
    arms = {"a": "a", "b": f"b{MARKUP}", "c": "c" * 60}
    table = users[["before"]].assign(arm=users["arm"].map(arms))
    fit = read_out(table, metrics, {arms[a]: 1 / 3 for a in "bc"}, contrast="lift")
    html = escape(skeif.report(fit).html)
    frames = "".join(f'<iframe width="{w}" srcdoc="{html}"></iframe>' for w in (1200, 920, 360))
    harness = tmp_path / "frames.html"
    harness.write_text(f'<meta charset="utf-8">{MEASURE}<body>{frames}', "utf-8")
    measured = unquote(re.search("<body>(.*)</body>", run("--dump-dom", harness), re.DOTALL)[1])
    assert (
        json.loads(measured)
        == [{"overflow": 0, "drawn": 80, "planted": False, "first": MARKUP}] * 3
    )


def test_the_scorecard_of_ranks_names_the_reference(users):
    two = users.loc[users["arm"] != "c", ["arm", "up", "down"]]
    ranks = skeif.MultiOutcome(skeif.MannWhitneyEffect(reference="b", random_state=0))
    ranks.fit(two, ["up", "down"], treatment="arm", propensity=0.5)
    assert "The reference is arm = b." in skeif.report(ranks)._repr_html_()
