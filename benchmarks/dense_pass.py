"""The unit of time: one E-step pass over the tumours for G = 5, as the paper states it."""

import json
from statistics import median
from time import perf_counter

import numpy as np
from scipy.special import gammaln, logsumexp
from sklearn.cluster import KMeans

from benchmarks.common import read_public


def dense_pass(counts: np.ndarray, offsets: np.ndarray, clusters: list[tuple]) -> float:
    """Update S and m once for every row and cluster, and return the ELBO."""
    d, joint = counts.shape[1], []
    for weight, mean, covariance in clusters:
        precision, m = np.linalg.inv(covariance), np.log(counts + 0.5) - offsets
        s = np.linalg.inv(precision + np.exp(offsets + m)[:, :, None] * np.eye(d))
        half_variance = np.einsum("njj->nj", s) / 2
        gradient = counts - np.exp(offsets + m + half_variance) - (m - mean) @ precision
        m = m + np.einsum("njk,nk->nj", s, gradient)
        poisson = counts * (offsets + m) - np.exp(offsets + m + half_variance) - gammaln(counts + 1)
        gaussian = np.linalg.slogdet(s)[1] - np.linalg.slogdet(covariance)[1] + d
        gaussian -= ((m - mean) @ precision * (m - mean)).sum(axis=1)
        gaussian -= np.einsum("jk,nkj->n", precision, s)
        joint.append(np.log(weight) + poisson.sum(axis=1) + gaussian / 2)
    return logsumexp(joint, axis=0).sum()


def main() -> None:
    table, samples = read_public("brca", "counts_top50.csv")
    counts, offsets = table.to_numpy(float), samples[["log_offset"]].to_numpy()
    logs = np.log(counts + 0.5) - offsets
    labels = KMeans(5, random_state=0).fit_predict(logs)
    parts = [logs[labels == g] for g in range(5)]
    ridge = 0.01 * np.eye(logs.shape[1])
    clusters = [(len(x) / len(logs), x.mean(axis=0), np.cov(x.T) + ridge) for x in parts]
    times = []
    for _ in range(9):
        began = perf_counter()
        dense_pass(counts, offsets, clusters)
        times.append(perf_counter() - began)
    print(json.dumps({"seconds": median(times)}))


if __name__ == "__main__":
    main()
