"""How a column of sample data goes with the clusters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mplnfa_dask.preprocessing.categories import in_natural_order

_MAX_CODES = 12


@dataclass(frozen=True, eq=False)
class Variable:
    """A column as numbers, or as codes into `levels`. Missing values are NaN in both."""

    name: str
    values: np.ndarray
    levels: tuple[str, ...] | None

    @classmethod
    def of(cls, column: pd.Series, n_clusters: int) -> "Variable":
        """A few whole numbers that repeat, such as grades or batches, are categories."""
        name = str(column.name)
        if pd.api.types.is_any_real_numeric_dtype(column):
            numbers = column.to_numpy(np.float64, na_value=np.nan)
            numbers = np.where(np.isfinite(numbers), numbers, np.nan)
            present = numbers[~np.isnan(numbers)]
            most = min(max(_MAX_CODES, n_clusters), len(present) // 2)
            if (present != np.round(present)).any() or not 0 < len(pd.unique(present)) <= most:
                return cls(name, numbers, None)
            codes, found = pd.factorize(numbers, sort=True)
            levels = tuple(f"{level:.0f}" for level in found)
        else:
            codes, found = pd.factorize(column)
            # Sorting a million identifiers would take long, and they are never shown.
            if len(found) <= 1000:
                names = pd.Series(found if column.dtype == "category" else found.map(str))
                order = in_natural_order(names).argsort().to_numpy()
                codes, found = np.append(np.argsort(order), -1)[codes], found[order]
            levels = tuple(map(str, found.tolist()))
        return cls(name, np.where(codes < 0, np.nan, codes), levels)

    @property
    def is_present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def obstacle(self) -> str | None:
        """Say why there is nothing to compare, if so."""
        present = self.values[self.is_present]
        if not len(present):
            return "all values are missing"
        if present.min() == present.max():
            return "it has a single value"
        if self.levels and len(self.levels) > max(_MAX_CODES, len(present) / 2):
            return "most values differ, like identifiers"
        return None

    def with_at_most(self, n_levels: int) -> "Variable":
        """Merge the rarest levels into one."""
        if self.levels is None or len(self.levels) <= n_levels:
            return self
        codes = np.nan_to_num(self.values, nan=-1).astype(np.int64)
        kept = np.sort(np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[: n_levels - 1])
        new_codes = np.append(np.full(len(self.levels), float(len(kept))), np.nan)
        new_codes[kept] = np.arange(len(kept))
        levels = (*(self.levels[code] for code in kept), f"({len(self.levels) - len(kept)} others)")
        return Variable(self.name, new_codes[codes], levels)

    def cross_table(self, labels: np.ndarray, n_clusters: int) -> np.ndarray:
        """Count the rows of each cluster and level."""
        width, present = len(self.levels or ()), self.is_present
        cells = labels[present].astype(np.int64) * width + self.values[present].astype(np.int64)
        return np.bincount(cells, minlength=n_clusters * width).reshape(n_clusters, width)


def adjusted_rand_index(table: np.ndarray) -> float:
    def pairs(counts: np.ndarray) -> float:
        return float(np.sum(counts * (counts - 1.0)) / 2)

    in_rows, in_columns = pairs(table.sum(axis=1)), pairs(table.sum(axis=0))
    expected = in_rows * in_columns / max(pairs(table.sum()), 1)
    best = (in_rows + in_columns) / 2
    return 1.0 if best == expected else (pairs(table) - expected) / (best - expected)


def variance_explained(values: np.ndarray, labels: np.ndarray) -> float:
    """Return η²: the share of the variance that lies between clusters. NaNs are left out."""
    present = ~np.isnan(values)
    values, labels = values[present], labels[present]
    if not len(values) or values.min() == values.max():
        return 0.0
    centred = values - values.mean()
    between = np.square(np.bincount(labels, centred)) / np.maximum(np.bincount(labels), 1)
    return float(between.sum() / np.square(centred).sum())
