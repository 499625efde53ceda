"""A quick ceiling on the bound F, which rules out clusters that are far from an observation."""

from mplnfa_dask.inference.kernels.compile import loop
from mplnfa_dask.inference.kernels.lane_math import (
    FACTORS_PER_LOG,
    add_projection,
    invert,
    log,
    packed,
    set_symmetric_product,
)
from mplnfa_dask.inference.kernels.newton import set_fitted, with_margin
from mplnfa_dask.inference.kernels.simd import (
    Lanes,
    like,
    load,
    maximum,
    minimum,
    rough_reciprocal,
    splat,
    store,
)
from mplnfa_dask.inference.kernels.workspace import SPAN, Cluster, Workspace


@loop
def _set_gaussian_scores(work: Workspace, cluster: Cluster) -> None:
    """Set a and u as if each log count were Gaussian, with variance 1/(y + ½)."""
    k = cluster.n_factors
    for position in range(cluster.outer.shape[1]):
        store(work.inverse, position, 0.0)
    for i in range(k):
        store(work.inverse, packed(i, i), 1.0)
        store(work.projected, i, 0.0)
    for first in range(0, cluster.n_features, SPAN):
        size = min(SPAN, cluster.n_features - first)
        for i in range(size):
            count = load(work.y, first + i) + 0.5
            a = rough_reciprocal(1.0 + cluster.noise[first + i] * count)
            store(work.a, first + i, a)
            store(work.span, i, a * count)
            store(work.f, i, a * (count * load(work.gap, first + i) - 0.5))
        add_projection(work.inverse, cluster.outer, first, size, work.span)
        add_projection(work.projected, cluster.loadings, first, size, work.f)
    invert(work.inverse, k, work.u)
    set_symmetric_product(work.u, work.inverse, k, work.projected)


@loop
def quick_ceiling(work: Workspace, cluster: Cluster) -> Lanes:
    """Return a value that F cannot exceed, for the rows that `read_rows` has loaded.

    It is the dual of `upper_bound` at the rates w = (y + ½)(1 + t), with log|C| left out and a
    polynomial above (1 + t) log(1 + t) − t. Any t ≥ −1 gives a ceiling; a good one lowers it.
    """
    _set_gaussian_scores(work, cluster)
    for k in range(cluster.n_factors):
        store(work.projected, k, 0.0)
    twice = splat(-1.0 * cluster.n_features)
    for first in range(0, cluster.n_features, SPAN):
        size = set_fitted(work, cluster, first, work.u)
        for start in range(0, size, FACTORS_PER_LOG):
            part, product = like(work.y, 0.0), splat(1.0)
            for i in range(start, min(start + FACTORS_PER_LOG, size)):
                j = first + i
                noise, gap, count = cluster.noise[j], load(work.gap, j), load(work.y, j) + 0.5
                t = maximum(load(work.a, j) * (load(work.f, i) - gap - 0.5 * noise), -1.0)
                change = count * t
                e = -0.5 - change
                part += change * t * (1.0 - minimum(t, 0.0)) + e * (noise * e - 2.0 * gap)
                product *= 1.0 + noise * (count + change)
                store(work.span, i, e)
            twice += part - log(product)
        add_projection(work.projected, cluster.loadings, first, size, work.span)
    for k in range(cluster.n_factors):
        twice += load(work.projected, k) * load(work.projected, k)
    return with_margin(0.5 * twice)
