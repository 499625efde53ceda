"""Where task graphs run: on the threads of this process, or on a Dask cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future as ThreadFuture
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from math import inf
from time import monotonic
from typing import Any, Protocol, Self
from warnings import catch_warnings, filterwarnings
from weakref import WeakSet

import dask
import dask.local
import dask.threaded
import distributed
import psutil
from dask.optimization import cull
from dask.system import CPU_COUNT
from dask.task_spec import DataNode
from dask.typing import Key

from mplnfa_dask.errors import InputError
from mplnfa_dask.execution.versions import check_versions

_MEMORY_BEFORE_WORKERS_START = 2 * 2**30


class Future(Protocol):
    """What Dask's futures and the standard library's have in common."""

    def result(self) -> Any: ...

    def add_done_callback(self, fn: Callable[[Any], object], /) -> None: ...


class Backend(ABC):
    """Runs graphs. Leaving its ``with`` block drops all of its work, finished or not."""

    n_threads: int
    memory: int
    """Bytes, over all workers."""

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

    def span(self, name: str) -> AbstractContextManager:
        """Name the work that is submitted inside, for the dashboard."""
        return nullcontext()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Threads(Backend):
    """Runs in this process, on as many threads as Dask's setting ``num_workers`` says."""

    def __init__(self) -> None:
        self.n_threads = dask.config.get("num_workers", None) or CPU_COUNT
        self.memory = min(distributed.system.MEMORY_LIMIT, psutil.virtual_memory().available)
        self._pool = ThreadPoolExecutor(self.n_threads, thread_name_prefix="mplnfa")

    def submit(self, graph: dict, keys: Sequence[Key]) -> list[Future]:
        # Waiting here, in the caller's thread, lets Ctrl-C stop a long graph.
        return [_finished(value) for value in self._compute(graph, keys)]

    def submit_one(self, graph: dict, key: Key) -> Future:
        return self._pool.submit(dask.local.get_sync, graph, key)

    def keep(self, graph: dict, keys: Sequence[Key]) -> dict:
        values = self._compute(graph, keys)
        return {key: DataNode(key, value) for key, value in zip(keys, values, strict=True)}

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _compute(self, graph: dict, keys: Sequence[Key]) -> Sequence[Any]:
        return dask.threaded.get(_needed(graph, keys), list(keys), pool=self._pool)


class Cluster(Backend):
    """Runs on the workers of a ``distributed.Client``."""

    def __init__(self, client: distributed.Client) -> None:
        check_versions(client)
        self.client = client
        self._n_threads, self._recount_at = 1, -inf
        self._futures: WeakSet[distributed.Future] = WeakSet()

    @property
    def n_threads(self) -> int:  # type: ignore[override]
        # Workers come and go, but asking the scheduler for every task would slow both.
        if monotonic() > self._recount_at:
            self._n_threads = max(1, sum(self.client.nthreads().values()))
            self._recount_at = monotonic() + 2
        return self._n_threads

    @property
    def memory(self) -> int:  # type: ignore[override]
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [worker["memory_limit"] or distributed.system.MEMORY_LIMIT for worker in workers]
        return sum(limits) or _MEMORY_BEFORE_WORKERS_START

    def submit(self, graph: dict, keys: Sequence[Key]) -> list[Future]:
        with catch_warnings():
            # Counts from the client's memory travel in the graph so that they outlive a worker.
            filterwarnings("ignore", "Sending large graph")
            futures = self.client.get(_needed(graph, keys), list(keys), sync=False)
        self._futures.update(futures)
        return futures

    def submit_one(self, graph: dict, key: Key) -> Future:
        return self.submit(graph, [key])[0]

    def keep(self, graph: dict, keys: Sequence[Key]) -> dict:
        return dict(zip(keys, self.submit(graph, keys), strict=True))

    def close(self) -> None:
        # A traceback keeps futures alive, in a notebook for good, so they are dropped by hand.
        for future in list(self._futures):
            future.release()

    @contextmanager
    def span(self, name: str) -> Iterator[None]:
        with distributed.span(name):
            yield


def open_backend(client: distributed.Client | None = None) -> Backend:
    """Use `client`, or else the current Dask client, or else this process."""
    if client is None:
        # Inside a task, waiting for further tasks could leave no thread to run them.
        with suppress(ValueError):
            distributed.get_worker()
            return Threads()
        with suppress(ValueError):
            client = distributed.Client.current()
    elif not isinstance(client, distributed.Client):
        raise InputError("client must be a distributed.Client, such as Client(address_or_cluster).")
    return Threads() if client is None else Cluster(client)


def _needed(graph: dict, keys: Sequence[Key]) -> dict:
    return cull(graph, list(keys))[0]


def _finished(value: Any) -> Future:
    future: ThreadFuture = ThreadFuture()
    future.set_result(value)
    return future
