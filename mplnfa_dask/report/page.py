"""The report: one HTML page that needs no other file and no network."""

import json
from typing import Any

import numpy as np
import xarray as xr

from mplnfa_dask import plots
from mplnfa_dask.model.criteria import CRITERIA
from mplnfa_dask.plots.candidates import ranked
from mplnfa_dask.plots.effects import markers
from mplnfa_dask.report import answer, samples
from mplnfa_dask.report.figures import draw, report_style
from mplnfa_dask.report.templating import templates
from mplnfa_dask.storage.layout import cell_of, models_of, samples_of

_N_FEATURES, _N_MARKERS, _N_LOADINGS = 50, 10, 16
_MAX_MARKER_PLOTS, _MAX_LOADING_PLOTS, _N_LEADERS = 30, 9, 10
_ROW_INCHES = 0.145


def render_report(result: xr.Dataset) -> str:
    """Return the report on a result, with the sample data that is stored in it."""
    table, survival = samples_of(result)
    with report_style():
        comparisons = [] if table is None else samples.compare_columns(result, table)
        tracks, curves = None, None
        if table is not None:
            tracks = table[samples.choose_tracks(comparisons, survival)]
            tracks = tracks.set_axis(result.get_index("observation")) if tracks.shape[1] else None
            if survival:
                curves = samples.survival_section(result, *(table[name] for name in survival))
        sections = {
            "answer": _answer(result),
            "choice": _choice(result),
            "features": _features(result, tracks),
            "observations": _observations(result),
            "fit": _fit(result),
            "comparisons": comparisons,
            "survival": curves,
            "record": _record(result),
        }
    return templates().get_template("report.html").render(cell=cell_of(result), **sections)


def _answer(result: xr.Dataset) -> dict[str, Any]:
    return {
        "headline": answer.headline(result),
        "model": answer.model_sentence(result),
        "clarity": answer.clarity_sentence(result),
        "certainty": answer.certainty_sentence(result),
        "inputs": answer.input_sentence(result),
        "covariates": answer.covariate_names(result),
        "clusters": answer.cluster_rows(result),
        "warnings": answer.warnings_of(result),
        "sure": answer.SURE,
    }


def _choice(result: xr.Dataset) -> dict[str, Any]:
    criterion, every = result.attrs["criterion"], models_of(result)
    statuses = every["status"].value_counts()
    return {
        "criterion": criterion,
        "pictures": [
            draw(f"{criterion.upper()} by {by}", (2.15, 2.2), plots.plot_criteria, result, by)
            for by in ("n_clusters", "n_factors", "model")
            if every[by].nunique() > 1
        ],
        "picks": {name: ranked(result, name).iloc[0].to_dict() for name in CRITERIA},
        "leaders": ranked(result, criterion).head(_N_LEADERS).to_dict("records"),
        "statuses": [f"{n:,} {status.replace('_', ' ')}" for status, n in statuses.items()],
    }


def _features(result: xr.Dataset, tracks: Any) -> dict[str, Any]:
    n_clusters, d = result.sizes["cluster"], result.sizes["feature"]
    n_shown, n_tracks = min(d, _N_FEATURES), 0 if tracks is None else tracks.shape[1]
    heatmap_size = (8.0, max(1.6, _ROW_INCHES * (n_shown + n_tracks + 2)))
    bars_size = (2.1, 0.17 * min(d, _N_MARKERS) + 0.1)
    contrasted = range(n_clusters if n_clusters > 1 else 0)
    return {
        "n_shown": n_shown,
        "n_all": d,
        "n_tracks": n_tracks,
        "heatmap": draw("Heatmap of log counts", heatmap_size, plots.plot_heatmap, result, tracks),
        "profiles": draw("Cluster profiles", (8.0, 2.9), plots.plot_profiles, result),
        "marker_pictures": [
            draw(f"Markers of cluster {g}", bars_size, plots.plot_markers, result, g)
            for g in contrasted[:_MAX_MARKER_PLOTS]
        ],
        "marker_tables": [markers(result, g, _N_MARKERS).to_dict("records") for g in contrasted],
    }


def _observations(result: xr.Dataset) -> dict[str, Any]:
    is_divided = np.ptp(result["labels"].values[result["preview_rows"].values]) > 0
    views = ("principal", "discriminant") if is_divided else ("principal",)
    size = (3.1, 3.1) if result.sizes["cluster"] <= 15 else (6.0, 4.4)
    boxes_size = (max(3.6, samples.boxes_width(result.sizes["cluster"])), 2.2)
    return {
        "n_shown": result.sizes["preview_row"],
        "n_all": result.sizes["observation"],
        "certainty": draw("Certainty of assignments", (3.9, 2.6), plots.plot_certainty, result),
        "projections": [
            draw(f"The {view} view", size, plots.plot_projection, result, view) for view in views
        ],
        "libraries": draw("Library size by cluster", boxes_size, plots.plot_library_sizes, result),
        "library_share": answer.library_share(result),
    }


def _fit(result: xr.Dataset) -> dict[str, Any]:
    cell = cell_of(result)
    n_sets = 1 if cell.shares_loadings else cell.n_clusters
    height = max(0.9, _ROW_INCHES * min(result.sizes["feature"], _N_LOADINGS))
    size = (float(np.clip(0.25 * cell.n_factors, 1.2, 4)), height)
    return {
        "loadings": [
            draw("Factor loadings", size, plots.plot_loadings, result, g, n_features=_N_LOADINGS)
            for g in range(min(n_sets, _MAX_LOADING_PLOTS))
        ],
        "n_sets": n_sets,
        "trace": draw("ELBO trace", (5.0, 1.9), plots.plot_trace, result),
        "elbo": result.attrs["elbo"],
        "status": result.attrs["status"].replace("_", " "),
    }


def _record(result: xr.Dataset) -> dict[str, Any]:
    settings = json.loads(result.attrs["settings"])
    return {
        "command": result.attrs.get("command"),
        "estimator": result.attrs["estimator"],
        "seed": settings["random_state"],
        "settings": {name: repr(value) for name, value in settings.items()},
        "versions": json.loads(result.attrs["versions"]),
    }
