"""Match what users give for each observation to the rows of the counts."""

from typing import Any

import numpy as np
import pandas as pd

from mplnfa_dask.counts import is_unnamed, to_dense
from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.io.names import as_names, unique_names, warn


def positions_by_name(given: pd.Index, wanted: pd.Index, argument: str) -> np.ndarray | slice:
    """Return the indexer that puts `given` in the order of `wanted`, if both have names."""
    if given.equals(wanted):
        return slice(None)
    if is_unnamed(given) or is_unnamed(wanted):
        if is_shuffled_range(given) or is_shuffled_range(wanted):
            warn(
                f"{argument} is matched to the counts by position, but one of them has row numbers "
                "in another order as its index. Put both in one order and pass plain values, or "
                "give both an index of names."
            )
        return slice(None)
    # Names that repeat were made unique when the counts were read, which holds in that order only.
    names, wanted = as_names(unique_names(given, len(given), None)), as_names(wanted)
    advice = "Use the same names as in the counts, or pass plain values to match by position."
    if not given.is_unique and not names.equals(wanted):
        repeated = first_few(given[given.duplicated()])
        raise InputError(f"{argument} repeats the names {repeated}. {advice}")
    positions = names.get_indexer(wanted)
    if len(missing := wanted[positions < 0]):
        raise InputError(f"{argument} has nothing for {first_few(missing)}. {advice}")
    return positions


def is_shuffled_range(index: pd.Index) -> bool:
    """Tell whether an index holds 0 to n − 1 out of order, as after sorting a table."""
    return (
        index.dtype.kind in "iu"
        and not index.is_monotonic_increasing
        and index.sort_values().equals(pd.RangeIndex(len(index)))
    )


def in_row_order(values: Any, observations: pd.Index, argument: str) -> pd.DataFrame:
    """Return a table with one row per observation, from a table, a column or an array."""
    if hasattr(values, "to_pandas"):
        values = values.to_pandas()
    columns = values.values() if isinstance(values, dict) else [values]
    has_index = any(isinstance(column, pd.DataFrame | pd.Series) for column in columns)
    try:
        if isinstance(values, dict) and all(map(np.isscalar, columns)):
            table = pd.DataFrame(values, pd.RangeIndex(len(observations)))
        elif has_index or isinstance(values, dict | list | pd.Categorical):
            table = pd.DataFrame(values)
        else:
            table = pd.DataFrame(to_dense(values))
    except ValueError as error:
        raise InputError(f"{argument} must be a table or a column: {error}.") from None
    if has_index:
        table = table.iloc[positions_by_name(table.index, observations, argument)]
    if len(table) != len(observations):
        raise InputError(
            f"{argument} has {len(table)} rows, but the counts have {len(observations)} "
            "observations. Give one row for each."
        )
    return table.infer_objects()
