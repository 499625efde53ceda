"""What each worker that the command starts does first. Dask calls it, as a preload module."""

import logging
import signal
from typing import Any


def dask_setup(worker: Any) -> None:
    # Ctrl-C reaches every process of the terminal, but the command stops its workers itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The scheduler goes with the command, and a last heartbeat may find it gone.
    logging.getLogger("distributed.worker").addFilter(
        lambda entry: entry.funcName != "heartbeat" or "Failed to communicate" not in entry.msg
    )
