"""A table whose rows stay on Dask."""
