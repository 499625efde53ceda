"""Blocks of whole rows: how they are cut from chunks, mapped, reduced and drawn from."""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import itemgetter
from typing import Any, Self
from uuid import uuid4

import dask.array as da
import dask.local
import numpy as np
import scipy.sparse
from dask.optimization import cull
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from dask.typing import Key

from mplnfa_dask.inference.rows import Rows, concatenate
from mplnfa_dask.parallel.backend import Backend, Future
from mplnfa_dask.support.counts import Matrix, block_entries, to_dense
from mplnfa_dask.support.progress import Progress

# Turn chunks of any layout into blocks of whole rows that are worth a task each.

# Statistics grow with d, so a block of very few long rows would be smaller than its own result.
_MIN_SPARSE_ROWS = 1024


def choose_bounds(matrix: da.Array, min_blocks: int = 1, scale: int = 1) -> list[int]:
    """Return the first row of each block, and n last. Blocks are `scale` times the usual size.

    Existing chunks are merged or cut, but a block never straddles a cut that it need not.
    """
    n_rows, n_columns = matrix.shape
    target = max(1, block_entries() // n_columns)
    if scipy.sparse.issparse(matrix._meta):
        target = max(target, min(_MIN_SPARSE_ROWS, 16 * target))
    target = min(scale * target, -(-n_rows // min_blocks))

    bounds, start = [0], 0
    for size in matrix.chunks[0]:
        stop = start + size
        if stop - bounds[-1] > 1.5 * target:
            if start > bounds[-1]:
                bounds.append(start)
            n_pieces = max(1, round(size / target))
            bounds += [start + size * piece // n_pieces for piece in range(1, n_pieces)]
        if stop - bounds[-1] >= 0.75 * target:
            bounds.append(stop)
        start = stop
    return bounds if bounds[-1] == n_rows else [*bounds, n_rows]


def regroup(
    matrix: da.Array, bounds: Sequence[int], shrink: Callable[[Any], Any] | None = None
) -> tuple[dict, list]:
    """Return a task graph, and its keys that hold ``matrix[bounds[i]:bounds[i + 1]]``."""
    chunk_keys: Any = matrix.__dask_keys__()
    graph = dict(matrix.__dask_optimize__(matrix.__dask_graph__(), chunk_keys))
    edges = [0, *np.cumsum(matrix.chunks[0]).tolist()]
    name = f"load-{uuid4().hex}"
    keys = []

    def inputs(row: int, start: int, stop: int) -> Iterator[Any]:
        is_shared = edges[row] < start or edges[row + 1] > stop
        for key in chunk_keys[row]:
            chunk = TaskRef(key) if is_shared else inlined(graph, key)
            yield chunk if shrink is None or is_shared else Task(None, shrink, chunk)

    for index, (start, stop) in enumerate(pairwise(bounds)):
        touched = range(bisect_right(edges, start) - 1, bisect_left(edges, stop))
        chunks = List(*(List(*inputs(row, start, stop)) for row in touched))
        cuts = [slice(max(start - edges[row], 0), stop - edges[row]) for row in touched]
        keys.append((name, index))
        graph[name, index] = Task((name, index), _assemble, chunks, cuts)
    return graph, keys


def inlined(graph: dict, key: Any) -> Task | TaskRef:
    """Return the task of `key`, to be run within another, or else a reference to its value."""
    return task if isinstance(task := graph.get(key), Task) else TaskRef(key)


def _rows_of(chunk: Any, cut: slice) -> scipy.sparse.csr_matrix:
    matrix = scipy.sparse.csr_matrix(chunk)
    return matrix if cut.start == 0 and cut.stop >= matrix.shape[0] else matrix[cut]


def _side_by_side(parts: list) -> scipy.sparse.csr_matrix:
    return parts[0] if len(parts) == 1 else scipy.sparse.hstack(parts, format="csr")


def _assemble(chunks: list[list[Any]], cuts: list[slice]) -> Matrix:
    """Join the rows `cuts[i]` of each row of chunks into one matrix."""
    if any(scipy.sparse.issparse(chunk) for row in chunks for chunk in row):
        pieces = [
            _side_by_side([_rows_of(chunk, cut) for chunk in row])
            for row, cut in zip(chunks, cuts, strict=True)
        ]
        if len(pieces) == 1 and pieces[0].has_canonical_format:
            return pieces[0]
        matrix = scipy.sparse.vstack(pieces, format="csr")
        matrix.sum_duplicates()
        return matrix
    rows = zip(chunks, cuts, strict=True)
    return np.ascontiguousarray(np.block([[to_dense(c[cut]) for c in row] for row, cut in rows]))


# A lazy list of row blocks, with the few operations that the package needs on it.

_FAN_IN = 8
_BLOCKS_PER_THREAD_IN_A_WAVE = 4


@dataclass(frozen=True)
class Blocks:
    """One lazy value for each range of rows. Every task is pure, so a lost one is redone.

    Attributes
    ----------
    bounds : list of int
        Block i covers the rows from ``bounds[i]`` up to ``bounds[i + 1]``.
    shares_chunk : tuple of bool
        Whether each block is cut from the same chunk as the next. Empty if none is.
    """

    backend: Backend
    graph: dict
    keys: list[Key]
    bounds: list[int]
    shares_chunk: tuple[bool, ...] = ()

    @classmethod
    def of(
        cls,
        matrix: da.Array,
        backend: Backend,
        min_blocks: int = 1,
        scale: int = 1,
        shrink: Callable[[Any], Any] | None = None,
    ) -> Self:
        """Cut a matrix into blocks of whole rows: NumPy arrays, or CSR where it is sparse.

        Each chunk goes through `shrink` as soon as it is read.
        """
        bounds = choose_bounds(matrix, min_blocks, scale)
        shares_chunk = np.isin(bounds[1:], np.cumsum(matrix.chunks[0]), invert=True)
        return cls(backend, *regroup(matrix, bounds, shrink), bounds, tuple(shares_chunk))

    @property
    def n_rows(self) -> int:
        return self.bounds[-1]

    def between(self, start: int, stop: int) -> Self:
        """Return the blocks from `start` up to `stop`. Their rows keep their numbers."""
        keys, bounds = self.keys[start:stop], self.bounds[start : stop + 1]
        return replace(self, keys=keys, bounds=bounds, shares_chunk=self.shares_chunk[start:stop])

    def end_of_chunk(self, stop: int) -> int:
        """Move the end of a range of blocks on, so that the next range reads no chunk again."""
        while stop <= len(self.shares_chunk) and self.shares_chunk[stop - 1]:
            stop += 1
        return min(stop, len(self.keys))

    def alongside(self, values: np.ndarray | da.Array) -> Self:
        """Cut an array with one entry or row per observation in the same places."""
        if isinstance(values, da.Array):
            graph, keys = regroup(values, self.bounds)
            return replace(self, graph=graph, keys=keys)
        return self.each([values[start:stop] for start, stop in pairwise(self.bounds)])

    def each(self, values: Sequence[Any]) -> Self:
        """Wrap one given value for each block."""
        keys = self._new_keys("row-data")
        # A task, not bare data, so that the scheduler can restore it after a worker dies.
        graph = {key: _constant(key, value) for key, value in zip(keys, values, strict=True)}
        return replace(self, graph=graph, keys=keys)

    def map(self, label: str, function: Callable[..., Any], *arguments: Any) -> Self:
        """Apply ``function(block, *arguments)`` lazily, in tasks whose names start with `label`.

        An argument that is itself `Blocks` gives its matching block, or its only one to all.
        Any other is sent once. Blocks that are not kept are made within the task, since Dask
        spends 4 ms on each task.
        """
        graph: dict = {}
        columns = []
        for argument in (self, *arguments):
            if isinstance(argument, Blocks):
                graph |= argument.graph
                if len(argument.keys) == len(self.keys):
                    columns.append([inlined(argument.graph, key) for key in argument.keys])
                else:
                    columns.append([TaskRef(argument.keys[0])] * len(self.keys))
            else:
                shared = f"{label}-input-{uuid4().hex}"
                graph[shared] = _constant(shared, argument)
                columns.append([TaskRef(shared)] * len(self.keys))
        keys = self._new_keys(label)
        for key, *inputs in zip(keys, *columns, strict=True):
            graph[key] = Task(key, function, *inputs)
        return replace(self, graph=graph, keys=keys)

    def merge(self, label: str, function: Callable[[list], Any]) -> Self:
        """Make a single lazy block of all rows: ``function(list of blocks)``."""
        key = f"{label}-{uuid4().hex}"
        graph = self.graph | {key: Task(key, function, List(*map(TaskRef, self.keys)))}
        return replace(self, graph=graph, keys=[key], bounds=[0, self.n_rows])

    def keep(self) -> Self:
        """Hold the blocks in memory for as long as the result is referred to."""
        return replace(self, graph=self.backend.keep(self.graph, self.keys), shares_chunk=())

    def shared(self, value: Any) -> Self:
        """Send a value to the workers once, for any number of later steps."""
        return self.between(0, 1).each([value]).keep()

    def submit(self) -> Future:
        """Start to compute a single block, beside other work."""
        (key,) = self.keys
        return self.backend.submit_one(self.graph, key)

    def submit_call(self, label: str, function: Callable[..., Any], *others: "Blocks") -> Future:
        """Start ``function(block, *other blocks)``, where each is a single block that is kept."""
        key, inputs = f"{label}-{uuid4().hex}", (self, *others)
        graph = {name: task for blocks in inputs for name, task in blocks.graph.items()}
        graph[key] = Task(key, function, *(TaskRef(blocks.keys[0]) for blocks in inputs))
        return self.backend.submit_one(graph, key)

    def to_dask(self, n_columns: int, dtype: type) -> da.Array:
        """View blocks that are matrices as one Dask array."""
        name = f"rows-{uuid4().hex}"
        aliases = {(name, i, 0): Alias((name, i, 0), key) for i, key in enumerate(self.keys)}
        chunks = tuple(np.diff(self.bounds).tolist()), (n_columns,)
        return da.Array(self.graph | aliases, name, chunks, meta=np.empty((0, 0), dtype))

    def grouped(self, combine: Callable[[Any, Any], Any], fan_in: int = _FAN_IN) -> Self:
        """Combine every `fan_in` neighbouring blocks into one, lazily."""
        starts, graph = range(0, len(self.keys), fan_in), dict(self.graph)
        keys = self._new_keys("reduce")[: len(starts)]
        for key, start in zip(keys, starts, strict=True):
            group = List(*map(TaskRef, self.keys[start : start + fan_in]))
            graph[key] = Task(key, reduce, combine, group)
        bounds = [*self.bounds[:-1:fan_in], self.n_rows]
        return replace(self, graph=graph, keys=keys, bounds=bounds, shares_chunk=())

    def reduced(self, combine: Callable[[Any, Any], Any], fan_in: int = _FAN_IN) -> Self:
        """Combine the blocks into one, lazily and in order, in a tree whose shape is fixed.

        `combine` must not change its arguments.
        """
        level = self
        while len(level.keys) > 1:
            level = level.grouped(combine, fan_in)
        return replace(level, bounds=[self.bounds[0], self.n_rows])

    def submit_reduce(self, combine: Callable[[Any, Any], Any]) -> Future:
        total = self.reduced(combine)
        return self.backend.submit(total.graph, total.keys)[0]

    def reduce(self, combine: Callable[[Any, Any], Any]) -> Any:
        return self.submit_reduce(combine).result()

    def waves(self) -> Iterator[Self]:
        """Yield a few blocks for each thread at a time, with only the graph that they need."""
        width = _BLOCKS_PER_THREAD_IN_A_WAVE * self.backend.n_threads
        stop = 0
        while (start := stop) < len(self.keys):
            wave = self.between(start, stop := self.end_of_chunk(start + width))
            yield replace(wave, graph=cull(wave.graph, wave.keys)[0])

    def fold(
        self,
        combine: Callable[[Any, Any], Any],
        progress: Progress,
        fan_in: int = _FAN_IN,
        receive: Callable[[Any], None] | None = None,
    ) -> Self:
        """Combine the blocks into one that is kept, and advance `progress` meanwhile.

        The blocks go out in waves, each before the last has ended. So no thread waits, and neither
        the scheduler nor a worker holds more for a longer pass. With `receive`, each block is a
        pair. Its first item comes to that function, here and in order, and its second is combined.
        """
        total: Self | None = None
        pending: deque[tuple[Self, list[Future]]] = deque()

        def finish(wave: Self, futures: list[Future]) -> None:
            while futures:
                (receive or id)(futures.pop(0).result())
            progress.advance(wave.n_rows - wave.bounds[0], len(wave.keys))

        for wave in self.waves():
            parts, futures = wave, []
            if receive:
                pairs = wave.keep()
                firsts, parts = (pairs.map("separate", itemgetter(item)) for item in (0, 1))
                futures = self.backend.submit(firsts.graph, firsts.keys)
            if total:
                parts = parts.reduced(combine, fan_in)
                parts = replace(
                    parts, graph=parts.graph | total.graph, keys=total.keys + parts.keys
                )
            total = parts.reduced(combine, fan_in).keep()
            pending.append((wave, futures or [total.submit_call("wait", id)]))
            if len(pending) > 1:
                finish(*pending.popleft())
        finish(*pending.popleft())
        assert total
        return replace(total, bounds=[self.bounds[0], self.n_rows])

    def stream(self) -> Iterator[Any]:
        """Yield the blocks in order, with only a few of them in memory at a time."""
        window = 2 * self.backend.n_threads
        pending: deque[Future] = deque()
        for start in range(0, len(self.keys), window):
            pending.extend(self.backend.submit(self.graph, self.keys[start : start + window]))
            while len(pending) > window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def _new_keys(self, label: str) -> list[Key]:
        name = f"{label}-{uuid4().hex}"
        return [(name, index) for index in range(len(self.keys))]


def _constant(key: Any, value: Any) -> Task:
    return Task(key, _identity, DataNode(None, value))


def _identity(value: Any) -> Any:
    return value


# Gather some rows from all blocks.


def take_rows(rows: Blocks, numbers: np.ndarray) -> Blocks:
    """Leave in each block of `Rows` only those among the sorted row `numbers`, if it has any."""
    parts = within_blocks(numbers, rows.bounds)
    taken = rows.map("draw-sample", _take, rows.each(parts))
    keys = [key for key, part in zip(taken.keys, parts, strict=True) if len(part)]
    return replace(taken, keys=keys, bounds=np.unique(np.cumsum([0, *map(len, parts)])).tolist())


def _take(rows: Rows, members: np.ndarray) -> Rows:
    return rows if len(members) == len(rows) else rows.take(members)


def gather_rows(rows: Blocks, numbers: np.ndarray, max_rows: int | None = None) -> Blocks:
    """Take the rows with the sorted `numbers`, and join neighbouring blocks up to `max_rows`."""
    taken = take_rows(rows, numbers)
    graph, keys, bounds, first = dict(taken.graph), [], [0], 0
    while first < len(taken.keys):
        limit = taken.bounds[first] + (max_rows or len(numbers))
        stop = max(bisect_right(taken.bounds, limit) - 1, first + 1)
        key = taken.keys[first]
        if stop > first + 1:
            key = f"join-sample-{uuid4().hex}"
            graph[key] = Task(key, concatenate, List(*map(TaskRef, taken.keys[first:stop])))
        keys.append(key)
        bounds.append(taken.bounds[first := stop])
    return replace(taken, graph=graph, keys=keys, bounds=bounds)


def rows_now(matrix: da.Array, numbers: Any, summed: Any = None) -> Matrix:
    """Compute the rows with the sorted `numbers` in this thread, from their own chunks alone.

    They come as CSR. With the columns that are to be `summed`, only each row's total is kept.
    """
    bounds = np.unique(np.cumsum([0, *matrix.chunks[0]])).tolist()
    (graph, keys), pieces = regroup(matrix, bounds), []
    for key, rows in zip(keys, within_blocks(np.asarray(numbers), bounds), strict=True):
        if len(rows):
            block = dask.local.get_sync(cull(graph, [key])[0], key)[rows]
            block = scipy.sparse.csr_matrix(block, dtype=float)
            # A library size is the total of the counts that were measured.
            block.data[np.isnan(block.data)] = 0
            pieces.append(block if summed is None else block[:, summed].sum(axis=1).A1)
    return scipy.sparse.vstack(pieces, "csr") if summed is None else np.concatenate(pieces)


def within_blocks(numbers: np.ndarray, bounds: Sequence[int]) -> list[np.ndarray]:
    """Return, for each block, the places in it of those sorted row `numbers` that it has."""
    parts = np.split(numbers, np.searchsorted(numbers, bounds[1:-1]))
    return [(part - start).astype(np.int32) for part, start in zip(parts, bounds, strict=False)]
