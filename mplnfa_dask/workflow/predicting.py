"""Apply a finished result to new counts, which may lack features or come from new batches."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.execution.backend import Backend
from mplnfa_dask.execution.blocks import Blocks
from mplnfa_dask.execution.jobs import take_rows
from mplnfa_dask.inference.prediction.new_batches import estimate_effects
from mplnfa_dask.inference.prediction.novelty import Landmarks, novelty
from mplnfa_dask.inference.prediction.predictor import Predictor
from mplnfa_dask.inference.search.search_rows import choose_rows
from mplnfa_dask.model.common import shared_frames
from mplnfa_dask.model.parameters import Parameters
from mplnfa_dask.preprocessing.checked import are_zeros_data
from mplnfa_dask.preprocessing.new_rows import NewRows, prepare_new
from mplnfa_dask.storage import layout
from mplnfa_dask.support.arguments import truth
from mplnfa_dask.support.counts import Counts
from mplnfa_dask.workflow.assignment import assignments, collect

_LEAST_SIGNAL = 0.5


class Prediction:
    """New counts, prepared for a result. It can work for as long as `backend` is open."""

    def __init__(
        self,
        result: xr.Dataset,
        counts: Counts,
        backend: Backend,
        log_offset: Any,
        covariates: Any,
        estimate_batches: bool,
    ) -> None:
        self._result = result
        recipe, predictor = layout.recipe_of(result), _predictor_of(result)
        shares = _signal_shares(predictor.parameters, result.attrs["mean_log_offset"])

        def check(present: np.ndarray) -> None:
            if len(present) == len(shares):
                return
            if (kept := shares[present].sum()) < _LEAST_SIGNAL or len(present) <= result.sizes[
                "factor"
            ]:
                missing = recipe.features.delete(present)
                raise InputError(
                    f"The counts lack {len(missing)} of the {len(shares)} features that the model "
                    f"needs, with {1 - kept:.0%} of its signal: {first_few(missing)}. They have "
                    f"{first_few(counts.features)}. Use the same names as in training, and check "
                    "that features are the columns."
                )

        adapts = truth("estimate_batches", estimate_batches)
        sets_aside = result.attrs["estimator"] == "AutoMPLNFA" and not are_zeros_data(
            recipe.normaliser is not None, len(recipe.input_features), result["library_size"].values
        )
        new = prepare_new(
            recipe, counts, backend, log_offset, covariates, check, adapts, sets_aside
        )
        # What every output starts from: the rows that were used, and those that were not.
        used = xr.Dataset(coords=layout.coordinates(observation=new.observations))
        self._frame = layout.with_set_aside(used, new.set_aside)
        self._rows, self._predictor = new.rows, predictor.changed(partial(_suited, new=new))
        if new.is_new_term.any():
            self._add_batch_effects(new.rows, new.is_new_term)

    def field(self, name: str, dtype: type) -> np.ndarray:
        """Return one output for every row that was given, whether it was used or not."""
        values = collect(self._rows, self._predictor, {name: dtype})[name]
        return layout.on_all_rows(self._frame, values)

    def dataset(self) -> xr.Dataset:
        """Return labels, probabilities, scores and novelty, laid out as in a result."""
        result, rows = self._result, self._rows
        by_row = assignments(rows, rows, self._predictor, depth=np.float32, misfits=np.float32)
        measures = by_row.pop("depth"), by_row.pop("misfits")
        if "novelty_reference" in result:
            scores = novelty(result["novelty_reference"].values, *measures).astype(np.float32)
            by_row |= {"novelty": scores, "is_novel": scores > 1}
        if "cluster_names" in result:
            by_row["cluster_names"] = result["cluster_names"].values
        return self._frame.assign(layout.variables(**by_row)).assign_attrs(
            format_version=layout.RESULT_VERSION, predicted_by=result.attrs["run"]
        )

    def _add_batch_effects(self, rows: Blocks, is_new: np.ndarray) -> None:
        parameters = self._predictor.parameters
        numbers = choose_rows(rows.n_rows, parameters.n_features, None, seed=0)
        task = partial(estimate_effects, parameters, is_new)
        effects = next(take_rows(rows, numbers).merge("batches", task).stream()) * is_new
        self._predictor = self._predictor.changed(
            lambda model: replace(model, coefficients=model.coefficients + effects)
        )


def _predictor_of(result: xr.Dataset) -> Predictor:
    parameters, embedder = layout.parameters_of(result), layout.embedder_of(result)
    frames = shared_frames(parameters) if layout.candidate_of(result).is_common else None
    if embedder is None:
        return Predictor(parameters, frames)
    landmarks = Landmarks(result["novelty_landmarks"].values, result["novelty_whitener"].values)
    axes = result["embedder_axes"].values
    return Predictor(parameters, frames, embedder, axes, landmarks=landmarks)


def _suited(parameters: Parameters, new: NewRows) -> Parameters:
    """Leave out the missing features, and make room for the new terms."""
    coefficients = np.zeros((len(new.present), len(new.is_new_term)))
    coefficients[:, ~new.is_new_term] = parameters.coefficients[new.present]
    noise = parameters.noise if parameters.noise.shape[1] == 1 else parameters.noise[:, new.present]
    arrays = parameters.means[:, new.present], parameters.loadings[:, new.present], noise
    return Parameters(parameters.weights, *map(np.ascontiguousarray, (*arrays, coefficients)))


def _signal_shares(parameters: Parameters, mean_offset: float) -> np.ndarray:
    """Weigh each feature by how far the clusters differ in it, or with one, by its loadings."""
    weights, means = parameters.weights, parameters.means
    signal = weights @ np.square(means - weights @ means)
    if parameters.n_clusters == 1:
        signal = np.square(parameters.loadings[0]).sum(axis=1)
    rates = weights @ np.exp(np.clip(means + mean_offset, -50, 50))
    ratios = signal / (weights @ parameters.full_noise + 1 / rates) + 1e-100
    return ratios / ratios.sum()
