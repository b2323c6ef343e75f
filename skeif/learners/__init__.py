"""Plain scikit-learn estimators for the nuisances."""
