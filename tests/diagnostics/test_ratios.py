"""Sensitivity of a ratio and of an odds ratio."""

import numpy as np
import pytest
from scipy.special import expit

from skeif import AverageTreatmentEffect
from skeif.diagnostics import plot_sensitivity, sensitivity
from skeif.exceptions import silenced
from skeif.learners import LeastSquares, Logistic

CONTRASTS = {
    "ratio": lambda arm, reference: arm / reference,
    "odds_ratio": lambda arm, reference: arm * (1 - reference) / (reference * (1 - arm)),
}
each_contrast = pytest.mark.parametrize("contrast", CONTRASTS)
each_population = pytest.mark.parametrize("population", ["all", "treated", "control"])


@each_contrast
@each_population
@pytest.mark.parametrize("event", [True, False])
def test_the_bounds_are_the_extremes_that_the_difference_allows(
    study, effect, contrast, population, event
):
    data = study[["u", "v"]], (study.y > 0.5) == event, study.a
    fit = effect(contrast=contrast, population=population).fit(*data)
    shares = {"outcome_share": 0.05, "treatment_share": 0.1}
    found = sensitivity(fit, **shares)
    difference = sensitivity(effect(population=population).fit(*data), **shares)

    bias, (reference, arm) = np.ptp(difference.bounds) / 2, fit.means_.value
    split = {"all": np.linspace(0, 1, 20_001), "treated": 0, "control": 1}[population]
    moved = [
        CONTRASTS[contrast](arm + one * split * bias, reference + other * (1 - split) * bias)
        for one in (-1, 1)
        for other in (-1, 1)
    ]
    np.testing.assert_allclose(found.bounds, [np.min(moved), np.max(moved)], rtol=1e-7)
    # No effect is the same thing on every scale.
    assert found.robustness_value == pytest.approx(difference.robustness_value)
    np.testing.assert_allclose(found.at(0, 0).conf_int(0.1), fit.conf_int(0.1))
    lower, upper = found.conf_int()
    assert lower < found.bounds[0] < fit.estimate_ < found.bounds[1] < upper


@each_contrast
@each_population
def test_the_bounds_hold_the_ratio_that_the_hidden_column_gives(contrast, population):
    rng = np.random.default_rng(0)
    x, hidden = rng.integers(2, size=(2, 4000))
    a = rng.random(4000) < expit(x + 1.5 * hidden - 1.5)
    y = rng.random(4000) < expit(0.5 * x + 1.5 * hidden + 0.2 * a - 1.5)

    def saturated(cells):
        X = np.eye(cells.max() + 1)[cells][:, 1:]
        estimand = AverageTreatmentEffect(LeastSquares(), Logistic(), cv=1, clip=None)
        return estimand.set_params(contrast=contrast, population=population).fit(X, y, a)

    short, long = saturated(x), saturated(2 * x + hidden)
    found = sensitivity(
        short,
        outcome_share=1 - long.residual_variance_.value / short.residual_variance_.value,
        treatment_share=1 - short.riesz_variance_.value / long.riesz_variance_.value,
    )
    assert found.bounds[0] <= long.estimate_ < short.conf_int()[0]
    # This confounder acts nearly in the worst direction, so the bound is not far off.
    assert np.log(short.estimate_ / found.bounds[0]) < 1.8 * np.log(
        short.estimate_ / long.estimate_
    )


def test_the_interval_matches_a_numerical_derivative(study, effect):
    data = study[:150]
    y, a = data.y.to_numpy() + 5, data.a.to_numpy()
    fit = effect(contrast="ratio", population="treated", clip=None).fit(data[["u"]], y, a)
    control, treated, p = (
        fit.predictions_[["outcome[0]", "outcome[1]", "propensity[1]"]].to_numpy().T
    )
    residual, riesz = y - np.where(a, treated, control), a - (1 - a) * p / (1 - p)

    def log_bounds(w):
        untreated = w @ (a * control - (1 - a) * riesz * residual) / (w @ a)
        square = w @ (2 * a / (1 - p) - riesz**2) / (w @ a) ** 2
        bias = np.sqrt(w @ residual**2 * square * 0.3 * 0.3 / 0.7)
        return np.log(w @ (a * y) / (w @ a) / (untreated + np.array([1, -1]) * bias))

    even = np.full(150, 1 / 150)
    slopes = [
        (log_bounds(even + h) - log_bounds(even - h)) / 2e-6 for h in 1e-6 * (np.eye(150) - even)
    ]
    margins = [-1.959964, 1.959964] * np.std(slopes, axis=0, ddof=1) / np.sqrt(150)
    found = sensitivity(fit, outcome_share=0.3, treatment_share=0.3)
    np.testing.assert_allclose(np.log(found.conf_int()), log_bounds(even) + margins, atol=1e-6)


@each_contrast
def test_three_arms_with_repeats_reach_one_at_their_robustness_values(study, effect, contrast):
    fit = effect(contrast=contrast, n_repeats=2).fit(study[["u", "v"]], study.y > 0.5, study.arm)
    found = sensitivity(fit)
    np.testing.assert_allclose(found.at(0, 0).conf_int(), fit.conf_int())
    assert found.interval_robustness_value(0.3).min() > 0
    for entry, side in enumerate([0, 1]):  # one ratio is above 1 and one below
        share = found.robustness_value[entry]
        assert found.at(share, share).bounds[entry, side] == pytest.approx(1)
        share = found.interval_robustness_value(0.3)[entry]
        assert found.at(share, share).conf_int(0.3)[entry, side] == pytest.approx(1)


@each_contrast
def test_a_mean_that_could_be_zero_leaves_no_bound(study, effect, contrast, pyplot):
    with silenced():
        fit = effect(contrast=contrast).fit(study[["u", "v"]], study.y > 1.5, study.a)
    found = sensitivity(fit, outcome_share=0.8, treatment_share=0.8)
    assert found.bounds.tolist() == found.conf_int().tolist() == [0, np.inf]
    ax = plot_sensitivity(fit, max_share=0.8)
    assert ax.get_yscale() == "log"
    assert 0 < ax.get_ylim()[0] < 1 < fit.conf_int()[1] < ax.get_ylim()[1] < 1e4
