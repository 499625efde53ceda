"""Sum the counts of each sample and cluster, and say where a covariate and a cluster coincide."""

from collections.abc import Iterator
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from mplnfa_dask.errors import first_few
from mplnfa_dask.groups.design import membership
from mplnfa_dask.inference.one_pass.rows import Rows
from mplnfa_dask.preprocessing.prepare import Training
from mplnfa_dask.storage.study import NEARLY_ALL

_MIN_ROWS, _NOTABLE_SHARE = 10, 0.1


def sum_counts(data: Training, samples: pd.Categorical, labels: np.ndarray, n_clusters: int) -> Any:
    """Return sparse sums of all input features, with a row for each sample and cluster in turn."""
    rows, pairs = data.input_rows, samples.codes.astype(np.int64) * n_clusters + labels
    n_pairs = len(samples.categories) * n_clusters
    sums = rows.map("pseudobulk", _sum, rows.alongside(pairs), n_pairs).reduce(add)
    sums.sort_indices()
    return sums


def _sum(rows: Rows, pairs: np.ndarray, n_pairs: int) -> Any:
    members = membership(pairs, n_pairs).T.tocsr().astype(np.int64)
    return members @ scipy.sparse.csr_matrix(rows.counts, dtype=np.int64)


def confounding(data: Training, labels: np.ndarray, names: list[str]) -> Iterator[str]:
    """Warn of levels with one cluster only, whose marks were taken for the levels' effect."""
    for column, codes in zip(data.recipe.coding.columns, data.codes.T, strict=True):
        if not column.levels:
            continue
        table = np.zeros((len(column.levels), len(names)))
        np.add.at(table, (codes.astype(int), labels), 1)
        sizes = table.sum(axis=1)
        is_pure = (table.max(axis=1) >= NEARLY_ALL * sizes) & (sizes >= _MIN_ROWS)
        if sizes[is_pure].sum() >= _NOTABLE_SHARE * len(labels):
            clusters = np.array(names, object)[np.unique(table[is_pure].argmax(axis=1))]
            yield (
                f"The covariate {column.name!r} cannot be told from the cluster "
                f"{first_few(clusters)}: each of its levels "
                f"{first_few(np.array(column.levels, object)[is_pure])} lies in one cluster. If "
                "those are types of their own, adjusting has hidden that. Compare with a run "
                "without this covariate."
            )
