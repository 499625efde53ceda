"""The table that describes the observations, joined to them by name."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.io.formats.registry import recognise
from mplnfa_dask.io.found import Options
from mplnfa_dask.io.headings import heads_names, role_of
from mplnfa_dask.io.location import Location
from mplnfa_dask.io.names import as_names, unique_names, warn
from mplnfa_dask.io.source import Source, open_source
from mplnfa_dask.io.tables.numbers import MISSING, integers_if_whole, is_number, parse_cells
from mplnfa_dask.io.tables.table import Table, holds_text, texts
from mplnfa_dask.io.tidy.row_names import name_cells
from mplnfa_dask.io.tidy.sample_names import shorter_names, warn_of_shorter_names
from mplnfa_dask.support.counts import is_unnamed

_TYPES_ROW = re.compile("#(q2|sk):types", re.IGNORECASE)


def read_samples(
    source: Any,
    observations: pd.Index,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each observation, in any order.

    Parameters
    ----------
    source : path, URL or data frame
        Delimited text, xlsx or Parquet, with a header. The names are in the first column, or
        else in the one or two that match `observations` best. An .h5ad or loom file, a Zarr store
        or a GEO series matrix gives its own table of observations, and an R file its data frame.
    observations : pandas.Index
        The names to look up. Unnamed observations are called 0, 1, ….
    sheet, encoding, storage_options
        As in `open_counts`.

    Returns
    -------
    pandas.DataFrame
        Indexed by `observations`, without the column of names. Columns of numbers are numeric and
        the others text, with NaN for missing values. Declared categories stay text.

    Raises
    ------
    InputError
        If an observation has no row, or has rows that disagree.
    """
    options = Options(sheet=sheet, encoding=encoding)
    with open_source(source, options, storage_options, of_counts=False) as opened:
        table = _table(opened).with_index_as_columns()
    header = table.headings
    table.refuse_unnamed(list(range(len(header))))
    key, names, wanted = _keys_to_match(table, observations)
    rows = _match(table, names, wanted, header[key or 0])
    others = [j for j, heading in enumerate(header) if j != key and heading]
    headings = unique_names(as_names(header[j] for j in others), len(others), "column")
    table = replace(table, body=table.body.iloc[rows].reset_index(drop=True))
    columns = dict(zip(headings, _typed_columns(table, others), strict=True))
    return pd.DataFrame(columns, index=table.body.index).set_axis(observations, axis=0)


def stored_samples(location: Location) -> pd.DataFrame:
    """Return the whole table of observations that an AnnData or an xarray store holds."""
    with open_source(location, Options(), of_counts=False) as source:
        table = _table(source)
    assert table.axes is not None
    return table.body.set_axis(table.axes[0], axis=0).set_axis(table.axes[1], axis=1)


def _table(source: Source) -> Table:
    """Return the table that a source is, or the one that its format keeps beside the counts."""
    if source.media == ("table",):
        return source.table
    entry = recognise(source)
    if entry.samples is not None:
        inside = entry.samples(source)
        return _table(inside if isinstance(inside, Source) else source.holding(inside))
    if "table" not in entry.media:
        raise InputError(
            f"{source.label} is {entry.name}, which has no table of samples. Give a CSV file or "
            "a DataFrame."
        )
    return source.table


def _keys_to_match(table: Table, observations: pd.Index) -> tuple[int | None, pd.Index, pd.Index]:
    """Return the column of names if it is one, and its names and the wanted, spelled alike."""
    wanted = _keys(as_names(observations))
    key = _name_column(table, wanted, is_unnamed(observations))
    names = _keys(texts(table.body[key]))
    # Repeats were renamed when the counts were read, which holds in that order only.
    if len(names) == len(wanted) and unique_names(names, len(names), None).equals(wanted):
        return key, wanted, wanted
    if not wanted.isin(names).all() and (joined := _two_keys(table, wanted)) is not None:
        return None, joined, wanted
    if wanted.isin(names).any():
        return key, names, wanted
    for shorter in shorter_names(wanted):
        column = _name_column(table, shorter, unnamed=False)
        if shorter.isin(found := _keys(texts(table.body[column]))).all():
            warn_of_shorter_names(wanted, shorter, table.label)
            return column, found, shorter
    for shorter in shorter_names(names):
        if wanted.isin(shorter).all():
            warn_of_shorter_names(names, shorter, table.label)
            return key, shorter, wanted
    return key, names, wanted


def _two_keys(table: Table, wanted: pd.Index) -> pd.Index | None:
    """Return two columns joined, such as fov and cell_ID, if together they hold every name."""
    headed = (j for j, name in enumerate(table.headings) if heads_names(name) or role_of(name))
    keyed = {*headed, *(j for j in table.body.columns[:50] if holds_text(table.body[j]))}
    # A frame's row numbers must not stand in for a key that has the same values.
    order = sorted(keyed, key=lambda j: (not table.headings[j], j))[:50]
    columns = [_keys(name_cells(table.body[j])) for j in order]
    for mark in re.finditer(r"[\W_]", name := wanted[0]):
        firsts = [cells for cells in columns if name[: mark.start()] in cells]
        for first, second in product(firsts, (c for c in columns if name[mark.end() :] in c)):
            if wanted.isin(joined := first + mark[0] + second).all():
                return joined
    return None


def _keys(names: Iterable[str]) -> pd.Index:
    """Make names that look the same equal: accents composed, and no-break spaces plain."""
    keys = [unicodedata.normalize("NFC", name).replace("\xa0", " ").strip() for name in names]
    return pd.Index(keys, dtype=object)


def _name_column(table: Table, wanted: pd.Index, unnamed: bool) -> int:
    """Return the column that holds the most of the wanted names, the first if there is a tie."""
    header = table.header or []
    # Names that are numbers could match a column of measurements, or the row numbers, by chance.
    are_numbers = unnamed or all(map(is_number, wanted[:100]))
    candidates = list(range(len(header)))
    if are_numbers:
        headed = [j for j in candidates if header[j] and heads_names(header[j])]
        candidates = [*headed, 0] if not header[0] else [0, *headed]
    best, most = candidates[0], 0
    for column in candidates:
        n_matches = int(wanted.isin(_keys(texts(table.body[column]))).sum())
        if n_matches > most:
            best, most = column, n_matches
        if most == len(wanted):
            break
    return best


def _match(table: Table, names: pd.Index, wanted: pd.Index, heading: str) -> np.ndarray:
    """Return the row of each wanted name."""
    is_wanted = names.isin(wanted)
    extra = names[~is_wanted]
    missing = wanted[~wanted.isin(names)]
    if len(missing):
        where = f"column {heading!r}" if heading else "first column"
        instead = f" Its {where} has instead: {first_few(extra)}." if len(extra) else ""
        hint = "Rows are matched by name, never by position."
        if {*map(_letters, missing[:100])} & {*map(_letters, extra)}:
            hint = "Some names differ only in case, punctuation, leading zeros or R's leading X."
        raise InputError(
            f"{len(missing):,} of the {len(wanted):,} observations have no row in {table.label}: "
            f"{first_few(missing)}.{instead} {hint}"
        )
    is_repeat = names.duplicated()
    if (is_repeat & is_wanted).any():
        conflicts = names[is_repeat & is_wanted & ~table.body.duplicated().to_numpy()]
        if len(conflicts):
            raise InputError(
                f"There are several different rows for {first_few(conflicts.unique())} in "
                f"{table.label}. Keep one row for each observation."
            )
        warn(f"Repeated rows of {table.label} were read once: {first_few(names[is_repeat])}.")
    if len(extra):
        warn(
            f"{len(extra):,} of the rows in {table.label} match no observation, and were left "
            f"out: {first_few(extra)}."
        )
    return np.flatnonzero(~is_repeat)[names[~is_repeat].get_indexer(wanted)]


def _letters(name: str) -> str:
    return re.sub(r"^x(?=\d)|[\W_]", "", name.lower()).lstrip("0")


def _typed_columns(table: Table, columns: list[int]) -> list[pd.Series]:
    typed, numeric = {}, {}
    types = next((row for row in table.remarks if _TYPES_ROW.fullmatch(row[0])), None)
    for j in columns:
        column = table.body[j]
        if column.dtype.kind in "iuf":
            plain = isinstance(column.dtype, np.dtype)
            typed[j] = column if plain else pd.Series(column.to_numpy(float, na_value=np.nan))
            continue
        cells = pd.Series(texts(column), dtype=object)
        typed[j] = cells = cells.mask(cells.isin(MISSING))
        is_declared = isinstance(column.dtype, pd.CategoricalDtype) or (
            types is not None and types[j].lower() == "categorical"
        )
        if not is_declared and _holds_numbers(cells, table.headings[j], table.label):
            numeric[j] = cells.to_numpy()
    if numeric:
        # All at once, because one column may show which decimal mark the others use.
        cells = np.stack(list(numeric.values()))
        for j, text, values, is_text in zip(
            numeric, cells, *parse_cells(cells, table.doubtful_marks), strict=True
        ):
            if is_text.any():
                raise InputError(
                    f"{table.label} mixes decimal points and commas, as in {text[is_text][0]!r}."
                )
            typed[j] = pd.Series(integers_if_whole(values))
    return [typed[j] for j in columns]


def _holds_numbers(cells: pd.Series, heading: str, label: str) -> bool:
    distinct = cells.dropna().unique()
    words = [cell for cell in distinct if not is_number(cell)]
    if words and len(distinct) >= 2 * len(words):
        warn(
            f"Column {heading!r} of {label} was read as text because of {first_few(words)}. "
            "For it to be numeric, leave missing values empty or write NA."
        )
    # Codes such as 007 are names.
    return not words and not any(re.fullmatch(r"0\d+", cell) for cell in distinct)
