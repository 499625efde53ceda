"""What is read off the solved posteriors: sums for scoring, and each row's own moments."""

from typing import NamedTuple

import numpy as np

from mplnfa_dask.inference.kernels.bounds import cluster_at
from mplnfa_dask.inference.kernels.compile import helper, inlined, kernel, loop
from mplnfa_dask.inference.kernels.lane_math import add_product, new_lanes, packed, round_up
from mplnfa_dask.inference.kernels.newton import (
    TILE,
    Cluster,
    Workspace,
    feature_state,
    linearise,
    new_cluster,
    new_workspace,
    read_rows,
    set_fitted,
    start,
)
from mplnfa_dask.inference.kernels.simd import (
    LANES,
    Lanes,
    gather,
    load,
    scatter,
    splat,
    store,
    total,
)

_LANE_NUMBERS = np.arange(LANES)


class _Sums(NamedTuple):
    """One cluster's running sums, with t = (1, u, covariates) and T = tt' + C⁻¹.

    Here the lanes run over the entries of t or T. Each run of `LANES` entries is a page,
    with a row for every feature.
    """

    curvature: np.ndarray  # Σ z h T
    response: np.ndarray  # Σ z (e + h λ'u) t
    cross: np.ndarray  # Σ z h a² t / 2
    # Scratch: t by observation; pages of z t and z T, transposed; two tiles.
    t: np.ndarray
    weighted_t: np.ndarray
    weighted_outer: np.ndarray
    response_tile: np.ndarray
    cross_tile: np.ndarray


@helper
def _new_sums(d: int, size: int) -> _Sums:
    t_lanes, outer_lanes = round_up(size, LANES), round_up(packed(size, 0), LANES)
    page = round_up(d, 4)
    return _Sums(
        curvature=new_lanes(outer_lanes // LANES * page),
        response=new_lanes(t_lanes // LANES * page),
        cross=new_lanes(t_lanes // LANES * page),
        t=new_lanes(size),
        weighted_t=new_lanes(t_lanes),
        weighted_outer=new_lanes(outer_lanes),
        response_tile=new_lanes(TILE),
        cross_tile=new_lanes(TILE),
    )


@inlined
def _set_transposed(pages: np.ndarray, position: int, entry: Lanes) -> None:
    scatter(pages[position // LANES * LANES :], _LANE_NUMBERS, position % LANES, entry)


@loop
def _add_regressors(
    sums: _Sums, work: Workspace, covariates: np.ndarray, z: np.ndarray, moments: np.ndarray, k: int
) -> None:
    """Lay out z t and z T for the observations in `work`, and add z T to `moments`."""
    size = 1 + k + covariates.shape[1]
    store(sums.t, 0, 1.0)
    for i in range(k):
        store(sums.t, 1 + i, load(work.u, i))
    for i in range(covariates.shape[1]):
        store(sums.t, 1 + k + i, gather(covariates, work.rows, i))
    for i in range(size):
        for j in range(i + 1):
            entry = load(sums.t, i) * load(sums.t, j)
            if j >= 1 and i <= k:
                entry += load(work.inverse, packed(i - 1, j - 1))
            entry *= load(z, 0)
            position = packed(i, j)
            moments[position] += total(entry)
            _set_transposed(sums.weighted_outer, position, entry)
            if j == 0:
                _set_transposed(sums.weighted_t, i, entry)


@loop
def _add_features(
    sums: _Sums,
    work: Workspace,
    cluster: Cluster,
    z: np.ndarray,
    noise_gradient: np.ndarray,
    noise_curvature: np.ndarray,
) -> None:
    page, half_z = round_up(cluster.n_features, 4), 0.5 * load(z, 0)
    for first in range(0, cluster.n_features, TILE):
        size = set_fitted(work, cluster, first)
        for i in range(size):
            j = first + i
            excess, w, a, _, r = feature_state(work, cluster, j)
            h, response = w * a, a * (excess + w * r)
            e = response - h * load(work.f, i)
            v = h - h * h * load(work.q, j)
            cross = 0.5 * h * a * a
            store(work.tile, i, h)
            store(sums.response_tile, i, response)
            store(sums.cross_tile, i, cross)
            noise_gradient[j] += total(half_z * (e * e - v))
            noise_curvature[j] += total(half_z * (v * v + cross * a))
        for offset in range(0, len(sums.weighted_outer), LANES):
            at = offset // LANES * page + first
            add_product(sums.curvature, at, work.tile, size, sums.weighted_outer, offset)
        for offset in range(0, len(sums.weighted_t), LANES):
            at = offset // LANES * page + first
            add_product(sums.response, at, sums.response_tile, size, sums.weighted_t, offset)
            add_product(sums.cross, at, sums.cross_tile, size, sums.weighted_t, offset)


@loop
def _drain(pages: np.ndarray, out: np.ndarray) -> None:
    """Move paged sums to `out`, of shape (d, entries), and leave zeros behind."""
    page = round_up(len(out), 4)
    for offset in range(0, out.shape[1], LANES):
        for j in range(len(out)):
            row = offset // LANES * page + j
            for lane in range(min(LANES, out.shape[1] - offset)):
                out[j, offset + lane] = pages[row, lane]
            store(pages, row, 0.0)


@kernel
def scoring_sums(
    counts: np.ndarray,
    logs: np.ndarray,
    covariates: np.ndarray,
    means: np.ndarray,
    loadings: np.ndarray,
    noise: np.ndarray,
    z: np.ndarray,
    deltas: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the fields of `ScoringSums`, given z and the solutions from `joint_bounds`."""
    (n_clusters, n), d, k = z.shape, counts.shape[1], loadings.shape[2]
    size = 1 + k + covariates.shape[1]
    gradient, cross = np.zeros((n_clusters, d, size)), np.zeros((n_clusters, d, size))
    curvature = np.zeros((n_clusters, d, packed(size, 0)))
    noise_gradient, noise_curvature = np.zeros((n_clusters, d)), np.zeros((n_clusters, d))
    moments = np.zeros((n_clusters, packed(size, 0)))
    work, sums = new_workspace(d, k), _new_sums(d, size)
    queue, lane_z = np.zeros(n, np.int64), new_lanes(1)
    for g in range(n_clusters):
        n_queued = 0
        for i in range(n):
            queue[n_queued] = i
            n_queued += z[g, i] > 0
        if n_queued == 0:
            continue
        cluster = cluster_at(means, loadings, noise, g)
        for first in range(0, n_queued, LANES):
            read_rows(work, cluster, counts, logs, queue[:n_queued], first)
            for lane in range(LANES):
                lane_z[0, lane] = z[g, work.rows[lane]] if first + lane < n_queued else 0.0
            start(work, cluster, deltas[g], splat(1.0))
            linearise(work, cluster)
            _add_regressors(sums, work, covariates, lane_z, moments[g], k)
            _add_features(sums, work, cluster, lane_z, noise_gradient[g], noise_curvature[g])
        _drain(sums.curvature, curvature[g])
        _drain(sums.response, gradient[g])
        _drain(sums.cross, cross[g])
        # Σ z (e t − h C⁻¹λ) is the response less Σ z h T λ, which saves a product per row.
        for j in range(d):
            for i in range(size):
                for other in range(k):
                    gradient[g, j, i] -= (
                        curvature[g, j, packed(i, 1 + other)] * cluster.loadings[j, other]
                    )
    return gradient, curvature, cross, noise_gradient, noise_curvature, moments


@kernel
def posterior_moments(
    counts: np.ndarray,
    logs: np.ndarray,
    mean: np.ndarray,
    loadings: np.ndarray,
    noise: np.ndarray,
    rows: np.ndarray,
    deltas: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return u, m − μ and diag(S) of the given `rows`, solved already under one cluster."""
    d, k = loadings.shape
    height = round_up(len(rows), LANES)
    scores, centred, variances = np.zeros((height, k)), np.zeros((height, d)), np.zeros((height, d))
    work, cluster = new_workspace(d, k), new_cluster(mean, loadings, noise)
    for top in range(0, len(rows), LANES):
        read_rows(work, cluster, counts, logs, rows, top)
        start(work, cluster, deltas, splat(1.0))
        linearise(work, cluster)
        for i in range(k):
            scatter(scores[top:], _LANE_NUMBERS, i, load(work.u, i))
        for first in range(0, d, TILE):
            for i in range(set_fitted(work, cluster, first)):
                j = first + i
                excess, _, a, s, r = feature_state(work, cluster, j)
                step = a * (cluster.noise[j] * excess - r + load(work.f, i))
                scatter(centred[top:], _LANE_NUMBERS, j, r + step)
                scatter(variances[top:], _LANE_NUMBERS, j, s)
    return scores[: len(rows)], centred[: len(rows)], variances[: len(rows)]
