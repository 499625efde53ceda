"""Log offsets for use outside a fit."""

from typing import Any

import numpy as np

from mplnfa_dask.execution.backend import open_backend
from mplnfa_dask.preprocessing.assembly import cut
from mplnfa_dask.preprocessing.checks import scan
from mplnfa_dask.preprocessing.normalisation import NORMALIZATIONS
from mplnfa_dask.preprocessing.prepare import normalise
from mplnfa_dask.study.read import read_study
from mplnfa_dask.support.arguments import one_of


def log_offsets(
    counts: Any,
    method: str = "none",
    *,
    axis: str = "observation",
    client: Any = None,
    **reading: Any,
) -> np.ndarray:
    """Estimate the log size of each library, block by block.

    Parameters
    ----------
    counts : anything that `open_counts` reads, of shape (n, d)
    method : {"none", "total", "tmm", "upper_quartile", "rle", "poscounts"}, default "none"
        "tmm" and "upper_quartile" are edgeR's effective library sizes, and "rle" and
        "poscounts" DESeq2's size factors.
    axis : {"observation", "feature"}, default "observation"
        Which axis holds the libraries.
    client : distributed.Client, optional
        By default the current Dask client, if there is one.
    **reading
        Options of `open_counts`, such as ``layer="counts"``.

    Returns
    -------
    ndarray of shape (n,), or (1, d) along features
        Natural logs with mean zero, ready to pass as `log_offset`.
    """
    one_of("method", method, NORMALIZATIONS)
    by_feature = one_of("axis", axis, ("observation", "feature")) == "feature"
    data = read_study(counts, **reading)
    offsets = np.zeros(data.shape[by_feature])
    if method != "none":
        with open_backend(client) as backend:
            blocks = cut(data, backend)
            offsets = normalise(data, blocks, scan(data, blocks), method, axis)[1]
    return offsets[None] if by_feature else offsets
