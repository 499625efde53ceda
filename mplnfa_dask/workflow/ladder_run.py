"""The run behind `AutoMPLNFA`: an embedding, its levels, and a model of the chosen one."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from mplnfa_dask.errors import FitError, InputError
from mplnfa_dask.execution.backend import Backend
from mplnfa_dask.execution.waiting import Arrivals
from mplnfa_dask.inference.one_pass.rows import Rows
from mplnfa_dask.inference.search.fit import Fit, Job
from mplnfa_dask.inference.search.ladder import levels as ladders
from mplnfa_dask.inference.search.ladder.levels import Level
from mplnfa_dask.inference.search.ladder.separation import Neighbours
from mplnfa_dask.inference.search.ladder.survey import (
    Survey,
    embed,
    fit_level,
    needs_own_covariances,
)
from mplnfa_dask.inference.search.stability import N_HALVES, mean_jaccard, random_half
from mplnfa_dask.model.family import Candidate
from mplnfa_dask.preprocessing.fingerprint import digest
from mplnfa_dask.storage import ladder_arrays, layout
from mplnfa_dask.support.counts import Counts
from mplnfa_dask.support.progress import Progress
from mplnfa_dask.workflow.choices import explain_choices
from mplnfa_dask.workflow.ladder_request import MAX_FACTORS, ROWS_PER_FACTOR, LadderRequest
from mplnfa_dask.workflow.result import build_result, label_rows, predictor_for
from mplnfa_dask.workflow.run import Run

# Of each known label, at least this many rows join the search.
_KNOWN_ROWS_PER_LABEL = 100


class LadderRun(Run):
    """`memo` holds the search in memory, as a checkpoint does on disk, and is updated."""

    request: LadderRequest

    def __init__(
        self,
        counts: Counts,
        request: LadderRequest,
        backend: Backend,
        progress: Progress,
        memo: dict[str, Any],
    ) -> None:
        super().__init__(counts, request, backend, progress)
        self._memo, key = memo, digest(sorted(self.fingerprint.items()))
        if memo.get("fingerprint") != key:
            memo.clear()
            memo["fingerprint"] = key
        if (known := request.known) is not None:
            rng = np.random.default_rng(request.settings.seed)
            members = (np.flatnonzero(known == code) for code in range(len(request.known_names)))
            extra = [rng.permutation(rows)[:_KNOWN_ROWS_PER_LABEL] for rows in members]
            self.search_positions = np.union1d(self.search_positions, np.concatenate(extra))
            rows, unkept = (
                blocks.map("prepare", _with_known, blocks.alongside(known))
                for blocks in (self.data.rows, self.data.unkept_rows)
            )
            self.data = replace(self.data, rows=rows, unkept_rows=unkept)

    def result(self) -> xr.Dataset:
        request, (embedder, axes, scores, embedded) = self.request, self._survey
        levels = self._levels(1)
        if (request.n_clusters or 0) > levels[-1].n_clusters:
            levels = self._levels(request.n_clusters or 1)
        level = self._chosen(levels)
        has_own = request.model is None and needs_own_covariances(embedded.points, level.labels)
        model = request.model or ("common" if has_own else "common-tied")
        fit, refits = self._fit_and_refit(
            Candidate(level.n_clusters, embedder.n_factors, model), level
        )

        assert fit.parameters is not None
        order = ladders.cluster_order(fit.parameters.weights, len(request.known_names))
        predictor = replace(
            predictor_for(fit, order),
            embedder=embedder,
            axes=axes,
            classifiers=[other.classifier for other in levels],
            guesser=level.classifier[order],
        )
        by_row = label_rows(self, predictor)
        labels, numbers = by_row["labels"], [other.n_clusters for other in levels]
        if request.known is not None:
            by_row["levels"][request.known >= 0] = request.known[request.known >= 0, None]
        by_row["levels"][:, levels.index(level)] = labels
        fit = self._on_all_rows(fit, by_row)
        result = build_result(self, predictor, by_row, fit, [fit], scores @ axes)
        names = [*request.known_names, *self._further_names(level.n_clusters)]
        more = layout.variables(
            level_gain=[other.value - levels[0].value for other in levels],
            level_score=[other.modularity for other in levels],
            level_is_separate=[other.is_separate for other in levels],
            stability=mean_jaccard(labels[self.search_positions], level.n_clusters, refits),
            cluster_names=np.array(names, object) if request.known_names else None,
        )
        choices = explain_choices(self, fit.candidate, self._max_factors, levels, has_own)
        return (
            result.assign(more)
            .assign_coords(level=numbers)
            .assign_attrs(
                choices=json.dumps(choices),
                chosen_level=level.n_clusters,
                stability_method=(
                    f"The search for {level.n_clusters} clusters was repeated from the start on "
                    f"{N_HALVES} random halves of {len(self.search_positions):,} observations. The "
                    "normalisation, features, embedding and any known labels were held fixed."
                ),
            )
        )

    @property
    def _max_factors(self) -> int:
        limits = MAX_FACTORS, self.n_features - 1, len(self.search_positions) // ROWS_PER_FACTOR
        return self.request.n_factors or max(1, min(limits))

    @cached_property
    def _survey(self) -> Survey:
        def compute() -> dict[str, np.ndarray]:
            self.progress.begin("Fitting one factor model")
            prunes = self.request.n_factors is None
            task = partial(embed, self._max_factors, prunes, self.request.settings)
            if found := self.search_rows.submit_call("embed", task).result():
                return ladder_arrays.of_survey(found)
            raise FitError("The factor model failed numerically. Check the offsets and covariates.")

        return ladder_arrays.to_survey(self._remembered("embedding", compute))

    @cached_property
    def _neighbours(self) -> Neighbours:
        task = partial(ladders.find_neighbours, self._survey.embedded)
        return self.backend.call("neighbours", task).result()

    def _levels(self, at_least: int) -> list[Level]:
        def compute() -> dict[str, np.ndarray]:
            self.progress.begin("Finding the groups at every level")
            search = partial(ladders.find_levels, self._survey.embedded, self._neighbours)
            tasks = (partial(search, power, at_least) for power in ladders.POWERS)
            futures = [self.backend.call("ladder", task) for task in tasks]
            return ladder_arrays.of_levels(ladders.best_of_each(f.result() for f in futures))

        return ladder_arrays.to_levels(self._remembered(f"levels-{at_least}", compute))

    def _remembered(self, name: str, compute: Callable[[], dict]) -> dict[str, np.ndarray]:
        stored = self.checkpoint.recall(name) if self.checkpoint else None
        if stored:
            self.progress.say(f"Taken from the checkpoint: the {name.partition('-')[0]}")
        arrays = self._memo[name] = stored or self._memo.get(name) or compute()
        if self.checkpoint and not stored:
            self.checkpoint.remember(name, arrays)
        return arrays

    def _chosen(self, levels: list[Level]) -> Level:
        wanted = self.request.n_clusters
        if wanted is None:
            return ladders.chosen_level(levels)
        if wanted > (top := levels[-1].n_clusters):
            raise InputError(
                f"n_clusters (--clusters) is {wanted}, but the observations differ so little that "
                f"they cannot be divided into more than {top}. Ask for fewer."
            )
        return levels[wanted - levels[0].n_clusters]

    def _fit_and_refit(
        self, candidate: Candidate, level: Level
    ) -> tuple[Fit, list[tuple[np.ndarray, np.ndarray]]]:
        """Fit the level's model on one worker, while the others search the halves."""
        (embedder, _, scores, embedded), settings, job = (
            self._survey,
            self.request.settings,
            Job(candidate),
        )
        self.progress.begin(f"Fitting {candidate}, and measuring its stability")
        fit = dict(self.checkpoint.finished([job])).get(job) if self.checkpoint else None
        arrivals = Arrivals()
        if fit is None:
            task = partial(fit_level, candidate, embedder, scores, level.labels, settings)
            arrivals.expect(self.search_rows.submit_call("fit", task), None)
        strata = np.zeros(len(level.labels)) if embedded.known is None else embedded.known
        halves = [random_half(strata, index, settings.seed) for index in range(N_HALVES)]
        found = [np.zeros(len(rows), int) for rows in halves]
        for index, rows in enumerate(halves if candidate.n_clusters > 1 else ()):
            search = partial(ladders.partition_into, embedded.take(rows), candidate.n_clusters)
            arrivals.expect(self.backend.call("stability", search), index)
        while arrivals:
            index, value = arrivals.next()
            if index is not None:
                found[index] = value
                continue
            fit = value
            if self.checkpoint:
                self.checkpoint.save(job, value)
        if fit is None or fit.parameters is None:
            raise FitError(
                f"The fit {candidate} failed numerically. Check the offsets and covariates."
            )
        return fit, list(zip(halves, found, strict=True))

    def _on_all_rows(self, fit: Fit, by_row: dict[str, np.ndarray]) -> Fit:
        """End the trace with the exact objective of all rows."""
        objective = float(by_row["evidence"].sum()) + fit.log_prior
        is_comparable = len(self.search_positions) == self.n_rows and self.request.known is None
        earlier = [value for value in fit.trace[:-1] if is_comparable and value < objective]
        log_certainty = float(np.log(by_row["probability"], dtype=np.float64).sum())
        return replace(fit, trace=(*earlier, objective), log_certainty=log_certainty)

    def _further_names(self, n_clusters: int) -> Iterator[str]:
        """Name the clusters without a label by their number, unless a label is spelt so."""
        for number in range(len(self.request.known_names), n_clusters):
            name = str(number)
            while name in self.request.known_names:
                name += " (new)"
            yield name


def _with_known(rows: Rows, known: np.ndarray) -> Rows:
    return replace(rows, known=known)
