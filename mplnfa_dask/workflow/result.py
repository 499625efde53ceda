"""Turn the fits of a run into its result."""

import json
import platform
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from mplnfa_dask._version import __version__
from mplnfa_dask.inference.prediction.novelty import Landmarks, reference_table
from mplnfa_dask.inference.prediction.predictor import Predictor
from mplnfa_dask.inference.search.fit import Fit
from mplnfa_dask.model.common import shared_frames
from mplnfa_dask.model.parameters import Parameters
from mplnfa_dask.preprocessing.prepare import Training
from mplnfa_dask.storage import layout
from mplnfa_dask.workflow.assignment import assignments
from mplnfa_dask.workflow.markers import find_markers
from mplnfa_dask.workflow.preview import choose_preview_columns, choose_preview_rows, take_preview
from mplnfa_dask.workflow.run import Run
from mplnfa_dask.workflow.selection import cautions, tabulate


def predictor_for(fit: Fit, order: np.ndarray | None = None) -> Predictor:
    assert fit.parameters is not None
    parameters = fit.parameters.expanded.canonical(order)
    return Predictor(parameters, shared_frames(parameters) if fit.candidate.is_common else None)


def label_rows(run: Run, predictor: Predictor) -> dict[str, Any]:
    """Make the pass that labels every row, and measures how well it fits."""
    run.progress.begin("Labelling the observations")
    more: dict[str, type] = {"depth": np.float32, "misfits": np.float32}
    if predictor.embedder:
        more |= {"evidence": np.float64, "levels": np.int16}
    return assignments(run.data.rows, run.data.unkept_rows, predictor, **more)


def build_result(
    run: Run,
    predictor: Predictor,
    by_row: dict[str, Any],
    best: Fit,
    fits: Sequence[Fit],
    search_embedding: np.ndarray | None = None,
) -> xr.Dataset:
    """Lay out all that is known, given what `label_rows` found."""
    data, request, parameters = run.data, run.request, predictor.parameters
    labels, search_positions = by_row["labels"], run.search_positions
    shown = choose_preview_rows(labels[search_positions], request.settings.seed)
    columns = choose_preview_columns(parameters, data.mean_offset)
    task = partial(take_preview, shown, columns, parameters.coefficients)
    previewing = run.search_rows.submit_call("preview", task)

    run.progress.begin("Finding markers")
    markers = find_markers(data, labels, parameters.n_clusters)
    preview, components = previewing.result()
    rest = layout.variables(
        **{name: values for name, values in by_row.items() if name in layout.VARIABLES},
        elbo_trace=list(best.trace),
        covariate_means=data.centre if len(data.centre) else None,
        library_size=data.totals,
        log_offset=data.row_offsets,
        **_novelty_variables(by_row, search_positions, search_embedding),
        preview_rows=search_positions[shown],
        preview_columns=columns,
        preview=preview,
        preview_components=components,
        preview_embedding=None
        if search_embedding is None
        else search_embedding[shown].astype(np.float32),
    )
    if predictor.embedder:
        rest |= layout.variables(embedder_axes=predictor.axes)
        rest |= layout.embedder_variables(_in_user_units(predictor.embedder, data))
    result = layout.model_dataset(best.candidate, _in_user_units(parameters, data), data.recipe)
    result = result.assign(markers | rest)
    result = result.assign_coords(layout.coordinates(observation=data.observations))
    table = tabulate(fits, run.n_rows, run.n_features, len(data.centre))
    return layout.with_models(result, table).assign_attrs(
        estimator=request.estimator,
        best_candidate=list(fits).index(best),
        criterion=request.criterion,
        elbo=best.elbo,
        mean_log_offset=float(data.mean_offset),
        status=best.status.value,
        warnings=list(cautions(best, fits, run.n_rows, run.n_features)),
        settings=json.dumps(request.stored),
        versions=_versions(),
        run=run.identity,
    )


def _novelty_variables(
    by_row: dict[str, Any], positions: np.ndarray, points: np.ndarray | None
) -> dict[str, np.ndarray]:
    depths, misfits, more = by_row["depth"][positions], by_row["misfits"][positions], {}
    if points is not None:
        landmarks = Landmarks.among(points, by_row["labels"][positions])
        misfits[:, 0] = landmarks.distances(points)
        more = {"novelty_landmarks": landmarks.points, "novelty_whitener": landmarks.whitener}
    return {"novelty_reference": reference_table(depths, misfits), **more}


def _in_user_units(parameters: Parameters, data: Training) -> Parameters:
    coefficients = parameters.coefficients / data.scale
    means = parameters.means - coefficients @ data.centre
    return replace(parameters, means=means, coefficients=coefficients)


@cache
def _versions() -> str:
    libraries = ("numpy", "numba", "scikit-learn", "dask", "xarray", "zarr")
    own = {"mplnfa-dask": __version__, "python": platform.python_version()}
    return json.dumps(own | {name: version(name) for name in libraries})
