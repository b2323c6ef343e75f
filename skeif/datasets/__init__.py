"""One real data set, and simulators that know their truth."""

from skeif.datasets.nhefs import load_nhefs

__all__ = ["load_nhefs"]
