"""Our own small implementations of the paper's two comparators. They are not the R packages.

Both treat the features as independent within a cluster, and choose G by BIC.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammaln, logsumexp, polygamma
from sklearn.cluster import KMeans


@dataclass(frozen=True)
class Baseline:
    n_clusters: int
    labels: np.ndarray
    log_likelihood: float
    bic: float


def best_mixture(counts: np.ndarray, max_clusters: int, overdispersed: bool) -> Baseline:
    """Fit G = 1 … `max_clusters` from three k-means starts each, and keep the lowest BIC."""
    fits = (
        fit_mixture(counts, n_clusters, overdispersed, seed)
        for n_clusters in range(1, max_clusters + 1)
        for seed in range(3 if n_clusters > 1 else 1)
    )
    return min(fits, key=lambda fit: fit.bic)


def fit_mixture(counts: np.ndarray, n_clusters: int, overdispersed: bool, seed: int) -> Baseline:
    """Run EM for a Poisson mixture, or a negative binomial one with a dispersion per feature."""
    n, d = counts.shape
    start = KMeans(n_clusters, n_init=1, random_state=seed).fit_predict(np.log1p(counts))
    z, sizes = np.eye(n_clusters)[start], np.ones(d)
    constant, log_likelihood = -gammaln(counts + 1).sum(axis=1, keepdims=True), -np.inf
    for _ in range(300):
        totals = z.sum(axis=0)[:, None] + 1e-9
        means = z.T @ counts / totals + 1e-9
        if overdispersed:
            sizes = _improve_sizes(sizes, counts, means, totals)
            densities = counts @ np.log(means / (means + sizes)).T
            densities += (sizes * np.log(sizes / (means + sizes))).sum(axis=1)
            densities += (gammaln(counts + sizes) - gammaln(sizes)).sum(axis=1, keepdims=True)
        else:
            densities = counts @ np.log(means).T - means.sum(axis=1)
        joint = densities + constant + np.log(totals.T / n)
        evidence = logsumexp(joint, axis=1, keepdims=True)
        z, previous, log_likelihood = np.exp(joint - evidence), log_likelihood, evidence.sum()
        if abs(log_likelihood - previous) < 1e-5 * n:
            break
    n_parameters = n_clusters * (d + 1) - 1 + d * overdispersed
    bic = n_parameters * np.log(n) - 2 * log_likelihood
    return Baseline(n_clusters, z.argmax(axis=1), log_likelihood, bic)


def _improve_sizes(
    sizes: np.ndarray, counts: np.ndarray, means: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """Take a bounded Newton step in the log of each feature's size parameter."""
    slope = (digamma(counts + sizes) - digamma(sizes)).sum(axis=0)
    slope += (totals * np.log(sizes / (sizes + means))).sum(axis=0)
    bend = (polygamma(1, counts + sizes) - polygamma(1, sizes)).sum(axis=0)
    bend += (totals * (1 / sizes - 1 / (sizes + means))).sum(axis=0)
    return sizes * np.exp(np.clip(slope / (np.abs(sizes * bend) + 1e-12), -1, 1))
