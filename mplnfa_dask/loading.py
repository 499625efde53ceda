"""Open a stored result as a fitted estimator."""

import json
import os

from mplnfa_dask.estimator import MPLNFA
from mplnfa_dask.io.location import Location
from mplnfa_dask.search import MPLNFASearch
from mplnfa_dask.storage.results import read_result


def load(path: str | os.PathLike, *, storage_options: dict | None = None) -> MPLNFA | MPLNFASearch:
    """Open what ``save`` or ``mplnfa fit`` wrote. No code is run from the store.

    Parameters
    ----------
    path : path or URL
        A Zarr store, or the output folder of ``mplnfa fit``.
    storage_options : dict, optional
        Passed to fsspec.

    Returns
    -------
    MPLNFA or MPLNFASearch
        Whichever was saved; the command saves a search. Both predict in the same way.
    """
    result = read_result(Location.of(path, storage_options))
    kind = MPLNFASearch if result.attrs["estimator"] == "MPLNFASearch" else MPLNFA
    return kind(**json.loads(result.attrs["settings"]))._adopt(result)
