"""How the command's own workers start, and what they print."""

import logging
import signal
import subprocess
import sys
from logging.handlers import BufferingHandler

import distributed
import pytest
from distributed.comm import CommClosedError

from mplnfa_dask.cli.workers import dask_setup


@pytest.mark.slow
def test_workers_are_forked_with_all_that_a_run_imports():
    script = """
import sys
import mplnfa_dask.cli.preload
before = set(sys.modules)
from mplnfa_dask.cli import workers
from mplnfa_dask.pipeline import labelling, subclusters
print(sorted(set(sys.modules) - before))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


@pytest.mark.slow
def test_a_small_run_imports_nothing_of_a_cluster(tmp_path, table):
    table.to_csv(tmp_path / "counts.csv")
    script = """
import sys
from mplnfa_dask.cli import main
sys.argv[1:] = "cluster counts.csv --out out --quiet --no-report".split()
print(main(), {"distributed", "multiprocessing.forkserver", "sklearn"} & {*sys.modules})
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=tmp_path)
    assert printed == "0 set()\n"


@pytest.mark.slow
def test_the_command_can_start_workers_twice_as_the_demo_does():
    script = """
from mplnfa_dask.cli.backends import backend_for
from mplnfa_dask.cli.parser import build_parser
words = "cluster a --out b --quiet --workers 1 --dashboard-address 127.0.0.1:0".split()
args = build_parser().parse_args(words)
args.is_own_process = True
for _ in range(2):
    with backend_for(args) as backend:
        print(backend.call("answer", int).result())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0\n0\n"


def test_a_heartbeat_that_finds_no_scheduler_prints_no_traceback(monkeypatch):
    async def cut_off(*arguments, **options):
        raise CommClosedError("Stream is closed")

    log, heard = logging.getLogger("distributed.worker"), BufferingHandler(1000)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    local["protocol"] = "tcp"
    with distributed.LocalCluster(n_workers=1, **local) as cluster, monkeypatch.context() as patch:
        worker = cluster.workers[0]
        patch.setattr(distributed.worker, "retry_operation", cut_off)
        patch.setattr(signal, "signal", lambda *arguments: None)
        patch.setattr(log, "filters", [])
        patch.setattr(log, "handlers", [heard])
        cluster.sync(worker.heartbeat)
        assert any(entry.exc_info for entry in heard.buffer)

        dask_setup(worker)
        cluster.sync(worker.heartbeat)
        heard.flush()
        cluster.sync(worker.heartbeat)
        log.error("Another fault")
        assert [entry.msg for entry in heard.buffer] == ["Another fault"]
