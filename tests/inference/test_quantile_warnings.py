import numpy as np
import pytest

import skeif
from skeif.calculus import E, Y, quantile
from skeif.exceptions import SkeifWarning
from tests.common.cases import Case

LEVELS = [*np.linspace(0.05, 0.45, 9), 0.995, 0.999]
SHARES = sum((E(quantile(Y, q) >= Y) for q in LEVELS[1:5]), quantile(Y, 0.999))


@pytest.mark.parametrize("cls", [skeif.Quantile, skeif.QuantileTreatmentEffect, skeif.Functional])
def test_all_doubtful_quantiles_share_one_warning(cls):
    study = Case(cls).study()
    study.y = np.maximum(study.y, 1)
    with pytest.warns(SkeifWarning) as caught:
        Case(cls).fit(study, q=LEVELS, expression=SHARES)
    (message,) = [str(each.message) for each in caught if "quantile" in str(each.message)]
    assert "mass point" in message
    assert "0.999" in message
    assert len(message) < 1200
