"""One real data set, and simulators that know their truth."""

from skeif.datasets.continuous import make_continuous_treatment, make_density
from skeif.datasets.discrete import (
    make_binary_treatment,
    make_importance,
    make_instrument,
    make_mediation,
    make_two_groups,
    make_varying_effect,
)
from skeif.datasets.nhefs import load_nhefs
from skeif.datasets.simulation import Simulation
from skeif.datasets.staggered import make_staggered_adoption
from skeif.datasets.strategies import make_time_varying_treatment
from skeif.datasets.times import make_survival

__all__ = [
    "Simulation",
    "load_nhefs",
    "make_binary_treatment",
    "make_continuous_treatment",
    "make_density",
    "make_importance",
    "make_instrument",
    "make_mediation",
    "make_staggered_adoption",
    "make_survival",
    "make_time_varying_treatment",
    "make_two_groups",
    "make_varying_effect",
]
