"""How well a partition's groups stand apart: in the graph of neighbours, and pair by pair."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import entr
from sklearn.neighbors import NearestNeighbors

from mplnfa_dask.groups import rules
from mplnfa_dask.groups.mixture import Mixture, centres_of
from mplnfa_dask.inference.threads import without_openmp

# An axis with less than this share of the mean variance is too faint to separate groups.
_FAINT = 0.02
_MAX_QUERIES = 5000
# Pairs that lie this many standard deviations apart need no closer look.
_FAR = 8.0


class Neighbours:
    """The nearest neighbours of up to 5,000 evenly spaced points."""

    def __init__(self, points: np.ndarray) -> None:
        n, points = len(points), points.astype(np.float32)
        self.queries = np.linspace(0, n - 1, min(n, _MAX_QUERIES)).astype(int)
        n_nearest = min(rules.N_NEIGHBOURS, n // 4) + 1
        search = NearestNeighbors(n_neighbors=n_nearest, algorithm="brute")
        with without_openmp():
            nearest = search.fit(points).kneighbors(points[self.queries], return_distance=False)
        self.nearest = nearest[:, 1:]

    def modularity(self, labels: np.ndarray) -> float:
        """Return the share of neighbours that stay together, less half of what chance gives."""
        own, theirs = labels[self.queries], labels[self.nearest]
        if not theirs.size:
            return 0.0
        return float((theirs == own[:, None]).mean() - rules.RESOLUTION * by_chance(labels))


def by_chance(labels: np.ndarray) -> float:
    """Return how often two random rows have the same label."""
    return float(np.square(np.bincount(labels) / len(labels)).sum())


def entropy(labels: np.ndarray) -> float:
    return float(entr(np.bincount(labels) / len(labels)).sum())


def pairs_alike(points: np.ndarray, labels: np.ndarray, n_known: int) -> Iterator[tuple[int, int]]:
    """Yield the pairs of clusters that are like one Gaussian cut in two.

    Along the line that best separates a pair, two Gaussians must beat one by as much as Akaike's
    criterion asks, and by a share of each row as well, so that more rows do not make more groups.
    The first `n_known` clusters are known to differ.
    """
    k, centres = points.shape[1], centres_of(points, labels)
    centred = points - centres[labels]
    parts = [centred[labels == g] for g in range(len(centres))]
    scatters = [part.T @ part for part in parts]
    pooled = np.sum(scatters, axis=0) / len(points)
    floor = (_FAINT * pooled.trace() / k + 1e-6 * points.var() + 1e-12) * np.eye(k)
    distances = pdist(centres @ np.linalg.inv(np.linalg.cholesky(pooled + floor)).T)
    pairs = np.transpose(np.triu_indices(len(centres), 1))
    for a, b in pairs[np.argsort(distances)[: (distances < _FAR).sum()]]:
        if b < n_known:
            continue
        n, between = len(parts[a]) + len(parts[b]), centres[a] - centres[b]
        direction = np.linalg.solve(scatters[a] + scatters[b] + k * pooled + n * floor, between)
        first, second = parts[a] @ direction + between @ direction, parts[b] @ direction
        share = len(first) / n
        price = k + 1 + rules.LEAST_GAIN * n * (entr(share) + entr(1 - share))
        if gain_of_two(first, second) < price:
            yield a, b


def count_isolated(mixture: Mixture) -> int:
    """Count the clusters, of more than a handful of rows, that lie far from every other."""
    distances = squareform(pdist(mixture.centres @ mixture.whitener))
    is_alone = (distances < rules.ISOLATED).sum(axis=1) == 1
    return int((is_alone & (np.bincount(mixture.labels) >= rules.ROWS_PER_PIECE)).sum())


def gain_of_two(first: np.ndarray, second: np.ndarray) -> float:
    """Return the log-likelihood that two Gaussians, one on each sample, gain over one."""
    both = np.concatenate([first, second])
    within = (len(first) * first.var() + len(second) * second.var()) / len(both)
    if not within > 0:
        return np.inf if both.var() > 0 else 0.0
    joint = [
        np.log(len(x) / len(both)) - (both - x.mean()) ** 2 / (2 * within) for x in (first, second)
    ]
    return float(np.logaddexp(*joint).sum() + len(both) * (1 + np.log(both.var() / within)) / 2)
