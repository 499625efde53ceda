"""Grow the tree below the clusters, and search again, on the workers, where that shows more.

Each node is searched as soon as its parent is divided, so no depth waits for another.
"""

from functools import partial
from typing import NamedTuple
from zlib import crc32

import numpy as np

from mplnfa_dask.clustering import rules
from mplnfa_dask.clustering.cuts import Node, parts_of, pieces_of
from mplnfa_dask.clustering.division import Division, Search, Split, divide
from mplnfa_dask.clustering.misfits import rows_to_search
from mplnfa_dask.clustering.tree import ROOT, Tree, as_in_a_node, cluster_of
from mplnfa_dask.inference.rows import Rows
from mplnfa_dask.parallel.waiting import Arrivals
from mplnfa_dask.pipeline.draws import Draw
from mplnfa_dask.pipeline.stages import Stages
from mplnfa_dask.preprocessing.checks import digest
from mplnfa_dask.storage import checkpoints


class Divided(NamedTuple):
    """A node that was searched, with its drawn rows and the component that each is given.

    `n_pieces` is how many of the division's pieces the tree is to keep apart. `is_leaf` is as in
    `Search`.
    """

    path: str
    division: Division
    draw: Draw
    components: np.ndarray
    n_pieces: int
    is_leaf: bool = False

    def rows_of(self, node: Node) -> Draw:
        holds = self.division.forks.holds[node.group]
        return self.draw.part(np.flatnonzero(holds[self.components]))

    def leaves_a_remainder(self, node: Node) -> bool:
        """Tell whether a search of this leaf would repeat the one that left it."""
        share = self.division.forks.holds[node.group][self.division.pieces].mean()
        return self.is_leaf and share > rules.REMAINDER


def grow_tree(
    stages: Stages,
    search: Search,
    root: Divided,
    clusters: list[Node],
    max_depth: int | None,
    has_known_labels: bool,
) -> tuple[Tree, np.ndarray]:
    """Return the tree, and the place in it of each of the root's drawn rows, of shape (m,)."""
    arrivals, nodes, searched = Arrivals(), list[Node](), [root]
    ends: dict[str, dict[int, str]] = {ROOT: {}}
    n_left = np.array([len(root.rows_of(cluster).numbers) for cluster in clusters])
    stages.progress.begin("Finding subclusters", n_left.tolist(), unit="clusters")

    def consider(node: Node, above: Divided) -> None:
        """Take a node's parts from the division above, or search it again if that shows none."""
        nodes.append(node)
        # A known label was held together, and so nothing within it was seen.
        is_leaf = not (has_known_labels and above is root)
        if node.path.count(".") + 1 == max_depth:
            return end_at(node, above)
        if is_leaf and (parts := parts_of(above.division, node)):
            return consider_all(parts, above)
        if above.leaves_a_remainder(node):
            return end_at(node, above)
        draw = above.rows_of(node).gathered()
        rng = np.random.default_rng([search.seed, crc32(node.path.encode())])
        order = rng.permutation(len(draw.numbers))
        chosen, is_misfit = rows_to_search(draw.misfits, order, rules.NODE_ROWS)
        # The outcome depends on these alone, whatever tree the node is in.
        name = f"subclusters-{digest(draw.numbers[chosen].astype(np.int64), is_misfit, is_leaf)}"
        task = partial(_divide_node, search._replace(is_leaf=is_leaf), is_misfit)
        submit = draw.part(chosen).joined().map("split", task).submit
        stages.expect(name, submit, arrivals, partial(adopt, node, above, draw, is_leaf))

    def consider_all(parts: list[Node], above: Divided) -> None:
        for part in parts:
            consider(part, above)

    def adopt(node: Node, above: Divided, draw: Draw, is_leaf: bool, arrays: dict) -> None:
        """Put a node's own division in place of the one above, if it shows more."""
        division = checkpoints.to_division(arrays)
        top, holds = node._replace(group=division.top), above.division.forks.holds[node.group]
        n_pieces = round(rules.TREE_PIECES * len(draw.numbers) / len(root.components))
        is_finer = (holds.sum() == 1 or not is_leaf) and min(n_pieces, division.forks.n_pieces) > 1
        if not (parts_of(division, top) or is_finer):
            return end_at(node, above)
        ends[above.path] |= dict.fromkeys(np.flatnonzero(holds).tolist(), node.path)
        found = Divided(node.path, division, draw, division.pieces, n_pieces, is_leaf)
        if len(division.pieces) == len(draw.numbers):
            return go_below(top, found, division.pieces)
        future = draw.taken().map("subcluster", _assign, division.split).reduced(np.append).submit()
        arrivals.expect(future, partial(go_below, top, found))

    def go_below(top: Node, found: Divided, components: np.ndarray) -> None:
        searched.append(found := found._replace(components=components))
        ends[found.path] = {}
        if parts := parts_of(found.division, top):
            return consider_all(parts, found)
        end_at(top, found)

    def end_at(leaf: Node, above: Divided) -> None:
        ends[above.path] |= pieces_of(above.division, leaf, above.n_pieces)
        n_left[cluster := cluster_of(leaf.path)] -= (n_rows := len(above.rows_of(leaf).numbers))
        stages.progress.advance(n_rows, n_jobs=int(not n_left[cluster]))

    consider_all(clusters, root)
    while arrivals:
        next_step, value = arrivals.next()
        next_step(value)

    splits = {found.path: found.division.split for found in searched[1:]}
    tree = Tree.of(nodes, splits, {x: [own[i] for i in sorted(own)] for x, own in ends.items()})
    places, order = np.empty(len(root.components), np.int32), np.argsort(root.draw.numbers)
    for found in searched:
        members = order[np.searchsorted(root.draw.numbers, found.draw.numbers, sorter=order)]
        node = tree.paths.index(found.path) if found.path else -1
        places[members] = tree.targets[node][found.components]
    return tree, places


def _divide_node(search: Search, is_misfit: np.ndarray, rows: Rows) -> checkpoints.Arrays:
    return checkpoints.of_division(divide(search, as_in_a_node(rows), is_misfit))


def _assign(rows: Rows, split: Split) -> np.ndarray:
    return split.assign(as_in_a_node(rows))
