"""What the estimators share: all but what they search."""

import copy
import inspect
import os
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from mplnfa_dask.errors import MPLNFAWarning
from mplnfa_dask.estimators.prediction_methods import ROW_INPUTS, Predicting, warn_if_offsets
from mplnfa_dask.io.location import Location
from mplnfa_dask.model.family import CRITERIA
from mplnfa_dask.parallel import open_backend
from mplnfa_dask.pipeline.grid_request import GridRequest
from mplnfa_dask.pipeline.grid_run import GridRun
from mplnfa_dask.pipeline.own_rows import annotate, samples_for
from mplnfa_dask.pipeline.run import Request, Run
from mplnfa_dask.report.writing import summary_html, with_report_inputs, write_report
from mplnfa_dask.results import estimates
from mplnfa_dask.results.comparison import Comparison
from mplnfa_dask.results.expression import expression_of
from mplnfa_dask.results.naming import row_names, with_names, with_node_names
from mplnfa_dask.storage import layout
from mplnfa_dask.storage.compact_rows import spelled_out
from mplnfa_dask.storage.files import check_writable
from mplnfa_dask.storage.migrations import upgraded
from mplnfa_dask.storage.result_store import in_memory, write_result
from mplnfa_dask.storage.stored_tree import markers_of
from mplnfa_dask.study.own_columns import own_columns
from mplnfa_dask.support.arguments import one_of
from mplnfa_dask.support.counts import SOURCE, Counts, is_unnamed
from mplnfa_dask.support.progress import open_progress


class MixtureEstimator(Predicting):
    """The methods of all estimators. The fitted state is one xarray Dataset."""

    checkpoint: str | os.PathLike | None
    progress: bool | str
    _is_clone = False

    __metadata_request__fit = ROW_INPUTS

    def fit(
        self,
        counts: Any,
        y: Any = None,
        *,
        log_offset: Any = None,
        covariates: Any = None,
        initial_labels: Any = None,
        sample_column: Any = None,
        **reading: Any,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        counts : array, DataFrame, sparse matrix, DataArray, AnnData, path or URL, of shape (n, d)
            Anything that `open_counts` reads, with observations in rows. Several sources, in a
            list or a dict, are joined.
        y : ignored
            Present for scikit-learn's pipelines.
        log_offset : array of shape (n,), (1, d) or (n, d), optional
            Known natural logs that are added to the log rates, such as log library sizes.
        covariates : DataFrame or array of shape (n, p), optional
            Known influences to adjust for. Text, boolean and categorical columns are coded by
            level; give a numbered batch the dtype "category".
        initial_labels : array of shape (n,), optional
            A further start for the candidates with that many clusters. Missing labels are allowed.
        sample_column : array or DataFrame with n rows, optional
            Each row's sample, such as a cell's donor. Standard errors then take the samples as
            independent, and not the rows. With several sources, the default is the row's source.
        **reading
            Options of `open_counts`, such as ``layer="counts"``.

        Returns
        -------
        self

        Notes
        -----
        pandas and xarray arguments are matched to the counts by name where both have names,
        and otherwise by position. In place of values, `log_offset`, `covariates` and the labels
        take names of the counts' own columns: those of an AnnData's ``obs``, and "source".
        """
        data, params = self._read(counts, reading), self.get_params()
        request = GridRequest.of(
            params, data, log_offset, covariates, initial_labels, sample_column
        )
        return self._fit(data, y, request, GridRun)

    def fit_predict(self, counts: Any, y: Any = None, **fit_arguments: Any) -> np.ndarray:
        """Fit as `fit` does, and return the labels, of shape (n,)."""
        return self.fit(counts, y, **fit_arguments).labels_

    def fit_transform(self, counts: Any, /, y: Any = None, **fit_arguments: Any) -> np.ndarray:
        """Fit as `fit` does, and return what `transform` does, of shape (n, K)."""
        self.fit(counts, y, **fit_arguments)
        rest = {
            name: value
            for name, value in fit_arguments.items()
            if not name.endswith(("labels", "column", "numeric"))
        }
        return self.transform(counts, **rest)

    def annotate(self, adata: Any, key: str = "mplnfa") -> None:
        """Put the training results into the AnnData that they came from, in place.

        Parameters
        ----------
        adata : anndata.AnnData
            Its observations are matched by name, so it may be reordered, a subset, or the whole of
            which a part was fitted; rows that were not fitted get missing values. If the counts
            had no names, they are matched by position.
        key : str, default "mplnfa"
            Sets ``obs[key]``, ``obs[key + "_probability"]``, ``obsm[key + "_probabilities"]``
            of shape (n, G) and ``obsm["X_" + key]`` of shape (n, K), which is what `transform`
            gives: for the paper's eight models, it is of no use for neighbours or UMAP.
            ``obs[key + "_name"]`` has `names_`. `AutoMPLNFA` also sets the columns that end in
            "_subcluster", "_piece" and "_flags". The last has the flags of the nodes that hold the
            row, or "none".
        """
        annotate(self._fitted(), adata, key)

    def set_names(self, names: Any) -> Self:
        """Rename, join, split or drop groups, without fitting again.

        Parameters
        ----------
        names : dict, Series, DataFrame, path or URL, or None
            From nodes to names; a table has the columns ``node`` and ``name``. A node is a
            cluster, a lineage such as "1+2+6", or any prefix of `pieces_`, such as "5.2". The same
            name twice joins, a deeper node overrides those above it, and None drops. Clusters that
            are not listed keep their names.
            The table replaces any earlier one, so an empty one undoes naming.

        Returns
        -------
        self

        Raises
        ------
        InputError
            If a node does not exist. No name is then changed.
        """
        return self._adopt(with_names(self._fitted(), names, self.storage_options))

    def expression(self, features: Any, *, by: str = "node") -> pd.DataFrame:
        """Look up any input features, fitted or not, across the groups.

        Parameters
        ----------
        features : str, or list of str
            Ids or symbols. Case matters only where it tells two apart.
        by : {"node", "piece", "name"}, default "node"
            The nodes of the tree and any others that were named; every prefix of `pieces_`; or
            the names. The first two end with the lineages.

        Returns
        -------
        DataFrame with a row for each group and feature
            ``node``, ``feature``, the share of rows in which it is ``detected``, its
            ``typical_count`` after normalising and adjusting, and the group's ``name``.
        """
        return expression_of(self._fitted(), features, one_of("by", by, ("node", "piece", "name")))

    def correlations(
        self, cluster: int = 0, partial: bool = False, *, features: Any = None
    ) -> pd.DataFrame:
        """Return the correlations of the latent log rates within a cluster.

        Parameters
        ----------
        cluster : int, default 0
        partial : bool, default False
            Hold the log rates of all other fitted features fixed.
        features : list, optional
            Some of `features_`, to keep the table small. This changes none of its values.

        Returns
        -------
        DataFrame of shape (d, d), labelled by feature
        """
        return estimates.correlation_table(self._fitted(), cluster, partial, features)

    def factor_loadings(self, cluster: int = 0) -> pd.DataFrame:
        """Return a cluster's loadings, as a DataFrame of shape (d, K) that is labelled by feature.

        They are rotated to the principal axes of ΛΛ': the columns are orthogonal and go by falling
        variance, and the largest loading of each is positive.
        """
        return estimates.loading_table(self._fitted(), cluster)

    def effects(self, confidence: float = 0.95) -> pd.DataFrame:
        """Test the covariates' effects; docs/statistics.md says what the tests assume.

        Returns
        -------
        DataFrame with a row for each term and feature
            ``term``, ``feature``, the ``effect`` on the natural log of the rate, its
            ``standard_error``, the ``lower`` and ``upper`` ends of its interval at this
            `confidence`, its ``p_value``, and a ``q_value`` over the features of that term.

        Raises
        ------
        InputError
            If there are no standard errors, as in `AutoMPLNFA`.
        """
        return estimates.effect_table(self._fitted(), confidence)

    def to_xarray(self) -> xr.Dataset:
        """Return the parameters, labels and all else, with names; see docs/results.md."""
        return spelled_out(self._fitted())

    def save(
        self,
        path: str | os.PathLike,
        *,
        overwrite: bool = False,
        storage_options: dict | None = None,
    ) -> None:
        """Write the result to a Zarr store that `load` and ``xarray.open_zarr`` open.

        Parameters
        ----------
        path : path or URL
        overwrite : bool, default False
            Replace an earlier store. It stays readable until the new one is complete.
        storage_options : dict, optional
            For fsspec; by default the estimator's own.
        """
        target = Location.of(path, storage_options or self.storage_options)
        with open_backend(self.client) as backend:
            write_result(self._fitted(), target, backend, overwrite)

    def report(
        self,
        path: str | os.PathLike,
        samples: Any = None,
        survival: tuple[str, str] | None = None,
        *,
        compare: str | None = None,
        adjust: Any = None,
        reference: Any = None,
        numeric: Any = None,
    ) -> None:
        """Write the report, as one HTML file that works offline.

        Parameters
        ----------
        path : path or URL
            A file that is there already is replaced.
        samples : DataFrame, path or URL, optional
            A row for each observation, matched by name. Its columns are compared with the clusters.
        survival : (str, str), optional
            Its columns of survival times and events.
        compare, adjust, reference, numeric : optional
            As for `AutoMPLNFA.abundance`: show each node's share by this column, with the test.
        """
        result = self._fitted()
        samples = samples_for(result, samples, self.storage_options)
        target = Location.of(path, self.storage_options)
        comparison = Comparison.asked(compare, adjust, reference, None, numeric)
        write_report(with_report_inputs(result, samples, survival, comparison), target)

    @cached_property
    def labels_(self) -> np.ndarray:
        """Each row's cluster, of shape (n,). A large result reads them when they are asked for."""
        return layout.on_all_rows(self._fitted(), self._fitted()["labels"].values)

    @cached_property
    def observations_(self) -> pd.Index:
        return layout.all_observations(self._fitted())

    @property
    def n_clusters_(self) -> int:
        return self._fitted().sizes["cluster"]

    @property
    def names_(self) -> np.ndarray:
        """Each row's name, of shape (n,): its cluster's by default, and None where dropped."""
        return layout.on_all_rows(self._fitted(), row_names(self._fitted()))

    @property
    def stability_(self) -> np.ndarray:
        """Each cluster's mean best Jaccard index in refits to random halves, of shape (G,)."""
        if "stability" not in (result := self._fitted()):
            raise AttributeError("Stability was not measured. Fit with stability=True.")
        return result["stability"].values

    @property
    def coefficient_errors_(self) -> pd.DataFrame:
        """The sandwich standard errors of `coefficients_`, as a DataFrame of shape (d, p)."""
        if reason := estimates.why_no_errors(result := self._fitted()):
            raise AttributeError(reason)
        return pd.DataFrame(result["coefficient_errors"].values, *self.coefficients_.axes)

    @property
    def markers_(self) -> pd.DataFrame:
        """Every input feature for each cluster, best markers first; see docs/results.md."""
        if "marker_rank" not in (result := self._fitted()):
            raise AttributeError("This result was saved without markers. Fit again to get them.")
        return with_node_names(markers_of(result), result)

    def _fit(self, data: Counts, y: Any, request: Request, start: Callable[..., Run]) -> Self:
        warn_if_offsets(y)
        sources = None if data.sources is None else own_columns(data, [SOURCE], "counts")
        folder = self.checkpoint and Location.of(self.checkpoint, self.storage_options)
        if folder:
            check_writable(folder)
        with open_backend(self.client) as backend, open_progress(self.progress) as progress:
            run = start(data, request, backend, progress)
            if folder:
                run.use_checkpoint(folder, is_shared=self._is_clone)
            self._adopt(run.fit(request.with_sample_columns(data, sources)))
        for message in self._result.attrs["warnings"]:
            warnings.warn(message, MPLNFAWarning, stacklevel=3)
        return self

    def _keep_arguments(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments untouched, as scikit-learn requires."""
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    def _adopt(self, result: xr.Dataset) -> Self:
        """Take a result as the fitted state, and show it as scikit-learn's attributes."""
        self._result = result
        for name in ("weights", "means", "loadings", "noise_variances", "elbo_trace"):
            setattr(self, f"{name}_", result[name].values)
        row = layout.models_of(result).iloc[result.attrs["best_candidate"]].to_dict()
        for name in ("elbo", "n_iter", "n_parameters", "status", *CRITERIA):
            setattr(self, f"{name}_", row[name])
        self.converged_ = row["status"] == "converged"
        recipe = layout.recipe_of(result)
        self.features_ = recipe.features
        self.coefficients_ = pd.DataFrame(
            layout.parameters_of(result).coefficients, recipe.features, recipe.coding.terms
        )
        self.n_features_in_ = len(recipe.input_features)
        for name in ("feature_names_in_", "labels_", "observations_"):
            self.__dict__.pop(name, None)
        if not is_unnamed(recipe.input_features):
            self.feature_names_in_ = recipe.input_features.to_numpy(object)
        return self

    @property
    def _repr_html_(self) -> Callable[[], str]:
        if not hasattr(self, "_result"):
            return super()._repr_html_
        return partial(summary_html, self._result)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not hasattr(self, "_result"):
            return super()._repr_mimebundle_(**options)
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        return tags

    def __sklearn_clone__(self) -> Self:
        # A client cannot be copied, and clones should share it anyway.
        params = self.get_params()
        client = params.pop("client")
        clone = type(self)(**copy.deepcopy(params), client=client)
        for setting in ("_metadata_request", "_sklearn_output_config"):
            if hasattr(self, setting):
                setattr(clone, setting, copy.deepcopy(getattr(self, setting)))
        clone._is_clone = True
        return clone

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Unlike a pickle, a copy stays in this process, and so keeps the client and credentials.
        twin = memo[id(self)] = object.__new__(type(self))
        memo[id(self.client)] = self.client
        twin.__dict__ = copy.deepcopy(dict(vars(self)), memo)
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Parameters that are newer than the pickle get their defaults.
        super().__setstate__(vars(type(self)()) | state)
        # An earlier release's pickle lacks the arguments that have been added since.
        for name, argument in inspect.signature(type(self)).parameters.items():
            self.__dict__.setdefault(name, argument.default)
        if "_result" in state:
            self._result = upgraded(self._result)

    def __getstate__(self) -> dict[str, Any]:
        # A connection cannot be pickled, and credentials must not be.
        state = super().__getstate__() | {"client": None, "storage_options": None}
        return state | ({"_result": in_memory(self._result)} if "_result" in state else {})
