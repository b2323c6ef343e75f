"""How the rows were sampled, and the folds, resamples and covariance that follow from it."""
