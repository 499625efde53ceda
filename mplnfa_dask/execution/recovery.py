"""Run tasks again that Dask gave up on because workers died around them.

When several workers die at once, the scheduler notices them one by one, and hands each one's tasks
to the next. After four it blames the task. Only a task that is blamed again and again, with time
for the dead to be noticed in between, is really the cause.
"""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import distributed
from dask.typing import Key
from dask.utils import key_split

from mplnfa_dask.errors import ClusterError
from mplnfa_dask.execution.calls import answer_to, seconds_to_answer

_MAX_PARDONS = 3
_SECONDS_TO_SETTLE = 1.0


class Recovery:
    """Its methods run in the client's event loop."""

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        self._victims: defaultdict[Key, set[str]] = defaultdict(set)

    async def gather(self, future: distributed.Future) -> Any:
        while True:
            try:
                return await self._client.gather(future, asynchronous=True)
            except distributed.KilledWorker as error:
                self._blame(error)
            await asyncio.sleep(_SECONDS_TO_SETTLE)
            retry = self._client.run_on_scheduler(_retry, [future.key])
            await answer_to(retry, seconds_to_answer(has_work=True))

    def _blame(self, error: distributed.KilledWorker) -> None:
        # Every future that depends on the task reports the same death.
        victims = self._victims[error.task]
        victims.add(error.last_worker.server_id)
        if len(victims) > _MAX_PARDONS:
            raise ClusterError(
                f"The task {key_split(error.task)!r} was tried on "
                f"{error.allowed_failures + len(victims)} workers, and each of them died, the "
                f"last at {error.last_worker.address}. Their logs say why. If they ran out of "
                "memory, give each more (--memory-limit). With checkpoints, the run resumes."
            ) from None


def _retry(keys: Sequence[Key], dask_scheduler: Any) -> None:
    # Client.retry would restart a task that another future's retry has already set going, and
    # fails on any task in between for which the client holds no future.
    tasks = dask_scheduler.tasks
    dask_scheduler.stimulus_retry([k for k in keys if k in tasks and tasks[k].state == "erred"])
