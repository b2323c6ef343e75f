"""Parallel fits: processes, threads, a real Dask cluster, progress and interruption."""

import io
import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import dask
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_client, get_worker
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV

import skeif
from skeif.datasets import make_mediation
from skeif.utils import progress

DATA = make_mediation(300, random_state=0)
X, Y, A = DATA.X, DATA.y, DATA.roles["treatment"]
RESAMPLES = {"n_resamples": 3, "random_state": 0}


def effect(outcome_model=None, **options):
    outcome_model = LinearRegression() if outcome_model is None else outcome_model
    return skeif.AverageTreatmentEffect(
        outcome_model, LogisticRegression(), random_state=0, **options
    )


def learner_that(act):
    """A regressor that calls `act` in each fit. Local, so that workers get it by value."""

    class Acting(LinearRegression):
        def fit(self, X, y, sample_weight=None):
            self.note_ = act()
            return super().fit(X, y, sample_weight)

    return Acting()


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_threaded_learners_get_their_share_of_the_cores_and_the_users_are_untouched(backend):
    learners = (
        LGBMRegressor(n_estimators=3, verbose=-1),
        RandomForestClassifier(5, max_depth=2, n_jobs=-1),
    )
    with joblib.parallel_config(backend=backend):
        fit = skeif.AverageTreatmentEffect(*learners, cv=2, n_jobs=2, random_state=0).fit(X, Y, A)
    assert {model.n_jobs for models in fit.models_.values() for model in models} == {
        max(1, joblib.cpu_count() // 2)
    }
    assert [learner.n_jobs for learner in learners] == [None, -1]


def test_a_warning_in_a_worker_process_reaches_the_user():
    noisy = learner_that(lambda: warnings.warn("from afar", stacklevel=1) or os.getpid())
    with pytest.warns(UserWarning, match="from afar"):
        fit = effect(noisy, n_jobs=2).fit(X, Y, A)
    assert os.getpid() not in {model.note_ for model in fit.models_["outcome[0]"]}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend_takes_lambdas_and_local_classes():
    noisy = learner_that(lambda: warnings.warn("from afar", stacklevel=1) or os.getpid())
    options = {"n_jobs": 2, "cv": 2}
    with joblib.parallel_config(backend="multiprocessing"):
        with pytest.warns(UserWarning, match="from afar"):
            fit = effect(noisy, **options).fit(X, Y, A)
        resampled = skeif.bootstrap(effect(cv=2), X, Y, treatment=A, **RESAMPLES, n_jobs=2)
    assert os.getpid() not in {model.note_ for model in fit.models_["outcome[0]"]}
    assert_allclose(fit.influence_, effect(cv=2).fit(X, Y, A).influence_, atol=1e-12)
    alone = skeif.bootstrap(effect(cv=2), X, Y, treatment=A, **RESAMPLES)
    assert_allclose(resampled.estimates, alone.estimates, atol=1e-12)


@pytest.mark.parametrize("verbose", ["auto", True])
def test_a_console_that_only_writes_or_none_at_all(monkeypatch, verbose):
    written = []
    log = SimpleNamespace(write=written.append, flush=lambda: None)
    for stream in (log, None):
        monkeypatch.setattr(sys, "stderr", stream)
        effect(cv=2, verbose=verbose).fit(X, Y, A)
    assert ("6/6" in "".join(written)) == (verbose is True)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("learner", [LinearRegression(), skeif.learners.LeastSquares()])
def test_the_bar_counts_every_fit(capsys, n_jobs, learner):
    effect(learner, n_repeats=2, n_jobs=n_jobs, verbose=True).fit(X, Y, A)
    assert "30/30" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("verbose", "terminal", "quiet_seconds", "shown"),
    [
        ("auto", True, 0, True),
        ("auto", True, 1e9, False),
        ("auto", False, 0, False),
        (False, True, 0, False),
    ],
)
def test_the_automatic_bar_needs_a_terminal_and_a_wait(
    monkeypatch, verbose, terminal, quiet_seconds, shown
):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_seconds)
    effect(verbose=verbose).fit(X, Y, A)
    assert ("/15" in stream.getvalue()) == shown


ENDLESS = """
import pathlib, signal, sys, time, skeif
from sklearn.linear_model import LinearRegression
signal.signal(signal.SIGINT, signal.default_int_handler)
started = pathlib.Path(sys.argv[1])
class Endless(LinearRegression):
    def fit(self, X, y):
        started.touch()
        time.sleep(3600)
data = skeif.datasets.make_binary_treatment(100)
effect = skeif.PartiallyLinearEffect(Endless(), Endless(), n_jobs=int(sys.argv[2]))
effect.fit(data.X, data.y, **data.roles)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_fits_that_would_take_an_hour(tmp_path, n_jobs):
    started = tmp_path / "started"
    command = [sys.executable, "-c", ENDLESS, str(started), str(n_jobs)]
    process = subprocess.Popen(
        command, cwd=Path(skeif.__file__).parents[1], stderr=subprocess.PIPE, text=True
    )
    try:
        while not started.exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=300)[1]
    finally:
        process.kill()


LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}


def test_an_adaptive_cluster_starts_a_worker_for_the_fit():
    with (
        dask.config.set(scheduler=None),  # a worker in this process would leave it changed
        LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOCAL) as cluster,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        with Client(cluster) as client, ThreadPoolExecutor(1) as executor:

            def fit():
                with client.as_current(), joblib.parallel_config(backend="dask"):
                    return effect(learner_that(lambda: get_worker().address), cv=2).fit(X, Y, A)

            assert not client.nthreads()
            fitting = executor.submit(fit)
            try:
                estimate = fitting.result(timeout=120).estimate_
            finally:
                client.close()  # ends the wait, if it hangs
    assert estimate == pytest.approx(effect(cv=2).fit(X, Y, A).estimate_)


@pytest.fixture(scope="module")
def client():
    with (
        # So eager a memory manager drops idle copies of small data, as the usual one does of large.
        dask.config.set({"distributed.scheduler.active-memory-manager.interval": "10ms"}),
        # A worker that has finished, and then takes over another's task, would fetch the data anew.
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_on_a_cluster_the_result_is_the_same_and_the_data_arrive_once_per_worker(client, tmp_path):
    class Stamp:
        """Leaves a line in a file whenever a worker receives the table that it is attached to."""

        def __reduce__(self):
            return stamp, ()

    def stamp():
        with open(tmp_path / "arrivals", "a") as file:
            print(os.getpid(), file=file)
        return Stamp()

    class Traced(skeif.InterventionalDirectEffect):
        def nuisances(self, sample):
            nuisances = super().nuisances(sample)
            vars(nuisances[0].features)["stamp"] = Stamp()
            return nuisances

    learners = learner_that(os.getpid), LogisticRegression(), LinearRegression()
    with joblib.parallel_config(backend="dask"):
        spread = Traced(*learners, n_repeats=3, random_state=0).fit(X, Y, **DATA.roles)
    alone = skeif.InterventionalDirectEffect(*learners, n_repeats=3, random_state=0).fit(
        X, Y, **DATA.roles
    )
    assert_allclose(spread.influence_, alone.influence_, atol=1e-12)
    workers = set(client.run(os.getpid).values())
    assert {
        model.note_
        for models in spread.models_.values()
        for model in models
        if hasattr(model, "note_")
    } <= workers
    arrivals = [int(line) for line in (tmp_path / "arrivals").read_text().split()]
    assert sorted(pid for pid in arrivals if pid != os.getpid()) == sorted(workers)


@pytest.mark.parametrize("running", [False, True])
def test_the_memory_manager_is_never_switched(client, running):
    """A client that is killed in mid-fit could not switch it back."""
    client.amm.start() if running else client.amm.stop()
    with joblib.parallel_config(backend="dask"):
        fit = effect(learner_that(lambda: get_client().amm.running()), cv=2).fit(X, Y, A)
        assert {model.note_ for model in fit.models_["outcome[0]"]} == {running}
        assert client.amm.running() == running
        with pytest.raises(ZeroDivisionError):
            effect(learner_that(lambda: 1 / 0), cv=2).fit(X, Y, A)
    assert client.amm.running() == running


def test_the_bootstrap_and_a_search_run_on_a_cluster(client):
    def run():
        resampled = skeif.bootstrap(effect(cv=2), X, Y, treatment=A, n_resamples=6, random_state=0)
        search = GridSearchCV(effect(cv=2), {"outcome_model__fit_intercept": [True, False]}, cv=2)
        search.fit(X.assign(a=A), Y, treatment="a")
        return [*resampled.estimates, *search.cv_results_["mean_test_score"]]

    with joblib.parallel_config(backend="dask"):
        spread = run()
    assert_allclose(spread, run(), atol=1e-12)


@pytest.mark.parametrize("lost", [1, 2])
def test_a_fit_survives_workers_lost_in_mid_run(client, tmp_path, lost):
    """With both workers lost, the data are gone too, and must be sent again."""
    client.wait_for_workers(2)
    doomed = list(client.run(os.getpid).values())[:lost]

    def act():
        if os.getpid() in doomed:
            (tmp_path / str(os.getpid())).touch()
            while len(list(tmp_path.iterdir())) < lost:
                time.sleep(0.01)
            os._exit(1)

    with joblib.parallel_config(backend="dask"):
        fit = effect(learner_that(act), n_repeats=2).fit(X, Y, A)
    assert len(list(tmp_path.iterdir())) == lost
    assert np.allclose(
        fit.influence_, effect(n_repeats=2).fit(X, Y, A).influence_, rtol=0, atol=1e-12
    )
