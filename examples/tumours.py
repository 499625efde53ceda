"""The paper's analysis of breast tumours, for your own counts and clinical table.

    python examples/tumours.py counts.csv samples.csv out --subtype pam50 --time os_days \\
        --event os_event

It clusters the tumours on their most variable genes, chooses a model by BIC, and compares the
clusters with known subtypes and with survival. The grid is the paper's; TMM normalisation is this
script's choice. It needs the extra "survival".
"""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score

from mplnfa_dask import MPLNFASearch, open_counts, plots


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("counts", help="raw counts, with a row for each tumour")
    parser.add_argument("samples", help="a CSV file whose first column names the tumours")
    parser.add_argument("out", type=Path, help="the folder to write to")
    parser.add_argument("--subtype", required=True, help="the column of known subtypes")
    parser.add_argument("--time", required=True, help="the column of follow-up times")
    parser.add_argument("--event", required=True, help="the column with 1 for a death, else 0")
    parser.add_argument("--transpose", action="store_const", const=True, help="genes are in rows")
    parser.add_argument("--genes", type=int, default=50)
    parser.add_argument("--max-clusters", type=int, default=8)
    parser.add_argument("--max-factors", type=int, default=10)
    return parser.parse_args()


def save_figures(search: MPLNFASearch, clinical: pd.DataFrame, folder: Path) -> None:
    subtype, time, event = (column for _, column in clinical.items())
    figure = Figure(figsize=(10, 9), layout="constrained")
    plots.plot_heatmap(search, subtype, ax=figure.add_subplot())
    figure.savefig(folder / "heatmap.pdf")

    figure = Figure(figsize=(13, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    plots.plot_certainty(search, ax=left)
    plots.plot_survival(search, time, event, ax=right)
    figure.savefig(folder / "certainty_and_survival.pdf")


def main() -> None:
    args = parse_arguments()
    counts = open_counts(args.counts, transpose=args.transpose)
    samples = pd.read_csv(args.samples, index_col=0, converters={0: str})
    # Looked up now, so that a wrong name fails before the search and not after it.
    tumours = counts.get_index("observation").astype(str)
    clinical = samples.loc[tumours, [args.subtype, args.time, args.event]]
    args.out.mkdir(parents=True, exist_ok=True)

    # Library sizes come from all genes; only then are the most variable ones kept.
    search = MPLNFASearch(
        n_clusters=range(1, args.max_clusters + 1),
        n_factors=range(1, args.max_factors + 1),
        normalize="tmm",
        top_features=args.genes,
    ).fit(counts)
    search.save(args.out / "result.zarr", overwrite=True)
    print(f"Chosen by BIC: {search.best_params_}")

    clusters = pd.Series(search.labels_, clinical.index, name="cluster")
    subtypes = clinical[args.subtype].dropna()
    print(pd.crosstab(subtypes, clusters))
    print(
        f"ARI against the subtypes: {adjusted_rand_score(subtypes, clusters[subtypes.index]):.3f}"
    )

    save_figures(search, clinical, args.out)
    search.report(args.out / "report.html", samples=clinical, survival=(args.time, args.event))


if __name__ == "__main__":
    main()
