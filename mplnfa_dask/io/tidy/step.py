"""The one step that takes what any format has found to `Counts`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.io import limits
from mplnfa_dask.io.found import FEATURE_TYPE, Found
from mplnfa_dask.io.location import Location
from mplnfa_dask.io.matrices.lazy import as_dask, is_sparse, rounded
from mplnfa_dask.io.names import are_row_numbers, unique_names, warn
from mplnfa_dask.io.source import Source
from mplnfa_dask.io.tidy.extras import tallies, without_extras
from mplnfa_dask.io.tidy.orientation import look_like_genes, observation_axis, warn_of_orientation
from mplnfa_dask.io.tidy.sample_names import sample_names
from mplnfa_dask.io.tidy.symbols import find_symbols
from mplnfa_dask.support.counts import Counts, is_unnamed


def tidy(found: Found, source: Source, transpose: bool | None, one_sample: bool) -> Counts:
    """Leave out what is not a count, put the observations in rows, and make the names unique."""
    limits.check_shape(found.matrix.shape, sparse=is_sparse(found.matrix))
    for labels, length in zip((found.rows, found.columns), found.matrix.shape, strict=True):
        if labels is not None and len(labels) != length:
            raise InputError(f"{source.label} is damaged: its names do not fit its matrix.")
    if getattr(found.matrix, "format", "") == "coo" and isinstance(source.value, Location):
        limits.check_filling(source.label, found.matrix.shape, listed := found.matrix.nnz)
        found = replace(found, matrix=found.matrix.tocsr())
        if repeats := listed - found.matrix.nnz:
            warn(f"{repeats:,} entries of {source.label} repeat a place, and were added up.")
    if found.observations_in is None and tallies(found.rows):
        found = replace(found, kind="a table of htseq-count", observations_in="columns")
    if not isinstance(source.value, Counts):
        found = without_extras(found, source.label, observation_axis(found, transpose))
    if found.is_table and isinstance(source.value, Location):
        if found.rows is not None and found.rows.dtype == object and (found.rows == "").any():
            row = np.argmax(found.rows == "") + 1
            raise InputError(f"{source.label}: data row {row} has no name.")
        found = _if_one_sample(found, source.location, one_sample)
    warn_of_orientation(found, transpose)
    _warn_of_mixed_types(found, source.label)

    axis, shape = observation_axis(found, transpose), found.matrix.shape
    limits.check_features(shape[1 - axis])
    names = (found.rows, found.columns)
    matrix = as_dask(found.matrix, axis)
    observations = unique_names(names[axis], shape[axis], "observation")
    features = unique_names(names[1 - axis], shape[1 - axis], "feature")
    symbols = find_symbols(found.row_notes if axis else found.column_notes, features)
    for labels, notes in ((found.rows, found.row_notes), (found.columns, found.column_notes)):
        if labels is None or is_unnamed(labels) or not are_row_numbers(labels):
            continue
        if (better := find_symbols(notes, labels)) is not None:
            warn(
                f"Row numbers serve as names in {source.label}, and not {first_few(better, 3)}. "
                "To match by those, save the names without the numbers."
            )
    matrix = rounded(matrix) if source.options.round else matrix
    return Counts(matrix, observations, features, symbols)


def _if_one_sample(found: Found, location: Location, is_allowed: bool) -> Found:
    lists_features = found.observations_in == "columns" or (
        found.rows is not None and (found.columns is None or look_like_genes(found.rows))
    )
    if found.matrix.shape[1] != 1 or not lists_features:
        return found
    if is_allowed:
        return replace(found, columns=sample_names([location.name]), observations_in="columns")
    raise InputError(
        f"{location} holds one sample, with {found.matrix.shape[0]:,} features. Put the files of "
        "all your samples in one folder, and give the path of that folder."
    )


def _warn_of_mixed_types(found: Found, label: str) -> None:
    for notes in (found.row_notes, found.column_notes):
        sizes = pd.Series(notes.get(FEATURE_TYPE, ()), dtype=object).value_counts()
        if len(sizes) > 1:
            listed = ", ".join(f"{size:,} {name}" for name, size in sizes.items())
            warn(f"{label} mixes types of feature, and all were read: {listed}.")
