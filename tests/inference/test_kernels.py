import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy.special import gammaln

from mplnfa_dask.inference.kernels import compile as compiling
from mplnfa_dask.inference.kernels import lane_math
from mplnfa_dask.inference.kernels.bounds import row_constants
from mplnfa_dask.inference.kernels.simd import LANES, load, store


def applied(function, values):
    @numba.njit
    def apply(rows):
        for row in range(len(rows)):
            store(rows, row, function(load(rows, row)))
        return rows

    return apply(values.reshape(-1, LANES).copy()).ravel()


def test_elementary_functions_match_numpy():
    powers = np.linspace(-40, 40, 4096)
    np.testing.assert_allclose(applied(lane_math.exp, powers), np.exp(powers), rtol=3e-14)
    np.testing.assert_allclose(applied(lane_math.log, np.exp(15 * powers)), 15 * powers, rtol=1e-14)
    inverses = applied(lane_math.reciprocal, np.exp(powers))
    np.testing.assert_allclose(inverses, 1 / np.exp(powers), rtol=1e-15)


def test_row_constants_match_log_gamma():
    counts = np.array([[0.0], [1], [31], [32], [33], [500], [1e5]])
    logs = np.log(counts + 0.5)
    expected = (counts * logs - counts - gammaln(counts + 1)).ravel()
    np.testing.assert_allclose(row_constants(counts, logs), expected, atol=1e-9)


FIT = """
from mplnfa_dask import MPLNFA, simulate
from mplnfa_dask.inference.kernels.bounds import joint_bounds
from numba.core import event

with event.install_recorder("numba:compile") as recorder:
    fit = MPLNFA(2, 3, "CCC").fit(simulate("setting2", n_observations=200)["counts"])
print(fit.elbo_, len(recorder.buffer))
"""


def fit_in_new_process(**environment):
    done = subprocess.run(
        [sys.executable, "-c", FIT], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    elbo, n_compilations = done.stdout.split()
    return float(elbo), int(n_compilations)


@pytest.fixture(scope="module")
def first_use():
    return fit_in_new_process()


def test_second_use_compiles_nothing(first_use):
    assert fit_in_new_process() == (first_use[0], 0)


def test_any_processor_and_no_writable_cache_give_the_same_fit(first_use, tmp_path):
    (tmp_path / "file").touch()
    elbo, n_compilations = fit_in_new_process(
        NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="", NUMBA_CACHE_DIR=str(tmp_path / "file")
    )
    assert n_compilations > 0
    assert elbo == pytest.approx(first_use[0], rel=1e-6)


def test_unlike_processors_get_their_own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    own = compiling._cache_folder.__wrapped__()
    monkeypatch.setattr(compiling, "CPU_FEATURES", "+sse2")
    assert own.startswith(str(tmp_path))
    assert compiling._cache_folder.__wrapped__() != own
