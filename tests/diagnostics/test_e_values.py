"""E-values, against VanderWeele and Ding's example and the bound that they solve."""

import numpy as np
import pytest

import skeif
from skeif import AverageTreatmentEffect, Estimate
from skeif.diagnostics import e_value

ARM = np.arange(3000) // 1000
EVENT = 1.0 * (np.arange(3000) % 1000 < np.array([200, 400, 190])[ARM])


def test_the_example_of_breastfeeding():
    signs = np.resize([1.0, -1], 10_000)
    ratio = Estimate(3.9, signs * 100 * 3.9 * np.log(3.9 / 1.8) / 1.96).against(1, log_scale=True)
    for found in (e_value(ratio), e_value(1 / ratio)):
        assert (found.estimate, found.limit) == pytest.approx((7.26, 3.0), abs=0.005)


@pytest.mark.parametrize(
    "estimand",
    [
        *(
            AverageTreatmentEffect(contrast=each)
            for each in ("difference", "ratio", "odds_ratio", "lift")
        ),
        skeif.PotentialOutcomeMean(),
        skeif.ConditionalMean(),
    ],
    ids=repr,
)
def test_any_fit_of_the_risks_gives_the_same(estimand):
    found = e_value(estimand.fit(None, EVENT, ARM))
    assert found.ratio.labels == [1, 2]
    assert found.estimate**2 / (2 * found.estimate - 1) == pytest.approx([2, 200 / 190])
    lower = 2 * np.exp(-1.96 * np.sqrt(1 / 400 + 1 / 200 - 2 / 1000))
    assert found.limit**2 / (2 * found.limit - 1) == pytest.approx([lower, 1], rel=1e-3)


def test_risks_by_time():
    time, rows = np.where(EVENT, 1 + np.arange(3000) % 2, 9.0), ARM < 2
    fit = skeif.CumulativeIncidenceEffect(at=[1.5, 3.0], cv=1)
    found = e_value(fit.fit(None, time[rows], ARM[rows], event=EVENT[rows]))
    assert found.estimate == pytest.approx([2 + np.sqrt(2)] * 2)


def test_what_is_no_risk_ratio_is_refused():
    y = np.random.default_rng(0).normal(5, 1, 3000)
    for fit in (
        AverageTreatmentEffect().fit(None, y, ARM),
        skeif.Mean().fit(None, EVENT),
        skeif.CDF([4.0, 5.0]).fit(None, y),
    ):
        with pytest.raises(ValueError, match="no arms' risks"):
            e_value(fit)
    with pytest.raises(ValueError, match="not a positive ratio"):
        e_value(AverageTreatmentEffect().fit(None, EVENT, ARM).result_)
    with pytest.raises(ValueError, match="not positive"):
        e_value(AverageTreatmentEffect().fit(None, EVENT * (ARM > 0), ARM))
