"""Start or reach the Dask cluster that the flags describe."""

import json
import logging
import os
import signal
import socket
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from mplnfa_dask.cli.inputs import say
from mplnfa_dask.errors import ClusterError, InputError, MPLNFAWarning
from mplnfa_dask.parallel.cluster import Cluster
from mplnfa_dask.parallel.scheduler import seconds_to_answer, within
from mplnfa_dask.support.memory import ROOMY

_DASHBOARD_PORT = 8787
_SECONDS_TO_START = 300
_MIN_WORKER_BYTES = 2**29
_USUAL_WORKER_BYTES = 2**30
_LOCAL_SETTINGS = {
    **{f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in ROOMY.items()},
    # A worker with one thread frees nothing by pausing, and so would never go on.
    "distributed.worker.memory.pause": False,
    # Dask would close, for good, a worker that is restarting 15 s after it was lost.
    "distributed.deploy.lost-worker-timeout": "7 days",
}


@contextmanager
def cluster_for(args: Namespace, address: str | None) -> Iterator[Cluster]:
    """Yield a cluster whose workers are ready, and afterwards stop whatever was started."""
    with ExitStack() as stack:
        if address or args.scheduler_file:
            client = stack.enter_context(_connect(address, args))
        else:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            stack.enter_context(_put_back_afterwards())
            cluster = stack.enter_context(_start(args))
            # Workers that are stopped in the middle of a task would each log a complaint.
            stack.callback(logging.getLogger("distributed").setLevel, logging.CRITICAL)
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        backend = stack.enter_context(Cluster(client))
        link, n = within(seconds_to_answer(), lambda: client.dashboard_link), backend.n_threads
        say(args, f"Running on {n} thread{'s' * (n > 1)}. Dashboard: {link}")
        yield backend


@contextmanager
def _put_back_afterwards() -> Iterator[None]:
    """Restore Dask's logger, and the variables that its nannies set here for their workers."""
    log, environment = logging.getLogger("distributed"), dict(os.environ)
    level = log.level
    try:
        yield
    finally:
        log.setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)


def _start(args: Namespace) -> distributed.LocalCluster:
    try:
        memory = parse_bytes(args.memory_limit) if args.memory_limit else None
    except ValueError:
        memory = 0
    if memory is not None and memory < _MIN_WORKER_BYTES:
        raise InputError(
            f"--memory-limit must be a size of 512MiB or more, not {args.memory_limit}."
        )
    affordable = max(1, distributed.system.MEMORY_LIMIT // (memory or _USUAL_WORKER_BYTES))
    n_workers = args.workers or min(CPU_COUNT, affordable)
    if memory is None and n_workers > affordable:
        warnings.warn(
            f"Starting {affordable} of {n_workers} workers, so that each has 1 GiB of memory. "
            "Give the job more memory, or the workers less with --memory-limit.",
            MPLNFAWarning,
            stacklevel=1,
        )
        n_workers = affordable
    try:
        return distributed.LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit=memory or distributed.system.MEMORY_LIMIT // n_workers,
            host="127.0.0.1",
            dashboard_address=args.dashboard_address or f"127.0.0.1:{_dashboard_port()}",
            death_timeout=_SECONDS_TO_START,
            silence_logs=logging.ERROR,
            preload=[__name__],
        )
    except (OSError, RuntimeError, ValueError) as error:
        raise ClusterError(
            f"The local cluster did not start: {error.__cause__ or error}. Check "
            "--dashboard-address, or use --workers 0 to run without a cluster."
        ) from None


def _dashboard_port() -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", _DASHBOARD_PORT))
        except OSError:
            return 0
    return _DASHBOARD_PORT


def _address_in(file: Path, wait: int) -> str:
    """Dask would wait without end for an absent file, and hardly at all for a partial one."""
    deadline = time.monotonic() + wait
    while True:
        with suppress(KeyError, OSError, TypeError, ValueError):
            if isinstance(address := json.loads(file.read_text())["address"], str) and address:
                return address
        if time.monotonic() >= deadline:
            problem = "named no address" if file.exists() else "did not appear"
            raise ClusterError(
                f"The scheduler file {file} {problem} within {wait} s. Check that the scheduler "
                "has started, or raise --wait."
            )
        time.sleep(0.1)


@contextmanager
def _connect(address: str | None, args: Namespace) -> Iterator[distributed.Client]:
    if args.scheduler and args.scheduler_file:
        raise InputError("Give either --scheduler or --scheduler-file, not both.")
    if args.memory_limit or args.dashboard_address:
        raise InputError(
            "--memory-limit and --dashboard-address apply to a cluster that mplnfa starts. "
            "For a running scheduler, give them to dask worker and dask scheduler."
        )
    deadline = time.monotonic() + args.wait
    address = address or _address_in(Path(args.scheduler_file), args.wait)
    timeout = max(1, min(seconds_to_answer(), args.wait))
    try:
        with dask.config.set({"scheduler-address": None}):
            # Dask's limit is on connecting, and not on the questions that follow.
            client = within(
                2 * timeout,
                lambda: distributed.Client(address, timeout=timeout, set_as_default=False),
            )
    except ClusterError as error:
        raise ClusterError(
            f"Cannot reach the scheduler at {address}: {error.__cause__ or 'it does not answer'}. "
            "Check the address, that it is running, and Dask's TLS settings if it uses TLS."
        ) from None

    def count_workers() -> int:
        return len(within(seconds_to_answer(), client.nthreads))

    try:
        wanted = args.workers or 1
        if count_workers() < wanted:
            say(args, f"Waiting up to {args.wait} s for {wanted} worker{'s' * (wanted > 1)}")
        # An adaptive cluster starts no worker until it has a task.
        reason_to_start = client.submit(int, pure=False)
        while (present := count_workers()) < wanted:
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"{present} of {wanted} workers joined within {args.wait} s. Check their logs "
                    "and the queue, or raise --wait. For an adaptive cluster, leave out --workers."
                )
            time.sleep(0.2)
        reason_to_start.release()
        yield client
    finally:
        # A scheduler that does not say goodbye must not hide the outcome of the run.
        with suppress(OSError):
            client.close(timeout)


# What each worker that the command starts does first. Dask calls it, as a preload module.


def dask_setup(worker: Any) -> None:
    # Ctrl-C reaches every process of the terminal, but the command stops its workers itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The scheduler goes with the command, and a last heartbeat may find it gone.
    logging.getLogger("distributed.worker").addFilter(
        lambda entry: entry.funcName != "heartbeat" or "Failed to communicate" not in entry.msg
    )
