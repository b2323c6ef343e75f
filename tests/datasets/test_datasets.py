import numpy as np
import pytest
from numpy.testing import assert_allclose

from skeif import datasets
from skeif.__main__ import main

SIMULATORS = [getattr(datasets, name) for name in datasets.__all__ if name.startswith("make_")]


def test_nhefs_has_its_published_counts_and_raw_difference():
    data = datasets.load_nhefs()
    assert data.shape == (1629, 11)
    assert data.isna().sum().sum() == data["wt82_71"].isna().sum() == 63
    assert data.dropna()["qsmk"].sum() == 403
    assert data.groupby("qsmk")["wt82_71"].mean().diff()[1] == pytest.approx(2.54, abs=0.005)


def test_the_demonstration_finds_the_published_effect(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["skeif"])
    main()
    lines = {line[:22].strip(): line[22:].split() for line in capsys.readouterr().out.splitlines()}
    for method in ("one-step", "estimating equation", "TMLE"):
        assert_allclose([float(cell) for cell in lines[method][:2]], [3.44, 0.53], atol=0.2)
    assert lines["raw difference"][0] == "2.54"
    assert "plug-in" in lines


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_simulators_follow_their_seed_and_check_their_size(simulate):
    data = simulate(50, random_state=0)
    first, again, other = (simulate(50, random_state=seed).y for seed in (0, 0, 1))
    assert (len(set(data.roles["unit"])) if "unit" in data.roles else len(first)) == 50
    assert np.array_equal(first, again, equal_nan=True)
    assert not np.array_equal(first, other, equal_nan=True)
    with pytest.raises(ValueError, match="n must be"):
        simulate(0)


def test_the_truths_of_two_groups_describe_a_large_draw():
    data = datasets.make_two_groups(400_000, random_state=0)
    y, group, truth = data.y, data.roles["treatment"], data.truth
    found = [
        y.mean(),
        np.cov(y, group)[0, 1],
        np.quantile(y, 0.9),
        y[y <= 0.5].mean(),
        np.mean(y[group == 1] <= 0),
    ]
    known = [
        truth["mean"],
        truth["covariance"],
        truth["quantile"](0.9),
        truth["lower_tail_mean"](0.5),
        truth["conditional_cdf"](1, 0),
    ]
    assert_allclose(found, known, atol=0.01)


@pytest.mark.parametrize("binary_outcome", [False, True])
def test_the_truths_of_a_binary_treatment_describe_a_large_draw(binary_outcome):
    data = datasets.make_binary_treatment(600_000, binary_outcome=binary_outcome, random_state=0)
    y, a, truth = data.y, data.roles["treatment"], data.truth
    pi = truth["propensity"](data.X).to_numpy()
    contrast = (a / pi - (1 - a) / (1 - pi)) * y
    pairs = [
        (contrast.mean(), truth["average_effect"]),
        (np.mean(pi * contrast) / a.mean(), truth["effect_on_treated"]),
        (np.mean((a - pi) * y) / np.mean((a - pi) ** 2), truth["partially_linear_effect"]),
        (contrast[data.X["x2"] == 1].mean(), truth["subgroup_effect"](1)),
        (np.mean(y * (3 * a + 1 - a) / (3 * pi + 1 - pi)), truth["incremental_effect"](3)),
    ]
    assert_allclose(*zip(*pairs, strict=True), atol=0.025)


def test_the_truths_of_a_varying_effect_describe_a_large_draw():
    data = datasets.make_varying_effect(400_000, variation=1.5, random_state=0)
    a, truth, x0 = data.roles["treatment"], data.truth, data.X["x0"].to_numpy()
    pi = truth["propensity"](data.X).to_numpy()
    contrast = (a / pi - (1 - a) / (1 - pi)) * data.y
    shares = np.arange(1, len(a) + 1) / len(a)
    curve = np.cumsum(contrast[np.argsort(-x0)]) / (shares * len(a)) - contrast.mean()
    pairs = [
        (contrast.mean(), truth["average_effect"]),
        (contrast[np.abs(x0 - 0.5) < 0.2].mean(), truth["effect_curve"](0.5)),
        (curve[120_000], truth["ranking_curve"](0.3)),
        (curve.mean(), truth["autoc"]),
        (np.mean(shares * curve), truth["qini"]),
    ]
    assert_allclose(*zip(*pairs, strict=True), atol=0.03)
