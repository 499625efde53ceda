"""Find the rows that are to be set aside, before they can shape the search."""

from dataclasses import replace
from functools import partial
from operator import add
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from mplnfa_dask.clustering.design import membership
from mplnfa_dask.clustering.division import Search, Split, cut
from mplnfa_dask.clustering.doublets import Doublets
from mplnfa_dask.clustering.empty_droplets import Ambient, are_empty, depths_of
from mplnfa_dask.clustering.quality import (
    DAMAGED,
    DOUBLET,
    EMPTY,
    OK,
    Gauge,
    are_cells,
    may_be_genes,
)
from mplnfa_dask.errors import MPLNFAWarning
from mplnfa_dask.grid.subsample import choose_rows
from mplnfa_dask.inference.rows import Rows
from mplnfa_dask.parallel.backend import Backend
from mplnfa_dask.parallel.blocks import Blocks, gather_rows, within_blocks
from mplnfa_dask.parallel.waiting import Future
from mplnfa_dask.pipeline.cluster_request import ClusterRequest, prepare_by_type
from mplnfa_dask.preprocessing.assembly import take_columns
from mplnfa_dask.preprocessing.checked_counts import CheckedCounts
from mplnfa_dask.preprocessing.prepare import Training
from mplnfa_dask.storage.layout import variables
from mplnfa_dask.support.counts import GENES, Counts, Matrix, row_totals, with_values_as
from mplnfa_dask.support.progress import Progress


class Screened(NamedTuple):
    """What measures the rows, and the `MEASURES` and the samples of those that were set aside."""

    gauge: Gauge
    measures: dict[str, np.ndarray]
    samples: pd.Categorical | None


def screen(
    checked: CheckedCounts, request: ClusterRequest, backend: Backend, progress: Progress
) -> tuple[CheckedCounts, ClusterRequest, Screened]:
    """Set aside the rows that are to be removed, and return the counts and request of the rest."""
    statuses, scores = np.zeros(checked.shape[0], np.int8), None
    if EMPTY in request.removed:
        statuses[find_empty(checked, request.samples)] = EMPTY
    if faults := [status for status in request.removed if status != EMPTY]:
        progress.begin("Looking for doublets and damaged cells")
        with catch_warnings(action="ignore", category=MPLNFAWarning):  # They are given below.
            cells, own = request.without(checked, statuses)
            found = _measure_all(prepare_by_type(cells, own, backend), own, _gauge_for(cells))
        rows = np.delete(np.arange(len(statuses)), cells.set_aside.index.to_numpy(int))
        statuses[rows] = np.where(np.isin(found["status"], faults), found["status"], OK)
        (scores := np.full(len(statuses), np.nan))[rows] = found["doublet_score"]
    counts, rest = request.without(checked, statuses)
    if not rest.needs_totals:
        counts = replace(counts, summary=replace(counts.summary, totals=np.empty(0)))
    marked = tuple(status for status in (DAMAGED, DOUBLET) if status not in faults)
    gauge, measures = _gauge_for(counts)._replace(marked=marked), {}
    if len(aside := counts.set_aside.index.to_numpy(int)):
        members = checked.blocks.each(within_blocks(aside, checked.blocks.bounds))
        measures = checked.blocks.map("screen", _measure_some, members, gauge).reduce(_joined)
        measures["status"] = np.maximum(statuses[aside], EMPTY)
        measures |= {} if scores is None else {"doublet_score": scores[aside]}
    samples = None if request.samples is None else request.samples[aside]
    return counts, rest, Screened(gauge, measures, samples)


def with_quality(
    found: xr.Dataset, screened: Screened, used: np.ndarray, samples: pd.Categorical | None
) -> xr.Dataset:
    """Add the rows that were set aside to the statuses of those `used`, by sample."""
    every = ["all"] if screened.samples is None else screened.samples.categories
    table = pd.DataFrame(used, every if samples is None else samples.categories)
    counts, quality = table.reindex(every, fill_value=0).to_numpy(copy=True), None
    if measures := screened.measures:
        codes: Any = 0 if screened.samples is None else screened.samples.codes
        np.add.at(counts, (codes, measures["status"]), 1)
        quality = np.column_stack([*measures.values()])
    found = found.assign(variables(sample_statuses=counts, set_aside_quality=quality))
    return found.assign_coords(quality_sample=np.array([*map(str, every)], object))


def may_be_droplets(counts: Counts) -> bool:
    is_gene = _are_genes(counts.feature_types, counts.shape[1])
    return may_be_genes(counts.features[is_gene])


def _are_genes(types: pd.Index | None, n_features: int) -> np.ndarray:
    """Mark the genes among the features, or all of them if there are no genes."""
    is_gene = np.array([bool(GENES.fullmatch(x)) for x in (() if types is None else types)], bool)
    return is_gene if is_gene.any() else np.ones(n_features, bool)


# Doublets and damaged cells.


def start_doublets(
    data: Training, split: Split, sample: Blocks, members: np.ndarray, seed: int
) -> Future | None:
    """Start to make `Doublets` of a `sample`'s random `members`, if they are single cells."""
    recipe, n_rows = data.recipe, len(data.observations)
    names = recipe.input_features[_are_genes(recipe.types, len(recipe.input_features))]
    if not ((recipe.normaliser or recipe.needs_offsets) and may_be_genes(names)):
        return None
    if not are_cells(split.classifier.model, n_rows, data.feature_totals.sum() / n_rows):
        return None
    return sample.submit_call("doublets", partial(Doublets.of, split, members, seed))


def _gauge_for(counts: CheckedCounts) -> Gauge:
    names = counts.features.astype(str).to_numpy(object)
    symbols = (
        names if counts.symbols is None else np.where(counts.symbols == "", names, counts.symbols)
    )
    is_gene = _are_genes(counts.feature_types, len(names))
    return Gauge.of(symbols, is_gene, counts.summary.feature_totals)


def _measure_all(data: Training, request: ClusterRequest, gauge: Gauge) -> dict[str, np.ndarray]:
    """Measure every row, by a first embedding of a random subsample."""
    rows, search = data.input_rows, request.search_in(data)
    numbers = choose_rows(rows.n_rows, 1, request.settings.sample_size, search.seed)
    sample = gather_rows(rows, numbers).keep()
    split = sample.submit_call("embedding", sample.backend.alone(partial(_split, search))).result()
    if doublets := start_doublets(data, split, sample, np.arange(len(numbers)), search.seed):
        gauge = gauge._replace(doublets=doublets.result())
    return rows.map("screen", _measure, split, gauge).reduce(_joined)


def _split(search: Search, rows: Rows) -> Split:
    return cut(search, rows)[0]


def _measure(rows: Rows, split: Split, gauge: Gauge) -> dict[str, np.ndarray]:
    fitted = rows.of_features(split.features)
    return gauge.measure(rows.counts, split.classifier.scores(fitted), fitted.depths)


def _measure_some(matrix: Matrix, rows: np.ndarray, gauge: Gauge) -> dict[str, np.ndarray]:
    return gauge.measure(matrix[rows])


def _joined(first: dict, second: dict) -> dict[str, np.ndarray]:
    return {name: np.append(values, second[name]) for name, values in first.items()}


# Empty droplets.


def find_empty(counts: CheckedCounts, samples: pd.Categorical | None) -> np.ndarray:
    """Mark the empty droplets, of shape (n,). Only a sample with many shallow rows is read."""
    is_empty, totals = np.zeros(counts.shape[0], bool), counts.summary.totals
    if not may_be_droplets(counts):
        return is_empty
    blocks, is_gene = counts.blocks, _are_genes(counts.feature_types, counts.shape[1])
    if not is_gene.all():
        blocks = blocks.map("screen", take_columns, np.flatnonzero(is_gene))
        totals = blocks.map("screen", row_totals).reduce(np.append)
    codes = np.zeros(len(totals), np.int8) if samples is None else samples.codes
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    suspects = [(rows, own) for rows in members if (own := depths_of(totals[rows])) is not None]
    if not suspects:
        return is_empty

    # Each suspect sample has three groups of rows, by depth. The last group has all other rows.
    groups = np.full(len(totals), 3 * len(suspects), np.int32)
    for index, (rows, depths) in enumerate(suspects):
        groups[rows] = 3 * index + depths.astype(np.int32)
    by_block = blocks.alongside(groups)
    sums = blocks.map("screen", _sums, by_block, 3 * len(suspects) + 1).reduce(add)
    departures = blocks.map("screen", _departures, by_block, sums[:-1:3]).reduce(np.append)
    for index, (rows, depths) in enumerate(suspects):
        shallow, _, deep = sums[3 * index : 3 * index + 3].toarray()
        is_empty[rows] = are_empty(
            Ambient.of(shallow), deep, totals[rows], depths, departures[rows]
        )
    return is_empty


def _sums(matrix: Matrix, groups: np.ndarray, n_groups: int) -> Any:
    counts = with_values_as(scipy.sparse.csr_matrix(matrix), np.float64)
    return membership(groups, n_groups).T.tocsr() @ counts


def _departures(matrix: Matrix, groups: np.ndarray, shallow: Any) -> np.ndarray:
    counts, found = scipy.sparse.csr_matrix(matrix), np.zeros(len(groups))
    for sample in np.intersect1d(groups // 3, np.arange(shallow.shape[0])):
        rows = np.flatnonzero(groups // 3 == sample)
        found[rows] = Ambient.of(shallow[sample].toarray()[0]).departures(counts[rows])
    return found
