"""Divide any node, the root included: embed its rows, cut them into pieces, and merge those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mplnfa_dask.clustering import rules
from mplnfa_dask.clustering.design import membership
from mplnfa_dask.clustering.embedding import Embedding, embed, select_features
from mplnfa_dask.clustering.forks import Forks, neighbour_graph
from mplnfa_dask.clustering.gaussians import Gaussians, centres_of, cut_into_pieces, renumbered
from mplnfa_dask.grid.multistart import random_half
from mplnfa_dask.inference.classifier import Classifier, compressed
from mplnfa_dask.inference.rows import Rows, row_weights
from mplnfa_dask.inference.threads import side_by_side, single_threaded
from mplnfa_dask.model.parameters import Parameters


class Search(NamedTuple):
    """How to search. `n_categories` has an entry for each covariate, which is 0 for a number."""

    n_categories: Sequence[int]
    seed: int
    n_features: int = rules.N_FEATURES
    n_factors: int | None = None
    n_pieces: int | None = None
    """Beside any of known labels. By default it depends on the number of rows."""
    is_leaf: bool = False
    """Whether a search above, which followed the strong factors, found no parts in these rows."""


@dataclass(frozen=True, eq=False)
class Split:
    """What sends the rows of a node to its G pieces.

    Attributes
    ----------
    features : ndarray of shape (d,)
        Positions among the features of the rows.
    classifier : Classifier
    weights : ndarray of shape (G,)
    centres : ndarray of shape (G, K)
        Each piece's mean scores.
    """

    features: np.ndarray
    classifier: Classifier
    weights: np.ndarray
    centres: np.ndarray

    @property
    def mixture(self) -> Parameters:
        """The pieces as a model of the counts."""
        model = self.classifier.model
        (loadings,), centred = model.loadings, self.centres - self.weights @ self.centres
        within = np.eye(loadings.shape[1]) - centred.T * self.weights @ centred
        variances, axes = np.linalg.eigh(within)
        return replace(
            model,
            weights=self.weights,
            means=model.means + self.centres @ loadings.T,
            loadings=(loadings @ axes * np.sqrt(np.maximum(variances, 0.01)))[None],
        )

    @single_threaded()
    def assign(self, rows: Rows, members: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the piece of each row, or of some. It depends on that row alone."""
        scores = self.classifier.scores(rows.of_features(self.features, members))
        return self.classifier.log_joint(scores).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class Division:
    """What the search of one node found.

    Attributes
    ----------
    split : Split
    forks : Forks
    pieces : ndarray of shape (n,)
        What the split gives the searched rows. Each of the P pieces has some.
    stabilities : ndarray of shape (2P − 1,)
        How well each of its groups is found again; for a known label's piece, is recognised.
    n_strong : int
        As in `Embedding`.
    scatter : ndarray of shape (K, K)
        The mean outer product of the rows' scores.
    least_valley : float
        What the test for two groups asks for.
    """

    split: Split
    forks: Forks
    pieces: np.ndarray
    stabilities: np.ndarray
    n_strong: int
    scatter: np.ndarray
    least_valley: float

    @cached_property
    def is_found_again(self) -> np.ndarray:
        """Whether both sides of each fork are, of shape (P − 1,)."""
        return (self.stabilities[self.forks.sides] >= rules.FOUND_AGAIN).all(axis=1)

    @cached_property
    def passes(self) -> np.ndarray:
        """Whether each fork passes the test for two groups, of shape (P − 1,)."""
        # Unless it is found again, its line may owe something to each of the K axes by chance.
        price = np.maximum(rules.PRICE, len(self.scatter) * ~self.is_found_again)
        return self.forks.valleys(price) > self.least_valley

    @property
    def parts_clusters(self) -> np.ndarray:
        """Whether each fork passes, and is strong or is the top one, of shape (P − 1,)."""
        is_top = np.arange(len(self.forks.sides)) == len(self.forks.sides) - 1
        return self.passes & (is_top | (self.forks.strengths > rules.CUT))

    @property
    def top(self) -> int:
        """The group that holds all pieces."""
        return len(self.stabilities) - 1


@single_threaded()
def divide(search: Search, rows: Rows, is_misfit: np.ndarray | None = None) -> Division:
    """Search some `rows`, among which those that fit the cohort worst may be marked."""
    split, embedding, pieces, scores = cut(search, rows, is_misfit)
    points, blurred, known = compressed(embedding.points), embedding.blurred, rows.known
    graph, n_known = neighbour_graph(points), 0 if known is None else known.max() + 1
    forks = Forks.grow(points, blurred, graph, pieces, n_known)
    least = rules.LEAF_VALLEY if search.is_leaf else rules.VALLEY

    def search_half(half: np.ndarray, seed: int) -> Any:
        """Return whether each row of the half is in each group that a valley sets apart there."""
        n_pieces = usual_pieces(len(half)) if search.n_pieces is None else search.n_pieces
        own = cut_into_pieces(points[half], n_pieces, seed, None if known is None else known[half])
        again = Forks.grow(points[half], blurred[half], graph[half][:, half], own, n_known)
        # A fork beside a single row has no valley to measure, and counts.
        is_open = again.raised(again.valleys(rules.PRICE / 2) > least) | ~(
            again.valleys(0) <= least
        )
        return membership(own) @ again.holds[again.sides[is_open].ravel()].T

    halves, stabilities = _halves(len(rows), known, search.seed), np.zeros(len(forks.holds))
    # A leaf without any valley stays a leaf, whatever the halves would show.
    if not search.is_leaf or (forks.valleys(rules.PRICE) > least).any():
        found = side_by_side(search_half, halves, [search.seed + 1 + i for i in range(len(halves))])
        stabilities = _mean_jaccard(forks.holds, pieces, [*zip(halves, found, strict=True)])
    if known is not None:
        stabilities[:n_known] = _recognised(points, known, halves)
    scatter = scores.T @ scores / len(scores)
    return Division(split, forks, pieces, stabilities, embedding.n_strong, scatter, least)


@single_threaded()
def cut(
    search: Search, rows: Rows, is_misfit: np.ndarray | None = None
) -> tuple[Split, Embedding, np.ndarray, np.ndarray]:
    """Embed `rows`, and fit a classifier of their pieces. Return also their pieces and scores."""
    features = select_features(rows, search.n_categories, search.n_features, search.seed, is_misfit)
    rows, known = rows.of_features(features), rows.known
    embedding = embed(rows, search.n_categories, search.n_factors, search.seed)
    if search.is_leaf:
        embedding = embedding.evened()
    n_pieces = usual_pieces(len(rows)) if search.n_pieces is None else search.n_pieces
    pieces = cut_into_pieces(compressed(embedding.points), n_pieces, search.seed, known)

    classifier = Classifier(embedding.model, embedding.encoder, np.empty(0))
    scores = classifier.scores(rows)
    points = compressed(scores * embedding.encoder.lengths)
    table = Gaussians.of(points, pieces, None if known is None else row_weights(known)).classifier
    # From here on, the pieces are what the classifier gives.
    pieces = replace(classifier, table=table).log_joint(scores).argmax(axis=1)
    if known is not None:
        pieces = np.where(known < 0, pieces, known)
    classifier, pieces = replace(classifier, table=table[np.unique(pieces)]), renumbered(pieces)
    shares, centres = np.bincount(pieces) / len(pieces), centres_of(scores, pieces)
    return Split(features, classifier, shares, centres), embedding, pieces, scores


def usual_pieces(n_rows: int) -> int:
    return min(rules.N_PIECES, int(rules.PIECES_PER_ROOT * n_rows**0.5))


def _halves(n_rows: int, known: np.ndarray | None, seed: int) -> list[np.ndarray]:
    strata = np.zeros(n_rows) if known is None else known
    return [random_half(strata, index, seed) for index in range(rules.N_HALVES)]


def _mean_jaccard(
    holds: np.ndarray, pieces: np.ndarray, found: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Average each group's best Jaccard index with any that were `found`: rows, and members."""
    best = []
    for rows, members in found:
        own = membership(pieces[rows], holds.shape[1]).T
        shared, sizes = holds @ (own @ members), holds @ own.sum(axis=1).A
        jaccard = shared / np.maximum(sizes + members.sum(axis=0) - shared, 1)
        best.append(np.where(sizes[:, 0] > 0, jaccard.max(axis=1, initial=0), np.nan))
    return np.ma.masked_invalid(best).mean(axis=0).filled(0)


def _recognised(points: np.ndarray, known: np.ndarray, halves: list[np.ndarray]) -> np.ndarray:
    """Judge known labels by how well each half classifies the labelled rows of the other."""
    labelled, each, found = np.flatnonzero(known >= 0), np.eye(known.max() + 1), []
    for half in halves:
        seen, others = np.intersect1d(labelled, half), np.setdiff1d(labelled, half)
        table = Gaussians.of(points[seen], known[seen]).classifier
        found.append((others, each[(points[others] @ table[:, 1:].T + table[:, 0]).argmax(axis=1)]))
    return _mean_jaccard(each, known, found)
