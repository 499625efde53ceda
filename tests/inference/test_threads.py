import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sklearn.cluster  # noqa: F401  It loads an OpenMP library.
from threadpoolctl import ThreadpoolController

from mplnfa_dask import simulate
from mplnfa_dask.clustering.division import Search, divide
from mplnfa_dask.inference import threads
from mplnfa_dask.inference.rows import Rows
from mplnfa_dask.storage.checkpoints import of_division


# OpenMP's limit is each thread's own, and so stands in for MKL's.
@pytest.mark.parametrize("user_api", ["blas", "openmp"])
@pytest.mark.parametrize("caller_leaves_first", [True, False])
def test_the_users_limit_gives_way_and_comes_back(monkeypatch, user_api, caller_leaves_first):
    libraries = ThreadpoolController().select(user_api=user_api)
    monkeypatch.setattr(threads, "_pools", lambda _: libraries)
    has_entered, may_leave = threading.Event(), threading.Event()

    def limits():
        return {library.num_threads for library in libraries.lib_controllers}

    def task():
        if user_api == "openmp":
            libraries.limit(limits=2)
        with threads.single_threaded():
            has_entered.set()
            assert may_leave.wait(60)
            return limits()

    before = limits()
    with libraries.limit(limits=3), ThreadPoolExecutor(1) as pool:
        with threads.single_threaded():
            inside = pool.submit(task)
            assert has_entered.wait(60)
            assert limits() == {1}
            if not caller_leaves_first:
                may_leave.set()
                inside.result()
        may_leave.set()
        assert inside.result() == {1}
        assert limits() == {3}
        assert pool.submit(task).result() == {1}
        assert limits() == {3}
    assert limits() == before


def test_helpers_work_beside_the_task_and_keep_the_order():
    meeting = threading.Barrier(3, timeout=30)

    def square(number):
        meeting.wait()
        return number**2

    assert threads.with_helpers(3, threads.side_by_side, square, [1, 2, 3]) == [1, 4, 9]


def test_a_helper_that_fails_fails_the_task_and_leaves_no_thread():
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        threads.with_helpers(2, threads.side_by_side, lambda x: 1 / x, [2, 1, 0])
    assert threading.active_count() <= before
    assert threads.side_by_side(abs, [-1, 2]) == [1, 2]


@pytest.mark.parametrize(("length", "step"), [(0, 1), (2, 1), (64, 64), (130, 64), (23, 4)])
def test_parts_cover_their_range_once(length, step):
    parts = []
    threads.with_helpers(
        5, lambda: threads.in_parts(lambda *x: parts.append(range(*x)), length, step=step)
    )
    assert sorted(number for part in parts for number in part) == [*range(length)]
    assert all(part and part.start % step == 0 for part in parts)


@pytest.mark.slow
def test_a_search_is_the_same_to_the_last_bit_with_any_number_of_helpers():
    counts = simulate(n_observations=1001, n_features=522, random_state=0)["counts"].values
    rows = Rows(counts, (np.log(counts.mean(axis=1, keepdims=True)),), np.empty((1001, 0)))
    inputs = Search((), 0, n_features=431), rows, np.arange(1001) % 7 == 0
    alone, *helped = (of_division(threads.with_helpers(n, divide, *inputs)) for n in (1, 2, 7))
    for found in helped:
        np.testing.assert_equal(found, alone)
