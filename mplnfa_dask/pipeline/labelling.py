"""The last pass over the counts: it labels every row, stores it, and adds it to the sums."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from mplnfa_dask.clustering.quality import STATUSES, Gauge
from mplnfa_dask.clustering.tree import descend
from mplnfa_dask.inference.prediction import Landmarks, Predictor, predict_rows, reference_table
from mplnfa_dask.inference.rows import Rows, concatenate
from mplnfa_dask.inference.threads import single_threaded
from mplnfa_dask.io.location import Location
from mplnfa_dask.parallel.blocks import Blocks, within_blocks
from mplnfa_dask.pipeline.run import Run
from mplnfa_dask.pipeline.summaries import (
    SUMS_FAN_IN,
    SumPlan,
    Sums,
    sum_rows,
    summarise,
    sums_outweigh_counts,
    take_preview,
)
from mplnfa_dask.storage.row_arrays import (
    OutOfReach,
    PendingRows,
    RowStore,
    TemporaryStore,
    stored_rows,
)

_PREDICTED: dict[str, type] = {
    "labels": np.int32,
    "probability": np.float32,
    "probabilities": np.float32,
    "factor_scores": np.float32,
    "embedding": np.float32,
}
_MEASURED: dict[str, type] = {
    "components": np.int32,
    "scores": np.float64,
    "evidence": np.float64,
    "depth": np.float32,
    "misfits": np.float32,
}


class Labeller(NamedTuple):
    """What every block needs. `levels` has each of the root's pieces' group at each level."""

    features: np.ndarray
    predictor: Predictor
    levels: np.ndarray
    plan: SumPlan
    preview_columns: np.ndarray
    gauge: Gauge


class Given(NamedTuple):
    """What is known of the rows before the pass.

    Attributes
    ----------
    searched, typical, shown : ndarray
        The sorted numbers of the rows that the root saw, of a random subsample, and of the preview.
    known, samples : ndarray of shape (n,), or None
        Each row's known label and its sample, as codes.
    """

    searched: np.ndarray
    typical: np.ndarray
    shown: np.ndarray
    known: np.ndarray | None
    samples: np.ndarray | None
    first_row: int = 0

    def for_each(self, blocks: Blocks) -> Blocks:
        searched, typical, shown = (within_blocks(rows, blocks.bounds) for rows in self[:3])
        known, samples = (
            [None] * len(shown) if codes is None else np.split(codes, blocks.bounds[1:-1])
            for codes in (self.known, self.samples)
        )
        return blocks.each([*map(Given, searched, typical, shown, known, samples, blocks.bounds)])


class Labelled(NamedTuple):
    """What the pass found.

    Attributes
    ----------
    by_row : dict of arrays
        They are read from a store when they are asked for, if the pass was given one.
    variables : dict
        The markers, the sums of the pieces, the preview and novelty's reference, as in a result.
    sizes, counts
        As in `Sums`, but `counts` is one sparse matrix, and is fetched only if there are samples.
    sample_statuses : ndarray of shape (samples, statuses)
    """

    by_row: dict[str, Any]
    variables: dict[str, Any]
    sizes: np.ndarray
    counts: Any
    evidence: float
    log_certainty: float
    sample_statuses: np.ndarray


@dataclass(frozen=True, eq=False)
class _Tally:
    """What is added up over blocks. The tuples have an item for each block."""

    unstored: PendingRows
    sums: Sums
    log_library_sizes: np.ndarray
    piece_statuses: np.ndarray
    sample_statuses: np.ndarray
    evidence: float
    log_certainty: float
    searched: tuple[tuple[np.ndarray, ...], ...]
    typical: tuple[tuple[np.ndarray, ...], ...]
    shown: tuple[Rows, ...]

    def __add__(self, later: Self) -> Self:
        return type(self)(*map(add, vars(self).values(), vars(later).values()))

    def __sizeof__(self) -> int:
        return self.unstored.__sizeof__() + self.sums.__sizeof__()


def label_rows(
    run: Run, labeller: Labeller, given: Given, place: Location | TemporaryStore | None
) -> Labelled:
    """Make the pass. The rows' own values go to `place`, or without one to this process."""
    rows, store = run.data.input_rows, None
    if sums_outweigh_counts(run.data, labeller.plan.tree):
        rows = rows.merge("gather", concatenate)
    if place:
        location = place if isinstance(place, Location) else place.location
        store = RowStore.create(location, run.n_rows, _examples(run, labeller))
    shared, inputs = rows.shared(labeller), given.for_each(rows)

    def make_pass(task: Any, **options: Any) -> Labelled:
        run.progress.begin_pass("Labelling the observations", rows.bounds)
        with run.backend.span("predict"):
            tallies = rows.map("predict", task, inputs, shared)
            total = tallies.fold(add, run.progress, SUMS_FAN_IN, **options)
            run.progress.begin("Finding markers")
            found = total.submit_call("markers", run.backend.alone(_conclude), shared).result()
            return found._replace(counts=given.samples is not None and _fetch(total, found.counts))

    if store is None:
        return make_pass(partial(_label_block, None))
    found, reason = None, ""
    if store.location.is_shareable:
        try:
            found = make_pass(partial(_label_block, replace(store, is_remote=True)))
        except OutOfReach as error:
            reason = f" ({error})"
    if found is None:
        folder = store.location.parent
        run.progress.say(f"The workers cannot write to {folder}{reason}; this process will")
        pending = PendingRows(store)

        def receive(block: PendingRows) -> None:
            nonlocal pending
            pending += block

        found = make_pass(_label_block_for_client, receive=receive)
    assert place
    return found._replace(by_row={name: stored_rows(place, name) for name in store.names})


def _examples(run: Run, labeller: Labeller) -> dict[str, np.ndarray]:
    """Return an empty array of the right type and width for each value that a row gets."""
    kinds = _PREDICTED | {"pieces": np.int32, "subclusters": np.int32}
    if run.data.row_offsets is not None or run.data.recipe.normaliser:
        kinds["log_offset"] = np.float64
    widths = labeller.predictor.widths
    found = {x: np.empty((0, *widths.get(x, ())), kind) for x, kind in kinds.items()}
    quality = labeller.gauge.measure(np.empty((0, run.n_features)))
    return found | quality | {"levels": labeller.levels[:0]}


def _label_block(store: RowStore | None, rows: Rows, given: Given, labeller: Labeller) -> _Tally:
    tree, fitted = labeller.plan.tree, rows.of_features(labeller.features)
    fields = _PREDICTED | _MEASURED
    own = predict_rows(replace(fitted, known=given.known), labeller.predictor, fields)
    components, scores, evidence, depths, misfits = map(own.pop, _MEASURED)
    pieces = descend(rows, tree.targets[-1][components], tree)
    own |= labeller.gauge.measure(rows.counts, scores, fitted.depths)
    own["levels"] = labeller.levels[components]
    own |= {"pieces": pieces, "subclusters": tree.node_of_place[pieces]}
    for term in rows.offsets:
        if term.shape == (len(rows), 1):
            own["log_offset"] = term[:, 0]
    return _Tally(
        PendingRows(store).with_rows(given.first_row, own),
        sum_rows(rows, pieces, given.samples, labeller.plan),
        np.bincount(pieces, np.log1p(own["library_size"]), len(tree.places)),
        _statuses(own["status"], pieces, len(tree.places)),
        _statuses(own["status"], given.samples, labeller.plan.n_samples),
        float(evidence.sum()),
        float(np.log(own["probability"], dtype=np.float64).sum()),
        (tuple(x[given.searched] for x in (own["embedding"], own["labels"])),),
        (tuple(x[given.typical] for x in (own["embedding"], depths, misfits)),),
        (fitted.take(given.shown),),
    )


def _statuses(statuses: np.ndarray, groups: np.ndarray | None, n_groups: int) -> np.ndarray:
    counts = np.zeros((n_groups, len(STATUSES)), np.int64)
    np.add.at(counts, (0 * statuses if groups is None else groups, statuses), 1)
    return counts


def _label_block_for_client(*arguments: Any) -> tuple[PendingRows, _Tally]:
    tally = _label_block(None, *arguments)
    return tally.unstored, replace(tally, unstored=PendingRows(None))


def _fetch(total: Blocks, strip_sizes: list[int]) -> Any:
    """Bring the summed counts here a strip at a time, so that they are never held twice."""
    bounds, ends = [np.zeros(1, np.int64)], np.cumsum([0, *strip_sizes])
    for index, (start, stop) in enumerate(pairwise(ends)):
        strip = total.submit_call("separate", partial(_strip, index)).result()
        if not index:
            values, columns = np.empty(ends[-1], strip.dtype), np.empty(ends[-1], np.int32)
        values[start:stop], columns[start:stop] = strip.data, strip.indices
        bounds.append(start + strip.indptr[1:])
    shape = sum(map(len, bounds)) - 1, strip.shape[1]
    return scipy.sparse.csr_matrix((values, columns, np.concatenate(bounds)), shape)


def _strip(index: int, tally: _Tally) -> Any:
    return tally.sums.counts.parts[index]


@single_threaded()
def _novelty_reference(tally: _Tally) -> dict[str, np.ndarray]:
    # Rare types need landmarks of their own, but only random rows show what is usual.
    landmarks = Landmarks.among(*map(np.concatenate, zip(*tally.searched, strict=True)))
    points, depths, misfits = map(np.concatenate, zip(*tally.typical, strict=True))
    misfits[:, 0] = landmarks.distances(points)
    return {
        "novelty_reference": reference_table(depths, misfits),
        "novelty_landmarks": landmarks.points,
        "novelty_whitener": landmarks.whitener,
    }


def _conclude(tally: _Tally, labeller: Labeller) -> Labelled:
    variables = summarise(tally.sums, labeller.plan)
    variables |= take_preview(labeller.preview_columns, labeller.predictor, list(tally.shown))
    variables["piece_log_library_sizes"] = tally.log_library_sizes
    variables["piece_statuses"] = tally.piece_statuses
    variables |= _novelty_reference(tally)
    by_row = tally.unstored.ranges[0][1] if tally.unstored.ranges else {}
    sums, totals = (
        (tally.sums.sizes, [strip.nnz for strip in tally.sums.counts.parts]),
        (tally.evidence, tally.log_certainty),
    )
    return Labelled(by_row, variables, *sums, *totals, tally.sample_statuses)
