"""GEO's series matrices: lines about the series and its samples, and then a table."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice, takewhile

import pandas as pd

from mplnfa_dask.errors import InputError
from mplnfa_dask.io.formats.registry import Format
from mplnfa_dask.io.found import Found
from mplnfa_dask.io.limits import MAX_GEO_FIELDS
from mplnfa_dask.io.source import Source
from mplnfa_dask.io.tables.text import read_lines, read_text
from mplnfa_dask.io.tidy.columns import split_table

_FIELDS = ("geo_accession", "title", "source_name", "description", "characteristics")
_START = re.compile(r'"?!(series|sample)_', re.IGNORECASE)


def _is_remark(line: str) -> bool:
    return line.startswith(("!", '"!')) or not line.strip(' \t\r\n,;"')


def _read(source: Source) -> Found:
    def table_lines(lines: Iterator[str]) -> Iterator[str]:
        table = (line for line in lines if not _is_remark(line))
        if len(first := list(islice(table, 2))) < 2:
            raise InputError(
                f"{source.label} is a GEO series matrix without values, as is usual for "
                "sequencing. Download the counts from the supplementary files of the series; this "
                "file can be their table of samples (--samples)."
            )
        return chain(first, table)

    table = read_text(source.file, source.options.encoding, of_counts=True, select=table_lines)
    return split_table(table, of_features=True)


def _samples(source: Source) -> pd.DataFrame:
    """Return the accession, title, source, descriptions and characteristics of each sample."""
    encoding = source.options.encoding
    remarks = read_lines(source.file, encoding, lambda lines: list(takewhile(_is_remark, lines)))
    columns: dict[tuple[str, int], dict[int, str]] = {}
    seen: Counter[tuple[str, int]] = Counter()
    for key, *cells in filter(None, csv.reader(remarks, delimiter="\t")):
        field = re.sub(r"^!Sample_|_ch1$", "", key)
        for position, cell in enumerate(cells if field in _FIELDS else ()):
            name, colon, value = cell.partition(": ")
            if not (colon and (field == "characteristics" or name == "Library name")):
                name, value = field, cell
            if cell:  # A sample may have a key twice, and each goes to a column of its own.
                columns.setdefault((name, seen[name, position]), {})[position] = value
                seen[name, position] += 1
    if not 0 < len(columns) <= MAX_GEO_FIELDS:
        problem = "has too many fields for each sample" if columns else "describes no samples"
        raise InputError(f"{source.label} is a GEO series matrix that {problem}.")
    frame = pd.DataFrame(dict(enumerate(columns.values())), dtype=object).sort_index()
    return frame.set_axis([name for name, _ in columns], axis=1).reset_index(drop=True)


FORMATS = [
    Format(
        "a GEO series matrix",
        ("file",),
        lambda source: _START.match(source.text_start),
        _read,
        samples=_samples,
    )
]
