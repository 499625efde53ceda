"""The search: choose features, fit factors, propose groups, and confirm them.

The whole cohort and each of its clusters are searched alike, each in a sample of its own. They
differ in what confirms a group. The flat clusters may touch, so the graph of neighbours chooses
among them. A subcluster must show a gap in rows that had no say in it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from mplnfa_dask.groups import rules
from mplnfa_dask.groups.design import read_design
from mplnfa_dask.groups.embedding import Embedding, axes_of, embed
from mplnfa_dask.groups.features import shared_features, telling_features
from mplnfa_dask.groups.hints import faint_cut
from mplnfa_dask.groups.levels import Level, choose_level, judge
from mplnfa_dask.groups.mixture import propose
from mplnfa_dask.groups.replicates import find_replicates
from mplnfa_dask.groups.separation import pairs_alike
from mplnfa_dask.groups.splits import Split, as_in_a_node, confirm, scores_of, split_of
from mplnfa_dask.inference.one_pass.rows import Rows
from mplnfa_dask.inference.threads import single_threaded

# A chosen level this near the top may have been held down by it.
_HEADROOM = 4


@single_threaded()
def embed_sample(
    n_categories: Sequence[int], n_features: int, max_factors: int, counts_factors: bool, rows: Rows
) -> Embedding:
    """Choose features and fit factors. `n_categories` has an entry for each covariate."""
    features = shared_features(rows, n_categories, n_features)
    design = read_design(rows.covariates, n_categories)
    return embed(rows, design, features, max_factors, counts_factors)


@single_threaded()
def find_levels(
    n_categories: Sequence[int], embedding: Embedding, at_least: int, rows: Rows
) -> list[Level]:
    """Partition the cohort's sample for every G, up to `at_least` or well past the best."""
    replicates = None
    if rows.known is None:
        replicates = find_replicates(rows, read_design(rows.covariates, n_categories))
    limit = _most_pieces(len(rows), len(rows))
    n_pieces = max(min(rules.N_PIECES, limit), _pieces_for(at_least))
    while True:
        partitions = propose(embedding.points, n_pieces, rows.known)
        levels = judge(embedding, partitions, rows.known, replicates)
        if n_pieces >= limit or choose_level(levels).n_clusters <= n_pieces - _HEADROOM:
            return levels
        n_pieces = min(2 * n_pieces, limit)


@single_threaded()
def find_again(
    n_clusters: int, points: np.ndarray, blurred: np.ndarray | None, known: np.ndarray | None
) -> np.ndarray:
    """Return the labels of one level, with the clusters joined that are alike if `blurred`.

    A cut through one group can recur in every half of the rows, and must not pass for stable.
    """
    n_pieces = max(_most_pieces(len(points), rules.N_PIECES), _pieces_for(n_clusters))
    labels = next(x for x in propose(points, n_pieces, known) if x.max() < n_clusters)
    if blurred is None:
        return labels
    links = np.zeros((n_clusters, n_clusters), bool)
    for pair in pairs_alike(blurred, labels, 0 if known is None else known.max() + 1):
        links[pair] = True
    return connected_components(links, directed=False)[1][labels]


@single_threaded()
def split_node(n_categories: Sequence[int], seed: int, rows: Rows) -> Split | None:
    """Divide a cluster, given a sample of its rows. Return None if it is a leaf."""
    rows, order = as_in_a_node(rows), np.random.default_rng(seed).permutation(len(rows))
    proposers, witnesses = np.split(order, [int(rules.PROPOSING_SHARE * len(rows))])
    proposing, design = rows.take(proposers), read_design(rows.covariates[proposers], n_categories)
    features = shared_features(proposing, n_categories, rules.NODE_FEATURES)
    hints: list[np.ndarray] = []
    while True:
        n_factors = most_factors(len(proposers), len(features), rules.NODE_FACTORS)
        embedding = embed(proposing, design, features, n_factors)
        narrow = rows.of_features(features)
        scores = scores_of(narrow, embedding.model)
        axes = np.multiply(*axes_of(embedding.model, narrow))
        points = [scores[side] @ axes for side in (proposers, witnesses)]
        proposals = propose(points[0], _most_pieces(len(proposers), rules.NODE_PIECES))
        parts, gaps = confirm([*proposals, *hints], design, *points)
        if len(gaps) > 1:
            return split_of(embedding, axes, scores[proposers], parts, gaps, scores[witnesses])
        # A faint group differs in so few features that the others blur it.
        if len(features) <= rules.HINT_FEATURES or (cut := faint_cut(*points)) is None:
            return None
        hints, features = [cut], telling_features(proposing, design, cut, rules.HINT_FEATURES)


def most_factors(n_rows: int, n_features: int, limit: int) -> int:
    bearable = max(n_rows // rules.ROWS_PER_FACTOR, min(n_rows // 2, rules.FEW_FACTORS))
    return max(1, min(limit, n_features - 1, bearable))


def _most_pieces(n_rows: int, limit: int) -> int:
    return max(1, min(limit, max(n_rows // rules.ROWS_PER_PIECE, min(n_rows // 2, 8))))


def _pieces_for(n_clusters: int) -> int:
    return n_clusters * 3 // 2
