"""A lazy list of row blocks, with the few operations that the package needs on it."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any, Self
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from dask.typing import Key

from mplnfa_dask.execution.backend import Backend, Future
from mplnfa_dask.execution.regroup import choose_bounds, inlined, regroup

_FAN_IN = 8


@dataclass(frozen=True)
class Blocks:
    """One lazy value for each range of rows. Every task is pure, so a lost one is redone.

    Attributes
    ----------
    bounds : list of int
        Block i covers the rows from ``bounds[i]`` up to ``bounds[i + 1]``.
    """

    backend: Backend
    graph: dict
    keys: list[Key]
    bounds: list[int]

    @classmethod
    def of(cls, matrix: da.Array, backend: Backend, min_blocks: int = 1, scale: int = 1) -> Self:
        """Cut a matrix into blocks of whole rows: NumPy arrays, or CSR where it is sparse."""
        bounds = choose_bounds(matrix, min_blocks, scale)
        return cls(backend, *regroup(matrix, bounds), bounds)

    @property
    def n_rows(self) -> int:
        return self.bounds[-1]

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

        An argument that is itself `Blocks` gives its matching block. Any other is sent once.
        Blocks that are not kept are made within the task, since Dask spends 4 ms on each task.
        """
        graph: dict = {}
        columns = []
        for argument in (self, *arguments):
            if isinstance(argument, Blocks):
                graph |= argument.graph
                columns.append([inlined(argument.graph, key) for key in argument.keys])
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
        return replace(self, graph=self.backend.keep(self.graph, self.keys))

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

    def submit_reduce(self, combine: Callable[[Any, Any], Any], fan_in: int = _FAN_IN) -> Future:
        """Start to combine the blocks, in order, in a tree whose shape is fixed."""
        graph, level = dict(self.graph), self.keys
        while len(level) > 1:
            name = f"reduce-{uuid4().hex}"
            groups = [level[start : start + fan_in] for start in range(0, len(level), fan_in)]
            level = [(name, index) for index in range(len(groups))]
            for key, group in zip(level, groups, strict=True):
                graph[key] = Task(key, reduce, combine, List(*map(TaskRef, group)))
        return self.backend.submit(graph, level)[0]

    def reduce(self, combine: Callable[[Any, Any], Any], fan_in: int = _FAN_IN) -> Any:
        """Combine the blocks with `combine`, which must not change its arguments."""
        return self.submit_reduce(combine, fan_in).result()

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
