"""Released names keep working, and their signatures only grow."""

from importlib import import_module

import pytest
from numpy.testing import assert_allclose

import skeif
from skeif.base import BaseEstimand
from skeif.learners import LeastSquares
from tests.released.cases import PLAIN, stored, study
from tests.released.names import parameters
from tests.released.second_cases import NAMED

RELEASES = {"first": stored("signatures"), "second": stored("second/signatures")}
SIGNATURES = RELEASES["first"] | RELEASES["second"]
# These defaults gave wrong tests of a ratio. Given explicitly, the old values do what they did.
CORRECTED = {
    "skeif.Estimate.against": {"log_scale": "None", "one_sided": "None"},
    "skeif.Estimate.joint_pvalue": {"null": "None"},
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.mark.parametrize(("release", "path"), [(r, p) for r in RELEASES for p in RELEASES[r]])
def test_every_released_call_still_binds(release, path):
    then, now = RELEASES[release][path], parameters(path)
    # A Sample is handed to an estimand. Building one needs classes that the manual never named.
    if then is None or path == "skeif.data.Sample":
        return
    positional = [name for name, kind, _ in then if kind in POSITIONAL]
    assert [name for name, kind, _ in now if kind in POSITIONAL][: len(positional)] == positional
    today = {name: (kind, default) for name, kind, default in now}
    for name, kind, default in then:
        kind_today, default_today = today.pop(name)
        assert kind_today == kind, name
        assert default is None or default_today == CORRECTED.get(path, {}).get(name, default), name
    required = [n for n, (kind, default) in today.items() if default is None and "VAR" not in kind]
    assert not required


@pytest.mark.parametrize("module", ["", ".calculus", ".datasets", ".diagnostics", ".learners"])
def test_released_exports_are_still_exported(module):
    module = import_module(f"skeif{module}")
    homes = [path.rpartition(".") for path in SIGNATURES]
    released = {name for home, _, name in homes if home == module.__name__}
    assert released - {"base", "crossfit", "data"} <= set(module.__all__)


def test_a_sample_keeps_its_documented_attributes():
    class Reading(skeif.AverageTreatmentEffect):
        def conclude(self, sample, repeats):
            self.sample_ = sample

    data = study()
    fit = Reading(LeastSquares(), cv=2, random_state=0)
    fit.fit(data[["age"]], data.y, data.treated, propensity=data.propensity)
    assert_allclose(fit.sample_.X, data[["age"]])
    assert_allclose(fit.sample_.y, data.y)
    assert_allclose(fit.sample_.weights, 1)
    assert_allclose(fit.sample_.propensity, [1 - data.propensity, data.propensity])
    assert_allclose(fit.sample_.variables["treatment"][0].values, data.treated)


def test_every_released_estimand_has_a_stored_result():
    found = [getattr(skeif, path[6:]) for path in SIGNATURES if path.count(".") == 1]
    estimands = {c.__name__ for c in found if isinstance(c, type) and issubclass(c, BaseEstimand)}
    assert estimands == {case.estimand for case in (PLAIN | NAMED).values()}
