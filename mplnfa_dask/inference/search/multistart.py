"""One candidate's best optimum on the subsample: a race between starts, then repairs."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from mplnfa_dask.inference.one_pass.estep import CLOSE, ROUGH, Accuracy, Memory, blank_memory, solve
from mplnfa_dask.inference.one_pass.rows import DenseRows
from mplnfa_dask.inference.one_pass.statistics import Statistics
from mplnfa_dask.inference.search.partitions import fill_empty, split_one
from mplnfa_dask.inference.search.starts import from_partition
from mplnfa_dask.inference.search.subsample import Subsample
from mplnfa_dask.inference.updates.loop import Iterate, Solution, Status, climb, finish
from mplnfa_dask.inference.updates.settings import Settings
from mplnfa_dask.model.family import Candidate
from mplnfa_dask.model.parameters import FreeParameters, Parameters

# The passes of each heat. Half of the field goes on to the next.
_HEATS = (8, 14, 25)
_RACE_TOLERANCE = 3e-4
_MAX_RELOCATIONS = 3

Rank: TypeAlias = tuple[bool, float]
"""Whether every cluster is large enough, and then the objective."""
_LAST: Rank = (False, -np.inf)


class MultiStart:
    """Climbs for one candidate. Its results depend on nothing but its arguments."""

    def __init__(self, subsample: Subsample, candidate: Candidate, settings: Settings) -> None:
        self.subsample, self.candidate, self.settings = subsample, candidate, settings
        self.method = settings.method_under(subsample.prior if settings.has_prior else None)
        self.n_passes, self._dense = 0, subsample.dense
        # One buffer serves all climbs in turn, since it is G times the size of the subsample.
        self._deltas: np.ndarray | None = None
        self._memories: dict[FreeParameters, Memory] = {}
        self._latest: Iterate | None = None

    def best_from(self, partitions: Iterable[np.ndarray], relocate: bool) -> Solution:
        """Race the partitions, try to move clusters to where they do more good, and converge."""
        best = self._race(self._starts(partitions), to_beat=_LAST)
        for _ in range(_MAX_RELOCATIONS if relocate and self.candidate.n_clusters > 1 else 0):
            if best.status is Status.FAILED:
                break
            try:
                starts = self._starts(self._relocations(best))
                challenger = self._race(starts, to_beat=self._rank(best))
            except np.linalg.LinAlgError:
                break
            if self._rank(challenger, handicap=1.0) <= self._rank(best):
                break
            best = challenger
        return self.converge(best.parameters, best.trace)

    def challenge(self, start: FreeParameters, elbo: float) -> Solution:
        """Climb from one start, and give up as soon as `elbo` seems out of reach."""
        run = self._race([start], to_beat=(True, elbo))
        return self.converge(run.parameters, run.trace) if _hope(run) > elbo else run

    def converge(
        self,
        parameters: FreeParameters,
        trace: tuple[float, ...] = (),
        accuracy: Accuracy = CLOSE,
        leaders: np.ndarray | None = None,
    ) -> Solution:
        """Climb to the requested tolerance. `leaders` is a guess at the rows' clusters."""
        if leaders is not None:
            memory = blank_memory(self.subsample.dense, parameters.expanded, leaders, self._deltas)
            self._memories[parameters] = memory
        passes = max(1, self.settings.max_iter - len(trace))
        return self._climb(parameters, trace, accuracy, self.settings.tol, passes)

    def converge_on(self, dense: DenseRows, parameters: FreeParameters) -> Solution:
        """Leave the subsample for other rows, on which warm passes are still affordable."""
        self._dense, self._deltas, self._memories, self._latest = dense, None, {}, None
        return self.converge(parameters)

    def labels(self, solution: Solution) -> np.ndarray:
        return self._memories[solution.parameters].leaders.astype(np.int16)

    def _starts(self, partitions: Iterable[np.ndarray]) -> Iterator[FreeParameters]:
        for labels in partitions:
            with suppress(np.linalg.LinAlgError):
                yield from_partition(self.subsample, self.candidate, labels)

    def _race(self, starts: Iterable[FreeParameters], to_beat: Rank) -> Solution:
        tol = max(self.settings.tol, _RACE_TOLERANCE)
        first, *later = (min(passes, self.settings.max_iter) for passes in _HEATS)
        field = []
        for start in starts:
            # One start that breaks down leaves the race to the others.
            with suppress(np.linalg.LinAlgError):
                field.append(self._climb(start, (), ROUGH, tol, first))
        if not field:
            raise np.linalg.LinAlgError("Every start broke down.")
        for passes in later:
            field.sort(key=self._rank, reverse=True)
            target = max(self._rank(field[0]), to_beat)
            hopeful = [run for run in field if (self._rank(run)[0], _hope(run)) >= target]
            if not hopeful:
                break
            field = [
                self._climb(run.parameters, run.trace, ROUGH, tol, passes)
                if run.status is Status.NOT_CONVERGED
                and len(run.trace) + passes <= self.settings.max_iter
                else run
                for run in hopeful[: (len(field) + 1) // 2]
            ]
        return max(field, key=self._rank)

    def _rank(self, solution: Solution, handicap: float = 0.0) -> Rank:
        if solution.status is Status.FAILED:
            return _LAST
        is_sound = (
            solution.status.is_usable and solution.sizes.min() >= self.candidate.min_cluster_size
        )
        return bool(is_sound and solution.memberships.all()), solution.objective - handicap

    def _relocations(self, solution: Solution) -> list[np.ndarray]:
        """Dissolve the least useful cluster, and found it anew by a split, or among outliers.

        The outliers are how a rare group is found that no partition isolates.
        """
        posterior = solve(self.subsample.dense, solution.parameters.expanded, Accuracy(1.0, np.inf))
        self.n_passes += 1
        second, first = np.sort(posterior.joint, axis=0)[-2:]
        losses = np.bincount(posterior.labels, first - second, self.candidate.n_clusters)
        is_tiny = solution.sizes.min() < self.candidate.min_cluster_size
        dissolved = int((solution.sizes if is_tiny else losses).argmin())
        joint = posterior.joint.copy()
        joint[dissolved] = -np.inf
        labels = joint.argmax(axis=0)
        candidates = [split_one(self.subsample, labels, dissolved)]

        # Larger counts have lower probabilities without being outliers.
        surprise = self.subsample.dense.constants - posterior.evidence
        for cluster in np.unique(posterior.labels):
            members = posterior.labels == cluster
            surprise[members] -= np.median(surprise[members])
        outliers = surprise > 8 * np.median(np.abs(surprise))
        if outliers.sum() >= self.candidate.min_cluster_size:
            candidates.append(np.where(outliers, dissolved, labels))
        return [fill_empty(candidate, self.candidate.n_clusters) for candidate in candidates]

    def _climb(
        self,
        parameters: FreeParameters,
        trace: tuple[float, ...],
        accuracy: Accuracy,
        tol: float,
        max_passes: int,
    ) -> Solution:
        dense, method = self._dense, self.method
        memory = self._memories.pop(parameters, None)
        memory = memory or blank_memory(dense, parameters.expanded, deltas=self._deltas)
        self._deltas, start = memory.deltas, Iterate(parameters)
        if self._latest and self._latest.parameters is parameters:
            # The latest climb goes on, so its warm starts and its extrapolation still hold.
            start = Iterate(parameters, history=self._latest.history)
        else:
            memory.is_warm[:] = False
        if accuracy is not ROUGH:
            memory.waits[:] = 0

        def evaluate(point: Parameters) -> Statistics:
            self.n_passes += 1
            return method.statistics(dense, point, accuracy, memory)

        def remember(iterate: Iterate, _: float) -> None:
            self._latest = iterate

        solution = finish(climb(start, method, tol, max_passes, remember), evaluate)
        self._memories[solution.parameters] = memory
        return solution.preceded_by(trace, method)


def _hope(solution: Solution) -> float:
    """Guess, generously, what ELBO a climb may yet reach."""
    if solution.status is not Status.NOT_CONVERGED:
        return solution.objective
    return solution.objective + 6 * abs(solution.objective - solution.trace[-4:][0])
