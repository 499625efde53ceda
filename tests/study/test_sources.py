"""Several sources become one matrix, with a column that says where each row is from."""

from pathlib import Path

import anndata
import dask
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from sklearn.metrics import adjusted_rand_score

from mplnfa_dask import MPLNFA, InputError, MPLNFAWarning, load, open_counts
from mplnfa_dask.cli import main
from mplnfa_dask.io.formats import matrix_market
from mplnfa_dask.parallel.backend import Threads
from mplnfa_dask.parallel.cluster import Cluster
from mplnfa_dask.preprocessing.checked_counts import CheckedCounts
from mplnfa_dask.study import reading
from mplnfa_dask.study.reading import read_study
from tests.helpers import write_10x

HERE = ["--workers", "0", "--no-report", "-q"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with anndata.settings.override(allow_write_nullable_strings=True):
        yield


@pytest.fixture
def reads(monkeypatch):
    """The Matrix Market files whose values are read, each time that they are."""
    seen = []

    def noting(location):
        seen.append(location.label)
        return matrix_market.read_mtx(location)

    monkeypatch.setattr(reading, "read_mtx", noting)
    return seen


def test_any_formats_are_joined_by_feature(table):
    write_10x("a/", table[:100])
    table.iloc[100:200, ::-1].to_csv("b.csv")
    anndata.AnnData(table.iloc[200:300, np.roll(range(12), 3)]).write_h5ad("c.h5ad")
    joined = open_counts(["a", "b.csv", Path("c.h5ad"), table[300:]])
    np.testing.assert_array_equal(joined, table)
    assert list(joined["observation"].values) == list(table.index)
    assert list(joined["source"].values) == list(np.repeat(["a", "b", "c", "3"], 100))
    assert read_study(joined).is_sparse
    assert list(read_study(joined).table["source"]) == list(joined["source"].values)
    assert open_counts([[1, 2], [3, 4]]).shape == open_counts(list(np.eye(2))).shape == (2, 2)


@pytest.mark.parametrize(
    ("used", "unused"),
    [
        ("{}/", None),
        ("{}_", None),
        ("{}/outs/filtered_feature_bc_matrix/", "{}/outs/raw_feature_bc_matrix/"),
        ("{}/outs/filtered_gene_bc_matrices/hg19/", "{}/outs/raw_gene_bc_matrices/hg19/"),
        ("{}/Solo.out/Gene/filtered/", "{}/Solo.out/Gene/raw/"),
    ],
)
def test_a_folder_of_runs(table, used, unused):
    for name, rows in ("s2", table[:5]), ("s10", table[5:9]):
        write_10x(f"study/{used.format(name)}", rows)
        if unused:
            write_10x(f"study/{unused.format(name)}", table[:20])
    joined = open_counts("study")
    np.testing.assert_array_equal(joined, table[:9])
    assert list(joined["source"].values) == ["s2"] * 5 + ["s10"] * 4
    if unused:
        np.testing.assert_array_equal(open_counts("study/s2"), table[:5])


def test_other_folders_are_not_taken_for_runs(table):
    Path("bulk").mkdir()
    for name in table.index[:3]:
        table.loc[name].to_csv(f"bulk/{name}.txt", sep="\t", header=False)
    anndata.AnnData(table).write_h5ad("bulk/all.h5ad")
    with pytest.warns(MPLNFAWarning, match="not read as samples"):
        np.testing.assert_array_equal(open_counts("bulk"), table[:3])
    for layer in ("spliced", "unspliced"):
        write_10x(f"velocity/{layer}.", table[:5])
    with pytest.raises(InputError, match="several matrices"):
        open_counts("velocity")
    write_10x("run/filtered_feature_bc_matrix/", table[:5])
    anndata.AnnData(table).write_h5ad("run/processed.h5ad")
    with pytest.warns(MPLNFAWarning, match="and not 'processed.h5ad'"):
        np.testing.assert_array_equal(open_counts("run"), table[:5])


def test_recurring_barcodes_stay_apart_and_each_source_can_be_annotated(table):
    a, b = anndata.AnnData(table[:200]), anndata.AnnData(table[200:].set_axis(table.index[190:390]))
    with pytest.warns(MPLNFAWarning, match="'s190' are in several sources"):
        fit = MPLNFA().fit({"a": a, "b": b})
    assert list(fit.observations_[[190, 200]]) == ["a_s190", "b_s190"]
    fit.annotate(b)
    np.testing.assert_array_equal(b.obs["mplnfa"].astype(int), fit.labels_[200:])


def test_features_that_a_source_lacks_are_left_out_aloud(table):
    with pytest.warns(MPLNFAWarning, match=r"2 features that some source lacks .*'f11', 'f0'"):
        joined = open_counts([table.iloc[:9, 1:], table.iloc[9:, :-1]])
    np.testing.assert_array_equal(joined, table.iloc[:, 1:-1])
    with pytest.raises(InputError, match="0 features in common"):
        open_counts([table, table.add_prefix("other")])
    with pytest.raises(InputError, match="some have no names"):
        open_counts([table, table.to_numpy()])


def test_sources_are_matched_by_symbol_where_ids_differ(table):
    write_10x("a/", table[:9].add_prefix("id"), symbols=table.columns)
    with pytest.warns(MPLNFAWarning, match="matched by symbol"):
        np.testing.assert_array_equal(open_counts(["a", table.iloc[9:, ::-1]]), table)


def test_a_bad_source_is_named(table):
    write_10x("a/", table)
    with pytest.raises(InputError, match="In the source 'b': There is no file"):
        open_counts(["a", "b"])
    with pytest.raises(InputError, match="twice"):
        open_counts(["a", "./a/"])
    with pytest.raises(InputError, match="does not apply to any of the sources"):
        open_counts(["a", table], layer="counts")


def test_tables_beyond_the_clients_room_are_left_to_tasks(table, monkeypatch):
    monkeypatch.setattr(reading, "_ROOM", 0)
    table[:9].to_csv("a.csv")
    table[9:].to_csv("b.csv")
    joined = open_counts(["a.csv", "b.csv"])
    (table[9:] + 1).to_csv("b.csv")
    np.testing.assert_array_equal(joined[9:], table[9:] + 1)


@pytest.mark.parametrize(("budget", "is_kept"), [(100_000, True), (2000, False)])
def test_sparse_counts_are_checked_and_kept_in_one_reading(reads, budget, is_kept):
    values = np.random.default_rng(0).poisson(0.02, (600, 500))
    wide = pd.DataFrame(values).rename(index="c{}".format, columns="g{}".format)
    for run in range(12):
        write_10x(f"study/{run}/", wide[50 * run : 50 * (run + 1)])
    counts = read_study("study")
    assert not reads
    with Threads() as backend, dask.config.set({"mplnfa.block-entries": 800}):
        checked = CheckedCounts.of(counts, backend, budget)
        assert len(reads) == len(set(reads)) == 12
        np.testing.assert_array_equal(checked.summary.totals, values.sum(axis=1))
        blocks = scipy.sparse.vstack(list(checked.blocks.stream()))
    np.testing.assert_array_equal(blocks.toarray(), values)
    assert (len(reads) == 12) == is_kept


@pytest.mark.slow
def test_the_commands_take_a_study(cohort, table, reads):
    write_10x("study/a/", table[:200])
    cells = anndata.AnnData(table[200:], pd.DataFrame({"sex": ["f", "m"] * 100}, table.index[200:]))
    cells.write_h5ad("study/b.h5ad")
    adjust = ["--covariates", "source", "--sample-size", "32", *HERE]
    assert main(["cluster", "study/a", "study/b.h5ad", "--out", "out", *adjust]) == 0
    assert len(reads) == 1
    fit = load("out")
    assert list(fit.coefficients_) == ["source[b]"]

    assert main(["convert", "study/a", "study/b.h5ad", "all.zarr"]) == 0
    stored = read_study("all.zarr").table
    assert stored["sex"].isna().tolist() == [True] * 200 + [False] * 200
    again = MPLNFA().fit("all.zarr", covariates=["source"])
    assert list(again.coefficients_) == ["source[b]"]
    assert adjusted_rand_score(cohort["true_cluster"], again.labels_) > 0.95

    assert main(["predict", "out", "study", "--out", "new", "--workers", "0"]) == 0
    np.testing.assert_array_equal(pd.read_csv("new/labels.csv")["cluster"], fit.labels_)
    np.testing.assert_array_equal(fit.predict("study/b.h5ad"), fit.labels_[200:])
    np.testing.assert_array_equal(fit.predict({"b": cells}), fit.labels_[200:])
    with pytest.raises(InputError, match="Say which source"):
        fit.predict(cells)


@pytest.mark.slow
def test_shards_of_a_study_with_a_row_of_samples_for_each_source(table):
    table[:200].to_csv("a.csv")
    table[200:].to_csv("b.csv")
    Path("donors.csv").write_text("donor,sex\nb,m\na,f\n")
    grid = ["--clusters", "3", "--factors", "1", "--models", "CCC", "--shard", "0/1"]
    adjust = ["--samples", "donors.csv", "--covariates", "sex"]
    assert main(["fit", "a.csv", "b.csv", "--out", "out", *grid, *adjust, *HERE]) == 0
    assert main(["merge", "out", *HERE]) == 0
    assert list(load("out").to_xarray()["sample_column_0"].values) == ["f"] * 200 + ["m"] * 200
    assert main(["convert", "a.csv", "b.csv", "dense.zarr"]) == 0
    assert list(read_study("dense.zarr").table["source"]) == ["a"] * 200 + ["b"] * 200


@pytest.mark.slow
def test_workers_read_the_runs_and_keep_them(table, client, reads):
    for run in range(8):
        write_10x(f"study/{run}/", table[50 * run : 50 * (run + 1)])
    with Cluster(client) as backend, dask.config.set({"mplnfa.block-entries": 300}):
        checked = CheckedCounts.of(read_study("study"), backend, 7 * table.size)
        Path("study").rename("gone")
        blocks = scipy.sparse.vstack(list(checked.blocks.stream()))
    np.testing.assert_array_equal(blocks.toarray(), table)
    assert not reads


@pytest.mark.parametrize("width", [255, 256, 257, 65_535, 65_536, 65_537])
def test_kept_counts_keep_their_last_column(width):
    values = scipy.sparse.csr_matrix(([300, 2], ([0, 2], [width - 1, width - 2])), (3, width))
    with Threads() as backend:
        checked = CheckedCounts.of(read_study(values), backend, 1e9)
        assert (scipy.sparse.vstack(list(checked.blocks.stream())) != values).nnz == 0
    assert checked.summary.feature_totals[-3:].tolist() == [0, 2, 300]
