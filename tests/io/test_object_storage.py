"""Reading and writing through S3, against moto's server on loopback."""

import anndata
import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from moto.server import ThreadedMotoServer

from mplnfa_dask.counts import to_dense
from mplnfa_dask.errors import InputError, StorageError
from mplnfa_dask.io.read import read_counts
from mplnfa_dask.io.samples import read_samples
from mplnfa_dask.io.write import write_counts


@pytest.fixture(scope="module")
def options():
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    options = {
        "key": "dummy",
        "secret": "hunter2",
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        fsspec.filesystem("s3", **options).mkdir("cohort")
        yield options
    server.stop()


def test_store_is_written_replaced_and_read(options, frame, assert_same):
    url = "s3://cohort/counts.zarr"
    write_counts(read_counts(frame.astype(pd.SparseDtype(int, 0))), url, storage_options=options)
    assert_same(read_counts(url, storage_options=options), frame)
    write_counts(read_counts(2 * frame), url, overwrite=True, storage_options=options)
    counts = read_counts(url, storage_options=options)
    assert_same(counts, 2 * frame)
    assert "hunter2" not in repr(dict(counts.matrix.dask))
    keys = fsspec.filesystem("s3", **options).find("cohort")
    assert not [key for key in keys if "partial" in key or "/X/" in key]


def test_files_are_read(options, frame, tmp_path, assert_same):
    frame.to_csv(tmp_path / "a.csv.gz")
    frame.to_parquet(tmp_path / "a.parquet")
    anndata.AnnData(scipy.sparse.csc_matrix(frame)).write_h5ad(tmp_path / "a.h5ad")
    fsspec.filesystem("s3", **options).put(f"{tmp_path}/", "cohort/files", recursive=True)
    for name in "a.csv.gz", "a.parquet":
        assert_same(read_counts(f"s3://cohort/files/{name}", storage_options=options), frame)
    counts = read_counts("s3://cohort/files/a.h5ad", storage_options=options)
    np.testing.assert_array_equal(to_dense(counts.matrix.compute()), frame)
    samples = read_samples("s3://cohort/files/a.csv.gz", frame.index, storage_options=options)
    np.testing.assert_array_equal(samples, frame)


def test_missing_objects_and_buckets(options, frame):
    with pytest.raises(InputError, match="no file or folder s3://cohort/absent"):
        read_counts("s3://cohort/absent", storage_options=options)
    with pytest.raises(StorageError, match="Cannot write s3://absent/a"):
        write_counts(read_counts(frame), "s3://absent/a.zarr", storage_options=options)
