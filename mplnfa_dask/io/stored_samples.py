"""The table of observations that an AnnData or an xarray store keeps beside its counts."""

import pandas as pd
import xarray as xr

from mplnfa_dask.errors import InputError, require
from mplnfa_dask.io.annotated import is_anndata
from mplnfa_dask.io.labelled import open_zarr
from mplnfa_dask.io.location import Location
from mplnfa_dask.io.stored import Node


def stored_samples(location: Location) -> pd.DataFrame | None:
    """Return the table in an .h5ad file or a Zarr store, or None for any other file."""
    is_zarr = location.is_zarr()
    if not is_zarr and not location.name.endswith(".h5ad"):
        return None
    with (open_zarr(location) if is_zarr else Node(location)).open() as root:
        if hasattr(root, "keys") and is_anndata(root):
            return require("anndata.io", "anndata", "Reading an AnnData").read_elem(root["obs"])
        if is_zarr and hasattr(root, "keys"):
            store = location.zarr_store(read_only=True)
            group = xr.open_zarr(store, consolidated=False, mask_and_scale=False, chunks=None)
            columns = [name for name in group if group[name].dims == ("observation",)]
            if columns:
                return group[columns].to_dataframe()
    raise InputError(
        f"{location} holds no table of samples: neither an AnnData's obs, nor variables along the "
        'dimension "observation". Give a CSV instead.'
    )
