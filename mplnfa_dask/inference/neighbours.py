"""Exact nearest neighbours, by matrix products."""

import numpy as np

from mplnfa_dask.inference.kernels.point_loops import keep_nearest
from mplnfa_dask.inference.kernels.simd import LANES
from mplnfa_dask.inference.threads import in_parts

_QUERIES_AT_A_TIME = 64


def nearest_points(queries: np.ndarray, points: np.ndarray, k: int) -> np.ndarray:
    """List the `k` nearest `points` of each of the `queries`, the nearest first."""
    queries, points = (np.ascontiguousarray(x, np.float32) for x in (queries, points))
    nearest, width = np.zeros((len(queries), k), np.int32), 2 * LANES * (k // LANES + 1)
    # The spare points are infinitely far away.
    spare = 0, -len(points) % width
    half_squares = np.pad(np.square(points).sum(axis=1) / 2, spare, constant_values=np.inf)
    columns = np.ascontiguousarray(np.pad(points.T, ((0, 0), spare)))

    def search(first: int, stop: int) -> None:
        for start in range(first, stop, _QUERIES_AT_A_TIME):
            rows = slice(start, start + _QUERIES_AT_A_TIME)
            keep_nearest(queries[rows] @ columns, half_squares.reshape(-1, width), nearest[rows])

    in_parts(search, len(queries), step=_QUERIES_AT_A_TIME)
    return nearest
