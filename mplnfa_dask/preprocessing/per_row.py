"""Match what users give for each observation to the rows of the counts."""

from typing import Any

import numpy as np
import pandas as pd

from mplnfa_dask.counts import is_unnamed
from mplnfa_dask.errors import InputError, first_few


def positions_by_name(given: pd.Index, wanted: pd.Index, argument: str) -> np.ndarray | slice:
    """Return the indexer that puts `given` in the order of `wanted`, if both have names."""
    if is_unnamed(given) or is_unnamed(wanted) or given.equals(wanted):
        return slice(None)
    given, wanted = given.astype(str), wanted.astype(str)
    advice = "Use the same names as in the counts, or pass plain values to match by position."
    if not given.is_unique:
        repeated = first_few(given[given.duplicated()])
        raise InputError(f"{argument} repeats the names {repeated}. {advice}")
    positions = given.get_indexer(wanted)
    if len(missing := wanted[positions < 0]):
        raise InputError(f"{argument} has nothing for {first_few(missing)}. {advice}")
    return positions


def in_row_order(values: Any, observations: pd.Index, argument: str) -> pd.DataFrame:
    """Return a table with one row per observation, from a table, a column or an array."""
    if hasattr(values, "to_pandas"):
        values = values.to_pandas()
    if not isinstance(values, pd.DataFrame | pd.Series | dict):
        if np.ndim(values) not in (1, 2):
            raise InputError(f"{argument} must have shape (n,) or (n, p), not {np.shape(values)}.")
        values = values if isinstance(values, list | pd.Categorical) else np.asarray(values)
    table = pd.DataFrame(values).infer_objects()
    table = table.iloc[positions_by_name(table.index, observations, argument)]
    if len(table) != len(observations):
        raise InputError(
            f"{argument} has {len(table)} rows, but the counts have {len(observations)} "
            "observations. Give one row for each."
        )
    return table
