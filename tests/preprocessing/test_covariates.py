import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from mplnfa_dask import MPLNFA, InputError, load
from mplnfa_dask.model.draws import draw_counts, draw_parameters
from mplnfa_dask.model.family import MODELS, Candidate
from mplnfa_dask.preprocessing.covariates import Coding
from tests.dense import dense_elbo


def batched_cohort(n, d, model="UUU"):
    """Four batches whose effects exceed the clusters', and an effect of age in years."""
    rng = np.random.default_rng(0)
    truth = draw_parameters(Candidate(3, 2, model), np.ones(3) / 3, rng.normal(2, 0.7, (3, d)), rng)
    labels, batch, age = rng.integers(3, size=n), rng.integers(4, size=n), rng.normal(60, 10, n)
    by_batch, per_year = rng.normal(0, 1.2, (4, d)), rng.normal(0, 0.03, d)
    counts = draw_counts(truth, labels, by_batch[batch] + np.outer(age - 60, per_year), rng)
    covariates = pd.DataFrame({"batch": np.array(list("abcd"))[batch], "age": age})
    return counts, covariates, labels, np.c_[(by_batch[1:] - by_batch[0]).T, per_year]


@pytest.fixture(scope="module")
def small():
    return batched_cohort(300, 8)[:2]


@pytest.fixture(scope="module")
def fit(small):
    return MPLNFA().fit(small[0], covariates=small[1])


def test_adjusting_finds_clusters_and_effects_where_not_adjusting_finds_batches():
    counts, covariates, labels, effects = batched_cohort(3000, 40)
    fit = MPLNFA(3, 2).fit(counts, covariates=covariates)
    assert adjusted_rand_score(labels, fit.labels_) > 0.95
    assert list(fit.coefficients_) == ["batch[b]", "batch[c]", "batch[d]", "age"]
    errors = np.sqrt(np.square(fit.coefficients_ - effects).mean())
    assert (errors < 0.06 * effects.std(axis=0)).all()

    # A second factor could take up the batches, and the best optimum then mixes both.
    unadjusted = MPLNFA(3, 1).fit(counts)
    assert adjusted_rand_score(labels, unadjusted.labels_) < 0.05
    assert adjusted_rand_score(covariates["batch"], unadjusted.labels_) > 0.6
    assert fit.n_parameters_ == Candidate(3, 2, "UUU").n_parameters(40) + 40 * 4


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_elbo_is_the_dense_formula_in_the_users_units(small, model):
    counts, covariates = small
    fit = MPLNFA(3, 2, model, n_init=2).fit(counts, covariates=covariates)
    terms = np.c_[pd.get_dummies(covariates["batch"], drop_first=True), covariates["age"]]
    offsets = terms.astype(float) @ fit.coefficients_.to_numpy().T
    assert fit.elbo_ == pytest.approx(dense_elbo(counts, offsets, fit), rel=1e-8)
    assert fit.converged_


@pytest.mark.slow
def test_chunked_and_in_process_fits_agree(small, client):
    counts, covariates = small
    local = MPLNFA(sample_size=150).fit(counts, covariates=covariates)
    with dask.config.set({"mplnfa.block-entries": 400}):
        chunked = MPLNFA(sample_size=150, client=client).fit(counts, covariates=covariates)
    assert chunked.elbo_ == pytest.approx(local.elbo_, rel=1e-9)
    pd.testing.assert_frame_equal(chunked.coefficients_, local.coefficients_, atol=1e-6)


def test_the_coding_is_saved_and_applies_to_a_batch_of_one_level(small, fit, tmp_path):
    counts, covariates = small
    fit.save(tmp_path / "fit.zarr")
    rows = (covariates["batch"] == "c").to_numpy()
    predicted = load(tmp_path / "fit.zarr").predict(counts[rows], covariates=covariates[rows])
    np.testing.assert_array_equal(predicted, fit.labels_[rows])


def test_numbered_batches_and_plain_arrays(small, fit):
    counts, covariates = small
    numbers = covariates.assign(batch=covariates["batch"].map(ord))
    marked = MPLNFA().fit(counts, covariates=numbers.astype({"batch": "category"}))
    assert marked.elbo_ == pytest.approx(fit.elbo_, rel=1e-12)
    np.testing.assert_array_equal(marked.predict(counts, None, numbers.astype(float)), fit.labels_)
    plain = MPLNFA().fit(counts, covariates=numbers.to_numpy())
    assert list(plain.coefficients_) == ["x0", "x1"]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda c: 1.0, "'extra' has the same value"),
        (lambda c: "x", "'extra' has the same value"),
        (lambda c: c["age"] * 12 + 3, "'extra' is collinear with 'age'"),
        (lambda c: c["batch"].isin(["a", "b"]), "'extra' is collinear with 'batch'"),
        (lambda c: c["age"].where(c.index != 4) ** 2, "'extra' is missing for '4'"),
        (lambda c: c["batch"].where(c.index != 4), "'extra' is missing for '4'"),
        (lambda c: c.index.astype(str), "'extra' has 300 levels"),
        (lambda c: pd.to_datetime(c.index), "'extra' has type datetime"),
    ],
)
def test_unusable_columns_are_named(small, extra, message):
    with pytest.raises(InputError, match=message):
        MPLNFA().fit(small[0], covariates=small[1].assign(extra=extra))


def test_prediction_needs_the_training_covariates(small, fit):
    counts, covariates = small
    with pytest.raises(InputError, match="'batch' has the level 'e', which the model has not seen"):
        fit.predict(counts, covariates=covariates.replace("a", "e"))
    with pytest.raises(InputError, match="lack 'batch', 'age'"):
        fit.predict(counts)
    with pytest.raises(InputError, match="has 5 rows"):
        fit.predict(counts, covariates=covariates[:5])


def test_aecm_refuses_covariates(small):
    with pytest.raises(InputError, match=r"'aecm'.*no covariates"):
        MPLNFA(method="aecm").fit(small[0], covariates=small[1])


def test_millions_of_rows_are_coded_in_a_few_bytes_each():
    # So many rows outweigh the hash table of 20 MB with which pandas starts.
    turns = np.resize(np.int8([0, 1, 2]), n := 6_000_000)
    donors = pd.Categorical.from_codes(2 * turns, ["e", "unused", "c", "nor this", "a"])
    table = pd.DataFrame({"donor": donors})
    tracemalloc.start()
    try:
        codes = (coding := Coding.learn(table)).encode(table, table.index)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert coding.columns[0].levels == ("e", "c", "a")
    assert np.array_equal(codes[:, 0], turns)
    assert peak < 8 * n
