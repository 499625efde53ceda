"""The atlas on a user's own cluster: what is serial, what passes the client, and 16 workers."""

import json
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
import pandas as pd
from distributed import Client
from distributed.comm import tcp
from distributed.utils import nbytes

from benchmarks.common import measure, run_parts, show
from benchmarks.projection import TaskLog, projected_seconds
from mplnfa_dask import cli
from mplnfa_dask.inference.allocator import ROOMY


def _watch(path: Path, n_workers: int, environment: dict[str, int]) -> tuple[dict, pd.DataFrame]:
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    settings = {f"distributed.nanny.pre-spawn-environ.{x}": size for x, size in environment.items()}
    with (
        dask.config.set(settings),
        Client(n_workers=n_workers, memory_limit="4GB", **local) as client,
        TemporaryDirectory() as out,
    ):
        client.run(exec, "import mplnfa_dask.workflow.cluster.run", {})
        command = ["cluster", path, "--out", out, "--scheduler", client.scheduler.address]
        tasks, began = TaskLog(client.cluster.scheduler).done, time.process_time()
        run = measure([sys.executable, "-m", "benchmarks.workers", *command], 2)
        scheduling = (time.process_time() - began) / len(tasks)
        labels = pd.read_csv(Path(out, "labels.csv"), dtype=str)[["cluster", "subcluster"]]
    on = {n: projected_seconds(tasks, run.seconds, n, scheduling) for n in (1, 2, 16, 128)}
    serial = projected_seconds(tasks, run.seconds, sys.maxsize, 0.0)
    projection = {"projected on 2": round(on[2], 1), "serial share": round(serial / on[1], 2)}
    projection |= {f"× on {n}": round(on[1] / on[n], 1) for n in (16, 128)}
    return {
        "workers": n_workers,
        "allocator": "ours" if environment else "Dask's",
        "seconds": round(run.seconds, 1),
        "tasks": len(tasks),
        "task seconds": round(sum(task.seconds for task in tasks), 1),
        "scheduler ms a task": round(1e3 * scheduling, 1),
        # Workers that share cores stretch their tasks, which would flatter a projection.
        **(projection if n_workers <= 2 else {}),
        **run.answer,
    }, labels


def atlas(unit: float) -> None:
    from benchmarks.cohorts import atlas_file

    runs = [_watch(atlas_file(100_000), *how) for how in ((2, {}), (16, {}), (2, ROOMY))]
    rows = [row | {"rows that differ": (x != runs[0][1]).any(axis=1).sum()} for row, x in runs]
    show("100,000 rows, whole command on a running cluster, on two cores", rows)


def million(unit: float) -> None:
    from benchmarks.cohorts import atlas_file

    show("1,000,000 rows, likewise", [_watch(atlas_file(1_000_000), 2, {})[0]])


def _count_traffic(words: list[str]) -> None:
    """Run the command, and print what it sent and received."""
    sizes, pack, unpack = {"MB sent": 0, "MB received": 0}, tcp.to_frames, tcp.from_frames

    async def to_frames(*arguments: Any, **options: Any) -> Any:
        frames = await pack(*arguments, **options)
        sizes["MB sent"] += sum(map(nbytes, frames))
        return frames

    async def from_frames(frames: Any, **options: Any) -> Any:
        sizes["MB received"] += sum(map(nbytes, frames))
        return await unpack(frames, **options)

    tcp.to_frames, tcp.from_frames = to_frames, from_frames
    if status := cli.main(words):
        sys.exit(status)
    print(json.dumps({name: round(size / 1e6) for name, size in sizes.items()}))


if __name__ == "__main__":
    if sys.argv[1:2] == ["cluster"]:
        _count_traffic(sys.argv[1:])
    else:
        run_parts(__doc__, atlas, million)
