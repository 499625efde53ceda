"""What keeps the command from losing files, or from failing for its surroundings."""

import io
import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import Mock

import dask
import distributed
import pytest

from mplnfa_dask import MPLNFAWarning
from mplnfa_dask.cli import main, workers
from mplnfa_dask.cli.backends import backend_for
from mplnfa_dask.cli.outputs import Outputs
from mplnfa_dask.cli.parser import build_parser
from mplnfa_dask.parallel.backend import Threads

pytestmark = pytest.mark.slow

GRID = ["--clusters", "1", "--factors", "1", "--models", "CCC", "--workers", "0", "--no-report"]
FIT = ["fit", "counts.csv", "--out", "out", *GRID]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, table):
    monkeypatch.chdir(tmp_path)
    table.to_csv("counts.csv")


@pytest.mark.parametrize("name", ["labels.csv", "link.csv"])
@pytest.mark.parametrize("before", [[], ["counts.csv", "--samples"]], ids=["counts", "samples"])
def test_an_input_is_not_overwritten(before, name, table, capsys):
    table.to_csv("labels.csv")
    Path("link.csv").symlink_to("labels.csv")
    assert main(["fit", *before, name, "--out", ".", *GRID, "--overwrite"]) == 2
    assert f"{name} is an input" in capsys.readouterr().err
    assert Path("labels.csv").read_text() == Path("counts.csv").read_text()


def test_tables_are_not_left_beside_the_store_of_another_run(monkeypatch, capsys):
    usual = Outputs.complete

    def overtaken(*arguments, **options):
        monkeypatch.setattr(Outputs, "complete", usual)
        assert main([*FIT, "--overwrite", "--factors", "2"]) == 0
        return usual(*arguments, **options)

    monkeypatch.setattr(Outputs, "complete", overtaken)
    assert main(FIT) == 2
    assert "Another run has replaced" in capsys.readouterr().err
    assert not Path("out/labels.csv").exists()


def test_output_in_a_windows_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1251"))
    assert main(["convert", "counts.csv", "γ.zarr"]) == 0
    printed = sys.stdout.buffer.getvalue().decode("cp1251")
    assert "400 observations x 12 features" in printed
    assert r"Wrote \u03b3.zarr" in printed


def test_no_workers_means_none_whatever_the_environment_says(client):
    with (
        dask.config.set({"scheduler-address": client.scheduler.address}),
        backend_for(build_parser().parse_args(FIT)) as backend,
    ):
        assert isinstance(backend, Threads)


@pytest.mark.parametrize(
    ("n_rows", "n_cores", "flags", "has_threads"),
    [
        (200_000, 4, [], True),
        (200_001, 4, [], False),
        (9, 5, [], False),
        (9, 1, ["--workers=1"], False),
    ],
)
def test_few_cores_use_threads_for_a_modest_cohort(
    monkeypatch, n_rows, n_cores, flags, has_threads
):
    monkeypatch.setattr(dask.system, "CPU_COUNT", n_cores)
    monkeypatch.setattr(workers, "_start", Mock(side_effect=InterruptedError))
    args = build_parser().parse_args(["cluster", "a", "--out", "b", *flags])
    with suppress(InterruptedError), backend_for(args, n_rows) as backend:
        assert isinstance(backend, Threads)
    assert workers._start.called != has_threads


def test_workers_are_given_enough_memory_and_never_pause(monkeypatch):
    def pauses_at(dask_worker):
        return dask_worker.memory_manager.memory_pause_fraction

    monkeypatch.setattr(distributed.system, "MEMORY_LIMIT", 2**30)
    args = build_parser().parse_args([*FIT, "--workers", "4", "--dashboard-address", "127.0.0.1:0"])
    with pytest.warns(MPLNFAWarning, match="Starting 1 of 4"), backend_for(args) as backend:
        assert (backend.n_threads, backend.memory) == (1, 2**30)
        assert list(backend.client.run(pauses_at).values()) == [False]
