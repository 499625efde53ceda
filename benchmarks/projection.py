"""Record a run's tasks, and project its time on any number of workers."""

import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from distributed import Scheduler, SchedulerPlugin


class Done(NamedTuple):
    key: Any
    needs: list[Any]
    asked: float
    ended: float
    seconds: float
    """Of computing."""


class TaskLog(SchedulerPlugin):
    """Dask's own task stream says neither when a task was asked for, nor what it needs."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self.done, self._asked = scheduler, [], {}
        scheduler.add_plugin(self)

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if finish == "waiting":
            self._asked[key] = time.time()
        elif (start, finish) == ("processing", "memory"):
            needs = [task.key for task in self.scheduler.tasks[key].dependencies]
            spans = (span for span in details["startstops"] if span["action"] == "compute")
            seconds = sum(span["stop"] - span["start"] for span in spans)
            self.done.append(Done(key, needs, self._asked[key], time.time(), seconds))


def projected_seconds(
    tasks: Sequence[Done], seconds: float, n_workers: int, scheduling: float
) -> float:
    """Replace each phase of a run of `seconds` by the least time that it could take.

    That is bounded by its work shared out, by its longest chain of dependent tasks, and by the
    scheduler, which spends `scheduling` seconds on a task. Between phases, the client works alone.
    """
    for phase in _phases(tasks):
        chains: dict[Any, float] = {}
        for task in sorted(phase, key=lambda task: task.ended):
            before = max((chains.get(key, 0.0) for key in task.needs), default=0.0)
            chains[task.key] = before + task.seconds
        work = sum(task.seconds for task in phase)
        seconds += max(work / n_workers, max(chains.values()), scheduling * len(phase))
        seconds -= max(task.ended for task in phase) - phase[0].asked
    return seconds


def _phases(tasks: Sequence[Done]) -> Iterator[list[Done]]:
    """A phase ends when all that was asked for is done, and not whenever the workers pause."""
    phase, end = [], 0.0
    for task in sorted(tasks, key=lambda task: task.asked):
        if phase and task.asked > end:
            yield phase
            phase = []
        phase.append(task)
        end = max(end, task.ended)
    yield phase
