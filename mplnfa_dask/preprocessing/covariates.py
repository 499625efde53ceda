"""From a table of covariates to the numbers c in x ~ N(μ + Bc, Σ)."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse

from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.io.names import natural_key, plain_words
from mplnfa_dask.preprocessing.per_row import in_row_order
from mplnfa_dask.support.packed_names import slices

# Take batches and labels that are numbers as people mean them.

_NAMES_A_GROUP = re.compile(
    r"(?!(n|num|number|total) |.*\b(per|in|on|at|since|until|before|after) )(.* )?"
    r"(\w*batch|plate|donor|patient|subject|individual|participant|sample|specimen|animal|mouse|"
    r"litter|cage|run|lane|flow ?cell|chip|slide|well|channel|pool|library|rep|replicate|site|"
    r"cent(er|re)|lab|cohort|study|experiment|data ?set|source|group|orig ident)"
    r" ?(id|no|nr|num|number|index|idx|code|\d+)?"
)


def in_natural_order(column: pd.Series) -> pd.Series:
    """Make text a category in which 2 comes before 10. An order that somebody chose is kept."""
    if column.dtype.kind != "O":
        return column
    column = column.astype("category")
    levels = column.cat.categories.tolist()
    is_text = all(isinstance(level, str) for level in levels)
    if not is_text or column.cat.ordered or levels != sorted(levels):
        return column
    return column.cat.reorder_categories(sorted(levels, key=natural_key))


def names_a_group(heading: object) -> bool:
    """Tell whether a heading, such as "batch" or "donor_id", stands above names."""
    return _NAMES_A_GROUP.fullmatch(plain_words(heading)) is not None


def is_numbered_group(values: pd.Series) -> bool:
    """Tell whether a column has whole numbers under a heading such as "batch"."""
    if not (names_a_group(values.name) and pd.api.types.is_any_real_numeric_dtype(values)):
        return False
    return bool((pd.Series(values.unique()).dropna() % 1 == 0).all())


def numbered_groups(table: pd.DataFrame) -> list[str]:
    """Return the covariates whose numbers seem to be names."""
    numbered = (name for name in table if is_numbered_group(table[name]))
    # A line through two values fits as two categories do.
    return [name for name in numbered if 2 < table[name].nunique() <= len(table) / 2]


def column_names(given: Any) -> list:
    """Return an argument that names no column, one or several as a list."""
    return [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]


def as_numbers(values: pd.Series) -> pd.Series:
    """Return a column as reals, whether it holds them as numbers, text or categories."""
    numbers = pd.to_numeric(values.astype(object), errors="coerce").astype(float)
    if bad := first_few(values[values.notna() & ~np.isfinite(numbers)].unique()):
        raise InputError(
            f"{values.name!r} is taken for numbers, but has {bad}. Correct that, or declare the "
            "column categorical."
        )
    return numbers


# From a table of covariates to the numbers c in x ~ N(μ + Bc, Σ).

MAX_TERMS = 200
_SLICE_ROWS = 50_000


class Column(NamedTuple):
    """A covariate. `levels` is empty for a number; otherwise its first is the baseline."""

    name: str
    levels: tuple[str, ...]

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels[1:]] or [self.name]


@dataclass(frozen=True)
class Coding:
    """How covariates become terms: numbers as they are, and a 0/1 term for each later level."""

    columns: tuple[Column, ...] = ()

    @classmethod
    def learn(cls, table: pd.DataFrame, is_sparse: bool = False) -> Self:
        """Sparse terms may be any number, as long as a level has two rows on average."""
        columns = []
        for name, values in table.items():
            if values.nunique() == 1 and values.notna().all():
                raise InputError(
                    f"The covariate {name!r} has the same value in every row, so it has no "
                    "effect to estimate. Leave it out."
                )
            columns.append(Column(str(name), _levels(str(name), values)))
        coding = cls(tuple(columns))
        if len(coding.terms) > (limit := max(MAX_TERMS, is_sparse * len(table) // 2)):
            widest = max(columns, key=lambda column: len(column.levels))
            other_way = "" if is_sparse else " mplnfa cluster (AutoMPLNFA) takes thousands."
            raise InputError(
                f"The covariates make {len(coding.terms)} terms, above the limit of {limit}; "
                f"{widest.name!r} has {len(widest.levels)} levels. Merge levels or leave out "
                f"columns, and check that numbers are not held as text.{other_way}"
            )
        return coding

    @property
    def terms(self) -> list[str]:
        return [term for column in self.columns for term in column.terms]

    @property
    def n_categories(self) -> list[int]:
        """Of each covariate, and 0 for a number."""
        return [len(column.levels) for column in self.columns]

    def encode(self, table: pd.DataFrame, observations: pd.Index) -> np.ndarray:
        """Return each covariate's number or level number, of shape (n, columns).

        Level numbers alone take the smallest type of integer.
        """
        names, table = [column.name for column in self.columns], self._named(table)
        if missing := [name for name in names if name not in table]:
            raise InputError(
                f"The model was adjusted for {first_few(names)}, and needs them here too, but "
                f"the covariates lack {first_few(missing)}."
            )
        sizes = self.n_categories
        kind = np.min_scalar_type(-max(sizes)) if sizes and all(sizes) else np.dtype(float)
        codes = np.empty((len(observations), len(names)), kind)
        for index, column in enumerate(self.columns):
            codes[:, index] = _encode(column, table[column.name], observations)
        return codes

    def widened(self, table: pd.DataFrame) -> Self:
        """Add the levels of `table` that are not known yet, after the others."""
        table, columns = self._named(table), []
        for name, levels in self.columns:
            found = table[name].dropna().unique() if levels and name in table else ()
            columns.append(Column(name, tuple(dict.fromkeys([*levels, *map(level_name, found)]))))
        return type(self)(tuple(columns))

    def _named(self, table: pd.DataFrame) -> pd.DataFrame:
        if table.attrs.get("unnamed") and table.shape[1] == len(self.columns):
            return table.set_axis([column.name for column in self.columns], axis="columns")
        return table

    def expand(self, codes: np.ndarray) -> Any:
        """Return the terms, as a sparse matrix of shape (n, p)."""
        is_level = np.array(self.n_categories, bool)
        ends = np.cumsum([0, *(max(size - 1, 1) for size in self.n_categories)])
        values = np.where(is_level, codes > 0, codes)
        terms = ends[:-1] + np.where(is_level, codes - 1, 0).astype(np.int64)
        places = np.nonzero(values)
        entries = values[places], (places[0], terms[places])
        return scipy.sparse.csr_matrix(entries, (len(codes), ends[-1]), np.float64)

    def means(self, codes: np.ndarray) -> np.ndarray:
        """Return the mean of each term."""
        sums = (self.expand(codes[rows]).sum(axis=0).A1 for rows in slices(len(codes)))
        return sum(sums, np.zeros(len(self.terms))) / len(codes)

    def standardisation(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each term's mean and standard deviation, and refuse terms that are collinear."""
        if not self.columns:
            return np.empty(0), np.empty(0)
        n, parts = len(codes), np.split(codes, range(_SLICE_ROWS, len(codes), _SLICE_ROWS))
        centre = np.sum([self.expand(part).toarray().sum(axis=0) for part in parts], axis=0) / n
        centred = (self.expand(part).toarray() - centre for part in parts)
        covariance = sum(part.T @ part for part in centred) / n
        scale = np.sqrt(np.diag(covariance))
        self._refuse_collinear(covariance / np.outer(scale, scale))
        return centre, scale

    def _refuse_collinear(self, correlation: np.ndarray) -> None:
        owners = np.array([column.name for column in self.columns for _ in column.terms])
        for term in range(1, len(owners)):
            weights = np.linalg.solve(correlation[:term, :term], correlation[:term, term])
            if 1 - weights @ correlation[:term, term] < 1e-8:
                others = set(owners[:term][np.abs(weights) > 1e-6]) - {owners[term]}
                raise InputError(
                    f"The covariate {str(owners[term])!r} is collinear with "
                    f"{first_few(sorted(others))}, so their effects cannot be told apart. "
                    "Leave one of them out."
                )


def read_covariates(covariates: Any, observations: pd.Index) -> pd.DataFrame:
    """Return the `covariates` argument as a table in row order, with text for column names."""
    if covariates is None:
        return pd.DataFrame(index=pd.RangeIndex(len(observations)))
    table = in_row_order(covariates, observations, "covariates")
    is_unnamed = list(table.columns) == list(range(table.shape[1]))
    table = table.rename(columns=(lambda number: f"x{number}") if is_unnamed else str)
    if not table.columns.is_unique:
        repeated = first_few(table.columns[table.columns.duplicated()])
        raise InputError(f"The covariates repeat {repeated}. Give each column once.")
    table.attrs = {"unnamed": is_unnamed}
    return table


def level_name(value: Any) -> str:
    """Spell 2 and 2.0 alike, since a column of whole numbers easily turns into floats."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if is_whole else value)


def _levels(name: str, values: pd.Series) -> tuple[str, ...]:
    if pd.api.types.is_any_real_numeric_dtype(values):
        return ()
    if values.dtype.kind in "mMc":
        raise InputError(
            f"The covariate {name!r} has type {values.dtype}. Turn it into a number, such as "
            "days, or into categories."
        )
    return tuple(dict.fromkeys(map(level_name, _present(values.astype("category")))))


def _present(values: pd.Series) -> pd.Index:
    """Return the categories that occur. pandas' own way takes 16 bytes for each row."""
    occurs = np.zeros(len(values.cat.categories) + 1, bool)
    occurs[values.cat.codes.to_numpy()] = True
    return values.cat.categories[occurs[:-1]]


def _encode(column: Column, values: pd.Series, observations: pd.Index) -> np.ndarray:
    if column.levels:
        values, levels = values.astype("category"), pd.Index(column.levels)
        found = _present(values)
        if (known := levels.get_indexer([*map(level_name, found)])).min(initial=0) < 0:
            raise InputError(
                f"The covariate {column.name!r} has the level {first_few(found[known < 0])}, "
                f"which the model has not seen; it knows {first_few(column.levels, 10)}. "
                "To estimate its effects from the new rows, pass estimate_batches=True "
                "(--estimate-batches). Or fit again with those observations included."
            )
        by_code = np.full(len(values.cat.categories) + 1, -1, np.min_scalar_type(-len(levels)))
        by_code[values.cat.categories.get_indexer(found)] = known
        is_bad = (numbers := by_code[values.cat.codes.to_numpy()]) < 0
    else:
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        is_bad = ~np.isfinite(numbers)
    if len(bad := np.flatnonzero(is_bad)):
        value = values.iloc[bad[0]]
        problem = "is missing" if pd.isna(value) else f"is not a finite number ({value!r})"
        option = ' mplnfa fit does so with --missing-covariates drop (missing_covariates="drop").'
        raise InputError(
            f"The covariate {column.name!r} {problem} for {str(observations[bad[0]])!r} "
            f"({len(bad)} such in total). Fill in the values, or drop those observations."
            + option
            * bool(pd.isna(value))
        )
    return numbers
