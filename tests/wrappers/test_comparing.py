"""`compare`, and the fits as columns of maketables."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skeif import (
    AverageTreatmentEffect,
    Estimate,
    Mean,
    MultiOutcome,
    MultipleImputation,
    PartiallyLinearEffect,
    compare,
    independent,
)
from skeif.learners import LeastSquares, Logistic
from tests.common.cases import baseline, every_estimand

STARS = (0.1, 0.05, 0.01)


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1200
    table = pd.DataFrame({"x": rng.normal(size=n), "d": rng.integers(2, size=n)})
    table["arm"] = rng.choice(["none", "low", "high"], n)
    table["firm"], table["year"] = np.divmod(np.arange(n), 30)
    table["y"] = 10 + table["x"] + 0.5 * table["d"] + rng.normal(size=n)
    return table.assign(other=table["x"] + rng.normal(size=n), w=1.0 * (table["firm"] < 35))


def effect(**parameters):
    return AverageTreatmentEffect(LeastSquares(), Logistic(), random_state=0, **parameters)


def slope():
    return PartiallyLinearEffect(LeastSquares(), LeastSquares(), cv=1)


@pytest.fixture(scope="module")
def fit(data):
    return effect().fit(data[["x", "d", "y"]], "y", "d")


def number(cell):
    return float(re.sub(r"[(),*]", "", cell))


@every_estimand
def test_every_estimand_has_its_numbers_in_both_tables(case):
    maketables = pytest.importorskip("maketables")
    fitted = baseline(case)
    values, errors = np.ravel(fitted.estimate_), np.ravel(fitted.stderr_)
    cells = compare({"fit": fitted}, digits=6)["fit"].iloc[: 2 * len(values)]
    assert [number(each) for each in cells.iloc[::2]] == pytest.approx(values, abs=1e-6)
    assert [number(each) for each in cells.iloc[1::2]] == pytest.approx(errors, abs=1e-6)
    theirs = maketables.ETable([fitted], coef_fmt="b:.6f se:.6f").df.loc["coef"].iloc[:, 0]
    assert list(theirs) == [f"{b:.6f} {se:.6f}" for b, se in zip(values, errors, strict=True)]
    assert list(theirs.index.str.strip().str.replace(" × ", ", ").str.replace(" = ", "=")) == list(
        cells.index[::2].str.replace(" = ", "=")
    )


def test_the_table_says_what_each_column_is(data, fit):
    roles = {"fixed_effects": ["firm", "year"], "clusters": "firm", "sample_weight": "w"}
    within = slope().fit(data[["x", "d", "y", "firm", "year", "w"]], "y", "d", **roles)
    table = compare({"plain": fit, "within": within}, labels={"d": "Treated", "firm": "Firm"})
    assert type(table) is pd.DataFrame and list(table) == ["plain", "within"]
    assert list(table.index[:2]) == ["Treated", ""]
    assert table["plain"].iloc[:2].tolist() == [f"{fit.estimate_:.3f}", f"({fit.stderr_:.3f})"]
    assert {name: list(row) for name, row in table.iloc[2:].iterrows()} == {
        "Outcome": ["y", "y"],
        "Estimand": ["ATE", "Partially linear effect"],
        "Observations": ["1,200", "1,050"],
        "Clusters": ["", "35"],
        "Clustered by": ["", "Firm"],
        "Weights": ["", "w"],
        "Covariates": ["1", "1"],
        "Learners": ["LeastSquares, Logistic", "LeastSquares"],
        "Folds": ["5", "1"],
        "Fixed effects: Firm": ["no", "yes"],
        "Fixed effects: year": ["no", "yes"],
    }


def test_stars_and_intervals_are_the_fits_own(data):
    ratio = effect(contrast="ratio").fit(data[["x"]], data["other"] + 10, data["d"])
    assert ratio.pvalue_ > 0.1 and ratio.estimate_ > 50 * ratio.stderr_
    fits = {"ratio": ratio, "mean": Mean().fit(None, data["y"])}
    fits["tested"] = fits["mean"].result_.against(
        fits["mean"].estimate_ - 2.2 * fits["mean"].stderr_
    )
    table = compare(fits, stars=STARS, interval=True, alpha=0.1, digits=4)
    assert ["".join(table[name]).count("*") for name in table] == [0, 0, 2]
    assert table["ratio"].iloc[1] == "[{:.4f}, {:.4f}]".format(*ratio.conf_int(0.1))
    assert table.loc["Contrast", "ratio"] == "ratio"
    plugged = ratio.__maketables_coef_table__.iloc[0]
    assert plugged["p"] == ratio.pvalue_ and abs(plugged["t"]) < 1.65
    assert plugged[["ci90l", "ci90u"]].tolist() == pytest.approx(ratio.conf_int(0.1))


def test_opposite_contrasts_do_not_share_a_row(data, fit):
    flipped = effect(reference=1).fit(data[["x", "d", "y"]], "y", "d")
    arms = effect(reference="none").fit(data[["x", "arm", "y"]], "y", "arm")
    table = compare({"up": fit, "down": flipped, "arms": arms})
    assert list(table.index[:8:2]) == ["d", "d = 0", "arm = high", "arm = low"]
    assert list(table.loc["Reference"]) == ["", "d = 1", "arm = none"]
    assert list(table.loc["d = 0"] != "") == [False, True, False]


def test_wrappers_and_plain_estimates(data, fit):
    maketables = pytest.importorskip("maketables")
    gaps = data[["x", "d", "y"]].assign(x=data["x"].mask(data.index % 5 == 0))
    pooled = MultipleImputation(effect(), n_imputations=3, random_state=0).fit(gaps, "y", "d")
    both = MultiOutcome(effect()).fit(data[["x", "d", "y", "other"]], ["y", "other"], "d")
    halves = {k: effect().fit(t[["x", "d", "y"]], "y", "d") for k, t in data.groupby("w")}
    fits = {"pooled": pooled, "both": both, "halves": independent(halves), "twice": 2 * fit.result_}
    table = compare(fits, digits=5)
    assert list(table.index[:12:2]) == ["d", "y, d", "other, d", "0", "1", "estimate"]
    assert number(table["pooled"].iloc[1]) == pytest.approx(pooled.stderr_, abs=1e-5)
    assert number(table.loc["other, d", "both"]) == pytest.approx(both.estimate_[1], abs=1e-5)
    assert list(table.loc["Imputations"]) == ["3", "", "", ""]
    assert set(table.loc["Observations"]) == {"1,200"}
    theirs = maketables.ETable(list(fits.values()), coef_fmt="b:.5f").df.loc["coef"]
    assert theirs.to_numpy().tolist() == table.iloc[:12:2].to_numpy().tolist()


def test_designs_and_learners_are_named(data):
    search = GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": [1]}, cv=2)
    table = data[["x", "d", "y", "firm", "year"]]
    two_way = slope().fit(table, "y", "d", clusters=["firm", "year"])
    survey = Mean().fit(None, data["y"], clusters=data["firm"], strata=data["firm"] // 10)
    tuned = PartiallyLinearEffect(search, Ridge(), cv=2, n_repeats=2, random_state=0)
    tuned.fit(table[["x", "d", "y"]], "y", "d")
    table = compare({("a", "two-way"): two_way, ("a", "survey"): survey, ("b", "tuned"): tuned})
    assert table.columns.nlevels == 2
    assert list(table.loc["Clusters"]) == ["40 and 30", "40", ""]
    assert "4 strata" in table.loc["Design", ("a", "survey")]
    assert table.loc[["Learners", "Folds"], ("b", "tuned")].tolist() == ["Ridge", "2, 2 repeats"]


def test_a_regression_shares_its_rows(data):
    maketables, pyfixest = pytest.importorskip("maketables"), pytest.importorskip("pyfixest")
    table = data[["x", "y", "firm", "year"]].assign(d=np.where(data["d"], "yes", "no"))
    ours = slope().fit(table, "y", "d", fixed_effects=["firm", "year"], clusters="firm")
    theirs = pyfixest.feols("y ~ d + x | firm+year", table, vcov={"CRV1": "firm"})
    shown = maketables.ETable(
        [theirs, ours], drop="x", coef_fmt="b:.5f", model_stats=["N", "se_type", "Learners"]
    ).df.droplevel(0)
    assert list(shown.index) == ["d=yes", "firm", "year", "Observations", "S.E. type", "Learners"]
    assert shown.iloc[:-1, 0].tolist() == shown.iloc[:-1, 1].tolist()
    assert list(shown.loc["Learners"]) == ["-", "LeastSquares"]


def test_labels_stay_text_by_the_manuals_road(data, tmp_path, monkeypatch):
    maketables, docx = pytest.importorskip("maketables"), pytest.importorskip("docx")
    names = {"d": "top_5% & <b>", "y": "R&D_%<i>"}
    odd = effect().fit(data[["x", "d", "y"]].rename(columns=names), names["y"], names["d"])
    scope = {"table": compare(dict.fromkeys(["a_%&<u>", "b", "c"], odd))}
    scope["both"] = maketables.ETable([odd], model_heads=["a_%&<u>"])
    page = (Path(__file__).parents[2] / "docs" / "tables.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        if ".save(" in block:
            exec(block, scope)
    for stem in ("table", "both"):
        latex = Path(f"{stem}.tex").read_text("utf-8").replace("$<$", "<").replace("$>$", ">")
        html = Path(f"{stem}.html").read_text("utf-8")
        rows = docx.Document(f"{stem}.docx").tables[0].rows
        for text in (*names.values(), "a_%&<u>"):
            assert re.sub("([_%&])", r"\\\1", text) in latex
            assert text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;") in html
            assert text in [cell.text for row in rows for cell in row.cells]


def test_what_cannot_be_tabled_is_named(fit):
    with pytest.raises(TypeError, match="must map each column's name"):
        compare([fit])
    with pytest.raises(ValueError, match="empty"):
        compare({})
    for unfitted in (effect(), MultiOutcome(effect())):
        with pytest.raises(NotFittedError, match="column 'new'"):
            compare({"new": unfitted})
    with pytest.raises(TypeError, match=r"column 'ridge'.*maketables"):
        compare({"ridge": Ridge()})
    with pytest.raises(ValueError, match="do not all differ as text"):
        compare({"a": Estimate.stack({1: fit.result_, "1": fit.result_})})
    for name, value in [("stars", True), ("stars", [5]), ("digits", -1), ("alpha", 95)]:
        with pytest.raises((TypeError, ValueError), match=name):
            compare({"a": fit}, **{name: value})
