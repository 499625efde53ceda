"""One BLAS thread per task: Dask supplies the parallelism, and sums keep their order."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_process_limit = ExitStack()
_n_users = 0


@cache
def _pools(user_api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=user_api)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS. The limit is the whole process's, so the last thread to leave lifts it."""
    global _n_users
    with _lock:
        if _n_users == 0:
            _process_limit.enter_context(_pools("blas").limit(limits=1))
        _n_users += 1
    try:
        yield
    finally:
        with _lock:
            _n_users -= 1
            if _n_users == 0:
                _process_limit.close()


@contextmanager
def without_openmp() -> Iterator[None]:
    """Limit OpenMP, which scikit-learn uses, and whose limit is each thread's own."""
    with _pools("openmp").limit(limits=1):
        yield
