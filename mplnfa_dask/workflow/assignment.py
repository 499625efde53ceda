"""Apply a model to blocks of rows, and collect what it says about each row."""

from functools import partial

import numpy as np

from mplnfa_dask.execution.blocks import Blocks
from mplnfa_dask.inference.prediction import Prediction, predict_rows
from mplnfa_dask.inference.rows import Rows
from mplnfa_dask.model.parameters import Parameters
from mplnfa_dask.storage import results
from mplnfa_dask.storage.layout import variables


def collect(rows: Blocks, parameters: Parameters, fields: dict[str, type]) -> dict[str, np.ndarray]:
    """Gather some fields of `Prediction` for all rows, each as the type that is given for it."""
    widths = {"probabilities": (parameters.n_clusters,), "factor_scores": (parameters.n_factors,)}
    arrays = {
        name: np.empty((rows.n_rows, *widths.get(name, ())), dtype)
        for name, dtype in fields.items()
    }
    predict = partial(
        predict_rows,
        probabilities="probabilities" in fields,
        factor_scores="factor_scores" in fields,
    )
    start = 0
    with rows.backend.span("predict"):
        prediction: Prediction
        for prediction in rows.map("predict", predict, parameters).stream():
            stop = start + len(prediction.labels)
            for name, values in arrays.items():
                values[start:stop] = getattr(prediction, name)
            start = stop
    return arrays


def assignments(rows: Blocks, unkept_rows: Blocks, parameters: Parameters) -> dict[str, tuple]:
    """Return a result's variables for each observation.

    For a large cohort, probabilities and scores stay lazy: they are computed from `unkept_rows`
    when they are written.
    """
    n_clusters, width = parameters.n_clusters, parameters.n_clusters + parameters.n_factors
    fields: dict[str, type] = {"labels": np.int32, "certainty": np.float32}
    if rows.n_rows * width <= results.MAX_EAGER_VALUES:
        fields |= {"probabilities": np.float32, "factor_scores": np.float32}
        arrays = collect(rows, parameters, fields)
    else:
        details = unkept_rows.map("predict", _details, parameters).to_dask(width, np.float32)
        lazy = {"probabilities": details[:, :n_clusters], "factor_scores": details[:, n_clusters:]}
        arrays = collect(rows, parameters, fields) | lazy
    return variables(probability=arrays.pop("certainty"), **arrays)


def _details(rows: Rows, parameters: Parameters) -> np.ndarray:
    prediction = predict_rows(rows, parameters, probabilities=True, factor_scores=True)
    return np.hstack([prediction.probabilities, prediction.factor_scores], dtype=np.float32)
