"""Every python block of the README and the manual runs, in order, in an empty folder."""

import doctest
import re
import tomllib
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard
from sklearn import config_context

import skeif

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(r"\n\n```text\n(.*?)```", re.DOTALL)
WARNING = re.compile(r"^\w+Warning: (\D{0,40})", re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def simulated_savings():
    """A table with the columns of the 401(k) data, which are not ours to ship."""
    rng, n = np.random.default_rng(0), 1000
    flags = {name: rng.integers(2, size=n) for name in ("marr", "twoearn", "db", "pira", "hown")}
    counts = {
        "age": rng.integers(25, 65, n),
        "educ": rng.integers(8, 19, n),
        "fsize": rng.integers(1, 7, n),
    }
    income = rng.lognormal(10.3, 0.6, n)
    eligible = rng.binomial(1, income / (income + 50_000))
    enrolled = eligible * rng.binomial(1, 0.7, n)
    assets = 0.3 * income + 11_000 * enrolled + 10_000 * rng.standard_t(4, n)
    return pd.DataFrame(
        {"net_tfa": assets, "inc": income, "e401": eligible, "p401": enrolled, **counts, **flags}
    )


def simulated_mailing():
    """A table with the columns of Hillstrom's experiment, which is not ours to ship either."""
    rng, n = np.random.default_rng(0), 1500
    bought, segment = rng.integers(1, 4, n), rng.choice(["No", "Mens", "Womens"], n)
    table = pd.DataFrame({"mens": bought % 2, "womens": bought // 2})
    table["history"] = rng.uniform(30, 600, n)
    table["zip_code"] = rng.choice(["Rural", "Urban"], n)
    table["segment"] = [f"{each} E-Mail" for each in segment]
    table["visit"] = rng.binomial(1, 0.2 + 0.3 * (segment != "No") * table["womens"])
    table["conversion"] = table["visit"] * rng.binomial(1, 0.5, n)
    return table.assign(spend=table["conversion"] * rng.uniform(30, 200, n))


def simulated_examination():
    """A table with the columns of the NHANES extract, and replicates by Fay's method."""
    rng, n = np.random.default_rng(0), 1200
    codes = {"SDMVSTRA": 16, "SDMVPSU": 3, "race": 5, "RIAGENDR": 3}
    table = pd.DataFrame({name: rng.integers(1, top, n) for name, top in codes.items()})
    table["agecat"] = rng.choice(["(0,19]", "(19,39]", "(39,59]"], n)
    table["HI_CHOL"] = rng.choice([0, 1, np.nan], n, p=[0.7, 0.2, 0.1])
    table["WTMEC2YR"] = rng.uniform(5000, 50_000, n)
    signs = hadamard(16)[table["SDMVSTRA"]] * (2 * table[["SDMVPSU"]].to_numpy() - 3)
    replicates = table[["WTMEC2YR"]].to_numpy() * (1 + 0.7 * signs)
    return table.join(pd.DataFrame(replicates).add_prefix("REP."))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    text, scope = page.read_text("utf-8"), {"__name__": "__main__"}
    if page.name in ("401k.md", "individual-effects.md"):
        simulated_savings().to_csv("sipp1991_401k.csv.gz", index=False)
    if page.name in ("ab-test.md", "experiments.md"):
        simulated_mailing().to_csv("hillstrom.csv.gz", index=False)
    if page.name == "surveys.md":
        simulated_examination().to_csv("nhanes.csv", index=False)
    with config_context():
        for block in BLOCK.finditer(text):
            # Blank lines in front make a traceback point at the page's own line.
            source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            with warnings.catch_warnings():
                # A block may warn only of what the page shows after it.
                shown = OUTPUT.match(text, block.end())
                for start in WARNING.findall(shown[1] if shown else ""):
                    warnings.filterwarnings("ignore", re.escape(start))
                exec(compile(source, str(page), "exec"), scope)
    plt.close("all")


def test_the_readme_lists_every_page_and_its_links_exist():
    links = set(re.findall(r"\]\((docs/[^)#]+)", (ROOT / "README.md").read_text("utf-8")))
    assert {f"docs/{page.name}" for page in PAGES[1:]} - links == {"docs/index.md"}
    assert [link for link in links if not (ROOT / link).exists()] == []


@pytest.mark.parametrize("page", ["api.md", "estimands.md"])
def test_every_estimand_is_in_the_manual(page):
    text = (ROOT / "docs" / page).read_text("utf-8")
    classes = [name for name in skeif.__all__ if name[0].isupper()]
    assert [name for name in classes if not re.search(rf"\b{name}\b", text)] == []


def test_the_docstring_example_runs():
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder(recurse=False).find(skeif.AverageTreatmentEffect):
        runner.run(example)
    assert runner.tries > 0 == runner.failures


def test_the_steps_for_a_smaller_xgboost_install_every_requirement():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = re.search(r"pip install (xgboost-cpu .*)", (ROOT / "docs/installing.md").read_text())
    names = {re.split("[<>=]", each)[0] for each in required}
    assert names <= set(listed[1].replace("xgboost-cpu", "xgboost").split())
