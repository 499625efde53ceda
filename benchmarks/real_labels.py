"""Agreement with published labels, beside simpler methods. Nothing here is tuned per data set."""

import argparse
import warnings
from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

from benchmarks import problems
from benchmarks.common import show
from mplnfa_dask import MPLNFASearch, MPLNFAWarning

FACTORS = (2, 5, 10)
FREE_CLUSTERS, FREE_FACTORS = (2, 3, 4, 5, 6, 8, 10, 13, 16, 20), (5,)


def given_clusters(problem: problems.Problem) -> dict[str, Any]:
    g, logs = problem.n_clusters, np.log1p(problem.counts / np.exp(problem.offsets)[:, None])
    search = MPLNFASearch(g, FACTORS).fit(problem.counts, log_offset=problem.offsets)
    components = PCA(10, random_state=0).fit_transform(logs)
    return {
        "data": problem.name,
        "G": g,
        "BIC's choice": "K {n_factors}, {model}".format(**search.best_params_),
        "ours": problem.ari(search.labels_),
        "k-means": problem.ari(KMeans(g, n_init=10, random_state=0).fit_predict(logs)),
        "Gaussian mixture": problem.ari(
            GaussianMixture(g, n_init=10, random_state=0).fit_predict(components)
        ),
    }


def free_clusters(problem: problems.Problem) -> dict[str, Any]:
    search = MPLNFASearch(FREE_CLUSTERS, FREE_FACTORS, ["UUU", "CUU"])
    results = search.fit(problem.counts, log_offset=problem.offsets).results_
    usable = results[results["status"].isin(["converged", "not_converged"])]
    best = {name: usable.loc[usable[name].idxmin()] for name in ("bic", "icl")}
    picks = {name: "G {n_clusters}, K {n_factors}, {model}".format(**c) for name, c in best.items()}
    return {"data": problem.name, **picks, "ARI of BIC's": problem.ari(search.labels_)}


def peer(problem: problems.Problem) -> dict[str, Any]:
    run = problem.run_peer(n_cores=1)
    if isinstance(run, str):
        return {"data": problem.name, "pyPLNmodels": run}
    ari, seconds = problem.ari(run.answer["labels"]), round(run.answer["seconds"])
    return {"data": problem.name, "pyPLNmodels": ari, "seconds": seconds}


def main() -> None:
    parts = {part.__name__: part for part in (given_clusters, free_clusters, peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    warnings.simplefilter("ignore", MPLNFAWarning)
    data = [
        problems.tumours(),
        problems.cell_lines(500),
        *map(problems.blood, ("subpop", "celltype")),
    ]
    for name in chosen:
        rows = []
        # With G left free, the two sets of blood labels would get the same fits.
        for problem in data[:-1] if name == "free_clusters" else data:
            rows.append(parts[name](problem))
            print(rows[-1], flush=True)
        show(name.replace("_", " "), rows)


if __name__ == "__main__":
    main()
