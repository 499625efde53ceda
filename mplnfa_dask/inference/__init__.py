"""Fitting. Nothing here knows of Dask or files."""
