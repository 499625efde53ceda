"""The paper's Stage 2, for all eight models.

Its equations (1) and (2) give Λ_g and Ψ_g, (3) and (4) isotropic noise, and (5) a common Λ.
"""

import numpy as np

from mplnfa_dask.inference.kernels.compile import helper, kernel

_TOLERANCE = 1e-6
_MAX_REPEATS = 200


@helper
def _factor_moments(
    scatter: np.ndarray, loadings: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return Wβ' and Θ, with β = Λ'Σ⁻¹ from a K × K inverse."""
    scaled = loadings.copy()
    for j in range(len(scaled)):
        for k in range(scaled.shape[1]):
            scaled[j, k] /= noise[j % len(noise)]
    covariance = np.linalg.inv(np.eye(loadings.shape[1]) + scaled.T @ loadings)
    beta_transposed = scaled @ covariance
    moment = scatter @ beta_transposed
    return moment, covariance + beta_transposed.T @ moment


@helper
def _shared_loadings(
    sizes: np.ndarray, moments: np.ndarray, thetas: np.ndarray, noise: np.ndarray, out: np.ndarray
) -> None:
    """Solve for each row of the common Λ, with clusters weighted by n_g / ψ_gj."""
    n_clusters, d, k = moments.shape
    inverse = np.zeros((k, k))
    for j in range(d):
        matrix, target = np.zeros((k, k)), np.zeros(k)
        for g in range(n_clusters):
            # Noise that the clusters share cancels, and then one inverse serves every row.
            weight = sizes[g] / noise[g, j % noise.shape[1]] if len(noise) > 1 else sizes[g]
            for a in range(k):
                target[a] += weight * moments[g, j, a]
                for b in range(k):
                    matrix[a, b] += weight * thetas[g, a, b]
        if j == 0 or min(noise.shape) > 1:
            inverse = np.ascontiguousarray(np.linalg.inv(matrix))
        for a in range(k):
            out[j, a] = 0.0
            for b in range(k):
                out[j, a] += inverse[a, b] * target[b]


@kernel
def stage_two(
    sizes: np.ndarray,
    scatter: np.ndarray,
    variances: np.ndarray,
    loadings: np.ndarray,
    noise: np.ndarray,
    floor: float,
) -> None:
    """Update `loadings` and `noise` in place until they settle.

    `scatter` is W, of shape (G, d, d), and `variances` the mean of diag(S), of shape (G, d).
    """
    (n_clusters, d), k = variances.shape, loadings.shape[2]
    n_rows, n_columns = noise.shape
    moments, thetas = np.zeros((n_clusters, d, k)), np.zeros((n_clusters, k, k))
    for _ in range(_MAX_REPEATS):
        old_loadings, change = loadings.copy(), 0.0
        for g in range(n_clusters):
            moment, theta = _factor_moments(
                scatter[g], old_loadings[g % len(loadings)], noise[g % n_rows]
            )
            for a in range(k):
                for j in range(d):
                    moments[g, j, a] = moment[j, a]
                for b in range(k):
                    thetas[g, a, b] = theta[a, b]
        if len(loadings) == 1:
            _shared_loadings(sizes, moments, thetas, noise, loadings[0])
        else:
            for g in range(n_clusters):
                own = slice(g, g + 1)
                _shared_loadings(sizes[own], moments[own], thetas[own], noise[:1], loadings[g])

        residuals, totals = np.zeros((n_rows, n_columns)), np.zeros((n_rows, n_columns))
        for g in range(n_clusters):
            for j in range(d):
                row = loadings[g % len(loadings), j]
                residual = scatter[g, j, j] + variances[g, j]
                for a in range(k):
                    residual -= 2 * row[a] * moments[g, j, a]
                    change = max(change, abs(row[a] - old_loadings[g % len(loadings), j, a]))
                    for b in range(k):
                        residual += row[a] * thetas[g, a, b] * row[b]
                residuals[g % n_rows, j % n_columns] += sizes[g] * residual
                totals[g % n_rows, j % n_columns] += sizes[g]
        for g in range(n_rows):
            for j in range(n_columns):
                updated = max(residuals[g, j] / totals[g, j], floor)
                change = max(change, abs(updated - noise[g, j]))
                noise[g, j] = updated
        if change < _TOLERANCE:
            break
