"""Label rows by their factor scores, which a linear function of the log counts gives cheaply."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mplnfa_dask.inference.estep import ROUGH, solve
from mplnfa_dask.inference.rows import Rows
from mplnfa_dask.inference.threads import side_by_side
from mplnfa_dask.model.parameters import Parameters

_ENTRIES_AT_A_TIME = 200_000


class Encoder(NamedTuple):
    """The regression of v = log(1 + adjusted count) on the scores of a factor model.

    Generalised least squares turns it round, and can do so with any subset of the features.
    """

    means: np.ndarray  # (d,)
    loadings: np.ndarray  # (d, K)
    noise: np.ndarray  # (d,)
    lengths: np.ndarray  # (K,): a row's point in the embedding is its scores times these

    @classmethod
    def of(cls, logs: np.ndarray, scores: np.ndarray, lengths: np.ndarray) -> Self:
        """Regress `logs`, of shape (n, d), on `scores`, of shape (n, K)."""
        (n, k), centre, means = scores.shape, scores.mean(axis=0), logs.mean(axis=0)
        products = (scores - centre).T @ logs / n
        covariance = np.atleast_2d(np.cov(scores.T, bias=True))
        loadings = np.linalg.solve(covariance + 1e-6 * np.eye(k), products).T
        variances = logs.var(axis=0)
        noise = np.maximum(variances - (loadings * products.T).sum(axis=1), 0)
        # Each fitted term hides a row's worth of noise, and no feature may be trusted wholly.
        noise += (k + 1) * variances.mean() / n + 1e-6
        return cls(means - loadings @ centre, loadings, noise, lengths)

    @property
    def information(self) -> np.ndarray:
        return self.loadings.T / self.noise @ self.loadings + 1e-3 * np.eye(len(self.lengths))

    def weights(self, prior: np.ndarray | float) -> np.ndarray:
        """The scores are ``(v - means) @ weights``; of shape (d, K)."""
        return np.linalg.solve(self.information + prior, self.loadings.T / self.noise).T

    def of_features(self, present: np.ndarray) -> "Encoder":
        means, loadings, noise = (values[present] for values in self[:3])
        return Encoder(means, loadings, noise, self.lengths)


def adjusted_logs(rows: Rows, coefficients: np.ndarray) -> np.ndarray:
    """Return log(1 + count / exp(offset + the covariates' effects)), of shape (n, d)."""
    offsets = sum(rows.adjusted(coefficients).offsets, np.zeros((1, 1)))
    values = rows.dense_counts() * np.exp(-offsets)
    return np.log1p(values, out=values)


def compressed(points: np.ndarray) -> np.ndarray:
    """Divide each point by the root of its length, to shorten the tails that groups trail."""
    return points / np.sqrt(np.linalg.norm(points, axis=1, keepdims=True) + 1e-6)


@dataclass(frozen=True, eq=False)
class Classifier:
    """A factor model, and linear discriminants of G components. Each row is judged by itself.

    Attributes
    ----------
    model : Parameters
        With one cluster.
    encoder : Encoder, or None
        Without one, the scores are those of the E-step.
    table : ndarray of shape (G, 1 + K)
        Intercepts and slopes of the log joint: on the `compressed` points if there is an
        encoder, and else on the scores.
    prior : ndarray of shape (K, K), or 0
        The share of the information that missing features held, which the scores' prior takes over.
    """

    model: Parameters
    encoder: Encoder | None
    table: np.ndarray
    prior: np.ndarray | float = 0.0

    def scores(self, rows: Rows) -> np.ndarray:
        """Return the scores, of shape (n, K), of `rows` that have the model's features."""
        if self.encoder is None:
            parts = replace(rows, known=None).dense_parts()
            return np.concatenate([solve(dense, self.model, ROUGH).scores for dense in parts])
        weights, step = (
            self.encoder.weights(self.prior),
            max(1, _ENTRIES_AT_A_TIME // self.model.n_features),
        )
        cuts = (rows.take(slice(start, start + step)) for start in range(0, len(rows), step))
        products = side_by_side(lambda x: adjusted_logs(x, self.model.coefficients) @ weights, cuts)
        return np.concatenate(products) - self.encoder.means @ weights

    def log_joint(self, scores: np.ndarray) -> np.ndarray:
        """Return the log joint of each row and component up to a constant, of shape (n, G)."""
        terms = scores if self.encoder is None else compressed(scores * self.encoder.lengths)
        return terms @ self.table[:, 1:].T + self.table[:, 0]

    def for_new_counts(self, present: np.ndarray, is_new_term: np.ndarray) -> Self:
        """Keep the features that are `present`, and make room for new terms of the covariates."""
        model = self.model.for_new_counts(present, is_new_term)
        if self.encoder is None or len(present) == self.model.n_features:
            return replace(self, model=model)
        encoder, whole = self.encoder.of_features(present), self.encoder.information
        variances, axes = np.linalg.eigh(whole)
        root = axes / np.sqrt(variances) @ axes.T
        return type(self)(model, encoder, self.table, root @ (whole - encoder.information) @ root)

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        return replace(self, model=replace(self.model, coefficients=coefficients))
