"""The columns that a source keeps beside its counts, such as an AnnData's ``obs``."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from mplnfa_dask.errors import InputError, first_few, warn
from mplnfa_dask.io.formats.registry import recognise
from mplnfa_dask.io.found import Options
from mplnfa_dask.io.names import as_names, unique_names
from mplnfa_dask.io.source import Source, open_source
from mplnfa_dask.io.tables.numbers import are_long_ids
from mplnfa_dask.io.tables.row_names import name_cells
from mplnfa_dask.io.tables.table import texts
from mplnfa_dask.support.counts import SOURCE, Counts, is_unnamed

_MOST_NAMES = 50


def own_columns(counts: Counts, names: Sequence[str], argument: str) -> pd.DataFrame:
    """Return columns of the data's own table, or raise an error that names the `argument`."""
    if counts.sources is not None and list(names) == [SOURCE]:
        return pd.DataFrame({SOURCE: counts.sources}, counts.observations)
    if missing := [name for name in names if name not in counts.table]:
        raise InputError(
            f"{argument} names the column {first_few(missing)}, which the counts do not come with. "
            f"They have {first_few(counts.table, 20) or 'none'}. Pass the values themselves."
        )
    return counts.table[list(names)]


def samples_in(counts: Counts, *headings: Any) -> Iterator[pd.Series]:
    """Yield what may be each row's sample: its source, and its own columns under the `headings`."""
    if counts.sources is not None:
        yield pd.Series(counts.sources, name=SOURCE)
    yield from (counts.table[name] for name in (*headings, SOURCE) if name in counts.table)


def with_columns(table: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """Add columns by position. One whose heading has other values already is called original_…."""
    columns = {str(name): values for name, values in table.items()}
    for name, values in more.rename(columns=str).set_axis(table.index).items():
        while not (old := columns.setdefault(name, values)).equals(values):
            if (name_cells(old) == name_cells(values)).all():
                break
            name = f"original_{name}"
    return pd.DataFrame(columns, table.index, copy=False)


def named_or_given(counts: Counts, given: Any, argument: str) -> Any:
    """Return the columns that a name or a list of names stands for, and other values unchanged."""
    if isinstance(given, str):
        return own_columns(counts, [given], argument)
    if isinstance(given, pd.DataFrame | pd.Series) and not is_unnamed(given.index):
        if given.index.equals(counts.observations):
            return given
        names = as_names(given.index)
        is_by_row = not names.is_unique or as_names(counts.observations).isin(names).any()
        for samples in map(as_names, () if is_by_row else samples_in(counts, given.index.name)):
            if samples.isin(names).any():
                if missing := first_few(samples.difference(names)):
                    raise InputError(f"{argument} has no row for the sample {missing}. Add it.")
                return given.iloc[names.get_indexer(samples)].set_axis(counts.observations)
    is_list = isinstance(given, list | tuple) and 0 < len(given) <= _MOST_NAMES
    if not is_list or not all(isinstance(name, str) for name in given):
        return given
    may_be_values = len(given) == counts.shape[0] or len(set(given)) < len(given)
    if may_be_values and not all(name in counts.table for name in given):
        return given
    return own_columns(counts, given, argument)


def read_own_table(
    given: Any,
    observations: pd.Index,
    transpose: bool | None,
    name: str | None = None,
    is_wanted: Callable[[Any], bool] | None = None,
) -> pd.DataFrame:
    """Return a source's columns row for row, with `name` as its source unless it has that."""
    with open_source(given, Options(wants_column=is_wanted), of_counts=False) as source:
        table = _stored(source, observations)
    if table is None or table.columns.empty:
        table = None  # To match the rows would unpack all their names for nothing.
    elif not (is_unnamed(observations) or table.index.equals(observations)):
        stored = as_names(unique_names(table.index, len(table), None))
        rows = stored.get_indexer(as_names(observations))
        table = table.iloc[rows] if (rows >= 0).all() else None
    if table is None or len(table) != len(observations) or (is_unnamed(observations) and transpose):
        table = pd.DataFrame(index=observations)
    headings = unique_names(as_names(table.columns), table.shape[1], None)
    table = table.set_axis(headings, axis=1).set_axis(observations).copy()
    for heading, values in table.items():
        if are_long_ids(values):
            values = pd.Series(texts(values), values.index, object)
        if pd.api.types.is_string_dtype(values.dtype):
            # Lists cannot be compared, and stores have no other way to say that a text is missing.
            values = values.map(lambda x: ", ".join(map(str, x)) if is_list_like(x) else x)
            table[heading] = values.mask(values.isin([""]))
    return table if name is None or SOURCE in table else table.assign(**{SOURCE: name})


def _stored(source: Source, observations: pd.Index) -> pd.DataFrame | None:
    if isinstance(source.value, xr.DataArray | xr.Dataset):
        return _beside_array(source.value, observations)
    # In a plain file, a table is the counts themselves.
    if {"table", "folder"} & {*source.media} or (read := recognise(source).samples) is None:
        return None
    with suppress(InputError):  # A store that has none.
        table = read(source)
        return _stored(table, observations) if isinstance(table, Source) else table
    return None


def _beside_array(data: xr.DataArray | xr.Dataset, observations: pd.Index) -> pd.DataFrame | None:
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    dims = sorted(data.dims, key=lambda dim: dim != "observation")
    for dim in (dim for dim in dims if data.sizes[dim] == len(observations)):
        columns = {k: v.values for k, v in variables.items() if v.dims == (dim,) and k != dim}
        return pd.DataFrame(columns, data.get_index(dim))
    return None


def joined_table(
    readers: Sequence[Callable[..., pd.DataFrame] | None],
    sizes: Sequence[int],
    sources: pd.Categorical,
    is_wanted: Callable[[Any], bool] | None = None,
) -> pd.DataFrame:
    """Stack the sources' tables. A column that a source lacks is missing in its rows."""
    tables = [
        read(is_wanted).reset_index(drop=True) if read else pd.DataFrame(index=range(size))
        for read, size in zip(readers, sizes, strict=True)
    ]
    table = pd.concat(tables, ignore_index=True)
    for name in {name for own in tables for name in own if own[name].dtype == "category"}:
        orders = [own[name].astype("category").cat.categories for own in tables if name in own]
        levels = dict.fromkeys(x for order in sorted(orders, key=len, reverse=True) for x in order)
        is_sorted = all(order.is_monotonic_increasing for order in orders)
        table[name] = pd.Categorical(table[name].astype(object), None if is_sorted else [*levels])
    if SOURCE in table:
        warn(f"The sources' own column {SOURCE!r} is called 'original_source' here.")
    return with_columns(pd.DataFrame({SOURCE: sources}), table)
