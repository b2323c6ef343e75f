"""Ratio metrics and lifts, against the delta method written out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from skeif import AverageTreatmentEffect, PotentialOutcomeMean
from skeif.diagnostics import sensitivity
from skeif.learners import LeastSquares, Logistic

ROLES = {"treatment": "arm", "denominator": "views", "propensity": 0.5}


def users(n=4000, seed=0, more_views=lambda x: 1.0):
    """The test raises views, and leaves each user's clicks per view alone."""
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=n), rng.permutation(n) % 2
    views = 1 + rng.poisson(np.exp(1 + 0.3 * x) * (1 + arm * more_views(x)))
    clicks = rng.binomial(views, 0.15 + 0.25 * (x > 0))
    return pd.DataFrame({"x": x, "arm": arm, "views": views, "clicks": clicks})


def by_view(table):
    rows = table.loc[table.index.repeat(table["views"])].reset_index(names="user")
    return rows.assign(clicks=1 * (rows.groupby("user").cumcount() < rows["clicks"]), views=1)


def delta_method(table):
    """Each arm's ratio of sums, and its variance (Deng, Knoblich and Lu, 2018)."""
    ratios, variances = [], []
    for _, arm in table.groupby("arm"):
        ratios.append(ratio := arm["clicks"].sum() / arm["views"].sum())
        variances.append(
            ((arm["clicks"] - ratio * arm["views"]) ** 2).sum() / arm["views"].sum() ** 2
        )
    return np.array(ratios), np.array(variances)


def effect(**parameters):
    return AverageTreatmentEffect(LeastSquares(), Logistic(), random_state=0, **parameters)


@pytest.mark.parametrize("unit", ["row", "cluster"])
def test_without_covariates_it_is_the_delta_method(unit):
    table = users().drop(columns="x")
    ratios, variances = delta_method(table)
    rows, design = (table, {}) if unit == "row" else (by_view(table), {"clusters": "user"})
    fit = effect(cv=1).fit(rows, "clicks", **ROLES, **design)
    assert fit.means_.value == pytest.approx(ratios, rel=1e-10)
    assert fit.estimate_ == pytest.approx(ratios[1] - ratios[0], rel=1e-8)
    assert fit.stderr_ == pytest.approx(np.sqrt(variances.sum()), rel=1e-3)
    assert fit.pvalue_ == pytest.approx(2 * norm.sf(abs(fit.estimate_) / fit.stderr_), rel=1e-2)
    means = PotentialOutcomeMean(LeastSquares(), cv=1).fit(rows, "clicks", **ROLES, **design)
    assert means.estimate_ == pytest.approx(ratios, rel=1e-10)
    assert means.stderr_ == pytest.approx(np.sqrt(variances), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"method": "tmle"}, {"n_repeats": 1, "pool": True}])
def test_it_is_the_quotient_of_two_fits(options):
    table = users()
    top, bottom = (
        effect(**options).fit(table[["x", "arm"]], table[y], treatment="arm").means_
        for y in ("clicks", "views")
    )
    expected = (top / bottom)[1] - (top / bottom)[0]
    fit = effect(**options).fit(table, "clicks", treatment="arm", denominator="views")
    assert (fit.estimate_, fit.stderr_) == pytest.approx((expected.value, expected.stderr))
    assert fit.description_.covariates == ["x"]
    assert fit.summary().attrs["heading"]["contrast"] == "difference in ratio of clicks to views"
    assert np.isfinite(fit.score(users(seed=1), "clicks"))


def test_rows_that_the_treatment_adds_are_not_adjusted_away():
    # Keen users click more, and only they see more. So the rate rises, though no user's own does.
    table = users(20_000, more_views=lambda x: 3.0 * (x > 0))
    ratios, variances = delta_method(table)
    fit = effect().fit(by_view(table), "clicks", **ROLES, clusters="user")
    assert ratios[1] - ratios[0] > 15 * fit.stderr_
    assert fit.estimate_ == pytest.approx(ratios[1] - ratios[0], abs=2 * fit.stderr_)
    assert fit.stderr_ < np.sqrt(variances.sum())
    with pytest.raises(ValueError, match="one row for each cluster"):
        effect(method="tmle").fit(by_view(table), "clicks", **ROLES, clusters="user")


@pytest.mark.parametrize("roles", [ROLES, {"treatment": "arm"}])
def test_a_lift_is_the_ratio_minus_one(roles):
    table = users()[["x", "arm", "clicks", *["views"] * ("denominator" in roles)]]
    lift, ratio = (effect(contrast=c).fit(table, "clicks", **roles) for c in ("lift", "ratio"))
    assert (lift.estimate_, lift.plug_in_) == pytest.approx(
        (ratio.estimate_ - 1, ratio.plug_in_ - 1)
    )
    assert lift.conf_int() == pytest.approx(ratio.conf_int() - 1)
    assert (lift.pvalue_, lift.result_.null) == pytest.approx((ratio.pvalue_, 0))
    # The bounds of a difference would be wrong for either.
    with pytest.raises(ValueError, match=r"is a ratio metric|is a lift"):
        sensitivity(lift)


def test_a_lift_has_the_interval_of_the_log_ratio():
    table = users()[["arm", "clicks"]]
    arms = table.groupby("arm")["clicks"]
    spread = np.sqrt((arms.var() / arms.size() / arms.mean() ** 2).sum())
    ends = arms.mean()[1] / arms.mean()[0] * np.exp(norm.ppf([0.025, 0.975]) * spread) - 1
    fit = effect(contrast="lift", cv=1).fit(table, "clicks", treatment="arm")
    assert fit.conf_int() == pytest.approx(ends, rel=1e-4)


def test_a_bad_denominator_is_refused_by_name():
    table = users(400)
    with pytest.raises(ValueError, match="denominator views has a mean of 0 in one arm"):
        effect().fit(table.assign(views=table["views"] * table["arm"]), "clicks", **ROLES)
    with pytest.raises(ValueError, match=r"denominator.*missing"):
        effect().fit(table.assign(views=table["views"].mask(table.index < 3)), "clicks", **ROLES)
