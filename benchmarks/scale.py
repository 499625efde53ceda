"""Large cohorts: time, memory, and what a pass asks of the scheduler and the network."""

import argparse
import time
from collections.abc import Generator
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import key_split
from distributed import Client, get_task_stream
from sklearn.metrics import adjusted_rand_score

from benchmarks.common import MPLNFA, ROOT, dense_pass_seconds, hardware, measure, row, show
from mplnfa_dask import MPLNFA as Estimator
from mplnfa_dask import load
from mplnfa_dask.grid.candidate_fit import Fit, Job
from mplnfa_dask.inference.optimisation import Status
from mplnfa_dask.inference.updates import Settings
from mplnfa_dask.io.read import read_counts
from mplnfa_dask.model.family import MODELS, Candidate
from mplnfa_dask.parallel.cluster import Cluster
from mplnfa_dask.parallel.grid_jobs import run_on_chunks
from mplnfa_dask.preprocessing.prepare import prepare_training
from mplnfa_dask.storage.layout import candidate_of, parameters_of
from mplnfa_dask.study.reading import read_study
from mplnfa_dask.support.memory import ROOMY

RARE = ["--weights", "111,111,111,111,111,111,111,111,110,2", "--separation", 0.7, "--sort"]


def make(store: Path, n: int, d: int, k: int, design: list, unit: float) -> dict[str, Any]:
    sizes = ["--observations", n, "--features", d, "--factors", k]
    run = measure([*MPLNFA, "simulate", store, *sizes, *design], n_cores=2)
    return row(f"simulate {n:,} × {d}", run.seconds, unit, run.peak_mb)


def fit(
    store: Path,
    g: int,
    k: int,
    workers: int,
    memory: str,
    unit: float,
    out: Path | None = None,
    tree: Path = ROOT,
) -> dict[str, Any]:
    out = out or store.with_name(f"{store.stem}-{workers}")
    candidate = ["--clusters", g, "--factors", k, "--models", "UUU"]
    cluster = ["--workers", workers, "--memory-limit", memory]
    run = measure([*MPLNFA, "fit", store, *candidate, *cluster, "--out", out], n_cores=2, cwd=tree)
    truth = read_study(store).table["true_cluster"].to_numpy()
    labels, models = (
        xr.open_zarr(out / "result.zarr")["labels"].values,
        pd.read_csv(out / "models.csv"),
    )
    rarest = np.bincount(truth).argmin()
    quality = {
        "client MB": round(run.own_peak_mb),
        "updates": models["n_iter"].item(),
        "ELBO": round(models["elbo"].item(), 1),
        "ARI": round(adjusted_rand_score(truth, labels), 5),
        "ARI of the rarest": round(adjusted_rand_score(truth == rarest, labels == g - 1), 5),
    }
    return row(
        f"  fit, {workers} × {memory}", run.seconds, unit, run.peak_mb, **run.usage, **quality
    )


def million(folder: Path, unit: float) -> None:
    store = folder / "million.zarr"
    rows = [make(store, 1_000_000, 200, 5, RARE, unit)]
    rows += [fit(store, 10, 5, workers, "2GB", unit) for workers in (2, 1)]
    show("A million rows, G 10, K 5", rows)
    print(f"Speed-up {rows[2]['seconds'] / rows[1]['seconds']:.2f}")
    traffic(store, folder / "million-2")


def many_candidates(folder: Path, unit: float) -> None:
    store, rows = folder / "many.zarr", []
    make(store, 1_000_000, 100, 2, ["--weights", "5,3,2"], unit)
    for factors, models in (("2", "UUU"), ("2-3", "all")):
        with TemporaryDirectory() as out:
            grid = ["--clusters", 3, "--factors", factors, "--models", models]
            cluster = ["--workers", 2, "--memory-limit", "4GB"]
            run = measure([*MPLNFA, "fit", store, *grid, *cluster, "--out", out], n_cores=2)
            table = pd.read_csv(Path(out, "models.csv"))
        work, passes = f"{len(table)} on 2 × 4GB", table["n_passes"].sum()
        rows.append(row(work, run.seconds, unit, run.peak_mb, **run.usage, passes=passes))
    show("Candidates with G 3 on 1,000,000 × 100", rows)


def shared_reading(folder: Path, unit: float) -> None:
    """Time one pass over counts that are not kept, for one candidate and for sixteen."""
    store, rows = folder / "many.zarr", []
    make(store, 1_000_000, 100, 2, ["--weights", "5,3,2"], unit)
    counts, settings = read_counts(store), Settings("scoring", 0, 1, 1, None, 0)
    first_rows = counts.matrix[:5000].compute()
    candidates = [Candidate(3, k, model) for model in MODELS for k in (2, 3)]
    points = {
        candidate: parameters_of(Estimator(**asdict(candidate)).fit(first_rows).to_xarray())
        for candidate in candidates
    }

    def one_pass(candidate: Candidate) -> Generator[Any, Any, Fit]:
        yield points[candidate]
        return Fit(candidate, Status.CONVERGED)

    with _local_client() as client, Cluster(client) as backend:
        data = prepare_training(counts, backend, None, None, "none", "observation", None)
        # The first sweep loads the kernels.
        for chosen in (candidates[:1], candidates[:1], candidates):
            steps, began = {Job(c): one_pass(c) for c in chosen}, time.perf_counter()
            with get_task_stream(client) as stream:
                list(run_on_chunks(steps, data.rows, data.unkept_rows, False, settings))
            seconds = round(time.perf_counter() - began, 1)
            # A block that is not kept is read within each task that uses it.
            n_reads = sum(key_split(task["key"]) == "estep" for task in stream.data)
            readings = n_reads / len(data.unkept_rows.keys)
            rows.append({"candidates": len(chosen), "seconds": seconds, "readings": readings})
    show("One pass over 1,000,000 × 100 that are not kept", rows[1:])


def _local_client() -> Client:
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with dask.config.set({"distributed.nanny.pre-spawn-environ": ROOMY}):
        return Client(n_workers=2, **local)


def beyond_memory(folder: Path, unit: float) -> None:
    rows = []
    for n in (2_500_000, 10_000_000):
        store = folder / f"rows{n}.zarr"
        rows.append(make(store, n, 100, 2, ["--weights", "5,3,2"], unit))
        rows.append(fit(store, 3, 2, 2, "1GB", unit))
    show("Counts that are read again for every pass, G 3, K 2", rows)


def wide(folder: Path, unit: float) -> None:
    store = folder / "wide.zarr"
    rows = [make(store, 600, 20_000, 2, ["--weights", "5,3,2"], unit)]
    show("Many features, G 3, K 2", [*rows, fit(store, 3, 2, 2, "2GB", unit)])


def traffic(store: Path, out: Path) -> None:
    """Watch passes over kept blocks. The scheduler and client share this process and its clock."""
    result, n_passes = load(out).to_xarray(), 2
    job, settings = Job(candidate_of(result)), Settings("scoring", 0, 1, 1, None, 0)

    def passes() -> Generator[Any, Any, Fit]:
        for _ in range(n_passes):
            yield parameters_of(result)
        return Fit(job.candidate, result.attrs["status"])

    def received(dask_worker: Any) -> int:
        return sum(entry["total"] for entry in dask_worker.transfer_incoming_log)

    with _local_client() as client, Cluster(client) as backend:
        data = prepare_training(
            read_counts(store), backend, None, None, "none", "observation", None
        )
        inputs = data.rows, data.rows, data.is_kept, settings
        list(run_on_chunks({job: passes()}, *inputs))
        bytes_before, cpu_before = sum(client.run(received).values()), time.process_time()
        with get_task_stream(client) as stream:
            list(run_on_chunks({job: passes()}, *inputs))
            cpu = time.process_time() - cpu_before
        moved = sum(client.run(received).values()) - bytes_before
        idle_before = time.process_time()
        time.sleep(5)
        idle = (time.process_time() - idle_before) / 5
    spans = [s for task in stream.data for s in task["startstops"] if s["action"] == "compute"]
    elapsed = max(span["stop"] for span in spans) - min(span["start"] for span in spans)
    totals = {
        "tasks": len(stream.data),
        "MB between workers": moved / 1e6,
        "seconds": elapsed,
        "worker seconds": sum(span["stop"] - span["start"] for span in spans),
        "scheduler and client seconds": cpu,
        "the same when idle": idle * elapsed,
    }
    show("One pass", [{name: round(value / n_passes, 2) for name, value in totals.items()}])


def main() -> None:
    parts = {
        part.__name__: part
        for part in (million, many_candidates, shared_reading, beyond_memory, wide)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen, unit = parser.parse_args().only, dense_pass_seconds()
    print(f"{hardware()}\nA dense pass takes {unit:.3f} s")
    for name in chosen:
        with TemporaryDirectory() as folder:
            parts[name](Path(folder), unit)


if __name__ == "__main__":
    main()
