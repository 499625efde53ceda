"""Turn a matrix of any kind into a Dask array with observations in rows."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import scipy.sparse
from dask.task_spec import DataNode, Task

from mplnfa_dask.io.matrices.stored import (
    StoredDense,
    StoredSparse,
    sparse_block_rows,
    working_dtype,
)
from mplnfa_dask.support.counts import Matrix, block_entries


def is_sparse(matrix: Any) -> bool:
    """Tell whether `as_dask` will give sparse chunks."""
    return isinstance(matrix, StoredSparse) or scipy.sparse.issparse(
        getattr(matrix, "_meta", matrix)
    )


def as_dask(matrix: Any, axis: int) -> da.Array:
    """Return `matrix` lazily, with its `axis` as the rows."""
    dtype = working_dtype(matrix.dtype)
    meta = (
        scipy.sparse.csr_matrix((0, 0), dtype=dtype)
        if is_sparse(matrix)
        else np.empty((0, 0), dtype)
    )
    if isinstance(matrix, da.Array):
        matrix = matrix.T if axis else matrix
        if type(matrix._meta) is type(meta) and matrix.dtype == dtype and not axis:
            return matrix
        return matrix.map_blocks(_standard_chunk, dtype, meta=meta)

    n, d = matrix.shape[axis], matrix.shape[1 - axis]
    if isinstance(matrix, StoredDense | StoredSparse):
        bounds = matrix.bounds(axis)
        return _rows(bounds, d, meta, lambda start, stop: (matrix.read, axis, start, stop))

    matrix = matrix.T if axis else matrix
    step = max(1, block_entries() // d)
    if is_sparse(matrix):
        matrix, step = scipy.sparse.csr_matrix(matrix, dtype=dtype), sparse_block_rows(d)
    # Slices of a sparse matrix are copies, so nothing later can reorder the user's indices.
    return _rows(
        [*range(0, n, step), n],
        d,
        meta,
        lambda start, stop: (_standard_chunk, DataNode(None, matrix[start:stop]), dtype),
    )


def rounded(matrix: da.Array) -> da.Array:
    """Round to the nearest whole numbers, lazily."""
    return matrix.map_blocks(_round, meta=matrix._meta) if matrix.dtype.kind == "f" else matrix


def at_hand(matrix: Any, axis: int) -> Matrix | None:
    """Return, with `axis` as the rows, all that is in memory or the first rows that are stored.

    A Dask array gives None, because it is never computed while it is opened.
    """
    if isinstance(matrix, da.Array):
        return None
    working_dtype(matrix.dtype)
    if isinstance(matrix, StoredDense | StoredSparse):
        n_rows = min(matrix.shape[axis], 1000, 1 + block_entries() // matrix.shape[1 - axis])
        return matrix.read(axis, 0, n_rows)
    matrix = matrix.T if axis else matrix
    return scipy.sparse.csr_matrix(matrix) if scipy.sparse.issparse(matrix) else matrix


def without(matrix: Any, positions: list[int], axis: int) -> Any:
    """Return a Dask, NumPy or SciPy matrix less some of its rows or columns."""
    if not positions:
        return matrix
    if isinstance(matrix, da.Array):
        # Slices, because Dask's indexing by a list does not handle sparse chunks.
        cuts = pairwise([-1, *sorted(positions), matrix.shape[axis]])
        runs = [slice(before + 1, after) for before, after in cuts if after > before + 1]
        return da.concatenate([matrix[:, run] if axis else matrix[run] for run in runs], axis)
    kept = np.delete(np.arange(matrix.shape[axis]), positions)
    matrix = matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix
    return matrix[:, kept] if axis else matrix[kept]


def _rows(bounds: list[int], d: int, meta: Matrix, call: Callable[[int, int], tuple]) -> da.Array:
    name = f"read-{uuid4().hex}"
    graph = {
        (name, index, 0): Task((name, index, 0), *call(start, stop))
        for index, (start, stop) in enumerate(pairwise(bounds))
    }
    heights = tuple(stop - start for start, stop in pairwise(bounds))
    return da.Array(graph, name, (heights, (d,)), meta=meta)


def _standard_chunk(chunk: Any, dtype: np.dtype) -> Matrix:
    if scipy.sparse.issparse(chunk):
        return scipy.sparse.csr_matrix(chunk, dtype=dtype)
    return np.asarray(chunk.todense() if hasattr(chunk, "todense") else chunk, dtype=dtype)


def _round(chunk: Any) -> Matrix:
    if not scipy.sparse.issparse(chunk):
        return np.rint(chunk)
    chunk = scipy.sparse.csr_matrix(chunk, copy=True)
    chunk.sum_duplicates()
    np.rint(chunk.data, out=chunk.data)
    return chunk
