"""Clustering with nothing to tune."""

import os
from typing import Any, Self

import pandas as pd

from mplnfa_dask.api.base import Mixture
from mplnfa_dask.execution.backend import Backend
from mplnfa_dask.preprocessing.prepare import check_counts
from mplnfa_dask.report.answer import choices_of
from mplnfa_dask.storage import layout
from mplnfa_dask.support.counts import Counts
from mplnfa_dask.support.progress import Progress
from mplnfa_dask.workflow.ladder_request import LadderRequest
from mplnfa_dask.workflow.ladder_run import LadderRun


class AutoMPLNFA(Mixture):
    """Find the groups in counts, choosing the normalisation, features, K, model and G.

    One factor model embeds the observations. Groups are sought in that embedding for every G,
    and the level whose groups stand apart best is fitted to the counts, with priors.

    Parameters
    ----------
    n_clusters : int, optional
        G. Fitting the same counts again with another G does not repeat the search.
    n_factors : int, optional
        K. By default those of up to 25 that are stronger than noise.
    model : str, optional
        As for `MPLNFA`. By default "common-tied" or "common".
    normalize : str, default "auto"
        As for `MPLNFA`. "auto" is "total", unless offsets are given or there are under 30 features.
    normalize_axis : {"observation", "feature"}, default "observation"
    top_features : int, optional
        By default 500.
    tol : float, default 0.01
        Stop when an update gains less than this, per observation.
    max_iter : int, default 200
    sample_size : int, optional
        Groups are sought, and the model is fitted, on this many random rows. By default it is six
        million counts' worth, between 3,000 and 20,000 rows. All rows are then labelled.
    random_state, client, checkpoint, storage_options, progress
        As for `MPLNFA`.

    Attributes
    ----------
    n_clusters_ : int
    levels_ : DataFrame of shape (n, levels)
        The partition for each G, which is the column's name.
    choices_ : DataFrame
        The ``value`` and the ``reason`` of each choice.
    labels_, markers_, stability_, cluster_names_, means_, elbo_, …
        As for `MPLNFA`. A row without any count is set aside, and has the label −1.

    Examples
    --------
    >>> from mplnfa_dask import AutoMPLNFA, simulate
    >>> AutoMPLNFA().fit(simulate("setting1")["counts"]).n_clusters_
    4
    """

    __metadata_request__fit = {"log_offset": True, "covariates": True, "known_labels": True}  # noqa: RUF012

    def __init__(
        self,
        n_clusters: int | None = None,
        n_factors: int | None = None,
        model: str | None = None,
        *,
        normalize: str = "auto",
        normalize_axis: str = "observation",
        top_features: int | None = None,
        tol: float = 0.01,
        max_iter: int = 200,
        sample_size: int | None = None,
        random_state: Any = 0,
        client: Any = None,
        checkpoint: str | os.PathLike | None = None,
        storage_options: dict | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self._keep_arguments(locals())

    def fit(
        self,
        counts: Any,
        y: Any = None,
        *,
        log_offset: Any = None,
        covariates: Any = None,
        known_labels: Any = None,
        **reading: Any,
    ) -> Self:
        """Find the groups.

        Parameters
        ----------
        counts, y, log_offset, covariates, **reading
            As for `MPLNFA.fit`. Whole numbers under a heading such as "batch" are categories.
        known_labels : array of shape (n,), or the name of a column, optional
            Rows with a label keep it, and the others (missing, empty, −1, "Unknown" and the like)
            are classified. There is a cluster for each label, sorted with 2 before 10, and further
            ones if `n_clusters` leaves room for them.

        Returns
        -------
        self
        """
        row_inputs = {"log_offset": log_offset, "covariates": covariates}
        return self._fit(counts, y, reading, **row_inputs, known_labels=known_labels)

    @property
    def levels_(self) -> pd.DataFrame:
        result = self._fitted()
        levels = layout.on_all_rows(result, result["levels"].values)
        return pd.DataFrame(levels, self.observations_, result["level"].values.tolist())

    @property
    def choices_(self) -> pd.DataFrame:
        return pd.DataFrame(choices_of(self._fitted())).set_index("what")

    def _request(self, counts: Counts, **row_inputs: Any) -> LadderRequest:
        return LadderRequest.of(self.get_params(), counts, **row_inputs)

    def _run(self, counts: Counts, request: Any, backend: Backend, progress: Progress) -> LadderRun:
        progress.begin("Reading the counts")
        with backend.span("prepare"):
            counts, request = request.without_empty_rows(check_counts(counts, backend))
        return LadderRun(counts, request, backend, progress, self.__dict__.setdefault("_memo", {}))
