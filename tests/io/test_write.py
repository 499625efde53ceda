import tracemalloc
from dataclasses import replace
from uuid import uuid4

import anndata
import dask
import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from mplnfa_dask import MPLNFAError
from mplnfa_dask.errors import InputError, StorageError
from mplnfa_dask.io.read import read_counts
from mplnfa_dask.parallel import open_backend
from mplnfa_dask.storage import count_store
from mplnfa_dask.storage.count_store import write_counts


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(count_store, "_VECTOR_CHUNK", 4)
    with dask.config.set({"mplnfa.block-entries": 15}):
        yield


@pytest.fixture(params=["local", "url"])
def target(request, tmp_path):
    return f"{tmp_path if request.param == 'local' else f'memory://{uuid4().hex}'}/counts.zarr"


def beside(target):
    fs, path = fsspec.url_to_fs(target.rpartition("/")[0])
    return {file[len(path) + 1 :].partition("/")[0] for file in fs.find(path)}


def test_dense_counts_are_an_xarray_group(frame, target, assert_same):
    counts = read_counts(frame)
    counts = replace(counts, matrix=counts.matrix.rechunk(((2, 4, 1), 2)))
    write_counts(counts, target, per_observation={"true_cluster": np.arange(7)})
    assert_same(read_counts(target), frame)
    dataset = xr.open_zarr(target)
    np.testing.assert_array_equal(dataset["counts"], frame)
    assert dataset["true_cluster"].sel(observation="Zoë 1") == 3


def test_sparse_counts_are_an_anndata(frame, tmp_path, client, assert_same):
    counts = read_counts(frame.astype(pd.SparseDtype(int, 0)))
    counts = replace(counts, matrix=counts.matrix.rechunk((3, 5)))
    path, groups = tmp_path / "a.zarr", np.array(list("abcdefg"))
    with open_backend(client) as backend:
        write_counts(counts, path, backend=backend, per_observation={"group": groups})
    assert read_counts(path).is_sparse
    assert_same(read_counts(path), frame)
    adata = anndata.read_zarr(path)
    np.testing.assert_array_equal(adata.X.toarray(), frame)
    assert adata.obs["group"]["Zoë 1"] == "d"


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
def test_unnamed_zeros_come_back_so(layout, tmp_path):
    write_counts(read_counts(layout(np.zeros((3, 2)))), tmp_path / "a.zarr")
    counts = read_counts(tmp_path / "a.zarr")
    pd.testing.assert_index_equal(counts.observations, pd.RangeIndex(3), exact=True)
    np.testing.assert_array_equal(counts.to_xarray(), np.zeros((3, 2)))


def test_overwrite_replaces_a_store_even_with_its_own_content(frame, target, assert_same):
    write_counts(read_counts(frame), target, per_observation={"old": np.arange(7)})
    with pytest.raises(InputError, match="--overwrite"):
        write_counts(read_counts(frame), target)
    counts = read_counts(target)
    write_counts(replace(counts, matrix=counts.matrix * 2), target, overwrite=True)
    assert_same(read_counts(target), 2 * frame)
    assert "old" not in beside(f"{target}/")
    assert beside(target) == {"counts.zarr"}


def test_overwrite_spares_other_folders(frame, saved):
    thesis = saved("text", "work/thesis.txt")
    for path in thesis, thesis.parent:
        with pytest.raises(InputError, match="not a Zarr store"):
            write_counts(read_counts(frame), path, overwrite=True)
    assert thesis.read_text() == "text"


def test_failed_write_leaves_what_was_there(frame, target, assert_same):
    def fail_at_the_end(block):
        if len(block) == 1:
            raise OSError(28, "No space left on device")
        return block

    counts = read_counts(frame)
    failing = replace(counts, matrix=counts.matrix.map_blocks(fail_at_the_end, dtype=int))
    with pytest.raises(StorageError, match="No space left"):
        write_counts(failing, target)
    assert beside(target) == set()
    write_counts(counts, target)
    with pytest.raises(StorageError):
        write_counts(failing, target, overwrite=True)
    assert_same(read_counts(target), frame)
    assert beside(target) == {"counts.zarr"}


def test_writing_streams(tmp_path):
    matrix = da.ones((100_000, 100), chunks=(1000, 100))
    with dask.config.set({"mplnfa.block-entries": 100_000, "num_workers": 2}):
        tracemalloc.start()
        try:
            write_counts(read_counts(matrix), tmp_path / "a.zarr")
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < matrix.nbytes / 4


@pytest.mark.parametrize("chunk", ["counts/c/0/0", "X/data/c/0", "feature/c/0"])
def test_a_missing_chunk_of_converted_counts_is_not_read_as_zeros(chunk, frame, tmp_path):
    counts = scipy.sparse.csr_matrix(frame) if chunk.startswith("X") else frame
    write_counts(read_counts(counts), store := tmp_path / "a.zarr")
    (store / chunk).unlink()
    with pytest.raises(MPLNFAError, match=f"incomplete: its file {chunk} is missing"):
        read_counts(store).matrix.compute()


def test_a_copy_by_xarray_may_leave_out_its_chunks_of_zeros(frame, tmp_path):
    write_counts(read_counts(0 * frame), tmp_path / "a.zarr")
    xr.open_zarr(tmp_path / "a.zarr").to_zarr(tmp_path / "b.zarr", consolidated=False)
    assert not (tmp_path / "b.zarr/counts/c/0/0").exists()
    assert not read_counts(tmp_path / "b.zarr").matrix.compute().any()
