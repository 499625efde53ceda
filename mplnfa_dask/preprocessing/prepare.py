"""From counts as given to blocks of `Rows`, for training and, in the same way, for prediction."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mplnfa_dask.counts import Counts, Matrix, is_unnamed
from mplnfa_dask.errors import InputError, MPLNFAWarning
from mplnfa_dask.execution.backend import Backend
from mplnfa_dask.execution.blocks import Blocks
from mplnfa_dask.inference.rows import Rows
from mplnfa_dask.preprocessing.checks import Scan, compact, scan
from mplnfa_dask.preprocessing.covariates import Coding, read_covariates
from mplnfa_dask.preprocessing.features import align, most_variable, take_columns
from mplnfa_dask.preprocessing.fingerprint import digest
from mplnfa_dask.preprocessing.normalisation import Normaliser
from mplnfa_dask.preprocessing.offsets import Offsets

# The share of the workers' memory that counts may take; the rest is for the work on them.
_MEMORY_SHARE = 0.25
_MIN_ENTRIES_TO_SPLIT = 100_000


@dataclass(frozen=True, eq=False)
class Recipe:
    """What training settled about its input, so that new counts are treated alike.

    Attributes
    ----------
    input_features : pandas.Index of length D
    kept : ndarray of shape (d,)
        The positions of the features that were fitted.
    normaliser : Normaliser, or None
        For observations, over all D features.
    feature_offsets : ndarray of shape (d,)
    needs_offsets : bool
        Whether training was given offsets that differ between observations.
    """

    input_features: pd.Index
    kept: np.ndarray
    normaliser: Normaliser | None
    feature_offsets: np.ndarray
    needs_offsets: bool
    coding: Coding

    @property
    def features(self) -> pd.Index:
        is_all = len(self.kept) == len(self.input_features)
        return self.input_features if is_all else self.input_features[self.kept]


@dataclass(frozen=True, eq=False)
class Training:
    """Data that are ready to fit.

    Attributes
    ----------
    rows, unkept_rows : Blocks of Rows
        The first may be in memory, while the backend is open. The second never depends on it.
    n_bytes : int
        About how much memory the rows take.
    centre, scale : ndarray of shape (p,)
        `rows` holds the covariates' terms less `centre`, over `scale`.
    """

    recipe: Recipe
    observations: pd.Index
    rows: Blocks
    unkept_rows: Blocks
    is_kept: bool
    n_bytes: int
    totals: np.ndarray
    row_offsets: np.ndarray | None
    mean_offset: float
    centre: np.ndarray
    scale: np.ndarray
    fingerprint: dict[str, str]


def cut(counts: Counts, backend: Backend) -> Blocks:
    """Cut counts into blocks: enough for every thread, unless they would be tiny."""
    wanted = 4 * backend.n_threads if backend.n_threads > 1 else 1
    worthwhile = max(1, counts.matrix.size // _MIN_ENTRIES_TO_SPLIT)
    return Blocks.of(counts.matrix, backend, min(wanted, worthwhile))


def normalise(
    counts: Counts, blocks: Blocks, method: str, axis: str
) -> tuple[Normaliser, np.ndarray]:
    """Measure the libraries, which are the observations or else the features."""
    if axis == "feature":
        counts = Counts(counts.matrix.T, counts.features, counts.observations)
        blocks = cut(counts, blocks.backend)
    return Normaliser.fit(method, blocks, counts.observations, counts.shape[1])


def prepare_training(
    counts: Counts,
    backend: Backend,
    log_offset: Any,
    covariates: Any,
    normalize: str,
    normalize_axis: str,
    top_features: int | None,
) -> Training:
    """Check everything, then work out offsets from all features, and only then drop some."""
    (n, d), budget = counts.shape, _MEMORY_SHARE * backend.memory
    given = offsets = Offsets.read(log_offset, counts)
    same_axis = given.by_row if normalize_axis == "observation" else given.by_feature
    if normalize != "none" and same_axis is not None:
        raise InputError(
            f"Both normalize={normalize!r} and a log offset per {normalize_axis} were given, which "
            "would correct for library size twice. Use one of them."
        )
    table = read_covariates(covariates, counts.observations)
    coding = Coding.learn(table)
    codes = coding.encode(table, counts.observations)
    centre, scale = coding.standardisation(codes)

    unkept = cut(counts, backend)
    raw, summary = _check_and_keep(counts, unkept, budget)
    offsets_digest, mean_offset = given.summarise(counts, raw)
    normaliser = None
    if normalize != "none" and normalize_axis == "feature":
        offsets = replace(given, by_feature=normalise(counts, raw, normalize, "feature")[1])
    elif normalize != "none":
        normaliser, by_row = normalise(counts, raw, normalize, "observation")
        offsets = replace(given, by_row=by_row)

    kept = np.arange(d)
    if top_features is not None and top_features < d:
        unselected = _rows(raw, offsets, kept, Coding(), codes[:, :0])
        kept = most_variable(unselected, top_features, mean_offset)
    attach = partial(
        _rows, offsets=offsets, columns=kept, coding=coding, codes=codes, centre=centre, scale=scale
    )

    n_reals = len(centre) + (offsets.by_row is not None) + len(kept) * (given.by_entry is not None)
    n_bytes = min(summary.n_bytes, 8 * n * len(kept)) + 8 * n * n_reals
    is_kept = n_bytes <= budget
    if is_kept:
        rows = attach(raw).map("prepare", _compacted).keep()
    else:
        rows = attach(raw, keep_row_data=True)
    by_feature = np.zeros(d) if offsets.by_feature is None else offsets.by_feature
    needs_offsets = given.by_row is not None or given.by_entry is not None
    return Training(
        recipe=Recipe(counts.features, kept, normaliser, by_feature[kept], needs_offsets, coding),
        observations=counts.observations,
        rows=rows,
        unkept_rows=attach(unkept),
        is_kept=is_kept,
        n_bytes=n_bytes,
        totals=summary.totals,
        row_offsets=offsets.by_row,
        mean_offset=mean_offset,
        centre=centre,
        scale=scale,
        fingerprint={
            "counts": digest(n, d, summary.checksum),
            "offsets": digest(offsets_digest, normalize, normalize != "none" and normalize_axis),
            "features": digest(kept.astype(np.int64)),
            "covariates": digest(codes, [column.terms for column in coding.columns]),
        },
    )


def prepare_new(
    recipe: Recipe, counts: Counts, backend: Backend, log_offset: Any, covariates: Any
) -> Blocks:
    """Return lazy blocks of `Rows` on the training data's scale, with unscaled covariates."""
    offsets = Offsets.read(log_offset, counts)
    if recipe.needs_offsets and offsets.by_row is None and offsets.by_entry is None:
        warnings.warn(
            "The model was fitted with log offsets, but none are given here, so 0 is used. "
            "Pass log_offset, on the same scale as in training.",
            MPLNFAWarning,
            stacklevel=4,
        )
    if recipe.normaliser and offsets.by_row is not None:
        raise InputError(
            f"The model normalises new counts itself, by {recipe.normaliser.method!r}. "
            "Leave out the log offset."
        )
    if covariates is not None and not recipe.coding.columns:
        raise InputError("The model was fitted without covariates. Leave them out, or fit again.")
    table = read_covariates(covariates, counts.observations)
    codes = recipe.coding.encode(table, counts.observations)

    by_name = not (is_unnamed(counts.features) or is_unnamed(recipe.input_features))
    if not recipe.normaliser and by_name:
        inputs = columns = align(recipe.features, counts.features)
    elif not recipe.normaliser and counts.shape[1] == len(recipe.kept):
        inputs = columns = np.arange(counts.shape[1])
    else:
        inputs = align(recipe.input_features, counts.features)
        columns = inputs[recipe.kept]

    raw = cut(counts, backend)
    scan(counts, raw)
    offsets.summarise(counts, raw)
    if recipe.normaliser:
        libraries = raw.map("align", take_columns, inputs)
        offsets = replace(offsets, by_row=recipe.normaliser.offsets(libraries, counts.observations))
    if offsets.by_feature is None and recipe.feature_offsets.any():
        by_feature = np.zeros(counts.shape[1])
        by_feature[columns] = recipe.feature_offsets
        offsets = replace(offsets, by_feature=by_feature)
    return _rows(raw, offsets, columns, recipe.coding, codes)


def _check_and_keep(counts: Counts, blocks: Blocks, budget: float) -> tuple[Blocks, Scan]:
    """Scan the counts, and hold them in memory if they fit, reading them once if that is sure."""
    if 4 * counts.matrix.size <= budget:
        kept = blocks.map("compact", compact).keep()
        return kept, scan(counts, kept)
    summary = scan(counts, blocks)
    return blocks.map("compact", compact).keep() if summary.n_bytes <= budget else blocks, summary


def _rows(
    raw: Blocks,
    offsets: Offsets,
    columns: np.ndarray,
    coding: Coding,
    codes: np.ndarray,
    centre: np.ndarray | float = 0.0,
    scale: np.ndarray | float = 1.0,
    keep_row_data: bool = False,
) -> Blocks:
    by_row = offsets.by_row
    row_data = raw.alongside(codes if by_row is None else np.column_stack([codes, by_row]))
    if keep_row_data:
        # Otherwise they would travel from the client with every pass.
        row_data = row_data.keep()
    by_entry = () if offsets.by_entry is None else (raw.alongside(offsets.by_entry),)
    assemble = _Assemble(columns, offsets.by_feature, coding, centre, scale)
    return raw.map("prepare", _assemble, assemble, row_data, *by_entry)


@dataclass(frozen=True, eq=False)
class _Assemble:
    columns: np.ndarray
    by_feature: np.ndarray | None
    coding: Coding
    centre: np.ndarray | float
    scale: np.ndarray | float


def _assemble(matrix: Matrix, plan: _Assemble, row_data: np.ndarray, *by_entry: np.ndarray) -> Rows:
    codes, by_row = np.hsplit(row_data, [len(plan.coding.columns)])
    terms = [take_columns(entries, plan.columns) for entries in by_entry]
    if by_row.size:
        terms.append(by_row)
    if plan.by_feature is not None:
        terms.append(plan.by_feature[plan.columns])
    covariates = (plan.coding.expand(codes) - plan.centre) / plan.scale
    return Rows(take_columns(matrix, plan.columns), tuple(terms), covariates)


def _compacted(rows: Rows) -> Rows:
    return replace(rows, counts=compact(rows.counts))
