"""Put a clustering into an AnnData, where scanpy looks for it."""

from typing import Any

import numpy as np
import pandas as pd

from mplnfa_dask.errors import InputError


def put_into_anndata(
    adata: Any,
    labels: Any,
    probabilities: Any,
    factor_scores: Any,
    key: str = "mplnfa",
    names: Any = None,
) -> None:
    """Add a clustering to `adata` in place, replacing an earlier one of the same `key`.

    Parameters
    ----------
    adata : anndata.AnnData
    labels : array of shape (n,)
        Goes to ``obs[key]``, as the categories "0", "1", …, one for each cluster. −1 is
        missing.
    probabilities : array of shape (n, G)
        Goes to ``obsm[key + "_probabilities"]``, and its row maxima to
        ``obs[key + "_probability"]``.
    factor_scores : array of shape (n, K)
        Goes to ``obsm["X_" + key]``, where scanpy finds it as a basis.
    key : str, default "mplnfa"
    names : sequence of str, optional
        The categories to use instead.

    Raises
    ------
    InputError
        If `adata` is not an AnnData with one row for each label. It is then left unchanged.
    """
    if not hasattr(adata, "obsm"):
        raise InputError(f"Only an AnnData can be annotated, not a {type(adata).__name__}.")
    labels, probabilities, scores = map(np.array, (labels, probabilities, factor_scores))
    for values in (labels, probabilities, scores):
        if len(values) != adata.n_obs:
            raise InputError(
                f"The AnnData has {adata.n_obs:,} observations, but the results have "
                f"{len(values):,}."
            )
    names = range(probabilities.shape[1]) if names is None else names
    clusters = pd.Index([str(name) for name in names], dtype=object)
    adata.obs[key] = pd.Categorical.from_codes(labels, clusters)
    adata.obs[f"{key}_probability"] = probabilities.max(axis=1)
    adata.obsm[f"{key}_probabilities"] = probabilities
    adata.obsm[f"X_{key}"] = scores
