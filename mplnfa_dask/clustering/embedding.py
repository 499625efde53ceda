"""Embed rows: select features, fit one factor model, and remove the covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse
from scipy.ndimage import median_filter

from mplnfa_dask.clustering import rules
from mplnfa_dask.clustering.batches import align
from mplnfa_dask.clustering.design import Covariate, read_design, residuals
from mplnfa_dask.clustering.factors import Factors, fit_factors, noise_edge
from mplnfa_dask.inference.classifier import Encoder, adjusted_logs
from mplnfa_dask.inference.kernels.count_loops import lower_largest, transposed_product
from mplnfa_dask.inference.rows import LogCounts, Rows
from mplnfa_dask.inference.threads import side_by_side
from mplnfa_dask.model.parameters import Parameters, principal_axes, unknown_covariance

# Select features that co-vary, since a group affects many features at once and noise does not.


def select_features(
    rows: Rows, n_categories: Sequence[int], n_kept: int, seed: int, is_misfit: np.ndarray | None
) -> np.ndarray:
    """Return the sorted positions of the best features: of all rows, and in turn of the misfits.

    Each type of feature has `n_kept` of its own.
    """
    if (types := rows.types) is not None and types.min() < types.max():
        members = (np.flatnonzero(types == kind) for kind in np.unique(types))
        kept = (
            x[select_features(_of_type(rows, x), n_categories, n_kept, seed, is_misfit)]
            for x in members
        )
        return np.sort(np.concatenate([*kept]))
    if rows.counts.shape[1] <= n_kept:
        return np.arange(rows.counts.shape[1])
    groups = [rows]
    if is_misfit is not None and is_misfit.any():
        groups.append(rows.take(np.flatnonzero(is_misfit)))
    ranks = side_by_side(lambda group: _rank_features(group, n_categories, seed), groups)
    return np.sort(np.argsort(np.min(ranks, axis=0), kind="stable")[:n_kept])


def _of_type(rows: Rows, columns: np.ndarray) -> Rows:
    """Keep the features of one type, and leave the counts sparse."""
    offsets = (x if x.shape == (len(rows), 1) else x[..., columns] for x in rows.offsets)
    return replace(rows, counts=rows.counts[:, columns], offsets=tuple(offsets))


def _rank_features(rows: Rows, n_categories: Sequence[int], seed: int) -> np.ndarray:
    """Return each feature's rank, from 0, by how much of it the top principal components explain.

    The log counts are first scaled by the mean-variance trend, and depth and the covariates are
    regressed out.
    """
    (n, width), depths = rows.counts.shape, rows.depths
    design = read_design(rows.covariates, n_categories)
    logs = LogCounts.of(rows, depths.mean(), np.float32)
    lower_largest(logs.columns, logs.values, width, _n_lowered(n) + 1)
    scales = _inverse_spreads(logs.moments_of(np.arange(n), width), n)

    nuisances = [*design, Covariate.of(scipy.sparse.csr_matrix(depths[:, None]), is_number=True)]
    k = most_factors(n, width, rules.N_PRINCIPAL_AXES)
    axes = np.random.default_rng(seed).standard_normal((n, k), np.float32)
    loadings = np.empty((width, k), np.float32)
    for remaining in range(rules.N_POWER_STEPS, -1, -1):
        axes = np.ascontiguousarray(residuals(np.linalg.qr(residuals(axes, nuisances))[0], design))
        transposed_product(*logs, scales, axes, loadings, remaining > 0)
    return np.argsort(np.argsort(-np.square(loadings).sum(axis=1), kind="stable"))


def _inverse_spreads(moments: np.ndarray, n: int) -> np.ndarray:
    """Return 1 / SD from the mean-variance trend, or 0 for a feature without counts."""
    _, totals, squares = moments.T
    scales, seen = np.zeros(len(totals), np.float32), np.flatnonzero(totals)
    if len(seen):
        seen = seen[np.argsort(totals[seen], kind="stable")]
        variances = np.maximum(squares[seen] / n - (totals[seen] / n) ** 2, 1e-12)
        trend = median_filter(variances, min(rules.TREND_WINDOW, len(seen)), mode="reflect")
        # The floor keeps the rarest features from being scaled up too far.
        scales[seen] = 1 / np.sqrt(trend + np.median(trend) / 4)
    return scales


# Embed rows with one factor model.


@dataclass(frozen=True, eq=False)
class Embedding:
    """A factor model, and the rows that it was fitted to.

    Attributes
    ----------
    model : Parameters
        With one cluster, and its factors by falling variance.
    encoder : Encoder
        What gives any row its scores under that model.
    points : ndarray of shape (n, K)
        The rows' log rates on principal axes.
    blurred : ndarray of shape (n, K)
        The points with jitter, so that the discreteness of low counts leaves no gaps.
    n_strong : int
        How many of the factors stand well above the noise.
    """

    model: Parameters
    encoder: Encoder
    points: np.ndarray
    blurred: np.ndarray
    n_strong: int

    def evened(self) -> Self:
        """Give all axes one length, so that the weak factors have an equal say."""
        scales = 1 / (self.encoder.lengths + 1e-12)
        encoder = self.encoder._replace(lengths=self.encoder.lengths * scales)
        points, blurred = self.points * scales, self.blurred * scales
        return replace(self, encoder=encoder, points=points, blurred=blurred)


def embed(rows: Rows, n_categories: Sequence[int], n_factors: int | None, seed: int) -> Embedding:
    """Fit a factor model to `rows`, by default with as many factors as show."""
    design = read_design(rows.covariates, n_categories)
    types, rows, d = rows.types, without_extremes(rows), rows.counts.shape[1]
    most = n_factors or most_factors(
        len(rows), d, d if d <= rules.FEW_FEATURES else rules.MAX_FACTORS
    )
    fit = fit_factors(rows.counts, rows.offsets[0], design, most, not n_factors, seed)
    weights = _fair_weights(fit, rows.counts, types)
    directions, lengths = principal_axes(weights * fit.loadings)
    points = aligned = fit.scores @ ((weights * fit.loadings).T @ directions)
    directions = directions / weights
    scores = points / (lengths + 1e-12)
    means, coefficients = fit.means.astype(np.float64), [np.empty((0, d))]
    if design:
        axes = directions.astype(np.float32)
        shifts, aligned = align(points.astype(np.float32), design, fit.effects, axes, seed)
        for covariate, effects, shift in zip(design, fit.effects, shifts, strict=True):
            baseline, by_term = covariate.as_terms(effects + shift @ directions.T)
            means, points = means + baseline, points - covariate.spread(shift)
            coefficients.append(by_term)
    # Thousands of donors make large tables, which are stored as float32.
    effects = np.vstack(coefficients).T.astype(np.float32)
    centre = points.mean(axis=0)
    arrays = [means + directions @ centre], [directions * lengths], [fit.noise], effects
    model = Parameters(np.ones(1), *(np.array(x, np.float64, order="C") for x in arrays))
    logs = adjusted_logs(rows, model.coefficients)
    encoder = Encoder.of(logs, (points - centre) / (lengths + 1e-12), lengths)
    jitter = _jitter(scores, model, rows.counts, seed) * lengths
    aligned, n_strong = aligned - aligned.mean(axis=0), _count_strong(scores, lengths, d)
    return Embedding(model, encoder, aligned, aligned + jitter, n_strong)


def _fair_weights(fit: Factors, counts: np.ndarray, types: np.ndarray | None) -> np.ndarray:
    """Scale the features, by (d, 1), so that each type has a say as far as it can be measured.

    The factors give each type the same variance, times a power of the share of that variance
    which the type's own counts determine.
    """
    weights, rates = np.ones((counts.shape[1], 1)), counts.mean(axis=0)
    for own in () if types is None else (types == kind for kind in np.unique(types)):
        loadings, precisions = (
            fit.loadings[own].astype(np.float64),
            1 / (fit.noise + 1 / (rates + 1e-9))[own],
        )
        unknown = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T * precisions @ loadings)
        variance = np.square(loadings).sum() + 1e-12
        known = max(1 - np.vdot(loadings @ unknown, loadings) / variance, 1e-3)
        weights[own] = np.sqrt(known**rules.RELIABILITY_POWER / variance)
    return weights / weights.min()


def without_extremes(rows: Rows) -> Rows:
    """Lower the greatest depths, and each feature's highest rates, so that no one row decides.

    The counts become dense float32, and need not be whole numbers. The offsets become one term.
    """
    last, depths = len(rows) - 1 - _n_lowered(len(rows)), rows.depths[:, None]
    offsets = sum(rows.offsets, np.zeros((len(rows), 1))).astype(np.float32)
    # The mean is taken out so that float32 can hold the rates, whatever the offsets' units.
    rates = rows.dense_counts() * np.exp(offsets.mean() - offsets)
    (n, d), rates = rates.shape, np.ascontiguousarray(rates, np.float64)
    lower_largest(np.tile(np.arange(d, dtype=np.int32), n), rates.ravel(), d, n - last)
    lowered = offsets - np.maximum(depths - np.partition(depths, last, axis=0)[last], 0)
    counts = np.ascontiguousarray(rates * np.exp(lowered - offsets.mean()), np.float32)
    return replace(rows, counts=counts, offsets=(lowered.astype(np.float32),))


def most_factors(n_rows: int, n_features: int, limit: int) -> int:
    """Return the largest K to fit: at most `limit`, one per feature, and what the rows support."""
    borne = max(n_rows // rules.ROWS_PER_FACTOR, min(n_rows // 2, rules.FEW_FACTORS))
    return max(1, min(limit, n_features, borne))


def _n_lowered(n_rows: int) -> int:
    return max(0, min(rules.FEW_ROWS, n_rows // 2) - 1)


def _count_strong(scores: np.ndarray, lengths: np.ndarray, n_features: int) -> int:
    # Features were selected for their correlation, so noise exceeds the Marchenko–Pastur limit.
    chance = 2 * (noise_edge(len(scores), n_features) - 1)
    is_strong = scores.var(axis=0) > chance * unknown_covariance(scores).diagonal()
    if len(lengths) == n_features:
        # The factors then hold the noise too, and most of them nothing else.
        is_strong &= lengths**2 > (2 + chance) * np.median(lengths**2)
    return int(np.flatnonzero(is_strong).max(initial=0)) + 1


def _jitter(scores: np.ndarray, model: Parameters, counts: np.ndarray, seed: int) -> np.ndarray:
    """Draw from the scores' posterior covariance, times the share of it that is Poisson noise."""
    rates = np.expm1(np.log1p(counts).mean(axis=0))
    shares = 1 / (1 + model.noise[0] * rates)
    information = np.square(model.loadings[0]).sum(axis=1) * rates * shares + 1e-30
    draws = np.random.default_rng(seed).standard_normal(scores.shape)
    draws *= np.average(shares, weights=information)
    return draws @ np.linalg.cholesky(unknown_covariance(scores)).T
