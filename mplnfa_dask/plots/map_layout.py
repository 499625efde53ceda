"""Where the map puts its observations. This needs no matplotlib, so a worker can do it."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr
from sklearn.manifold import TSNE

from mplnfa_dask.inference.threads import single_threaded, without_openmp
from mplnfa_dask.storage.tree import leaves_of
from mplnfa_dask.workflow.preview import choose_preview_rows

MAP_ROWS = 1200
_PERPLEXITY = 15
_MIN_DISTINCT_ROWS = 10

Layout: TypeAlias = tuple[np.ndarray, np.ndarray, str]
"""The points, of shape (m, 2); their leaves; and the name of the axes."""


def layout_task(result: xr.Dataset) -> Callable[[], Layout]:
    """Return a function that lays out the map, and that holds only the rows shown."""
    source = "preview_embedding" if "preview_embedding" in result else "preview_components"
    leaves = leaves_of(result)[0][result["preview_rows"].values]
    shown = choose_preview_rows(leaves, seed=0, max_rows=MAP_ROWS)
    # A single axis is too few for t-SNE to start from.
    return partial(_lay_out, np.pad(result[source].values[shown], ((0, 0), (0, 1))), leaves[shown])


def _lay_out(points: np.ndarray, leaves: np.ndarray) -> Layout:
    if len(np.unique(points, axis=0)) < _MIN_DISTINCT_ROWS:
        return points[:, :2], leaves, "Axis"
    # From principal components and with mild exaggeration, the groups settle in 300 steps.
    tsne = TSNE(
        perplexity=min(_PERPLEXITY, (len(points) - 1) / 3),
        early_exaggeration=4,
        max_iter=300,
        angle=1.0,
        init="pca",
        random_state=0,
    )
    with single_threaded(), without_openmp():
        return tsne.fit_transform(points), leaves, "t-SNE"
