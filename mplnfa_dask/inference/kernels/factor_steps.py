"""The steps of `clustering.factors` that touch every count, each in one pass of float32.

With few factors, BLAS and NumPy spend their time on moving (n, d) arrays, and so each product is
used here while it is in the cache. The letters are those of the E-step.

A matrix with a row for each observation is `tiled`, and one with a row for each feature, called a
table, is `padded`. "The product" is ``terms @ table.T``, of shape (n, d).

Each kernel does a range of the tiles, or of the features where it adds up over the tiles. So the
ranges can run side by side, and the sums keep their order.
"""

import numpy as np

from mplnfa_dask.inference.kernels.compile import kernel, loop
from mplnfa_dask.inference.kernels.lane_math import multiply, new_lanes, split_exp
from mplnfa_dask.inference.kernels.simd import LANES, like, load, maximum, minimum, store
from mplnfa_dask.inference.kernels.simd import rough_reciprocal as inverse
from mplnfa_dask.inference.threads import in_parts

# The limits of a step in log w, and of log w itself.
_FALL, _RISE, _LOWEST = -3.0, 1.0, -20.0


def padded(matrix: np.ndarray, rows: int = 4, columns: int = 4) -> np.ndarray:
    """Fill a matrix up with zeros, to multiples of so many rows and columns."""
    n, width = matrix.shape
    out = np.zeros((n + -n % rows, width + -width % columns), np.float32)
    out[:n, :width] = matrix
    return out


def tiled(matrix: np.ndarray) -> np.ndarray:
    """Turn (n, d) into (n / LANES, d, LANES), padded: one observation in each lane."""
    whole = padded(matrix, LANES)
    return whole.reshape(-1, LANES, whole.shape[1]).transpose(0, 2, 1).copy()


def untiled(tiles: np.ndarray, n: int, d: int) -> np.ndarray:
    return tiles.transpose(0, 2, 1).reshape(-1, tiles.shape[1])[:n, :d]


def times(tiles: np.ndarray, n: int, matrix: np.ndarray) -> np.ndarray:
    """Return x @ `matrix`, where x has shape (n, d) and is tiled."""
    table = padded(matrix.T)
    out = np.empty((len(tiles), len(table), LANES), np.float32)
    in_parts(_times, len(tiles), tiles, table, out)
    return untiled(out, n, matrix.shape[1])


def transposed_times(tiles: np.ndarray, d: int, matrix: np.ndarray) -> np.ndarray:
    """Return x.T @ `matrix`, where x has shape (n, d) and is tiled."""
    columns = tiled(padded(matrix, LANES).T)
    out = np.zeros((len(columns), tiles.shape[1], LANES), np.float32)
    in_parts(_transposed_times, tiles.shape[1], tiles, columns, out, step=4)
    return untiled(out, matrix.shape[1], d).T


@loop
def _multiply(out: np.ndarray, table: np.ndarray, values: np.ndarray, adds: bool) -> None:
    height, width = table.shape
    multiply(out, 0, height, table, 0, width, 1, values, 0, width, adds)


@kernel
def _times(tiles: np.ndarray, table: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    for i in range(start, stop):
        _multiply(out[i], table, tiles[i], np.bool_(False))


@kernel
def _transposed_times(
    tiles: np.ndarray, columns: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    for i in range(len(tiles)):
        for part in range(len(columns)):
            values = columns[part][i * LANES :]
            _multiply(out[part][start:], tiles[i][start:stop], values, np.bool_(True))


@kernel
def linearise_rates(
    terms: np.ndarray,
    table: np.ndarray,
    offsets: np.ndarray,
    counts: np.ndarray,
    log_w: np.ndarray,
    noise: np.ndarray,
    q: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill `out` with h = wa, e and the surplus y/w − 1. The first of the `terms` is 1."""
    product, h, e, surplus = new_lanes(len(table), table), out[0], out[1], out[2]
    for i in range(start, stop):
        _multiply(product, table, terms[i], np.bool_(False))
        is_row, first = load(terms[i], 0), i * len(table)
        for j in range(len(noise)):
            y, log_rate = load(counts, first + j), load(log_w, first + j)
            power, rest = split_exp(log_rate)
            w = power + power * rest
            a = is_row * inverse(1.0 + noise[j] * w)
            fitted = load(product, j) + load(offsets, first + j)
            # Without ε, log w would be at the fitted value plus half its variance.
            excess = log_rate - fitted - 0.5 * a * (noise[j] + a * q[j])
            store(h, first + j, w * a)
            store(e, first + j, a * (y - w + w * excess))
            store(surplus, first + j, y * inverse(w) - 1.0)


@kernel
def curvatures(
    terms: np.ndarray, table: np.ndarray, h: np.ndarray, by_row: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """Add up h times the squared product `by_row`, and return its sums by feature and lane."""
    product, by_feature = new_lanes(len(table), table), new_lanes(len(table), table)
    for i in range(start, stop):
        _multiply(product, table, terms[i], np.bool_(False))
        own = like(h, 0)
        for j in range(len(table)):
            term = load(h, i * len(table) + j) * load(product, j) * load(product, j)
            store(by_feature, j, load(by_feature, j) + term)
            own += term
        store(by_row, i, own)
    return by_feature


@kernel
def lower_errors(
    terms: np.ndarray, table: np.ndarray, h: np.ndarray, e: np.ndarray, start: int, stop: int
) -> None:
    """Take h times the product from e."""
    product = new_lanes(len(table), table)
    for i in range(start, stop):
        _multiply(product, table, terms[i], np.bool_(False))
        for j in range(len(table)):
            at = i * len(table) + j
            store(e, at, load(e, at) - load(h, at) * load(product, j))


@kernel
def move_rates(
    log_w: np.ndarray,
    noise: np.ndarray,
    linear: np.ndarray,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Take Newton's step in log w. Add h, h² and e² to the `sums`, of shape (3, d, LANES)."""
    d, h, e, surplus = len(noise), linear[0], linear[1], linear[2]
    for i in range(len(log_w)):
        for j in range(start, stop):
            at = i * log_w.shape[1] + j
            weight, error = load(h, at), load(e, at)
            step = load(surplus, at) - error * (inverse(weight + 1e-30) - noise[j])
            moved = load(log_w, at) + minimum(maximum(step, _FALL), _RISE)
            store(log_w, at, maximum(moved, _LOWEST))
            store(sums, j, load(sums, j) + weight)
            store(sums, d + j, load(sums, d + j) + weight * weight)
            store(sums, 2 * d + j, load(sums, 2 * d + j) + error * error)
