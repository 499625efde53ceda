"""The steps of `groups.factors` that touch every count, each in one pass over (n, d) float32.

The letters are those of the E-step.
"""

import numpy as np

from mplnfa_dask.inference.kernels.compile import kernel

_ONE, _HALF = np.float32(1), np.float32(0.5)
_FALL, _RISE, _LOWEST = np.float32(-3), np.float32(1), np.float32(-20)


@kernel
def linearise_rates(
    counts: np.ndarray,
    log_w: np.ndarray,
    noise: np.ndarray,
    q: np.ndarray,
    fitted: np.ndarray,
    h: np.ndarray,
    e: np.ndarray,
) -> None:
    """Turn `h` from w into wa, fill `e`, and turn `fitted` into the surplus y/w − 1."""
    for i in range(len(counts)):
        for j in range(len(noise)):
            w = h[i, j]
            a = _ONE / (_ONE + noise[j] * w)
            # Without ε, log w would be at the fitted value plus half its variance.
            excess = log_w[i, j] - fitted[i, j] - _HALF * a * (noise[j] + a * q[j])
            h[i, j], e[i, j] = w * a, a * (counts[i, j] - w + w * excess)
            fitted[i, j] = counts[i, j] / w - _ONE


@kernel
def move_rates(
    log_w: np.ndarray, noise: np.ndarray, surplus: np.ndarray, h: np.ndarray, e: np.ndarray
) -> np.ndarray:
    """Take Newton's step in log w, and return each feature's sums of h, h² and e², as (3, d)."""
    sums = np.zeros((3, len(noise)), np.float32)
    totals, squares, residuals = sums[0], sums[1], sums[2]
    for i in range(len(log_w)):
        for j in range(len(noise)):
            step = surplus[i, j] - e[i, j] * (_ONE / h[i, j] - noise[j])
            log_w[i, j] = max(log_w[i, j] + min(max(step, _FALL), _RISE), _LOWEST)
        for j in range(len(noise)):
            totals[j] += h[i, j]
            squares[j] += h[i, j] * h[i, j]
            residuals[j] += e[i, j] * e[i, j]
    return sums
