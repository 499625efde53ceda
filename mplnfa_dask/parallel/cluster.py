"""Run task graphs on a Dask cluster."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from warnings import catch_warnings, filterwarnings, warn
from weakref import WeakSet

import distributed
from dask.optimization import cull
from dask.typing import Key

from mplnfa_dask.errors import InputError, MPLNFAWarning
from mplnfa_dask.parallel import scheduler
from mplnfa_dask.parallel.backend import Backend, Threads
from mplnfa_dask.parallel.monitor import Monitor, Worker, total_memory
from mplnfa_dask.parallel.waiting import Future

_SECONDS_TO_TIDY = 1.0
_ASYNCHRONOUS = "The Dask client is asynchronous, and this call would block its event loop."
_REMEDY = (
    "To use the cluster, make the client without asynchronous=True, or call from a thread: "
    "await asyncio.to_thread(model.fit, counts)."
)


class Cluster(Backend):
    """Runs on the workers of a ``distributed.Client``, and outlives the loss of any of them."""

    def __init__(self, client: distributed.Client) -> None:
        self.client, self._priority = client, 0
        self._futures: WeakSet[distributed.Future] = WeakSet()
        self._monitor = Monitor(client)
        try:
            self._monitor.start()
        except BaseException:
            self._monitor.stop()
            raise

    @property
    def n_threads(self) -> int:  # type: ignore[override]
        return sum(worker.n_threads for worker in self._workers())

    @property
    def memory(self) -> int:  # type: ignore[override]
        return total_memory(self._workers())

    @property
    def n_threads_on_a_machine(self) -> int:
        threads = Counter[str]()
        for worker in self._workers():
            threads[worker.host] += worker.n_threads
        return min(threads.values())

    def submit(self, graph: dict, keys: Sequence[Key]) -> list[Future]:
        return [self._monitor.follow(future) for future in self._start(graph, keys)]

    def submit_one(self, graph: dict, key: Key) -> Future:
        return self.submit(graph, [key])[0]

    def keep(self, graph: dict, keys: Sequence[Key]) -> dict:
        return dict(zip(keys, self._start(graph, keys), strict=True))

    def compile(self, function: Callable[[], None]) -> None:
        self._compiling = self.call("compile", function)

    def close(self) -> None:
        self._monitor.stop()
        # A traceback keeps futures alive, in a notebook for good, so they are dropped by hand.
        for future in list(self._futures):
            future.release()
        with suppress(Exception):
            self.client.sync(
                self.client.run_on_scheduler,
                scheduler.forget_finished,
                callback_timeout=_SECONDS_TO_TIDY,
            )

    def span(self, name: str) -> AbstractContextManager:
        return scheduler.span(name)

    @contextmanager
    def when_idle(self) -> Iterator[None]:
        self._priority = -1
        try:
            yield
        finally:
            self._priority = 0

    def _start(self, graph: dict, keys: Sequence[Key]) -> list[distributed.Future]:
        self._monitor.check()
        with catch_warnings(), scheduler.span():
            # Counts from the client's memory travel in the graph so that they outlive a worker.
            filterwarnings("ignore", "Sending large graph")
            futures = self.client.get(
                cull(graph, list(keys))[0], list(keys), sync=False, priority=self._priority
            )
        self._futures.update(futures)
        return futures

    def _workers(self) -> list[Worker]:
        while not self._monitor.workers:
            # An adaptive cluster starts its first worker only for a task.
            self.call("wake", int).result()
            self._monitor.ask(self._monitor.call_roll()).result()
        return list(self._monitor.workers.values())


def backend_of(client: distributed.Client | None) -> Backend:
    """Check `client`. Without one, take the current client if it can be used."""
    if client is None:
        # Inside a task, waiting for further tasks could leave no thread to run them.
        with suppress(ValueError):
            distributed.get_worker()
            return Threads()
        with suppress(ValueError):
            client = distributed.Client.current()
        if client is not None and client.asynchronous:
            warn(f"{_ASYNCHRONOUS} The work runs in this process. {_REMEDY}", MPLNFAWarning, 3)
            return Threads()
    elif not isinstance(client, distributed.Client):
        raise InputError("client must be a distributed.Client, such as Client(address_or_cluster).")
    elif client.asynchronous:
        raise InputError(f"{_ASYNCHRONOUS} {_REMEDY}")
    if client is not None and client.status != "running":
        raise InputError(
            f"The Dask client is not connected (its status is {client.status!r}). Close it, and "
            "start another or go without."
        )
    return Threads() if client is None else Cluster(client)
