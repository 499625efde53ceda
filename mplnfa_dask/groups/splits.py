"""A node's division into parts, and its confirmation by rows that had no say in it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from mplnfa_dask.groups import rules
from mplnfa_dask.groups.design import Covariate, membership
from mplnfa_dask.groups.embedding import Embedding
from mplnfa_dask.groups.mixture import Points, centres_of, log_joint, propose
from mplnfa_dask.inference.one_pass.estep import ROUGH, solve
from mplnfa_dask.inference.one_pass.rows import Rows
from mplnfa_dask.inference.search.stability import mean_jaccard
from mplnfa_dask.inference.threads import single_threaded
from mplnfa_dask.model.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Split:
    """What sends each row of a node to one of its G parts.

    Attributes
    ----------
    features : ndarray of shape (d,)
        Positions among the features of the rows.
    model : Parameters
        The node's own factor model.
    classifier : ndarray of shape (G, 1 + K)
        On that model's scores, as `Mixture.classifier`.
    weights : ndarray of shape (G,)
    centres : ndarray of shape (G, K)
    gaps : ndarray of shape (G,)
        Each part's distance from the nearest other, in standard deviations of the witnesses.
    stabilities : ndarray of shape (G,)
        Its best Jaccard index with a group that the witnesses form by themselves.
    """

    features: np.ndarray
    model: Parameters
    classifier: np.ndarray
    weights: np.ndarray
    centres: np.ndarray
    gaps: np.ndarray
    stabilities: np.ndarray

    @property
    def n_parts(self) -> int:
        return len(self.weights)

    @property
    def mixture(self) -> Parameters:
        """The parts as a model of the counts."""
        (loadings,), centred = self.model.loadings, self.centres - self.weights @ self.centres
        within = np.eye(loadings.shape[1]) - centred.T * self.weights @ centred
        variances, axes = np.linalg.eigh(within)
        return replace(
            self.model,
            weights=self.weights,
            means=self.model.means + self.centres @ loadings.T,
            loadings=(loadings @ axes * np.sqrt(np.maximum(variances, 0.01)))[None],
        )

    @single_threaded()
    def assign(self, rows: Rows) -> np.ndarray:
        """Return each row's part, of shape (n,). It depends on that row alone."""
        scores = scores_of(as_in_a_node(rows).of_features(self.features), self.model)
        return log_joint(self.classifier, scores).argmax(axis=1)


def as_in_a_node(rows: Rows) -> Rows:
    """Drop the offsets of features. A node's own means take them up, so they need not be kept."""
    return replace(rows, offsets=tuple(term for term in rows.offsets if term.ndim == 2))


def scores_of(rows: Rows, model: Parameters) -> np.ndarray:
    """Return the scores, of shape (n, K), under a model with one cluster."""
    parts = replace(rows, known=None).dense_parts()
    return np.concatenate([solve(dense, model, ROUGH).scores for dense in parts])


def confirm(
    proposals: Iterable[np.ndarray],
    design: Sequence[Covariate],
    proposers: np.ndarray,
    witnesses: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the most parts that the witnesses confirm in any proposal, as `_joined` does."""
    verdicts = (_joined(pieces, proposers, witnesses) for pieces in proposals)
    verdicts = (x for x in verdicts if len(x[1]) <= rules.MAX_PARTS)
    verdicts = (x for x in verdicts if not (design and _is_batch(x[0], proposers, design)))
    return max(verdicts, key=lambda verdict: (len(verdict[1]), verdict[1].min()))


def _is_batch(parts: np.ndarray, points: np.ndarray, design: Sequence[Covariate]) -> bool:
    """Tell whether some part is just whole batches. A small one keeps some of its effect."""
    # As the split would assign them, since a piece may lack a few rows of its batch.
    members = membership(Points(points).fit(parts).labels).toarray()
    for covariate in design:
        # Where most batches have a row or two, any part consists of whole ones.
        if 1 < len(np.unique(covariate.categories)) < len(parts) / 2:
            mixed = (members - centres_of(members, covariate.categories)[covariate.categories]) ** 2
            if (mixed.mean(axis=0) < (1 - rules.BATCH_SHARE) * members.var(axis=0)).any():
                return True
    return False


def _joined(
    pieces: np.ndarray, proposers: np.ndarray, witnesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Join the `pieces` of the proposers unless the witnesses show a gap between them.

    Returns
    -------
    parts : ndarray of shape (n proposers,)
    gaps : ndarray of shape (n parts,)
    """
    classifier = Points(proposers).fit(pieces).classifier
    joint = log_joint(classifier, witnesses)
    labels, n_pieces = joint.argmax(axis=1), len(classifier)
    sizes = np.bincount(labels, minlength=n_pieces)
    # Row a holds the mean and variance, among the witnesses of a, of its lead over each piece.
    leads = joint.max(axis=1, keepdims=True) - joint
    members = labels == np.arange(n_pieces)[:, None]
    means = members @ leads / np.maximum(sizes, 1)[:, None]
    variances = members @ np.square(leads - means[labels]) / np.maximum(sizes - 1, 1)[:, None]
    gaps = (means + means.T) / np.sqrt((variances + variances.T) / 2 + 1e-12)
    is_unseen = sizes < rules.MIN_WITNESSES
    if is_unseen.all():
        return 0 * pieces, np.zeros(1)
    gaps[is_unseen] = gaps[:, is_unseen] = np.inf
    for piece in np.flatnonzero(is_unseen):
        rivals = log_joint(classifier, proposers[pieces == piece].mean(axis=0))
        gaps[piece, np.where(is_unseen, -np.inf, rivals).argmax()] = 0
    # Few witnesses can show a wide gap by chance.
    scarcity = 1 / np.maximum(sizes, 1)
    errors = np.sqrt((1 + rules.GAP**2 / 8) * (scarcity[:, None] + scarcity))
    n_parts, parts = connected_components(gaps < rules.GAP + rules.DOUBT * errors, directed=False)
    nearest = np.where(parts[:, None] == parts, np.inf, gaps).min(axis=1)
    return parts[pieces], np.array([nearest[parts == part].min() for part in range(n_parts)])


def split_of(
    embedding: Embedding,
    axes: np.ndarray,
    scores: np.ndarray,
    parts: np.ndarray,
    gaps: np.ndarray,
    witnesses: np.ndarray,
) -> Split:
    """Number confirmed `parts` by falling size, and see whether the witnesses find them too."""
    order = np.argsort(-np.bincount(parts), kind="stable")
    parts = np.argsort(order)[parts]
    intercepts, slopes = np.hsplit(Points(scores @ axes).fit(parts).classifier, [1])
    classifier = np.hstack([intercepts, slopes @ axes.T])
    assigned, every = log_joint(classifier, witnesses).argmax(axis=1), np.arange(len(witnesses))
    n_pieces = min(rules.NODE_PIECES, len(witnesses) // 2)
    stabilities = np.max(
        [
            mean_jaccard(assigned, len(order), [(every, own)])
            for own in propose(witnesses @ axes, n_pieces)
        ],
        axis=0,
    )
    # Thousands of donors make large tables, which are stored as float32.
    effects = embedding.model.coefficients.astype(np.float32).astype(np.float64)
    model, weights = replace(embedding.model, coefficients=effects), np.bincount(parts) / len(parts)
    centres = centres_of(scores, parts)
    return Split(embedding.features, model, classifier, weights, centres, gaps[order], stabilities)
