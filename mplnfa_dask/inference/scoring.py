"""Fisher scoring on the reported ELBO: the default method."""

from typing import NamedTuple

import numpy as np

from mplnfa_dask.inference.estep import Posterior
from mplnfa_dask.inference.kernels.scoring_step import scoring_step, standardise_factors
from mplnfa_dask.inference.kernels.sums import scoring_sums
from mplnfa_dask.inference.statistics import Method, Statistics
from mplnfa_dask.model.parameters import NOISE_FLOOR, Parameters


class ScoringSums(NamedTuple):
    """The ELBO's derivatives for each cluster and feature, in θ = (μ, λ, coefficients) and ψ.

    With Q = 1 + K + p, symmetric matrices are packed to Q(Q + 1)/2 entries.
    """

    gradient: np.ndarray  # (G, d, Q)
    curvature: np.ndarray  # (G, d, packed)
    cross: np.ndarray  # (G, d, Q): the curvature between θ and ψ
    noise_gradient: np.ndarray  # (G, d)
    noise_curvature: np.ndarray  # (G, d)
    moments: np.ndarray  # (G, packed): Σ z T


def _sums(posterior: Posterior) -> ScoringSums:
    batch, parameters = posterior.batch, posterior.parameters
    return ScoringSums._make(
        scoring_sums(
            batch.counts,
            batch.logs,
            batch.covariates,
            parameters.means,
            parameters.loadings,
            parameters.noise,
            posterior.z,
            posterior.memory.deltas,
        )
    )


def _update(old: Parameters, statistics: Statistics) -> Parameters:
    *derivatives, moments = statistics.sums
    means, loadings = old.means.copy(), old.loadings.copy()
    noise, coefficients = old.noise.copy(), old.coefficients.copy()
    scoring_step(*derivatives, means, loadings, noise, coefficients, NOISE_FLOOR)
    standardise_factors(moments, means, loadings)
    weights = statistics.sizes / statistics.sizes.sum()
    return Parameters(weights, means, loadings, noise, coefficients)


SCORING = Method(_sums, _update, climbs_elbo=True)
