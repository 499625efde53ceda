"""Choose between this process's threads and a cluster. This module must import nothing heavy."""

import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING

from mplnfa_dask.support.memory import ROOMY, always_reuse_freed_memory

if TYPE_CHECKING:
    from mplnfa_dask.parallel.backend import Backend

# With smaller files, starting workers would take longer than they save.
_SMALL_BYTES = 50_000_000
# A fifth of the tasks' time holds Python's lock, so threads keep about so many cores busy. There a
# scheduler, and transfers between workers, would only take cores from the tasks.
_FEW_CORES = 4
# What Dask sets for a worker that it spawns. A forked one would read them too late.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1)
_START_SETTING = "distributed.worker.multiprocessing-method"
_START_VARIABLE = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"


@contextmanager
def head_start(args: Namespace) -> Iterator[bool]:
    """Prepare for workers at once if they are likely. Yield whether the other cores stay free."""
    is_likely = _starts_workers(args) and not _prefers_threads(args, os.cpu_count() or 1, False)
    try:
        yield not (is_likely and _start_fork_server(args))
    finally:
        # After bad input it would go on importing, and keep the command's pipes open.
        if args.is_own_process and (module := sys.modules.get("multiprocessing.forkserver")):
            with suppress(AttributeError, OSError, TypeError):
                os.kill(module._forkserver._forkserver_pid, signal.SIGKILL)


@contextmanager
def backend_for(args: Namespace, n_rows: int | None = None) -> Iterator["Backend"]:
    """Yield a backend that is ready, and afterwards stop whatever was started."""
    import dask
    from dask.system import CPU_COUNT

    from mplnfa_dask.parallel.backend import Threads
    from mplnfa_dask.parallel.waiting import STALL_SETTING
    from mplnfa_dask.support.packed_names import is_long

    # Flags come before the environment.
    inherits = not args.scheduler_file and args.workers != 0
    address = args.scheduler or (dask.config.get("scheduler-address", None) if inherits else None)
    is_local = not (address or args.scheduler_file)
    with ExitStack() as stack:
        if args.stall_limit is not None:
            stack.enter_context(dask.config.set({STALL_SETTING: args.stall_limit}))
        if is_local and _prefers_threads(args, CPU_COUNT, n_rows is None or is_long(n_rows)):
            if getattr(args, "is_own_process", False):
                always_reuse_freed_memory()
                # A thread that returns from NumPy would wait 5 ms for one that runs Python.
                sys.setswitchinterval(2e-4)
            yield stack.enter_context(Threads())
            return
        forks = is_local and _start_fork_server(args)
        # This adds the defaults of distributed. To undo a setting made earlier would remove them.
        from mplnfa_dask.cli.workers import cluster_for

        if forks:
            stack.enter_context(dask.config.set({_START_SETTING: "forkserver"}))
        yield stack.enter_context(cluster_for(args, address))


def _starts_workers(args: Namespace) -> bool:
    if getattr(args, "workers", 0) == 0:
        return False
    return not (args.scheduler or args.scheduler_file or os.environ.get("DASK_SCHEDULER_ADDRESS"))


def _prefers_threads(args: Namespace, n_cores: int, is_long: bool) -> bool:
    """Tell whether threads were asked for, or would be faster and workers were not asked for."""
    if args.workers is not None:
        return args.workers == 0
    if args.command not in ("cluster", "predict") or args.memory_limit or args.dashboard_address:
        return False
    return (not is_long and n_cores <= _FEW_CORES) or _has_small_files(args)


def _has_small_files(args: Namespace) -> bool:
    paths = [Path(text) for text in (args.counts, *args.more_counts)]
    files = (file for path in paths for file in (path.rglob("*") if path.is_dir() else [path]))
    try:
        return all(size < _SMALL_BYTES for size in accumulate(x.stat().st_size for x in files))
    except (OSError, ValueError):  # A URL or a pattern.
        return False


def _start_fork_server(args: Namespace) -> bool:
    """Import the workers' modules once, on another core. Workers are forked from that process."""
    # Forking is not safe with the system libraries of macOS, and Windows has none.
    is_wanted = sys.platform == "linux" and getattr(args, "is_own_process", False)
    if not is_wanted or _START_VARIABLE in os.environ:
        return False
    from multiprocessing import forkserver

    usual_environment = dict(os.environ)
    # Ctrl-C reaches the whole terminal, and is for the command alone to act on.
    usual_handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        os.environ |= {name: str(value) for name, value in (ROOMY | _ONE_THREAD).items()}
        os.environ |= {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        starts = ["sklearn.mixture"] * (args.command in ("fit", "merge"))
        forkserver.set_forkserver_preload([*starts, "mplnfa_dask.cli.preload"])
        forkserver.ensure_running()
    except OSError:  # Without a usable temporary folder, Dask spawns its workers as usual.
        return False
    finally:
        signal.signal(signal.SIGINT, usual_handler)
        os.environ.clear()
        os.environ.update(usual_environment)
    return True
