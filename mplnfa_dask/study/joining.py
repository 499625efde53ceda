"""Stack the rows of several sources, lazily, over the features that all of them have."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from uuid import uuid4

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
from dask.task_spec import Task, TaskRef

from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.execution.regroup import regroup
from mplnfa_dask.io.names import as_names, unique_names, warn
from mplnfa_dask.study.columns import joined_table
from mplnfa_dask.study.features import find_features
from mplnfa_dask.support.counts import Counts, Matrix, is_unnamed


@dataclass(frozen=True, eq=False)
class _Part:
    """A source less its names of features. `columns` says where it has those of the first."""

    matrix: da.Array
    observations: pd.Index
    columns: np.ndarray


def join(sources: Iterable[tuple[str, Counts]]) -> Counts:
    """Join named sources. They are taken one by one, so that their names need not all be held."""
    parts: dict[str, _Part] = {}
    tables, by_symbol = [], []
    unshared: dict[str, None] = {}
    for name, counts in sources:
        if not parts:
            first_name, first, symbols = name, counts, counts.symbols
        columns, n_by_symbol = _columns(first, counts, first_name, name)
        parts[name] = _Part(counts.matrix, counts.observations, columns)
        tables.append(counts.read_table)
        by_symbol += [name] * bool(n_by_symbol)
        unshared |= dict.fromkeys(counts.features.delete(columns[columns >= 0]))
        if symbols is None and counts.symbols is not None and not n_by_symbol:
            symbols = as_names(np.append(counts.symbols, "")[columns])
    if by_symbol:
        warn(
            f"The features of {first_few(by_symbol)} have other ids than those of {first_name!r}, "
            "and were matched by symbol, or by id without its version."
        )
    shared = np.flatnonzero(np.all([part.columns >= 0 for part in parts.values()], axis=0))
    _report_unshared(parts, len(shared), [*first.features.delete(shared), *unshared])
    sizes = [len(part.observations) for part in parts.values()]
    origins = pd.Categorical.from_codes(np.repeat(np.arange(len(parts)), sizes), as_names(parts))
    return Counts(
        _stacked(list(parts.values()), shared),
        _observations(parts),
        first.features if len(shared) == first.shape[1] else first.features[shared],
        None if symbols is None else symbols[shared],
        origins,
        partial(joined_table, tables, sizes, origins),
    )


def _columns(first: Counts, other: Counts, first_name: str, name: str) -> tuple[np.ndarray, int]:
    if other.features.equals(first.features):
        return np.arange(first.shape[1], dtype=np.int32), 0
    if is_unnamed(first.features) or is_unnamed(other.features):
        raise InputError(
            f"The sources {first_name!r} and {name!r} have {first.shape[1]:,} and "
            f"{other.shape[1]:,} features, which cannot be matched since some have no names. "
            "Give all sources names for their features."
        )
    columns, n_by_symbol = find_features(
        first.features, first.symbols, other.features, other.symbols
    )
    # A few names in common may be chance.
    if 20 * (n_shared := np.count_nonzero(columns >= 0)) < min(first.shape[1], other.shape[1]):
        raise InputError(
            f"The sources {first_name!r} ({first_few(first.features, 3)}) and {name!r} "
            f"({first_few(other.features, 3)}) have {n_shared:,} features in common. Count all "
            "sources against one annotation, and check that each is the right way round."
        )
    return columns, n_by_symbol


def _report_unshared(parts: dict[str, _Part], n_shared: int, unshared: list) -> None:
    if not unshared:
        return
    narrowest = min(parts, key=lambda name: parts[name].matrix.shape[1])
    fewest = f"{narrowest!r} has the fewest, {parts[narrowest].matrix.shape[1]:,}"
    if not n_shared:
        raise InputError(
            f"No feature is in all of the sources; {fewest}. Give them all the same features."
        )
    warn(
        f"{len(unshared):,} features that some source lacks were left out ({first_few(unshared)}), "
        f"and the {n_shared:,} that all have are used; {fewest}. If a feature that is absent was "
        "counted as zero, give the sources with all their features."
    )


def _observations(parts: dict[str, _Part]) -> pd.Index:
    indexes = [part.observations for part in parts.values()]
    if all(map(is_unnamed, indexes)):
        return pd.RangeIndex(sum(map(len, indexes)))
    names = as_names(name for index in indexes for name in index.tolist())
    if names.is_unique:
        return names
    if len(names) == len(parts):
        return as_names(parts)
    apart = as_names(f"{key}_{name}" for key, part in parts.items() for name in part.observations)
    repeat = int(names.duplicated().argmax())
    warn(
        f"Names such as {names[repeat]!r} are in several sources. To keep them apart, every name "
        f"now starts with its source, as in {apart[repeat]!r}."
    )
    return unique_names(apart, len(apart), "observation")


def _stacked(parts: list[_Part], shared: np.ndarray) -> da.Array:
    dtype = np.result_type(*{part.matrix.dtype for part in parts})
    is_sparse = any(scipy.sparse.issparse(part.matrix._meta) for part in parts)
    name = f"join-{uuid4().hex}"
    graph: dict = {}
    heights: list[int] = []
    for part in parts:
        columns = part.columns[shared]
        is_whole = np.array_equal(columns, np.arange(part.matrix.shape[1]))
        conform = partial(_conform, None if is_whole else columns, dtype, is_sparse)
        bounds = np.unique(np.cumsum([0, *part.matrix.chunks[0]]))
        tasks, keys = regroup(part.matrix, bounds.tolist())
        graph |= tasks
        for key, height in zip(keys, np.diff(bounds).tolist(), strict=True):
            place = (name, len(heights), 0)
            graph[place] = Task(place, conform, TaskRef(key))
            heights.append(height)
    meta = scipy.sparse.csr_matrix((0, 0), dtype=dtype) if is_sparse else np.empty((0, 0), dtype)
    return da.Array(graph, name, (tuple(heights), (len(shared),)), meta=meta)


def _conform(columns: np.ndarray | None, dtype: np.dtype, is_sparse: bool, block: Matrix) -> Matrix:
    block = (block if columns is None else block[:, columns]).astype(dtype, copy=False)
    return scipy.sparse.csr_matrix(block) if is_sparse else block
