"""Elementary functions and small matrix operations on `Lanes`."""

from math import factorial, sqrt

import numpy as np

from mplnfa_dask.inference.kernels.compile import helper, inlined, loop
from mplnfa_dask.inference.kernels.simd import (
    LANES,
    Lanes,
    exponent_to_low_bits,
    load,
    low_bits_to_exponent,
    maximum,
    minimum,
    rough_reciprocal,
    splat,
    store,
    with_exponent_52,
)

_LOG_2 = float(np.log(2.0))
_SQRT_2 = sqrt(2.0)
_EXP_SERIES = tuple(1 / factorial(power) for power in range(11, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(17, 0, -2))
# Adding this rounds a number to an integer k, and leaves k + 1023 in the lowest bits.
_ROUNDER = 2.0**52 + 1023


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    value = splat(coefficients[0])
    for index in range(1, len(coefficients)):
        value = value * x + coefficients[index]
    return value


@inlined
def exp(x: Lanes) -> Lanes:
    """Return e**x within about 1e-14, relative, for x clipped to [-200, 40]."""
    x = minimum(maximum(x, -200.0), 40.0)
    rounded = x * (1 / _LOG_2) + _ROUNDER
    remainder = x - (rounded - _ROUNDER) * _LOG_2
    return _polynomial(_EXP_SERIES, remainder) * low_bits_to_exponent(rounded)


@inlined
def log(x: Lanes) -> Lanes:
    """Return the logarithm of a positive, normal number."""
    power = with_exponent_52(exponent_to_low_bits(x * _SQRT_2)) - _ROUNDER
    near_one = x * low_bits_to_exponent(_ROUNDER - power)
    ratio = (near_one - 1.0) * reciprocal(near_one + 1.0)
    return power * _LOG_2 + ratio * _polynomial(_ATANH_SERIES, ratio * ratio)


@inlined
def reciprocal(x: Lanes) -> Lanes:
    """Return 1/x, by refining a float32 quotient: several times faster than a division."""
    guess = rough_reciprocal(x)
    error = 1.0 - x * guess
    return guess + guess * (error + error * error)


@inlined
def round_up(size: int, multiple: int) -> int:
    return (size + multiple - 1) // multiple * multiple


@inlined
def packed(row: int, column: int) -> int:
    """Locate an entry of a symmetric matrix whose lower triangle is stored row by row."""
    high, low = max(row, column), min(row, column)
    return high * (high + 1) // 2 + low


@helper
def new_lanes(n_rows: int) -> np.ndarray:
    """Allocate zeros of shape (n_rows rounded up to 4, LANES) that start on a cache line."""
    size = round_up(n_rows, 4) * LANES
    memory = np.zeros(size + 8)
    start = (64 - np.int64(memory.ctypes.data) % 64) % 64 // 8
    return memory[start : start + size].reshape(-1, LANES)


@inlined
def add_projection(
    out: np.ndarray, table: np.ndarray, first: int, n_rows: int, values: np.ndarray
) -> None:
    """``out += table[first:first + n_rows].T @ values``. The table's width is a multiple of 4."""
    for i in range(0, table.shape[1], 4):
        s0, s1, s2, s3 = load(out, i), load(out, i + 1), load(out, i + 2), load(out, i + 3)
        for k in range(n_rows):
            value, row, column = load(values, k), np.uintp(first + k), np.uintp(i)
            s0 += table[row, column] * value
            s1 += table[row, column + np.uintp(1)] * value
            s2 += table[row, column + np.uintp(2)] * value
            s3 += table[row, column + np.uintp(3)] * value
        _store_four(out, i, s0, s1, s2, s3)


@inlined
def _four_products(
    table: np.ndarray, first: int, values: np.ndarray, offset: int, n_columns: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    s0 = s1 = s2 = s3 = splat(0.0)
    for k in range(n_columns):
        value, row, column = load(values, offset + k), np.uintp(first), np.uintp(k)
        s0 += table[row, column] * value
        s1 += table[row + np.uintp(1), column] * value
        s2 += table[row + np.uintp(2), column] * value
        s3 += table[row + np.uintp(3), column] * value
    return s0, s1, s2, s3


@inlined
def set_product(
    out: np.ndarray,
    at: int,
    table: np.ndarray,
    first: int,
    n_rows: int,
    values: np.ndarray,
    n_columns: int,
) -> None:
    """``out[at:] = table[first:first + n_rows, :n_columns] @ values``, four rows at a time."""
    for i in range(0, n_rows, 4):
        s0, s1, s2, s3 = _four_products(table, first + i, values, 0, n_columns)
        _store_four(out, at + i, s0, s1, s2, s3)


@inlined
def add_product(
    out: np.ndarray, at: int, table: np.ndarray, n_rows: int, values: np.ndarray, offset: int
) -> None:
    """``out[at:] += table[:n_rows] @ values[offset:offset + LANES]``, four rows at a time."""
    for i in range(0, n_rows, 4):
        s0, s1, s2, s3 = _four_products(table, i, values, offset, LANES)
        j = at + i
        s0, s1 = s0 + load(out, j), s1 + load(out, j + 1)
        s2, s3 = s2 + load(out, j + 2), s3 + load(out, j + 3)
        _store_four(out, j, s0, s1, s2, s3)


@inlined
def _store_four(out: np.ndarray, at: int, s0: Lanes, s1: Lanes, s2: Lanes, s3: Lanes) -> None:
    store(out, at, s0)
    store(out, at + 1, s1)
    store(out, at + 2, s2)
    store(out, at + 3, s3)


@loop
def invert(matrix: np.ndarray, size: int, column: np.ndarray) -> Lanes:
    """Invert packed positive definite matrices in place, and return their log-determinants.

    This is the sweep operator. `column` is scratch space.
    """
    log_determinant = splat(0.0)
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
