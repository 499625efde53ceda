"""Counts that have been checked, and that stay in the workers' memory if they fit."""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial, reduce
from operator import add
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse

from mplnfa_dask.clustering.rules import MIN_FEATURES_FOR_DEPTH
from mplnfa_dask.errors import InputError, first_few, warn
from mplnfa_dask.parallel.backend import Backend
from mplnfa_dask.parallel.blocks import Blocks, within_blocks
from mplnfa_dask.preprocessing.assembly import cut
from mplnfa_dask.preprocessing.checks import Scan, compact, scan_part, warn_of_logs
from mplnfa_dask.support.counts import Counts, Matrix
from mplnfa_dask.support.packed_names import unpacked
from mplnfa_dask.support.progress import Progress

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
    def of(
        cls,
        counts: Counts,
        backend: Backend,
        budget: float,
        block_scale: int = 1,
        with_totals: bool = True,
        progress: Progress | None = None,
        packs: bool = True,
    ) -> Self:
        """Read the counts once, and keep them unless they take more bytes than `budget`.

        A caller that keeps all blocks itself saves a copy by turning `packs` off.
        """
        unkept, progress = cut(counts, backend, block_scale), progress or Progress()
        progress.begin_pass("Reading the counts", unkept.bounds)
        scan = partial(scan_part, counts, with_totals=with_totals, progress=progress)
        blocks, summary = _check_and_keep(counts, unkept, budget, scan, packs)
        warn_of_logs(summary)
        plain = {entry.name: getattr(counts, entry.name) for entry in fields(Counts)}
        plain["read_table"] = counts.read_table and counts.read_columns
        return cls(**plain, blocks=blocks, unkept=unkept, summary=summary)

    @property
    def is_empty(self) -> np.ndarray:
        """Whether each row has no count at all, of shape (n,)."""
        is_empty = np.zeros(self.shape[0], bool)
        is_empty[self.summary.empty_rows] = True
        return is_empty

    def without(self, is_empty: np.ndarray, others: Mapping[str, np.ndarray] | None = None) -> Self:
        """Set aside the rows that `is_empty`, of shape (n,), marks, and say so.

        `others` marks further rows, under what the message is to call them.
        """
        names, n = self.observations[is_empty], len(is_empty)
        if is_empty.all():
            raise InputError(
                f"No observation has any counts ({first_few(names)}). Check that these are the "
                "right file and layer."
            )
        if len(names):
            warn(
                f"{len(names):,} of the {n:,} observations had no counts, and got no cluster: "
                f"{first_few(names)}."
            )
        found = {
            kind: marks for kind, own in (others or {}).items() if (marks := own & ~is_empty).any()
        }
        if not found:
            return self._only(~is_empty) if len(names) else self
        listed = " and ".join(f"{marks.sum():,} {kind}" for kind, marks in found.items())
        warn(
            f"Of the {n:,} observations, {listed} were set aside, and got no cluster. To keep "
            "them, cluster with --remove none (remove=[] in Python)."
        )
        rest = self._only(~np.any([is_empty, *found.values()], axis=0))
        return replace(rest, summary=scan_part(rest, rest.blocks, True, Progress()))

    def with_covariates(self, is_complete: np.ndarray) -> Self:
        """Set aside the rows that lack a covariate, say so, and sum the others again."""
        names = self.observations[~is_complete]
        if not is_complete.any():
            raise InputError("Every observation lacks a covariate. Leave out the emptiest ones.")
        warn(
            f"{len(names):,} of the {len(is_complete):,} observations lack a covariate, and were "
            f"left out: {first_few(names)}."
        )
        rest = self._only(is_complete)
        return replace(rest, summary=scan_part(rest, rest.blocks, True, Progress()))

    def _only(self, is_used: np.ndarray) -> Self:
        unkept, is_zero = _only(self.unkept, is_used), self.is_empty
        view = unkept.to_dask(self.shape[1], self.matrix.dtype)
        return replace(
            self,
            matrix=da.Array(view.dask, view.name, view.chunks, meta=self.matrix._meta),
            observations=self.observations[is_used],
            sources=None if self.sources is None else self.sources[is_used],
            read_table=lambda is_wanted=None: self.read_columns(is_wanted)[is_used],
            blocks=_only(self.blocks, is_used),
            unkept=unkept,
            summary=replace(
                self.summary,
                totals=totals[is_used] if len(totals := self.summary.totals) else totals,
                empty_rows=np.flatnonzero(is_zero[is_used]),
            ),
            set_aside=pd.Series(unpacked(self.observations[~is_used]), np.flatnonzero(~is_used)),
        )


def are_zeros_data(is_normalised: bool, n_features: int, least_total: float) -> bool:
    """Tell whether a row of zeros is no failure, as among a few features with low counts."""
    is_narrow = not is_normalised and n_features < MIN_FEATURES_FOR_DEPTH
    return is_narrow and not _NEARLY_EMPTY < least_total < np.inf


def _check_and_keep(
    counts: Counts, blocks: Blocks, budget: float, scan: Callable[[Blocks], Scan], packs: bool
) -> tuple[Blocks, Scan]:
    """Keep and scan the blocks in waves, for as long as those read so far suggest that all fit."""
    bounds, n_blocks = blocks.bounds, len(blocks.keys)
    held: list[Blocks] = []
    scans: list[Scan] = []
    start, n_bytes, n_rows = 0, 0, budget / (4 * counts.shape[1])
    while start < n_blocks and n_bytes * bounds[-1] <= budget * bounds[start]:
        wanted = max(bisect_left(bounds, bounds[start] + n_rows), start + blocks.backend.n_threads)
        stop = blocks.end_of_chunk(wanted)
        wave = blocks.between(start, stop).map("load", _pack if packs else compact)
        held.append(wave.keep().map("load", _unpack))
        scans.append(scan(held[-1]))
        start, n_bytes = stop, n_bytes + scans[-1].n_bytes
        n_rows = bounds[stop] * _GROWTH
    if start == n_blocks and n_bytes <= budget:
        graph = {key: value for wave in held for key, value in wave.graph.items()}
        keys = [key for wave in held for key in wave.keys]
        return replace(blocks, graph=graph, keys=keys, shares_chunk=()), reduce(add, scans)
    held.clear()
    if start < n_blocks:
        scans.append(scan(blocks.between(start, n_blocks)))
    return blocks, reduce(add, scans)


def _pack(matrix: Matrix) -> Any:
    """SciPy's indices take four bytes, where nearly every count takes one."""
    if not scipy.sparse.issparse(matrix := compact(matrix)):
        return matrix
    indices = matrix.indices.astype(np.min_scalar_type(matrix.shape[1]))
    return (matrix.data, indices, matrix.indptr), matrix.shape


def _unpack(block: Any) -> Matrix:
    if not isinstance(block, tuple):
        return block
    (values, indices, bounds), shape = block
    return scipy.sparse.csr_matrix((values, indices.astype(bounds.dtype), bounds), shape)


def _only(blocks: Blocks, is_used: np.ndarray) -> Blocks:
    unused = within_blocks(np.flatnonzero(~is_used), blocks.bounds)
    taken = blocks.map("prepare", _without_rows, blocks.each(unused))
    bounds = blocks.bounds - np.cumsum([0, *map(len, unused)])
    keys = [key for key, size in zip(taken.keys, np.diff(bounds), strict=True) if size]
    return replace(taken, keys=keys, bounds=np.unique(bounds).tolist())


def _without_rows(matrix: Matrix, unused: np.ndarray) -> Matrix:
    return matrix[np.delete(np.arange(matrix.shape[0]), unused)] if len(unused) else matrix
