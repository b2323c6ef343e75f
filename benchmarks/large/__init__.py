"""Tables larger than memory, on a local Dask cluster."""
