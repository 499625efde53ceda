"""The public functions `load` and `log_offsets`."""

import json
import os
from typing import Any

import numpy as np

from mplnfa_dask.estimators.auto import AutoMPLNFA
from mplnfa_dask.estimators.paper import MPLNFA, MPLNFASearch
from mplnfa_dask.io.location import Location
from mplnfa_dask.parallel import open_backend
from mplnfa_dask.preprocessing.assembly import cut
from mplnfa_dask.preprocessing.checks import scan
from mplnfa_dask.preprocessing.normalisation import NORMALIZATIONS
from mplnfa_dask.preprocessing.prepare import normalise
from mplnfa_dask.storage.result_store import read_result
from mplnfa_dask.study.reading import read_study
from mplnfa_dask.support.arguments import one_of

# Open a stored result as a fitted estimator.

_ESTIMATORS: dict[str, Any] = {kind.__name__: kind for kind in (AutoMPLNFA, MPLNFA, MPLNFASearch)}


def load(
    path: str | os.PathLike, *, storage_options: dict | None = None
) -> AutoMPLNFA | MPLNFA | MPLNFASearch:
    """Open what ``save`` or a command wrote. No code is run from the store.

    Parameters
    ----------
    path : path or URL
        A Zarr store, or the output folder of ``mplnfa cluster`` or ``mplnfa fit``.
    storage_options : dict, optional
        Passed to fsspec.

    Returns
    -------
    AutoMPLNFA, MPLNFA or MPLNFASearch
        Whichever was saved; ``mplnfa fit`` saves a search. All predict in the same way.
    """
    result = read_result(Location.of(path, storage_options))
    kind = _ESTIMATORS[result.attrs["estimator"]]
    return kind(**json.loads(result.attrs["settings"]))._adopt(result)


# Log offsets for use outside a fit.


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
