"""The diagnostics of a difference in differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skeif
from skeif import diagnostics
from tests.estimands.did.staggered import clean, fit, panel

WIDE = panel(300, 6, covariates=())


def known_gap(**options):
    """One cohort, from 2005, whose gap to the controls is 0, 0.3, 0.2, 0.4 and then 2.4, 3.4."""
    treated = WIDE["first"] > 0
    noise = WIDE["y"] - WIDE.groupby([treated, "year"])["y"].transform("mean")
    gap = np.array([0, 0.3, 0.2, 0.4, 2.4, 3.4])[WIDE["year"] - 2001]
    return fit(WIDE.assign(first=2005 * treated, y=noise + gap * treated), **options)


@pytest.mark.parametrize("base_period", ["universal", "varying"])
def test_the_bias_grows_by_the_largest_step_in_each_period(base_period):
    did = known_gap(base_period=base_period)
    assert_allclose(did.pretrend_steps_.value, [0.3, -0.1, 0.2])
    found = diagnostics.trend_sensitivity(did, ratio=2)
    assert_allclose(found.bounds, [2.5 - 1.5 * 0.6, 2.5 + 1.5 * 0.6])
    assert found.robustness_value == pytest.approx(2.5 / (1.5 * 0.3))
    assert_allclose(diagnostics.trend_sensitivity(did, event_time=1).bounds, [2.4, 3.6])
    assert diagnostics.trend_sensitivity(did, n_steps=2).largest_step == pytest.approx(0.2)


def test_anticipation_moves_the_base_period_and_lengthens_the_horizon():
    found = diagnostics.trend_sensitivity(known_gap(anticipation=1), event_time=0)
    assert_allclose(found.bounds, [2.2 - 2 * 0.3, 2.2 + 2 * 0.3])


def test_the_interval_holds_the_bounds_and_reaches_zero_where_it_says():
    found = diagnostics.trend_sensitivity(did := known_gap())
    assert_allclose(found.at(0).conf_int(), did.conf_int())
    assert found.conf_int()[0] < found.bounds[0] < found.bounds[1] < found.conf_int()[1]
    assert found.at(found.interval_robustness_value()).conf_int()[0] == pytest.approx(0, abs=1e-8)


def test_what_has_no_trend_to_compare_with_is_refused():
    for call, message in [
        (lambda: diagnostics.trend_sensitivity(fit(panel(100, 2))), "Add earlier periods"),
        (lambda: diagnostics.trend_sensitivity(skeif.Mean().fit(None, WIDE["y"])), "not apply"),
        (lambda: diagnostics.trend_sensitivity(clean(), -1), "ratio must be"),
        (lambda: diagnostics.trend_sensitivity(clean(), event_time=-2), "event_time must be"),
        (lambda: diagnostics.trend_sensitivity(clean(), n_steps=0), "n_steps must be"),
        (lambda: diagnostics.sensitivity(clean()), "use trend_sensitivity"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_overlap_and_balance_compare_each_cohort_with_its_controls():
    table = panel().sample(frac=1, random_state=0)
    did, units = fit(table), table[table["year"] == 2003].groupby("first")["x0"]
    rows = diagnostics.overlap(did)["rows"]
    assert rows.tolist() == units.size()[[0, 2003, 0, 2004]].tolist()
    before, after = diagnostics.balance(did, table).loc[(2004, "x0")]
    gap = units.mean()[2004] - units.mean()[0]
    weights, x = did.cohort_weighting_.loc[2004], table.groupby("id")["x0"].first()
    controls = weights.loc[weights["arm"] == "controls", "weight"]
    left = units.mean()[2004] - np.average(x[controls.index], weights=controls)
    assert after / before == pytest.approx(left / gap)
    with pytest.raises(ValueError, match="same order"):
        diagnostics.balance(did, panel())


def test_the_event_study_is_drawn_with_its_band(pyplot):
    events, ax = clean().by_event_time_, diagnostics.plot_estimates(clean(), joint=True)
    drawn = np.vstack([lines.get_segments() for lines in ax.collections])
    assert_allclose(drawn[:, 0, 0], events.labels)
    assert_allclose(drawn[:, :, 1], events.conf_int(joint=True))
    assert len(diagnostics.plot_overlap(clean()).get_yticklabels()) == 2
    assert len(diagnostics.plot_balance(clean(), panel()).get_yticklabels()) > 1
