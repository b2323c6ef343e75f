"""Windows of the event study, against R's `did`, their definition and its numerical derivative."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from skeif import DifferenceInDifferences, compare, diagnostics
from skeif.design import leverage
from tests.estimands.did.test_did_exact import definition, exact_fit, units
from tests.estimands.did.test_did_r import table


@cache
def plain(design="panel", **options):
    data = table(design).drop(columns="x")
    did = DifferenceInDifferences(step=1, **options)
    return did.fit(data, "y", unit="id", time="year", first_treated="first")


# From did 2.5.1: aggte(type = "dynamic", min_e, max_e, balance_e = max_e, bstrap = FALSE).
@pytest.mark.parametrize(
    ("base", "window", "balanced", "estimates", "stderrs"),
    [
        (
            "universal",
            (-3, 1),
            False,
            [-0.2823395, -0.0978625, 1.210418, 2.451273],
            [0.1564147, 0.0913159, 0.0962863, 0.1863227],
        ),
        (
            "universal",
            (-2, 1),
            True,
            [-0.1916891, 1.21556, 2.451273],
            [0.1080256, 0.1181959, 0.1863227],
        ),
        (
            "universal",
            (0, 2),
            True,
            [1.169007, 2.392304, 3.680254],
            [0.173582, 0.2535526, 0.3252255],
        ),
        (
            "varying",
            (-2, 1),
            True,
            [0.2300376, 0.1916891, 1.21556, 2.451273],
            [0.1112314, 0.1080256, 0.1181959, 0.1863227],
        ),
    ],
)
def test_windows_are_those_of_r(base, window, balanced, estimates, stderrs):
    study = plain(base_period=base).event_study(*window, balanced=balanced)
    assert_allclose(study.value, estimates, atol=1e-6)
    assert_allclose(study.stderr * np.sqrt(499 / 500), stderrs, atol=1e-6)  # R divides by n


@pytest.mark.parametrize("design", ["gaps", "sections"])
@pytest.mark.parametrize("ends", ["drop", "pool"])
@pytest.mark.parametrize("balanced", [False, True])
def test_the_influence_counts_the_cohorts_estimated_shares(design, ends, balanced, monkeypatch):
    monkeypatch.setattr(leverage, "LEAST_GAIN", np.inf)  # small groups' influence is scaled up
    g, cohorts = units(design)[0], (3, 4) if balanced else (3, 4, 5)
    pairs = [(c, t - c) for c in (3, 4, 5) for t in range(1, 6) if t != c - 1]
    members = {-2: [-2], 0: [0], 1: [1]} | ({-2: [-4, -3, -2], 1: [1, 2]} if ends == "pool" else {})

    def window(w):
        cells, points = dict(zip(pairs, definition(w, design), strict=False)), []
        for times in members.values():
            own = {c: [cells[c, e] for e in times if (c, e) in cells] for c in cohorts}
            own = {c: np.mean(each) for c, each in own.items() if each}
            points.append(np.average([*own.values()], weights=[w[g == c].sum() for c in own]))
        return np.array(points)

    study = exact_fit(design).event_study(-2, 1, ends=ends, balanced=balanced)
    w, push = np.full(len(g), 1 / len(g)), np.random.default_rng(0).normal(size=len(g))
    assert (study.labels, study.cohorts) == (list(members), list(cohorts))
    assert_allclose(study.value, window(w), atol=1e-9)
    slope = (window(w * (1 + 1e-6 * push)) - window(w * (1 - 1e-6 * push))) / 2e-6
    assert_allclose(push @ study.influence / len(g), slope, atol=1e-7)


@pytest.mark.parametrize("did", [plain, lambda: exact_fit("gaps")], ids=["large", "small cohorts"])
def test_the_widest_and_the_narrowest_windows_are_the_fit_s_own_averages(did):
    did = pickle.loads(pickle.dumps(did()))
    for whole in (did.event_study(), did.event_study(-99, 99, ends="pool")):
        assert whole.labels == did.by_event_time_.labels
        assert_allclose(whole.conf_int(), did.by_event_time_.conf_int())
    assert_allclose(did.event_study(last=0, ends="pool")[0].conf_int(), did.conf_int())


def test_the_summary_the_plot_and_the_table_show_how_it_was_made():
    study = plain().event_study(-2, 1, ends="pool", balanced=True)
    assert "pooled: ≤ -2, ≥ 1" in str(study.summary())
    ax = diagnostics.plot_estimates(study, joint=True)
    assert [each.get_text() for each in ax.get_xticklabels()] == ["≤ −2", "−1", "0", "≥ 1"]
    assert "same cohorts throughout: 4, 5" in ax.get_title("left")
    points = {tuple(point) for line in ax.lines for point in line.get_xydata()}
    assert {(-1, 0), *zip(study.labels, study.value, strict=True)} <= points
    after = diagnostics.plot_estimates(plain().event_study(0, 2))
    assert after.get_xlim()[0] > -1  # the base period lies outside
    column = compare({"window": study}, digits=3)["window"]
    assert (column["event time = 1"], column["Pooled"]) == (f"{study[1].value:.3f}", "≤ -2, ≥ 1")


@pytest.mark.parametrize(
    ("options", "window", "message"),
    [
        ({}, {"first": 2, "last": -2}, "No effect lies"),
        ({}, {"first": -1, "last": -1}, "No effect lies"),
        ({}, {"first": -2.5}, "whole number"),
        ({}, {"ends": "bin"}, "ends must be"),
        ({}, {"balanced": 2}, "balanced must be"),
        ({}, {"balanced": True}, "leaves no cohort.*4: -3 to 2; 5: -4 to 1"),
        ({}, {"first": 0, "ends": "pool"}, "first=-2 or less"),
        ({}, {"first": -1, "ends": "pool"}, "base period"),
        ({}, {"last": -2, "ends": "pool"}, "last=0 or more"),
        ({"anticipation": 1}, {"first": -1, "ends": "pool"}, "first=-3 or less"),
    ],
)
def test_a_window_that_would_mislead_is_refused(options, window, message):
    with pytest.raises(ValueError, match=message):
        plain(**options).event_study(**window)


def test_it_needs_a_fit():
    with pytest.raises(NotFittedError):
        DifferenceInDifferences().event_study(-2, 2)
