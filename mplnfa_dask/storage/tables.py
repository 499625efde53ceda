"""The CSV files of a result, safe to open in a spreadsheet."""

import pandas as pd
import xarray as xr

from mplnfa_dask.io.location import Location
from mplnfa_dask.storage.files import replacing, write_bytes
from mplnfa_dask.storage.layout import models_of, names

_SLICE_ROWS = 200_000
# A cell that starts so is run as a formula, unless it is a plain number.
_FORMULA = r"^(?![+-]?\d+(?:\.\d+)?\Z)(?=\s*[=+\-@]|\t)"


def write_labels(result: xr.Dataset, target: Location) -> None:
    observations = names(result, "observation")
    with replacing(target) as stream:
        for start in range(0, len(observations), _SLICE_ROWS):
            rows = slice(start, start + _SLICE_ROWS)
            table = pd.DataFrame(
                {
                    "observation": _as_text(observations[rows]),
                    "cluster": result["labels"].values[rows],
                    "probability": result["probability"].values[rows].astype(float).round(6),
                }
            )
            stream.write(table.to_csv(index=False, header=start == 0).encode())


def write_models(result: xr.Dataset, target: Location) -> None:
    write_bytes(target, models_of(result).to_csv(index=False).encode())


def write_coefficients(result: xr.Dataset, target: Location) -> None:
    features = _as_text(names(result, "feature")).rename("feature")
    table = pd.DataFrame(
        result["coefficients"].values, features, _as_text(names(result, "covariate"))
    )
    write_bytes(target, table.to_csv().encode())


def _as_text(index: pd.Index) -> pd.Index:
    if index.dtype.kind in "iu":
        return index
    # A carriage return is not quoted by every CSV writer, and would begin a new row.
    text = index.astype(object).str.replace("\r", " ")
    return text.str.replace(_FORMULA, "'", regex=True)
