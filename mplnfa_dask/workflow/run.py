"""What every run has: the prepared data, the rows of its search, and its checkpoint."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any

import xarray as xr

from mplnfa_dask.execution.backend import Backend
from mplnfa_dask.execution.blocks import Blocks
from mplnfa_dask.execution.jobs import take_rows
from mplnfa_dask.inference.kernels.compile import is_first_use
from mplnfa_dask.inference.search.search_rows import SearchRows, choose_rows
from mplnfa_dask.inference.updates.warm_up import warm_up
from mplnfa_dask.io.location import Location
from mplnfa_dask.preprocessing.fingerprint import digest, digest_names
from mplnfa_dask.preprocessing.prepare import prepare_training
from mplnfa_dask.storage.checkpoint import Checkpoint
from mplnfa_dask.support.counts import Counts
from mplnfa_dask.support.progress import Progress
from mplnfa_dask.workflow.request import Request


class Run(ABC):
    """Prepares the data on creation. It can work for as long as `backend` is open."""

    def __init__(
        self, counts: Counts, request: Request, backend: Backend, progress: Progress
    ) -> None:
        self.request, self.backend, self.progress = request, backend, progress
        progress.begin("Checking the counts")
        with backend.span("prepare"):
            self.data = prepare_training(
                counts,
                backend,
                request.log_offset,
                request.covariates,
                request.normalize,
                request.normalize_axis,
                request.top_features,
            )
        self.n_rows, self.n_features = len(counts.observations), len(self.data.recipe.kept)
        settings = request.settings
        self.search_positions = choose_rows(
            self.n_rows, self.n_features, settings.sample_size, settings.seed
        )
        self.checkpoint: Checkpoint | None = None
        if is_first_use():
            self._compile()

    @abstractmethod
    def result(self) -> xr.Dataset:
        """Do the work, or what the checkpoint lacks of it, and lay out all that is known."""

    @property
    def fingerprint(self) -> dict[str, str]:
        """Checksums of what a checkpoint's content depends on."""
        return self.data.fingerprint | {"settings": digest(*self.request.search_key)}

    @property
    def identity(self) -> str:
        """A checksum of all that decides the result."""
        names = map(digest_names, (self.data.observations, self.data.recipe.input_features))
        levels = self.data.recipe.coding.columns
        return digest(sorted(self.fingerprint.items()), *self.request.answer_key, *names, levels)

    @cached_property
    def search_rows(self) -> Blocks:
        """One block, which is kept: the `SearchRows`."""
        return self._gather().keep()

    def use_checkpoint(self, folder: Location, **options: Any) -> None:
        self.checkpoint = Checkpoint(folder, self.fingerprint, **options)

    def _gather(self) -> Blocks:
        return take_rows(self.data.rows, self.search_positions).merge("gather", SearchRows.of)

    def _compile(self) -> None:
        self.progress.say("This first fit also compiles code, which can take a minute")
        self.progress.begin("Compiling")
        tasks = (partial(warm_up, is_double) for is_double in (False, True))
        for future in [self.backend.call("compile", task) for task in tasks]:
            future.result()
