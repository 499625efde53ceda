"""Notice logarithms that were rounded, and so pass for counts."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse
from scipy.special import chdtr

from mplnfa_dask.support.counts import Matrix

# No library has 2³⁰ reads of one feature.
_LARGEST_LOG = 30
_ROWS_PER_BLOCK, _FEATURES = 100, 50


@dataclass(frozen=True, eq=False)
class SmallValues:
    """Sums over some rows of the blocks whose values are all small enough to be logs.

    Attributes
    ----------
    moments : ndarray of shape (2, d), or 0
        Each feature's sum, and sum of squares.
    n_low, n_positive : int
        How many values are 1 or 2, and how many are not 0.
    """

    n_rows: int = 0
    moments: np.ndarray | int = 0
    n_low: int = 0
    n_positive: int = 0

    @classmethod
    def of(cls, matrix: Matrix, largest: float) -> Self:
        if not 0 < largest <= _LARGEST_LOG:
            return cls()
        step = -(-matrix.shape[0] // _ROWS_PER_BLOCK)
        rows = scipy.sparse.csr_matrix(matrix[::step], dtype=np.float64)
        values = rows.data
        moments = np.array(
            [np.bincount(rows.indices, x, rows.shape[1]) for x in (values, values**2)]
        )
        n_low = int(np.isin(values, (1, 2)).sum())
        return cls(rows.shape[0], moments, n_low, int(np.count_nonzero(values)))

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(mine + theirs for mine, theirs in pairs))

    def sign_of_logs(self) -> str | None:
        """Say what counts would not do, if these values do it."""
        if (n := self.n_rows) < 3:
            return None
        sums, squares = np.asarray(self.moments)
        if 1000 < self.n_positive < n * len(sums) / 2 and self.n_low < self.n_positive / 1000:
            return "most are 0, yet hardly any is 1 or 2"
        top = np.argsort(-sums, kind="stable")[:_FEATURES]
        top = top[sums[top] >= n]
        # Under Poisson noise alone this is χ², and every further source of variation raises it.
        dispersion = np.maximum(squares[top] * n / sums[top] - sums[top], 0)
        n_steady = np.count_nonzero(chdtr(n - 1, dispersion / 0.8) < 0.01)
        if n_steady >= max(3, len(top) / 5):
            return "the most abundant features vary less than counts can"
        return None
