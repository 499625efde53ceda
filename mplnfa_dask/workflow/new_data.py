"""Use a finished result to draw counts, or to look up its own observations."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.io.names import as_names, unique_names
from mplnfa_dask.model.draws import draw_counts
from mplnfa_dask.preprocessing.covariates import read_covariates
from mplnfa_dask.preprocessing.offsets import Offsets
from mplnfa_dask.storage.layout import (
    all_observations,
    on_all_rows,
    parameters_of,
    recipe_of,
    samples_of,
)
from mplnfa_dask.support.counts import SOURCE, Counts, is_unnamed


def draw_from(
    result: xr.Dataset, n_rows: int, log_offset: Any, covariates: Any, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    recipe, parameters = recipe_of(result), parameters_of(result)
    rows = pd.RangeIndex(n_rows)
    blank = Counts(da.zeros((n_rows, parameters.n_features)), rows, recipe.features)
    offsets = Offsets.read(log_offset, blank)
    codes = recipe.coding.encode(read_covariates(covariates, rows), rows)
    shifts = recipe.coding.expand(codes).toarray() @ parameters.coefficients.T
    shifts += recipe.feature_offsets if offsets.by_feature is None else offsets.by_feature
    if offsets.by_row is not None:
        shifts += offsets.by_row[:, None]
    if offsets.by_entry is not None:
        shifts += np.asarray(offsets.by_entry)
    rng = np.random.default_rng(seed)
    labels = rng.choice(parameters.n_clusters, n_rows, p=parameters.weights)
    return draw_counts(parameters, labels, shifts, rng), labels


def details_for(result: xr.Dataset, wanted: pd.Index) -> list[np.ndarray]:
    """Return the labels, probabilities, coordinates and leaves of the rows that are `wanted`.

    A row that was not fitted has the label −1, and NaN for the rest.
    """
    known = all_observations(result)
    rows = _rows_of_sources(result, known, wanted)
    rows = _training_rows(known, wanted) if rows is None else rows
    places = "embedding" if "embedding" in result else "factor_scores"
    details = []
    leaves = "subclusters" if "subclusters" in result else "labels"
    for name, fill in ("labels", -1), ("probabilities", np.nan), (places, np.nan), (leaves, -1):
        details.append(on_all_rows(result, result[name].values)[rows])
        details[-1][rows < 0] = fill
    return details


def _rows_of_sources(result: xr.Dataset, known: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """Find one source, or all in turn, by the names that they had before they were kept apart."""
    table = samples_of(result)[0]
    if table is None or SOURCE not in table:
        return None
    texts, sources = as_names(known), on_all_rows(result, as_names(table[SOURCE]))
    distinct = set(sources) - {None}
    for row in np.flatnonzero(pd.isna(sources)):
        fitting = (name for name in distinct if texts[row].startswith(f"{name}_"))
        sources[row] = max(fitting, key=len, default="")
    pairs = zip(texts, sources, strict=True)
    own = np.array([text.removeprefix(f"{source}_") for text, source in pairs], object)
    groups = pd.Series(sources).groupby(sources).indices.values()
    candidates = [*map(np.asarray, groups), np.arange(len(known))]
    matches = [rows for rows in candidates if np.array_equal(own[rows], wanted)]
    return matches[0] if len(matches) == 1 else None


def _training_rows(known: pd.Index, wanted: pd.Index) -> np.ndarray:
    texts, in_turn = as_names(known), np.arange(len(known))
    if as_names(unique_names(wanted, len(wanted), None)).equals(texts):
        return in_turn
    rows = texts.get_indexer(wanted)
    found = rows[rows >= 0]
    is_clear = len(np.unique(found)) == len(found)
    is_subset = is_clear and len(found) == len(wanted)
    if not is_unnamed(known):
        # Another run shares a few barcodes by chance, but a parent has most of the fitted ones.
        if is_subset or (is_clear and 2 * len(found) > len(known)):
            return rows
    elif len(wanted) == len(known):
        # Row numbers in another order may date from before the fit or from after it.
        if not is_subset:
            return in_turn
    elif is_subset:
        return rows
    raise InputError(
        f"The AnnData's observations ({first_few(wanted, 3)}) cannot be matched for sure to those "
        f"of the fit ({first_few(texts, 3)}). Fit an AnnData whose obs_names are unique names, "
        "and annotate it, a subset, or the whole that it is from. For other observations, use "
        "predict."
    )
