import numpy as np
import pytest
from sklearn import model_selection as splitters

from skeif.exceptions import SkeifWarning
from tests.common.cases import draw, effect, slope, striped_folds
from tests.common.learners import UNTOUCHABLE, Line

STUDY = draw()
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]
ROWS = np.arange(200)


def as_lists(folds):
    return [(train.tolist(), test.tolist()) for train, test in folds]


class Memoriser(Line):
    """Predicts 1 for a row that it was trained on, and 0 for any other."""

    def fit(self, X, y):
        self.seen_ = np.array(X)[:, 0]
        return self

    def predict(self, X):
        return 1.0 * np.isin(np.array(X)[:, 0], self.seen_)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_repeats": 3},
        {"pool": True},
        {"cv": splitters.RepeatedKFold(n_splits=2, n_repeats=2)},
    ],
)
def test_no_prediction_comes_from_a_model_that_saw_its_row(options):
    predictions = effect(regressor=Memoriser(), **options).fit(X, Y, A).predictions_
    saw = predictions.loc[:, predictions.columns.get_level_values(-1).str.startswith("outcome")]
    assert saw.shape[1] >= 2
    assert not saw.to_numpy().any()


@pytest.mark.filterwarnings("ignore:.* rows repeat an earlier row")
def test_no_prediction_comes_from_a_model_that_saw_its_cluster():
    study, rows = STUDY.take(np.tile(ROWS, 2)), np.tile(ROWS, 2)
    estimand = slope(outcome_model=Memoriser())
    assert estimand.fit(study.X, study.y, **study.roles).predictions_["outcome"].any()
    estimand.fit(study.X, study.y, **study.roles, clusters=rows)
    assert not estimand.predictions_["outcome"].any()


@pytest.mark.filterwarnings("ignore:.*worse than a constant")
def test_one_fold_fits_and_predicts_on_all_rows():
    fit = slope(outcome_model=Memoriser(), cv=1).fit(X, Y, A)
    assert fit.predictions_["outcome"].all()
    assert as_lists(fit.folds_) == as_lists([(ROWS, ROWS)])


def test_an_int_is_a_shuffled_k_fold_stratified_by_a_discrete_treatment():
    options = {"n_splits": 3, "shuffle": True, "random_state": 0}
    stratified = as_lists(splitters.StratifiedKFold(**options).split(X, A))
    assert as_lists(effect().fit(X, Y, A).folds_) == stratified
    assert as_lists(slope().fit(X, Y, A).folds_) == stratified
    assert as_lists(slope().fit(X, Y, A + ROWS).folds_) == as_lists(
        splitters.KFold(**options).split(X)
    )


@pytest.mark.parametrize("size", [2, 5, 7])
def test_many_uneven_arms_are_stratified_as_scikit_learn_does(size):
    arms = np.random.default_rng(size).choice(4, 200, p=[0.1, 0.4, 0.2, 0.3])
    splitter = splitters.RepeatedStratifiedKFold(n_splits=size, n_repeats=2, random_state=0)
    fit = effect(cv=size, n_repeats=2).fit(None, Y, arms)
    assert as_lists(fit.folds_) == as_lists(splitter.split(X, arms))


def test_a_rare_arm_s_clusters_are_spread_over_the_folds():
    clusters = ROWS // 10
    for seed in range(5):
        fit = effect(random_state=seed).fit(None, Y, clusters < 3, clusters=clusters)
        assert [np.sum(clusters[test] < 3) for _, test in fit.folds_] == [10, 10, 10]


@pytest.mark.parametrize(
    "cv", [splitters.KFold(4), splitters.StratifiedKFold(3), splitters.PredefinedSplit(ROWS % 3)]
)
def test_a_splitter_is_followed(cv):
    assert as_lists(effect(cv=cv).fit(X, Y, A).folds_) == as_lists(cv.split(X, A))


def test_the_folds_of_a_repeated_fit_reproduce_it_and_another_seed_does_not():
    fit = effect(n_repeats=2).fit(X, Y, A)
    assert effect(cv=fit.folds_).fit(X, Y, A).estimate_ == fit.estimate_
    assert effect(n_repeats=2, random_state=1).fit(X, Y, A).estimate_ != fit.estimate_


def test_clusters_go_to_a_group_splitter():
    cv, clusters = splitters.LeaveOneGroupOut(), ROWS % 4
    fit = effect(cv=cv).fit(X, Y, A, clusters=clusters)
    assert as_lists(fit.folds_) == as_lists(cv.split(X, groups=clusters))


def test_training_sets_may_leave_a_gap():
    folds = [(train[5:], test) for train, test in striped_folds(200)]
    fit = slope(outcome_model=Memoriser(), cv=folds).fit(X, Y, A)
    np.testing.assert_array_equal(fit.models_["outcome"][1].seen_, X["age"][folds[1][0]])


@pytest.mark.parametrize("own_seed", [None, 7])
def test_a_shuffling_splitter_is_seeded_repeated_and_left_unchanged(own_seed):
    cv = splitters.KFold(2, shuffle=True, random_state=own_seed)
    first, second = (as_lists(effect(cv=cv, n_repeats=2).fit(X, Y, A).folds_) for _ in range(2))
    assert first == second
    assert first[:2] != first[2:]
    assert cv.random_state == own_seed


@pytest.mark.parametrize("cv", [1, splitters.KFold(2), striped_folds(200)])
def test_repeats_of_the_same_folds_warn(cv):
    with pytest.warns(SkeifWarning, match="repeats the same folds"):
        effect(cv=cv, n_repeats=2).fit(X, Y, A)


@pytest.mark.parametrize(
    ("cv", "arguments", "message"),
    [
        (0, {}, "cv must be at least 1"),
        (5, {"treatment": ROWS < 4}, "treatment = True has 4 rows, too few for cv=5"),
        (splitters.ShuffleSplit(), {}, "must partition the rows"),
        (splitters.TimeSeriesSplit(), {}, "must partition the rows.*in none"),
        (striped_folds(200)[:2], {}, "66 of 200 rows are in none"),
        (striped_folds(201), {}, "positions from 0 to 199"),
        ([(ROWS, test) for _, test in striped_folds(200)], {}, "overlaps its training set"),
        (splitters.KFold(3), {"clusters": ROWS % 20}, "cuts 20 clusters"),
        (splitters.GroupKFold(3), {}, "as clusters="),
        (splitters.KFold(2), {"treatment": ROWS < 50}, "no rows of some arm"),
    ],
)
def test_refusals(cv, arguments, message):
    with pytest.raises(ValueError, match=message):
        effect(cv=cv, **UNTOUCHABLE).fit(X, Y, **{"treatment": A, **arguments})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("cv", "5"), ("cv", 2.5), ("cv", splitters.KFold), ("method", "aipw"), ("n_repeats", 0)],
        *[("clip", 0.5), ("clip", "none"), ("pool", "yes"), ("calibrate", "no"), ("n_jobs", 0)],
        *[("random_state", -1), ("keep_models", None), ("verbose", "yes")],
        *[("outcome_model", Line), ("propensity_model", "logistic")],
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name} must be"):
        effect(**UNTOUCHABLE).set_params(**{name: value}).fit(X, Y, A)
