"""A second implementation of the language, on a table of probabilities. It shares no code with skeif.

A `Twin` holds an expression and the same quantity as a function of the cells' probabilities.
"""

import operator
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skeif import Functional, calculus

LEVELS = {"u": (0, 1), "v": (1, 2), "a": (0, 1, 2), "m": (0, 1), "y": (-1, 0.5, 2)}
SHAPE = tuple(map(len, LEVELS.values()))
# The leading axis holds several distributions at once.
AXES = {name: axis for axis, name in enumerate(LEVELS, start=1)}
CELLS = pd.MultiIndex.from_product(LEVELS.values(), names=LEVELS).to_frame(index=False)

_rng = np.random.default_rng(5)
CELL_OF = _rng.permutation(np.repeat(np.arange(len(CELLS)), 1 + _rng.poisson(1.5, len(CELLS))))
TABLE = CELLS.iloc[CELL_OF].reset_index(drop=True).astype(float)
WEIGHTS = _rng.uniform(0.3, 2, len(TABLE))


@dataclass
class Twin:
    expression: object
    values: object
    axes: tuple = ()
    names_m: bool = False

    def at(self, variable, value):
        value, (axis,) = twin(value), variable.axes
        levels = np.array(list(LEVELS.values())[axis - 1])

        def values(p):
            wanted = np.broadcast_to(np.real(value.values(p)), p.shape)
            nearest = np.abs(wanted[..., None] - levels).argmin(axis=-1)
            return np.take_along_axis(np.broadcast_to(self.values(p), p.shape), nearest, axis)

        moved = self.expression.at(variable.expression, value.expression)
        return _from(moved, values, self, variable, value)


def _from(expression, values, *sources):
    return Twin(expression, values, names_m=any(each.names_m for each in sources))


def twin(value):
    return value if isinstance(value, Twin) else Twin(value, lambda p: value)


def call(function, *arguments, real=False):
    parts, keep = list(map(twin, arguments)), np.real if real else np.asarray
    return _from(
        function(*(part.expression for part in parts)),
        lambda p: 1.0 * function(*(keep(part.values(p)) for part in parts)),
        *parts,
    )


for _name in ("add", "sub", "mul", "truediv", "pow"):
    _function = getattr(operator, _name)
    setattr(Twin, f"__{_name}__", lambda x, y, f=_function: call(f, x, y))
    setattr(Twin, f"__r{_name}__", lambda x, y, f=_function: call(f, y, x))
for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    _function = getattr(operator, _name)
    setattr(Twin, f"__{_name}__", lambda x, y, f=_function: call(f, x, y, real=True))


def _variable(name, expression):
    values = CELLS[name].to_numpy(float).reshape(1, *SHAPE)
    return Twin(expression, lambda p: values, (AXES[name],), name == "m")


U, V = _variable("u", calculus.X["u"]), _variable("v", calculus.X["v"])
A, M = _variable("a", calculus.A), _variable("m", calculus.column("m"))
Y, X = _variable("y", calculus.Y), Twin(calculus.X, None, (1, 2))


def E(target, *given):
    others = tuple(set(AXES.values()) - {axis for each in given for axis in each.axes})

    def values(p):
        return (p * target.values(p)).sum(others, keepdims=True) / p.sum(others, keepdims=True)

    expression = calculus.E(target.expression, [each.expression for each in given])
    return _from(expression, values, target, *given)


def truth(estimand, weights=None):
    """The estimand of the table, and each row's influence, by a complex step toward its cell."""
    weights = np.ones(len(TABLE)) if weights is None else weights / weights.mean()
    p = np.bincount(CELL_OF, weights) / len(TABLE)
    stepped = (p + 1e-30j * (np.eye(len(p)) - p)).reshape(-1, *SHAPE)
    values = np.broadcast_to(estimand.values(stepped), stepped.shape)[:, 0, 0, 0, 0, 0]
    return values[0].real, 1e30 * values.imag[CELL_OF] * weights


def _errors(X, salt, width):
    """A function of the features, with no pattern."""
    X = np.asarray(X, dtype=float)
    seed = zlib.crc32(salt.round(2).tobytes())
    return np.sin(1 + X @ np.random.default_rng(seed).uniform(1, 9, (X.shape[1], width)))


class Regressor(DecisionTreeRegressor):
    """The group means, off by `error` times a function of the features."""

    def __init__(self, error=0.0):
        super().__init__()
        self.error = error

    def predict(self, X, check_input=True):
        salt = np.array([self.n_features_in_], float)
        return super().predict(X) + self.error * _errors(X, salt, 1)[:, 0]


class Classifier(DecisionTreeClassifier):
    def __init__(self, error=0.0):
        super().__init__()
        self.error = error

    def predict_proba(self, X, check_input=True):
        salt = np.array([self.n_features_in_, self.n_classes_], float)
        tilted = super().predict_proba(X) * np.exp(self.error * _errors(X, salt, self.n_classes_))
        return tilted / tilted.sum(axis=1, keepdims=True)


def fit(estimand, error=0.0, weights=None, **options):
    model = Functional(
        estimand.expression, Regressor(error), Classifier(error), cv=1, clip=None, **options
    )
    # A column that the expression does not name would be a covariate.
    table = TABLE if estimand.names_m else TABLE.drop(columns="m")
    return model.fit(table, "y", treatment="a", sample_weight=weights)
