"""One matrix in every format gives one result."""

import csv
import gzip

import anndata
import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr

from mplnfa_dask.counts import to_dense
from mplnfa_dask.errors import InputError
from mplnfa_dask.io.read import open_counts, read_counts

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Writing zarr v2")

CSR, CSC = scipy.sparse.csr_matrix, scipy.sparse.csc_matrix


def as_anndata(frame, layout=np.asarray):
    obs, var = (pd.DataFrame(index=names.astype(object)) for names in frame.axes)
    return anndata.AnnData(layout(frame.to_numpy()), obs, var)


def as_xarray(frame):
    coords = {"sample": frame.index.to_numpy(object), "gene": frame.columns.to_numpy(object)}
    return xr.DataArray(frame.to_numpy(), coords, name="reads")


def by_gene(frame, heading, **annotations):
    table = pd.concat([pd.DataFrame(annotations, frame.columns), frame.T], axis=1)
    return table.to_csv(sep="\t", index_label=heading)


def write_text(make):
    return lambda frame, path: path.write_bytes(make(frame).encode())


def write_10x_folder(frame, path, version):
    path.mkdir()
    opener, ending = (gzip.open, ".gz") if version == 3 else (open, "")
    with opener(path / f"matrix.mtx{ending}", "wb") as file:
        scipy.io.mmwrite(file, CSR(frame.to_numpy().T))
    kind = "\tGene Expression" if version == 3 else ""
    features = [f"{name}\tsymbol{kind}" for name in frame.columns]
    for name, lines in ("barcodes", frame.index), ("features" if kind else "genes", features):
        with opener(path / f"{name}.tsv{ending}", "wb") as file:
            file.write("\n".join(lines).encode())


def write_10x_h5(frame, path, version):
    matrix = CSC(frame.to_numpy().T)
    with h5py.File(path, "w") as file:
        group = file.create_group("matrix" if version == 3 else "GRCh38")
        for name in "data", "indices", "indptr", "shape":
            group[name] = getattr(matrix, name)
        group["barcodes"] = np.array([name.encode() for name in frame.index])
        group["features/id" if version == 3 else "genes"] = np.array(frame.columns, "S")


def write_xarray_v2(frame, path):
    encoding = {"reads": {"_FillValue": 0, "chunks": (2, 3)}}
    as_xarray(frame).to_dataset().to_zarr(path, zarr_format=2, encoding=encoding)


def write_htseq_folder(frame, path):
    path.mkdir()
    for name, row in frame.iterrows():
        text = row.to_csv(sep="\t", header=False) + "__no_feature\t9\n"
        (path / f"{name}.htseq.counts").write_bytes(text.encode())


QUOTED = csv.QUOTE_NONNUMERIC
TEXT = {
    "csv": lambda f: f.to_csv(index_label="sample"),
    "tsv": lambda f: f.to_csv(sep="\t"),
    "write.csv": lambda f: f.to_csv(quoting=QUOTED),
    "write.table": lambda f: f.to_csv(sep=" ", quoting=QUOTED, index_label=False),
    "write.table-tabs": lambda f: f.to_csv(sep="\t", index_label=False),
    "numbered": lambda f: f.rename_axis("sample").reset_index().to_csv(),
    "names-last": lambda f: f.assign(sample=f.index).to_csv(index=False),
    "featureCounts": lambda f: (
        '# Program:featureCounts v2; Command:"a" "b"\n'
        + by_gene(f, "Geneid", Chr=1, Start="1;5", End=9, Strand="+", Length=8)
    ),
    "htseq": lambda f: by_gene(f, "") + "__no_feature" + "\t3" * len(f) + "\n",
    "gct": lambda f: "#1.2\n5\t7\n" + by_gene(f, "Name", Description="na"),
    "gct-1.3": lambda f: (
        "#1.3\n5\t7\t1\t1\n"
        + by_gene(f, "id", entrez=5).replace("\n", "\ndose\tna" + "\t1" * 7 + "\n", 1)
    ),
    "qiime": lambda f: by_gene(f, "#OTU ID"),
    "qiime-biom": lambda f: (
        "# Constructed from biom file\n"
        + f.T.astype(float).assign(taxonomy="k__A; p__B").to_csv(sep="\t", index_label="#OTU ID")
    ),
    "gene-names": lambda f: by_gene(f, "gene_id", gene_name="ACTB"),
}
STORES = {
    "h5ad-dense": lambda f, p: as_anndata(f).write_h5ad(p),
    "h5ad-csr": lambda f, p: as_anndata(f, CSR).write_h5ad(p, compression="gzip"),
    "h5ad-csc": lambda f, p: as_anndata(f, CSC).write_h5ad(p),
    "anndata-zarr-dense": lambda f, p: as_anndata(f).write_zarr(p),
    "anndata-zarr-csc": lambda f, p: as_anndata(f, CSC).write_zarr(p),
    "xarray-v2": write_xarray_v2,
    "xarray-v3-turned": lambda f, p: as_xarray(f).T.to_zarr(p, zarr_format=3),
    "10x-h5-v2": lambda f, p: write_10x_h5(f, p, 2),
    "10x-h5-v3": lambda f, p: write_10x_h5(f, p, 3),
}
FILES = (
    {name: write_text(make) for name, make in TEXT.items()}
    | STORES
    | {
        "gzip": lambda f, p: f.to_csv(p, compression="gzip"),
        "zip": lambda f, p: f.to_csv(p, compression="zip"),
        "parquet": lambda f, p: f.to_parquet(p),
        "parquet-column": lambda f, p: f.rename_axis("who").reset_index().to_parquet(p),
        "xlsx": lambda f, p: f.to_excel(p, engine="openpyxl", startrow=2, startcol=1),
        "10x-v2": lambda f, p: write_10x_folder(f, p, 2),
        "10x-v3": lambda f, p: write_10x_folder(f, p, 3),
    }
)
NAMED_OBJECTS = {
    "frame": lambda f: f,
    "nullable": lambda f: f.astype("Int64"),
    "arrow": lambda f: f.astype("int64[pyarrow]"),
    "sparse-frame": lambda f: f.astype(pd.SparseDtype(int, 0)),
    "sparse-frame-of-ones": lambda f: f.astype(pd.SparseDtype(int, 1)),
    "names-in-column": lambda f: f.reset_index(),
    "data-array": lambda f: as_xarray(f).T,
    "dataset": lambda f: as_xarray(f).chunk(2).to_dataset(),
    "anndata": as_anndata,
    "anndata-csc": lambda f: as_anndata(f, CSC),
    "anndata-view": lambda f: as_anndata(pd.concat([f, f[:1].add_prefix("x", axis=0)]), CSR)[:7],
}
ARRAYS = {
    "numpy": np.asarray,
    "list": np.ndarray.tolist,
    "big-endian": lambda a: a.astype(">i4"),
    "object": lambda a: a.astype(object),
    "coo": scipy.sparse.coo_array,
    "lil": scipy.sparse.lil_matrix,
    "dask": lambda a: da.from_array(a, (3, 2)),
    "dask-csc": lambda a: da.from_array(a, (3, 2)).map_blocks(CSC),
    "zarr": lambda a: zarr.array(a, chunks=(2, 2)),
}


@pytest.fixture(autouse=True)
def several_blocks():
    with dask.config.set({"mplnfa.block-entries": 10}):
        yield


@pytest.mark.parametrize("name", FILES)
def test_every_file_gives_one_result(name, frame, tmp_path, assert_same):
    FILES[name](frame, tmp_path / "counts")
    assert_same(read_counts(tmp_path / "counts"), frame)


def test_folder_of_samples_gives_the_same_result(frame, tmp_path, assert_same):
    write_htseq_folder(frame, tmp_path / "counts")
    assert_same(read_counts(tmp_path / "counts"), frame.sort_index())


@pytest.mark.parametrize("name", NAMED_OBJECTS)
def test_every_named_object_gives_one_result(name, frame, assert_same):
    assert_same(read_counts(NAMED_OBJECTS[name](frame)), frame)


@pytest.mark.parametrize("name", ARRAYS)
def test_every_array_gives_one_result_either_way_round(name, frame, assert_same):
    for transpose, expected in (None, frame), (True, frame.T):
        counts = read_counts(ARRAYS[name](frame.to_numpy()), transpose=transpose)
        assert_same(counts, expected, names=False)
        assert isinstance(counts.observations, pd.RangeIndex)
        assert counts.is_sparse == (name in ("coo", "lil", "dask-csc"))
        chunk = counts.matrix.blocks[0, 0].compute()
        assert type(chunk) is (CSR if counts.is_sparse else np.ndarray)


@pytest.mark.parametrize("name", STORES)
def test_stores_are_lazy_and_load_on_workers(name, frame, tmp_path, monkeypatch, client):
    monkeypatch.chdir(tmp_path)
    STORES[name](frame, tmp_path / "counts")
    computations = []
    with dask.config.set(scheduler=lambda *args, **kwargs: computations.append(args)):
        counts = read_counts("counts", round=True)
        open_counts("counts")
    assert not computations
    assert counts.is_sparse == ("cs" in name or "10x" in name)
    np.testing.assert_array_equal(to_dense(client.compute(counts.matrix).result()), frame)


def test_open_objects_load_on_workers(frame, tmp_path, monkeypatch, client):
    monkeypatch.chdir(tmp_path)
    as_anndata(frame, CSR).write_h5ad("sparse.h5ad")
    as_anndata(frame).write_h5ad("dense.h5ad")
    zarr.create_array("bare.zarr", data=frame.to_numpy(), zarr_format=2, fill_value=0)
    backed = [anndata.read_h5ad("sparse.h5ad", "r+"), anndata.read_h5ad("dense.h5ad", "r")]
    for source in [*backed, zarr.open("bare.zarr"), "bare.zarr"]:
        matrix = client.compute(read_counts(source).matrix).result()
        np.testing.assert_array_equal(to_dense(matrix), frame)
    view = read_counts(backed[0][2:5])
    np.testing.assert_array_equal(view.to_xarray(), frame[2:5])
    for adata in backed:
        adata.file.close()


def test_zeros_that_xarray_masked_come_back(frame, tmp_path, assert_same):
    write_xarray_v2(frame, tmp_path / "counts")
    for chunks in None, {}:
        dataset = xr.open_zarr(tmp_path / "counts", chunks=chunks)
        assert dataset["reads"].copy().isnull().any()
        assert_same(read_counts(dataset), frame)


@pytest.mark.parametrize("name", ["gzip", "xlsx", "parquet", "h5ad-csr", "10x-h5-v3", "zip"])
def test_truncated_file_is_bad_input(name, frame, tmp_path):
    path = tmp_path / "counts"
    FILES[name](frame, path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_counts(path)


def test_10x_names_must_fit_the_matrix(frame, tmp_path):
    write_10x_folder(frame, tmp_path / "counts", 2)
    (tmp_path / "counts/barcodes.tsv").write_text("a\nb\n")
    with pytest.raises(InputError, match="5 features and 2 barcodes"):
        read_counts(tmp_path / "counts")
    (tmp_path / "counts/barcodes.tsv").unlink()
    with pytest.raises(InputError, match=r"needs the file barcodes\.tsv"):
        read_counts(tmp_path / "counts")
