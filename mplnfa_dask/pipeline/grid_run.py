"""The run behind `MPLNFA`, `MPLNFASearch` and ``mplnfa fit``. Start at `GridRun.fit`."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mplnfa_dask.clustering.tree import Tree
from mplnfa_dask.errors import InputError
from mplnfa_dask.grid.candidate_fit import Fit, Job, Origin, fit_steps
from mplnfa_dask.grid.multistart import refit
from mplnfa_dask.grid.rounds import cost, deal, families, first_fits, fit_grid
from mplnfa_dask.grid.starts import fill_empty
from mplnfa_dask.grid.subsample import Subsample, can_hold_everything
from mplnfa_dask.inference.prediction import reference_table
from mplnfa_dask.model.family import Candidate
from mplnfa_dask.parallel.backend import Backend
from mplnfa_dask.parallel.blocks import Blocks, take_rows
from mplnfa_dask.parallel.grid_jobs import make_partitions, run_as_fits, run_on_chunks
from mplnfa_dask.parallel.waiting import Future
from mplnfa_dask.pipeline.effect_errors import effect_errors
from mplnfa_dask.pipeline.grid_request import GridRequest, expected_seconds, warn_of_a_long_wait
from mplnfa_dask.pipeline.measured_markers import measured_markers
from mplnfa_dask.pipeline.predicting import assignments
from mplnfa_dask.pipeline.run import Halves, Run, check_sizes, choose, lay_out, predictor_for
from mplnfa_dask.pipeline.summaries import (
    choose_preview_columns,
    choose_preview_rows,
    find_markers,
    take_preview,
)
from mplnfa_dask.storage import layout
from mplnfa_dask.storage.result_store import Draft
from mplnfa_dask.support.counts import Counts
from mplnfa_dask.support.progress import Progress

# Above this many counts, one fit takes long enough to need shared passes and its own checkpoints.
_MAX_ENTRIES_FOR_WHOLE_FITS = 20_000_000


class GridRun(Run):
    request: GridRequest

    def __init__(
        self, counts: Counts, request: GridRequest, backend: Backend, progress: Progress
    ) -> None:
        candidates, (n, d) = request.candidates, counts.shape
        sizes = n, min(d, request.top_features or d)
        seconds = expected_seconds(
            candidates, request.settings, *sizes, counts.is_sparse, backend.n_threads
        )
        warn_of_a_long_wait(seconds, len(candidates), *sizes)
        super().__init__(counts, request, backend, progress)
        self._best_score = np.inf
        if len(self.data.set_aside):
            check_sizes(candidates[-1].n_clusters, 1, self.n_rows, d, request.settings.sample_size)

    def _of_used_rows(self, values: np.ndarray) -> np.ndarray:
        return np.delete(values, self.data.set_aside.index.to_numpy(np.int64))

    @cached_property
    def subsample(self) -> Blocks:
        """The `Subsample`, as a single block that stays in memory."""
        rows, positions = self.data.rows, self.subsampled
        # If the user set the subsample's size, no task may hold more rows than that.
        is_part = self.request.settings.sample_size is None and not self._searches_all_rows
        if is_part and can_hold_everything(self.n_rows, self.n_features):
            return rows.merge("gather", partial(Subsample.within, positions)).keep()
        return take_rows(rows, positions).merge("gather", Subsample.of).keep()

    @property
    def _searches_all_rows(self) -> bool:
        return len(self.subsampled) == self.n_rows

    @cached_property
    def _all_rows(self) -> Blocks:
        return self.data.rows.merge("gather", list).keep()

    def fit(
        self,
        columns: pd.DataFrame | None,
        survival: tuple[str, str] | None = None,
        draft: Draft | None = None,
    ) -> xr.Dataset:
        data, request, searched = self.data, self.request, self.subsampled
        fits = fit_grid(request.candidates, self.n_rows, self._run_round)
        best = choose(fits, request, self.n_rows)
        predictor, n_clusters = predictor_for(best), best.candidate.n_clusters

        self.progress.begin("Labelling the observations")
        by_row = assignments(data.rows, data.unkept_rows, predictor)
        labels, measures = by_row["labels"], (by_row.pop("depth"), by_row.pop("misfits"))
        halves = self._refit_halves(best.candidate) if request.stability else None

        units = request.samples
        units = None if units is None else pd.factorize(self._of_used_rows(units))[0]
        errors = effect_errors(self, best.candidate, predictor.parameters, units)

        self.progress.begin("Finding markers")
        markers = measured_markers if data.n_missing else find_markers
        shown = choose_preview_rows(labels, request.settings.seed)
        shown_columns = choose_preview_columns(predictor.parameters, data.mean_offset)
        task = partial(take_preview, shown_columns, predictor)
        previewing = take_rows(data.rows, shown).merge("preview", task).submit_reduce(max)
        variables = layout.variables(
            **by_row,
            **markers(data, labels, Tree.flat(n_clusters)),
            novelty_reference=reference_table(*(values[searched] for values in measures)),
            **previewing.result(),
            preview_rows=shown,
            preview_columns=shown_columns,
            library_size=data.totals,
            log_offset=data.row_offsets,
            stability=halves.stability(labels[searched], n_clusters) if halves else None,
        )
        found = errors.assign(variables).assign_attrs(n_missing=data.n_missing)
        found = found.assign_attrs({"stability_method": halves.method} if halves else {})
        return lay_out(self, data.recipe, best, fits, predictor, found, columns, survival)

    def _refit_halves(self, candidate: Candidate) -> Halves:
        def submit(rows: np.ndarray) -> Future:
            task = partial(refit, candidate, self.request.settings, rows)
            return self.subsample.submit_call("stability", task)

        self.progress.begin("Measuring stability")
        method = (
            f"The model {candidate} was fitted anew, from fresh starts, to {{}}. The "
            "normalisation, the features, G, K and the model were held fixed."
        )
        return self.on_halves(submit, candidate.n_clusters, None, method)

    def fit_shard(self, index: int, n_shards: int) -> None:
        """Run this shard's share of the first fits, and save them in the checkpoint."""
        first_fits(deal(families(self.request.candidates), n_shards)[index], self._run_round)

    def _run_round(self, title: str, jobs: Sequence[Job]) -> list[Fit]:
        done = dict(self.checkpoint.finished(jobs)) if self.checkpoint else {}
        fits = {job.candidate: fit for job, fit in done.items()}
        # Long jobs go first, so that none is left to run alone at the end.
        pending = sorted(
            (job for job in jobs if job not in done), key=lambda job: -cost(job.candidate)
        )
        for fit in fits.values():
            self._note_best(fit)
        self.progress.begin(title, [cost(job.candidate) for job in pending], n_reused=len(done))
        for job, fit in self._execute(self._with_partitions(pending)) if pending else ():
            if self.checkpoint:
                self.checkpoint.save(job, fit)
            fits[job.candidate] = fit
            self._note_best(fit)
            self.progress.advance(cost(job.candidate))
        return [fits[job.candidate] for job in jobs]

    def _note_best(self, fit: Fit) -> None:
        criterion = self.request.criterion
        score = fit.criteria(self.n_rows)[criterion]
        if fit.status.is_usable and score < self._best_score:
            self._best_score = score
            self.progress.note_best(f"{fit.candidate}, {criterion.upper()} {score:,.0f}")

    def _with_partitions(self, jobs: list[Job]) -> list[Job]:
        wanted = {job.candidate.n_clusters for job in jobs if job.origin is Origin.FRESH}
        partitions = make_partitions(
            self.subsample, sorted(wanted, reverse=True), self.request.settings
        )
        if self.request.initial_labels is not None:
            n_clusters = int(self.request.initial_labels.max()) + 1
            own = fill_empty(
                self._of_used_rows(self.request.initial_labels)[self.subsampled], n_clusters
            )
            partitions[n_clusters] = [own, *partitions.get(n_clusters, [])]
        return [
            replace(job, partitions=partitions[job.candidate.n_clusters])
            if job.origin is Origin.FRESH
            else job
            for job in jobs
        ]

    def _execute(self, jobs: list[Job]) -> Iterator[tuple[Job, Fit]]:
        data, settings = self.data, self.request.settings
        if self._runs_whole_fits():
            return run_as_fits(jobs, self.subsample, self._all_rows, settings)
        steps = {job: self._steps(job) for job in jobs}
        return run_on_chunks(steps, self.subsample, data.rows, data.is_kept, settings)

    def _runs_whole_fits(self) -> bool:
        if self.request.parallel == "fits" and not self.data.is_kept:
            raise InputError(
                f"parallel='fits' gives every worker all counts ({self.data.n_bytes / 1e9:.1f} GB),"
                " which would not leave them room to work. Use 'auto' or 'chunks'."
            )
        if self.request.parallel != "auto":
            return self.request.parallel == "fits"
        n_threads = self.backend.n_threads
        return (
            self.data.is_kept
            and len(self.request.candidates) > 1
            and self.data.n_bytes < 0.1 * self.backend.memory / n_threads
            and self.n_rows * self.n_features <= _MAX_ENTRIES_FOR_WHOLE_FITS
            # With more threads than candidates, only passes over chunks can use them all.
            and (len(self.request.candidates) >= n_threads or self._searches_all_rows)
        )

    def _steps(self, job: Job) -> Generator[Any, Any, Fit]:
        """Take a job's `fit_steps` from where its checkpoint left them, and report on each."""
        keep = self.checkpoint.keeper(job) if self.checkpoint else None
        resumed = self.checkpoint.underway(job) if self.checkpoint else None
        if resumed:
            self.progress.say(f"Resuming {job.candidate} at pass {_pass_of(resumed)}")

        def on_step(fit: Fit, elbo: float) -> None:
            if keep:
                keep(fit)
            self.progress.note_pass(f"{job.candidate}, pass {_pass_of(fit)}, ELBO {elbo:,.1f}")

        settings = self.request.settings
        return (yield from fit_steps(job, settings, self._searches_all_rows, resumed, on_step))


def _pass_of(fit: Fit) -> int:
    return fit.underway.n_passes + 1 if fit.underway else 1
