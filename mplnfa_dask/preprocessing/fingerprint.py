"""Checksums that tell changed inputs apart, and that blocks of rows can add up."""

import hashlib

import numpy as np
import pandas as pd
import scipy.sparse

from mplnfa_dask.io.names import as_names
from mplnfa_dask.support.counts import Matrix, is_unnamed, with_values_as


def hash_counts(matrix: Matrix, first_row: int) -> int:
    """Hash whole numbers. Zeros contribute nothing, so sparse and dense blocks agree."""
    multipliers = _scramble(np.arange(matrix.shape[1], dtype=np.uint64)) | np.uint64(1)
    if scipy.sparse.issparse(matrix):
        by_row = with_values_as(matrix, np.uint64) @ multipliers
    else:
        by_row = np.einsum("ij,j->i", matrix, multipliers, dtype=np.uint64, casting="unsafe")
    positions = _scramble(np.arange(first_row, first_row + len(by_row), dtype=np.uint64))
    return int(_scramble(by_row ^ positions).sum(dtype=np.uint64))


def hash_reals(matrix: np.ndarray, first_row: int) -> int:
    bits = np.ascontiguousarray(matrix, dtype=np.float64).view(np.uint64)
    return hash_counts(_scramble(bits), first_row)


def digest(*parts: object) -> str:
    """Hash arrays by their bytes, and anything else by its text."""
    hasher = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        hasher.update(np.ascontiguousarray(part).data if is_array else repr(part).encode())
        hasher.update(b"|")
    return hasher.hexdigest()[:20]


def digest_names(names: pd.Index) -> str:
    return digest(
        len(names)
        if is_unnamed(names)
        else pd.util.hash_array(as_names(names).to_numpy(), categorize=False)
    )


def _scramble(words: np.ndarray) -> np.ndarray:
    """Apply the SplitMix64 mixing function."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
