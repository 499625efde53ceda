"""Time one fit of the blood cells with priors, compiled already. The arguments: G, K and genes."""

import json
import sys
from time import perf_counter

import anndata
from sklearn.metrics import adjusted_rand_score

from benchmarks.common import public_data
from mplnfa_dask import MPLNFA, simulate

n_clusters, n_factors, genes = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
adata = anndata.read_h5ad(public_data() / "pbmc/pbmc.h5ad")
MPLNFA(2, 1).fit(simulate("setting2", n_observations=200))
fit = MPLNFA(n_clusters, n_factors, "CCU", prior=True, normalize="total")
fit.set_params(top_features=None if genes == "all" else int(genes))
began = perf_counter()
result = fit.fit(adata).to_xarray()
answer = {
    "seconds": perf_counter() - began,
    "passes": result["candidate_n_passes"].item(),
    "status": result.attrs["status"],
    "ELBO": round(fit.elbo_, 1),
    "ARI": round(adjusted_rand_score(adata.obs["celltype"], fit.labels_), 3),
}
print(json.dumps(answer))
