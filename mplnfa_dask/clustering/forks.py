"""Merge pieces into one binary tree by one score, and measure the valley at each fork."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.special import entr

from mplnfa_dask.clustering import rules
from mplnfa_dask.clustering.design import membership
from mplnfa_dask.clustering.gaussians import rounder, shrinkage, whitener_of
from mplnfa_dask.inference.kernels.point_loops import left_out_scores, line_log_likelihood
from mplnfa_dask.inference.neighbours import nearest_points


@dataclass(frozen=True, eq=False)
class Forks:
    """A binary tree over P pieces. Its *groups* are the pieces, and then the forks as they arose.

    Attributes
    ----------
    sides : ndarray of shape (P − 1, 2)
        The two groups that each fork joins.
    strengths : ndarray of shape (P − 1,)
        The score by which the pieces were merged.
    gains, entropies, gaps : ndarray of shape (P − 1,)
        As from `valley_between`.
    """

    sides: np.ndarray
    strengths: np.ndarray
    gains: np.ndarray
    entropies: np.ndarray
    gaps: np.ndarray

    @classmethod
    def grow(
        cls, points: np.ndarray, blurred: np.ndarray, graph: Any, pieces: np.ndarray, n_known: int
    ) -> Self:
        """Merge the `pieces`, of shape (n,), by their `points`, and measure the `blurred` ones.

        The first `n_known` pieces have known labels, and so are kept apart until the last.
        """
        members = np.split(blurred[np.argsort(pieces)], np.cumsum(np.bincount(pieces))[:-1])
        scatters, groups = [own.T @ own for own in members], _Groups(points, graph, pieces)
        sides, measures, numbers = list[Any](), [], np.arange(len(members))
        waits, may_wait = np.zeros(len(members), bool), True
        while (n_groups := len(members) - len(sides)) > 1:
            # A merger keeps the lower place, so those of the known labels stay first.
            a, b, strength = groups.weakest(n_known if n_groups > n_known else 0, waits)
            if may_wait and strength == np.inf:
                waits[:] = may_wait = False
                continue
            strength += rules.NUMBER_WEIGHT * np.log(n_groups)
            gain, entropy, gap = valley_between(members[a], members[b], scatters[a] + scatters[b])
            # A small cluster that joined one part of a wide one would keep the parts apart.
            if may_wait and strength > rules.CUT and (gain - rules.PRICE) / entropy > rules.VALLEY:
                waits[min(a, b, key=groups.sizes.__getitem__)] = True
                continue
            sides.append(numbers[[a, b]])
            measures.append([strength, gain, entropy, gap])
            groups.merge(a, b)
            members[a], members[b] = np.concatenate([members[a], members[b]]), blurred[:0]
            scatters[a], numbers[a] = scatters[a] + scatters[b], len(members) + len(sides) - 1
        return cls(np.array(sides, int).reshape(-1, 2), *np.reshape(measures, (-1, 4)).T)

    @property
    def n_pieces(self) -> int:
        return len(self.sides) + 1

    def valleys(self, price: float | np.ndarray) -> np.ndarray:
        """Return each fork's gain less a `price` for choosing it, as a share of the entropy."""
        return (self.gains - price) / self.entropies

    @cached_property
    def holds(self) -> np.ndarray:
        """Whether each group holds each piece, of shape (2P − 1, P)."""
        holds = np.eye(2 * self.n_pieces - 1, self.n_pieces, dtype=bool)
        for group, sides in enumerate(self.sides, self.n_pieces):
            holds[group] = holds[sides].any(axis=0)
        return holds

    @cached_property
    def above(self) -> np.ndarray:
        """The fork of which each group but the last is a side, of shape (2P − 2,)."""
        return np.argsort(self.sides.ravel()) // 2

    def raised(self, values: np.ndarray) -> np.ndarray:
        """Give each fork the greatest of its own value and those of the forks below it."""
        return (
            np.where(self._is_below, values, values[:, None]).max(axis=1) if len(values) else values
        )

    @cached_property
    def _is_below(self) -> np.ndarray:
        """Whether each fork holds each other one, of shape (P − 1, P − 1)."""
        holds = self.holds[self.n_pieces :]
        return holds[:, holds.argmax(axis=1)] & np.tri(len(holds), dtype=bool)

    def groups_below(self, is_open: np.ndarray) -> np.ndarray:
        """Return the groups that are left when some forks are opened, with all above them."""
        if not is_open.any():
            return np.array([2 * self.n_pieces - 2])
        return np.setdiff1d(self.sides[is_open], self.n_pieces + np.flatnonzero(is_open))


def neighbour_graph(points: np.ndarray) -> Any:
    """Link each point with its nearest neighbours. The matrix, of shape (n, n), is symmetric."""
    n = len(points)
    # Among few rows, many neighbours would link every group with the next.
    k = min(rules.N_NEIGHBOURS, max(1, int(n**0.5) - 2), n - 1)
    nearest = nearest_points(points, points, k + 1)
    arrays = np.ones(n * k, np.float32), nearest[:, 1:].ravel(), k * np.arange(n + 1)
    edges = scipy.sparse.csr_matrix(arrays, (n, n))
    return edges + edges.T


class _Groups:
    """The groups that are left to merge, each in the place of its first piece."""

    def __init__(self, points: np.ndarray, graph: Any, pieces: np.ndarray) -> None:
        members, spread = membership(pieces), np.sqrt(points.var(axis=0).sum() + 1e-30)
        self.sizes = np.bincount(pieces)
        self._centres = members.T @ points / self.sizes[:, None] / spread
        self._links = (members.T @ graph @ members).toarray().astype(float)
        self._volumes = self._links.sum(axis=1) + 1e-9
        self._total, self._is_left = self._volumes.sum(), np.ones(len(self.sizes), bool)
        self._strengths = np.array([*map(self._strengths_with, range(len(self.sizes)))])

    def weakest(self, first: int, waits: np.ndarray) -> tuple[int, int, float]:
        """Return the places of the weakest fork and its strength, which is infinite for none.

        One of the places is `first` or later, and neither `waits`.
        """
        strengths = np.where(waits | waits[:, None], np.inf, self._strengths)[first:]
        row, column = divmod(int(strengths.argmin()), len(waits))
        return min(row + first, column), max(row + first, column), strengths[row, column]

    def merge(self, a: int, b: int) -> None:
        centres, sizes = self._centres, self.sizes
        centres[a] += (centres[b] - centres[a]) * sizes[b] / (sizes[a] + sizes[b])
        for values in self._links, self._links.T, self._volumes, sizes:
            values[a] += values[b]
        self._is_left[b] = False
        self._strengths[b] = self._strengths[:, b] = np.inf
        self._strengths[a] = self._strengths[:, a] = self._strengths_with(a)

    def _strengths_with(self, a: int) -> np.ndarray:
        volumes = self._volumes
        crossing = self._links[a] / np.minimum(volumes[a], volumes) + rules.LEAST_LINKS
        distances = np.square(self._centres - self._centres[a]).sum(axis=1) + 1e-12
        own = np.log(np.maximum(volumes[a], volumes) / self._total)
        own += rules.DISTANCE_WEIGHT * np.log(distances) - rules.LINK_WEIGHT * np.log(crossing)
        own[a] = np.inf
        return np.where(self._is_left, own, np.inf)


def valley_between(
    first: np.ndarray, second: np.ndarray, scatter: np.ndarray
) -> tuple[float, float, float]:
    """Measure two groups of points, whose Σ xx' is `scatter`, along their discriminant.

    Returns
    -------
    gain : float
        The log-likelihood that two groups gain over one. All are NaN if either is a single point.
    entropy : float
        That of their labels, summed over the points.
    gap : float
        The distance between them, in standard deviations.
    """
    sizes, k = np.array([len(first), len(second)]), len(scatter)
    if sizes.min() < 2:
        return np.nan, np.nan, np.nan
    n, centres = sizes.sum(), np.array([np.full(len(x), 1 / len(x)) @ x for x in (first, second)])
    within = rounder((scatter - centres.T * sizes @ centres) / n, n - 2)
    within.flat[:: k + 1] += 1e-9 * scatter.trace() / n + 1e-30
    whitener, weight = whitener_of(within).T, (1 - shrinkage(k, n - 2)) / n
    difference = whitener @ (centres[0] - centres[1])
    first, off_first = left_out_scores(whitener @ (first - centres[0]).T, difference, weight)
    second, off_second = left_out_scores(whitener @ (second - centres[1]).T, -difference, weight)
    means, variances = zip(_mean_and_variance(first), _mean_and_variance(second), strict=True)
    gap = sum(means) / (sum(variances) / 2 + 1e-30) ** 0.5
    # Under a multivariate t, a point that lies far from the line may also lie far along it.
    spreads = (4 + np.append(off_first, off_second)) / (3 + k)
    return gain_of_two(first, -second, spreads), n * entr(sizes / n).sum(), gap


def _mean_and_variance(values: np.ndarray) -> tuple[float, float]:
    # NumPy's own methods take several times as long on the few values of a piece.
    errors = values - (mean := values.sum() / len(values))
    return mean, errors @ errors / len(values)


def gain_of_two(first: np.ndarray, second: np.ndarray, spreads: np.ndarray) -> float:
    """Return the log-likelihood gain of two groups over one, given the values of each.

    Groups are Gaussian, or Student's t if that fits better, so that a heavy tail is not a group.
    `spreads` has the relative variance of each value under the t.
    """
    both, n_steps = np.concatenate([first, second]), rules.N_STEPS // 2
    if (first == first[0]).all() and (second == second[0]).all():
        return np.inf if first[0] != second[0] else 0.0
    two, one = (line_log_likelihood(both, spreads, x, n_steps) for x in (len(first), len(both)))
    return two - one
