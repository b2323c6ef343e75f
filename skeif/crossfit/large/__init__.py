"""The engine's path for a table on Dask: the covariates stay on the workers, and all else here."""
