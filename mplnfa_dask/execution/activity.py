"""Ask a scheduler why some tasks have not finished."""

from collections.abc import Sequence
from typing import Any

from dask.typing import Key

from mplnfa_dask.errors import first_few
from mplnfa_dask.execution.waiting import Activity


def find_activity(keys: Sequence[Key], dask_scheduler: Any) -> Activity:
    """Run on the scheduler, and look at `keys` and all that they still need."""
    stack = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
    unfinished = set()
    while stack:
        if (task := stack.pop()) not in unfinished and task.state != "memory":
            unfinished.add(task)
            stack.extend(task.dependencies)
    workers = list(dask_scheduler.workers.values())
    paused = [worker for worker in workers if worker.status.name == "paused"]
    assigned = [task for task in unfinished if task.processing_on]
    running = [task for task in assigned if task.processing_on not in paused]
    mark = hash(frozenset(task.key for task in unfinished))

    if not workers:
        return Activity("a worker: the cluster has none. Check their logs and the queue", mark)
    if running:
        names = first_few(sorted({task.prefix.name for task in running}))
        places = first_few(sorted({task.processing_on.address for task in running}), 3)
        return Activity(f"the tasks {names} on {places}", mark, is_blocked=False)
    if unfinished and paused and (assigned or len(paused) == len(workers)):
        places = first_few((worker.address for worker in paused), 3)
        return Activity(
            f"{places}, which Dask has paused for being short of memory. Give each worker more "
            "(--memory-limit), or start others",
            mark,
        )
    if unfinished:
        return Activity("a free thread: the workers are busy with other work", mark, False)
    return Activity("the workers to answer", mark, is_blocked=False)
