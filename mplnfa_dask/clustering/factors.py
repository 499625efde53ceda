"""A fast, approximate fit of one Poisson-log normal factor model, in O(K) per count, not O(K²).

The posterior covariance of a row's factors is taken to be diagonal. The scores, loadings and
covariate effects are updated in turn by scaled gradient steps, each a few matrix products.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mplnfa_dask.clustering import rules
from mplnfa_dask.clustering.design import Covariate, residuals
from mplnfa_dask.inference.kernels.factor_steps import (
    curvatures,
    linearise_rates,
    lower_errors,
    move_rates,
    padded,
    tiled,
    times,
    transposed_times,
    untiled,
)
from mplnfa_dask.inference.threads import in_parts, stop_if_abandoned
from mplnfa_dask.model.parameters import LOADING_PRECISION, NOISE_FLOOR, NOISE_GUESS, NOISE_WEIGHT


@dataclass(eq=False)
class Factors:
    """x = means + effects + scores @ loadings.T + noise, all as float32.

    Attributes
    ----------
    means, noise : ndarray of shape (d,)
    loadings : ndarray of shape (d, K)
    scores : ndarray of shape (n, K)
    effects : list of ndarray
        One of shape (categories, d) for each covariate.
    """

    means: np.ndarray
    loadings: np.ndarray
    noise: np.ndarray
    scores: np.ndarray
    effects: list[np.ndarray]

    @property
    def regressors(self) -> np.ndarray:
        """A column of ones and the scores, of shape (n, 1 + K)."""
        return np.column_stack([np.ones(len(self.scores), np.float32), self.scores])


def fit_factors(
    counts: np.ndarray,
    offsets: np.ndarray,
    design: Sequence[Covariate],
    max_factors: int,
    drops_weak: bool,
    seed: int,
) -> Factors:
    """Fit `counts`, of shape (n, d), with `offsets` that broadcast to it.

    With `drops_weak`, only those of the `max_factors` factors that exceed the noise are kept.
    """
    model, log_w = _start(counts, offsets, design, max_factors, drops_weak, seed)
    (n, d), unknown = counts.shape, np.zeros_like(model.scores)
    y, log_w, fixed = tiled(counts), tiled(log_w), None
    h, e, _ = linear = np.zeros((3, *y.shape), np.float32)
    for _ in range(rules.N_STEPS):
        stop_if_abandoned()
        if design or fixed is None:
            effects = map(Covariate.spread, design, model.effects)
            fixed = tiled(np.broadcast_to(sum(effects, offsets), (n, d)))
        q = np.square(model.loadings) @ unknown.mean(axis=0)
        table = padded(np.column_stack([model.means, model.loadings]))
        inputs = tiled(model.regressors), table, fixed, y, log_w, model.noise, q
        in_parts(linearise_rates, len(y), *inputs, linear)
        # Each step lowers e by h times its change in the fitted values.
        unknown = _step_scores(model, e, h)
        _step_loadings(model, e, h, unknown)
        if design:
            errors, weights = untiled(e, n, d), untiled(h, n, d)
            for covariate, own in zip(design, model.effects, strict=True):
                _step_effects(covariate, own, errors, weights)
            e[:] = tiled(errors)
        sums = np.zeros((3, d, y.shape[2]), np.float32)
        in_parts(move_rates, d, log_w, model.noise, linear, sums)
        sums = sums.sum(axis=2)
        _step_noise(model, q, *sums)
        unknown = _standardise(model, unknown, sums[0] / n)
    return model


def noise_edge(n: int, d: int) -> float:
    """Return the largest eigenvalue of the correlations of pure noise, by Marchenko and Pastur."""
    return (1 + (d / n) ** 0.5) ** 2


def _start(
    counts: np.ndarray,
    offsets: np.ndarray,
    design: Sequence[Covariate],
    max_factors: int,
    drops_weak: bool,
    seed: int,
) -> tuple[Factors, np.ndarray]:
    """Return a Gaussian factor model of the log counts, and a guess at the log rates."""
    shift = offsets.mean()
    expected = np.exp(np.clip(offsets - shift, -30, 30)) + np.zeros_like(counts)
    rates = (counts.sum(axis=0) + 0.5) / expected.sum(axis=0)
    expected *= rates
    effects = []
    for covariate in design:
        effects.append(np.zeros((covariate.n_categories, len(rates)), np.float32))
        if covariate.n_categories > 1:
            seen, due = (covariate.sums(x) + rules.CATEGORY_RIDGE for x in (counts, expected))
            effects[-1] += np.log(seen / due)
            expected *= np.exp(covariate.spread(effects[-1]))
    logs = residuals(np.log((counts + 1) / (expected + 1)), design)
    loadings, noise = _gaussian_factors(logs, max_factors, drops_weak, seed)
    scaled = loadings / noise[:, None]
    scores = logs @ (scaled @ np.linalg.inv(np.eye(scaled.shape[1]) + loadings.T @ scaled))
    noise = np.maximum(noise, rules.SMALL_VARIANCE)
    means = np.log(rates) - shift - (np.square(loadings).sum(axis=1) + noise) / 2
    # A start that misses a feature's total by far would blow up its loadings.
    totals = (expected * np.exp(np.clip(scores @ loadings.T, -30, 30), dtype=np.float32)).sum(0)
    matching = np.log(rates * (counts.sum(axis=0) + 0.5) / totals) - shift - noise / 2
    means = np.maximum(means, matching - rules.MAX_START_ERROR)
    means, loadings, noise, scores = (
        x.astype(np.float32) for x in (means, loadings, noise, scores)
    )
    weight = expected / (1 + expected)
    log_w = np.log((counts + 1) * weight + 1e-8)
    return Factors(means, loadings, noise, scores, effects), log_w


def _gaussian_factors(
    logs: np.ndarray, max_factors: int, drops_weak: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit Gaussian factor analysis, by estimating the loadings and the noise in turn."""
    n, d = logs.shape
    if max_factors >= d:
        # Keep all variance, or a group marked by a single feature would be taken for noise.
        values, axes = np.linalg.eigh(logs.T @ logs / n)
        return axes * np.sqrt(np.maximum(values, 1e-3)), np.full(d, rules.SMALL_VARIANCE)
    covariance = logs.T @ logs / n if n > d else None
    variances = np.square(logs).mean(axis=0) + 1e-6
    most_noise = max(rules.MOST_NOISE, np.median(variances))
    edge, noise = noise_edge(n, d), np.minimum(variances, most_noise)
    images = np.random.default_rng(seed).standard_normal((d, max_factors), np.float32)
    for _ in range(rules.N_STEPS):
        spreads, axes = np.sqrt(noise)[:, None], np.linalg.qr(images)[0]
        scaled = axes / spreads
        images = logs.T @ (logs @ scaled) / n if covariance is None else covariance @ scaled
        images /= spreads
        values, rotation = (x[..., ::-1] for x in np.linalg.eigh(axes.T @ images))
        k = max((values > edge).sum(), 1) if drops_weak else max_factors
        loadings = spreads * axes @ rotation[:, :k] * np.sqrt(np.maximum(values[:k] - 1, 1e-3))
        noise = np.maximum(
            variances - np.square(loadings).sum(axis=1), rules.SMALL_VARIANCE * variances
        )
        noise = np.minimum(noise, most_noise)
    return loadings, noise


def _step_scores(model: Factors, e: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Move each row to its best point along a scaled gradient. Return the scores' variances."""
    n, table = len(model.scores), padded(model.loadings)
    variances = 1 / (1 + times(h, n, np.square(model.loadings)))
    gradient = times(e, n, model.loadings) - model.scores
    direction = gradient * variances
    curvature = np.empty_like(h[:, 0])
    in_parts(curvatures, len(h), tiled(direction), table, h, curvature)
    model.scores += (step := _best_step(gradient, direction, curvature.ravel()[:n], 1.0))
    in_parts(lower_errors, len(h), tiled(step), table, h, e)
    return variances


def _step_loadings(model: Factors, e: np.ndarray, h: np.ndarray, unknown: np.ndarray) -> None:
    (d, k), regressors = model.loadings.shape, model.regressors
    sums = transposed_times(h, d, np.hstack([unknown, np.square(regressors)]))
    ridge = np.column_stack([np.full(d, 1e-3, np.float32), sums[:, :k] + LOADING_PRECISION])
    gradient = transposed_times(e, d, regressors)
    gradient[:, 1:] -= ridge[:, 1:] * model.loadings
    direction, terms = gradient / (sums[:, k:] + ridge), tiled(regressors)
    curvature = curvatures(terms, padded(direction), h, np.empty_like(h[:, 0]), 0, len(h))
    step = _best_step(gradient, direction, curvature[:d].sum(axis=1), ridge)
    in_parts(lower_errors, len(h), terms, padded(step), h, e)
    model.means += step[:, 0]
    model.loadings += step[:, 1:]


def _best_step(
    gradient: np.ndarray, direction: np.ndarray, curvature: np.ndarray, ridge: np.ndarray | float
) -> np.ndarray:
    """Do a line search for each row, given the `curvature` of the counts' part along it."""
    curvature = curvature + np.einsum("ij,ij->i", ridge * direction, direction)
    lengths = np.einsum("ij,ij->i", gradient, direction) / (curvature + 1e-20)
    # Limit the step, since the quadratic approximation is only local.
    return direction * np.minimum(lengths, 2 / (np.abs(direction).max(axis=1) + 1e-20))[:, None]


def _step_effects(covariate: Covariate, effects: np.ndarray, e: np.ndarray, h: np.ndarray) -> None:
    """Take Newton's step under a normal prior, whose variance is estimated by moments."""
    information = covariate.sums(h, power=2)
    evidence = covariate.sums(e) + information * effects
    excess, squares = np.square(evidence) - information, np.square(information)
    # The means absorb a large category's effect, so without weights it would hide all others.
    weights = np.square(1 / (1 + rules.SMALL_VARIANCE * information))
    variance = max(np.vdot(weights, excess) / (np.vdot(weights, squares) + 1e-20), 1e-4)
    step = np.clip(evidence / (information + 1 / float(variance)) - effects, -1, 1)
    effects += step
    e -= h * covariate.spread(step)


def _step_noise(model: Factors, q: np.ndarray, *sums: np.ndarray) -> None:
    noise, (totals, squares, errors) = model.noise, sums
    slope = errors - totals + squares * q
    slope += NOISE_WEIGHT * (NOISE_GUESS / noise - 1) / noise
    curvature = squares + totals / 2
    curvature += NOISE_WEIGHT * np.maximum(NOISE_GUESS / noise, 1) / noise**2
    model.noise = np.maximum(
        noise + np.clip(slope / curvature, -noise / 2, noise + 0.1), NOISE_FLOOR
    )


def _standardise(model: Factors, unknown: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Make the factors standard, on the axes on which their posterior is most nearly diagonal."""
    centre = model.scores.mean(axis=0)
    model.means += model.loadings @ centre
    scores = (model.scores - centre).astype(np.float64)
    root = np.linalg.cholesky(scores.T @ scores / len(scores) + np.diag(unknown.mean(axis=0)))
    loadings = model.loadings @ root
    rotation = np.linalg.eigh(loadings.T * information @ loadings)[1][:, ::-1]
    to_scores = (np.linalg.inv(root).T @ rotation).astype(np.float32)
    model.loadings = (loadings @ rotation).astype(np.float32)
    model.scores = (model.scores - centre) @ to_scores
    return unknown @ np.square(to_scores)
