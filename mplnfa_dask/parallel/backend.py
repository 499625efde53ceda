"""What runs task graphs, and the threads of this process as one such backend."""

import pickle
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future as Outcome
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from threading import Thread
from typing import Any, Self
from uuid import uuid4

import dask
import dask.local
import dask.threaded
import psutil
from dask.optimization import cull
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task
from dask.typing import Key

from mplnfa_dask.inference.threads import with_helpers
from mplnfa_dask.parallel.waiting import Future, Pool, PoolWatch
from mplnfa_dask.support.memory import memory_limit


class Backend(ABC):
    """Runs graphs. Leaving its ``with`` block drops all of its work, finished or not."""

    n_threads: int
    memory: int
    """Bytes, over all workers."""
    shares_memory = False
    """Whether every task can read every kept block where it lies."""

    @property
    def n_threads_on_a_machine(self) -> int:
        return self.n_threads

    def alone(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Let a task that no other will run beside use the cores of its machine's idle workers."""
        return partial(_on_idle_cores, self.n_threads_on_a_machine, function)

    @abstractmethod
    def submit(self, graph: dict, keys: Sequence[Key]) -> list[Future]:
        """Start a graph of many tasks, which may use every thread."""

    @abstractmethod
    def submit_one(self, graph: dict, key: Key) -> Future:
        """Start one task whose inputs are kept already, beside other such tasks."""

    @abstractmethod
    def keep(self, graph: dict, keys: Sequence[Key]) -> dict:
        """Hold the values of `keys` in memory, and return a graph that only refers to them."""

    @abstractmethod
    def close(self) -> None: ...

    def call(self, label: str, function: Callable[[], Any]) -> Future:
        """Start a function that brings all that it needs, in a task whose name starts so."""
        key = f"{label}-{uuid4().hex}"
        return self.submit_one({key: Task(key, function)}, key)

    @abstractmethod
    def compile(self, function: Callable[[], None]) -> None:
        """Call a function in another process, for the kernels that it leaves on the disk.

        Nobody waits for it: a task that needs such a kernel waits for that, or compiles it.
        """

    def span(self, name: str) -> AbstractContextManager:
        """Name the work that is submitted inside, for the dashboard."""
        return nullcontext()

    def when_idle(self) -> AbstractContextManager:
        """Let the work that is submitted inside wait for threads that have nothing else to do."""
        return nullcontext()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Threads(Backend):
    """Runs in this process, on as many threads as Dask's setting ``num_workers`` says."""

    shares_memory = True

    def __init__(self) -> None:
        self.n_threads = dask.config.get("num_workers", None) or CPU_COUNT
        self.memory = min(psutil.virtual_memory().available, memory_limit())
        self._pool = Pool(self.n_threads)
        # Dask's scheduler blocks, so it gets a thread of its own, and the caller's keeps watch.
        self._scheduler = Pool(1)
        self._watch = PoolWatch(self._pool)

    def submit(self, graph: dict, keys: Sequence[Key]) -> list[Future]:
        return [self._finished(value) for value in self._compute(graph, keys)]

    def submit_one(self, graph: dict, key: Key) -> Future:
        return self._watch.follow(self._pool.submit(dask.local.get_sync, graph, key), key)

    def keep(self, graph: dict, keys: Sequence[Key]) -> dict:
        values = self._compute(graph, keys)
        return {key: DataNode(key, value) for key, value in zip(keys, values, strict=True)}

    def compile(self, function: Callable[[], None]) -> None:
        # numba compiles one thing at a time in a process.
        code = f"import pickle, sys; sys.path = {sys.path!r}; pickle.load(sys.stdin.buffer)()"
        options = {"input": pickle.dumps(function), "capture_output": True}
        command = [sys.executable, "-P", "-c", code]
        Thread(target=subprocess.run, args=[command], kwargs=options, daemon=True).start()

    def close(self) -> None:
        self._pool.abandon()
        self._scheduler.abandon()

    def _compute(self, graph: dict, keys: Sequence[Key]) -> Sequence[Any]:
        needed = cull(graph, list(keys))[0]
        outcome = self._scheduler.submit(dask.threaded.get, needed, list(keys), pool=self._pool)
        return self._watch.follow(outcome, keys[0]).result()

    def _finished(self, value: Any) -> Future:
        outcome: Outcome = Outcome()
        outcome.set_result(value)
        return Future(lambda: outcome, self._watch)


def _on_idle_cores(n_threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
    # A batch system may confine each worker to cores of its own.
    return with_helpers(min(n_threads, CPU_COUNT), function, *arguments)
