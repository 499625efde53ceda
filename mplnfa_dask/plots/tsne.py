"""The map: a t-SNE of the observations that a result keeps for plots."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from sklearn.manifold import TSNE

from mplnfa_dask.inference.threads import single_threaded, without_openmp
from mplnfa_dask.plots.canvas import axes_or_new
from mplnfa_dask.plots.scatter import scatter_groups
from mplnfa_dask.plots.source import result_of
from mplnfa_dask.storage.tree import leaves_of
from mplnfa_dask.workflow.preview import choose_preview_rows

MAP_ROWS = 1200
_PERPLEXITY = 15
_MIN_DISTINCT_ROWS = 10


def plot_map(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the observations on a t-SNE map, which keeps neighbours together.

    It is made from the result's embedding, or else from 30 principal components of the log counts,
    without the labels. Distances between groups, and their areas, mean little. Of a large cohort,
    about 1,200 observations are shown, among them some of every subcluster, however rare. Fewer
    than ten distinct ones are drawn on their first two axes instead.

    Parameters
    ----------
    fit : fitted estimator, or xarray.Dataset
    ax : matplotlib.axes.Axes, optional
        By default those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = result_of(fit)
    return draw_map(result, *lay_out_map(result), ax=ax)


def lay_out_map(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the points, their leaves, and the name of the axes. This needs no matplotlib."""
    source = "preview_embedding" if "preview_embedding" in result else "preview_components"
    leaves = leaves_of(result)[0][result["preview_rows"].values]
    shown = choose_preview_rows(leaves, seed=0, max_rows=MAP_ROWS)
    # A single axis is too few for t-SNE to start from.
    points, name = np.pad(result[source].values[shown], ((0, 0), (0, 1))), "Axis"
    if len(np.unique(points, axis=0)) >= _MIN_DISTINCT_ROWS:
        points, name = _tsne(points), "t-SNE"
    return points[:, :2], leaves[shown], name


def draw_map(
    result: xr.Dataset, points: np.ndarray, leaves: np.ndarray, name: str, ax: Axes | None
) -> Axes:
    ax = axes_or_new(ax, (6.8, 5.6))
    scatter_groups(ax, result, points, leaves)
    ax.set(xlabel=f"{name} 1", ylabel=f"{name} 2", xticks=[], yticks=[])
    return ax


def _tsne(points: np.ndarray) -> np.ndarray:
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
        return tsne.fit_transform(points)
