"""Plans, against textbook sizes and by running the experiments that they plan."""

import numpy as np
import pytest
from scipy import stats

from skeif import AverageTreatmentEffect, MannWhitneyEffect, Mean
from skeif.diagnostics import detectable_effect, units_needed

ARM = np.arange(4000) % 2
Y = 10 + np.tile([1.0, 1, -1, -1], 1000)


def pilot(y=Y, arm=ARM, contrast="difference", **roles):
    return AverageTreatmentEffect(contrast=contrast).fit(None, y, arm, **roles)


@pytest.mark.parametrize(
    ("effect", "alternative", "per_arm"),
    [(0.2, "two-sided", 393), (-0.5, "two-sided", 64), (0.2, "greater", 310), (-0.5, "less", 50)],
)
def test_cohens_sizes_for_the_t_test(effect, alternative, per_arm):
    found = units_needed(pilot(), effect, alternative=alternative)
    assert found / 2 == pytest.approx(per_arm, abs=1)


@pytest.mark.parametrize("contrast", ["difference", "ratio"])
@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_each_is_the_others_inverse(contrast, alternative):
    fit, test = pilot(contrast=contrast), {"power": 0.9, "alpha": 0.01, "alternative": alternative}
    assert units_needed(fit, detectable_effect(fit, 777, **test), **test) in (777, 778)


def test_a_ratio_and_a_lift_are_planned_on_the_log_scale():
    ratio = pilot(contrast="ratio").result_
    assert np.log(detectable_effect(ratio)) == pytest.approx(2.8016 * 0.2 / 4000**0.5, rel=1e-3)
    assert detectable_effect(ratio - 1) == pytest.approx(detectable_effect(ratio) - 1)
    assert units_needed(100 * (ratio - 1), 2) == units_needed(ratio, 1 / 1.02)


def test_the_planned_experiment_of_few_clusters_has_its_power():
    rng, cluster = np.random.default_rng(0), np.arange(8000) // 4
    y = rng.normal(size=2000)[cluster] + rng.normal(size=8000)
    n = units_needed(pilot(y, cluster % 2, clusters=cluster), 1.5)
    means = rng.normal(0, np.sqrt(1.25), (20_000, n))
    pvalues = stats.ttest_ind(means[:, ::2] + 1.5, means[:, 1::2], axis=1).pvalue
    assert np.mean(pvalues < 0.05) == pytest.approx(0.8, abs=0.04)


def test_a_sequential_plan_pays_for_its_wider_interval():
    result = pilot().result_
    cost = detectable_effect(result.sequential(9000), 9000) / detectable_effect(result, 9000)
    assert cost == pytest.approx((3.035 + 0.8416) / 2.8016, rel=1e-3)


def test_a_vector_is_planned_by_label():
    fit = pilot(arm=np.array(["control", "b", "c"])[np.arange(4000) % 3])
    sizes = units_needed(fit, {"c": 0.1, "b": 0.2})
    assert sizes.to_dict() == {
        "b": units_needed(fit.result_["b"], 0.2),
        "c": units_needed(fit, 0.1)["c"],
    }
    assert list(detectable_effect(fit).index) == ["b", "c"]
    with pytest.raises(ValueError, match="one for each of the labels"):
        units_needed(fit, {"b": 0.2})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: detectable_effect(pilot(), power=80), "For 80%"),
        (lambda: detectable_effect(pilot(), 1), "2 or more"),
        (lambda: detectable_effect(Mean().fit(None, Y)), "is a level"),
        (lambda: detectable_effect(0 * pilot().result_), "nothing of the noise"),
        (lambda: detectable_effect(pilot(population_size=9000)), "population_size"),
        (lambda: units_needed(pilot(), 0), "No experiment"),
        (lambda: units_needed(pilot(), 1, alternative="less"), "No experiment"),
        (lambda: units_needed(pilot(), "2%"), "finite number"),
        (lambda: units_needed(pilot(), 1e-12), "needs over"),
        (lambda: units_needed(pilot(contrast="ratio"), -0.05), "ratio of 0.95"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_probability_and_its_odds_have_one_test_and_so_one_plan():
    y = np.random.default_rng(0).normal(size=4000) + ARM
    wins, odds = (MannWhitneyEffect(contrast=c).fit(None, y, ARM) for c in ("probability", "odds"))
    assert units_needed(wins, 0.6) == units_needed(odds, 1.5)
    for n in (8, 500):
        found = detectable_effect(odds, n)
        assert detectable_effect(wins, n) == pytest.approx(found / (1 + found))
    with pytest.raises(ValueError, match="range of this probability"):
        units_needed(wins, 1.5)
