"""Designs whose numbers would mislead, and slips in giving one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skeif
from skeif import AverageTreatmentEffect, DifferenceInDifferences, Mean, PartiallyLinearEffect
from skeif.exceptions import SkeifWarning

STATE, YEAR = np.divmod(np.arange(40 * 12), 12)
Y = np.random.default_rng(0).normal(size=len(STATE)) + np.sin(STATE) + np.cos(STATE * (YEAR > 5))
SCHEMES = {
    "strata": {"clusters": STATE, "strata": STATE % 4},
    "one_stratum": {"clusters": STATE, "population_size": np.inf},
    "two_way": {"clusters": [STATE, YEAR]},
    "two_way_reversed": {"clusters": [YEAR, STATE]},
}
EFFECTS = {
    "slope": lambda treated, **design: PartiallyLinearEffect(cv=1).fit(
        None, Y, treated & (YEAR > 5), fixed_effects=np.column_stack([STATE, YEAR]), **design
    ),
    "arms": lambda treated, **design: AverageTreatmentEffect(cv=1).fit(None, Y, treated, **design),
}


def did(treated, y=Y, **design):
    return DifferenceInDifferences().fit(
        None, y, treated & (YEAR > 5), unit=STATE, time=YEAR, **design
    )


@pytest.mark.filterwarnings("ignore:The two-way variance")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("effect", EFFECTS)
def test_few_treated_clusters_warn_where_the_interval_does_not_allow_for_them(effect, scheme):
    with pytest.warns(SkeifWarning, match="rests on about [34] of the clusters.*too narrow"):
        EFFECTS[effect](STATE < 3, **SCHEMES[scheme])
    assert not any(
        "rests" in str(w) for w in EFFECTS[effect](STATE < 12, **SCHEMES[scheme]).warnings_
    )
    assert EFFECTS[effect](STATE < 3, clusters=STATE).result_.degrees_of_freedom < 3


def test_a_small_cohort_in_a_survey_is_not_said_to_be_allowed_for():
    with pytest.warns(SkeifWarning, match="3 units.*does not allow for that"):
        did(STATE < 3, strata=STATE % 4)


def test_units_with_no_weight_are_neither_left_out_nor_counted():
    inside = STATE % 8 > 0
    fit = did(STATE < 16, np.where(inside, Y, np.nan), sample_weight=1.0 * inside)
    assert fit.left_out_.empty
    assert "6 (14)" in str(fit.summary())
    assert "never treated: 21 units" in str(fit.summary())
    with pytest.warns(SkeifWarning, match=r"^1 unit\(s\), such as unit 1 .*missing outcome"):
        seen = inside & ((STATE != 1) | (YEAR < 11))
        did(STATE < 16, np.where(seen, Y, np.nan), sample_weight=1.0 * inside)


def test_strata_drawn_at_unequal_rates_need_weights():
    design = {"strata": STATE % 2, "population_size": np.where(STATE % 2, 1000, 4000)}
    with pytest.warns(SkeifWarning, match="from 6.00% to 24.00%.*no sample_weight"):
        Mean().fit(None, Y, **design)
    assert not Mean().fit(None, Y, sample_weight=np.ones(len(Y)), **design).warnings_
    rounded = np.where(STATE % 2, 1000, 1010)
    assert not Mean().fit(None, Y, strata=STATE % 2, population_size=rounded).warnings_


def test_a_census_is_named_as_the_cause_of_no_error():
    with pytest.warns(SkeifWarning, match="every unit was drawn"):
        Mean().fit(None, Y, population_size=len(Y))
    design = {"strata": STATE % 2, "population_size": np.where(STATE % 2, 240, 4000)}
    with pytest.warns(SkeifWarning, match="every unit was drawn"):
        Mean().fit(None, Y, sample_weight=STATE % 2, **design)


def test_replicates_are_found_by_name_when_there_is_one_for_each_row():
    table = pd.DataFrame((1 - np.eye(20)) * 20 / 19).add_prefix("rep")
    names, table = list(table), table.assign(y=Y[:20])
    fit = Mean().fit(table, "y", replicate_weights=names, replicate_scale=19 / 20)
    assert_allclose(fit.stderr_, table["y"].sem(), rtol=1e-5)
    with pytest.raises(ValueError, match="Did you mean 'rep0'"):
        Mean().fit(table, "y", replicate_weights=[n.upper() for n in names[:12]], replicate_scale=1)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"strata": ["state", "year"]}, "ngroup"),
        ({"clusters": ["state", YEAR]}, "a name and an array"),
        ({"sample_weight": np.where(YEAR > 0, 1, np.nan)}, "fill in zero"),
    ],
)
def test_a_slip_in_the_design_names_its_way_out(design, message):
    with pytest.raises(ValueError, match=message):
        Mean().fit(pd.DataFrame({"state": STATE, "year": YEAR}), Y, **design)


def test_the_bootstrap_refuses_imputations_by_name():
    with pytest.raises(TypeError, match="not a MultipleImputation"):
        skeif.bootstrap(skeif.MultipleImputation(Mean()), None, Y)
