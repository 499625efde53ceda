"""The report's section on what sets each cluster apart."""

from typing import Any

import numpy as np
import xarray as xr

from mplnfa_dask import plots
from mplnfa_dask.plots import effects
from mplnfa_dask.plots.dots import dotted_features
from mplnfa_dask.report.figures import draw
from mplnfa_dask.storage.marker_table import markers_of

_N_TABLED, _MAX_DOTTED_EACH, _MAX_DOTTED = 10, 8, 50
_MAX_BAR_PLOTS = 30


def marker_section(result: xr.Dataset) -> dict[str, Any] | None:
    """Return None if there is nothing to compare."""
    n_clusters = result.sizes["cluster"]
    if "marker_rank" not in result:
        return _from_parameters(result) if n_clusters > 1 else None
    n_each = int(np.clip(_MAX_DOTTED // n_clusters, 1, _MAX_DOTTED_EACH))
    if not (n_dotted := len(dotted_features(result, n_each)[0])):
        return None
    size = (max(2.4, 0.16 * n_dotted), max(0.9, 0.2 * n_clusters))
    table = markers_of(result, _N_TABLED, only_raised=True)
    return {
        "dots": draw(
            "Dot plot of markers", size, plots.plot_marker_dots, result, n_features=n_each
        ),
        "n_each": n_each,
        "n_features": result.sizes["input_feature"],
        "tables": [table[table["cluster"] == g].to_dict("records") for g in range(n_clusters)],
    }


def _from_parameters(result: xr.Dataset) -> dict[str, Any]:
    """A result of format 1 has no markers, so its fitted means stand in."""
    clusters = range(result.sizes["cluster"])
    size = (2.1, 0.17 * min(result.sizes["feature"], _N_TABLED) + 0.1)
    return {
        "dots": None,
        "bars": [
            draw(f"Markers of cluster {g}", size, plots.plot_markers, result, g)
            for g in clusters[:_MAX_BAR_PLOTS]
        ],
        "tables": [effects.markers(result, g, _N_TABLED).to_dict("records") for g in clusters],
    }
