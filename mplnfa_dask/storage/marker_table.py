"""A result's markers, as one long table."""

import numpy as np
import pandas as pd
import xarray as xr

from mplnfa_dask.storage.layout import cluster_names, names

STATISTICS = (
    "log2_fold_change",
    "effect_size",
    "detected_inside",
    "detected_outside",
    "typical_count",
    "score",
)


def best_markers(
    result: xr.Dataset, n_best: int | None = None, only_raised: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return clusters and positions among the input features, by cluster and then by rank."""
    ranks = result["marker_rank"].values
    is_listed = result["marker_score"].values > 0 if only_raised else ranks > 0
    clusters, features = np.nonzero(is_listed & (ranks <= (n_best or ranks.shape[1])))
    order = np.lexsort((ranks[clusters, features], clusters))
    return clusters[order], features[order]


def markers_of(
    result: xr.Dataset, n_best: int | None = None, only_raised: bool = False
) -> pd.DataFrame:
    """Tabulate `best_markers`. A feature without a symbol of its own has its name as one."""
    places = clusters, features = best_markers(result, n_best, only_raised)
    columns = {
        "cluster": clusters,
        "feature": names(result, "input_feature")[features],
        "symbol": symbols_of(result)[features],
        "rank": result["marker_rank"].values[places],
    }
    columns |= {name: result[f"marker_{name}"].values[places] for name in STATISTICS}
    if "cluster_names" in result:
        columns["name"] = np.array(cluster_names(result), object)[clusters]
    return pd.DataFrame(columns)


def symbols_of(result: xr.Dataset) -> np.ndarray:
    """Return the symbol of each input feature, or else its name, as text."""
    own = names(result, "input_feature").astype(str).to_numpy(object)
    if "feature_symbols" not in result:
        return own
    symbols = result["feature_symbols"].values
    return np.where(symbols == "", own, symbols)
