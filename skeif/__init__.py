"""scikit-learn estimators built on efficient influence functions."""

__version__ = "0.1.0"
