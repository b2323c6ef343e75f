"""A fit leaves the process as it found it: alone, beside another, and when it is cut short."""

import multiprocessing.dummy
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import joblib
import numpy as np
import pytest
from sklearn import get_config
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import skeif
from skeif.learners import LeastSquares, Logistic
from skeif.utils.process import recorded_warnings
from skeif.utils.threads import one_thread

DATA = skeif.datasets.make_binary_treatment(200, random_state=0)
PATIENCE = 60


def fit(learner, **options):
    """Two fits of `learner`, one for each fold."""
    estimand = skeif.PartiallyLinearEffect(learner, Logistic(), cv=2, random_state=0, **options)
    return estimand.fit(DATA.X, DATA.y, **DATA.roles)


def learner_that(act):
    class Acting(LinearRegression):
        def fit(self, X, y):
            self.note_ = act()
            return super().fit(X, y)

    return Acting()


def threads(user_api):
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == user_api}


def state():
    return {
        "threads": {each["filepath"]: each["num_threads"] for each in threadpool_info()},
        "filters": list(warnings.filters),
        "showwarning": warnings.showwarning,
        "start method": multiprocessing.get_start_method(allow_none=True),
        "errors": np.geterr(),
        "random": repr(np.random.get_state()),  # noqa: NPY002
        "config": get_config(),
        "environment": {k: v for k, v in os.environ.items() if k != "PYTEST_CURRENT_TEST"},
    }


@pytest.fixture(autouse=True)
def fresh_process():
    """Three threads and no start method yet, so that a change to either shows."""
    method = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method(None, force=True)
    libraries = ThreadpoolController()
    with libraries.limit(limits=3):
        # Set as if by the environment: recent threadpoolctl would now ignore other threads.
        for each in libraries.lib_controllers:
            getattr(each, "clear_controlling_thread", lambda: None)()
        yield
    multiprocessing.set_start_method(method, force=True)


def overlap(first, second):
    """Run two functions in threads. Each is given a `pause`: the first in is the first out."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def pause(reached, awaited):
        reached.set()
        assert awaited.wait(PATIENCE)

    with ThreadPoolExecutor(2) as executor:
        one = executor.submit(first, lambda: pause(first_in, second_in))
        one.add_done_callback(lambda _: first_out.set())
        assert first_in.wait(PATIENCE)
        other = executor.submit(second, lambda: pause(second_in, first_out))
        return one.result(), other.result()


@pytest.mark.parametrize("error", [None, ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_fit_that_ends_fails_or_is_interrupted(error, n_jobs):
    def act():
        warnings.simplefilter("ignore")
        if error:
            raise error

    before = state()
    with joblib.parallel_config("threading"), pytest.raises(error) if error else nullcontext():
        fit(learner_that(act), n_jobs=n_jobs, verbose=True)
    if error is KeyboardInterrupt and n_jobs > 1:  # it does not wait for the other thread
        for thread in threading.enumerate():
            if isinstance(thread, multiprocessing.dummy.DummyProcess):
                thread.join(PATIENCE)
    assert state() == before


def test_a_learner_that_uses_joblib_leaves_the_start_method_open():
    fit(KNeighborsRegressor(30, n_jobs=2))
    multiprocessing.set_start_method("spawn")
    fit(KNeighborsRegressor(30, n_jobs=2))
    assert multiprocessing.get_start_method() == "spawn"


@pytest.mark.parametrize(
    "context",
    [one_thread, lambda: threadpool_limits(1), lambda: warnings.catch_warnings(action="ignore")],
    ids=["our thread limit", "a learner's thread limit", "a learner's warning filter"],
)
def test_two_fits_whose_learners_overlap(context):
    def run(pause):
        def act():
            with context():
                pause()

        fit(learner_that(act))

    before = state()
    overlap(run, run)
    assert state() == before


def test_two_fits_that_overlap_outside_their_learners():
    def run(pause):
        class Pausing(skeif.Mean):
            def check_parameters(self):
                with warnings.catch_warnings(action="ignore"):
                    pause()

        Pausing().fit(None, DATA.y)

    before = state()
    overlap(run, run)
    assert state() == before


def test_a_limit_holds_until_its_last_user_leaves():
    def run(pause):
        with one_thread():
            pause()
            return threads("blas")

    before = state()
    assert overlap(run, run) == ({1}, {1})
    assert state() == before


def test_worker_threads_get_their_share_of_blas_and_openmp(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    learner = learner_that(lambda: threads("blas") | threads("openmp"))
    # A new thread takes OpenMP's limit from the environment, which may already say 1.
    start = threading.Thread.run

    def run(thread):
        if isinstance(thread, multiprocessing.dummy.DummyProcess):
            ThreadpoolController().select(user_api="openmp").limit(limits=3)
        start(thread)

    monkeypatch.setattr(threading.Thread, "run", run)
    with joblib.parallel_config(backend="threading"):
        assert [model.note_ for model in fit(learner, n_jobs=2).models_["outcome"]] == [{1}, {1}]


def test_a_filter_left_by_worker_threads_does_not_hide_later_warnings():
    """Their learners' contexts overlap, so that the last to leave brings back "ignore"."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    turns = iter([True, False])

    def act():
        first = next(turns)
        assert first or first_in.wait(PATIENCE)
        with warnings.catch_warnings(action="ignore"):
            (first_in if first else second_in).set()
            assert (second_in if first else first_out).wait(PATIENCE)
        first_out.set()

    class Warns(skeif.PartiallyLinearEffect):
        def conclude(self, sample, repeats):
            skeif.exceptions.warn("after the learners")

    estimand = Warns(learner_that(act), LeastSquares(), cv=2, n_jobs=2, random_state=0)
    with joblib.parallel_config("threading"), pytest.warns(UserWarning, match="after the learners"):
        estimand.fit(DATA.X, DATA.y, **DATA.roles)


def test_the_threads_of_one_worker_process_each_report_their_own_warnings():
    def task(name):
        def run(pause):
            with recorded_warnings(record := []):
                pause()
                warnings.warn(name, stacklevel=1)
            return [message for message, *_ in record]

        return run

    before = state()
    assert overlap(task("first"), task("second")) == (["first"], ["second"])
    assert state() == before
