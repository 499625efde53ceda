"""A partition of the rows for every G, and the choice of the flat clusters among them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mplnfa_dask.groups import rules
from mplnfa_dask.groups.embedding import Embedding
from mplnfa_dask.groups.mixture import Points, compressed
from mplnfa_dask.groups.separation import (
    Neighbours,
    by_chance,
    count_isolated,
    entropy,
    pairs_alike,
)


@dataclass(frozen=True, eq=False)
class Level:
    """The partition into one number of clusters.

    Attributes
    ----------
    labels : ndarray of shape (n,)
    value : float
        The mean log-likelihood of its mixture, up to a constant.
    is_separate : bool
        Whether no two of its clusters are like one.
    n_isolated : int
        How many of them lie far from all others.
    are_replicates : bool
        Whether its clusters are those of `replicates`, which settles the choice.
    """

    labels: np.ndarray
    value: float
    modularity: float
    is_separate: bool
    n_isolated: int
    are_replicates: bool = False

    @property
    def n_clusters(self) -> int:
        return int(self.labels.max()) + 1


def judge(
    embedding: Embedding,
    partitions: Iterable[np.ndarray],
    known: np.ndarray | None,
    replicates: np.ndarray | None = None,
) -> list[Level]:
    """Return a level for each partition, by rising G. `replicates` replace that of their G."""
    points, n_known = Points(embedding.points, known), 0 if known is None else known.max() + 1
    neighbours, levels = Neighbours(compressed(embedding.points)), list[Level]()
    by_size = {labels.max(): labels for labels in (*partitions, replicates) if labels is not None}
    for _, labels in sorted(by_size.items()):
        mixture, are_replicates = points.fit(labels), labels is replicates
        is_separate = are_replicates or not any(pairs_alike(embedding.blurred, labels, n_known))
        labels = np.argsort(cluster_order(np.bincount(labels), n_known)).astype(np.int16)[labels]
        verdicts = is_separate, count_isolated(mixture), are_replicates
        levels.append(Level(labels, mixture.value, neighbours.modularity(labels), *verdicts))
    return levels


def choose_level(levels: Sequence[Level]) -> Level:
    """Take the separate level of the highest modularity, at a resolution that suits its G."""
    separate = [level for level in levels if level.is_separate] or levels[:1]
    modularities = np.array([level.modularity for level in separate])
    chances = np.array([by_chance(level.labels) for level in separate])
    best, further = int(modularities.round(6).argmax()), 0.0
    for _ in separate:
        n_groups = np.exp(entropy(separate[best].labels))
        further = max(further, n_groups / rules.GROUPS_PER_RESOLUTION - rules.RESOLUTION)
        best = int((modularities - further * chances).round(6).argmax())
    chosen, least = separate[best], modularities[best] - rules.SLIGHT_LOSS
    # Modularity hardly feels a rare group.
    for level in separate[best + 1 :]:
        if level.modularity < least or level.n_isolated <= chosen.n_isolated:
            break
        chosen = level
    return next((level for level in separate[best:] if level.are_replicates), chosen)


def cluster_order(sizes: np.ndarray, n_known: int) -> np.ndarray:
    """Put the clusters by falling size, after those of known labels."""
    return np.r_[:n_known, n_known + np.argsort(-sizes[n_known:], kind="stable")].astype(int)
