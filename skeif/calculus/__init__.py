"""Write an estimand down, and let calculus find its influence function."""

from skeif.calculus.expressions import A, E, Expression, X, Y, column, density, quantile
from skeif.calculus.numerical import gateaux

__all__ = ["A", "E", "Expression", "X", "Y", "column", "density", "gateaux", "quantile"]
