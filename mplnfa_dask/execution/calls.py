"""Calls to a scheduler, with a limit and a message. Dask's own wait for an answer without end."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future as Outcome
from concurrent.futures import wait
from time import monotonic
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed.comm import CommClosedError

from mplnfa_dask.errors import ClusterError

_SETTING = "distributed.comm.timeouts.connect"
# A scheduler may be silent for minutes while it takes in a large graph.
_PATIENCE_WITH_WORK = 10
_TICK_SECONDS = 0.2


def seconds_to_answer(*, has_work: bool = False) -> float:
    """Return how long a scheduler or a worker may be silent."""
    return parse_timedelta(dask.config.get(_SETTING)) * (_PATIENCE_WITH_WORK if has_work else 1)


def silent_scheduler(seconds: float) -> ClusterError:
    """Return the error for a scheduler that has been silent for so long."""
    return ClusterError(
        f"The scheduler did not answer within {seconds:g} s. Check that it runs, and the network, "
        f"or raise Dask's setting {_SETTING}. With checkpoints, the run resumes."
    )


async def answer_to(call: Awaitable, seconds: float) -> Any:
    """Await a call in the client's event loop. A closed connection is left to the caller."""
    try:
        return await asyncio.wait_for(call, seconds)
    except TimeoutError:
        raise silent_scheduler(seconds) from None
    except CommClosedError:
        raise
    except Exception as error:
        raise _failed(error) from error


def within(seconds: float, call: Callable[[], Any]) -> Any:
    """Make one of the client's blocking calls, on a thread that can be left behind."""
    outcome: Outcome = Outcome()

    def work() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    deadline = monotonic() + seconds
    while not wait([outcome], _TICK_SECONDS).done:
        if monotonic() > deadline:
            raise silent_scheduler(seconds)
    if error := outcome.exception():
        raise _failed(error) from error
    return outcome.result()


def _failed(error: BaseException) -> ClusterError:
    return ClusterError(
        f"A call to the scheduler failed ({type(error).__name__}: {error}). Check its log, and "
        "that it has the same version of Dask as this process."
    )
