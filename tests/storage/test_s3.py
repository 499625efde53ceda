"""Input, checkpoints and output on S3, against moto's server on loopback."""

import json
import logging

import fsspec
import numpy as np
import pandas as pd
import pytest
import s3fs

from mplnfa_dask import MPLNFA, MPLNFAError, MPLNFASearch, load
from mplnfa_dask.cli import main
from mplnfa_dask.execution import runner
from mplnfa_dask.io.read import read_counts
from mplnfa_dask.io.write import write_counts


@pytest.fixture(scope="module")
def url(s3_options, table):
    write_counts(read_counts(table), "s3://cohort/study/counts.zarr", storage_options=s3_options)
    return "s3://cohort/study"


def test_workers_read_and_the_client_writes(url, s3_options, table, client, monkeypatch):
    options = {
        "storage_options": s3_options,
        "checkpoint": f"{url}/checkpoints",
        "parallel": "fits",
    }
    search = MPLNFASearch(3, 2, "UUU,CCC", client=client, **options).fit(f"{url}/counts.zarr")
    assert search.elbo_ == pytest.approx(MPLNFA().fit(table).elbo_, rel=1e-9)
    search.save(f"{url}/fit.zarr")
    loaded = load(f"{url}/fit.zarr", storage_options=s3_options)
    np.testing.assert_array_equal(loaded.predict(table), search.labels_)

    monkeypatch.setattr(runner, "fit_here", None)
    again = MPLNFASearch(3, 2, "UUU,CCC", **options).fit(table)
    assert again.results_.equals(search.results_)


def test_credentials_reach_neither_results_nor_logs(url, s3_options, capsys, caplog):
    caplog.set_level(logging.INFO)
    common = ["--workers", "0", "--storage-options", json.dumps(s3_options)]
    fit = ["fit", f"{url}/counts.zarr", "--clusters", "3", "--factors", "2", *common]
    assert main([*fit, "--out", f"{url}/out", "--shard", "0/1"]) == 0
    assert main(["merge", f"{url}/out", *common]) == 0
    assert main([*fit, "--out", "s3://absent/out"]) == 2
    assert len(pd.read_csv(f"{url}/out/labels.csv", storage_options=s3_options)) == 400

    secret, stored = s3_options["secret"], fsspec.filesystem("s3", **s3_options)
    objects = stored.cat(stored.find(f"{url}/out"))
    assert b"mplnfa fit s3://cohort" in objects["cohort/study/out/report.html"]
    assert not any(secret.encode() in content for content in objects.values())
    assert secret not in "".join(capsys.readouterr()) + caplog.text


def test_a_result_stays_readable_when_replacing_it_fails(url, s3_options, table, monkeypatch):
    path, fit = f"{url}/replaced.zarr", MPLNFA(storage_options=s3_options).fit(table)
    fit.save(path)

    async def fail(*_, **__):
        raise OSError("connection lost")

    with monkeypatch.context() as patch:
        patch.setattr(s3fs.S3FileSystem, "_cp_file", fail)
        with pytest.raises(MPLNFAError, match="connection lost"):
            fit.save(path, overwrite=True)
    assert load(path, storage_options=s3_options).elbo_ == fit.elbo_
    fit.save(path, overwrite=True)
    assert not [key for key in fsspec.filesystem("s3", **s3_options).find(url) if "partial" in key]
