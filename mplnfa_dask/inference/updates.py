"""The two methods that update the parameters, and the settings that choose between them."""

from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mplnfa_dask.inference.estep import (
    ROUGH,
    Method,
    Posterior,
    Statistics,
    blank_memory,
    blank_sums,
)
from mplnfa_dask.inference.kernels.bounds import responsibilities
from mplnfa_dask.inference.kernels.parameter_steps import (
    scoring_step,
    stage_two,
    standardise_factors,
)
from mplnfa_dask.inference.kernels.sums import ScoringSums, settle, subtract_fitted
from mplnfa_dask.inference.rows import DenseRows
from mplnfa_dask.model import parameters as priors
from mplnfa_dask.model.family import Candidate
from mplnfa_dask.model.parameters import NOISE_FLOOR, CommonParameters, Parameters, Prior

# Fisher scoring on the reported ELBO, with or without priors: the default method.
#
# It takes the place of the paper's updates of π and μ in Stage 1, and of Λ and ψ in Stage 2, and
# maximises Σ_i log Σ_g π_g exp F(q_ig, y_i) with the F of Stage 1.


def scoring_with(prior: Prior) -> Method:
    return Method(None, partial(_scoring_update, prior=prior), True, prior.log_density)


def _scoring_update(old: Any, statistics: Statistics, prior: Prior | None = None) -> Any:
    sums, weights = statistics.sums, statistics.sizes / statistics.sizes.sum()
    if prior:
        sums = _with_prior(sums, old.expanded, prior)
    if isinstance(old, CommonParameters):
        return replace(_update_common(old, sums, prior), weights=weights)
    means, loadings, noise, coefficients = _stepped(old, sums)
    new = Parameters(weights, means, loadings, noise, coefficients)
    if prior is None:
        standardise_factors(sums.moments, means, loadings)
        return new
    shifts, stretches = _factor_moves(new, sums.moments, prior)
    means = means + (loadings @ shifts[:, :, None])[:, :, 0]
    return replace(new, means=means, loadings=loadings @ stretches)


SCORING = Method(None, _scoring_update, is_monotone=True)


def _stepped(old: Parameters, sums: ScoringSums) -> list[np.ndarray]:
    moved = [values.copy() for values in (old.means, old.loadings, old.noise, old.coefficients)]
    scoring_step(*sums[:-1], *moved, NOISE_FLOOR)
    return moved


def _with_prior(sums: ScoringSums, parameters: Parameters, prior: Prior) -> ScoringSums:
    """Add the log prior's derivatives. Those of a tied parameter go to its first copy."""
    gradient, curvature = sums.gradient.copy(), sums.curvature.copy()
    entries = np.arange(gradient.shape[2])
    diagonal, k = entries * (entries + 3) // 2, parameters.n_factors
    for values, columns, precision in (
        ((parameters.means - prior.log_rates)[:, :, None], slice(1), priors.MEAN_PRECISION),
        (parameters.loadings, slice(1, 1 + k), priors.LOADING_PRECISION),
        (parameters.coefficients[None], slice(1 + k, None), priors.COEFFICIENT_PRECISION),
    ):
        gradient[: len(values), :, columns] -= precision * values
        curvature[: len(values), :, diagonal[columns]] += precision

    noise, half_weight = parameters.noise, priors.NOISE_WEIGHT / 2
    ratio, own = priors.NOISE_GUESS / noise, tuple(map(slice, noise.shape))
    noise_gradient, noise_curvature = sums.noise_gradient.copy(), sums.noise_curvature.copy()
    noise_gradient[own] += half_weight * (ratio - 1) / noise
    noise_curvature[own] += half_weight * np.maximum(2 * ratio - 1, 1) / noise**2
    return ScoringSums(
        gradient, curvature, sums.cross, noise_gradient, noise_curvature, sums.moments
    )


def _factor_moves(
    parameters: Parameters, moments: np.ndarray, prior: Prior | None
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the factors' mean, of shape (G, K), and a root of their covariance, (G or 1, K, K).

    Both are to be moved into μ and Λ, and so are held back by the priors on those.
    """
    loadings, k, strength = parameters.loadings, parameters.n_factors, float(prior is not None)
    outer = moments[:, unpacking(1 + k)]
    sizes, first, second = outer[:, :1, :1], outer[:, 1:, :1], outer[:, 1:, 1:]
    gram, pull = strength * loadings.mT @ loadings, 0.0
    if prior:
        pull = loadings.mT @ (parameters.means - prior.log_rates)[:, :, None]
    shifts = np.linalg.solve(
        sizes * np.eye(k) + priors.MEAN_PRECISION * gram, first - priors.MEAN_PRECISION * pull
    )
    scatter = second - first @ shifts.mT - shifts @ first.mT + sizes * shifts @ shifts.mT
    if len(loadings) == 1:
        sizes, scatter = sizes.sum(axis=0, keepdims=True), scatter.sum(axis=0, keepdims=True)
    # The covariance M solves n M + M (Λ'Λ) M = scatter.
    root = np.linalg.cholesky(scatter)
    values, axes = np.linalg.eigh(priors.LOADING_PRECISION * root.mT @ gram @ root)
    half = root @ axes * np.sqrt(2 / (sizes + np.sqrt(sizes**2 + 4 * np.abs(values)[:, None])))
    left, lengths, _ = np.linalg.svd(half)
    return shifts[:, :, 0], left * lengths[:, None] @ left.mT


def _update_common(
    old: CommonParameters, sums: ScoringSums, prior: Prior | None
) -> CommonParameters:
    """Step in μ, Λ, B and ψ as for one cluster, whose regressors are (1, ξ_g + L_g u, c)."""
    (n_clusters, d, size), k = sums.gradient.shape, old.basis.shape[1]
    maps = np.tile(np.eye(size), (n_clusters, 1, 1))
    maps[:, 1 : 1 + k, 1 : 1 + k] = old.scales
    # The centres add a term of rank two, so clusters with one L can be summed before it is applied.
    centres, places = np.pad(old.centres, ((0, 0), (1, size - 1 - k))), unpacking(size)
    firsts = sums.curvature[:, :, places[0]]
    firsts = firsts @ maps.mT + firsts[:, :, :1] * centres[:, None] / 2
    curvature = np.tensordot(firsts, centres, (0, 0))
    curvature = (curvature + curvature.mT).reshape(-1, size)
    by_scale = sums.curvature if len(old.scales) > 1 else [sums.curvature.sum(axis=0)]
    for own, packed in zip(maps, by_scale, strict=False):
        half = (packed.take(places, axis=1).reshape(-1, size) @ own.T).reshape(d, size, size)
        curvature += half.mT.reshape(-1, size) @ own.T
    maps[:, :, 0] += centres
    rows, columns = np.tril_indices(size)
    pooled = ScoringSums(
        (sums.gradient @ maps.mT).sum(axis=0, keepdims=True),
        curvature.reshape(1, d, -1).take(rows * size + columns, axis=2),
        (sums.cross @ maps.mT).sum(axis=0, keepdims=True),
        sums.noise_gradient.sum(axis=0, keepdims=True),
        sums.noise_curvature.sum(axis=0, keepdims=True),
        sums.moments,
    )
    single = Parameters(np.ones(1), old.mean[None], old.basis[None], old.noise, old.coefficients)
    (mean,), (basis,), noise, coefficients = _stepped(single, pooled)
    new = replace(old, mean=mean, basis=basis, noise=noise, coefficients=coefficients)
    shifts, stretches = _factor_moves(new.expanded, sums.moments, prior)
    centres = old.centres + (old.scales @ shifts[:, :, None])[:, :, 0]
    return replace(new, centres=centres, scales=old.scales @ stretches)


def unpacking(size: int) -> np.ndarray:
    """Return where each entry of a symmetric matrix is in its packed form."""
    low, high = np.sort(np.indices((size, size)), axis=0)
    return high * (high + 1) // 2 + low


# The paper's two-stage method, `aecm`: Stage 1 updates π and μ, and Stage 2 Λ and ψ.


class AecmSums(NamedTuple):
    """Sums of r = m − μ. Centred on the current means, they add without losing digits."""

    shift: np.ndarray  # (G, d): Σ z r
    scatter: np.ndarray  # (G, d, d): Σ z r r'
    variances: np.ndarray  # (G, d): Σ z diag(S)


def _sums(posterior: Posterior) -> AecmSums:
    """Add up what gives the paper's μ_g, W_g and Σ Z_ig S_ig."""
    shape = posterior.parameters.means.shape
    sums = AecmSums(np.empty(shape), np.empty((*shape, shape[1])), np.empty(shape))
    for cluster, z in enumerate(posterior.z):
        rows = np.flatnonzero(z)
        centred, variances = posterior.moments(cluster, rows)
        weighted = centred * z[rows, None]
        sums.shift[cluster] = weighted.sum(axis=0)
        sums.scatter[cluster] = weighted.T @ centred
        sums.variances[cluster] = z[rows] @ variances
    return sums


def _two_stage_update(old: Parameters, statistics: Statistics) -> Parameters:
    """Take step 3 of Stage 1, π_g = Σ Z_ig / n and μ_g = Σ Z_ig m_ig / Σ Z_ig, then Stage 2."""
    sizes, sums = statistics.sizes, statistics.sums
    shift = sums.shift / sizes[:, None]
    scatter = sums.scatter / sizes[:, None, None] - shift[:, :, None] * shift[:, None, :]
    loadings, noise = old.loadings.copy(), old.noise.copy()
    stage_two(sizes, scatter, sums.variances / sizes[:, None], loadings, noise, NOISE_FLOOR)
    return Parameters(sizes / sizes.sum(), old.means + shift, loadings, noise, old.coefficients)


AECM = Method(_sums, _two_stage_update, is_monotone=False)


# The choices that decide a fit's result, other than the data and the candidate.

METHODS = {"scoring": SCORING, "aecm": AECM}


@dataclass(frozen=True)
class Settings:
    """See `MPLNFA` for the meaning of each."""

    method_name: str
    tol: float
    max_iter: int
    n_init: int
    sample_size: int | None
    seed: int
    has_prior: bool = False

    @property
    def key(self) -> tuple:
        """What a checkpoint must match. Without priors, it is as in format 1."""
        return astuple(self) if self.has_prior else astuple(self)[:-1]

    def method_under(self, prior: Prior | None) -> Method:
        return scoring_with(prior) if prior else self.method

    @property
    def method(self) -> Method:
        return METHODS[self.method_name]

    def statistics_bytes(self, candidate: Candidate, n_features: int, n_covariates: int) -> int:
        """Return about how large the result of one pass is."""
        size = 1 + candidate.n_factors + n_covariates
        per_feature = n_features if self.method is AECM else size * (size + 5) // 2
        return 8 * candidate.n_clusters * n_features * (per_feature + 2)


# Compile the kernels before any work is timed or shared out.


def warm_up(is_double: bool, known: np.ndarray | None = None) -> None:
    """Make one tiny pass in one precision, so that two processes can compile side by side.

    With the `known` clusters of its three rows, it needs only what ``cluster`` does: the pass in
    float32, and the update in float64.
    """
    dense = DenseRows(np.ones((3, 2)), np.zeros((3, 2)), np.zeros(3), np.empty((3, 0)), known)
    shapes = (1,), (1, 2), (1, 2, 1), (1, 2), (2, 0)
    parameters = Parameters(*map(np.ones, shapes))
    memory, sums, z = (
        blank_memory(dense, parameters),
        blank_sums(dense, parameters, True),
        np.ones((1, 3)),
    )
    model = np.zeros(1), parameters.means, parameters.loadings, parameters.noise
    # This takes longest, and so comes first, but in one process only: its precisions share a lock.
    if is_double == (known is None):
        inputs = *(dense.double if is_double else dense.single), *model, memory
        settle(*inputs, z[0] > 0, z, 1.0, 0.0, 0 * z, np.empty((3, 1)), sums)
    if is_double:
        responsibilities(z, 1.0, memory.leaders)
        subtract_fitted(sums.gradient, sums.curvature, parameters.loadings)
        scoring_step(*sums[:-1], *model[1:], parameters.coefficients, 1.0)
    else:
        SCORING.statistics(dense, parameters, ROUGH, memory)
