"""`combine_imputations` against R's mice 3.19, and `independent` against Welch's tests."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.exceptions import NotFittedError

from skeif import ConditionalMean, Estimate, Mean, Quantile, combine_imputations, independent
from skeif.exceptions import SkeifWarning
from skeif.inference.estimate import on_logit_scale
from tests.common.cases import draw, effect
from tests.inference.test_few_events import newcombe

# The column bmi of mice's table nhanes, and the draws of mice(nhanes, m = 5, seed = 1).
BMI = [22.7, 20.4, 22.5, 30.1, 22, 21.7, 28.7, 29.6, 27.2, 26.3, 35.3, 25.5, 33.2, 27.5, 24.9, 27.4]
DRAWN = [
    [27.2, 28.7, 25.5, 24.9, 28.7, 30.1, 22, 22, 26.3],
    [35.3, 27.2, 20.4, 21.7, 22.7, 29.6, 27.2, 27.2, 29.6],
    [27.2, 35.3, 22, 22.7, 20.4, 35.3, 26.3, 35.3, 27.2],
    [29.6, 30.1, 20.4, 24.9, 20.4, 22.7, 27.4, 22.7, 29.6],
    [24.9, 29.6, 25.5, 27.4, 22.7, 29.6, 22.5, 24.9, 27.2],
]
VALUES, RISKS, STDERRS = [1.2, 0.7, 1.9, 1.1], [0.62, 0.7, 0.81, 0.66], [0.3, 0.25, 0.4, 0.2]
# pool.scalar of the linked values: the estimate, the degrees, fmi and the interval.
POOL_SCALAR = {
    ("plain", 200): (1.225, 4.9378293308, 0.83502515911, -0.40610465106, 2.8561046511),
    ("log", 200): (0.14070266971, 6.0580492345, 0.7691309053, -1.1906774317, 1.4720827711),
    ("logit", 200): (0.86253761966, 5.9093608617, 0.77704586223, -0.49725478616, 2.2223300255),
    ("plain", 13): (1.225, 1.5661547711, 0.87605643524, -2.3612499023, 4.8112499023),
    ("log", 13): (0.14070266971, 2.042497581, 0.8212276552, -2.1596654193, 2.4410707587),
    ("logit", 13): (0.86253761966, 1.98538084, 0.82784263297, -1.536526406, 3.2616016453),
}
LINKS = {"plain": np.positive, "log": np.log, "logit": special.logit}


def influence(stderr, n):
    line = np.linspace(-1, 1, n)
    return line / line.std(ddof=1) * np.sqrt(n) * stderr


def imputations(scale, n=200):
    """Estimates whose standard errors on their scale are STDERRS."""
    if scale == "logit":
        pairs = zip(RISKS, STDERRS, strict=True)
        return [on_logit_scale(Estimate(p, influence(s * p * (1 - p), n))) for p, s in pairs]
    log = scale == "log"
    return [
        Estimate(v, influence(s * v**log, n), null=1.0 * log, log_scale=log)
        for v, s in zip(VALUES, STDERRS, strict=True)
    ]


def test_the_mean_of_nhanes_is_pooled_as_by_mice():
    pooled = combine_imputations(Mean().fit(None, BMI + each) for each in DRAWN)
    found = pooled.value, pooled.stderr, pooled.degrees_of_freedom, pooled.missing_information
    assert_allclose(found, [26.5208, 0.91704036989, 15.760648809, 0.27008233205], rtol=1e-9)
    assert_allclose(pooled.conf_int(), [24.574359051, 28.467240949], rtol=1e-9)
    assert_allclose(pooled.pvalue(0), 4.403643609e-15, rtol=1e-6)
    assert "5, pooled by Rubin's rules; the gaps cause 18% of the" in repr(pooled.summary())


@pytest.mark.parametrize(("scale", "n"), POOL_SCALAR)
def test_each_scale_is_pooled_as_mice_pools_the_linked_values(scale, n):
    pooled, link = combine_imputations(imputations(scale, n)), LINKS[scale]
    found = link(pooled.value), pooled.degrees_of_freedom, pooled.missing_information
    assert_allclose([*found, *link(pooled.conf_int())], POOL_SCALAR[scale, n], rtol=1e-8)


def test_a_ratio_keeps_its_test_and_a_lift_its_interval():
    ratio = combine_imputations(imputations("log"))
    lift = combine_imputations(100 * (each - 1) for each in imputations("log"))
    assert_allclose([ratio.pvalue(), lift.pvalue()], 0.80495205318)
    assert_allclose(lift.conf_int(), 100 * (ratio.conf_int() - 1))


def test_a_vector_is_pooled_by_label_with_each_entry_on_its_scale():
    vectors = [
        Estimate.stack(dict(zip(LINKS, each, strict=True)))
        for each in zip(*map(imputations, LINKS), strict=True)
    ]
    vectors[2] = vectors[2][["logit", "plain", "log"]]
    pooled = pickle.loads(pickle.dumps(combine_imputations(vectors)))
    for ends, (scale, link) in zip(pooled.conf_int(), LINKS.items(), strict=True):
        assert_allclose(link(ends), POOL_SCALAR[scale, 200][3:], rtol=1e-8)
        assert_allclose(pooled[scale].conf_int(), ends)


def test_a_risk_of_zero_in_one_imputation_is_pooled_plainly():
    risks = [on_logit_scale(Estimate(p, influence(p / 4, 200))) for p in (0.0, 0.1, 0.2)]
    pooled = combine_imputations(risks)
    assert_allclose([pooled.value, pooled.stderr**2], [0.1, 0.05 / 48 + 4 / 3 * 0.01])


@pytest.fixture(scope="module")
def arms():
    study, rng = draw(), np.random.default_rng(0)
    tables = [study.X + rng.normal(size=study.X.shape) * [0.5, 0, 0] for _ in range(4)]
    return [effect().fit(X, study.y, **study.roles, clusters=np.arange(200) // 8) for X in tables]


def test_a_contrast_of_pooled_entries_is_the_pooled_contrast(arms):
    means, pooled = combine_imputations([each.means_ for each in arms]), combine_imputations(arms)
    for contrast in (means[1] - means[0], [-1, 1] @ means):
        assert_allclose(contrast.summary(), pooled.summary())
    between = np.cov([each.means_.value for each in arms], rowvar=False)
    within = np.mean([each.means_.covariance for each in arms], axis=0)
    assert_allclose(means.covariance, within + 1.25 * between)
    assert_allclose(Estimate.stack({"one": pooled}).joint_pvalue(), pooled.pvalue())
    assert (np.ptp(means.conf_int(joint=True), axis=1) > np.ptp(means.conf_int(), axis=1)).all()


def test_what_cannot_be_pooled_is_refused(arms):
    study = draw()
    other = effect(reference=1).fit(study.X, study.y, **study.roles)
    quantiles = [Quantile(q).fit(None, study.y).result_ for q in ([0.2, 0.5], [0.2, 0.6])]
    for fits, error, message in [
        (arms[:1], ValueError, "at least 2 imputations"),
        (arms[0], TypeError, "must be a list"),
        (arms[0].means_, TypeError, "must be a list"),
        ([1.0, 2.0], TypeError, "fitted skeif estimand"),
        ([effect(), effect()], NotFittedError, "not fitted"),
        ([arms[0], other], ValueError, "estimate different things"),
        (quantiles, ValueError, "has the labels"),
        ([imputations("plain")[0], imputations("log")[1]], ValueError, "another scale"),
    ]:
        with pytest.raises(error, match=message):
            combine_imputations(fits)


def test_fits_that_are_no_imputations_are_doubted(arms):
    with pytest.warns(SkeifWarning, match="same estimate"):
        combine_imputations([arms[0], arms[0]])
    with pytest.warns(SkeifWarning, match="from 16 to 25 rows"):
        combine_imputations([Mean().fit(None, BMI), Mean().fit(None, BMI + DRAWN[0])])


def test_a_pooled_result_has_no_rows_to_combine_by(arms):
    pooled = combine_imputations(arms)
    for other in (arms[0].result_, combine_imputations(arms[:2])):
        with pytest.raises(ValueError, match="arithmetic within each imputation"):
            other - pooled
    with pytest.raises(AttributeError, match="no influence values"):
        pooled.influence  # noqa: B018


def test_two_means_are_compared_as_by_welch():
    rng = np.random.default_rng(0)
    north, south = rng.normal(size=9), rng.normal(1, 3, size=21)
    both = independent({"north": Mean().fit(None, north), "south": Mean().fit(None, south)})
    gap, welch = both["north"] - both["south"], stats.ttest_ind(north, south, equal_var=False)
    assert_allclose([gap.pvalue(), gap.degrees_of_freedom], [welch.pvalue, welch.df])
    assert_allclose(gap.conf_int(), welch.confidence_interval())


def test_each_sample_keeps_its_design_its_scale_and_its_interval(arms):
    study = draw(300, seed=1)
    weights, binary = np.exp(study.X["height"]), 1.0 * (study.y > 0)
    ratio = effect(contrast="ratio").fit(study.X, binary, **study.roles, sample_weight=weights)
    pooled = combine_imputations(imputations("logit", 13))
    given = {"clustered": arms[0].means_, "weighted": ratio, "pooled": pooled}
    every = pickle.loads(pickle.dumps(independent(given)))
    assert every.labels == [("clustered", 0), ("clustered", 1), "weighted", "pooled"]
    own = [each.summary() for each in (arms[0].means_, ratio, pooled)]
    assert_allclose(every.summary(), np.vstack(own))
    assert_allclose(every.covariance[:2, :2], arms[0].means_.covariance)
    assert not every.covariance[:2, 2:].any()
    assert_allclose((every["clustered", 1] - every["clustered", 0]).summary(), arms[0].summary())


def test_risks_with_few_events_are_compared_as_by_newcombe():
    first = Mean().fit(None, np.arange(56) < 5)
    with pytest.warns(SkeifWarning, match="never happens"):
        second = Mean().fit(None, np.zeros(29, bool))
    both = independent({"first": first, "second": second})
    assert_allclose(both.conf_int(), [first.conf_int(), second.conf_int()])
    assert_allclose((both["first"] - both["second"]).conf_int(), newcombe(5, 56, 0, 29))


@pytest.mark.parametrize("few", ["events", "treated clusters"])
def test_the_allowance_for_small_samples_survives_combining(few):
    rng, row = np.random.default_rng(0), np.arange(300)
    if few == "events":
        fit = ConditionalMean().fit(None, row % 70 == 0, row % 3 == 0)
    else:
        with pytest.warns(SkeifWarning, match="as few as 3"):
            fit = ConditionalMean().fit(None, rng.normal(size=300), row < 30, clusters=row // 10)
    own = fit.result_[True] - fit.result_[False]
    beside = independent({"fit": fit, "other": imputations("plain")[0]})
    assert_allclose((beside["fit", True] - beside["fit", False]).summary(), own.summary())
    pooled = combine_imputations([own, own.with_value(own.value + 1e-9)])
    assert_allclose(pooled.stderr, own.stderr)
    if few == "events":
        assert_allclose(pooled.conf_int(), own.conf_int(), atol=1e-8)
    else:
        complete = own.degrees_of_freedom
        assert complete < 4
        assert_allclose(pooled.degrees_of_freedom, complete * (complete + 1) / (complete + 3))


def test_a_ratio_of_ratios_is_on_the_log_scale():
    first, _, second, _ = imputations("log")
    both = independent({"first": first, "second": second})
    quotient = both["first"] / both["second"]
    ends = np.log(1.2 / 1.9) + stats.norm.ppf([0.025, 0.975]) * np.hypot(0.3, 0.4)
    assert_allclose(np.log(quotient.conf_int()), ends)
    assert quotient.null == 1


def test_the_test_that_several_small_samples_agree_holds_its_level():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(400):
        samples = [rng.normal(0, spread, n) for spread, n in [(1, 8), (3, 8), (1, 20), (2, 12)]]
        means = independent({k: Estimate(y.mean(), y - y.mean()) for k, y in enumerate(samples)})
        pvalues.append((means[[1, 2, 3]] - means[0]).joint_pvalue())
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_fits_of_one_table_are_not_independent(arms):
    study = draw()
    for same in (arms[1], combine_imputations(arms[1:])):
        with pytest.raises(ValueError, match="'a' and 'b' were fitted on the same rows"):
            independent({"a": arms[0], "b": same})
    with pytest.warns(SkeifWarning, match="may be one sample"):
        independent({"a": arms[0], "b": Mean().fit(study.X, study.y**2)})
    other = draw(seed=1)
    both = independent({"a": arms[0], "b": effect().fit(other.X, other.y, **other.roles)})
    with pytest.raises(ValueError, match="from the same call"):
        arms[0].result_ - both["b"]
    with pytest.raises(TypeError, match="must map each sample's name"):
        independent(arms)
    with pytest.raises(ValueError, match="empty"):
        independent({})
