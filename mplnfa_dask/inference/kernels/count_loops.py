"""Plain compiled loops that touch every count once."""

import math

import numpy as np

from mplnfa_dask.inference.kernels.compile import kernel
from mplnfa_dask.inference.kernels.lane_math import new_lanes
from mplnfa_dask.inference.kernels.simd import LANES, like, load, store

# The parts of the E-step that depend on the counts alone.

_SMALL_COUNT = 1024
_SMALL_LOGS = np.log(np.arange(_SMALL_COUNT) + 0.5)
_SMALL_CONSTANTS = np.array(
    [y * math.log(y + 0.5) - y - math.lgamma(y + 1) for y in range(_SMALL_COUNT)]
)
_STIRLING = 0.5 - 0.5 * math.log(2 * math.pi)


@kernel
def logs_and_constants(
    counts: np.ndarray, by_row: np.ndarray, by_feature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return log(y + ½) less both offsets, and each row's Σ_j y log(y + ½) − y − log y!.

    That is the part of F which no parameter changes. Stirling's series avoids its cancellation
    at large counts.
    """
    logs, constants = np.empty(counts.shape), np.zeros(len(counts))
    for i in range(counts.shape[0]):
        constant, offset = 0.0, by_row[i]
        for j in range(counts.shape[1]):
            if counts[i, j] < _SMALL_COUNT:
                count = np.uint32(counts[i, j])
                value = _SMALL_LOGS[count]
                constant += _SMALL_CONSTANTS[count]
            else:
                value, z = math.log(counts[i, j] + 0.5), 1 / (counts[i, j] + 0.5)
                series = z * (1 / 24 - z * z * (7 / 2880 - z * z * 31 / 40320))
                constant += _STIRLING - 0.5 * value + series
            logs[i, j] = value - offset - by_feature[j]
        constants[i] = constant
    return logs, constants


# The few things that are done to sparse rows of all features. Matrices are the arrays of CSR.

_N_REMEMBERED = 64
_SMALL_Y_LOG_Y = np.array([y * math.log(max(y, 1)) for y in range(_SMALL_COUNT)])


@kernel
def take_logs(bounds: np.ndarray, values: np.ndarray, scales: np.ndarray) -> None:
    """Replace each count by log(1 + count × its row's scale). A row has few distinct counts."""
    logs = np.empty(_N_REMEMBERED)
    for i in range(len(scales)):
        logs[:] = -1.0
        for at in range(bounds[i], bounds[i + 1]):
            count = values[np.uintp(at)]
            if count >= _N_REMEMBERED:
                values[np.uintp(at)] = math.log1p(count * scales[i])
                continue
            if logs[np.uintp(count)] < 0:
                logs[np.uintp(count)] = math.log1p(count * scales[i])
            values[np.uintp(at)] = logs[np.uintp(count)]


@kernel
def scatter(
    bounds: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the values of `rows` to `out`, each at the place that its column has among `places`."""
    for i, row in enumerate(rows):
        for at in range(bounds[row], bounds[row + 1]):
            out[i, places[np.uintp(columns[np.uintp(at)])]] = values[np.uintp(at)]


@kernel
def add_moments(
    bounds: np.ndarray, columns: np.ndarray, values: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """Add [v > 0], v and v² of each of `rows` to `out`, of shape (D, 3)."""
    for i in rows:
        for at in range(bounds[i], bounds[i + 1]):
            j, value = np.uintp(columns[np.uintp(at)]), values[np.uintp(at)]
            out[j, 0] += value > 0
            out[j, 1] += value
            out[j, 2] += value * value


def lower_largest(columns: np.ndarray, values: np.ndarray, width: int, rank: int) -> None:
    """Lower each feature's largest values, which are not negative, to that of the given `rank`."""
    # To allocate within the kernel would double the time to compile it.
    _lower(columns, values, np.zeros((width, rank), values.dtype), np.zeros(width, values.dtype))


@kernel
def _lower(
    columns: np.ndarray, values: np.ndarray, largest: np.ndarray, limits: np.ndarray
) -> None:
    rank = largest.shape[1]
    for at in range(len(values)):
        j, value = np.uintp(columns[at]), values[at]
        if value > limits[j]:
            place = 0
            while place + 1 < rank and largest[j, place + 1] < value:
                largest[j, place] = largest[j, place + 1]
                place += 1
            largest[j, place] = value
            limits[j] = largest[j, 0]
    for at in range(len(values)):
        values[at] = min(values[at], limits[np.uintp(columns[at])])


@kernel
def log_likelihoods(
    bounds: np.ndarray, columns: np.ndarray, values: np.ndarray, log_shares: np.ndarray
) -> np.ndarray:
    """Return each row's Σ y, Σ y log y, and Σ y log p for each column of `log_shares`, (D, k)."""
    (width, k), out = log_shares.shape, np.zeros((len(bounds) - 1, 2 + log_shares.shape[1]))
    wide, row = new_lanes(2 * width, log_shares), new_lanes(2, log_shares)
    for first in range(0, k, 2 * LANES):
        size = min(2 * LANES, k - first)
        for j in range(width):
            for lane in range(size):
                wide[2 * j + lane // LANES, lane % LANES] = log_shares[j, first + lane]
        for i in range(len(out)):
            low = high = like(row, 0)
            total = own = 0.0
            for at in range(bounds[i], bounds[i + 1]):
                j, count = 2 * columns[np.uintp(at)], values[np.uintp(at)]
                low, high = low + count * load(wide, j), high + count * load(wide, j + 1)
                total += count
                is_small = count < _SMALL_COUNT
                own += _SMALL_Y_LOG_Y[np.uintp(count)] if is_small else count * math.log(count)
            store(row, 0, low)
            store(row, 1, high)
            out[i, 0], out[i, 1] = total, own
            for lane in range(size):
                out[i, 2 + first + lane] = row[lane // LANES, lane % LANES]
    return out


@kernel
def row_sums(
    bounds: np.ndarray, columns: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return each row's Σ [y > 0], Σ y, and Σ y w for both columns of `weights`, (D, 2)."""
    out = np.empty((len(bounds) - 1, 4))
    for i in range(len(out)):
        detected = total = first = second = 0.0
        for at in range(bounds[i], bounds[i + 1]):
            j, count = np.uintp(columns[np.uintp(at)]), np.float64(values[np.uintp(at)])
            detected, total = detected + (count > 0), total + count
            first, second = first + count * weights[j, 0], second + count * weights[j, 1]
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = detected, total, first, second
    return out


@kernel
def add_rows(
    bounds: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each of `rows`, times its weight, to its target among the rows of `out`."""
    for index in range(len(rows)):
        own, weight = out[targets[index]], weights[index]
        for at in range(bounds[rows[index]], bounds[rows[index] + 1]):
            own[np.uintp(columns[np.uintp(at)])] += weight * values[np.uintp(at)]


@kernel
def transposed_product(
    bounds: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    thin: np.ndarray,
    out: np.ndarray,
    and_back: bool,
) -> None:
    """Set `out`, of shape (D, k), to A'`thin`. With `and_back`, `thin` then becomes A`out`.

    A is the sparse matrix with its columns times `scales`.
    """
    (n, k), width = thin.shape, len(out)
    wide, row = new_lanes(2 * width, thin), new_lanes(2, thin)
    for first in range(0, k, 2 * LANES):
        size = min(2 * LANES, k - first)
        wide[:] = 0
        for i in range(n):
            for lane in range(size):
                row[lane // LANES, lane % LANES] = thin[i, first + lane]
            low, high = load(row, 0), load(row, 1)
            for at in range(bounds[i], bounds[i + 1]):
                j, value = 2 * columns[np.uintp(at)], values[np.uintp(at)]
                store(wide, j, load(wide, j) + value * low)
                store(wide, j + 1, load(wide, j + 1) + value * high)
        for j in range(width):
            for lane in range(size):
                out[j, first + lane] = wide[2 * j + lane // LANES, lane % LANES] * scales[j]
            for half in 2 * j, 2 * j + 1:
                store(wide, half, load(wide, half) * (scales[j] * scales[j]))
        for i in range(n * and_back):
            store(row, 0, 0.0)
            low = high = load(row, 0)
            for at in range(bounds[i], bounds[i + 1]):
                j, value = 2 * columns[np.uintp(at)], values[np.uintp(at)]
                low += value * load(wide, j)
                high += value * load(wide, j + 1)
            store(row, 0, low)
            store(row, 1, high)
            for lane in range(size):
                thin[i, first + lane] = row[lane // LANES, lane % LANES]
