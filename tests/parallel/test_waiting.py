"""Single tasks on workers that die, pause, come late or never come. Dask's settings are its own."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from uuid import uuid4

import dask
import distributed
import pytest
from dask.task_spec import Task, TaskRef
from distributed import Client, LocalCluster
from distributed.core import Status

from mplnfa_dask import MPLNFA, simulate
from mplnfa_dask.cli.backends import backend_for
from mplnfa_dask.cli.parser import build_parser
from mplnfa_dask.errors import ClusterError, MPLNFAError
from mplnfa_dask.grid import multistart
from mplnfa_dask.parallel import waiting
from mplnfa_dask.parallel.backend import Threads
from mplnfa_dask.parallel.cluster import Cluster
from mplnfa_dask.parallel.waiting import Arrivals
from tests.helpers import wait_until

pytestmark = pytest.mark.slow

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr("mplnfa_dask.parallel.scheduler._SECONDS_TO_SETTLE", 0.2)
    monkeypatch.setattr(waiting, "_SECONDS_UNTIL_BLOCKED_IS_SAID", 0)


@pytest.fixture
def scheduler():
    # Forked workers start in a moment. One that a test has killed may never come back for the next.
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}),
        LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **LOOPBACK) as cluster,
    ):
        yield cluster


@pytest.fixture
def with_workers(scheduler):
    with Client(scheduler, set_as_default=False) as client:

        def wanted():
            return {nanny.worker_address for nanny in list(scheduler.workers.values())}

        def with_workers(n_workers):
            scheduler.scale(n_workers)
            # To count them is not enough: one may be on its way out, and another on its way back.
            wait_until(lambda: len(wanted()) == n_workers and wanted() == set(client.nthreads()))
            return client

        yield with_workers


def start(backend, function, *arguments, name="job"):
    key = f"{name}-{uuid4().hex}"
    return backend.submit_one({key: Task(key, function, *arguments)}, key)


def gate():
    """A task that ends once a file exists. It is nested, so that it is pickled by value."""

    def pass_gate(path):
        while not Path(path).exists():
            time.sleep(0.02)
        return -7

    return pass_gate


def test_a_task_outlives_eight_workers_that_die_together(with_workers, scheduler, tmp_path):
    client, state = with_workers(8), scheduler.scheduler
    doomed = client.run(os.getpid)
    with Cluster(client) as backend:
        kept = backend.keep({"kept": Task("kept", gate(), str(tmp_path / "open"))}, ["kept"])
        arrivals = Arrivals()
        for key in "ab":
            graph = kept | {key: Task(key, abs, TaskRef("kept"))}
            arrivals.expect(backend.submit_one(graph, key), key)
        wait_until(lambda: "kept" in state.tasks and state.tasks["kept"].processing_on)
        # The scheduler learns of the deaths in the worst order: always where the task is now.
        for pid in doomed.values():
            os.kill(pid, signal.SIGSTOP)
        while doomed:
            holder = state.tasks["kept"].processing_on
            address = holder.address if holder and holder.address in doomed else next(iter(doomed))
            os.kill(doomed.pop(address), signal.SIGKILL)
            wait_until(lambda address=address: address not in client.nthreads())
        (tmp_path / "open").touch()
        assert {arrivals.next(), arrivals.next()} == {("a", 7), ("b", 7)}
        assert state.tasks["kept"].suspicious > state.allowed_failures == 3


def test_a_task_that_kills_its_workers_is_named(with_workers):
    with Cluster(with_workers(2)) as backend:
        with pytest.raises(ClusterError, match=r"'poison' was tried on 7 workers.*logs say why"):
            start(backend, os._exit, 1, name="poison").result()
        assert start(backend, abs, -1).result() == 1


def test_a_wait_for_a_paused_worker_says_so(with_workers, caplog):
    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-9

    def resume(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 0.8

    client = with_workers(1)
    caplog.set_level(logging.WARNING)
    client.run(pause)
    wait_until(
        lambda: all(client.run(lambda dask_worker: dask_worker.status == Status.paused).values())
    )
    (address,) = client.nthreads()
    with dask.config.set({"mplnfa.stall-seconds": 2}), Cluster(client) as backend:
        future = start(backend, abs, -1)
        with pytest.raises(ClusterError, match=f"for 2 s.*{address}', which Dask has paused"):
            future.result()
        assert "short of memory" in caplog.text
        client.run(resume)
        wait_until(lambda: client.cluster.scheduler.running)
        assert future.result() == 1


def test_the_limit_is_on_the_time_since_the_last_progress(monkeypatch, caplog):
    class Slow(waiting.Watch):
        def look(self):
            return waiting.Activity("a snail", min(clock[0], 1000) // 50, is_blocked=False)

    def tick(_):
        clock[0] += 1

    clock = [0]
    monkeypatch.setattr(waiting, "monotonic", lambda: clock[0])
    caplog.set_level(logging.INFO)
    with dask.config.set({"mplnfa.stall-seconds": 300}), pytest.raises(ClusterError, match="snail"):
        Slow().wait(tick)
    assert 1300 <= clock[0] < 1310
    assert caplog.messages == [
        f"No task has finished for {seconds} s. Waiting for a snail." for seconds in (60, 120, 240)
    ]


@pytest.mark.parametrize("place", ["in this process", "on 'tcp"])
def test_a_task_that_is_stuck_is_named(with_workers, tmp_path, place):
    backend = Threads() if "process" in place else Cluster(with_workers(1))
    with backend:
        first, second = (start(backend, gate(), str(tmp_path / n), name="stuck") for n in "ab")
        arrivals, look = Arrivals(), first.watch.look
        for future in first, second:
            arrivals.expect(future, None)
        wait_until(lambda: f"the tasks 'stuck' {place}" in look().awaited)
        before = look().mark
        for name in "ab":
            (tmp_path / name).touch()
        assert [arrivals.next(), arrivals.next()] == [(None, -7)] * 2
        wait_until(lambda: look().mark not in (None, before))


def test_a_late_worker_is_checked(with_workers, tmp_path):
    client = with_workers(0)
    with (
        dask.config.set({"mplnfa.stall-seconds": 1}),
        Cluster(client) as backend,
        pytest.raises(ClusterError, match="a worker: the cluster has none"),
    ):
        start(backend, int).result()

    (tmp_path / "mplnfa_dask.py").write_text("__version__ = '0.0.1'")
    flags = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    command = (sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address)
    with (
        Cluster(client) as backend,
        subprocess.Popen([*command, *flags, "--no-nanny"], cwd=tmp_path) as worker,
    ):
        try:
            with pytest.raises(ClusterError, match=r"has version 0\.0\.1 on 'tcp"):
                start(backend, int).result()
        finally:
            worker.kill()


def test_an_empty_adaptive_cluster_is_woken_and_measured():
    options = {"processes": False, "protocol": "tcp://", "memory_limit": "5GB", **LOOPBACK}
    with (
        LocalCluster(n_workers=0, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=100)
        with Cluster(client) as backend:
            assert (backend.memory, backend.n_threads) == (5 * 10**9, 1)


def test_the_command_wakes_an_empty_adaptive_cluster():
    with LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOOPBACK) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=100)
        flags = ["demo", "--scheduler", cluster.scheduler_address, "--wait", "60"]
        with backend_for(build_parser().parse_args(flags)) as backend:
            assert backend.n_threads == 1


def test_workers_without_a_limit_share_their_machine():
    options = {"processes": False, "protocol": "tcp://", "memory_limit": 0, **LOOPBACK}
    with (
        LocalCluster(n_workers=3, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        Cluster(client) as backend,
    ):
        assert backend.memory == distributed.system.MEMORY_LIMIT


def test_a_lost_scheduler_ends_the_wait():
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        Client(cluster.scheduler_address, set_as_default=False, timeout=1) as client,
        Cluster(client) as backend,
    ):
        future = start(backend, int)
        cluster.close()
        with pytest.raises(ClusterError, match="connection to the scheduler was lost"):
            future.result()


def test_spans_do_not_pile_up(with_workers, scheduler):
    client, spans, sizes = with_workers(1), scheduler.scheduler.extensions["spans"].spans, []
    for _ in range(4):
        with Cluster(client) as backend:
            for _ in range(5):
                start(backend, int).result()
                with backend.span("G=2"):
                    start(backend, int, name="inner").result()
            wait_until(lambda: not scheduler.scheduler.tasks)
        own = [span for span in spans.values() if span.name[0] == "mplnfa"]
        sizes.append((len(spans), sum(len(span.groups) for span in own)))
    assert {span.name for span in own} == {("mplnfa",), ("mplnfa", "G=2")}
    assert sizes == [(sizes[0][0], 2)] * 4


def test_a_fit_that_nobody_waits_for_stops_at_its_next_pass(monkeypatch):
    usual, n_passes, left = multistart.solve, [], threading.Event()

    def interrupt_the_caller(*arguments):
        n_passes.append(None)
        if len(n_passes) == 1:
            signal.raise_signal(signal.SIGUSR1)
        assert left.wait(60)
        return usual(*arguments)

    monkeypatch.setattr(multistart, "solve", interrupt_the_caller)
    counts = simulate(n_observations=100, n_features=6)["counts"].values
    handler = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            MPLNFA().fit(counts)
    finally:
        signal.signal(signal.SIGUSR1, handler)
        left.set()
    wait_until(lambda: not waiting.has_live_threads())
    assert len(n_passes) == 1


def test_a_client_that_is_not_connected_is_refused(table, client):
    closed = Client(client.scheduler.address, set_as_default=False)
    closed.close()
    with pytest.raises(MPLNFAError, match="not connected"):
        MPLNFA(client=closed).fit(table)
