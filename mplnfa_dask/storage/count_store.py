"""Stream counts into a Zarr store that xarray or AnnData can open too."""

import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from mplnfa_dask.errors import InputError
from mplnfa_dask.io.formats.anndata import UNNAMED
from mplnfa_dask.io.location import Location
from mplnfa_dask.io.staging import staged
from mplnfa_dask.io.stores import N_CHUNKS
from mplnfa_dask.parallel import open_backend
from mplnfa_dask.parallel.backend import Backend
from mplnfa_dask.parallel.blocks import Blocks
from mplnfa_dask.support.counts import FEATURE_NOTES, Counts, block_entries, is_unnamed

# Zarr would delete a chunk of zeros instead, and take its path for a glob pattern. A web server
# that answers 403 for a missing file could not serve the store either.
EVERY_CHUNK: Any = {"write_empty_chunks": True}

RESERVED = ("counts", "observation", "feature", *FEATURE_NOTES, "_index", "zarr.json")

_VECTOR_CHUNK = 2**18


def write_counts(
    counts: Counts,
    target: str | os.PathLike,
    *,
    backend: Backend | None = None,
    per_observation: Mapping[str, np.ndarray] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write counts block by block, from this process.

    Parameters
    ----------
    counts : Counts
        Dense counts become an xarray group with the variable "counts", sparse ones an AnnData.
    target : path or URL
        The store, which appears only when it is complete.
    backend : Backend, optional
        Where blocks are computed. By default the current Dask client, or else this process.
    per_observation : mapping of str to array of shape (n,), optional
        Further variables, or columns of ``obs``.
    overwrite : bool, default False
        Replace a Zarr store at `target`. Nothing else is ever replaced.
    storage_options : mapping, optional
        Passed to fsspec when `target` is a URL.

    Raises
    ------
    InputError
        If `target` exists and may not be replaced.
    StorageError
        If writing fails.
    """
    import zarr

    vectors = dict(per_observation or {})
    for name, values in vectors.items():
        if name in RESERVED or "/" in name:
            raise InputError(f"{name!r} cannot be the name of a variable beside the counts.")
        if np.shape(values) != counts.shape[:1]:
            raise InputError(f"{name!r} must have one value for each of the observations.")
    with (
        staged(Location.of(target, storage_options), overwrite) as draft,
        open_backend() if backend is None else nullcontext(backend) as runner,
    ):
        store = draft.zarr_store(read_only=False)
        root = zarr.create_group(store, zarr_format=3)
        write = _write_anndata if counts.is_sparse else _write_xarray
        write(root, counts, Blocks.of(counts.matrix, runner).stream(), vectors)
        arrays = (x for _, x in root.members(max_depth=None) if isinstance(x, zarr.Array))
        root.attrs[N_CHUNKS] = {array.path: array.nchunks for array in arrays}
        with warnings.catch_warnings():
            # xarray warns if this is absent, and Zarr that version 3 does not specify it yet.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store)


class _Appender:
    """Fills an array from pieces of any length, so that each stored chunk is written once."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self._pending: list[np.ndarray] = []
        self._written = 0
        self.length = 0

    def append(self, piece: np.ndarray) -> None:
        self._pending.append(piece)
        self.length += len(piece)
        self._write_up_to(self.length - self.length % self._array.chunks[0])

    def finish(self) -> None:
        self._write_up_to(self.length)

    def _write_up_to(self, stop: int) -> None:
        if stop == self._written:
            return
        values = self._pending[0] if len(self._pending) == 1 else np.concatenate(self._pending)
        if stop > self._array.shape[0]:
            self._array.resize((stop,))
        self._array[self._written : stop] = values[: stop - self._written]
        self._pending = [values[stop - self._written :]] if stop < self.length else []
        self._written = stop


def _write_xarray(root: Any, counts: Counts, blocks: Iterable, vectors: Mapping) -> None:
    n, d = counts.shape
    array = root.create_array(
        "counts",
        shape=(n, d),
        chunks=(min(n, max(1, block_entries() // d)), d),
        dtype=counts.matrix.dtype,
        dimension_names=("observation", "feature"),
        config=EVERY_CHUNK,
    )
    appender = _Appender(array)
    for block in blocks:
        appender.append(block)
    appender.finish()
    for dim, names in (("observation", counts.observations), ("feature", counts.features)):
        if not is_unnamed(names):
            _write_vector(root, dim, names, dim)
    for heading, values in counts.feature_notes.items():
        _write_vector(root, heading, values, "feature")
        array.attrs["coordinates"] = " ".join(counts.feature_notes)
    for name, values in vectors.items():
        _write_vector(root, name, values, "observation")


def _write_anndata(root: Any, counts: Counts, blocks: Iterable, vectors: Mapping) -> None:
    root.attrs.update(_encoding("anndata", "0.1.0"))
    attributes = _encoding("csr_matrix", "0.1.0") | {"shape": list(counts.shape)}
    group = root.create_group("X", attributes=attributes)
    data, indices, indptr = (
        _Appender(
            group.create_array(
                name, shape=(0,), chunks=(_VECTOR_CHUNK,), dtype=dtype, config=EVERY_CHUNK
            )
        )
        for name, dtype in (("data", counts.matrix.dtype), ("indices", "i4"), ("indptr", "i8"))
    )
    indptr.append(np.zeros(1, np.int64))
    for block in blocks:
        indptr.append(block.indptr[1:].astype(np.int64) + data.length)
        data.append(block.data)
        indices.append(block.indices)
    for appender in (data, indices, indptr):
        appender.finish()

    for key, names, columns in (
        ("obs", counts.observations, vectors),
        ("var", counts.features, counts.feature_notes),
    ):
        layout = {"_index": "_index", "column-order": list(columns)}
        frame = root.create_group(key, attributes=_encoding("dataframe", "0.2.0") | layout)
        for name, values in {"_index": names, **columns}.items():
            array = _write_vector(frame, name, values)
            array.attrs.update(_encoding("string-array" if _is_text(values) else "array", "0.2.0"))
        if is_unnamed(names):
            frame["_index"].attrs[UNNAMED] = True


def _encoding(kind: str, version: str) -> dict[str, Any]:
    return {"encoding-type": kind, "encoding-version": version}


def _is_text(values: Any) -> bool:
    return isinstance(values, pd.Index) or values.dtype.kind not in "biuf"


def _write_vector(group: Any, name: str, values: Any, dim: str | None = None) -> Any:
    is_text = _is_text(values)
    array = group.create_array(
        name,
        shape=(len(values),),
        chunks=(min(len(values), _VECTOR_CHUNK),),
        dtype=str if is_text else values.dtype,
        dimension_names=None if dim is None else (dim,),
        config=EVERY_CHUNK,
    )
    for start in range(0, len(values), _VECTOR_CHUNK):
        piece = values[start : start + _VECTOR_CHUNK]
        piece = np.array(list(map(str, piece)), dtype=object) if is_text else np.asarray(piece)
        array[start : start + len(piece)] = piece
    return array
