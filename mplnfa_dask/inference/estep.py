"""The E-step: the posterior of each observation's cluster and latent log rates."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mplnfa_dask.inference.kernels.bounds import joint_bounds, responsibilities
from mplnfa_dask.inference.kernels.sums import posterior_moments
from mplnfa_dask.inference.rows import Batch
from mplnfa_dask.model.parameters import Parameters


class Accuracy(NamedTuple):
    tolerance: float
    """The error allowed in one observation's bound."""
    reach: float
    """Clusters are ignored once their probability is proved to be below exp(−reach)."""


# exp(−37) is below the rounding error of float64, so EXACT leaves out nothing that counts.
EXACT = Accuracy(tolerance=1e-7, reach=37.0)
CLOSE = Accuracy(tolerance=1e-4, reach=12.0)
ROUGH = Accuracy(tolerance=1e-2, reach=6.0)


@dataclass(frozen=True, eq=False)
class Memory:
    """What one E-step leaves for the next on the same rows; see `joint_bounds`."""

    leaders: np.ndarray
    waits: np.ndarray
    is_warm: np.ndarray
    deltas: np.ndarray

    @classmethod
    def blank(cls, batch: Batch, parameters: Parameters) -> Self:
        pairs = parameters.n_clusters, len(batch)
        return cls(
            leaders=_guess_leaders(batch.adjusted(parameters.coefficients), parameters),
            waits=np.zeros(pairs, np.int8),
            is_warm=np.zeros(pairs, np.bool_),
            deltas=np.empty((*pairs, parameters.n_features), np.float32),
        )


@dataclass(frozen=True, eq=False)
class Posterior:
    """The solved E-step of one batch.

    Attributes
    ----------
    batch : Batch
        The observations, adjusted for their covariates.
    joint : ndarray of shape (G, n)
        log π + F up to a constant in each row, and −inf out of reach.
    z : ndarray of shape (G, n)
    evidence : ndarray of shape (n,)
        Each observation's share of the ELBO.
    """

    batch: Batch
    parameters: Parameters
    memory: Memory
    joint: np.ndarray
    z: np.ndarray
    evidence: np.ndarray
    log_certainty: float
    n_unsettled: int

    @property
    def labels(self) -> np.ndarray:
        return self.memory.leaders

    def moments(self, cluster: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the factor scores, m − μ and diag(S) of `rows`, all of which have z > 0."""
        loadings, noise = self.parameters.loadings, self.parameters.noise
        return posterior_moments(
            self.batch.counts,
            self.batch.logs,
            self.parameters.means[cluster],
            loadings[cluster % len(loadings)],
            noise[cluster % len(noise)],
            rows,
            self.memory.deltas[cluster],
        )

    def factor_scores(self) -> np.ndarray:
        """Return each observation's scores under its likeliest cluster, of shape (n, K)."""
        scores = np.empty((len(self.batch), self.parameters.n_factors))
        for cluster in np.unique(self.labels):
            rows = np.flatnonzero(self.labels == cluster)
            scores[rows] = self.moments(cluster, rows)[0]
        return scores


def solve(
    batch: Batch, parameters: Parameters, accuracy: Accuracy = EXACT, memory: Memory | None = None
) -> Posterior:
    """Run the E-step. Without a `memory`, each row's result depends on that row alone."""
    memory = memory or Memory.blank(batch, parameters)
    batch = batch.adjusted(parameters.coefficients)
    joint, n_unsettled = joint_bounds(
        batch.counts,
        batch.logs,
        np.log(parameters.weights),
        parameters.means,
        parameters.loadings,
        parameters.noise,
        memory.leaders,
        memory.waits,
        memory.is_warm,
        memory.deltas,
        *accuracy,
    )
    z, evidence, log_certainty = responsibilities(joint, accuracy.reach, memory.leaders)
    evidence += batch.constants
    return Posterior(batch, parameters, memory, joint, z, evidence, log_certainty, n_unsettled)


def _guess_leaders(batch: Batch, parameters: Parameters) -> np.ndarray:
    """Classify the log counts as if they were Gaussian, at a small part of an E-step's cost."""
    if parameters.n_clusters == 1:
        return np.zeros(len(batch), np.int64)
    loadings, logs = parameters.loadings, batch.logs
    # log(y + ½) cannot follow a mean far below that of a zero count.
    offsets = np.log(batch.counts[:64] + 0.5).mean(axis=0) - logs[:64].mean(axis=0)
    rates = np.exp(np.clip(parameters.means + offsets, -30, 30)) + 0.5
    means = np.log(rates) - offsets
    precision = 1 / (parameters.noise + 1 / rates)
    scaled = loadings * precision[:, :, None]
    inner = np.linalg.cholesky(np.eye(parameters.n_factors) + scaled.mT @ loadings)
    whitener = np.linalg.solve(inner, scaled.mT)
    projected = (whitener.reshape(-1, logs.shape[1]) @ logs.T).reshape(*whitener.shape[:2], -1)
    projected -= whitener @ means[:, :, None]
    distance = precision @ np.square(logs).T - 2 * (precision * means) @ logs.T
    distance -= np.einsum("gkn,gkn->gn", projected, projected)
    distance += (precision * means**2 - np.log(precision)).sum(axis=1, keepdims=True)
    return distance.argmin(axis=0)
