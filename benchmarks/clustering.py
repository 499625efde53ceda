"""``make bench-cluster``: ``mplnfa cluster`` on labelled and simulated cohorts, beside scanpy."""

import json
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

from benchmarks import cohorts
from benchmarks.common import (
    MPLNFA,
    RESULTS,
    ROOT,
    Measured,
    measure,
    public_data,
    row,
    run_parts,
    show,
)
from mplnfa_dask import AutoMPLNFA, load, simulate

SCANPY_PYTHON = ROOT / ".venv-scanpy" / "bin" / "python"


def ari(truth: Any, labels: Any) -> float:
    return round(adjusted_rand_score(truth, labels), 3)


def scanpy(paths: list[Path], *flags: str) -> tuple[Measured, dict] | None:
    if not SCANPY_PYTHON.exists():
        print("scanpy is not installed: make bench-scanpy")
        return None
    with TemporaryDirectory() as folder:
        answers = Path(folder, "labels.json")
        run = measure([SCANPY_PYTHON, "benchmarks/scanpy_fit.py", answers, *paths, *flags], 2)
        return run, json.loads(answers.read_text())


def blood(unit: float) -> None:
    AutoMPLNFA().fit(simulate("setting2")["counts"])  # Compiles, if that is still to do.
    with TemporaryDirectory() as out:
        run = measure([*MPLNFA, "cluster", public_data() / "pbmc/pbmc.h5ad", "--out", out], 2)
        fit = load(out)
    subpops, types = (cohorts.read_task(f"pbmc_{x}").obs["label"] for x in ("subpop", "celltype"))
    nearest = (
        NearestNeighbors(n_neighbors=15).fit(fit.to_xarray()["embedding"].values).kneighbors()[1]
    )
    codes = pd.factorize(types)[0]
    votes = np.array([np.bincount(codes[rows]).argmax() for rows in nearest])
    quality = {
        "G": fit.n_clusters_,
        "ARI, subpop": ari(subpops, fit.labels_),
        "ARI, celltype": ari(types, fit.labels_),
        "15 neighbours right": round((votes == codes).mean(), 3),
    }
    show("Blood cells, whole command", [row("pbmc", run.seconds, unit, run.peak_mb, **quality)])


def tasks(unit: float) -> None:
    rows, names = [], cohorts.task_names()
    for name in names:
        adata = cohorts.read_task(name)
        truth, inputs = adata.obs["label"], {"covariates": cohorts.batches_of(adata)}
        fit = AutoMPLNFA().fit(adata, **inputs)
        free, found = fit.labels_, fit.n_clusters_
        given = fit.set_params(n_clusters=truth.nunique()).fit(adata, **inputs).labels_
        other_seed = AutoMPLNFA(random_state=1).fit(adata, **inputs).labels_
        rows.append(
            {"task": name, "labels": truth.nunique(), "G": found}
            | {"free": ari(truth, free), "given": ari(truth, given), "seeds": ari(free, other_seed)}
        )
    with TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.h5ad") for name in names]
        for name, path in zip(names, paths, strict=True):
            cohorts.read_task(name).write_h5ad(path)
        if peer := scanpy(paths):
            for line, name, path in zip(rows, names, paths, strict=True):
                truth = cohorts.read_task(name).obs["label"]
                line |= {how: ari(truth, labels) for how, labels in peer[1][str(path)].items()}
    means = pd.DataFrame(rows).drop(columns=["task", "labels", "G"]).mean().round(3)
    show("ARI on the labelled tasks", [*rows, {"task": "mean", **means}])


def simulations(unit: float) -> None:
    wide = {"n_features": 100, "n_factors": 3, "mean": 1, "offset_sd": 0.4}
    designs: dict[str, dict] = {
        "one group, weak factors": wide | {"n_clusters": 1, "n_factors": 1},
        "one group, strong factors": wide | {"n_clusters": 1, "n_factors": 8},
        **{
            f"the paper's {name}": {"setting": name}
            for name in ("setting1", "setting2", "setting3")
        },
        "a group of 1% of 5,000": wide | {"weights": (40, 30, 29, 1), "n_observations": 5000},
        "five groups, 1,000 rows": wide | {"n_clusters": 5},
        "five groups, 10,000 rows": wide | {"n_clusters": 5, "n_observations": 10_000},
    }
    rows = []
    for name, design in designs.items():
        sets = [simulate(**design, random_state=seed) for seed in range(3)]
        fits = [AutoMPLNFA().fit(data["counts"]) for data in sets]
        least = min(
            ari(data["true_cluster"], fit.labels_) for data, fit in zip(sets, fits, strict=True)
        )
        found = " ".join(str(fit.n_clusters_) for fit in fits)
        rows.append(
            {"design": name, "true G": sets[0].sizes["cluster"], "G": found, "least ARI": least}
        )
    show("Three simulated data sets each", rows)


def droplets(unit: float) -> None:
    rows = []
    for n in (1_000_000, 200_000):
        path, truth = cohorts.droplet_file(RESULTS, n)
        with TemporaryDirectory() as out:
            run = measure([*MPLNFA, "cluster", path, "--out", out, "--workers", 2], 2)
            found = {
                f"mplnfa, {n:,}": (run, pd.read_csv(Path(out, "labels.csv"))["cluster"].to_numpy())
            }
        if n == 200_000 and (peer := scanpy([path], "--once")):
            found[f"scanpy, {n:,}"] = peer[0], np.array(peer[1][str(path)]["Leiden 1"])
        for work, (run, labels) in found.items():
            rare = labels == np.bincount(labels[truth == 11]).argmax()
            quality = {
                "G": labels.max() + 1,
                "ARI": ari(truth, labels),
                "rare": ari(truth == 11, rare),
            }
            rows.append(row(work, run.seconds, unit, run.peak_mb, **run.usage, **quality))
    show("Droplets × 2,000 genes, whole command on two cores", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, blood, tasks, simulations, droplets)
