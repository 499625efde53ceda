"""scanpy's usual steps, in its own environment: FILE.h5ad ... [--once]. Writes JSON beside each."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import scanpy as sc

warnings.simplefilter("ignore")


def leiden(adata: sc.AnnData, resolution: float) -> list[int]:
    sc.tl.leiden(adata, resolution=resolution, flavor="igraph", n_iterations=2, directed=False)
    return adata.obs["leiden"].astype(int).tolist()


def with_neighbours(path: str) -> sc.AnnData:
    adata = sc.read_h5ad(path)
    adata.X = adata.X.astype(np.float32)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000, subset=True)
    sc.pp.pca(adata, n_comps=min(50, adata.n_vars - 1))
    if "batch" in adata.obs:
        import harmonypy

        corrected = harmonypy.run_harmony(adata.obsm["X_pca"], adata.obs, "batch", verbose=False)
        adata.obsm["X_pca"] = np.ascontiguousarray(corrected.Z_corr.T)
    sc.pp.neighbors(adata, n_neighbors=15, use_rep="X_pca")
    return adata


def given(adata: sc.AnnData, n_clusters: int) -> list[int]:
    """Bisect the resolution until there are so many clusters."""
    low, high = 1e-3, 8.0
    for _ in range(14):
        labels = leiden(adata, middle := np.sqrt(low * high))
        if max(labels) + 1 == n_clusters:
            break
        low, high = (middle, high) if max(labels) < n_clusters else (low, middle)
    return labels


for path in (word for word in sys.argv[1:] if word != "--once"):
    adata = with_neighbours(path)
    answers = {"Leiden 1": leiden(adata, 1.0)}
    if "--once" not in sys.argv:
        answers["Leiden 0.5"] = leiden(adata, 0.5)
        answers["Leiden given"] = given(adata, adata.obs["label"].nunique())
    suffix = ".once.json" if "--once" in sys.argv else ".json"
    Path(path).with_suffix(suffix).write_text(json.dumps(answers))
