"""What each worker that the command starts does first. Dask calls it, as a preload module."""

import signal
from typing import Any


def dask_setup(worker: Any) -> None:
    # Ctrl-C reaches every process of the terminal, but the command stops its workers itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
