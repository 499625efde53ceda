"""Import the workers' modules once, on another core, while the command reads its input.

The workers are then forked from that process. This module must import nothing heavy.
"""

import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mplnfa_dask.inference.allocator import ROOMY

_MODULES = ["mplnfa_dask.cli.preload"]
# What Dask sets for a worker that it spawns. A forked one would read them too late.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1)
_START_METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"


@contextmanager
def head_start(args: Namespace) -> Iterator[None]:
    """Enter this before Dask is imported, and only in a process that is the command's own."""
    # Forking is not safe with the system libraries of macOS, and Windows has none.
    if sys.platform != "linux" or _START_METHOD in os.environ or not _starts_workers(args):
        yield
        return
    from multiprocessing import forkserver

    usual_environment = dict(os.environ)
    # Ctrl-C reaches the whole terminal, and is for the command alone to act on.
    usual_handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        os.environ |= {name: str(value) for name, value in (ROOMY | _ONE_THREAD).items()}
        os.environ |= {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        forkserver.set_forkserver_preload(_MODULES)
        # Without a usable temporary folder, Dask spawns its workers as usual.
        with suppress(OSError):
            forkserver.ensure_running()
            usual_environment[_START_METHOD] = "forkserver"
    finally:
        signal.signal(signal.SIGINT, usual_handler)
        os.environ.clear()
        os.environ.update(usual_environment)
    try:
        yield
    finally:
        # After bad input it would go on importing, and keep the command's pipes open.
        with suppress(AttributeError, OSError, TypeError):
            os.kill(vars(forkserver)["_forkserver"]._forkserver_pid, signal.SIGKILL)


def _starts_workers(args: Namespace) -> bool:
    if getattr(args, "workers", 0) == 0:
        return False
    return not (args.scheduler or args.scheduler_file or os.environ.get("DASK_SCHEDULER_ADDRESS"))
