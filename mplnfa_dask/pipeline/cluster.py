"""The run behind `AutoMPLNFA`: divide the root, grow the tree below it, and label all rows."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mplnfa_dask.clustering import rules
from mplnfa_dask.clustering.cuts import Levels
from mplnfa_dask.clustering.division import Division, Search, divide, usual_pieces
from mplnfa_dask.clustering.misfits import profiles_of, rows_to_search
from mplnfa_dask.clustering.mixture import axes_for, factors_for, fit_clusters
from mplnfa_dask.clustering.quality import EMPTY, Gauge
from mplnfa_dask.clustering.tree import ROOT, Tree
from mplnfa_dask.errors import FitError, InputError
from mplnfa_dask.grid.candidate_fit import Fit
from mplnfa_dask.grid.subsample import choose_rows
from mplnfa_dask.inference.kernels.compile import is_first_use
from mplnfa_dask.inference.rows import Rows
from mplnfa_dask.inference.updates import warm_up
from mplnfa_dask.io.location import Location
from mplnfa_dask.parallel.backend import Backend
from mplnfa_dask.parallel.blocks import Blocks
from mplnfa_dask.pipeline.cluster_request import ClusterRequest, prepare_by_type
from mplnfa_dask.pipeline.draws import Draw, with_misfits
from mplnfa_dask.pipeline.explanations import batches_among, explain_choices, warnings_of
from mplnfa_dask.pipeline.labelling import Given, Labelled, Labeller, label_rows
from mplnfa_dask.pipeline.run import COMPILING, Run, in_user_units, lay_out, predictor_for
from mplnfa_dask.pipeline.screening import may_be_droplets, screen, start_doublets, with_quality
from mplnfa_dask.pipeline.stages import Stages
from mplnfa_dask.pipeline.subclusters import Divided, grow_tree
from mplnfa_dask.pipeline.summaries import SumPlan, choose_preview_columns, choose_preview_rows
from mplnfa_dask.preprocessing.checks import digest
from mplnfa_dask.preprocessing.prepare import Training, check_counts
from mplnfa_dask.results.flags import with_flags
from mplnfa_dask.storage import checkpoints, layout, migrations
from mplnfa_dask.storage.result_store import Draft
from mplnfa_dask.storage.row_arrays import TemporaryStore, is_large
from mplnfa_dask.storage.stored_samples import with_study
from mplnfa_dask.storage.stored_tree import with_tree
from mplnfa_dask.support.counts import Counts
from mplnfa_dask.support.progress import Progress

# Each pass over all features returns tables as wide, which small blocks would not outweigh. So
# blocks are the usual size times a scale within these limits: 1 for so much of a thread's memory.
_BLOCK_SCALES, _BYTES_FOR_A_SCALE = (4, 16), 2**29


class ClusterRun(Run):
    """`memo` holds the search in memory, as a checkpoint does on disk, and is updated."""

    request: ClusterRequest
    prepare = staticmethod(prepare_by_type)

    def __init__(
        self,
        counts: Counts,
        request: ClusterRequest,
        backend: Backend,
        progress: Progress,
        memo: dict[str, Any] | None = None,
    ) -> None:
        with backend.span("prepare"):
            scale = backend.memory // backend.n_threads // _BYTES_FOR_A_SCALE
            options = {"block_scale": int(np.clip(scale, *_BLOCK_SCALES)), "progress": progress}
            judges_totals = EMPTY in request.removed and may_be_droplets(counts)
            with_totals = request.needs_totals or judges_totals
            options["packs"] = counts.shape[0] > rules.TREE_ROWS or not backend.shares_memory
            checked = check_counts(counts, backend, with_totals=with_totals, **options)
            counts, request, self._screened = screen(checked, request, backend, progress)
        super().__init__(counts, request, backend, progress)
        self._batches = batches_among(counts, request.covariates, self.subsampled)
        self._memo = {} if memo is None else memo
        if self._memo.get("fingerprint") != (key := digest(sorted(self.fingerprint.items()))):
            self._memo.clear()
        self._memo["fingerprint"] = key

    def fit(
        self,
        columns: pd.DataFrame | None,
        survival: tuple[str, str] | None = None,
        draft: Draft | None = None,
    ) -> xr.Dataset:
        request, data, typical = self.request, self.data, self.subsampled
        stages = Stages(self.checkpoint, self._memo, self.progress)
        search = Search(data.recipe.coding.n_categories, request.settings.seed)
        root_search = request.search_in(data)

        draw, searched = draw_rows(stages, root_search, data, typical, request.known)
        sample = draw.part(searched).joined().keep()
        root = divide_root(stages, root_search, request, draw, searched, sample)
        sizes = np.bincount(root.components, draw.weights(self.n_rows))
        levels = Levels.of(root.division, sizes, len(request.known_names), request.n_clusters)
        finish_fit = start_fit(stages, request, root.division, levels, sizes, sample)
        random = np.flatnonzero(np.isin(draw.numbers[searched], typical))
        doublets = start_doublets(data, root.division.split, sample, random, search.seed)
        with self.backend.span("tree"):
            known = request.known is not None
            tree, places = grow_tree(stages, search, root, levels.nodes, request.max_depth, known)
        division, drawn, labels = root.division, draw.numbers, levels.clusters[root.components]
        # The last pass needs the memory.
        del draw, sample, root

        fit = finish_fit()
        gauge = self._screened.gauge._replace(doublets=doublets.result() if doublets else None)
        labeller, given = plan_pass(
            self, division, levels, fit, tree, gauge, drawn, places, searched
        )
        n_details = self.n_rows * (fit.candidate.n_clusters + 2 * fit.candidate.n_factors)
        store = None
        if is_large(self.n_rows, n_details):
            store = draft.for_rows() if draft else TemporaryStore()
        labelled = label_rows(self, labeller, given, store)

        names = request.cluster_names(len(levels.nodes))
        by_number = np.argsort(drawn)
        batches = self._batches, labels[by_number[np.searchsorted(drawn[by_number], typical)]]
        found = described(self, division, levels, labeller, given, labelled)
        found.attrs |= {
            "choices": json.dumps(explain_choices(self, division, levels, fit, tree, labelled)),
            "warnings": [*warnings_of(self, levels, names, drawn, labels, *batches)],
        }
        found = with_quality(found, self._screened, labelled.sample_statuses, request.samples)
        if request.known_names:
            found = found.assign(layout.variables(cluster_names=np.array(names, object)))
        if request.samples is not None:
            found = with_study(found, request.samples, labelled.sizes, labelled.counts)
        found = found.assign(layout.variables(subsample_trace=[*fit.trace]))
        fit = on_all_rows(fit, labelled, self.n_rows)
        recipe, predictor = data.recipe.with_features(labeller.features), labeller.predictor
        return with_flags(lay_out(self, recipe, fit, [fit], predictor, found, columns, survival))

    def identity_in(self, version: int) -> str:
        fingerprint, answer_key = self.fingerprint, self.request.answer_key
        if version == 2 and self.request.max_depth is None and self.request.samples is None:
            fingerprint, answer_key = self._fingerprint_in_format_2(), answer_key[:3]
        return migrations.run_key(version, self.data, fingerprint, answer_key, has_search=True)

    def use_checkpoint(self, folder: Location, **options: Any) -> None:
        line = migrations.adopt_search(folder, self.fingerprint, self._fingerprint_in_format_2)
        super().use_checkpoint(folder, **options)
        if line:
            self.progress.say(line)

    def _compile(self) -> None:
        if is_first_use("settle"):
            self.progress.say(COMPILING)
            # The E-step takes as long to compile as all the rest.
            known = np.zeros(3, int)
            self.backend.compile(partial(warm_up, False, known))
            self._compiling_update = self.backend.call("compile", partial(warm_up, True, known))

    def _fingerprint_in_format_2(self) -> dict[str, str]:
        return migrations.search_in_format_2(self.data, *self.request.search_key[1:])


def draw_rows(
    stages: Stages, search: Search, data: Training, typical: np.ndarray, known: np.ndarray | None
) -> tuple[Draw, np.ndarray]:
    """Return the rows that the tree is grown in, and the positions of those that the root sees.

    The root sees as many rows as are `typical`: mostly those, but misfits and known labels first.
    """
    n_rows, rng = len(data.observations), np.random.default_rng(search.seed)
    first = np.empty(0, int)
    if known is not None:
        members = (np.flatnonzero(known == code) for code in range(known.max() + 1))
        first = np.concatenate([rng.permutation(rows)[: rules.KNOWN_ROWS] for rows in members])
    order = np.append(first, rng.permutation(np.setdiff1d(typical, first)))
    stages.progress.begin("Drawing observations")
    random = np.union1d(order, choose_rows(n_rows, 1, rules.TREE_ROWS, search.seed + 1))
    draw, order = Draw.of(data, random), np.searchsorted(random, order)
    if len(typical) < n_rows:
        stages.progress.begin("Looking for rare types")
        pilot = draw.part(np.sort(order[-rules.NODE_ROWS :])).joined()
        submit = pilot.map("embedding", pilot.backend.alone(_profiles), search).submit
        profiles = stages.start("profiles", submit)()["profiles"]
        draw = with_misfits(draw, data.input_rows, profiles, len(typical))
    size = max(len(typical), int(len(first) / (1 - rules.MISFIT_SHARE)) + 1)
    return draw, rows_to_search(draw.misfits, order, size)[0]


def divide_root(
    stages: Stages,
    search: Search,
    request: ClusterRequest,
    draw: Draw,
    searched: np.ndarray,
    sample: Blocks,
) -> Divided:
    """Search the `sample`, which has the `searched` rows of the draw, and classify the others."""
    known = None if request.known is None else request.known[draw.numbers]
    n_new, n_pieces = (request.n_clusters or 0) - len(request.known_names), None
    if known is not None and not n_new:
        n_pieces = 0
    elif n_new > usual_pieces(len(searched)) // 2:
        n_pieces = 2 * n_new
    stages.progress.begin("Finding the groups at every level")
    own = None if known is None else known[searched]
    task = partial(_divide, search._replace(n_pieces=n_pieces), own, draw.misfits[searched] > 0)
    submit = partial(sample.submit_call, "levels", sample.backend.alone(task))
    arrays = stages.start(f"levels-of-{n_pieces}", submit)()
    division = checkpoints.to_division(arrays)
    if (request.n_clusters or 0) > division.forks.n_pieces:
        raise InputError(
            f"n_clusters (--clusters) is {request.n_clusters}, but the observations differ so "
            f"little that they cannot be divided into more than {division.forks.n_pieces}. Ask "
            "for fewer."
        )
    components = np.empty(len(draw.numbers), int)
    components[searched] = division.pieces
    if len(others := np.delete(draw.positions, searched)):
        stages.progress.begin("Classifying the drawn observations")
        rows = draw.part(others).taken()
        components[others] = rows.map("predict", division.split.assign).reduce(np.append)
    if known is not None:
        components = np.where(known < 0, components, known)
    return Divided(ROOT, division, draw, components, division.forks.n_pieces)


def start_fit(
    stages: Stages,
    request: ClusterRequest,
    division: Division,
    levels: Levels,
    sizes: np.ndarray,
    sample: Blocks,
) -> Callable[[], Fit]:
    """Start to fit the clusters' model on one worker, and return a function that waits for it."""
    labels, shares = levels.clusters[division.pieces], np.bincount(levels.clusters, sizes)
    n_factors = request.n_factors or factors_for(division, len(shares))
    inputs = labels, shares / shares.sum(), n_factors, request.model
    task = partial(_fit, division.split, *inputs, request.settings)
    wait = stages.start(f"model-{digest(*inputs)}", partial(sample.submit_call, "fit", task))

    def finish() -> Fit:
        stages.progress.begin("Fitting the model of the clusters")
        if (fit := checkpoints.to_fit(wait())).parameters is None:
            raise FitError(
                f"The fit {fit.candidate} failed numerically. Check the offsets and covariates."
            )
        return fit

    return finish


def plan_pass(
    run: ClusterRun,
    division: Division,
    levels: Levels,
    fit: Fit,
    tree: Tree,
    gauge: Gauge,
    drawn: np.ndarray,
    places: np.ndarray,
    searched: np.ndarray,
) -> tuple[Labeller, Given]:
    """Say what the last pass is to do, given the `places` of the rows with the `drawn` numbers."""
    request, split, leaves = run.request, division.split, tree.node_of_place[places]
    predictor = replace(
        predictor_for(fit, np.arange(fit.candidate.n_clusters)),
        classifier=split.classifier,
        axes=axes_for(split, levels.clusters, fit.candidate.n_factors),
        clusters=levels.clusters,
    )
    n_samples, codes = 1, None
    if request.samples is not None:
        n_samples, codes = len(request.samples.categories), request.samples.codes
    plan = SumPlan.of(run.data, tree, n_samples, drawn, leaves)
    columns = choose_preview_columns(predictor.parameters, run.data.mean_offset)
    shown = np.sort(drawn[choose_preview_rows(leaves, request.settings.seed)])
    given = Given(np.sort(drawn[searched]), run.subsampled, shown, request.known, codes)
    return Labeller(split.features, predictor, levels.table, plan, columns, gauge), given


def described(
    run: ClusterRun,
    division: Division,
    levels: Levels,
    labeller: Labeller,
    given: Given,
    labelled: Labelled,
) -> xr.Dataset:
    """Lay out what the search and the last pass found."""
    data, predictor, tree = run.data, labeller.predictor, labeller.plan.tree
    variables = layout.variables(
        **labelled.by_row,
        **labelled.variables,
        preview_rows=given.shown,
        preview_columns=labeller.preview_columns,
        stability=[node.stability for node in levels.nodes],
        level_gain=levels.gains,
        level_score=levels.strengths,
        level_is_separate=levels.passes,
        embedder_axes=predictor.axes,
    )
    classifier = division.split.classifier
    classifier = replace(classifier, model=in_user_units(classifier.model, data))
    method = (
        f"The pieces and their tree were found again in {rules.N_HALVES} random halves of "
        f"{len(given.searched):,} observations. The normalisation, features and embedding were "
        "held fixed."
    )
    if run.request.known is not None:
        method += " Each half also classified the other, whose known labels it had not seen."
    attrs = {
        "chosen_level": len(levels.nodes),
        "least_library_size": data.least_total if np.isfinite(data.least_total) else 0.0,
        "stability_method": method,
    }
    coords = {"level": levels.table.max(axis=0) + 1}
    found = xr.Dataset(variables | layout.embedder_variables(classifier), coords, attrs)
    return with_tree(found, tree, levels.lineages)


def on_all_rows(fit: Fit, labelled: Labelled, n_rows: int) -> Fit:
    """End the trace with the bound of all rows. Values of fewer rows cannot stand before it."""
    objective = labelled.evidence + fit.log_prior
    is_whole = fit.subsample_labels is not None and len(fit.subsample_labels) == n_rows
    earlier = [value for value in fit.trace[:-1] if is_whole and value < objective]
    return replace(fit, trace=(*earlier, objective), log_certainty=labelled.log_certainty)


def _profiles(rows: Rows, search: Search) -> checkpoints.Arrays:
    return {"profiles": profiles_of(search, rows)}


def _divide(
    search: Search, known: np.ndarray | None, is_misfit: np.ndarray, rows: Rows
) -> checkpoints.Arrays:
    return checkpoints.of_division(divide(search, replace(rows, known=known), is_misfit))


def _fit(*arguments: Any) -> checkpoints.Arrays:
    return checkpoints.of_fit(fit_clusters(*arguments))
