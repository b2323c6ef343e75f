"""With no covariates the folds do not matter: an effect is the plain difference in means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skeif
from skeif import AverageTreatmentEffect

RNG = np.random.default_rng(0)
ARM, NOISE = RNG.binomial(1, 0.4, 403), RNG.normal(size=403)
Y, WEIGHTS = 10 + ARM + (1 + ARM) * NOISE, RNG.uniform(0.5, 2, 403)


def difference(y=Y, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    return np.average(y, weights=weights * ARM) - np.average(y, weights=weights * (1 - ARM))


@pytest.mark.parametrize("seed", [0, 1, None])
@pytest.mark.parametrize(
    "parameters", [{}, {"method": "tmle"}, {"population": "treated"}, {"n_repeats": 2}], ids=str
)
@pytest.mark.parametrize(
    "roles",
    [{}, {"propensity": 0.4}, {"sample_weight": WEIGHTS}, {"clusters": np.arange(403) // 7}],
    ids=lambda roles: "".join(roles),
)
def test_the_difference_in_means(seed, parameters, roles):
    fit = AverageTreatmentEffect(random_state=seed, **parameters).fit(None, Y, ARM, **roles)
    assert fit.estimate_ == pytest.approx(difference(Y, roles.get("sample_weight")), rel=1e-9)
    unsplit = AverageTreatmentEffect(cv=1, **parameters | {"n_repeats": 1})
    assert fit.stderr_ == pytest.approx(unsplit.fit(None, Y, ARM, **roles).stderr_)


def test_a_table_of_roles_alone_gets_welchs_test():
    fit = AverageTreatmentEffect().fit(pd.DataFrame({"y": Y, "arm": ARM}), "y", "arm")
    welch = stats.ttest_ind(Y[ARM == 1], Y[ARM == 0], equal_var=False)
    assert fit.estimate_ / fit.stderr_ == pytest.approx(welch.statistic, rel=0.005)
    assert fit.estimate_ == pytest.approx(difference())


def test_risks_gaps_and_slopes():
    event, seen = 1.0 * (Y > 10), np.arange(403) % 5 > 0
    assert AverageTreatmentEffect().fit(None, event, ARM).estimate_ == pytest.approx(
        difference(event)
    )
    gaps = AverageTreatmentEffect(missing="adjust").fit(None, np.where(seen, Y, np.nan), ARM)
    assert gaps.estimate_ == pytest.approx(difference(Y, 1.0 * seen))
    assert skeif.PartiallyLinearEffect().fit(None, Y, ARM).estimate_ == pytest.approx(difference())


def test_supplied_predictions_still_adjust():
    given = pd.DataFrame({"outcome[0]": 10 + NOISE, "outcome[1]": 11 + 2 * NOISE})
    fit = AverageTreatmentEffect().fit(None, Y, ARM, predictions=given)
    assert fit.estimate_ == pytest.approx(1 + NOISE.mean())
