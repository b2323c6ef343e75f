"""Nuisances of a continuous variable, for the estimands and for the calculus.

- `Smoother` reads a regression, and its slope, smoothed along one role.
- `riesz_nuisances` declares the representer of a shift or a derivative in one role.
- `density_nuisance` declares the density of one variable.
"""

from skeif.continuous.density import density_nuisance
from skeif.continuous.representers import riesz_nuisances
from skeif.continuous.smoothing import Smoother

__all__ = ["Smoother", "density_nuisance", "riesz_nuisances"]
