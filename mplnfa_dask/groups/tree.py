"""The tree of clusters, and the way of a row down it."""

from dataclasses import dataclass, field

import numpy as np

from mplnfa_dask.groups.splits import Split
from mplnfa_dask.inference.one_pass.rows import Rows


@dataclass(eq=False)
class Tree:
    """Nodes are numbered by depth: first the clusters, and then the parts of each split in turn.

    Attributes
    ----------
    paths : list of str
        Each node's name, such as "3.1.2". Clusters count from 0, and parts from 1.
    parents : list of int
        −1 for a cluster.
    splits : dict of int to Split
    """

    paths: list[str]
    parents: list[int]
    splits: dict[int, Split] = field(default_factory=dict)

    @classmethod
    def flat(cls, n_clusters: int) -> "Tree":
        return cls([str(cluster) for cluster in range(n_clusters)], [-1] * n_clusters)

    def divide(self, node: int, split: Split) -> None:
        self.splits[node] = split
        self.paths += [f"{self.paths[node]}.{part + 1}" for part in range(split.n_parts)]
        self.parents += [node] * split.n_parts

    def children(self, node: int) -> np.ndarray:
        return np.flatnonzero(np.equal(self.parents, node))

    def summed_upwards(self, values: np.ndarray) -> np.ndarray:
        """Add to each node's entry, in `values` of shape (nodes, …), those of all below it."""
        values = values.copy()
        for node, parent in reversed(list(enumerate(self.parents))):
            if parent >= 0:
                values[parent] += values[node]
        return values


def cluster_of(path: str) -> int:
    return int(path.partition(".")[0])


def descend(rows: Rows, nodes: np.ndarray, tree: Tree) -> np.ndarray:
    """Move each row from its node as far down as the tree's splits lead; of shape (n,)."""
    nodes = nodes.astype(np.int32)
    for node, split in sorted(tree.splits.items()):
        if len(members := np.flatnonzero(nodes == node)):
            nodes[members] = tree.children(node)[split.assign(rows.take(members))]
    return nodes
