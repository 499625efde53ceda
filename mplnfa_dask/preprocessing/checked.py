"""Counts that have been checked, and that stay in the workers' memory if they fit."""

from bisect import bisect_left
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from operator import add
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse

from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.execution.backend import Backend
from mplnfa_dask.execution.blocks import Blocks
from mplnfa_dask.groups.rules import MIN_FEATURES_FOR_DEPTH
from mplnfa_dask.io.names import warn
from mplnfa_dask.preprocessing.assembly import cut
from mplnfa_dask.preprocessing.checks import Scan, compact, scan_part, warn_of_logs
from mplnfa_dask.support.counts import Counts, Matrix

_GROWTH = 4
_NEARLY_EMPTY = 10


@dataclass(frozen=True, kw_only=True)
class CheckedCounts(Counts):
    """Counts whose every value is a count.

    Attributes
    ----------
    blocks, unkept : Blocks
        The first may be in memory, while the backend is open. The second never depends on it.
    set_aside : pandas.Series
        The names of the rows that were taken out, indexed by their places in the input.
    """

    blocks: Blocks
    unkept: Blocks
    summary: Scan
    set_aside: pd.Series = field(default_factory=lambda: pd.Series(dtype=object))

    @classmethod
    def of(cls, counts: Counts, backend: Backend, budget: float, block_scale: int = 1) -> Self:
        """Read the counts once, and keep them unless they take more bytes than `budget`."""
        unkept = cut(counts, backend, block_scale)
        blocks, summary = _check_and_keep(counts, unkept, budget)
        warn_of_logs(summary)
        plain = {entry.name: getattr(counts, entry.name) for entry in fields(Counts)}
        return cls(**plain, blocks=blocks, unkept=unkept, summary=summary)

    def without(self, is_empty: np.ndarray) -> Self:
        """Set aside the rows that `is_empty`, of shape (n,), marks, and say so."""
        if not is_empty.any():
            return self
        names, is_used = self.observations[is_empty], ~is_empty
        if is_empty.all():
            raise InputError(
                f"No observation has any counts ({first_few(names)}). Check that these are the "
                "right file and layer."
            )
        warn(
            f"{len(names):,} of the {len(is_empty):,} observations had no counts, and got no "
            f"cluster: {first_few(names)}."
        )
        unkept = _only(self.unkept, is_used)
        view = unkept.to_dask(self.shape[1], self.matrix.dtype)
        return replace(
            self,
            matrix=da.Array(view.dask, view.name, view.chunks, meta=self.matrix._meta),
            observations=self.observations[is_used],
            sources=None if self.sources is None else self.sources[is_used],
            read_table=lambda: self.table[is_used],
            blocks=_only(self.blocks, is_used),
            unkept=unkept,
            summary=replace(self.summary, totals=self.summary.totals[is_used]),
            set_aside=pd.Series(names, np.flatnonzero(is_empty)),
        )


def are_zeros_data(is_normalised: bool, n_features: int, totals: np.ndarray) -> bool:
    """Tell whether a row of zeros is no failure, as among a few features with low counts."""
    is_narrow = not is_normalised and n_features < MIN_FEATURES_FOR_DEPTH
    return is_narrow and bool(min(totals[totals > 0], default=0) <= _NEARLY_EMPTY)


def _check_and_keep(counts: Counts, blocks: Blocks, budget: float) -> tuple[Blocks, Scan]:
    """Keep and scan the blocks in waves, for as long as those read so far suggest that all fit."""
    bounds, n_blocks = blocks.bounds, len(blocks.keys)
    # A wave that ended within a chunk would leave the next to read that chunk again.
    ends = np.flatnonzero(np.isin(bounds, np.cumsum(counts.matrix.chunks[0]))).tolist()
    held: list[Blocks] = []
    scans: list[Scan] = []
    start, n_bytes, n_rows = 0, 0, budget / (4 * counts.shape[1])
    while start < n_blocks and n_bytes * bounds[-1] <= budget * bounds[start]:
        wanted = max(bisect_left(bounds, bounds[start] + n_rows), start + blocks.backend.n_threads)
        stop = ends[bisect_left(ends, min(wanted, n_blocks))]
        held.append(_between(blocks, start, stop).map("load", _pack).keep().map("load", _unpack))
        scans.append(scan_part(counts, held[-1]))
        start, n_bytes = stop, n_bytes + scans[-1].n_bytes
        n_rows = bounds[stop] * _GROWTH
    if start == n_blocks and n_bytes <= budget:
        graph = {key: value for wave in held for key, value in wave.graph.items()}
        keys = [key for wave in held for key in wave.keys]
        return replace(blocks, graph=graph, keys=keys), reduce(add, scans)
    held.clear()
    if start < n_blocks:
        scans.append(scan_part(counts, _between(blocks, start, n_blocks)))
    return blocks, reduce(add, scans)


def _pack(matrix: Matrix) -> Any:
    """SciPy's indices take four bytes, where nearly every count takes one."""
    if not scipy.sparse.issparse(matrix := compact(matrix)):
        return matrix
    indices = matrix.indices.astype(np.min_scalar_type(matrix.shape[1]))
    return (matrix.data, indices, matrix.indptr), matrix.shape


def _unpack(block: Any) -> Matrix:
    return scipy.sparse.csr_matrix(*block) if isinstance(block, tuple) else block


def _between(blocks: Blocks, start: int, stop: int) -> Blocks:
    return replace(blocks, keys=blocks.keys[start:stop], bounds=blocks.bounds[start : stop + 1])


def _only(blocks: Blocks, is_used: np.ndarray) -> Blocks:
    taken = blocks.map("prepare", _take_rows, blocks.alongside(is_used))
    bounds = np.append(0, np.cumsum(is_used))[blocks.bounds]
    keys = [key for key, size in zip(taken.keys, np.diff(bounds), strict=True) if size]
    return replace(taken, keys=keys, bounds=np.unique(bounds).tolist())


def _take_rows(matrix: Matrix, is_used: np.ndarray) -> Matrix:
    return matrix if is_used.all() else matrix[np.flatnonzero(is_used)]
