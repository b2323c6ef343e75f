import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from skeif import Mean
from skeif.diagnostics import overlap
from skeif.exceptions import OverlapWarning


def test_overlap_of_a_design_worked_by_hand(effect):
    a = np.array([1, 1, 1, 0, 0, 0, 0, 0])
    chance = np.array([0.5, 0.5, 0.25, 0.5, 0.5, 0.75, 0.2, 0.2])
    fit = effect(cv=1).fit(None, np.arange(8.0), a, propensity=chance)
    table = overlap(fit)
    # The treated have the weights 2, 2 and 4.
    np.testing.assert_allclose(table.loc[1], [3, 64 / 24, 0.25, 0.5, 0.2, 0, 0.5])
    np.testing.assert_allclose(table.loc[0], [5, 10.5**2 / 27.125, 0.25, 0.8, 0.5, 0, 4 / 10.5])
    assert table.index.name == "treatment"


def test_share_clipped_counts_the_arms_own_rows(study, effect):
    with pytest.warns(OverlapWarning):
        fit = effect(clip=0.4).fit(study[["u"]], study.y, study.a)
    expected = (fit.predictions_["propensity[1]"][study.a == 1] < 0.4).mean()
    assert expected > 0
    assert overlap(fit).loc[1, "share_clipped"] == expected
    assert overlap(fit).loc[1, "min_propensity"] < 0.4


def test_separated_arms_show_although_their_weights_are_even(study, effect):
    chance = 0.001 + 0.998 * study.a
    held = pd.DataFrame({"propensity[1]": chance})
    with pytest.warns(OverlapWarning):
        fit = effect().fit(study[["u"]], study.y, study.a, predictions=held)
    np.testing.assert_allclose(overlap(fit)["effective_size"], overlap(fit)["rows"])
    np.testing.assert_allclose(overlap(fit)["min_elsewhere"], 0.001)


def test_three_arms_with_repeats_and_rows_of_no_weight(study, effect):
    weights = study.w.where(study.v < 1, 0)
    fit = effect(n_repeats=2).fit(study[["u", "v"]], study.y, study.arm, sample_weight=weights)
    chance = (fit.predictions_[0]["propensity[2]"] + fit.predictions_[1]["propensity[2]"]) / 2
    inside, outside = ((weights > 0) & rows for rows in (study.arm == 2, study.arm != 2))
    row = overlap(fit).loc[2]
    assert row["rows"] == inside.sum()
    assert row["max_propensity"] == pytest.approx(chance[inside].max())
    assert row["min_elsewhere"] == pytest.approx(chance[outside].min())


def test_what_is_not_a_fit_is_refused(study, effect, fit):
    with pytest.raises(NotFittedError):
        overlap(effect())
    with pytest.raises(TypeError, match="got a DataFrame"):
        overlap(study)
    with pytest.raises(TypeError, match="last step"):
        overlap(make_pipeline(fit))
    with pytest.raises(ValueError, match="overlap does not apply to this Mean"):
        overlap(Mean().fit(study, "y"))
