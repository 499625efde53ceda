"""The parameters of `MPLNFA` or `MPLNFASearch`, checked, and the grid that they span."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from itertools import islice, product
from math import isqrt
from typing import Any, Self

import numpy as np
import pandas as pd

from mplnfa_dask.errors import InputError, first_few, warn
from mplnfa_dask.grid.subsample import subsample_size
from mplnfa_dask.inference.updates import Settings
from mplnfa_dask.io.tables.table import as_pandas
from mplnfa_dask.model.family import COMMON_MODELS, CRITERIA, EVERY_MODEL, FULL, MODELS, Candidate
from mplnfa_dask.pipeline.run import CHECKS, Request, check_sizes, one_column
from mplnfa_dask.preprocessing.checks import digest
from mplnfa_dask.preprocessing.covariates import numbered_groups
from mplnfa_dask.preprocessing.per_row import in_row_order
from mplnfa_dask.study.own_columns import named_or_given
from mplnfa_dask.support.arguments import one_of, whole_number
from mplnfa_dask.support.counts import Counts

_DEFAULT_CLUSTERS, _DEFAULT_FACTORS = 8, 10
_MAX_AXIS = 1000
_MAX_SCATTER_BYTES = 256 * 2**20


@dataclass(frozen=True, eq=False, kw_only=True)
class GridRequest(Request):
    """`initial_labels`, of shape (n,), are numbered from 0, with −1 where one is missing.

    `samples`, of shape (n,), number the independent units, unless those are the rows.
    """

    candidates: tuple[Candidate, ...]
    parallel: str
    stability: bool
    initial_labels: np.ndarray | None
    samples: np.ndarray | None
    are_samples_given: bool

    @classmethod
    def of(
        cls,
        params: dict[str, Any],
        counts: Counts,
        log_offset: Any = None,
        covariates: Any = None,
        initial_labels: Any = None,
        sample_column: Any = None,
    ) -> Self:
        """Read the `get_params()` of either estimator."""
        is_search, (n, d) = "models" in params, counts.shape
        checked = {name: check(name, params[name]) for name, check in CHECKS.items()}
        d = min(d, checked["top_features"] or d)
        if is_search:
            models = MODELS if _is(params["models"], "all") else params["models"]
            clusters = _axis("n_clusters", params, range(1, min(_DEFAULT_CLUSTERS, n) + 1))
            factors = _axis("n_factors", params, range(1, max(min(_DEFAULT_FACTORS + 1, d), 2)))
            models = _models(models.split(",") if isinstance(models, str) else models)
            criterion = one_of("criterion", params["criterion"], CRITERIA)
            grid = {"n_clusters": clusters, "n_factors": factors, "models": models}
            checked |= grid | {"criterion": criterion}
        else:
            clusters = [_size("n_clusters", params["n_clusters"])]
            factors = [_size("n_factors", params["n_factors"])]
            models, criterion = [one_of("model", params["model"], EVERY_MODEL)], "bic"
            checked |= {"n_clusters": clusters[0], "n_factors": factors[0], "model": models[0]}

        points = product(clusters, factors, models)
        candidates = tuple(dict.fromkeys(Candidate.of(g, k, model, d) for g, k, model in points))
        check_sizes(
            clusters[-1], max(x.n_factors for x in candidates), n, d, checked["sample_size"]
        )
        if FULL in factors:
            _check_full(clusters[-1], n, d)
        if checked["method"] == "aecm":
            is_common = not COMMON_MODELS.keys().isdisjoint(models)
            extras = {"covariates": covariates is not None, "priors": checked["prior"]}
            _check_aecm(clusters[-1], d, extras | {"common models": is_common})
        _warn_of_numbered_groups(covariates := named_or_given(counts, covariates, "covariates"))
        in_order = ("method", "tol", "max_iter", "n_init", "sample_size", "random_state", "prior")
        return cls(
            candidates=candidates,
            estimator="MPLNFASearch" if is_search else "MPLNFA",
            criterion=criterion,
            settings=Settings(*(checked[name] for name in in_order)),
            normalize=checked["normalize"],
            normalize_axis=checked["normalize_axis"],
            top_features=checked["top_features"],
            parallel=checked["parallel"],
            stability=checked["stability"],
            stored=checked,
            log_offset=named_or_given(counts, log_offset, "log_offset"),
            covariates=covariates,
            initial_labels=_read_labels(initial_labels, counts, clusters, checked["n_init"]),
            samples=_read_samples(sample_column, counts, covariates),
            are_samples_given=sample_column is not None,
            ignores_missing=checked["missing"] == "ignore",
            drops_rows=checked["missing_covariates"] == "drop",
        )

    @property
    def search_key(self) -> tuple:
        return self.settings.key, self.initial_labels

    @property
    def answer_key(self) -> tuple:
        candidates = [astuple(candidate) for candidate in self.candidates]
        # What is left at its default adds nothing, so that earlier results are recognised.
        options = {
            "stability": self.stability,
            "missing": self.ignores_missing,
            "missing_covariates": self.drops_rows,
            digest(self.samples): self.are_samples_given,
        }
        return candidates, self.criterion, *filter(options.get, options)


def _warn_of_numbered_groups(covariates: Any) -> None:
    """Warn of numeric covariates that look like batch numbers, since they are fitted as numbers."""
    columns = covariates.to_frame() if isinstance(covariates, pd.Series) else covariates
    if isinstance(columns, dict):
        columns = pd.DataFrame({name: pd.Series(values) for name, values in columns.items()})
    table = as_pandas(columns)
    if table is not None and table.columns.is_unique and (numbered := numbered_groups(table)):
        warn(
            f"The numbers in {first_few(numbered)} are fitted as a straight line. If they name "
            'categories, say so with --categorical (the dtype "category" in Python).'
        )


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _axis(name: str, params: dict[str, Any], default: range) -> list[Any]:
    given = default if params[name] is None else params[name]
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    values = list(islice(given, _MAX_AXIS + 1)) if is_many else [given]
    if not 0 < len(values) <= _MAX_AXIS:
        raise InputError(f"{name} must have between 1 and {_MAX_AXIS} values, such as [2, 3, 4].")
    return sorted({_size(name, value) for value in values}, key=lambda x: (x == FULL, x))


def _size(name: str, value: Any) -> Any:
    return FULL if name == "n_factors" and _is(value, FULL) else whole_number(name, value, 1)


def _check_full(n_clusters: int, n: int, d: int) -> None:
    # The scoring step holds a d × d matrix for each cluster and feature.
    limit = min(int((_MAX_SCATTER_BYTES / (8 * n_clusters)) ** (1 / 3)), n - 1)
    if d > limit:
        raise InputError(
            f"A full covariance allows at most {limit:,} features with {n:,} observations and "
            f"G = {n_clusters}, and there are {d:,}. Give a number of factors, or keep fewer "
            "features with top_features (--top-features)."
        )


def _read_samples(given: Any, counts: Counts, covariates: Any) -> np.ndarray | None:
    """Number each row's sample. Several sources are samples, unless others are given."""
    if given is None:
        is_study = counts.sources is not None and len(counts.sources.categories) > 1
        return pd.factorize(counts.sources)[0] if is_study else None
    if covariates is None:
        raise InputError(
            "sample_column (--sample-column) serves only the standard errors of the covariates' "
            "effects here. Give covariates too, or leave it out."
        )
    named = named_or_given(counts, given, "sample_column")
    table = in_row_order(named, counts.observations, "sample_column")
    if (is_blank := table.isna().any(axis=1).to_numpy()).any():
        blank = first_few(counts.observations[is_blank])
        raise InputError(f"sample_column (--sample-column) is missing for {blank}. Fill it in.")
    codes = pd.MultiIndex.from_frame(table).factorize()[0]
    if not codes.any():
        raise InputError(
            "sample_column (--sample-column) has one value, and standard errors need several "
            "samples. Leave it out to take the rows as independent."
        )
    return codes


def _models(given: Any) -> list[str]:
    values = list(given) if isinstance(given, Iterable) else [given]
    chosen = {one_of("each of models", value, EVERY_MODEL) for value in values}
    if not chosen:
        raise InputError('models is empty. Give "all", or names such as ["UUU", "CUU"].')
    return [model for model in EVERY_MODEL if model in chosen]


def _check_aecm(n_clusters: int, d: int, uses: dict[str, bool]) -> None:
    for extra in filter(uses.get, uses):
        raise InputError(
            f"The method 'aecm' is the paper's, which has no {extra}. Use the method 'scoring'."
        )
    if d > (limit := isqrt(_MAX_SCATTER_BYTES // (8 * n_clusters))):
        raise InputError(
            f"The method 'aecm' holds a d × d matrix per cluster, which limits it to {limit:,} "
            f"features at {n_clusters} clusters, and there are {d:,}. Use the method 'scoring', "
            "or keep fewer with top_features (--top-features)."
        )


def _read_labels(
    labels: Any, counts: Counts, cluster_counts: list[int], n_init: int
) -> np.ndarray | None:
    codes, n_groups = None, 1
    if labels is not None:
        codes, groups = pd.factorize(one_column(labels, counts, "initial_labels"))
        n_groups = len(groups)
        if n_groups not in cluster_counts:
            raise InputError(
                f"initial_labels (--start-from) has {n_groups} groups, but n_clusters is "
                f"{', '.join(map(str, cluster_counts))}. Include {n_groups} in n_clusters."
            )
    if n_init == 0 and set(cluster_counts) - {1, n_groups}:
        raise InputError(
            "n_init=0 starts from initial_labels alone, so it needs them, and n_clusters must be "
            "their number of groups. Raise n_init to try other starts."
        )
    return None if codes is None else codes.astype(np.int16)


# Warn of a long wait before it begins, from the sizes alone.

_LONG_SECONDS = 15 * 60
_PASSES_ON_SEARCH_ROWS, _PASSES_ON_ALL_ROWS = 120, 10
# Without priors, the optimum of a rarely seen feature is far away, or nowhere.
_WIDE, _SLOWDOWN_WHEN_WIDE_AND_SPARSE = 1000, 5


def expected_seconds(
    candidates: Sequence[Candidate],
    settings: Settings,
    n: int,
    d: int,
    is_sparse: bool,
    n_threads: int,
) -> float:
    """Guess a grid's time on a current processor. It is often out by a factor of two."""
    size = subsample_size(n, d, settings.sample_size)
    costs = [
        1e-9 * d * (2 + candidate.n_clusters) * (3 + 0.05 * candidate.n_factors**2)
        for candidate in candidates
    ]
    searching = _PASSES_ON_SEARCH_ROWS * size * max(max(costs), sum(costs) / n_threads)
    seconds = searching + _PASSES_ON_ALL_ROWS * n * sum(costs) / n_threads
    is_slow = is_sparse and d > _WIDE and not settings.has_prior
    return seconds * (_SLOWDOWN_WHEN_WIDE_AND_SPARSE if is_slow else 1)


def warn_of_a_long_wait(seconds: float, n_candidates: int, n: int, d: int) -> None:
    if seconds > _LONG_SECONDS:
        length = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
        what = f"{n_candidates:,} candidate{'s' * (n_candidates > 1)}"
        warn(
            f"Fitting {what} to {n:,} × {d:,} counts is likely to take some {length} in all. "
            "mplnfa cluster (AutoMPLNFA) finds groups far sooner. "
            "Or keep fewer features (--top-features 500), add priors if many are rarely seen "
            "(--prior), or narrow the grid."
        )
