"""The derivative of each smooth numpy function, one partial per argument.

A rule uses only arithmetic and ufuncs, so it applies to anything that supports them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

PARTIALS: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda x, y: 1.0, lambda x, y: 1.0),
    np.subtract: (lambda x, y: 1.0, lambda x, y: -1.0),
    np.multiply: (lambda x, y: y, lambda x, y: x),
    np.divide: (lambda x, y: 1 / y, lambda x, y: -x / y**2),
    np.power: (lambda x, y: y * x ** (y - 1), lambda x, y: x**y * np.log(x)),
    np.negative: (lambda x: -1.0,),
    np.positive: (lambda x: 1.0,),
    np.reciprocal: (lambda x: -1 / x**2,),
    np.square: (lambda x: 2 * x,),
    np.sqrt: (lambda x: 0.5 / np.sqrt(x),),
    np.cbrt: (lambda x: 1 / (3 * np.cbrt(x) ** 2),),
    np.exp: (np.exp,),
    np.exp2: (lambda x: np.log(2) * np.exp2(x),),
    np.expm1: (np.exp,),
    np.log: (lambda x: 1 / x,),
    np.log2: (lambda x: 1 / (np.log(2) * x),),
    np.log10: (lambda x: 1 / (np.log(10) * x),),
    np.log1p: (lambda x: 1 / (1 + x),),
    np.logaddexp: (lambda x, y: special.expit(x - y), lambda x, y: special.expit(y - x)),
    np.sin: (np.cos,),
    np.cos: (lambda x: -np.sin(x),),
    np.tan: (lambda x: 1 / np.cos(x) ** 2,),
    np.arcsin: (lambda x: 1 / np.sqrt(1 - x**2),),
    np.arccos: (lambda x: -1 / np.sqrt(1 - x**2),),
    np.arctan: (lambda x: 1 / (1 + x**2),),
    np.arctan2: (lambda x, y: y / (x**2 + y**2), lambda x, y: -x / (x**2 + y**2)),
    np.hypot: (lambda x, y: x / np.hypot(x, y), lambda x, y: y / np.hypot(x, y)),
    np.sinh: (np.cosh,),
    np.cosh: (np.sinh,),
    np.tanh: (lambda x: 1 - np.tanh(x) ** 2,),
    np.arcsinh: (lambda x: 1 / np.sqrt(x**2 + 1),),
    np.arccosh: (lambda x: 1 / np.sqrt(x**2 - 1),),
    np.arctanh: (lambda x: 1 / (1 - x**2),),
    special.expit: (lambda x: special.expit(x) * (1 - special.expit(x)),),
    special.logit: (lambda x: 1 / (x * (1 - x)),),
}
