"""What `cluster` and `fit` share: a checked request, its prepared data, and its result."""

import json
import platform
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mplnfa_dask._version import __version__
from mplnfa_dask.errors import FitError, InputError
from mplnfa_dask.grid.candidate_fit import Fit
from mplnfa_dask.grid.multistart import N_HALVES, mean_jaccard, random_half
from mplnfa_dask.grid.subsample import choose_rows, subsample_size
from mplnfa_dask.inference.kernels.compile import is_first_use
from mplnfa_dask.inference.optimisation import Status
from mplnfa_dask.inference.prediction import Predictor
from mplnfa_dask.inference.threads import single_threaded
from mplnfa_dask.inference.updates import METHODS, Settings, warm_up
from mplnfa_dask.io.location import Location
from mplnfa_dask.model.parameters import Parameters, shared_frames
from mplnfa_dask.parallel.backend import Backend
from mplnfa_dask.parallel.waiting import Future
from mplnfa_dask.preprocessing.assembly import Recipe
from mplnfa_dask.preprocessing.checks import digest
from mplnfa_dask.preprocessing.normalisation import NORMALIZATIONS
from mplnfa_dask.preprocessing.per_row import in_row_order
from mplnfa_dask.preprocessing.prepare import Training, prepare_training
from mplnfa_dask.storage import layout, migrations
from mplnfa_dask.storage.checkpoints import Checkpoint
from mplnfa_dask.storage.result_store import Draft
from mplnfa_dask.study.own_columns import named_or_given
from mplnfa_dask.support.arguments import one_of, real_number, seed_from, truth, whole_number
from mplnfa_dask.support.counts import Counts
from mplnfa_dask.support.memory import hand_back
from mplnfa_dask.support.packed_names import is_long
from mplnfa_dask.support.progress import Progress

COMPILING = "This first fit also compiles code, which can take a minute"

# An estimator's parameters, checked against the size of the data before any work begins.


@dataclass(frozen=True, eq=False, kw_only=True)
class Request(ABC):
    """What to fit.

    `stored` has the parameters that repeat the run, as plain values. Those that say where to run
    are not among them, and so neither are credentials.
    """

    estimator: str
    settings: Settings
    normalize: str
    normalize_axis: str
    top_features: int | None
    stored: dict[str, Any]
    log_offset: Any
    covariates: Any
    criterion: str = "bic"
    chooses_features: bool = False
    """Whether the run chooses its own features, and so needs all of them in its rows."""
    ignores_missing: bool = False
    drops_rows: bool = False
    """Whether rows that lack a covariate are left out."""

    def with_sample_columns(
        self, counts: Counts, table: pd.DataFrame | None
    ) -> pd.DataFrame | None:
        """Add to the `table` that a result is to keep what the counts say of their samples."""
        return table

    @property
    @abstractmethod
    def search_key(self) -> tuple:
        """What a checkpoint depends on, beside the data."""

    @property
    @abstractmethod
    def answer_key(self) -> tuple:
        """What the result depends on, beside that."""


def optional(minimum: int) -> Callable[[str, Any], int | None]:
    return lambda name, value: None if value is None else whole_number(name, value, minimum)


CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "method": lambda name, value: one_of(name, value, METHODS),
    "prior": truth,
    "stability": truth,
    "normalize": lambda name, value: one_of(name, value, NORMALIZATIONS),
    "normalize_axis": lambda name, value: one_of(name, value, ("observation", "feature")),
    "top_features": optional(2),
    "n_init": lambda name, value: whole_number(name, value, 0),
    "tol": lambda name, value: real_number(name, value, 0),
    "max_iter": lambda name, value: whole_number(name, value, 1),
    "sample_size": optional(2),
    "random_state": lambda _, value: seed_from(value),
    "missing": lambda name, value: one_of(name, value, ("raise", "ignore")),
    "missing_covariates": lambda name, value: one_of(name, value, ("raise", "drop")),
    "parallel": lambda name, value: one_of(name, value, ("auto", "fits", "chunks")),
}


def check_sizes(n_clusters: int, n_factors: int, n: int, d: int, size: int | None) -> None:
    if n_clusters > n:
        raise InputError(
            f"n_clusters (--clusters) is {n_clusters}, but there are only {n} observations. "
            "Ask for fewer, and check that observations are the rows."
        )
    if d == 1:
        raise InputError(
            "One feature is too few: a factor model needs at least two. Check that features are "
            "the columns, and that top_features (--top-features) keeps more."
        )
    if n_factors >= d:
        raise InputError(
            f"n_factors (--factors) is {n_factors}, and must be below the number of features, "
            f"which is {d}. Ask for fewer, and check that features are the columns."
        )
    if n_clusters > (rows := subsample_size(n, d, size)):
        raise InputError(
            f"n_clusters is {n_clusters}, but starts are tried on only {rows} observations. "
            "Raise sample_size (--sample-size)."
        )


def one_column(values: Any, counts: Counts, argument: str) -> pd.Series:
    table = in_row_order(named_or_given(counts, values, argument), counts.observations, argument)
    if table.shape[1] != 1:
        raise InputError(f"{argument} must hold one label for each observation.")
    return table.iloc[:, 0]


# Compare the candidates of a grid, choose one, and say what deserves a second look.

_TROUBLES = {
    Status.NOT_CONVERGED: "did not converge; raise max_iter (--max-iter)",
    Status.TINY_CLUSTER: "has a cluster too small to estimate; use fewer clusters or factors",
    Status.EMPTY_CLUSTER: "lost a cluster; use fewer clusters",
    Status.FAILED: "failed numerically; check the offsets, or use fewer factors",
}


def tabulate(fits: Sequence[Fit], n_rows: int, n_features: int, n_terms: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "n_clusters": fit.candidate.n_clusters,
            "n_factors": fit.candidate.n_factors,
            "model": fit.candidate.model,
            "elbo": fit.elbo,
            "n_parameters": fit.candidate.n_parameters(n_features, n_terms),
            **fit.criteria(n_rows),
            "n_iter": len(fit.trace),
            "status": fit.status.value,
            "seconds": round(fit.seconds, 4),
            "n_passes": fit.n_passes,
        }
        for fit in fits
    )


def choose(fits: Sequence[Fit], request: Request, n_rows: int) -> Fit:
    """Return the usable fit with the lowest criterion. A lone estimator keeps even a poor fit."""
    usable = [fit for fit in fits if fit.status.is_usable]
    if usable:
        # Several models coincide at G = 1; rounding lets the first of them win on any machine.
        return min(usable, key=lambda fit: round(fit.criteria(n_rows)[request.criterion], 4))
    if request.estimator == "MPLNFA" and fits[0].parameters is not None:
        return fits[0]
    status, count = Counter(fit.status for fit in fits).most_common(1)[0]
    if len(fits) == 1:
        raise FitError(f"The fit {fits[0].candidate} {_TROUBLES[status]}.")
    raise FitError(
        f"No candidate is usable. Each of {count} of the {len(fits)} {_TROUBLES[status]}."
    )


def cautions(best: Fit, fits: Sequence[Fit], n_rows: int, n_features: int) -> Iterator[str]:
    if best.status is not Status.CONVERGED:
        yield f"The fit {best.candidate} {_TROUBLES[best.status]}."
    n_unconverged = sum(fit.status is Status.NOT_CONVERGED and fit is not best for fit in fits)
    if n_unconverged:
        yield (
            f"{n_unconverged} of the other candidates did not converge, so their criteria may be "
            "too high; raise max_iter (--max-iter)."
        )
    for axis, flag, limit in (
        ("n_clusters", "--clusters", n_rows),
        ("n_factors", "--factors", n_features - 1),
    ):
        # A full covariance is no step along the axis of factors.
        rivals = (fit for fit in fits if axis == "n_clusters" or not fit.candidate.is_full)
        chosen = getattr(best.candidate, axis)
        if chosen not in (tried := {getattr(fit.candidate, axis) for fit in rivals}):
            continue
        is_top, is_bottom = limit > chosen == max(tried), 1 < chosen == min(tried)
        if len(tried) > 1 and (is_top or is_bottom):
            yield (
                f"The best model lies on the edge of the grid: {axis} = {chosen} is the "
                f"{'largest' if is_top else 'smallest'} tried. Widen {axis} ({flag})."
            )


# What every run has: the prepared data, its subsample, and its checkpoint.


class Halves(NamedTuple):
    """Random halves of the subsample, the future of each one's own labels, and how it gets them."""

    rows: list[np.ndarray]
    futures: list[Future]
    method: str

    def stability(self, labels: np.ndarray, n_clusters: int) -> np.ndarray:
        found = zip(self.rows, (future.result() for future in self.futures), strict=True)
        return mean_jaccard(labels, n_clusters, found) if self.rows else np.ones(1)


class Run(ABC):
    """Prepares the data on creation. It can work for as long as `backend` is open."""

    def __init__(
        self, counts: Counts, request: Request, backend: Backend, progress: Progress
    ) -> None:
        self.request, self.backend, self.progress = request, backend, progress
        progress.begin("Checking the counts")
        with backend.span("prepare"):
            self.data = self.prepare(counts, request, backend)
        self.n_rows, settings = len(self.data.observations), request.settings
        self.subsampled = choose_rows(
            self.n_rows, self.n_features, settings.sample_size, settings.seed
        )
        self.checkpoint: Checkpoint | None = None
        if is_long(self.n_rows):
            hand_back()
        self._compile()

    @staticmethod
    def prepare(counts: Counts, request: Request, backend: Backend) -> Training:
        return prepare_training(
            counts,
            backend,
            request.log_offset,
            request.covariates,
            request.normalize,
            request.normalize_axis,
            request.top_features,
            request.chooses_features,
            request.ignores_missing,
            request.drops_rows,
        )

    @abstractmethod
    def fit(
        self,
        columns: pd.DataFrame | None,
        survival: tuple[str, str] | None = None,
        draft: Draft | None = None,
    ) -> xr.Dataset:
        """Do the work, or what the checkpoint lacks of it, and return the result.

        The result keeps the `columns` that describe its rows, and the names of the `survival`
        columns among them. With the `draft` of its store, long arrays may go straight there.
        """

    @property
    def n_features(self) -> int:
        return len(self.data.recipe.kept)

    @property
    def fingerprint(self) -> dict[str, str]:
        """Checksums of what a checkpoint's content depends on."""
        return self.data.fingerprint | {"settings": digest(*self.request.search_key)}

    @cached_property
    def identity(self) -> str:
        """A checksum of all that decides the result."""
        return self.identity_in(layout.RESULT_VERSION)

    def identity_in(self, version: int) -> str:
        keys = self.fingerprint, self.request.answer_key
        return migrations.run_key(version, self.data, *keys, has_search=False)

    def is_repeat_of(self, earlier: dict[str, Any], finish: Callable[[str], str]) -> bool:
        """Tell whether a result with the attributes `earlier` came from this very run.

        `finish` turns a run's `identity` into that of its result.
        """
        return earlier.get("run") == finish(self.identity_in(migrations.first_format(earlier)))

    def use_checkpoint(self, folder: Location, **options: Any) -> None:
        self.checkpoint = Checkpoint(folder, self.fingerprint, **options)

    def on_halves(
        self, submit: Callable, n_clusters: int, strata: np.ndarray | None, method: str
    ) -> Halves:
        """`submit` each half's positions in the subsample. `method` has {} where they are named."""
        strata = np.zeros(len(self.subsampled)) if strata is None else strata
        indexes = range(N_HALVES if n_clusters > 1 else 0)
        halves = [random_half(strata, index, self.request.settings.seed) for index in indexes]
        method = method.format(f"{N_HALVES} random halves of {len(strata):,} observations")
        return Halves(halves, [submit(rows) for rows in halves], method)

    def _compile(self) -> None:
        if not is_first_use("joint_bounds"):
            return
        self.progress.say(COMPILING)
        self.progress.begin("Compiling")
        # The pass in float32 takes longer, and the search can start without it.
        self.backend.compile(partial(warm_up, False))
        self.backend.call("compile", partial(warm_up, True)).result()


# What the results of both kinds of run have in common.


@single_threaded()
def predictor_for(fit: Fit, order: np.ndarray | None = None) -> Predictor:
    assert fit.parameters is not None
    parameters = fit.parameters.expanded.canonical(order)
    return Predictor(parameters, shared_frames(parameters) if fit.candidate.is_common else None)


def lay_out(
    run: Run,
    recipe: Recipe,
    best: Fit,
    fits: Sequence[Fit],
    predictor: Predictor,
    found: xr.Dataset,
    columns: pd.DataFrame | None,
    survival: tuple[str, str] | None,
) -> xr.Dataset:
    """Add to what a run has `found` its model, its candidates, and a record of its input."""
    data, request, n_features = run.data, run.request, len(recipe.kept)
    rest = layout.variables(
        elbo_trace=list(best.trace),
        covariate_means=recipe.coding.means(data.codes) if len(data.centre) else None,
        feature_symbols=None if data.symbols is None else data.symbols.to_numpy(object),
    )
    result = layout.model_dataset(best.candidate, in_user_units(predictor.parameters, data), recipe)
    result = result.assign(found.data_vars).assign(rest).assign_coords(dict(found.coords))
    result = layout.with_observations(result.assign_attrs(found.attrs), data.observations)
    result = layout.with_set_aside(result, data.set_aside)
    if columns is not None:
        result = layout.with_samples(result, columns, survival)
    table = tabulate(fits, run.n_rows, n_features, len(data.centre))
    return layout.with_models(result, table).assign_attrs(
        estimator=request.estimator,
        best_candidate=list(fits).index(best),
        criterion=request.criterion,
        elbo=best.elbo,
        mean_log_offset=float(data.mean_offset),
        status=best.status.value,
        warnings=[*cautions(best, fits, run.n_rows, n_features), *found.attrs.get("warnings", ())],
        settings=json.dumps(request.stored),
        versions=_versions(),
        run=run.identity,
    )


def in_user_units(parameters: Parameters, data: Training) -> Parameters:
    coefficients = parameters.coefficients / data.scale
    means = parameters.means - coefficients @ data.centre
    return replace(parameters, means=means, coefficients=coefficients)


@cache
def _versions() -> str:
    libraries = ("numpy", "numba", "scikit-learn", "dask", "xarray", "zarr")
    own = {"mplnfa-dask": __version__, "python": platform.python_version()}
    return json.dumps(own | {name: version(name) for name in libraries})
