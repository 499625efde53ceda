"""Plots of the observations: where they lie, and how sure their labels are."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import PercentFormatter

from mplnfa_dask.errors import InputError
from mplnfa_dask.plots.canvas import axes_or_new, cluster_legend
from mplnfa_dask.plots.palette import cluster_color, cluster_line, cluster_marker
from mplnfa_dask.plots.source import by_cluster, position, result_of


def plot_certainty(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Plot each cluster's posterior probabilities, from its least to its most certain member.

    Parameters
    ----------
    fit : fitted MPLNFA or MPLNFASearch, or xarray.Dataset
    ax : matplotlib.axes.Axes, optional
        By default those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    result, ax = result_of(fit), axes_or_new(ax)
    n_clusters, shares = result.sizes["cluster"], np.linspace(0, 1, 401)
    probability = result["probability"].values
    for cluster, values in enumerate(by_cluster(probability, result["labels"].values, n_clusters)):
        if len(values):
            ax.plot(shares, np.quantile(np.sort(values), shares), **cluster_line(cluster))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_ylim(min(0.5, probability.min()) - 0.02, 1.02)
    ax.set(xlabel="Members, least certain first", ylabel="Probability of the assigned cluster")
    cluster_legend(ax, n_clusters)
    return ax


def plot_projection(
    fit: Any, components: tuple[int, int] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Plot the observations on two principal components of their log counts.

    The counts are normalised and adjusted for covariates. Of a large cohort, about 2,000
    observations are shown.

    Parameters
    ----------
    fit : fitted MPLNFA or MPLNFASearch, or xarray.Dataset
    components : pair of int, default (0, 1)
        Counted from 0, among at most 30. The axes call component 0 "PC1", as is usual.
    ax : matplotlib.axes.Axes, optional
        By default those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = result_of(fit)
    if np.shape(components) != (2,):
        raise InputError(f"components must be a pair such as (0, 1), not {components!r}.")
    scores, n_clusters = result["preview_components"].values, result.sizes["cluster"]
    x, y = (position("each of components", value, scores.shape[1]) for value in components)
    labels, ax = result["labels"].values[result["preview_rows"].values], axes_or_new(ax, (6, 4.6))
    for cluster, points in enumerate(by_cluster(scores[:, [x, y]], labels, n_clusters)):
        if not len(points):
            continue
        ax.plot(
            *points.T,
            linestyle="",
            marker=cluster_marker(cluster),
            markersize=4.5 if len(labels) < 1000 else 3.5,
            markeredgewidth=0,
            alpha=0.75,
            color=cluster_color(cluster),
            label=str(cluster),
        )
        middle, halo = np.median(points, axis=0), [withStroke(linewidth=3, foreground="white")]
        ax.annotate(
            str(cluster), tuple(middle), ha="center", va="center", weight="bold", path_effects=halo
        )
    ax.set(xlabel=f"PC{x + 1}", ylabel=f"PC{y + 1}")
    cluster_legend(ax, n_clusters)
    return ax
