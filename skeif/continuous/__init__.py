"""Nuisances of a continuous variable, for the estimands and for the calculus.

- `Smoother` reads a regression, and its slope, smoothed along one role.
- `shift_nuisance` and `derivative_nuisance` declare a Riesz representer in one role.
- `density_nuisance` declares the density of one variable.
"""

from skeif.continuous.density import density_nuisance
from skeif.continuous.representers import derivative_nuisance, shift_nuisance
from skeif.continuous.smoothing import Smoother

__all__ = ["Smoother", "density_nuisance", "derivative_nuisance", "shift_nuisance"]
