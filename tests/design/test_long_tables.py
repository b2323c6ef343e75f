"""In a table with a row per unit and period, the design is that of the units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skeif
from skeif.datasets import make_staggered_adoption, make_time_varying_treatment
from skeif.learners import LeastSquares, Logistic

N = 600
UNITS = pd.DataFrame({"stratum": np.arange(N) % 5, "psu": np.arange(N) // 5 % 6})
UNITS["w"] = 1.0 + UNITS["stratum"]


@pytest.fixture(params=["did", "strategy"])
def study(request):
    """An estimand, its arguments, and the design's columns for each row of the long table."""
    options = {"outcome_model": LeastSquares(), "propensity_model": Logistic(), "random_state": 0}
    if request.param == "did":
        estimand = skeif.DifferenceInDifferences(cv=2, **options)
        data = make_staggered_adoption(N, random_state=0)
    else:
        estimand = skeif.StrategyMean(cv=2, **options)
        data = make_time_varying_treatment(N, periods=2, dropout=False, random_state=0)
    design = UNITS.iloc[data.roles["unit"]].reset_index(drop=True)
    return estimand, {"X": data.X, "y": data.y, "sample_weight": design["w"], **data.roles}, design


def test_the_units_are_what_was_sampled_within_strata(study):
    estimand, arguments, design = study
    fit = estimand.fit(
        **arguments, strata=design["stratum"], population_size=np.full(len(design), 200)
    )
    spread = pd.DataFrame(fit.influence_ / N).groupby(UNITS["stratum"]).var()
    assert_allclose(np.ravel(fit.stderr_), np.sqrt((1 - 120 / 200) * 120 * spread.sum()))
    assert fit.result_.degrees_of_freedom == N - 5
    if isinstance(fit, skeif.DifferenceInDifferences):
        assert_allclose(
            np.diag(fit.by_event_time_.covariance), [e.stderr**2 for e in fit.by_event_time_]
        )


def test_a_subpopulation_keeps_the_units_outside_it_in_the_design(study):
    estimand, arguments, design = study
    inside = design["psu"] > 0
    arguments |= {
        "sample_weight": design["w"] * inside,
        "y": np.where(inside, arguments["y"], np.nan),
    }
    arguments["X"] = arguments["X"].where(inside, axis=0)
    fit = estimand.fit(**arguments, strata=design["stratum"], clusters=design["psu"])
    influence = pd.DataFrame(fit.influence_ / len(fit.units_), index=fit.units_)
    influence = influence.reindex(range(N), fill_value=0)
    totals = influence.groupby([UNITS["stratum"], UNITS["psu"]]).sum()
    assert_allclose(np.ravel(fit.stderr_), np.sqrt(6 * totals.groupby(level=0).var().sum()))
    assert fit.result_.degrees_of_freedom == 20
    assert list(fit.units_) == list(UNITS.index[UNITS["psu"] > 0])
    found = skeif.bootstrap(
        estimand, **arguments, strata=design["stratum"], n_resamples=5, random_state=0
    )
    assert np.all(np.abs(found.estimates.mean(axis=0) - fit.estimate_) < 3 * fit.stderr_)
    arguments["sample_weight"] = design["w"] * (design.index > 0)
    with pytest.raises(ValueError, match="have a weight of zero in only some"):
        estimand.fit(**arguments, strata=design["stratum"])


def test_replicates_and_two_ways_go_with_their_units(study):
    estimand, arguments, design = study
    factors = 1 + np.random.default_rng(0).choice([-0.5, 0.5], size=(N, 12))
    replicates = design[["w"]].to_numpy() * factors[arguments["unit"]]
    fit = estimand.fit(**arguments, replicate_weights=replicates, replicate_scale=1 / 3)
    moves = (factors / np.average(factors, axis=0, weights=UNITS["w"])).T @ fit.influence_ / N
    assert_allclose(fit.stderr_, np.sqrt((moves**2).sum(axis=0) / 3), rtol=1e-5)
    refitted = skeif.bootstrap(
        estimand, **arguments, replicate_weights=replicates, replicate_scale=1 / 3
    )
    assert_allclose(refitted.stderr, fit.stderr_, rtol=0.25)
    fit = estimand.fit(**arguments, clusters=[arguments["unit"] % 20, arguments["unit"] // 20])
    assert fit.description_.facts["design"].startswith("two-way clusters, 20 by 30")


def test_a_design_that_changes_within_a_unit_is_refused(study):
    estimand, arguments, design = study
    moving = arguments["time"] % 2
    replicates = design[["w"]].to_numpy() * (1 + np.outer(moving, [-0.1, 0.1]))
    for name, wrong in {
        "strata": {"strata": moving},
        "clusters": {"clusters": [design["psu"], moving]},
        "replicate_weights": {"replicate_weights": replicates, "replicate_scale": 1},
    }.items():
        with pytest.raises(ValueError, match=f"{name} must be the same in all of a unit's rows"):
            estimand.fit(**arguments, **wrong)
