"""Schedulers and workers that fail a check or never answer it, and clients that cannot be used."""

import asyncio
import logging
import pickle
import pickletools

import dask
import pytest
from distributed import Client, LocalCluster
from distributed.protocol import pickle as dask_pickle

from mplnfa_dask import MPLNFA, InputError, MPLNFAWarning, __version__
from mplnfa_dask._version import checksum_of
from mplnfa_dask.cli.backends import backend_for
from mplnfa_dask.cli.parser import build_parser
from mplnfa_dask.errors import ClusterError
from mplnfa_dask.parallel import monitor, open_backend, scheduler, waiting
from mplnfa_dask.parallel.backend import Threads
from mplnfa_dask.parallel.cluster import Cluster

IN_PROCESS = {
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
    "silence_logs": logging.CRITICAL,
}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, **IN_PROCESS) as cluster:
        yield cluster


@pytest.fixture
def own_client(cluster, monkeypatch):
    monkeypatch.setattr(monitor, "_SECONDS_BETWEEN_ROLL_CALLS", 0.01)
    monkeypatch.setattr(waiting, "_SECONDS_BETWEEN_LOOKS", 0.1)
    with Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def impatient(own_client):
    with dask.config.set({scheduler._SETTING: "1s"}):
        yield


async def silent(comm=None, **_):
    await asyncio.sleep(3600)


def failing(comm=None, **_):
    raise RuntimeError("out of order")


def unreachable(comm=None, **_):
    comm.abort()


def test_the_probe_holds_no_bytecode_and_needs_no_package(cluster):
    sent = dask_pickle.dumps(scheduler.Probe())
    assert not [value for _, value, _ in pickletools.genops(sent) if isinstance(value, bytes)]
    assert b"mplnfa_dask.parallel" not in sent
    assert pickle.loads(sent)(cluster.scheduler)["state"] == f"has version {__version__}"


def test_other_code_of_the_same_version_is_refused(own_client, monkeypatch):
    monkeypatch.setattr(scheduler, "CODE_CHECKSUM", "0badcafe")
    with pytest.raises(ClusterError, match=r"other code .* on 'the scheduler' .*\(0badcafe\)"):
        Cluster(own_client)


def test_the_checksum_is_of_the_code_alone(tmp_path):
    def checksum(name, content):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
        return checksum_of(tmp_path)

    first = checksum("model/a.py", b"x = 1\n")
    assert checksum("model/a.py", b"x = 1\r\n") == checksum(".old/a.py", b"") == first
    assert checksum("model/a.py", b"x = 2\n") != first


def test_another_python_is_refused(own_client, monkeypatch):
    monkeypatch.setattr(scheduler, "_PYTHON", "2.7")
    with pytest.raises(ClusterError, match=r"Python has version 3\.\d+ on 'the scheduler'"):
        Cluster(own_client)


@pytest.mark.parametrize(
    ("handler", "reason"),
    [(silent, "silent for 1 s"), (failing, "out of order"), (unreachable, "CommClosedError")],
)
def test_workers_that_cannot_be_checked(
    cluster, own_client, impatient, monkeypatch, handler, reason
):
    for worker in cluster.workers.values():
        monkeypatch.setitem(worker.handlers, "run", handler)
    with pytest.raises(ClusterError, match=f"worker tcp.* could not be checked .*{reason}"):
        Cluster(own_client)


def test_one_worker_out_of_reach_is_named_and_not_counted(cluster, own_client, monkeypatch, caplog):
    caplog.set_level(logging.WARNING)
    monkeypatch.setitem(cluster.workers[0].handlers, "run", unreachable)
    with Cluster(own_client) as backend:
        assert (backend.n_threads, backend.call("task", int).result()) == (1, 0)
    assert f"{cluster.workers[0].address} could not be checked" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "handler", "message"),
    [
        ("run_function", silent, "did not answer within 1 s"),
        ("ncores", silent, "did not answer within 1 s"),
        ("ncores", failing, "call to the scheduler failed.*out of order"),
    ],
)
def test_a_scheduler_that_does_not_answer(
    cluster, own_client, impatient, monkeypatch, call, handler, message
):
    monkeypatch.setitem(cluster.scheduler.handlers, call, handler)
    with pytest.raises(ClusterError, match=message):
        Cluster(own_client)


@pytest.mark.slow
def test_a_scheduler_that_falls_silent(cluster, own_client, impatient, monkeypatch):
    monkeypatch.setattr(scheduler, "_PATIENCE_WITH_WORK", 1)
    with Cluster(own_client) as backend:
        for call in "gather", "run_function":
            monkeypatch.setitem(cluster.scheduler.handlers, call, silent)
        with pytest.raises(ClusterError, match="did not answer within 1 s"):
            backend.call("task", int).result()


def test_the_command_does_not_wait_for_a_silent_scheduler(cluster, impatient, monkeypatch):
    monkeypatch.setitem(cluster.scheduler.handlers, "ncores", silent)
    args = build_parser().parse_args(["demo", "--scheduler", cluster.scheduler_address])
    with pytest.raises(ClusterError, match="did not answer within 1 s"), backend_for(args):
        pass


def test_tasks_hold_no_bytecode_for_a_worker_that_joins_unchecked(own_client, table, monkeypatch):
    usual, graphs = own_client.get, []

    def get(graph, *arguments, **options):
        graphs.append(dask_pickle.dumps(graph))
        return usual(graph, *arguments, **options)

    monkeypatch.setattr(own_client, "get", get)
    MPLNFA(2, 1, normalize="total", top_features=8, client=own_client).fit(table)
    assert graphs
    assert not [graph for graph in graphs if b"CodeType" in graph]


def test_an_asynchronous_client(cluster, table):
    def in_a_thread(client):
        with open_backend(client) as backend:
            return backend.call("task", int).result()

    async def notebook():
        async with Client(cluster.scheduler_address, asynchronous=True) as client:
            with pytest.raises(InputError, match=r"asynchronous.*to_thread"):
                MPLNFA(client=client).fit(table)
            with pytest.warns(MPLNFAWarning, match="asynchronous"), open_backend() as backend:
                assert isinstance(backend, Threads)
            return await asyncio.to_thread(in_a_thread, client)

    assert asyncio.run(notebook()) == 0
