"""``make bench``: the paper's fits, by the working tree and by commit 734fd61, in one run."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks import problems, scale
from benchmarks.common import MPLNFA, RESULTS, ROOT, measure, public_data, row, run_parts, show
from benchmarks.speed import out_of_order

RELEASED = "734fd61"
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2"}


def trees() -> Iterator[tuple[str, Path]]:
    """Yield each version's folder, from which Python then imports it, with its kernels compiled."""
    released = RESULTS / RELEASED
    if not released.exists():
        released.mkdir(parents=True)
        archive = subprocess.run(["git", "archive", RELEASED], cwd=ROOT, check=True, stdout=-1)
        subprocess.run(["tar", "-x"], cwd=released, input=archive.stdout, check=True)
    small = "from mplnfa_dask import *; MPLNFA(2, 3).fit(simulate('setting2'))"
    for name, folder in ((RELEASED, released), ("now", ROOT)):
        measure([sys.executable, "-c", small], 2, cwd=folder)
        yield name, folder


def single_fits(unit: float) -> None:
    rows = []
    fits = (problems.tumours(), 6, "CUU", 20), (problems.cell_lines(100), 3, "UUU", 5)
    for problem, *settings in fits:
        for name, folder in trees():
            script = [sys.executable, "-m", "benchmarks.own_fit", problem.saved(), *settings]
            run = measure(script, 1, cwd=folder)
            answers = pd.DataFrame(run.answer["by_seed"])
            print(problem.name, name, "ELBOs:", *sorted(map(round, answers["elbo"])))
            seconds, elbo = median(answers["seconds"]), round(median(answers["elbo"]))
            rows.append(row(f"{problem.name}, {name}", seconds, unit, run.peak_mb, ELBO=elbo))
    show("One fit on one core, the median of the seeds", rows)


def grid(unit: float) -> None:
    data, rows = public_data().resolve() / "brca", []
    inputs = [data / "counts_top50.csv", "--samples", data / "samples.csv"]
    for name, folder in trees():
        with TemporaryDirectory() as out:
            flags = ["--log-offset", "log_offset", "--out", out, "--workers", 2]
            run = measure([*MPLNFA, "fit", *inputs, *flags], 2, cwd=folder)
            models = pd.read_csv(Path(out, "models.csv"))
        quality = {
            "passes": models["n_passes"].sum(),
            "mean ELBO": round(models["elbo"].mean(), 1),
            "best BIC": round(models["bic"].min(), 1),
            "nested": out_of_order(models),
        }
        rows.append(row(name, run.seconds, unit, run.peak_mb, **run.usage, **quality))
    show("The tumours' grid of 640 candidates, whole command on 2 workers", rows)


def million(unit: float) -> None:
    store = RESULTS / "million.zarr"
    if not store.exists():
        scale.make(store, 1_000_000, 200, 5, scale.RARE, unit)
    rows = []
    for name, folder in trees():
        with TemporaryDirectory() as out:
            rows.append(scale.fit(store, 10, 5, 2, "2GB", unit, Path(out), folder) | {"work": name})
    show("1,000,000 × 200, G 10, K 5, UUU, whole command on 2 workers", rows)


if __name__ == "__main__":
    if os.environ.get("AVX2"):
        os.environ.update(AVX2)
    run_parts(__doc__, single_fits, grid, million)
