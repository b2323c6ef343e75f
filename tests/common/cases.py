"""Every exported estimand, with data and quick learners built from what its class declares."""

import inspect
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

import skeif
from skeif.base import BaseEstimand, CrossFitEstimand
from skeif.learners import RieszRegressor
from tests.common.learners import Discriminant, Line, as_classifier

CLASSIFIERS = {"propensity_model", "missingness_model", "instrument_model", "classifier"}
CLASSIFIERS |= {"censoring_model"}
# These are neither regressors nor classifiers.
SPECIAL_LEARNERS = {"density_model": None, "riesz_model": RieszRegressor(Line(), DummyRegressor())}


def average_effect():
    from skeif.calculus import A, E, X, Y

    regression = E(Y, given=(A, X))
    return E(regression.at(A, 1) - regression.at(A, 0))


TIMED = ("SurvivalEffect", "RestrictedMeanEffect", "CumulativeIncidenceEffect")
# What a class cannot declare: the arguments that it needs, or that suit these small studies.
ARGUMENTS = {
    "Functional": lambda: {"expression": average_effect()},
    "DoseResponseCurve": lambda: {"grid": [-0.5, 0.5]},
    "EffectCurve": lambda: {"grid": [-0.5, 0.5]},
    "ShiftEffect": lambda: {"shift": 0.3},
    "TailMeanEffect": lambda: {"quantile": 0.6},
    **dict.fromkeys(TIMED, lambda: {"at": 1.0}),
}
# Roles of which one is needed, so that none is required. Repeated cross-sections are a flat table;
# tests/estimands/did/test_did_panels.py tries panels.
CHOSEN_ROLES = {"DifferenceInDifferences": ["first_treated"]}
CHOSEN_ROLES |= {name: ["treatment"] for name in TIMED}  # with none, there is one curve


@dataclass
class Study:
    X: pd.DataFrame
    y: np.ndarray
    roles: dict

    def take(self, rows):
        roles = {name: values[rows] for name, values in self.roles.items()}
        if "unit" in roles:  # a copy of a row is a new unit
            roles["unit"] = np.arange(len(roles["unit"]))
        return Study(self.X.iloc[rows].reset_index(drop=True), self.y[rows], roles)

    def table(self):
        """Everything in one frame, with each role under its own name."""
        return self.X.assign(**self.roles)

    @property
    def names(self):
        return {name: name for name in self.roles}


def draw(n=200, seed=0, roles=("treatment",), continuous=False):
    """A confounded study with good overlap, a strong instrument and an effect of about 1."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["age", "income", "height"])
    age, income, _ = X.to_numpy().T
    instrument = rng.binomial(1, expit(0.3 * income))
    push = 3 * (instrument - 0.5) * ("instrument" in roles)
    noise = rng.normal(size=n)
    treatment = 0.3 * age + push + noise if continuous else rng.binomial(1, expit(0.5 * age + push))
    columns = {
        "treatment": treatment,
        "instrument": instrument,
        "mediator": 0.3 * treatment + rng.normal(size=n),
        "subgroup": rng.integers(2, size=n),
        "modifiers": rng.normal(size=n),
        "policy": 1 * (age + X["height"].to_numpy() > 0),
    }
    y = treatment + age - 0.7 * income + rng.normal(size=n) - 0.5
    if "first_treated" in roles:  # the treated group gains 1 in the second of two periods
        columns |= {"time": rng.integers(1, 3, size=n), "first_treated": 2 * treatment}
        y = y + treatment * (columns["time"] == 2)
    if "running" in roles:
        columns["running"] = rng.uniform(-1, 1, size=n)
        y = y - treatment + (columns["running"] >= 0)
    if "unit" in roles:  # one period: tests/estimands/strategies tries longer tables
        columns |= {"unit": np.arange(n), "time": np.zeros(n, int)}
    if "event" in roles:
        time, censoring = np.exp(y / 2), rng.exponential(3, size=n)
        y, columns["event"] = np.minimum(time, censoring), 1.0 * (time <= censoring)
    return Study(X, y, {name: columns[name] for name in roles})


@dataclass(frozen=True)
class Case:
    cls: type

    @property
    def name(self):
        return self.cls.__name__

    @property
    def parameters(self):
        return list(self._bare().get_params(deep=False))

    @property
    def learners(self):
        names = inspect.signature(self.cls).parameters
        return [n for n in names if n.endswith("_model") or n in ("regressor", "classifier")]

    @property
    def cross_fits(self):
        return issubclass(self.cls, CrossFitEstimand)

    @property
    def roles(self):
        return self._bare().declared_roles()

    @property
    def discrete(self):
        if self.name == "Functional":  # its expression sets the treatment to levels
            return True
        return "treatment" in self.roles and self.roles["treatment"].kind != "number"

    @property
    def regressor(self):
        """The parameter that takes the outcome's learner, if there is one."""
        return next((n for n in ("outcome_model", "regressor") if n in self.learners), None)

    def learner(self, regressor):
        """What stands for `regressor` as the outcome's learner."""
        return as_classifier(regressor) if self.name in TIMED else regressor

    def in_units(self, factor):
        """The parameters that are in the outcome's units, for an outcome times `factor`."""
        return {"at": factor} if self.name in TIMED else {}

    def _bare(self):
        return self.cls(**ARGUMENTS.get(self.name, dict)())

    def make(self, regressor=None, classifier=None, **parameters):
        """The estimand with linear learners. Parameters that it does not have are ignored."""
        regressor = self.learner(Line() if regressor is None else regressor)
        classifier = Discriminant() if classifier is None else classifier
        classifiers = CLASSIFIERS - ({"censoring_model"} if self.name in TIMED else set())
        learners = {
            name: classifier if name in classifiers else regressor for name in self.learners
        } | SPECIAL_LEARNERS
        return self.with_defaults(**(clone(learners, safe=False) | parameters))

    def with_defaults(self, **parameters):
        estimand, given = self._bare(), {"cv": 3, "random_state": 0} | parameters
        own = estimand.get_params(deep=False)
        return estimand.set_params(**{name: v for name, v in given.items() if name in own})

    def study(self, n=200, seed=0):
        needed = [name for name, role in self.roles.items() if role.required]
        needed += CHOSEN_ROLES.get(self.name, [])
        return draw(n, seed, needed, continuous=not self.discrete and "first_treated" not in needed)

    def fit(self, study=None, arguments=None, **parameters):
        study = study or self.study()
        return self.make(**parameters).fit(study.X, study.y, **study.roles | (arguments or {}))


@cache
def baseline(case, method="one_step", striped=False):
    """The fit to the case's own study, shared by the tests that only read it."""
    return case.fit(method=method, cv=striped_folds(200) if striped else 3)


EXPORTED = [getattr(skeif, name) for name in skeif.__all__]
CASES = [Case(c) for c in EXPORTED if isinstance(c, type) and issubclass(c, BaseEstimand)]


def each_estimand(where=lambda case: True):
    cases = [case for case in CASES if where(case)]
    assert cases
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


every_estimand = each_estimand()
every_cross_fit = each_estimand(lambda case: case.cross_fits)
every_regression = each_estimand(lambda case: case.regressor)


def assert_same(fit, expected, tolerance=1e-7):
    scale = tolerance * np.max(expected.stderr_)
    np.testing.assert_allclose(fit.estimate_, expected.estimate_, rtol=tolerance, atol=scale)
    np.testing.assert_allclose(fit.stderr_, expected.stderr_, rtol=tolerance, atol=scale)


def striped_folds(n, size=3):
    fold = np.arange(n) % size
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(size)]


def effect(**parameters):
    return Case(skeif.AverageTreatmentEffect).make(**parameters)


def slope(**parameters):
    return Case(skeif.PartiallyLinearEffect).make(**parameters)


def expected_interval(result, width):
    """Student's, but m standard errors long on the side of a long tail: m² = width² · (1 + γ m)."""
    pulls = width**2 * np.maximum(np.multiply.outer([-1, 1], result._skewness), 0)
    down, up = result.stderr * (pulls + np.sqrt(pulls**2 + 4 * width**2)) / 2
    if np.all(result._scale.has("logit")):
        centre, slope = logit(result.value), result.value * (1 - result.value)
        return expit(np.stack([centre - down / slope, centre + up / slope], axis=-1))
    return np.stack([result.value - down, result.value + up], axis=-1)


def degrees_of(result):
    """Each entry's degrees of freedom, or None where its interval is normal."""
    return [each.degrees_of_freedom for each in (result if result.labels else [result])]
