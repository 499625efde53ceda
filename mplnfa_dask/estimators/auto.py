"""Clustering with nothing to tune."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from mplnfa_dask.estimators.base import MixtureEstimator
from mplnfa_dask.parallel import open_backend
from mplnfa_dask.pipeline.cluster import ClusterRun
from mplnfa_dask.pipeline.cluster_request import ClusterRequest
from mplnfa_dask.pipeline.own_rows import samples_for, summed_again
from mplnfa_dask.pipeline.predicting import Prediction
from mplnfa_dask.report.sentences import choices_of
from mplnfa_dask.results.abundance import abundance_of, name_composition
from mplnfa_dask.results.alignment import covariates_for_new_rows
from mplnfa_dask.results.comparison import Comparison
from mplnfa_dask.results.differential import differential_expression_of, require_deseq
from mplnfa_dask.results.expression import NO_SUMS, name_markers
from mplnfa_dask.results.flags import described_tree
from mplnfa_dask.results.lineages import lineage_markers, lineage_table
from mplnfa_dask.results.naming import with_node_names
from mplnfa_dask.results.pseudobulk import GROUPINGS, Grouping, pseudobulk_of
from mplnfa_dask.results.quality import NO_QUALITY, quality_of
from mplnfa_dask.storage import layout
from mplnfa_dask.storage.stored_samples import composition_of
from mplnfa_dask.storage.stored_tree import node_markers, pieces_of, subclusters_of
from mplnfa_dask.support.arguments import one_of


class AutoMPLNFA(MixtureEstimator):
    """Find the groups in counts, choosing the normalisation, features, K, model and G.

    One factor model embeds the observations. They are cut into pieces, which are merged into one
    tree. The clusters are a cut of that tree, and a mixture of them is fitted to the counts, with
    priors. Each leaf is searched again as a cohort of its own, and so are its parts.

    Parameters
    ----------
    n_clusters : int, optional
        G. Fitting the same counts again with another G does not repeat the search.
    n_factors : int, optional
        K. By default groups are sought in up to 48. The model keeps those that carry signal, up
        to 16 or one for each cluster.
    model : str, optional
        As for `MPLNFA`. By default "common-tied" or "common".
    max_depth : int, optional
        How deep the tree may grow. 1 gives no subclusters. By default, until nothing splits.
    remove : list of {"empty", "damaged", "doublet"}, default ["empty"]
        The rows of these statuses in `quality_` are set aside, and get the label −1.
    normalize : str, default "auto"
        As for `MPLNFA`. "auto" is "total", unless offsets are given or there are under 30 features.
    normalize_axis : {"observation", "feature"}, default "observation"
    top_features : int, optional
        By default 500: those that vary most together with others.
    tol : float, default 0.01
        Stop when an update gains less than this, per observation.
    max_iter : int, default 200
    sample_size : int, optional
        The clusters are sought in this many rows: random ones, and those of the whole cohort that
        fit worst. By default it is six million counts' worth, between 3,000 and 20,000 rows. The
        model takes 4,000 of them, or 250 for each factor. All rows are then labelled.
    random_state, client, checkpoint, storage_options, progress
        As for `MPLNFA`.

    Attributes
    ----------
    n_clusters_ : int
    subclusters_ : ndarray of shape (n,)
        Each row's leaf as text, such as "3.1.2". It starts with the row's label.
    pieces_ : ndarray of shape (n,)
        Each row's finest group, as a path that starts with its leaf. Below the leaves, splits
        are unconfirmed: they let you look finer, as a higher resolution would.
    tree_ : DataFrame
        A row for each node: its ``parent``, ``depth``, ``size``, ``stability`` and more. Its
        ``support`` is "distinct" if a gap parts it from its siblings, "graded" if they touch, and
        "unconfirmed" if it is not found again. Its ``flags`` are any of "doublets", "low_quality"
        and "one_sample", with ``flag_reasons``.
    lineages_, lineage_markers_ : DataFrame
        A row for each fork above the clusters: its ``node``, such as "1+2+6", its ``parent``,
        ``size`` and ``markers`` against its ``sibling``; and the best hundred of those markers.
    quality_ : DataFrame
        A row for each observation: its ``total``, ``n_detected`` features, ``mitochondrial``
        share, ``doublet_score`` and ``status``: "ok", "empty", "damaged" or "doublet".
    names_ : ndarray of shape (n,)
        Each row's name, from `set_names`: its cluster's by default, and None where dropped.
    name_markers_, name_composition_ : DataFrame
        The best hundred markers of each name against the others; each sample's rows of each name.
    subcluster_markers_ : DataFrame
        As `markers_`, with the best hundred of each ``node`` against its siblings.
    composition_ : DataFrame of shape (samples, nodes)
        How many rows each sample has in each node.
    levels_ : DataFrame of shape (n, levels)
        The partition for each G, which is the column's name. Each divides the one before.
    choices_ : DataFrame
        The ``value`` and the ``reason`` of each choice.
    labels_, markers_, stability_, cluster_names_, means_, elbo_, …
        As for `MPLNFA`. A row that was set aside, or has no count at all, has the label −1.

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
        max_depth: int | None = None,
        remove: Sequence[str] = ("empty",),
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
        sample_column: Any = None,
        numeric: Any = None,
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
        sample_column : array of shape (n,), or the names of one or more columns, optional
            Each row's sample, for `composition_` and `pseudobulk`. By default its source, if
            there are several. It is not adjusted for, unless it is among the `covariates` too.
        numeric : list of str, optional
            The `covariates` that hold numbers, whatever their headings.

        Returns
        -------
        self
        """
        data = self._read(counts, {"feature_type": "auto", **reading})
        request = ClusterRequest.of(
            self.get_params(), data, log_offset, covariates, known_labels, sample_column, numeric
        )
        memo = self.__dict__.setdefault("_memo", {})
        return self._fit(data, y, request, partial(ClusterRun, memo=memo))

    def predict_subclusters(
        self,
        counts: Any,
        log_offset: Any = None,
        covariates: Any = None,
        *,
        estimate_batches: bool = False,
        **reading: Any,
    ) -> np.ndarray:
        """Return each observation's path down the tree, of shape (m,). Arguments as for `predict`.

        A path ends early, with a warning, at a node whose features the counts mostly lack.
        """
        with self._prediction(reading, counts, log_offset, covariates, estimate_batches) as found:
            return found.subclusters()

    def pseudobulk(self, by: str = "cluster", counts: Any = None, **reading: Any) -> Any:
        """Return the summed counts of each sample and group, as PyDESeq2 takes them.

        Parameters
        ----------
        by : {"cluster", "subcluster", "name"}, default "cluster"
        counts, **reading : as for `fit`, optional
            The counts that were fitted. They are read only if a name divides a leaf, or for a
            result of format 3, a cluster.

        Returns
        -------
        anndata.AnnData of shape (pairs that have rows, all input features)
            ``obs`` has ``sample``, a column called as `by`, ``n_observations``, and the columns
            that are the same throughout each sample.
        """
        return pseudobulk_of(self._study(), *self._summed(by, counts, reading)).to_anndata()

    def abundance(
        self,
        column: str,
        adjust: Any = None,
        *,
        reference: Any = None,
        by: str = "node",
        samples: Any = None,
        numeric: Any = None,
    ) -> pd.DataFrame:
        """Test each node's share between conditions, or along a number; see docs/abundance.md.

        The samples are the replicates, and dropped rows are left out. Where a response has split
        one type into a node for each condition, those nodes are counted together, with a warning.

        Parameters
        ----------
        column : str
            One of the counts' own columns, or of `samples`, that has one value for each sample.
        adjust : list of str, optional
            Further such columns. For a paired design, name that of the donors.
        reference : str, optional
            The level that the others are compared with. By default the first, in sorted order or
            in that of the categories.
        by : {"node", "name"}, default "node"
            The nodes of the tree and any others that were named; or each name, among all rows.
        samples : DataFrame, path or URL, optional
            A table with a row for each sample, or for each observation.
        numeric : list of str, optional
            The columns that hold numbers, even if those are whole and under a heading like "run".

        Returns
        -------
        DataFrame with a row for each group and term
            ``node``, ``name`` and ``term``; the ``log2_fold_change`` (for a number, per unit),
            ``p_value`` and ``q_value`` of the group's ``share`` of its ``parent``; its mean share
            in each level; the same test of its ``share_of_all``; and a ``note``. Three or more
            levels get an overall test as a further term. What cannot be tested is NaN.

        Raises
        ------
        InputError
            If a column varies within a sample, or there are too few samples.
        """
        result, comparison = self._fitted(), Comparison.of(column, adjust, reference, None, numeric)
        design = comparison.design_for(result, samples_for(result, samples, self.storage_options))
        return abundance_of(result, design, one_of("by", by, ("node", "name")))

    def differential_expression(
        self,
        column: str,
        adjust: Any = None,
        *,
        reference: Any = None,
        by: str = "name",
        samples: Any = None,
        numeric: Any = None,
        counts: Any = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """Test every feature within each group, by PyDESeq2 with its defaults on the pseudobulk.

        Parameters
        ----------
        column, adjust, reference, samples, numeric
            As for `abundance`.
        by, counts, **reading
            As for `pseudobulk`, but by name unless you say otherwise.

        Returns
        -------
        DataFrame with a row for each group, term and feature, the least p-values first
            ``name``, ``feature``, ``log2_fold_change``, ``p_value``, ``q_value`` within the group
            and term, ``term``, ``symbol``, ``mean_count``, ``standard_error`` and ``n_samples``.
            A group that too few samples have is left out, with a warning.
        """
        require_deseq()
        result, comparison = self._fitted(), Comparison.of(column, adjust, reference, None, numeric)
        design = comparison.design_for(result, samples_for(result, samples, self.storage_options))
        return differential_expression_of(result, design, *self._summed(by, counts, reading))

    @property
    def name_composition_(self) -> pd.DataFrame:
        return name_composition(self._study())

    @property
    def name_markers_(self) -> pd.DataFrame:
        if "piece_squares" not in (result := self._fitted()):
            raise AttributeError(NO_SUMS)
        return name_markers(result)

    @property
    def composition_(self) -> pd.DataFrame:
        return composition_of(self._study())

    @property
    def subclusters_(self) -> np.ndarray:
        return layout.on_all_rows(self._fitted(), subclusters_of(self._fitted()), "")

    @property
    def pieces_(self) -> np.ndarray:
        return layout.on_all_rows(self._fitted(), pieces_of(self._fitted()), "")

    @property
    def tree_(self) -> pd.DataFrame:
        return described_tree(self._fitted())

    @property
    def quality_(self) -> pd.DataFrame:
        if "status" not in (result := self._fitted()):
            raise AttributeError(NO_QUALITY)
        return quality_of(result)

    @property
    def lineages_(self) -> pd.DataFrame:
        return lineage_table(self._fitted())

    @property
    def lineage_markers_(self) -> pd.DataFrame:
        return with_node_names(lineage_markers(self._fitted()), self._fitted())

    @property
    def subcluster_markers_(self) -> pd.DataFrame:
        return with_node_names(node_markers(self._fitted()), self._fitted())

    @property
    def levels_(self) -> pd.DataFrame:
        result = self._fitted()
        levels = layout.on_all_rows(result, result["levels"].values)
        return pd.DataFrame(levels, self.observations_, result["level"].values.tolist())

    @property
    def choices_(self) -> pd.DataFrame:
        return pd.DataFrame(choices_of(self._fitted())).set_index("what")

    @contextmanager
    def _prediction(
        self, reading: dict[str, Any], counts: Any, *inputs: Any
    ) -> Iterator[Prediction]:
        result, (log_offset, covariates, estimate_batches) = self._fitted(), inputs
        data = self._read(counts, layout.reading_for(result) | reading, one_sample=True)
        covariates = covariates_for_new_rows(result, data, covariates, estimate_batches)
        with open_backend(self.client) as backend:
            yield Prediction(result, data, backend, log_offset, covariates, estimate_batches)

    def _summed(self, by: str, counts: Any, reading: dict[str, Any]) -> tuple[Grouping, Any]:
        """Return what to sum by, and the sums if those that are stored do not suffice."""
        grouping = Grouping.of(result := self._study(), one_of("by", by, GROUPINGS))
        if not grouping.divided or counts is None:
            return grouping, None
        data = self._read(counts, layout.reading_for(result) | reading)
        with open_backend(self.client) as backend:
            return grouping, summed_again(result, grouping, data, backend)

    def _study(self) -> xr.Dataset:
        if "sample_of" not in (result := self._fitted()):
            raise AttributeError(
                "The rows have no samples. Fit with sample_column, or several sources."
            )
        return result
