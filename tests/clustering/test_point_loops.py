"""The compiled loops of the search and the map, against dense formulas and scikit-learn."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from sklearn.manifold import TSNE, trustworthiness

from mplnfa_dask.inference.kernels import factor_steps as steps
from mplnfa_dask.inference.kernels.count_loops import log_likelihoods, transposed_product
from mplnfa_dask.inference.neighbours import nearest_points
from mplnfa_dask.plots.tsne import tsne


@pytest.mark.parametrize(("n", "k"), [(5, 5), (33, 1), (70, 16), (1001, 48)])
@pytest.mark.parametrize("has_ties", [False, True])
def test_the_nearest_points_are_those_of_all_distances(n, k, has_ties):
    rng = np.random.default_rng(n)
    queries, points = (3 * rng.normal(size=(size, 2)) for size in (100, n))
    if has_ties:
        queries, points = queries.round(), points.round()
    nearest, distances = nearest_points(queries, points, k), cdist(queries, points, "sqeuclidean")
    assert all(len(set(row)) == k for row in nearest)
    expected = np.sort(distances, axis=1)[:, :k]
    np.testing.assert_allclose(np.take_along_axis(distances, nearest, 1), expected, atol=1e-4)


@pytest.mark.parametrize("k", [3, 32, 40])
def test_the_sparse_products_are_the_dense_ones(k):
    rng = np.random.default_rng(k)
    dense = rng.poisson(0.5, (30, 20)) * rng.choice([1, 2000], (30, 20))
    matrix = scipy.sparse.csr_matrix(dense, dtype=np.float32)
    arrays = matrix.indptr.astype(np.int64), matrix.indices, matrix.data
    table, thin, scales = (rng.random(shape, np.float32) for shape in ((20, k), (30, k), 20))
    expected = np.column_stack([dense.sum(axis=1), xlogy(dense, dense).sum(axis=1), dense @ table])
    np.testing.assert_allclose(log_likelihoods(*arrays, table), expected, rtol=1e-5)

    loadings = (dense * scales).T @ thin
    transposed_product(*arrays, scales, thin, table, True)
    np.testing.assert_allclose(table, loadings, rtol=1e-5)
    np.testing.assert_allclose(thin, dense * scales @ loadings, rtol=1e-5)


def test_the_map_keeps_neighbours_as_well_as_scikit_learns():
    rng = np.random.default_rng(0)
    points = rng.normal(0, 3, (6, 8))[np.arange(301) % 6] + rng.normal(size=(301, 8))
    theirs = TSNE(perplexity=15, random_state=0).fit_transform(points)
    assert trustworthiness(points, tsne(points)) > trustworthiness(points, theirs) - 0.01


def test_repeated_points_get_finite_places():
    assert np.isfinite(tsne(np.repeat(np.eye(10), [200, *[1] * 9], axis=0))).all()


@pytest.mark.parametrize(("n", "d", "k"), [(1, 1, 1), (37, 23, 5), (64, 10, 19)])
def test_the_steps_of_the_factor_model_equal_dense_formulas(n, d, k):
    rng, close = np.random.default_rng(n), partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)
    y, (log_w, offsets) = rng.poisson(3.0, (n, d)), rng.normal(size=(2, n, d))
    terms, table = np.c_[np.ones(n), rng.normal(size=(n, k))], rng.normal(0, 0.3, (d, k + 1))
    noise, q = rng.uniform(0.1, 1, (2, d)).astype(np.float32)
    w, product, tiles = np.exp(log_w), terms @ table.T, steps.tiled(log_w)
    a = 1 / (1 + noise * w)
    h, e = w * a, a * (y - w + w * (log_w - product - offsets - a * (noise + a * q) / 2))
    out, factors = (
        np.zeros((3, *tiles.shape), np.float32),
        (steps.tiled(terms), steps.padded(table)),
    )
    inputs, every = (steps.tiled(offsets), steps.tiled(y), tiles, noise, q), (0, len(tiles))
    steps.linearise_rates(*factors, *inputs, out, *every)
    close([steps.untiled(x, n, d) for x in out], [h, e, y / w - 1])
    close(steps.times(out[1], n, table), e @ table)
    close(steps.transposed_times(out[1], d, terms), e.T @ terms)
    by_row, sums = np.zeros_like(tiles[:, 0]), np.zeros_like(out[:, 0, :d], order="C")
    by_feature = steps.curvatures(*factors, out[0], by_row, *every)
    close(by_row.ravel()[:n], (h * product**2).sum(axis=1))
    close(by_feature[:d].sum(axis=1), (h * product**2).sum(axis=0))
    steps.lower_errors(*factors, out[0], out[1], *every)
    e -= h * product
    steps.move_rates(tiles, noise, out, sums, 0, d)
    close(sums.sum(axis=2), np.sum([h, h**2, e**2], axis=1))
    close(steps.untiled(tiles, n, d), log_w + np.clip((y - e) / w - 1, -3, 1))
