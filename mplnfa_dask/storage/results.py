"""Write a result to a Zarr store, and open it again."""

import json
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from mplnfa_dask.errors import InputError
from mplnfa_dask.execution.backend import Backend
from mplnfa_dask.execution.blocks import Blocks
from mplnfa_dask.io.location import Location
from mplnfa_dask.io.staging import copies, staged
from mplnfa_dask.io.write import EVERY_CHUNK, Appender
from mplnfa_dask.storage.files import check_format
from mplnfa_dask.storage.layout import RESULT_VERSION

DETAILS = ("probabilities", "factor_scores", "embedding")
MAX_EAGER_VALUES = 20_000_000
"""Beyond this many values in its `DETAILS`, a result holds them lazily."""

_CHUNK_ROWS = 2**17


def write_result(
    result: xr.Dataset,
    target: Location,
    backend: Backend,
    overwrite: bool,
    derived: Iterable[Location] = (),
) -> None:
    """Store a result. Its lazy variables are computed by `backend`, and written from here.

    `derived` are files that were made from the result that it replaces, and go with that.
    """
    lazy = [name for name in DETAILS if name in result and result[name].chunks]
    with staged(target, overwrite, derived) as draft, _without_format_warnings():
        store = draft.zarr_store(read_only=False)
        eager = result.drop_vars(lazy).drop_attrs(deep=False).drop_encoding()
        encoding = {name: _encoding(values) for name, values in eager.variables.items()}
        eager.to_zarr(
            store, zarr_format=3, consolidated=False, encoding=encoding, write_empty_chunks=True
        )
        root = zarr.open_group(store)
        if lazy:
            _stream(root, [result[name] for name in lazy], backend)
        zarr.consolidate_metadata(store)
        # The attributes come last, in one write: a store with a format version is complete.
        zarr.open_group(store).attrs.update(result.attrs)


def find_result(target: Location) -> tuple[Location, dict] | None:
    """Return the last complete result and its attributes, even if replacing it was cut short."""
    with target.reading():
        return _first_result([target])


def _first_result(targets: list[Location]) -> tuple[Location, dict] | None:
    # To those who may not list a bucket, S3 forbids what is merely absent.
    refusal = None
    for target in targets:
        try:
            for store in copies(target.direct):
                if attributes := _attributes(store):
                    return store, attributes
        except PermissionError as error:
            refusal = error
    if refusal:
        raise refusal
    return None


def read_result(source: Location) -> xr.Dataset:
    """Open a result's store, or the folder that holds it as result.zarr."""
    with source.reading():
        store, attributes = _first_result([source, source / "result.zarr"]) or (source, {})
    if attributes:
        check_format(source, attributes["format_version"], RESULT_VERSION)
    if "estimator" not in attributes:
        raise InputError(
            f"There is no fitted model at {source}. Give a store written by save(), or the --out "
            "folder of a finished mplnfa fit."
        )
    with source.reading():
        # Told the format, Zarr asks for no absent file, to which a web server may answer 403.
        result = xr.open_zarr(
            store.zarr_store(read_only=True), zarr_format=3, mask_and_scale=False, chunks=None
        )
        is_large = sum(result[name].size for name in DETAILS if name in result) > MAX_EAGER_VALUES
        for name, variable in list(result.variables.items()):
            if name in DETAILS and is_large:
                result[name] = variable.chunk({"observation": _CHUNK_ROWS})
            else:
                values = variable.values
                is_text = values.dtype.kind in "TU"
                result[name] = (
                    variable.dims,
                    values.astype(object) if is_text else values,
                    variable.attrs,
                )
    return result


def _encoding(variable: xr.Variable) -> dict:
    chunks = [_CHUNK_ROWS if dim == "observation" else size for dim, size in variable.sizes.items()]
    return {"chunks": tuple(np.minimum(chunks, variable.shape).tolist()), "_FillValue": None}


def _attributes(store: Location) -> dict | None:
    content, attributes = (store / "zarr.json").read_if_present(), {}
    with suppress(ValueError):  # It may have been cut short.
        attributes = json.loads(content or b"{}").get("attributes", {})
    return attributes if "format_version" in attributes else None


def _stream(root: zarr.Group, variables: list[xr.DataArray], backend: Backend) -> None:
    """Write variables side by side, so that the work that they share is done once."""
    appenders = [
        Appender(
            root.create_array(
                str(variable.name),
                shape=variable.shape,
                chunks=(min(_CHUNK_ROWS, len(variable)), variable.shape[1]),
                dtype=variable.dtype,
                dimension_names=[str(dim) for dim in variable.dims],
                attributes=variable.attrs,
                config=EVERY_CHUNK,
            )
        )
        for variable in variables
    ]
    joined = da.concatenate([variable.data for variable in variables], axis=1)
    cuts = np.cumsum([variable.shape[1] for variable in variables])[:-1]
    for block in Blocks.of(joined, backend).stream():
        for appender, part in zip(appenders, np.hsplit(block, cuts), strict=True):
            appender.append(part)
    for appender in appenders:
        appender.finish()


@contextmanager
def _without_format_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield
