"""Build DoubleML's models on a `Draw`, hand them skeif's folds, and read their results."""

import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import doubleml
import numpy as np
from doubleml import data as tables
from doubleml.utils import PSProcessorConfig
from sklearn.base import BaseEstimator

from benchmarks.doubleml.laws import Draw

NO_FLOOR = 1e-12


def model_classes() -> dict[str, type]:
    """Every class of the installed DoubleML that can be fitted, and is not a mere learner."""
    found = {}
    for module in pkgutil.walk_packages(doubleml.__path__, "doubleml."):
        if "tests" in module.name.split("."):
            continue
        for name, each in inspect.getmembers(import_module(module.name), inspect.isclass):
            own = each.__module__ == module.name and name[0] != "_" and hasattr(each, "fit")
            if own and not inspect.isabstract(each) and not issubclass(each, BaseEstimator):
                found[name] = each
    return found


CLASSES = model_classes()


@dataclass(frozen=True)
class Learners:
    """What both libraries get. Without `clips`, neither puts a floor under a propensity."""

    regressor: Any = None
    classifier: Any = None
    clips: bool = True

    def __getitem__(self, kinds: str) -> list[Any]:
        """The learners in order: `learners["rc"]` is the regressor and then the classifier."""
        return [self.regressor if kind == "r" else self.classifier for kind in kinds]

    def options(self, cls: type) -> dict[str, Any]:
        off = {
            "clip": None,
            "clipping_threshold": NO_FLOOR,
            "ps_processor_config": PSProcessorConfig(NO_FLOOR),
        }
        taken = () if self.clips else inspect.signature(cls).parameters
        return {name: value for name, value in off.items() if name in taken}


# The data objects.


def flat(data: Draw) -> Any:
    roles = data.roles
    return tables.DoubleMLData(
        data.table, "y", roles["treatment"], data.covariates, roles.get("instrument")
    )


def static_panel(data: Draw) -> Any:
    table = data.table.assign(t=data.table.groupby("id").cumcount())
    return tables.DoubleMLPanelData(table, "y", "d", "t", "id", data.covariates, static_panel=True)


def selected(data: Draw) -> Any:
    table = data.table.assign(s=1.0 * data.table["y"].notna()).fillna({"y": 0.0})
    return tables.DoubleMLSSMData(table, "y", "d", data.covariates, s_col="s")


def changes(data: Draw) -> Any:
    before, after = (data.table[data.table["t"] == t] for t in (1, 2))
    table = before.assign(y=after["y"].to_numpy() - before["y"], d=before["first"] // 2)
    return tables.DoubleMLDIDData(table, "y", "d", data.covariates)


def cross_sections(data: Draw) -> Any:
    table = data.table.assign(d=data.table["first"] // 2, t=data.table["t"] - 1)
    return tables.DoubleMLDIDData(table, "y", "d", data.covariates, t_col="t")


def cohorts(data: Draw) -> Any:
    table = data.table if "id" in data.table else data.table.assign(id=data.table.index)
    table = table.assign(first=table["first"].replace(0, np.inf))
    return tables.DoubleMLPanelData(table, "y", "first", "t", "id", data.covariates)


def running(data: Draw) -> Any:
    table = data.table if "d" in data.table else data.table.assign(d=1 * (data.table["r"] >= 0))
    return tables.DoubleMLRDDData(table, "y", "d", "r", data.covariates)


# The folds.


def same_folds(model: Any, data: Draw, folds: Any) -> None:
    model.set_sample_splitting(folds)


def folds_by_cell(model: Any, data: Draw, folds: Any) -> None:
    """Each comparison has its own units: one cohort, and those never treated."""
    first = data.table.groupby("id")["first"].first().to_numpy()
    for cell in model.modellist:
        used = np.flatnonzero(np.isin(first, [0, cell.g_value]))
        inside = [tuple(np.flatnonzero(np.isin(used, side)) for side in pair) for pair in folds]
        cell.set_sample_splitting(inside)


def own_folds(model: Any, data: Draw, folds: Any) -> None:
    """For a class that takes none, or whose rows are not the table's."""


# The estimates and their standard errors.

Reader = Callable[[Any, Draw], tuple[Any, Any]]


def coefficients(model: Any, data: Draw) -> tuple[Any, Any]:
    return model.coef, model.se


def robust(model: Any, data: Draw) -> tuple[Any, Any]:
    return model.coef[2], model.se[2]


def over_cohorts(model: Any, data: Draw) -> tuple[Any, Any]:
    overall = model.aggregate("group").overall_aggregated_framework
    return overall.thetas, overall.ses


def line(model: Any, data: Draw) -> tuple[Any, Any]:
    return coefficients(model.cate(data.table[["x0"]].assign(one=1.0)[["one", "x0"]]), data)
