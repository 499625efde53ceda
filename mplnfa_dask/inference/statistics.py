"""Sums over observations: what a pass returns, and what a method does with them."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np

from mplnfa_dask.inference.estep import Posterior
from mplnfa_dask.model.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Statistics:
    """The result of a pass over some rows. Those of disjoint rows add up.

    Attributes
    ----------
    log_certainty : float
        Σ_i log max_g z_ig, for the ICL.
    sizes : ndarray of shape (G,)
        Σ_i z_ig.
    sums : NamedTuple of ndarray
        What the method needs for its update.
    """

    elbo: float
    log_certainty: float
    sizes: np.ndarray
    sums: Any

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.elbo + other.elbo,
            self.log_certainty + other.log_certainty,
            self.sizes + other.sizes,
            self.sums._make(map(add, self.sums, other.sums)),
        )

    def __sizeof__(self) -> int:
        return sum(values.nbytes for values in self.sums)


class Method(NamedTuple):
    """A way to fit: which sums to take, and how they give new parameters."""

    sums: Callable[[Posterior], Any]
    update: Callable[[Parameters, Statistics], Parameters]
    climbs_elbo: bool
    """Whether a short enough step always raises the reported ELBO."""

    def statistics(self, posterior: Posterior) -> Statistics:
        # The value of a bound that did not converge means nothing.
        elbo = np.nan if posterior.n_unsettled else float(posterior.evidence.sum())
        sizes = posterior.z.sum(axis=1)
        return Statistics(elbo, posterior.log_certainty, sizes, self.sums(posterior))
