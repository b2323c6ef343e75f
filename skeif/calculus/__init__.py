"""Write an estimand down, and let calculus find its influence function."""

from skeif.calculus.numerical import gateaux

__all__ = ["gateaux"]
