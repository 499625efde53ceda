"""Fit pyPLNmodels' PlnMixture with its defaults. This runs in the peer's own environment."""

import json
import sys
from time import perf_counter

import numpy as np
import torch
from pyPLNmodels import PlnMixture

problem = np.load(sys.argv[1])
offsets = np.broadcast_to(problem["offsets"][:, None], problem["counts"].shape).copy()
torch.manual_seed(0)
began = perf_counter()
fit = PlnMixture(problem["counts"], int(problem["n_clusters"]), offsets=offsets).fit()
seconds = perf_counter() - began
answer = {"seconds": seconds, "elbo": fit.elbo, "labels": fit.clusters.tolist()}
print("\n" + json.dumps(answer | {"passes": fit.optim_details["Number of iterations done"]}))
