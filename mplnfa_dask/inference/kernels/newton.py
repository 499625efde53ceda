"""The variational posterior of `LANES` observations under one cluster, by Newton's method.

docs/method.md derives the formulas and uses the same letters. The unknown of each feature is
δ, with rate w = (y + ½) e^δ; the posterior's mean m and covariance S both follow from w.
No matrix is larger than K × K.
"""

from typing import NamedTuple

import numpy as np

from mplnfa_dask.inference.kernels.compile import helper, inlined, loop
from mplnfa_dask.inference.kernels.lane_math import (
    add_projection,
    exp,
    invert,
    log,
    new_lanes,
    packed,
    reciprocal,
    round_up,
    set_product,
)
from mplnfa_dask.inference.kernels.simd import (
    LANES,
    Lanes,
    absolute,
    gather,
    if_positive,
    load,
    maximum,
    minimum,
    rough_reciprocal,
    scatter,
    splat,
    store,
    total,
)

# Features handled between matrix products. Their temporaries stay in the first-level cache,
# and a product of this many factors a ≥ 1e-18 cannot underflow.
TILE = 16
# δ rises by at most this, lest exp overshoot, but may jump to any rate that is still small.
_MAX_STEP = 3.0
_SMALL, _NEGLIGIBLE = -4.0, -25.0


class Cluster(NamedTuple):
    """One cluster's parameters. Zeros pad both axes of the tables to a multiple of 4."""

    n_features: int
    n_factors: int
    mean: np.ndarray  # (d,)
    noise: np.ndarray  # (d,)
    variance: np.ndarray  # (d,): the diagonal of Σ
    loadings: np.ndarray  # (d, K)
    outer: np.ndarray  # (d, K(K + 1)/2): each λλ', packed


class Workspace(NamedTuple):
    """The state of the observations being solved. Every array but `rows` is (…, LANES)."""

    rows: np.ndarray  # (LANES,): which observations
    y: np.ndarray  # (d,)
    gap: np.ndarray  # (d,): log(y + ½) − o − μ
    delta: np.ndarray  # (d,)
    w: np.ndarray  # (d,)
    a: np.ndarray  # (d,): 1 / (1 + ψw)
    q: np.ndarray  # (d,): λ'C⁻¹λ
    inverse: np.ndarray  # C, then C⁻¹, packed
    doubled: np.ndarray  # C⁻¹ with its off-diagonal entries counted twice
    u: np.ndarray  # (K,)
    projected: np.ndarray  # (K,): scratch
    tile: np.ndarray  # (TILE,): scratch
    f: np.ndarray  # (TILE,): λ'u


@helper
def new_cluster(mean: np.ndarray, loadings: np.ndarray, noise: np.ndarray) -> Cluster:
    d, n_factors = loadings.shape
    padded = np.zeros((round_up(d, 4), round_up(n_factors, 4)))
    outer = np.zeros((round_up(d, 4), round_up(packed(n_factors, 0), 4)))
    full_noise, variance = np.zeros(d), np.zeros(d)
    for j in range(d):
        full_noise[j] = variance[j] = noise[j if len(noise) > 1 else 0]
        position = 0
        for k in range(n_factors):
            padded[j, k] = loadings[j, k]
            variance[j] += loadings[j, k] * loadings[j, k]
            for other in range(k + 1):
                outer[j, position] = loadings[j, k] * loadings[j, other]
                position += 1
    return Cluster(d, n_factors, mean, full_noise, variance, padded, outer)


@helper
def new_workspace(d: int, n_factors: int) -> Workspace:
    n_pairs = packed(n_factors, 0)
    return Workspace(
        rows=np.zeros(LANES, np.int64),
        y=new_lanes(d),
        gap=new_lanes(d),
        delta=new_lanes(d),
        w=new_lanes(d),
        a=new_lanes(d),
        q=new_lanes(d),
        inverse=new_lanes(n_pairs),
        doubled=new_lanes(n_pairs),
        u=new_lanes(n_factors),
        projected=new_lanes(n_factors),
        tile=new_lanes(TILE),
        f=new_lanes(TILE),
    )


@loop
def read_rows(
    work: Workspace,
    cluster: Cluster,
    counts: np.ndarray,
    logs: np.ndarray,
    rows: np.ndarray,
    first: int,
) -> None:
    """Load the observations ``rows[first:first + LANES]``. Spare lanes repeat the last one."""
    for lane in range(LANES):
        work.rows[lane] = rows[min(first + lane, len(rows) - 1)]
    for j in range(cluster.n_features):
        store(work.y, j, gather(counts, work.rows, j))
    for j in range(cluster.n_features):
        store(work.gap, j, gather(logs, work.rows, j) - cluster.mean[j])


@loop
def start(work: Workspace, cluster: Cluster, deltas: np.ndarray, is_warm: Lanes) -> None:
    """Set δ from `deltas` in warm lanes, and elsewhere by a step that ignores correlations."""
    n_warm = total(is_warm)
    if n_warm > 0:
        for j in range(cluster.n_features):
            store(work.delta, j, gather(deltas, work.rows, j))
    if n_warm < LANES:
        for j in range(cluster.n_features):
            variance, w = cluster.variance[j], load(work.y, j) + 0.5
            a = rough_reciprocal(1.0 + variance * w)
            step = 0.0 - a * load(work.gap, j)
            step *= rough_reciprocal(1.0 + 0.5 * variance * a * w * maximum(step, 0.0))
            store(work.delta, j, if_positive(is_warm, load(work.delta, j), step))


@loop
def save(work: Workspace, cluster: Cluster, deltas: np.ndarray) -> None:
    for j in range(cluster.n_features):
        scatter(deltas, work.rows, j, load(work.delta, j))


@inlined
def feature_state(
    work: Workspace, cluster: Cluster, j: int
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Return y − w, w, a, the posterior variance s, and r = m − μ."""
    w, a = load(work.w, j), load(work.a, j)
    s = a * (cluster.noise[j] + a * load(work.q, j))
    r = load(work.delta, j) + load(work.gap, j) - 0.5 * s
    return load(work.y, j) - w, w, a, s, r


@inlined
def set_fitted(work: Workspace, cluster: Cluster, first: int) -> int:
    """Fill ``work.f`` for the tile that starts at feature `first`, and return the tile's size."""
    size = min(TILE, cluster.n_features - first)
    set_product(work.f, 0, cluster.loadings, first, size, work.u, cluster.n_factors)
    return size


@loop
def linearise(work: Workspace, cluster: Cluster) -> Lanes:
    """Compute w, C⁻¹, q and u at the current δ. Return the terms (Σ log a − log|C| − u'u)/2."""
    d, n_factors = cluster.n_features, cluster.n_factors
    for position in range(len(work.inverse)):
        store(work.inverse, position, 0.0)
    terms = splat(0.0)
    for first in range(0, d, TILE):
        size, product = min(TILE, d - first), splat(1.0)
        # Two short loops overlap better in the processor than one long chain would.
        for j in range(first, first + size):
            store(work.w, j, (load(work.y, j) + 0.5) * exp(load(work.delta, j)))
        for i in range(size):
            w = load(work.w, first + i)
            a = reciprocal(1.0 + cluster.noise[first + i] * w)
            store(work.a, first + i, a)
            store(work.tile, i, w * a)
            product *= a
        terms += log(product)
        add_projection(work.inverse, cluster.outer, first, size, work.tile)

    for k in range(n_factors):
        store(work.inverse, packed(k, k), load(work.inverse, packed(k, k)) + 1.0)
    terms -= invert(work.inverse, n_factors, work.projected)
    for position in range(packed(n_factors, 0)):
        store(work.doubled, position, 2.0 * load(work.inverse, position))
    for k in range(n_factors):
        store(work.doubled, packed(k, k), load(work.inverse, packed(k, k)))
        store(work.projected, k, 0.0)

    for first in range(0, d, TILE):
        size = min(TILE, d - first)
        set_product(work.q, first, cluster.outer, first, size, work.doubled, packed(n_factors, 0))
        for i in range(size):
            excess, w, a, _, r = feature_state(work, cluster, first + i)
            store(work.tile, i, a * (excess + w * r))
        add_projection(work.projected, cluster.loadings, first, size, work.tile)

    for k in range(n_factors):
        u = splat(0.0)
        for other in range(n_factors):
            u += load(work.inverse, packed(k, other)) * load(work.projected, other)
        store(work.u, k, u)
        terms -= u * u
    return 0.5 * terms


@loop
def advance(work: Workspace, cluster: Cluster, damping: Lanes) -> tuple[Lanes, Lanes]:
    """Take a step in δ, after `linearise`.

    Return the remaining terms of the bound F, as Newton's model has it after the step,
    and an estimate of that value's error.
    """
    terms, error = splat(0.0), splat(0.0)
    for first in range(0, cluster.n_features, TILE):
        for i in range(set_fitted(work, cluster, first)):
            j = first + i
            excess, w, a, s, r = feature_state(work, cluster, j)
            noise, delta, residual = cluster.noise[j], load(work.delta, j), r - load(work.f, i)
            e = a * (excess + w * residual)
            step = a * (noise * excess - residual)
            curved = w * step * step
            terms += load(work.y, j) * delta + excess * (1.0 + step - 0.5 * s)
            terms -= 0.5 * (curved + noise * e * e)
            error += curved * (absolute(step) + s)
            # However small w is now, a long step upwards may make it matter.
            error += maximum(minimum(step - 1.0, delta + step - _NEGLIGIBLE), 0.0)
            # s shrinks as w grows, which resists the step; the second term is Halley's.
            resistance = 1.0 + 0.5 * w * s * (s * (1.0 - w * s) + step)
            step *= rough_reciprocal(maximum(resistance, 0.5))
            step = minimum(step, maximum(_MAX_STEP, _SMALL - delta))
            store(work.delta, j, delta + damping * step)
    return terms, 0.25 * error


@loop
def upper_bound(work: Workspace, cluster: Cluster) -> Lanes:
    """Return a value that F cannot exceed for any posterior, after `linearise`.

    It is the Lagrange dual of the problem, at the rates that Newton's step leads to.
    """
    for k in range(cluster.n_factors):
        store(work.projected, k, 0.0)
    bound = splat(0.0)
    for first in range(0, cluster.n_features, TILE):
        size, product = set_fitted(work, cluster, first), splat(1.0)
        for i in range(size):
            j = first + i
            excess, w, a, _, r = feature_state(work, cluster, j)
            noise = cluster.noise[j]
            ratio = maximum(1.0 + a * (noise * excess - r + load(work.f, i)), 0.01)
            rate = w * ratio
            e = load(work.y, j) - rate
            bound += e * (1.0 - load(work.gap, j) + 0.5 * noise * e)
            # This Padé approximant is never below log(ratio), and is much cheaper.
            log_ratio = (ratio - 1.0) * (ratio + 5.0) * reciprocal(4.0 * ratio + 2.0)
            bound += rate * (load(work.delta, j) + log_ratio)
            product *= minimum(1.0 + noise * rate, 1e18)
            store(work.tile, i, e)
        bound -= 0.5 * log(product)
        add_projection(work.projected, cluster.loadings, first, size, work.tile)
    for k in range(cluster.n_factors):
        bound += 0.5 * load(work.projected, k) * load(work.projected, k)
    return bound
