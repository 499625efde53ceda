import warnings

import anndata
import numpy as np
import pandas as pd
import pytest

from mplnfa_dask.errors import MPLNFAWarning


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    """A warning that a test does not expect is a false alarm for some user."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", MPLNFAWarning)
        yield


@pytest.fixture(autouse=True)
def anndata_writes_any_strings():
    """With pandas 3, AnnData writes its default names only if it is allowed to."""
    with anndata.settings.override(allow_write_nullable_strings=True):
        yield


@pytest.fixture
def frame():
    """Counts with zeros, a large value, and names that a careless reader would change."""
    values = np.random.default_rng(0).poisson(1.5, (7, 5))
    values[2, 3] = 100_000
    observations = ["007", "NA", "1e3", "Zoë 1", "s5", "s6", "s7"]
    return pd.DataFrame(values, observations, ["f1", "NA", "010", "f 4", "f5"])


@pytest.fixture
def assert_same():
    """Compare the values of `Counts` with a DataFrame's, and the names unless told not to."""

    def check(counts, expected, names=True):
        np.testing.assert_array_equal(counts.to_xarray().values, expected.to_numpy())
        if names:
            assert list(counts.observations) == list(expected.index)
            assert list(counts.features) == list(expected.columns)

    return check


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes, and return the path."""

    def save(content, name="counts.txt"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
