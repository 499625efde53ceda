"""Running work over row blocks, in this process or on a Dask cluster."""
