"""Changes to the data that must leave every estimand's answer alone, or move it predictably."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.common.cases import (
    Study,
    assert_same,
    baseline,
    each_estimand,
    every_estimand,
    striped_folds,
)
from tests.common.learners import Line

quick = settings(max_examples=2)
seeds = st.integers(1, 2**32 - 1)
factors = st.floats(0.5, 9).flatmap(lambda power: st.sampled_from([10**power, 10**-power]))

# The power of the outcome's units that an estimate has, where it is not 1.
UNITS = {"CDF": 0, "ConditionalCDF": 0, "PotentialOutcomeCDF": 0, "VariableImportance": 0}
UNITS |= {"AverageDensity": -1, "SurvivalEffect": 0, "CumulativeIncidenceEffect": 0}
UNITS |= {"MannWhitneyEffect": 0}


@every_estimand
@quick
@given(seeds)
def test_the_order_of_rows_does_not_matter_when_the_folds_go_with_them(case, seed):
    study, folds = case.study(), striped_folds(200)
    order = np.random.default_rng(seed).permutation(200)
    moved = [tuple(np.argsort(order)[side] for side in pair) for pair in folds]
    expected, fit = baseline(case, striped=True), case.fit(study.take(order), cv=moved)
    assert_same(fit, expected, 1e-6)
    np.testing.assert_allclose(fit.influence_, expected.influence_[order], atol=1e-5)


@every_estimand
@quick
@given(factors, st.sampled_from(["tmle", "one_step"]))
def test_the_estimate_follows_the_outcome_s_units(case, factor, method):
    study = case.study()
    method = method if method in getattr(case.cls, "methods", ()) else "one_step"
    expected = baseline(case, method)
    fit = case.fit(
        Study(study.X, factor * study.y, study.roles), method=method, **case.in_units(factor)
    )
    back = factor ** -UNITS.get(case.name, 1)
    np.testing.assert_allclose(back * fit.estimate_, expected.estimate_, rtol=1e-5)
    np.testing.assert_allclose(back * fit.stderr_, expected.stderr_, rtol=1e-5)


@every_estimand
@quick
@given(factors)
def test_the_scale_of_the_weights_does_not_matter(case, factor):
    weights, penalised = np.random.default_rng(0).uniform(1, 3, 200), Line(alpha=20.0)
    fits = [
        case.fit(arguments={"sample_weight": scale * weights}, regressor=penalised)
        for scale in (factor, 1)
    ]
    assert_same(*fits)


# An expression names its levels itself, and tests/calculus checks Functional's reference.
@each_estimand(
    lambda case: case.discrete and "reference" in case.parameters and case.name != "Functional"
)
@quick
@given(st.lists(st.integers(-1000, 1000), min_size=2, max_size=2, unique=True))
def test_relabelled_arms_give_the_same_answer(case, labels):
    study, expected = case.study(), baseline(case)
    arms = {"treatment", "policy"} & set(study.roles)
    relabelled = {name: np.array(labels)[study.roles[name]] for name in arms}
    fit = case.fit(study, relabelled, reference=labels[0])
    by_arm = expected.labels_ == [0, 1] and "subgroup" not in study.roles
    result = fit.result_[labels] if by_arm else fit.result_
    np.testing.assert_allclose(result.value, expected.estimate_, rtol=1e-6)
    np.testing.assert_allclose(result.influence, expected.influence_, atol=1e-5)
