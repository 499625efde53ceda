"""How a task uses threads: one for BLAS, helpers if it runs alone, and none once abandoned."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  # It brings a BLAS of its own, which `_pools` must find.
from threadpoolctl import LibController, ThreadpoolController

from mplnfa_dask.support.memory import reuse_freed_memory

# Let a long task end early once nobody waits for it, since a thread cannot be killed.

_this_thread = threading.local()


def stop_when(abandoned: threading.Event) -> None:
    """Set the event that tells this thread's tasks to stop."""
    _this_thread.abandoned = abandoned


def stop_if_abandoned() -> None:
    abandoned = getattr(_this_thread, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


# Let a task that runs alone use the idle cores. No result may depend on how many there are.

_Result = TypeVar("_Result")
# More would mostly wait for Python's lock.
_MAX_THREADS = 8


def with_helpers(n_threads: int, function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function, within which `side_by_side` and `in_parts` use so many threads."""
    if (n_threads := min(n_threads, _MAX_THREADS)) == 1:
        return function(*arguments)
    abandoned: Any = getattr(_this_thread, "abandoned", None)
    with ThreadPoolExecutor(n_threads - 1, "mplnfa-helper", stop_when, (abandoned,)) as helpers:
        _this_thread.helpers = helpers, n_threads
        try:
            return function(*arguments)
        finally:
            del _this_thread.helpers


def side_by_side(function: Callable[..., _Result], *inputs: Iterable) -> list[_Result]:
    """Do as `map`, together with any helpers. This thread starts at one end, they at the other."""
    if not hasattr(_this_thread, "helpers"):
        return [*map(function, *inputs)]
    calls, task = [*zip(*inputs, strict=True)], single_threaded()(function)
    futures = [_this_thread.helpers[0].submit(task, *arguments) for arguments in calls[:0:-1]]
    results = [function(*arguments) for arguments in calls[:1]]
    for arguments, future in zip(calls[1:], reversed(futures), strict=True):
        results.append(function(*arguments) if future.cancel() else future.result())
    return results


def in_parts(function: Callable, length: int, *arguments: Any, step: int = 1) -> None:
    """Call ``function(*arguments, start, stop)`` on ranges that begin at multiples of `step`."""
    n_parts, n_steps = getattr(_this_thread, "helpers", (None, 1))[1], -(-length // step)
    bounds = sorted({min(n_steps * part // n_parts * step, length) for part in range(n_parts + 1)})
    side_by_side(lambda limits: function(*arguments, *limits), pairwise(bounds))


# One BLAS thread per task: Dask supplies the parallelism, and sums keep their order.

_lock = threading.Lock()
_n_users = 0
_process_limits: dict[LibController, int] = {}


@cache
def _pools(user_api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=user_api)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread and reuse freed memory, until the last thread has left."""
    global _n_users
    stop_if_abandoned()
    with _lock:
        limits = {library: library.num_threads for library in _pools("blas").lib_controllers}
        limits = {library: limit for library, limit in limits.items() if limit not in (1, None)}
        for library, limit in limits.items():
            _set_limit(library, 1)
            if _n_users == 0:
                _process_limits[library] = limit
            else:
                # The first thread's limit did not reach this one, as with MKL.
                _process_limits.pop(library, None)
        if _n_users == 0:
            reuse_freed_memory(True)
        _n_users += 1
    try:
        yield
    finally:
        with _lock:
            _n_users -= 1
            lifted = {lib: limit for lib, limit in limits.items() if lib not in _process_limits}
            if _n_users == 0:
                lifted |= _process_limits
                _process_limits.clear()
                reuse_freed_memory(False)
            for library, limit in lifted.items():
                _set_limit(library, limit)


def _set_limit(library: LibController, limit: int) -> None:
    # From threadpoolctl 3.8 on, OpenBLAS obeys only the thread that set a limit first.
    let_go = getattr(library, "clear_controlling_thread", lambda force: None)
    let_go(force=True)
    library.set_num_threads(limit)
    let_go(force=False)


@contextmanager
def without_openmp() -> Iterator[None]:
    """Limit OpenMP, which scikit-learn uses, and whose limit is each thread's own."""
    with _pools("openmp").limit(limits=1):
        yield
