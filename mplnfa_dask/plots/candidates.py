"""The candidates of a search, as the criteria rank them."""

import pandas as pd
import xarray as xr

from mplnfa_dask.storage.layout import models_of


def ranked(result: xr.Dataset, criterion: str) -> pd.DataFrame:
    """Return the candidates that may be picked, best first, with their `gap` to the best."""
    table = models_of(result)
    is_usable = table["status"].isin(["converged", "not_converged"])
    # A lone estimator keeps even a poor fit.
    table = table[is_usable | (table.index == result.attrs["best_candidate"])]
    # Ties are broken as in the search: the first candidate wins.
    table = table.sort_values(criterion, kind="stable", key=lambda values: values.round(4))
    return table.assign(gap=(table[criterion] - table[criterion].iloc[0]).clip(lower=0))
