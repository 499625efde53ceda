"""The atlas on a user's own cluster: what is serial, what passes the client, and 16 workers."""

import json
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
import pandas as pd
from distributed import Client, get_task_stream
from distributed.comm import tcp
from distributed.utils import nbytes

from benchmarks.common import measure, run_parts, show
from mplnfa_dask import cli
from mplnfa_dask.inference.allocator import ROOMY


def projected_seconds(tasks: list[tuple[float, float]], seconds: float, n_workers: int) -> float:
    """Share out each spell of overlapping tasks, down to its longest. The gaps stay as they are."""
    table = pd.DataFrame(sorted(tasks), columns=["start", "stop"])
    spells = (table["start"] > table["stop"].cummax().shift()).cumsum()
    for _, spell in table.groupby(spells):
        lengths = spell["stop"] - spell["start"]
        seconds += max(lengths.sum() / n_workers, lengths.max())
        seconds -= spell["stop"].max() - spell["start"].min()
    return seconds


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
        with get_task_stream(client) as stream:
            began = time.process_time()
            run = measure([sys.executable, "-m", "benchmarks.workers", *command], 2)
            scheduler_seconds = time.process_time() - began
        labels = pd.read_csv(Path(out, "labels.csv"), dtype=str)[["cluster", "subcluster"]]
    spans = (span for task in stream.data for span in task["startstops"])
    tasks = [(span["start"], span["stop"]) for span in spans if span["action"] == "compute"]
    on = {n: projected_seconds(tasks, run.seconds, n) for n in (1, 16, 128, sys.maxsize)}
    return {
        "workers": n_workers,
        "allocator": "ours" if environment else "Dask's",
        "seconds": round(run.seconds, 1),
        "tasks": len(tasks),
        "task seconds": round(sum(stop - start for start, stop in tasks), 1),
        "scheduler ms a task": round(1e3 * scheduler_seconds / len(tasks), 1),
        "serial share": round(on[sys.maxsize] / on[1], 2),
        **{f"× on {n}": round(on[1] / on[n], 1) for n in (16, 128)},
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
