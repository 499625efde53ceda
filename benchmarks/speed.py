"""Our fits beside a dense pass and pyPLNmodels, on the same cores."""

import sys
from statistics import median

import pandas as pd

from benchmarks import problems
from benchmarks.common import MPLNFA, measure, row, run_parts, show


def peer(unit: float) -> None:
    problem = problems.cell_lines(100)
    run = problem.run_own(3, "UUU", n_seeds=5)
    answers = run.answer["by_seed"]
    seconds = median(answer["seconds"] for answer in answers)
    ari = median(problem.ari(answer["labels"]) for answer in answers)
    rows = [row("ours, the median of 5 seeds", seconds, unit, run.peak_mb, ARI=ari)]
    other = problem.run_peer(n_cores=1)
    if isinstance(other, str):
        rows.append({"work": f"pyPLNmodels: {other}"})
    else:
        theirs, ari = other.answer["seconds"], problem.ari(other.answer["labels"])
        work = f"pyPLNmodels: {theirs / seconds:.0f} × our time"
        rows.append(row(work, theirs, unit, other.peak_mb, ARI=ari))
    show(f"{problem.name}, on one core", rows)


def blood(unit: float) -> None:
    rows = []
    for g, k, genes in ((1, 20, 2000), (10, 10, 2000), (5, 5, "all")):
        run = measure([sys.executable, "-m", "benchmarks.blood_fit", g, k, genes], n_cores=1)
        answer = run.answer
        work = f"{genes} genes, G {g}, K {k}"
        rows.append(row(work, answer.pop("seconds"), unit, run.peak_mb, **run.usage, **answer))
    show("pbmc, CCU with priors, on one core", rows)


def out_of_order(models: pd.DataFrame) -> str:
    """Count the nested neighbours whose ELBOs are the wrong way round by more than 1."""
    usable = models[models["status"].isin(["converged", "not_converged"])]
    elbos = usable.set_index(["n_clusters", "n_factors", "model"])["elbo"].to_dict()
    gaps = [
        elbos[inner] - elbo
        for (g, k, model), elbo in elbos.items()
        for inner in {
            (g, k - 1, model),
            *((g, k, f"{model[:i]}C{model[i + 1 :]}") for i in range(3)),
        }
        if inner in elbos and inner != (g, k, model)
    ]
    return f"{len(usable)} fits; {sum(gap > 1 for gap in gaps)} of {len(gaps)} pairs out of order"


def start_up(unit: float) -> None:
    small = "from mplnfa_dask import *; MPLNFA(2, 3).fit(simulate('setting2'))"
    commands = {"mplnfa --help": [*MPLNFA, "--help"], "a small fit": [sys.executable, "-c", small]}
    runs = {work: [measure(command, 1) for _ in range(5)] for work, command in commands.items()}
    rows = [{"work": w, "seconds": round(median(r.seconds for r in runs[w]), 2)} for w in runs]
    show("A new process", rows)


def passes(unit: float) -> None:
    print(measure([sys.executable, "-m", "benchmarks.passes"], n_cores=1).output)


if __name__ == "__main__":
    run_parts(__doc__, peer, blood, passes, start_up)
