"""The tree of clusters in a result. One without a tree has a node for each cluster."""

import numpy as np
import pandas as pd
import xarray as xr

from mplnfa_dask.groups.splits import Split
from mplnfa_dask.groups.tree import Tree, cluster_of
from mplnfa_dask.model.parameters import Parameters
from mplnfa_dask.storage.layout import cluster_names, names, variables
from mplnfa_dask.storage.marker_table import STATISTICS, markers_of, symbols_of

N_NODE_MARKERS = 100
_N_LISTED_MARKERS = 5
_OF_PARTS = ("classifier", "weights", "centres", "gaps", "stabilities")


def with_tree(result: xr.Dataset, tree: Tree, leaves: np.ndarray) -> xr.Dataset:
    """Add the nodes, their models, and each row's leaf."""
    found = variables(subclusters=leaves, node_parent=np.array(tree.parents, np.int32))
    if splits := [tree.splits[node] for node in sorted(tree.splits)]:
        models = [split.model for split in splits]
        by_part = {
            f"part_{name}": _stacked([row for split in splits for row in getattr(split, name)])
            for name in _OF_PARTS
        }
        effects = [model.coefficients.astype(np.float32) for model in models]
        found |= variables(
            split_features=_stacked([split.features.astype(np.int32) for split in splits], -1),
            split_means=_stacked([model.means[0] for model in models]),
            split_loadings=_stacked([model.loadings[0] for model in models]),
            split_noise_variances=_stacked([model.noise[0] for model in models]),
            split_coefficients=_stacked(effects) if effects[0].size else None,
            **by_part,
        )
    return result.assign(found).assign_coords(node=np.array(tree.paths, object))


def tree_of(result: xr.Dataset) -> Tree:
    tree = Tree.flat(result.sizes["cluster"])
    if "node_parent" not in result:
        return tree
    parents = result["node_parent"].values[len(tree.paths) :]
    for index, node in enumerate(np.unique(parents).tolist()):
        own = {x: result[f"part_{x}"].values[np.equal(parents, node)] for x in _OF_PARTS}
        k, features = np.isfinite(own["centres"][0]).sum(), result["split_features"].values[index]
        d = (features >= 0).sum()
        own |= {"centres": own["centres"][:, :k], "classifier": own["classifier"][:, : 1 + k]}
        arrays = (
            np.ones(1),
            result["split_means"].values[[index], :d],
            result["split_loadings"].values[[index], :d, :k],
            result["split_noise_variances"].values[[index], :d],
            result["split_coefficients"].values[index, :d]
            if "split_coefficients" in result
            else np.empty((d, 0)),
        )
        model = Parameters(*(np.array(values, np.float64, order="C") for values in arrays))
        tree.divide(node, Split(features[:d], model, **own))
    return tree


def leaves_of(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's node, of shape (n,), and the path of every node."""
    if "subclusters" in result:
        return result["subclusters"].values, names(result, "node").to_numpy(object)
    return result["labels"].values, np.array(Tree.flat(result.sizes["cluster"]).paths, object)


def subclusters_of(result: xr.Dataset) -> np.ndarray:
    leaves, paths = leaves_of(result)
    return paths[leaves]


def depth_first(paths: np.ndarray) -> list[int]:
    """Return the order in which each node is followed by those below it."""
    return sorted(range(len(paths)), key=lambda node: [*map(int, paths[node].split("."))])


def tree_table(result: xr.Dataset) -> pd.DataFrame:
    """Return a row for each node, in `depth_first` order; see docs/results.md."""
    tree, (leaves, paths) = tree_of(result), leaves_of(result)
    splits = [tree.splits[node] for node in sorted(tree.splits)]
    markers = node_markers(result)
    markers = markers[(markers["rank"] <= _N_LISTED_MARKERS) & (markers["score"] > 0)]
    clusters = [*map(cluster_of, paths)]
    unmeasured = np.full(result.sizes["cluster"], np.nan)
    columns = {
        "node": paths,
        "parent": np.append(paths, "")[tree.parents],
        "depth": [1 + path.count(".") for path in paths],
        "size": tree.summed_upwards(np.bincount(leaves, minlength=len(paths))),
        "is_leaf": [node not in tree.splits for node in range(len(paths))],
        "stability": np.concatenate([result["stability"], *(x.stabilities for x in splits)]),
        "gap": np.concatenate([unmeasured, *(split.gaps for split in splits)]),
        "name": np.array(cluster_names(result), object)[clusters],
        "markers": markers.groupby("node")["symbol"].agg(", ".join).reindex(paths).fillna("").array,
    }
    return pd.DataFrame(columns).iloc[depth_first(paths)].reset_index(drop=True)


def node_markers(result: xr.Dataset) -> pd.DataFrame:
    """Tabulate each node's best markers against its siblings, as `markers_of` does a cluster's."""
    paths = leaves_of(result)[1]
    table = markers_of(result, N_NODE_MARKERS)
    table.insert(0, "node", paths[table["cluster"]])
    if "part_marker_feature" not in result:
        return table
    parts, places = np.nonzero(result["part_marker_feature"].values >= 0)
    features = result["part_marker_feature"].values[parts, places]
    own = paths[result.sizes["cluster"] + parts]
    clusters = np.array([*map(cluster_of, own)], int)
    columns = {
        "node": own,
        "cluster": clusters,
        "feature": names(result, "input_feature")[features],
        "symbol": symbols_of(result)[features],
        "rank": places + 1,
        **{name: result[f"part_marker_{name}"].values[parts, places] for name in STATISTICS},
        "name": np.array(cluster_names(result), object)[clusters],
    }
    table = pd.concat([table, pd.DataFrame(columns)[table.columns]])
    order = pd.Index(paths[depth_first(paths)]).get_indexer(table["node"])
    return table.iloc[np.argsort(order, kind="stable")].reset_index(drop=True)


def _stacked(arrays: list[np.ndarray], filler: float = np.nan) -> np.ndarray:
    """Stack arrays whose axes differ in length, and fill them up."""
    shape = np.max([values.shape for values in arrays], axis=0).astype(int)
    stacked = np.full((len(arrays), *shape), filler, arrays[0].dtype)
    for index, values in enumerate(arrays):
        stacked[index, ...][tuple(map(slice, values.shape))] = values
    return stacked
