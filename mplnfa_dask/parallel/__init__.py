"""Blocks of rows, and the threads or the Dask cluster that work on them."""

import sys
from typing import Any

from mplnfa_dask.parallel.backend import Backend, Threads


def open_backend(client: Any = None) -> Backend:
    """Use `client`, or else the current Dask client, or else this process."""
    # There can be no client before its module is imported, which takes a tenth of a second.
    if client is None and "distributed" not in sys.modules:
        return Threads()
    from mplnfa_dask.parallel.cluster import backend_of

    return backend_of(client)
