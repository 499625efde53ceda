"""Any file that holds one table: delimited text, an Excel workbook or Parquet."""

from collections.abc import Collection

from mplnfa_dask.errors import InputError, require
from mplnfa_dask.io import limits
from mplnfa_dask.io.found import Options, option
from mplnfa_dask.io.location import Location
from mplnfa_dask.io.tables.frames import frame_table
from mplnfa_dask.io.tables.table import Table
from mplnfa_dask.io.tables.text import read_text
from mplnfa_dask.io.tables.workbook import read_workbook
from mplnfa_dask.support.counts import is_unnamed

_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_table(location: Location, members: dict, options: Options, of_counts: bool) -> Table:
    """Read a table in the format that its first bytes, or its `members` as an archive, show."""
    with location.open() as stream:
        start = stream.read(4096)
    if "xl/workbook.xml" in members:
        size = sum(members.values())
        limits.check_size(f"The content of {location}", size, limits.MAX_WORKBOOK_BYTES)
        return read_workbook(location, options.sheet, of_counts)
    if start.startswith(_OLD_EXCEL_SIGNATURE) or is_workbook(members):
        raise InputError(
            f"{location} is an .xls, .xlsb, .ods or password-protected workbook. "
            "Save it as .xlsx or CSV."
        )
    if options.sheet is not None:
        raise InputError(
            f"{option('sheet')} applies to .xlsx workbooks, and {location} is not one."
        )
    if start.startswith(b"PAR1") and b"\0" in start:  # Text may start with the gene PAR1.
        return read_parquet(location)
    return read_text(location, options.encoding, of_counts=of_counts)


def is_workbook(members: Collection[str]) -> bool:
    """Tell whether the members of a zip archive are those of a spreadsheet."""
    return any(name in members for name in ("xl/workbook.xml", "xl/workbook.bin", "content.xml"))


def read_parquet(location: Location) -> Table:
    """Read a Parquet file, or a folder of them."""
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    dataset = parquet.ParquetDataset(location.path, filesystem=location.fs)
    n_rows = sum(fragment.metadata.num_rows for fragment in dataset.fragments)
    limits.check_size(str(location), n_rows * len(dataset.schema), limits.MAX_TABLE_CELLS, "cells")
    frame = dataset.read(use_pandas_metadata=True).to_pandas()
    if frame.empty:
        raise InputError(f"{location} is empty.")
    table = frame_table(frame, str(location))
    # Filtering a DataFrame leaves a nameless integer index, beside the column of real names.
    is_leftover = frame.index.name is None and frame.index.dtype.kind == "i"
    if not is_unnamed(frame.index) and not (is_leftover and frame.dtypes.iloc[0].kind == "O"):
        table = table.with_index_as_columns()
    return Table(table.label, table.header, table.body)
