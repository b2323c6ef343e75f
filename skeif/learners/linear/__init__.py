"""Linear and logistic regression that fit all the folds of a cross-fit together."""
