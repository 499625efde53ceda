"""The bound F of every observation under every cluster that could matter to it."""

import math

import numpy as np

from mplnfa_dask.inference.kernels.compile import helper, kernel, loop
from mplnfa_dask.inference.kernels.lane_math import new_lanes
from mplnfa_dask.inference.kernels.newton import (
    Cluster,
    Workspace,
    advance,
    linearise,
    new_cluster,
    new_workspace,
    read_rows,
    save,
    start,
    upper_bound,
)
from mplnfa_dask.inference.kernels.simd import (
    LANES,
    Lanes,
    if_positive,
    load,
    splat,
    store,
    total,
)

_MAX_ITERATIONS = 400
_SMALL_COUNT = 1024
_SMALL_CONSTANTS = np.array(
    [y * math.log(y + 0.5) - y - math.lgamma(y + 1) for y in range(_SMALL_COUNT)]
)
_STIRLING = 0.5 - 0.5 * math.log(2 * math.pi)


@kernel
def row_constants(counts: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Return Σ_j y log(y + ½) − y − log y!, the part of F that no parameter changes.

    `logs` is log(y + ½). Stirling's series avoids the cancellation at large counts.
    """
    constants = np.zeros(len(counts))
    for i in range(counts.shape[0]):
        constant = 0.0
        for j in range(counts.shape[1]):
            if counts[i, j] < _SMALL_COUNT:
                constant += _SMALL_CONSTANTS[int(counts[i, j])]
            else:
                z = 1 / (counts[i, j] + 0.5)
                series = z * (1 / 24 - z * z * (7 / 2880 - z * z * 31 / 40320))
                constant += _STIRLING - 0.5 * logs[i, j] + series
        constants[i] = constant
    return constants


@loop
def _solve(
    work: Workspace, cluster: Cluster, is_warm: Lanes, floor: Lanes, tolerance: float
) -> tuple[Lanes, Lanes, Lanes]:
    """Iterate until each lane has converged, or is proved to stay below its `floor`.

    A lane that is done stops moving, so its result does not depend on its neighbours.
    Return F, or a ceiling on it where a lane was dropped, and the flags dropped and unsettled.
    """
    bound = if_positive(is_warm, np.inf, -np.inf)
    dropped, active = splat(0.0), splat(1.0)
    damping, last_error = splat(1.0), splat(np.inf)
    for iteration in range(_MAX_ITERATIONS):
        shared_terms = linearise(work, cluster)
        # Proofs cost a third of an iteration, so they are sought only for likely losers.
        doubtful = if_positive(floor - bound, active, 0.0)
        if total(doubtful) > 0:
            ceiling = upper_bound(work, cluster)
            is_proved = if_positive(floor - ceiling, doubtful, 0.0)
            bound = if_positive(is_proved, ceiling, bound)
            dropped, active = dropped + is_proved, active - is_proved
            if total(active) == 0:
                break
        terms, error = advance(work, cluster, damping * active)
        bound = if_positive(active, shared_terms + terms, bound)
        active = if_positive(tolerance - error, 0.0, active)
        if total(active) == 0:
            break
        # Large variances that meet zero counts can make full steps oscillate.
        if iteration > 4:
            damping = if_positive(error - 0.9 * last_error, 0.02 + 0.6 * damping, damping)
        last_error = error
    return bound, dropped, active


@helper
def cluster_at(means: np.ndarray, loadings: np.ndarray, noise: np.ndarray, g: int) -> Cluster:
    return new_cluster(means[g], loadings[g % len(loadings)], noise[g % len(noise)])


@kernel
def joint_bounds(
    counts: np.ndarray,
    logs: np.ndarray,
    log_weights: np.ndarray,
    means: np.ndarray,
    loadings: np.ndarray,
    noise: np.ndarray,
    leaders: np.ndarray,
    waits: np.ndarray,
    is_warm: np.ndarray,
    deltas: np.ndarray,
    tolerance: float,
    reach: float,
) -> tuple[np.ndarray, int]:
    """Return log π + F without the row constants, and how many pairs did not converge.

    Parameters
    ----------
    counts, logs : ndarray of shape (n, d)
        y, and log(y + ½) − o.
    log_weights, means, loadings, noise
        As in `Parameters`.
    leaders : ndarray of shape (n,)
        Each row's likeliest cluster, as far as is known. A wrong guess costs only time.
    waits : ndarray of shape (G, n), updated
        For how many more calls a pair is skipped. Zeros skip nothing.
    is_warm : ndarray of shape (G, n), updated
        Where `deltas` holds a solution.
    deltas : ndarray of shape (G, n, d), updated
    tolerance : float
        The error allowed in F.
    reach : float
        A pair that is proved to lie this far below its row's best gets −inf.

    Returns
    -------
    joint : ndarray of shape (G, n)
    n_unsettled : int
    """
    n_clusters, n = waits.shape
    work = new_workspace(counts.shape[1], loadings.shape[2])
    joint = np.zeros((n_clusters, n))
    best = np.zeros(n)
    queue, flags = np.zeros(n, np.int64), new_lanes(4)
    n_unsettled = 0
    for turn in range(2 * n_clusters):
        g, is_leading = turn % n_clusters, turn < n_clusters
        n_queued = 0
        for i in range(n):
            if (leaders[i] == g) == is_leading:
                joint[g, i] = -np.inf
                if is_leading or waits[g, i] == 0:
                    queue[n_queued] = i
                    n_queued += 1
                else:
                    waits[g, i] -= 1
        if n_queued == 0:
            continue
        cluster = cluster_at(means, loadings, noise, g)
        for first in range(0, n_queued, LANES):
            read_rows(work, cluster, counts, logs, queue[:n_queued], first)
            for lane in range(LANES):
                i = work.rows[lane]
                flags[0, lane] = is_warm[g, i]
                flags[1, lane] = -np.inf if is_leading else best[i] - reach - log_weights[g]
            start(work, cluster, deltas[g], load(flags, 0))
            bound, dropped, unsettled = _solve(
                work, cluster, load(flags, 0), load(flags, 1), tolerance
            )
            if total(dropped) < LANES:
                save(work, cluster, deltas[g])
            store(flags, 0, bound)
            store(flags, 1, dropped)
            store(flags, 2, unsettled)
            for lane in range(min(LANES, n_queued - first)):
                i, value = work.rows[lane], flags[0, lane] + log_weights[g]
                is_warm[g, i] = flags[1, lane] == 0 and flags[2, lane] == 0
                if flags[1, lane] == 0:
                    joint[g, i] = value
                    best[i] = value if is_leading else max(best[i], value)
                    n_unsettled += flags[2, lane] > 0
                # The further behind a pair is, the longer it needs to catch up.
                lag = (best[i] - value) / reach
                waits[g, i] = int(min(3 * lag, 16)) if lag > 1 else 0
    return joint, n_unsettled


@kernel
def responsibilities(
    joint: np.ndarray, reach: float, leaders: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Normalise `joint` over the clusters, and write each row's likeliest one to `leaders`.

    Return z of shape (G, n), which is 0 beyond `reach`; each row's log Σ_g exp(joint);
    and Σ_i log max_g z_ig.
    """
    n_clusters, n = joint.shape
    z, evidence, log_certainty = np.zeros((n_clusters, n)), np.zeros(n), 0.0
    for i in range(n):
        leader = 0
        for g in range(1, n_clusters):
            if joint[g, i] > joint[leader, i]:
                leader = g
        rest = 0.0
        for g in range(n_clusters):
            if g != leader and not joint[g, i] < joint[leader, i] - reach:
                z[g, i] = math.exp(joint[g, i] - joint[leader, i])
                rest += z[g, i]
        z[leader, i], leaders[i], evidence[i] = 1.0, leader, joint[leader, i]
        if rest != 0:
            for g in range(n_clusters):
                z[g, i] /= 1 + rest
            log_total = math.log1p(rest)
            evidence[i] += log_total
            log_certainty -= log_total
    return z, evidence, log_certainty
