"""Markers, against dense formulas and planted changes."""

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from mplnfa_dask import MPLNFA, load
from mplnfa_dask.cli import main
from mplnfa_dask.clustering.tree import Tree
from mplnfa_dask.inference.rows import Rows
from mplnfa_dask.io.read import read_counts
from mplnfa_dask.parallel import open_backend
from mplnfa_dask.pipeline import summaries
from mplnfa_dask.pipeline.summaries import SumPlan, find_markers, sum_rows
from mplnfa_dask.preprocessing.prepare import prepare_training
from mplnfa_dask.storage.layout import variables
from mplnfa_dask.storage.stored_tree import markers_of


def markers(counts, labels, n_clusters, offsets=None, covariates=None, normalize="none"):
    with open_backend() as backend:
        data = prepare_training(
            read_counts(counts), backend, offsets, covariates, normalize, "observation", 3
        )
        found = find_markers(data, np.asarray(labels), Tree.flat(n_clusters))
    return markers_of(xr.Dataset(variables(**found))).set_index(["cluster", "feature"]).sort_index()


@pytest.mark.parametrize("shape", [(90, 1), (1, 7), (90, 7)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_statistics_follow_the_dense_formulas(form, shape):
    rng = np.random.default_rng(0)
    labels, offsets = rng.integers(3, size=90), rng.normal(2, 0.5, shape)
    counts = rng.poisson(rng.gamma(1, 2, (3, 7))[labels])
    with dask.config.set({"mplnfa.block-entries": 20}):
        found = markers(form(counts), labels, 3, offsets[:, 0] if shape[1] == 1 else offsets)
    logs = np.log1p(counts * np.exp(offsets.mean() - offsets))
    groups = [logs[labels == g] for g in range(3)]
    pooled = sum(len(group) * group.var(axis=0) for group in groups) / 87
    variances = [group.var(axis=0) + pooled / len(group) for group in groups]
    for g, own in enumerate(groups):
        effects = [
            (own.mean(axis=0) - groups[h].mean(axis=0))
            / np.sqrt((variances[g] + variances[h]) / 2 + 0.01)
            for h in {0, 1, 2} - {g}
        ]
        inside, outside = (np.expm1(x.mean(axis=0)) for x in (own, logs[labels != g]))
        half = 0.5 / min(len(own), 90 - len(own))
        expected = {
            "effect_size": np.min(effects, axis=0),
            "log2_fold_change": np.log2((inside + half) / (outside + half)),
            "typical_count": inside,
            "detected_inside": (counts[labels == g] > 0).mean(axis=0),
            "detected_outside": (counts[labels != g] > 0).mean(axis=0),
        }
        for name, values in expected.items():
            np.testing.assert_allclose(found.loc[g, name], values, atol=1e-5, err_msg=name)
        assert found.loc[g].sort_values("rank")["score"].round(6).is_monotonic_decreasing
        assert sorted(found.loc[g, "rank"]) == list(range(1, 8))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_the_sums_of_leaves_outgrow_the_type_of_the_counts(form):
    rng = np.random.default_rng(0)
    counts, leaves = rng.integers(256, size=(90, 7), dtype=np.uint8), rng.integers(3, size=90)
    plan = SumPlan(Tree.flat(4), 1, 0.0, None, np.int32)
    sums = sum_rows(Rows(form(counts), (), np.empty((90, 0))), leaves, None, plan)
    expected = [counts[leaves == leaf].sum(axis=0) for leaf in range(4)]
    np.testing.assert_array_equal(sums.node_counts, expected)


def test_a_batch_effect_makes_no_marker_once_it_is_adjusted_for():
    rng = np.random.default_rng(1)
    labels = rng.integers(2, size=2000)
    batch = rng.random(2000) < np.where(labels, 0.85, 0.15)
    rates = np.full((2000, 12), 40.0)
    rates[:, :3] *= rng.lognormal(0, 3, (2000, 3))  # the only features that are fitted
    rates[:, 10] *= np.where(labels, 4, 1) * rng.lognormal(0, 0.8, 2000)
    rates[:, 11] *= np.where(batch, 16, 1)
    counts = rng.poisson(rates)
    assert markers(counts, labels, 2).loc[(1, 11), "rank"] == 1
    adjusted = markers(counts, labels, 2, covariates=pd.DataFrame({"batch": batch})).loc[1]
    assert adjusted.loc[10, "rank"] == 1
    assert adjusted.loc[[10, 11], "log2_fold_change"].tolist() == pytest.approx([2, 0], abs=0.15)
    confounded = markers(counts, labels, 2, covariates=pd.DataFrame({"batch": labels}))
    pd.testing.assert_frame_equal(confounded, markers(counts, labels, 2))


def test_lone_rows_and_empty_clusters_hide_no_markers():
    labels = np.repeat([0, 1, 3], [40, 40, 1])
    rates = np.array([[30, 3, 3, 3, 0], [3, 30, 3, 3, 0], [0] * 5, [90, 90, 3, 900, 0]])
    counts = np.random.default_rng(2).poisson(rates[labels])
    found = markers(counts, labels, 5)
    assert found.index[found["rank"] == 1].tolist() == [(0, 0), (1, 1), (3, 3)]
    assert found.loc[(0, 0), "effect_size"] > 3
    assert np.isfinite(found.drop(columns="symbol")).all(axis=None)
    assert not found.xs(4, level="feature")[["log2_fold_change", "score"]].any(axis=None)
    assert markers(counts, np.zeros(81, int), 1).empty
    assert len(markers(counts[[0, 80]], [0, 1], 2)) == 10


def test_fit_writes_the_table_that_the_estimator_has(table, tmp_path):
    table.rename(columns={"f1": '=1,"x"'}).to_csv(tmp_path / "counts.csv")
    flags = "--clusters 3 --factors 1 --models CCU --top-features 8 --workers 0 --no-report --quiet"
    assert main(["fit", str(tmp_path / "counts.csv"), "--out", str(tmp_path), *flags.split()]) == 0
    fit, written = load(tmp_path), pd.read_csv(tmp_path / "markers.csv")
    assert list(written)[:5] == ["cluster", "feature", "symbol", "rank", "log2_fold_change"]
    assert written["rank"].tolist() == list(range(1, 13)) * 3
    expected = fit.markers_.replace('=1,"x"', '\'=1,"x"')
    pd.testing.assert_frame_equal(written, expected, check_dtype=False, atol=1e-4)
    clusters = pd.read_csv(tmp_path / "clusters.csv")
    assert list(clusters) == ["cluster", "name", "size", "stability"]
    assert clusters["size"].tolist() == np.bincount(fit.labels_).tolist()
    assert clusters["stability"].isna().all()
    assert not hasattr(MPLNFA(), "markers_")


def test_blood_cells_have_their_textbook_markers(shared):
    adata = pytest.importorskip("anndata").read_h5ad(shared / "data/pbmc/pbmc.h5ad")
    labels, types = pd.factorize(adata.obs["subpop"])
    found = markers(adata.X, labels, 5, normalize="total").query("rank <= 10").reset_index()
    symbols = pd.Series(adata.var["symbol"].to_numpy(object)[found["feature"]])
    tops = symbols.groupby(types.to_numpy(object)[found["cluster"]]).agg(set)
    assert tops["B cell"] >= {"CD79A", "MS4A1"}
    assert tops["T cell"] >= {"CD3D", "CD3E"}
    assert tops["NK cell"] >= {"GNLY", "NKG7"}
    assert tops["CD14+"] >= {"LYZ", "S100A8"}
    assert symbols.str.match(r"RP[LS]\d").sum() <= 3


@pytest.mark.parametrize("is_confounded", [False, True])
def test_the_slopes_of_many_terms_are_those_of_the_dense_solution(monkeypatch, is_confounded):
    rng = np.random.default_rng(0)
    donors = rng.integers(40, size=4000)
    clusters = donors % 3 if is_confounded else rng.integers(3, size=4000)
    # The second covariate is nested in the first.
    terms = np.column_stack([np.eye(40)[donors, 1:], donors > 19, rng.normal(5, 2, 4000)])
    members, values = np.eye(3)[clusters], rng.normal(terms @ rng.normal(size=(41, 6)))
    between = members.T @ terms / np.sqrt(members.sum(axis=0))[:, None]
    products = terms.T @ (values - members @ np.linalg.lstsq(members, values)[0])
    inputs = scipy.sparse.csr_matrix(terms.T @ terms), between, terms.std(axis=0), products
    dense = summaries._slopes(*inputs)
    monkeypatch.setattr(summaries, "_MAX_DENSE_TERMS", 0)
    np.testing.assert_allclose(summaries._slopes(*inputs), dense, atol=2e-3)
