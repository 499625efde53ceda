"""What every fitted estimator can say about new observations."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator, DensityMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from mplnfa_dask.errors import InputError, MPLNFAWarning
from mplnfa_dask.parallel import open_backend
from mplnfa_dask.pipeline.own_rows import draw_from
from mplnfa_dask.pipeline.predicting import Prediction
from mplnfa_dask.results.naming import named_like, row_names
from mplnfa_dask.storage import layout
from mplnfa_dask.storage.stored_tree import pieces_of, subclusters_of
from mplnfa_dask.study.reading import read_study
from mplnfa_dask.support.arguments import seed_from, whole_number
from mplnfa_dask.support.counts import Counts

ROW_INPUTS = {"log_offset": True, "covariates": True}


class Predicting(DensityMixin, TransformerMixin, BaseEstimator):
    """The methods that apply a result to counts."""

    client: Any
    random_state: Any
    storage_options: dict | None
    _result: xr.Dataset

    # With metadata routing on, cross-validation then scores with the offsets that it fitted with.
    __metadata_request__score = __metadata_request__transform = ROW_INPUTS
    __metadata_request__predict = __metadata_request__predict_proba = ROW_INPUTS

    def predict(
        self,
        counts: Any,
        log_offset: Any = None,
        covariates: Any = None,
        *,
        estimate_batches: bool = False,
        **reading: Any,
    ) -> np.ndarray:
        """Return the most probable cluster of each observation.

        Parameters
        ----------
        counts : as for `fit`, of shape (m, d)
            Named features may come in any order, and among others. Some may be missing, unless
            they hold half of the signal. They are normalised against the training data's reference.
        log_offset, covariates, **reading : as for `fit`
            By default, the model's covariates are taken from the counts' own columns.
        estimate_batches : bool, default False
            Estimate from these rows the effects of covariates' levels that training never saw.
            Under a model without covariates, all rows are one new batch. Only then does a row's
            result depend on the other rows.

        Returns
        -------
        ndarray of shape (m,)
            `AutoMPLNFA` gives −1 to a row without counts, and NaN in the other methods.
        """
        inputs = counts, log_offset, covariates, estimate_batches
        return self._predict("labels", np.int32, reading, *inputs)

    def predict_proba(
        self,
        counts: Any,
        log_offset: Any = None,
        covariates: Any = None,
        *,
        estimate_batches: bool = False,
        **reading: Any,
    ) -> np.ndarray:
        """Return the probability of each cluster, of shape (m, G). Arguments as for `predict`."""
        inputs = counts, log_offset, covariates, estimate_batches
        return self._predict("probabilities", np.float64, reading, *inputs)

    def predict_table(
        self,
        counts: Any,
        log_offset: Any = None,
        covariates: Any = None,
        *,
        estimate_batches: bool = False,
        **reading: Any,
    ) -> pd.DataFrame:
        """Label new observations, and flag those that fit no cluster. Arguments as for `predict`.

        Returns
        -------
        DataFrame with m rows
            ``cluster``, the row's ``name``, as in `names_`, and the cluster's ``probability``;
            ``novelty``, which is 0 for a row that fits as training rows of its depth typically
            did; and ``novel``, where that is above 1. Results of format 1 cannot give the last
            two. `AutoMPLNFA` adds the ``subcluster`` and the ``piece``.
        """
        inputs = counts, log_offset, covariates, estimate_batches
        with self._prediction(reading, *inputs) as prediction:
            found = named_like(prediction.dataset(), self._fitted())
        labels = found["labels"].values
        columns = {"cluster": labels, "name": row_names(found)}
        for column, name in ("probability",) * 2, ("novelty",) * 2, ("novel", "is_novel"):
            if name in found:
                columns[column] = found[name].values
        if "subclusters" in found:
            columns["subcluster"], columns["piece"] = subclusters_of(found), pieces_of(found)
        columns = {name: layout.on_all_rows(found, values) for name, values in columns.items()}
        # Left to itself, pandas 3 would turn a missing name from None into NaN.
        table = pd.DataFrame({name: pd.Series(x, dtype=x.dtype) for name, x in columns.items()})
        return table.set_axis(layout.all_observations(found))

    def transform(
        self,
        counts: Any,
        /,
        log_offset: Any = None,
        covariates: Any = None,
        *,
        estimate_batches: bool = False,
        **reading: Any,
    ) -> np.ndarray:
        """Return coordinates of shape (m, K). Arguments are as for `predict`.

        `AutoMPLNFA` and the common models give axes that all clusters share, on which distances
        are those between smoothed log rates. The paper's eight models give the factor scores in
        the most probable cluster. Those are centred within each cluster, so that all clusters
        lie on top of each other: do not use them for neighbours or UMAP.
        """
        field = "embedding" if "embedding" in self._fitted() else "factor_scores"
        inputs = counts, log_offset, covariates, estimate_batches
        return self._predict(field, np.float64, reading, *inputs)

    def score_samples(
        self, counts: Any, log_offset: Any = None, covariates: Any = None, **reading: Any
    ) -> np.ndarray:
        """Return each observation's ELBO, of shape (m,). Arguments as for `fit`."""
        return self._predict("evidence", np.float64, reading, counts, log_offset, covariates, False)

    def score(
        self,
        counts: Any,
        y: Any = None,
        *,
        log_offset: Any = None,
        covariates: Any = None,
        sample_weight: Any = None,
        **reading: Any,
    ) -> float:
        """Return the mean of `score_samples`: a lower bound on the mean log-likelihood.

        `sample_weight`, of shape (m,), weights that mean, by position.
        """
        warn_if_offsets(y)
        scores = self.score_samples(counts, log_offset, covariates, **reading)
        # With metadata routing, a pipeline can only score an estimator that takes sample_weight.
        weights = None if sample_weight is None else _weights(sample_weight, len(scores))
        is_used = ~np.isnan(scores)
        return float(
            np.average(scores[is_used], weights=None if weights is None else weights[is_used])
        )

    def sample(
        self,
        n_samples: int = 1,
        *,
        log_offset: Any = None,
        covariates: Any = None,
        random_state: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw new observations from the fitted model.

        Parameters
        ----------
        n_samples : int, default 1
        log_offset, covariates : as for `fit`, for the new rows and the fitted features
        random_state : int or Generator, optional
            By default the estimator's own.

        Returns
        -------
        counts : ndarray of shape (n_samples, d)
        labels : ndarray of shape (n_samples,)
        """
        seed = seed_from(self.random_state if random_state is None else random_state)
        n_rows = whole_number("n_samples", n_samples, 1)
        return draw_from(self._fitted(), n_rows, log_offset, covariates, seed)

    @property
    def cluster_names_(self) -> np.ndarray:
        """The known label of each cluster, or its number as text, of shape (G,)."""
        return np.array(layout.cluster_names(self._fitted()), object)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the columns of `transform`, of shape (K,)."""
        return np.array([f"factor{k}" for k in range(self._fitted().sizes["factor"])], dtype=object)

    def _fitted(self) -> xr.Dataset:
        check_is_fitted(self)
        return self._result

    def _read(self, counts: Any, reading: dict[str, Any], one_sample: bool = False) -> Counts:
        options: dict[str, Any] = {"storage_options": self.storage_options, **reading}
        return read_study(counts, one_sample=one_sample, **options)

    def _predict(self, field: str, dtype: type, *inputs: Any) -> np.ndarray:
        with self._prediction(*inputs) as prediction:
            return prediction.field(field, dtype)

    @contextmanager
    def _prediction(
        self, reading: dict[str, Any], counts: Any, *inputs: Any
    ) -> Iterator[Prediction]:
        result = self._fitted()
        data = self._read(counts, reading, one_sample=True)
        with open_backend(self.client) as backend:
            yield Prediction(result, data, backend, *inputs)


def _weights(values: Any, n_rows: int) -> np.ndarray:
    with suppress(TypeError, ValueError):
        weights = np.asarray(values, float)
        is_valid = np.isfinite(weights).all() and (weights >= 0).all() and weights.any()
        if weights.shape == (n_rows,) and is_valid:
            return weights
    raise InputError(
        f"sample_weight must be {n_rows} numbers of 0 or more, one for each row, and not all 0."
    )


def warn_if_offsets(y: Any) -> None:
    values = np.asarray(y)
    if values.dtype.kind == "f" and np.any(values % 1 > 0):
        warnings.warn(
            "The second argument, y, is ignored. If these are offsets, pass them as log_offset=.",
            MPLNFAWarning,
            stacklevel=3,
        )
