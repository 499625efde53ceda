"""Cluster a cohort that does not fit in memory, on one machine or on a Dask cluster.

    mplnfa simulate cohort.zarr --observations 1000000 --features 50 --clusters 4
    python examples/large_cohort.py cohort.zarr out --clusters 3 4 5 --factors 2 3

If it is interrupted, the same command goes on from the checkpoints.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path

from distributed import Client, LocalCluster

from mplnfa_dask import MPLNFASearch, open_counts


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("counts", help="a Zarr store that every worker can read; path or URL")
    parser.add_argument("out", type=Path, help="a folder on this machine")
    parser.add_argument("--clusters", type=int, nargs="+", default=[2, 3, 4, 5, 6])
    parser.add_argument("--factors", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--models", nargs="+", default=["UUU", "CUU"])
    parser.add_argument("--normalize", default="none", help="such as total or poscounts")
    parser.add_argument("--scheduler", help="the address of a running cluster")
    parser.add_argument("--workers", type=int, default=2, help="of the local cluster")
    parser.add_argument("--memory-limit", default="2GB", help="of each local worker")
    return parser.parse_args()


def local_cluster(args: argparse.Namespace) -> LocalCluster:
    # Whoever reaches a scheduler can run code on it, so it listens on this machine only.
    return LocalCluster(
        n_workers=args.workers,
        threads_per_worker=1,
        memory_limit=args.memory_limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )


def main() -> None:
    args = parse_arguments()
    args.out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        cluster = args.scheduler or stack.enter_context(local_cluster(args))
        client = stack.enter_context(Client(cluster))
        print(f"Dashboard: {client.dashboard_link}")

        # Opening reads no counts: each worker loads only the rows that it works on.
        counts = open_counts(args.counts)
        search = MPLNFASearch(
            args.clusters,
            args.factors,
            args.models,
            normalize=args.normalize,
            client=client,
            checkpoint=args.out / "checkpoints",
            progress=True,
        ).fit(counts)

        # The workers compute the probabilities, so save while they are still there.
        search.save(args.out / "result.zarr", overwrite=True)

    search.report(args.out / "report.html")
    print(search.results_.nsmallest(5, "bic").to_string(index=False))
    print(f"Chosen: {search.best_params_}")


# Local workers are new processes that import this file.
if __name__ == "__main__":
    main()
