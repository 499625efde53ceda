"""Time one of our fits with default settings, compiled already, for each of several seeds."""

import json
import sys
from time import perf_counter

import numpy as np

from mplnfa_dask import MPLNFA

problem, n_factors, model, n_seeds = np.load(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:5]
counts, offsets = problem["counts"], problem["offsets"]
MPLNFA(2, 1).fit(counts[:200])
answers = []
for seed in range(int(n_seeds)):
    began = perf_counter()
    fit = MPLNFA(int(problem["n_clusters"]), n_factors, model, random_state=seed)
    fit.fit(counts, log_offset=offsets)
    seconds, passes = perf_counter() - began, fit.to_xarray()["candidate_n_passes"].item()
    answers.append(
        {"seconds": seconds, "elbo": fit.elbo_, "passes": passes, "labels": fit.labels_.tolist()}
    )
print(json.dumps({"by_seed": answers}))
