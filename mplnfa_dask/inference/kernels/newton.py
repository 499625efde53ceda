"""The variational posterior of `LANES` observations under one cluster, by Newton's method.

It maximises the bound F(q_ig, y_i) of the paper's Stage 1. docs/method.md derives the formulas
and uses the same letters. The unknown of each feature is δ, with rate w = (y + ½) e^δ; the
posterior's mean m and covariance S both follow from w.
No matrix is larger than K × K. Totals over the features are kept in float64.
"""

import numpy as np

from mplnfa_dask.inference.kernels.compile import inlined, loop
from mplnfa_dask.inference.kernels.lane_math import (
    FACTORS_PER_LOG,
    add_projection,
    invert,
    log,
    packed,
    reciprocal,
    set_product,
    set_symmetric_product,
    split_exp,
)
from mplnfa_dask.inference.kernels.simd import (
    LANES,
    Lanes,
    absolute,
    if_positive,
    like,
    load,
    maximum,
    minimum,
    rough_reciprocal,
    splat,
    store,
    total,
)
from mplnfa_dask.inference.kernels.workspace import SPAN, Cluster, Workspace, read_columns

# δ rises by at most this, lest exp overshoot, but may jump to any rate that is still small.
_MAX_STEP = 3.0
_SMALL, _NEGLIGIBLE = -4.0, -25.0
_MAX_SINGLE_ITERATIONS, _MAX_ITERATIONS = 40, 400
# Inverting C loses as many digits as C_kk C⁻¹_kk has, and float32 can spare about three.
_MAX_SINGLE_INFLATION = 2000.0
_ROUGH = 0.02


@loop
def start(work: Workspace, cluster: Cluster, deltas: np.ndarray, is_warm: Lanes) -> None:
    """Set δ from `deltas` in warm lanes, and elsewhere by a step that ignores correlations."""
    n_warm, is_warm = total(is_warm), like(work.y, is_warm)
    if n_warm > 0:
        read_columns(work.delta, deltas, work.rows)
    if n_warm < LANES:
        for j in range(cluster.n_features):
            variance, w = cluster.variance[j], load(work.y, j) + 0.5
            a = rough_reciprocal(1.0 + variance * w)
            step = 0.0 - a * load(work.gap, j)
            step *= rough_reciprocal(1.0 + 0.5 * variance * a * w * maximum(step, 0.0))
            store(work.delta, j, if_positive(is_warm, load(work.delta, j), step))


@inlined
def feature_state(
    work: Workspace, cluster: Cluster, j: int
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Return y − w, w, a, the posterior variance s, and r = m − μ."""
    a = load(work.a, j)
    s = a * (cluster.noise[j] + a * load(work.q, j))
    r = load(work.delta, j) + load(work.gap, j) - 0.5 * s
    return load(work.excess, j), load(work.w, j), a, s, r


@inlined
def set_fitted(work: Workspace, cluster: Cluster, first: int, u: np.ndarray) -> int:
    """Fill ``work.f`` for the span that starts at feature `first`, and return the span's size."""
    size = min(SPAN, cluster.n_features - first)
    set_product(work.f, 0, cluster.loadings, first, size, u, cluster.n_factors)
    return size


@loop
def _set_rates(work: Workspace, cluster: Cluster) -> Lanes:
    """Compute w, a and C − I at the current δ, and return Σ log a."""
    for position in range(cluster.outer.shape[1]):
        store(work.inverse, position, 0.0)
    log_sum = splat(0.0)
    for first in range(0, cluster.n_features, SPAN):
        stop = min(first + SPAN, cluster.n_features)
        # Two short loops overlap better in the processor than one long chain would.
        for j in range(first, stop):
            power, rest = split_exp(load(work.delta, j))
            count = load(work.y, j) + 0.5
            rough = count * power
            store(work.w, j, rough + rough * rest)
            # Written so, y − w keeps its digits however large the count is.
            store(work.excess, j, (count - rough - 0.5) - rough * rest)
        for part in range(first, stop, FACTORS_PER_LOG):
            product = splat(1.0)
            for j in range(part, min(part + FACTORS_PER_LOG, stop)):
                w = load(work.w, j)
                a = reciprocal(1.0 + cluster.noise[j] * w)
                store(work.a, j, a)
                store(work.span, j - first, w * a)
                product *= a
            log_sum += log(product)
        add_projection(work.inverse, cluster.outer, first, stop - first, work.span)
    return log_sum


@loop
def linearise(work: Workspace, cluster: Cluster) -> tuple[Lanes, Lanes]:
    """Compute w, C⁻¹, q and u at the current δ.

    Return (Σ log a − log|C|)/2, and the largest of C_kk C⁻¹_kk.
    """
    d, n_factors = cluster.n_features, cluster.n_factors
    volume = _set_rates(work, cluster)
    for k in range(n_factors):
        diagonal = load(work.inverse, packed(k, k)) + 1.0
        store(work.inverse, packed(k, k), diagonal)
        store(work.u, k, diagonal)
    volume -= invert(work.inverse, n_factors, work.projected)
    for position in range(packed(n_factors, 0)):
        store(work.doubled, position, 2.0 * load(work.inverse, position))
    inflation = like(work.u, 0.0)
    for k in range(n_factors):
        diagonal = load(work.inverse, packed(k, k))
        inflation = maximum(inflation, absolute(diagonal) * load(work.u, k))
        store(work.doubled, packed(k, k), diagonal)
        store(work.projected, k, 0.0)

    for first in range(0, d, SPAN):
        size = min(SPAN, d - first)
        set_product(work.q, first, cluster.outer, first, size, work.doubled, packed(n_factors, 0))
        for i in range(size):
            excess, w, a, _, r = feature_state(work, cluster, first + i)
            store(work.span, i, a * (excess + w * r))
        add_projection(work.projected, cluster.loadings, first, size, work.span)
    set_symmetric_product(work.u, work.inverse, n_factors, work.projected)
    return 0.5 * volume, inflation


@loop
def propose(work: Workspace, cluster: Cluster) -> tuple[Lanes, Lanes]:
    """Find Newton's step for δ, after `linearise`.

    Return the remaining terms of the bound F, as Newton's model has it after the step,
    and an estimate of that value's error.
    """
    terms, error = splat(0.0), like(work.y, 0.0)
    for k in range(cluster.n_factors):
        terms -= 0.5 * load(work.u, k) * load(work.u, k)
    for first in range(0, cluster.n_features, SPAN):
        part = like(work.y, 0.0)
        for i in range(set_fitted(work, cluster, first, work.u)):
            j = first + i
            excess, w, a, s, r = feature_state(work, cluster, j)
            noise, delta, residual = cluster.noise[j], load(work.delta, j), r - load(work.f, i)
            e = a * (excess + w * residual)
            step = a * (noise * excess - residual)
            curved = w * step * step
            gain = load(work.y, j) * delta + excess * (1.0 + step - 0.5 * s)
            part += gain - 0.5 * (curved + noise * e * e)
            # However small w is now, a long step upwards may make it matter.
            leap = maximum(minimum(step - 1.0, delta + step - _NEGLIGIBLE), 0.0)
            error += curved * (absolute(step) + s) + leap
            # s shrinks as w grows, which resists the step; the second term is Halley's.
            resistance = 1.0 + 0.5 * w * s * (s * (1.0 - w * s) + step)
            step *= rough_reciprocal(maximum(resistance, 0.5))
            store(work.proposal, j, delta + minimum(step, maximum(_MAX_STEP, _SMALL - delta)))
        terms += part
    return terms, splat(0.25) * error


@loop
def upper_bound(work: Workspace, cluster: Cluster, mean: np.ndarray, u: np.ndarray) -> Lanes:
    """Return a value that F cannot exceed, less the first value of `linearise`, after that.

    It is the Lagrange dual at the rates that Newton's step leads to, for a cluster with the
    covariance of `cluster` and the given `mean` and scores. Its log-determinant is convex in
    log w, and is replaced by its tangent. ``work.proposal`` is left at those rates.
    """
    for k in range(cluster.n_factors):
        store(work.projected, k, 0.0)
    bound = splat(0.0)
    for first in range(0, cluster.n_features, SPAN):
        size, part = set_fitted(work, cluster, first, u), like(work.y, 0.0)
        # Short loops, as in `_set_rates`.
        for i in range(size):
            j = np.uintp(first + i)
            excess, _, a, _, r = feature_state(work, cluster, j)
            shift = mean[j] - cluster.mean[j]
            step = a * (cluster.noise[j] * excess - r + shift + load(work.f, i))
            # Any positive rates give a bound, so a long step down may bend short of zero.
            bent = -0.25 * rough_reciprocal(minimum(step, -0.5)) - 1.0
            store(work.f, i, maximum(if_positive(step + 0.5, step, bent), -0.999))
        for i in range(size):
            store(work.span, i, log(1.0 + load(work.f, i)))
        for i in range(size):
            j, step = np.uintp(first + i), load(work.f, i)
            excess, w, _, s, _ = feature_state(work, cluster, j)
            noise, shift = cluster.noise[j], mean[j] - cluster.mean[j]
            ratio, e = 1.0 + step, excess - w * step
            log_ratio = load(work.span, i) + if_positive(1.0 - step, step - (ratio - 1.0), 0.0)
            delta = load(work.delta, j) + log_ratio
            gain = e * (1.0 - load(work.gap, j) + shift + 0.5 * noise * e)
            part += gain + w * (ratio * delta - 0.5 * s * log_ratio)
            store(work.span, i, e)
            store(work.proposal, j, delta)
        bound += part
        add_projection(work.projected, cluster.loadings, first, size, work.span)
    for k in range(cluster.n_factors):
        bound += 0.5 * load(work.projected, k) * load(work.projected, k)
    return with_margin(bound)


@inlined
def with_margin(ceiling: Lanes) -> Lanes:
    """Raise a ceiling by more than rounding in float32 can have lowered it."""
    return ceiling + 0.05 + 1e-4 * absolute(ceiling)


@loop
def set_scores_at(work: Workspace, cluster: Cluster, mean: np.ndarray) -> None:
    """Fill ``work.other_u`` with what `linearise` would have found for u under another mean."""
    for k in range(cluster.n_factors):
        store(work.projected, k, 0.0)
    for first in range(0, cluster.n_features, SPAN):
        size = min(SPAN, cluster.n_features - first)
        for j in range(first, first + size):
            h = load(work.w, j) * load(work.a, j)
            store(work.span, j - first, h * (cluster.mean[j] - mean[j]))
        add_projection(work.projected, cluster.loadings, first, size, work.span)
    set_symmetric_product(work.other_u, work.inverse, cluster.n_factors, work.projected)
    for k in range(cluster.n_factors):
        store(work.other_u, k, load(work.other_u, k) + load(work.u, k))


@loop
def iterate(
    work: Workspace, cluster: Cluster, is_warm: Lanes, floor: Lanes, tolerance: float, band: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Iterate until each lane has converged, or is proved to stay below its `floor`.

    A lane that is done stays where it was last linearised, so that nothing about it depends on
    its neighbours. Return F, or a ceiling on it where a lane was dropped; the first value of
    `linearise`; and the flags dropped and unsettled. Unsettled are also lanes whose precision
    did not suffice. A lane that ends within `band` above its floor is only solved roughly.
    """
    is_single = work.y.itemsize == 4
    bound = if_positive(is_warm, np.inf, -np.inf)
    volume, dropped, stiff, active = splat(0.0), splat(0.0), splat(0.0), splat(1.0)
    damping, last_error = splat(1.0), splat(np.inf)
    for iteration in range(_MAX_SINGLE_ITERATIONS if is_single else _MAX_ITERATIONS):
        volume, inflation = linearise(work, cluster)
        if is_single:
            stiff = if_positive(_MAX_SINGLE_INFLATION - inflation, stiff, stiff + active)
            active = if_positive(stiff, 0.0, active)
        # Proofs cost a third of an iteration, so they are sought only for likely losers.
        doubtful = if_positive(floor - bound, active, 0.0)
        if total(doubtful) > 0:
            ceiling = volume + upper_bound(work, cluster, cluster.mean, work.u)
            is_proved = if_positive(floor - ceiling, doubtful, 0.0)
            bound = if_positive(is_proved, ceiling, bound)
            dropped, active = dropped + is_proved, active - is_proved
            if total(dropped) == LANES:
                break
        terms, error = propose(work, cluster)
        bound = if_positive(active, volume + terms, bound)
        allowed = if_positive(floor + band - bound, _ROUGH, tolerance)
        active = if_positive(allowed - error, 0.0, active)
        if total(active) == 0:
            break
        share = like(work.y, damping * active)
        for j in range(cluster.n_features):
            delta = load(work.delta, j)
            store(work.delta, j, delta + share * (load(work.proposal, j) - delta))
        # Large variances that meet zero counts can make full steps oscillate.
        if iteration > 4:
            damping = if_positive(error - 0.9 * last_error, 0.02 + 0.6 * damping, damping)
        last_error = error
    return bound, volume, dropped, active + stiff
