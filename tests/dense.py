"""The paper's formulas as it states them, with d × d matrices: the judge of the fast code."""

import numpy as np
from scipy.special import gammaln, logsumexp


def dense_posterior(counts, offsets, mean, covariance, tolerance=1e-11):
    """Return F, m and S of every row under one cluster, by damped Newton and fixed-point steps."""
    n, d = counts.shape
    offsets = np.broadcast_to(offsets, (n, d))
    precision = np.linalg.inv(covariance)
    m = np.log(counts + 0.5) - offsets
    s = np.zeros((n, d))
    for _ in range(5000):
        rate = np.exp(offsets + m + s / 2)
        big_s = np.linalg.inv(precision + rate[:, :, None] * np.eye(d))
        s_step = np.einsum("njj->nj", big_s) - s
        s = s + s_step / (1 + s / 2)
        gradient = counts - np.exp(offsets + m + s / 2) - (m - mean) @ precision
        step = np.einsum("njk,nk->nj", big_s, gradient)
        m = m + step / np.maximum(1, step.max(axis=1, keepdims=True))
        if max(np.abs(step).max(), np.abs(s_step).max()) < tolerance:
            break
    else:
        raise AssertionError("the dense E-step did not converge")
    s = np.einsum("njj->nj", big_s)
    bound = (
        -np.einsum("nj,jk,nk->n", m - mean, precision, m - mean) / 2
        - np.einsum("jk,nkj->n", precision, big_s) / 2
        + np.linalg.slogdet(big_s)[1] / 2
        - np.linalg.slogdet(covariance)[1] / 2
        + d / 2
        + (counts * (m + offsets) - np.exp(offsets + m + s / 2) - gammaln(counts + 1)).sum(axis=1)
    )
    return bound, m, big_s


def dense_joint(counts, offsets, weights, means, loadings, noise, tolerance=1e-9):
    """Return log π + F, of shape (G, n)."""
    counts = np.asarray(counts, float)
    return np.array(
        [
            np.log(weight)
            + dense_posterior(counts, offsets, mean, a @ a.T + np.diag(psi), tolerance)[0]
            for weight, mean, a, psi in zip(weights, means, loadings, noise, strict=True)
        ]
    )


def dense_elbo(counts, offsets, fit):
    """Return the ELBO at the parameters of a fitted estimator."""
    joint = dense_joint(
        counts, offsets, fit.weights_, fit.means_, fit.loadings_, fit.noise_variances_
    )
    return logsumexp(joint, axis=0).sum()
