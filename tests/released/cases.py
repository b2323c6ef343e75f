"""The fits whose released results are stored, written with released names only."""

import json
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import skeif
from skeif.calculus import A, E, X, Y, column, density, quantile
from skeif.learners import KernelDensity, LeastSquares, Logistic, RieszRegressor

FILES = Path(__file__).parent / "files"
COVARIATES = ["age", "income", "height"]
LEARNERS = {
    "outcome_model": LeastSquares(),
    "treatment_model": LeastSquares(),
    "nested_model": LeastSquares(),
    "effect_model": LeastSquares(),
    "regressor": LeastSquares(),
    "propensity_model": Logistic(),
    "missingness_model": Logistic(),
    "instrument_model": Logistic(),
    "classifier": Logistic(),
    "riesz_model": RieszRegressor(LeastSquares(), DummyRegressor()),
    "density_model": KernelDensity(),
}


def stored(name):
    return json.loads((FILES / f"{name}.json").read_text(encoding="utf-8"))


@cache
def study():
    return pd.read_csv(FILES / "study.csv", float_precision="round_trip")


@dataclass
class Case:
    """An estimand's name, its parameters, and the column of the study for each argument of fit."""

    estimand: str
    parameters: dict = field(default_factory=dict)
    columns: dict = field(default_factory=dict)
    covariates: list = field(default_factory=COVARIATES.copy)

    def but(self, **changes):
        cls = getattr(skeif, self.estimand)
        own = {name: changes.pop(name) for name in cls().get_params() if name in changes}
        return Case(self.estimand, self.parameters | own, self.columns | changes, self.covariates)

    def fit(self, **arguments):
        estimand = getattr(skeif, self.estimand)()
        shared = clone(LEARNERS, safe=False) | {"cv": 3, "random_state": 0}
        shared = {name: shared[name] for name in estimand.get_params() if name in shared}
        estimand.set_params(**shared | self.parameters)
        if self.estimand == "DoseResponseCurve" and "predictions" not in arguments:
            # The spread of its dose is always left to the default learner, which is free to change.
            table = pd.read_csv(FILES / "predictions_curve.csv")
            arguments["predictions"] = table.filter(like="treatment[")
        columns = {name: study()[each] for name, each in ({"y": "y"} | self.columns).items()}
        return estimand.fit(
            study()[self.covariates] if self.covariates else None, **columns | arguments
        )


def binary(name, **changes):
    return Case(name).but(**{"treatment": "treated"} | changes)


def dose(name, **changes):
    return Case(name).but(treatment="dose", y="response", **changes)


def alone(name, **changes):
    return Case(name, covariates=[]).but(**changes)


mu, e, mediator = E(Y, given=(A, X)), E(A, given=X), column("mediator")
tau = mu.at(A, 1) - mu.at(A, 0)
nested = E(E(E(Y, given=(A, mediator, X)).at(A, 1), given=(A, X)).at(A, 0))
slope = E((A - e) * (Y - E(Y, given=X))) / E((A - e) ** 2)
effect = binary("AverageTreatmentEffect")
instrumented = {"treatment": "taken", "instrument": "offered", "y": "earned"}

CROSS_FITTED = {
    "effect": effect,
    "arm_means": binary("PotentialOutcomeMean"),
    "incremental": binary("IncrementalEffect"),
    "partially_linear": binary("PartiallyLinearEffect"),
    "instrumented_slope": binary("PartiallyLinearEffect", **instrumented),
    "conditional_covariance": binary("ExpectedConditionalCovariance"),
    "local_effect": binary("LocalAverageTreatmentEffect", **instrumented),
    "direct_effect": binary("InterventionalDirectEffect", mediator="mediator"),
    "arm_cdf": binary("PotentialOutcomeCDF", at=[0.0, 1.0], outcome_model=Logistic()),
    "quantile_effect": binary("QuantileTreatmentEffect", outcome_model=Logistic()),
    "subgroups": binary("SubgroupEffect", subgroup="region"),
    "modification": binary("EffectModification", modifiers="age"),
    "conditional_effect": binary("ConditionalEffect"),
    "rule": binary("OptimalRuleValue"),
    "importance": Case("VariableImportance"),
    "derivative": dose("AverageDerivative"),
    "shift": dose("ShiftEffect", shift=0.3),
    "curve": dose("DoseResponseCurve", grid=[-0.5, 0.5]),
    "density": alone("AverageDensity"),
    "functional": binary("Functional", expression=E(tau)),
}
LEARNING_NOTHING = {
    "mean": alone("Mean"),
    "covariance": alone("Covariance", treatment="dose"),
    "quantile": alone("Quantile", q=[0.25, 0.5]),
    "cdf": alone("CDF", at=[0.0, 1.0]),
    "tail_mean": alone("TailMean", threshold=0.5),
    "conditional_mean": alone("ConditionalMean", treatment="arm"),
    "conditional_cdf": alone("ConditionalCDF", treatment="treated", at=0.5),
}
PLAIN = CROSS_FITTED | LEARNING_NOTHING
REPEATED = {f"{name}_repeated": case.but(n_repeats=2) for name, case in CROSS_FITTED.items()}
WITH_ARMS = {
    name: PLAIN[name]
    for name in (
        "effect",
        "arm_means",
        "incremental",
        "local_effect",
        "direct_effect",
        "arm_cdf",
        "quantile_effect",
        "subgroups",
        "modification",
        "conditional_effect",
        "rule",
    )
}
WITHOUT_TMLE = ("importance", "curve")
THREE_ARMS = {
    f"{name}_three_arms": PLAIN[name].but(treatment="arm")
    for name in ("effect", "arm_means", "conditional_effect", "rule")
}
MISSING = {"effect_missing": effect.but(y="reported", missing="adjust")}
POOLED = {f"{name}_pooled": case.but(pool=True) for name, case in WITH_ARMS.items()}

RESULTS = {
    **PLAIN,
    **REPEATED,
    **THREE_ARMS,
    **MISSING,
    **POOLED,
    **{
        f"{name}_{method}": case.but(method=method)
        for name, case in CROSS_FITTED.items()
        for method in ("estimating_equation", "tmle")
        if method != "tmle" or name not in WITHOUT_TMLE
    },
    **{
        f"{name}_survey": case.but(sample_weight="weight", clusters="village")
        for name, case in PLAIN.items()
    },
    **{f"{name}_calibrated": case.but(calibrate=True) for name, case in WITH_ARMS.items()},
    **{
        f"{name}_known": PLAIN[name].but(propensity="propensity")
        for name in ("effect", "incremental", "quantile_effect", "rule")
    },
    "effect_weighted": effect.but(sample_weight="weight"),
    "effect_clustered": effect.but(clusters="village"),
    "effect_weighted_tmle": effect.but(sample_weight="weight", method="tmle"),
    "effect_on_treated": effect.but(population="treated"),
    "effect_on_treated_tmle": effect.but(population="treated", method="tmle"),
    "effect_clipped": effect.but(clip=0.35),
    "effect_reference": effect.but(treatment="arm", reference="low"),
    "effect_three_arms_tmle": effect.but(treatment="arm", method="tmle"),
    "effect_missing_tmle": MISSING["effect_missing"].but(method="tmle"),
    "effect_one_fold": effect.but(cv=1),
    "effect_ratio": effect.but(y="event", contrast="ratio", outcome_model=Logistic()),
    "effect_odds_ratio": effect.but(y="event", contrast="odds_ratio", outcome_model=Logistic()),
    "effect_scikit_learn": effect.but(
        outcome_model=LinearRegression(),
        propensity_model=LogisticRegression(solver="newton-cholesky", tol=1e-12),
    ),
    "arm_means_missing": PLAIN["arm_means"].but(y="reported", missing="adjust"),
    "functional_on_treated": binary("Functional", expression=E(A * tau) / E(A)),
    "functional_slope": dose("Functional", expression=slope),
    "functional_quantile": alone("Functional", expression=E(0.6 * quantile(Y, 0.75) >= Y)),
    "functional_density": alone("Functional", expression=E(density(Y))),
    "functional_nested": Case(
        "Functional", {"expression": nested}, {"treatment": "treated"}, [*COVARIATES, "mediator"]
    ),
}

TABLES = {
    **CROSS_FITTED,
    **MISSING,
    **{
        name: RESULTS[name]
        for name in (
            "effect_repeated",
            "importance_repeated",
            "rule_repeated",
            "effect_three_arms",
            "effect_pooled",
            "functional_nested",
        )
    },
}


def fitted_attributes(fit):
    return sorted(name for name in vars(fit) if name.endswith("_") and not name.startswith("_"))


def numbers(fit):
    """What a user reads from a fit, as lists of floats by name."""
    found = {"conf_int": fit.conf_int(), "influence_": fit.influence_[:3]}
    if isinstance(fit, skeif.ConditionalEffect):
        found["predict"] = fit.predict(study()[COVARIATES].head(3))
    for name in fitted_attributes(fit):
        value = getattr(fit, name)
        if name in ("influence_", "result_", "predictions_"):
            continue
        if isinstance(value, skeif.Estimate):
            found |= {name: value.value, f"{name}.stderr": value.stderr}
        elif isinstance(value, pd.DataFrame):
            found |= {
                f"{name}.{key}": each.mean() for key, each in value.select_dtypes("float").items()
            }
        elif isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind == "f":
            found[name] = value
    return {name: np.ravel(value).astype(float).tolist() for name, value in found.items()}


# A fresh fit now treats the zeros apart, so only the stored tables are compared.
MOSTLY_ZERO = {f"{name}_mostly_zero": PLAIN[name] for name in ("derivative", "shift", "curve")}


def fit_mostly_zero(name, predictions):
    case, hours = MOSTLY_ZERO[name], np.maximum(study()["dose"], 0)
    case = case.but(grid=[0.5, 1.0]) if case.estimand == "DoseResponseCurve" else case
    return case.fit(treatment=hours, predictions=predictions)
