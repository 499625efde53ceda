"""Elementary functions and small matrix operations on `Lanes`."""

from math import factorial, sqrt
from typing import Any

import numpy as np

from mplnfa_dask.inference.kernels.compile import helper, inlined, loop
from mplnfa_dask.inference.kernels.simd import (
    LANES,
    Lanes,
    by_precision,
    exponent_to_low_bits,
    like,
    load,
    low_bits_to_exponent,
    maximum,
    minimum,
    rough_reciprocal,
    store,
    with_unit_spacing,
)
from mplnfa_dask.inference.kernels.tiles import multiply

FACTORS_PER_LOG = 16
"""A product of this many factors between 1e-18 and 1e18 stays within float64."""
_LOG_2 = float(np.log(2.0))
_SQRT_2 = sqrt(2.0)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    value = like(x, coefficients[0])
    for index in range(1, len(coefficients)):
        value = value * x + coefficients[index]
    return value


@inlined
def _refined_reciprocal(x: Lanes) -> Lanes:
    """Refine a float32 quotient, which is several times faster than to divide float64."""
    guess = rough_reciprocal(x)
    error = 1.0 - x * guess
    return guess + guess * (error + error * error)


reciprocal = by_precision(rough_reciprocal, _refined_reciprocal)


def _exp_and_log(dtype: type, lowest: float, exp_degree: int, log_degree: int) -> tuple[Any, Any]:
    exp_series = tuple(1 / factorial(power) for power in range(exp_degree, 0, -1))
    atanh_series = tuple(2 / power for power in range(log_degree, 0, -2))
    # Adding this rounds a number to an integer k, and leaves k's exponent in the lowest bits.
    limits: np.finfo = np.finfo(dtype)
    rounder = 2.0**limits.nmant + limits.maxexp - 1

    def split_exp(x: Lanes) -> tuple[Lanes, Lanes]:
        x = minimum(maximum(x, lowest), 40.0)
        rounded = x * (1 / _LOG_2) + rounder
        remainder = x - (rounded - rounder) * _LOG_2
        return low_bits_to_exponent(rounded), remainder * _polynomial(exp_series, remainder)

    def log(x: Lanes) -> Lanes:
        power = with_unit_spacing(exponent_to_low_bits(x * _SQRT_2)) - rounder
        near_one = x * low_bits_to_exponent(rounder - power)
        ratio = (near_one - 1.0) * reciprocal(near_one + 1.0)
        return power * _LOG_2 + ratio * _polynomial(atanh_series, ratio * ratio)

    return inlined(split_exp), inlined(log)


# The lowest powers keep squares of rates clear of the slow subnormal numbers.
_SINGLE, _DOUBLE = _exp_and_log(np.float32, -30.0, 6, 7), _exp_and_log(np.float64, -200.0, 11, 17)
split_exp = by_precision(_SINGLE[0], _DOUBLE[0])
"""Return a power of two and a small rest, such that e**x is power × (1 + rest)."""
log = by_precision(_SINGLE[1], _DOUBLE[1])
"""Return the logarithm of a positive, normal number."""


@inlined
def round_up(size: int, multiple: int) -> int:
    return (size + multiple - 1) // multiple * multiple


@inlined
def packed(row: int, column: int) -> int:
    """Locate an entry of a symmetric matrix whose lower triangle is stored row by row."""
    high, low = max(row, column), min(row, column)
    return high * (high + 1) // 2 + low


@helper
def new_lanes(n_rows: int, model: np.ndarray) -> np.ndarray:
    """Allocate zeros of `model`'s type on a cache line, of shape (n_rows rounded up, LANES)."""
    size = round_up(n_rows, LANES) * LANES
    memory = np.zeros(size + 16, model.dtype)
    start = (64 - np.int64(memory.ctypes.data) % 64) % 64 // memory.itemsize
    return memory[start : start + size].reshape(-1, LANES)


@loop
def add_projection(
    out: np.ndarray, table: np.ndarray, first: int, n_rows: int, values: np.ndarray
) -> None:
    """``out += table[first:first + n_rows].T @ values``. The table's width is a multiple of 4."""
    width = table.shape[1]
    multiply(out, 0, width, table, first * width, 1, width, values, 0, n_rows, True)


@loop
def set_product(
    out: np.ndarray,
    at: int,
    table: np.ndarray,
    first: int,
    n_rows: int,
    values: np.ndarray,
    n_columns: int,
) -> None:
    """``out[at:] = table[first:first + n_rows, :n_columns] @ values``, in whole fours of rows."""
    width = table.shape[1]
    multiply(out, at, n_rows, table, first * width, width, 1, values, 0, n_columns, False)


@loop
def set_symmetric_product(out: np.ndarray, matrix: np.ndarray, size: int, x: np.ndarray) -> None:
    """``out = matrix @ x``, with a packed matrix of its own in each lane."""
    for i in range(size):
        value = like(out, 0.0)
        for j in range(size):
            value += load(matrix, packed(i, j)) * load(x, j)
        store(out, i, value)


@loop
def invert(matrix: np.ndarray, size: int, column: np.ndarray) -> Lanes:
    """Invert packed positive definite matrices in place, and return their log-determinants.

    This is the sweep operator. `column` is scratch space.
    """
    log_determinant = like(matrix, 0.0)
    for pivot in range(size):
        for i in range(size):
            store(column, i, load(matrix, packed(i, pivot)))
        log_determinant += log(load(column, pivot))
        scale = reciprocal(load(column, pivot))
        position = 0
        for i in range(size):
            scaled = load(column, i) * scale
            for j in range(i + 1):
                store(matrix, position, load(matrix, position) - scaled * load(column, j))
                position += 1
        for i in range(size):
            store(matrix, packed(i, pivot), load(column, i) * scale)
        store(matrix, packed(pivot, pivot), 0.0 - scale)
    for position in range(size * (size + 1) // 2):
        store(matrix, position, 0.0 - load(matrix, position))
    return log_determinant
