"""The rows that a search looks at: a large random draw, and the misfits of the whole cohort."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple, Self

import numpy as np

from mplnfa_dask.clustering import rules
from mplnfa_dask.clustering.misfits import Scale, measure
from mplnfa_dask.inference.rows import Rows, concatenate
from mplnfa_dask.parallel.blocks import Blocks, gather_rows, take_rows, within_blocks
from mplnfa_dask.preprocessing.prepare import Training

# A draw is held in blocks that are small enough to move between workers, and to share out.
_BLOCK_ROWS, _BLOCK_BYTES = 12_500, 2**26
_stacked = partial(np.append, axis=0)


class Draw(NamedTuple):
    """Some rows of the cohort, which the workers hold.

    Attributes
    ----------
    blocks : Blocks of Rows
        They may hold other rows too.
    positions : ndarray of shape (m,)
        Where the rows are in `blocks`, in rising order.
    numbers : ndarray of shape (m,)
        Where they are in the cohort.
    misfits : ndarray of shape (m,)
        Positive for the rows that fit the cohort worst, and the more so the worse.
    """

    blocks: Blocks
    positions: np.ndarray
    numbers: np.ndarray
    misfits: np.ndarray
    block_rows: int

    @classmethod
    def of(cls, data: Training, numbers: np.ndarray) -> Self:
        """Start the pass that gathers the rows with these sorted `numbers`."""
        row_bytes = max(data.n_bytes // data.input_rows.n_rows, 1)
        block_rows = int(np.clip(_BLOCK_BYTES // row_bytes, 1, _BLOCK_ROWS))
        if data.input_rows.backend.shares_memory:
            block_rows = 1  # To join blocks would copy them, and spare no transfer.
        return cls(data.input_rows, numbers, numbers, np.zeros(len(numbers)), block_rows)._kept()

    def gathered(self) -> Self:
        """Give scattered rows blocks of their own, so that later steps move few between workers."""
        is_in_place = self.blocks.backend.shares_memory or len(self.blocks.keys) == 1
        return self if is_in_place else self._kept()

    def _kept(self) -> Self:
        blocks = gather_rows(self.blocks, self.positions, self.block_rows).keep()
        return self._replace(blocks=blocks, positions=np.arange(len(self.numbers)))

    def part(self, members: np.ndarray) -> Self:
        positions, numbers, misfits = (values[members] for values in self[1:4])
        return self._replace(positions=positions, numbers=numbers, misfits=misfits)

    def taken(self) -> Blocks:
        """Return the rows as lazy blocks, where they are."""
        return take_rows(self.blocks, self.positions)

    def joined(self) -> Blocks:
        """Return the rows as one lazy block."""
        return gather_rows(self.blocks, self.positions)

    def weights(self, n_rows: int) -> np.ndarray:
        """Return how many of the cohort's rows each stands for. All misfits are in the draw."""
        n_misfits = np.count_nonzero(self.misfits > 0)
        return np.where(self.misfits > 0, 1, (n_rows - n_misfits) / (len(self.numbers) - n_misfits))


def with_misfits(draw: Draw, cohort: Blocks, profiles: np.ndarray, n_searched: int) -> Draw:
    """Mark the rows of a random draw that fit the `profiles` worst, and add those of the `cohort`.

    There are about as many as a search of `n_searched` rows has room for.
    """
    shared = draw.blocks.shared(profiles)
    measures = draw.blocks.map("misfits", measure, shared).reduce(_stacked)
    scale, n_drawn = Scale.of(measures), len(measures)
    misfits = scale.misfits(measures)
    n_misfits = rules.MISFIT_SHARE * min(n_searched, cohort.n_rows - n_searched)
    least = np.quantile(misfits, 1 - n_misfits / cohort.n_rows)
    draw = draw._replace(misfits=misfits - least)
    if n_drawn == cohort.n_rows:
        return draw
    firsts = cohort.each(cohort.bounds[:-1])
    drawn = cohort.each(within_blocks(draw.numbers, cohort.bounds))
    found = cohort.map("misfits", partial(_further_misfits, scale, least), firsts, drawn, shared)
    # Each block gives only a few rows, which are not worth tasks of their own.
    found = found.reduced(_joined).keep()
    numbers, misfits = found.submit_call("separate", itemgetter(1)).result().T
    if not len(numbers):
        return draw
    more, n_drawn = found.map("separate", itemgetter(0)).keep(), n_drawn + len(numbers)
    blocks = replace(
        draw.blocks,
        graph=draw.blocks.graph | more.graph,
        keys=draw.blocks.keys + more.keys,
        bounds=[*draw.blocks.bounds, n_drawn],
    )
    numbers, misfits = (
        np.append(draw.numbers, numbers.astype(int)),
        np.append(draw.misfits, misfits),
    )
    return Draw(blocks, np.arange(n_drawn), numbers, misfits, draw.block_rows)


def _further_misfits(
    scale: Scale, least: float, rows: Rows, first_row: int, drawn: np.ndarray, profiles: np.ndarray
) -> tuple[Rows, np.ndarray]:
    misfits = scale.misfits(measure(rows, profiles)) - least
    misfits[drawn] = 0
    kept = np.flatnonzero(misfits > 0)
    return rows.take(kept), np.column_stack([first_row + kept, misfits[kept]])


def _joined(first: tuple, second: tuple) -> tuple[Rows, np.ndarray]:
    return concatenate([first[0], second[0]]), _stacked(first[1], second[1])
