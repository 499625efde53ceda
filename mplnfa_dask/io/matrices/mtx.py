"""The numbers of a Matrix Market file, exactly as they are written.

SciPy's reader stops at the first character that it does not expect, and so takes 1e+05 for 1.
"""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from mplnfa_dask.errors import InputError
from mplnfa_dask.io import limits
from mplnfa_dask.io.location import Location
from mplnfa_dask.io.packing import unpacked
from mplnfa_dask.io.tables.numbers import integers_if_whole
from mplnfa_dask.support.counts import Matrix

_PIECE_CHARACTERS = 2**23


def read_mtx(location: Location, encoding: str) -> Matrix:
    """Return a sparse matrix, or a dense one if the file lists every entry."""
    with unpacked(location) as stream, io.TextIOWrapper(stream, encoding, "replace") as text:
        banner, sizes = _read_head(text, location)
        is_sparse, is_symmetric = banner[2] == "coordinate", banner[4] == "symmetric"
        shape = (sizes[0], sizes[1])
        limits.check_shape(shape, sparse=is_sparse)
        width = (2 if banner[3] == "pattern" else 3) if is_sparse else 1
        parts = [_split(piece, shape, location) for piece in _pieces(text, width, location)]
    n_dense = shape[0] * (shape[0] + 1) // 2 if is_symmetric else shape[0] * shape[1]
    n_declared, n_found = sizes[2] if is_sparse else n_dense, sum(len(part[0]) for part in parts)
    if n_found != n_declared:
        raise InputError(
            f"{location} declares {n_declared:,} entries but holds {n_found:,}. "
            "It is damaged or incomplete."
        )
    if not parts:
        return scipy.sparse.coo_matrix(shape, dtype=np.int64)
    values, *places = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    if not is_sparse and not is_symmetric:
        return values.reshape(shape, order="F")
    # A symmetric file lists the lower triangle, column by column.
    rows, columns = places or np.triu_indices(shape[0])
    if is_symmetric:
        mirrored = rows != columns
        values = np.append(values, values[mirrored])
        rows, columns = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])
    matrix = scipy.sparse.coo_matrix((values, (rows, columns)), shape=shape)
    return matrix if is_sparse else matrix.toarray()


def _read_head(text: Any, location: Location) -> tuple[list[str], list[int]]:
    banner: list[str] = []
    size = 0
    while line := text.readline(limits.MAX_LINE_BYTES):
        size += len(line)
        limits.check_size(f"The comments of {location}", size, limits.MAX_LINE_BYTES)
        banner = banner or line.lower().split()
        if line.strip() and not line.lstrip().startswith("%"):
            break
    is_known = (
        len(banner) >= 5
        and banner[2] in ("coordinate", "array")
        and banner[3] != "complex"
        and banner[4] in ("general", "symmetric")
    )
    if not is_known:
        raise InputError(f"{location} starts with {' '.join(banner)[:80]!r}, which counts cannot.")
    sizes = _numbers(line)
    fits = len(sizes) == 2 + (banner[2] == "coordinate") and all(map(float.is_integer, sizes))
    if not fits or (banner[4] == "symmetric" and sizes[0] != sizes[1]):
        raise InputError(f"{location} must give its size after its comments, not {line[:80]!r}.")
    return banner, list(map(int, sizes))


def _pieces(text: Any, width: int, location: Location) -> Iterator[np.ndarray]:
    size = 0
    while piece := text.read(_PIECE_CHARACTERS):
        rest = text.readline(limits.MAX_LINE_BYTES + 1)
        size += len(piece) + len(rest)
        limits.check_size(f"A line of {location}", len(rest), limits.MAX_LINE_BYTES)
        limits.check_size(f"The text of {location}", size, limits.MAX_TEXT_BYTES)
        if (piece := (piece + rest).rstrip("\x1a")).isspace():
            continue
        try:
            numbers = np.loadtxt(io.StringIO(piece), comments="%", ndmin=2)
        except ValueError:
            numbers = np.empty((0, 0))
        if numbers.shape[1] != width:
            lines = (line for line in piece.splitlines() if len(_numbers(line)) not in (0, width))
            raise InputError(
                f"{location} has the line {next(lines, '')[:80]!r} where {width} plain numbers "
                "belong. It may be damaged or incomplete."
            )
        yield numbers


def _numbers(line: str) -> list[float]:
    """Return the numbers of a line. Text gives more than any line may have."""
    try:
        return [float(field) for field in line.partition("%")[0].split()]
    except ValueError:
        return [np.nan] * 4


def _split(numbers: np.ndarray, shape: tuple[int, int], location: Location) -> list[np.ndarray]:
    """Return the values, followed by their rows and columns from 0 if the file gives them."""
    if numbers.shape[1] == 1:
        return [integers_if_whole(numbers[:, 0])]
    places = numbers[:, :2]
    is_inside = ((places >= 1) & (places <= shape) & (places == np.rint(places))).all(axis=1)
    if not is_inside.all():
        row, column = places[is_inside.argmin()]
        raise InputError(
            f"{location} has an entry at row {row:.10g}, column {column:.10g}, outside its "
            f"{shape[0]:,} × {shape[1]:,}, which are numbered from 1. It may be damaged."
        )
    values = numbers[:, 2].copy() if numbers.shape[1] == 3 else np.ones(len(numbers))
    return [integers_if_whole(values), *(places.T.astype(np.int32) - 1)]
