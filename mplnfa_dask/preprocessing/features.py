"""Choose the features to fit, and find them again in new data."""

from operator import add

import numpy as np
import pandas as pd
import scipy.sparse

from mplnfa_dask.errors import InputError
from mplnfa_dask.execution.blocks import Blocks
from mplnfa_dask.inference.one_pass.rows import Rows
from mplnfa_dask.preprocessing.per_row import is_shuffled_range
from mplnfa_dask.support.counts import Matrix, is_unnamed


def most_variable(rows: Blocks, n_kept: int, mean_offset: float) -> np.ndarray:
    """Return the sorted positions of the features whose log(1 + normalised count) varies most."""
    sums, squares = rows.map("variance", _log_moments, mean_offset).reduce(add) / rows.n_rows
    return np.sort(np.argsort(-np.round(squares - sums**2, 10), kind="stable")[:n_kept])


def _log_moments(rows: Rows, mean_offset: float) -> np.ndarray:
    # Zeros stay zero on this scale, so only the stored entries of a sparse block matter.
    entries = scipy.sparse.coo_matrix(rows.counts)
    offsets = sum(np.broadcast_to(term, entries.shape)[entries.coords] for term in rows.offsets)
    logs = np.log1p(entries.data.astype(np.float64) * np.exp(mean_offset - offsets))
    return np.array([np.bincount(entries.col, x, entries.shape[1]) for x in (logs, logs**2)])


def match_by_name(trained: pd.Index, given: pd.Index) -> bool:
    """Both must have names, though columns that were reordered keep their numbers as names."""
    return not is_unnamed(given) and (not is_unnamed(trained) or is_shuffled_range(given))


def by_position(wanted: pd.Index, given: pd.Index) -> np.ndarray:
    """Return where each `wanted` feature is among the `given`, when names cannot tell."""
    if len(wanted) != len(given):
        raise InputError(
            f"The counts have {len(given)} features, but the model needs {len(wanted)}. "
            "Give the features that it was fitted to, as columns."
        )
    return np.arange(len(given))


def take_columns(matrix: Matrix, columns: np.ndarray) -> Matrix:
    is_everything = np.array_equal(columns, np.arange(matrix.shape[1]))
    return matrix if is_everything else matrix[:, columns]
