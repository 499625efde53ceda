"""The parameters of `AutoMPLNFA`, checked, with the choices that the shape of the data settles."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mplnfa_dask.clustering.division import Search
from mplnfa_dask.clustering.quality import KINDS, OK, STATUSES
from mplnfa_dask.clustering.rules import MIN_FEATURES_FOR_DEPTH, N_FEATURES
from mplnfa_dask.errors import InputError, first_few, warn
from mplnfa_dask.inference.rows import Rows
from mplnfa_dask.inference.updates import Settings
from mplnfa_dask.io.found import listed
from mplnfa_dask.io.names import natural_key
from mplnfa_dask.model.family import EVERY_MODEL
from mplnfa_dask.parallel.backend import Backend
from mplnfa_dask.pipeline.run import CHECKS, Request, Run, check_sizes, one_column, optional
from mplnfa_dask.preprocessing.checked_counts import CheckedCounts, are_zeros_data
from mplnfa_dask.preprocessing.checks import digest
from mplnfa_dask.preprocessing.covariates import (
    as_numbers,
    column_names,
    in_natural_order,
    level_name,
    numbered_groups,
    read_covariates,
)
from mplnfa_dask.preprocessing.normalisation import NORMALIZATIONS
from mplnfa_dask.preprocessing.offsets import Offsets
from mplnfa_dask.preprocessing.per_row import MATCHED, in_row_order
from mplnfa_dask.preprocessing.prepare import Training
from mplnfa_dask.storage.stored_samples import by_sample
from mplnfa_dask.study.own_columns import named_or_given, with_columns
from mplnfa_dask.support.arguments import one_of
from mplnfa_dask.support.counts import Counts, are_modalities
from mplnfa_dask.support.packed_names import slices

_SEARCH_ENTRIES, _MIN_ROWS, _MAX_ROWS = 6_000_000, 3000, 20_000
_MAX_LABELS = 500
_NO_LABEL = re.compile(
    r"(un|not[ _.-]?)(known|assigned|label+ed|annotated|classified|determined|defined|identified|"
    r"available)([ _.-]?(cells?|(cell[ _.-]?)?type))?|no[ _.-]?label|missing|none|null|nan|"
    r"[#<]?n[/.]?a[>.]?|[?.-]+",
    re.IGNORECASE,
)


def _statuses(name: str, value: Any) -> list[str]:
    words = {one_of(name, word, ("none", *STATUSES[1:])) for word in listed(value)}
    if "none" in words and len(words) > 1:
        raise InputError("remove (--remove) has none beside a status. Give one or the other.")
    return [status for status in STATUSES if status in words]


DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("n_clusters", "n_factors", "model", "max_depth", "top_features")),
    "remove": ("empty",),
    "normalize": "auto",
    "normalize_axis": "observation",
    "tol": 0.01,
    "max_iter": 200,
    "sample_size": None,
    "random_state": 0,
}
"""Those of `AutoMPLNFA`, which the command does not import, since scikit-learn is slow to."""

_CHECKS: dict[str, Any] = CHECKS | {
    "n_clusters": optional(1),
    "n_factors": optional(1),
    "max_depth": optional(1),
    "remove": _statuses,
    "model": lambda name, value: value if value is None else one_of(name, value, EVERY_MODEL),
    "normalize": lambda name, value: one_of(name, value, ("auto", *NORMALIZATIONS)),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterRequest(Request):
    """`n_clusters`, `n_factors` and `model` are None where they are to be chosen.

    Attributes
    ----------
    known : ndarray of shape (n,), or None
        Each row's place among `known_names`, or −1.
    removed : tuple of int
        The statuses of the rows that are to be set aside.
    samples : pandas.Categorical, or None
        Each row's sample in a study.
    """

    n_clusters: int | None
    n_factors: int | None
    n_features: int
    model: str | None
    max_depth: int | None
    removed: tuple[int, ...]
    samples: pd.Categorical | None
    why_normalised: str
    known: np.ndarray | None
    known_names: tuple[str, ...]

    @classmethod
    def of(
        cls,
        params: dict[str, Any],
        counts: Counts,
        log_offset: Any = None,
        covariates: Any = None,
        known_labels: Any = None,
        sample_column: Any = None,
        numeric: Any = None,
    ) -> Self:
        given = {
            name: check(name, params[name]) for name, check in _CHECKS.items() if name in params
        }
        n, d = counts.shape[0], min(counts.shape[1], given["top_features"] or N_FEATURES)
        size = given["sample_size"] or int(np.clip(_SEARCH_ENTRIES // d, _MIN_ROWS, _MAX_ROWS))
        known, names = _read_known(known_labels, counts)
        n_clusters = given["n_clusters"] or len(names) or None
        if n_clusters and n_clusters < len(names):
            raise InputError(
                f"n_clusters (--clusters) is {n_clusters}, but known_labels (--known) has "
                f"{len(names)} labels. Ask for at least as many, or leave it out."
            )
        check_sizes(n_clusters or 1, given["n_factors"] or 1, n, d, size)
        log_offset = named_or_given(counts, log_offset, "log_offset")
        normalize, reason = _normalisation(given, counts, log_offset)
        covariates = _as_meant(covariates, counts, column_names(numeric))
        return cls(
            estimator="AutoMPLNFA",
            settings=Settings(
                "scoring", given["tol"], given["max_iter"], 1, size, given["random_state"], True
            ),
            normalize=normalize,
            normalize_axis=given["normalize_axis"],
            top_features=None,
            chooses_features=True,
            n_features=d,
            removed=tuple(map(STATUSES.index, given["remove"])),
            max_depth=given["max_depth"],
            samples=_read_samples(sample_column, counts),
            stored=given,
            log_offset=log_offset,
            covariates=covariates,
            n_clusters=n_clusters,
            n_factors=given["n_factors"],
            model=given["model"],
            why_normalised=reason,
            known=known,
            known_names=names,
        )

    @property
    def needs_totals(self) -> bool:
        """Whether the client needs each row's total. If not, the workers find them as they go."""
        is_plain = self.normalize in ("none", "total") and self.normalize_axis == "observation"
        return self.log_offset is not None or not is_plain

    def without(self, counts: CheckedCounts, statuses: np.ndarray) -> tuple[CheckedCounts, Self]:
        """Set aside the rows without counts and those whose `statuses` are not ok.

        They leave the counts, and what is given for each row.
        """
        is_normalised = self.normalize != "none" and self.normalize_axis == "observation"
        are_data = are_zeros_data(is_normalised, counts.shape[1], counts.summary.least_total)
        is_empty = counts.is_empty & (not are_data)
        if (is_used := ~is_empty & (statuses == OK)).all():
            return counts, self
        used = counts.without(is_empty, {kind: statuses == x for x, kind in KINDS.items()})
        known = None
        if self.known is not None:
            known = np.array([*self.known_names, ""], object)[self.known[is_used]]
        log_offset = Offsets.unchecked(self.log_offset, counts).of_rows(is_used)
        covariates = None if self.covariates is None else self.covariates[is_used]
        samples = None if self.samples is None else self.samples[is_used]
        numeric = None if covariates is None else covariates.select_dtypes("number").columns
        return used, self.of(self.stored, used, log_offset, covariates, known, samples, numeric)

    def with_sample_columns(
        self, counts: Counts, table: pd.DataFrame | None
    ) -> pd.DataFrame | None:
        if self.samples is None:
            return table
        every, codes = counts.table.set_axis(range(counts.shape[0])), self.samples.codes
        described = by_sample((every.iloc[rows], codes[rows]) for rows in slices(len(codes)))
        own = counts.table[described.columns]
        if table is None:
            return own if own.shape[1] else None
        return with_columns(table, own)

    def search_in(self, data: Training) -> Search:
        """Return how the root is to be searched."""
        n_categories = data.recipe.coding.n_categories
        return Search(n_categories, self.settings.seed, self.n_features, self.n_factors)

    def cluster_names(self, n_clusters: int) -> list[str]:
        """Return the known labels, and then numbers that differ from them."""
        names = list(self.known_names)
        for name in map(str, range(len(names), n_clusters)):
            while name in self.known_names:
                name += " (new)"
            names.append(name)
        return names

    @property
    def search_key(self) -> tuple:
        return "groups", self.settings.key, self.n_features, self.n_factors, self.known

    @property
    def answer_key(self) -> tuple:
        samples = self.samples
        study = None if samples is None else digest(samples.codes, list(samples.categories))
        return self.n_clusters, self.model, self.known_names, self.max_depth, study


def prepare_by_type(counts: Counts, request: Request, backend: Backend) -> Training:
    """Prepare the counts. If totals are the library sizes, each type of feature gets its own."""
    data, types, d = Run.prepare(counts, request, backend), counts.feature_types, counts.shape[1]
    is_by_totals = data.recipe.normaliser is not None and data.recipe.normaliser.method == "total"
    if types is None or not (is_by_totals and are_modalities(types)):
        return data
    recipe = replace(data.recipe, types=types)
    rows = data.input_rows.map("prepare", Rows.with_libraries, *recipe.libraries(np.arange(d), d))
    fingerprint = data.fingerprint | {"features": digest(data.fingerprint["features"], [*types])}
    return replace(data, recipe=recipe, input_rows=rows, fingerprint=fingerprint)


def _normalisation(given: dict[str, Any], counts: Counts, log_offset: Any) -> tuple[str, str]:
    if given["normalize"] != "auto":
        return given["normalize"], "As asked."
    offsets, by_row = (
        Offsets.unchecked(log_offset, counts),
        given["normalize_axis"] == "observation",
    )
    own = offsets.by_row if by_row else offsets.by_feature
    if own is not None or offsets.by_entry is not None:
        return "none", "The given log offsets are used instead."
    if (size := counts.shape[by_row]) < MIN_FEATURES_FOR_DEPTH:
        return "none", f"The total of only {size} counts says more of the groups than of depth."
    return "total", "Libraries differ in depth, which totals measure even among many zeros."


def _as_meant(covariates: Any, counts: Counts, numeric: list[str]) -> pd.DataFrame | None:
    table = read_covariates(named_or_given(counts, covariates, "covariates"), counts.observations)
    if stray := first_few(name for name in numeric if name not in table):
        raise InputError(f"numeric (--numeric) names {stray}. Add it to the covariates too.")
    if covariates is None:
        return None
    for name in numeric:
        if not pd.api.types.is_any_real_numeric_dtype(table[name]):
            table[name] = as_numbers(table[name]).array
    if numbered := [name for name in numbered_groups(table) if name not in numeric]:
        warn(
            f"The numbers in {first_few(numbered)} were taken as categories, as --categorical (the "
            'dtype "category" in Python) would have it. For a straight line, declare the column '
            "with --numeric (numeric= in Python)."
        )
    table = table.astype(dict.fromkeys(numbered, "category"))
    for name in table:
        table[name] = in_natural_order(table[name]).array
    table.attrs = {MATCHED: True}
    return table


def _read_samples(given: Any, counts: Counts) -> pd.Categorical | None:
    """Return each row's sample, which by default is its source if there are several."""
    if given is None and counts.sources is None:
        return None
    values = counts.sources if given is None else given
    values = named_or_given(counts, values, "sample_column")
    table = in_row_order(values, counts.observations, "sample_column")
    if (is_missing := table.isna().any(axis=1).to_numpy()).any():
        raise InputError(
            f"sample_column (--sample-column) is missing for "
            f"{first_few(counts.observations[is_missing])}. Give every observation its sample."
        )
    return samples_of_columns(table)


def samples_of_columns(table: pd.DataFrame) -> pd.Categorical:
    """Call each row's sample by its values in all columns, as in "donor1_treated"."""
    table, codes = table.set_axis(range(len(table))), np.empty(len(table), np.int32)
    parts: dict[tuple[str, ...], int] = {}
    for rows in slices(len(table)):
        own = np.zeros(rows.stop - rows.start, np.int64)
        for _, column in table.iloc[rows].items():
            values, found = pd.factorize(column, use_na_sentinel=False)
            own = pd.factorize(own * len(found) + values)[0]
        firsts = table.iloc[rows.start + np.unique(own, return_index=True)[1]].astype(object)
        spelled = (tuple(map(level_name, row)) for row in firsts.to_numpy())
        codes[rows] = np.array([parts.setdefault(x, len(parts)) for x in spelled])[own]
    texts = pd.Index(map("_".join, parts), object)
    if not texts.is_unique:
        repeated = first_few(texts[texts.duplicated()])
        raise InputError(
            f"Different samples would both be called {repeated}. Give sample_column "
            "(--sample-column) one column that names them."
        )
    # To index the categorical itself would take eight bytes for each row.
    each = pd.Categorical(texts, sorted(texts, key=natural_key))
    return pd.Categorical.from_codes(each.codes[codes], dtype=each.dtype)


def _read_known(labels: Any, counts: Counts) -> tuple[np.ndarray | None, tuple[str, ...]]:
    if labels is None:
        return None, ()
    column = one_column(labels, counts, "known_labels").astype(object)
    codes, found = pd.factorize(column)
    # Whole numbers turn into floats beside missing values, and scikit-learn writes −1 for those.
    texts = [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in found]
    given = {text for text in texts if text.strip() not in ("", "-1", "-1.0")}
    if blanks := sorted(text for text in given if _NO_LABEL.fullmatch(text.strip())):
        warn(
            f"In known_labels (--known), {first_few(blanks)} was taken to mean no label, so those "
            "rows are classified. If it is a group of its own, give it another name."
        )
    names = pd.Index(sorted(given.difference(blanks), key=natural_key))
    if not 0 < len(names) <= _MAX_LABELS:
        raise InputError(
            f"known_labels (--known) has {len(names)} different labels, and needs 1 to "
            f"{_MAX_LABELS}. Give the group of each row that is known, and leave the others empty."
        )
    return np.append(names.get_indexer(texts), -1)[codes].astype(np.int16), tuple(names)
