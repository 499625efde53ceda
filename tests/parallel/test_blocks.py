import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from mplnfa_dask.parallel.backend import Threads
from mplnfa_dask.parallel.blocks import Blocks, choose_bounds
from mplnfa_dask.support.counts import to_dense
from tests.helpers import chunkings


@given(chunkings(200), chunkings(6), st.integers(6, 600), st.booleans())
def test_any_chunks_become_the_rows_in_order(row_chunks, column_chunks, entries, is_sparse):
    values = np.arange(1200).reshape(200, 6) % 7
    matrix = da.from_array(values, chunks=(row_chunks, column_chunks))
    if is_sparse:
        matrix = matrix.map_blocks(scipy.sparse.csc_matrix, meta=scipy.sparse.csc_matrix((0, 0)))
    with dask.config.set({"mplnfa.block-entries": entries}), Threads() as backend:
        blocks = Blocks.of(matrix, backend)
        assert all(scipy.sparse.issparse(block) == is_sparse for block in blocks.stream())
        # Stacking is not commutative, so this also checks the order within the tree.
        stacked = blocks.map("dense", to_dense).reduce(lambda a, b: np.vstack([a, b]))
    np.testing.assert_array_equal(stacked, values)


def test_tiny_and_huge_chunks_become_blocks_of_a_useful_size():
    for rows in (7, 10_000, 1_000_000):
        sizes = np.diff(choose_bounds(da.zeros((1_000_000, 200), chunks=(rows, 200))))
        assert sizes[:-1].min() >= 7500
        assert sizes.max() <= 15_000


def test_steps_on_a_block_are_one_task():
    values = np.arange(1200).reshape(200, 6)
    with dask.config.set({"mplnfa.block-entries": 300}), Threads() as backend:
        kept = Blocks.of(da.from_array(values, chunks=(50, 6)), backend).keep()
        last = kept.map("a", np.negative).map("b", np.add, kept.alongside(values[:, :1]))
        assert [last.graph[key].dependencies for key in last.keys] == [{key} for key in kept.keys]
        np.testing.assert_array_equal(np.vstack(list(last.stream())), values[:, :1] - values)


def test_threads_keep_within_the_memory_of_their_container(tmp_path, monkeypatch):
    monkeypatch.setattr("mplnfa_dask.support.memory._CONTROL_GROUPS", tmp_path)
    (tmp_path / "memory.max").write_text("max\n")
    with Threads() as unlimited:
        (tmp_path / "memory.high").write_text("123456\n")
        with Threads() as limited:
            assert unlimited.memory > limited.memory == 123456


def test_threads_heed_the_limit_of_a_batch_job_as_dask_does(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda _: (1000, 654321))
    with Threads() as backend:
        assert backend.memory == distributed.system.memory_limit() == 654321
