"""The output folder: what may be written there, and in which order."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import xarray as xr

from mplnfa_dask.errors import ClusterError, InputError, MissingExtraError, StorageError, require
from mplnfa_dask.execution.backend import Backend
from mplnfa_dask.io.location import Location
from mplnfa_dask.io.names import warn
from mplnfa_dask.io.staging import check_target, is_unfinished
from mplnfa_dask.plots.map_layout import Layout, layout_task
from mplnfa_dask.report.writing import write_report
from mplnfa_dask.storage import tables
from mplnfa_dask.storage.files import check_writable, list_names, remove
from mplnfa_dask.storage.results import find_result, write_result
from mplnfa_dask.storage.study import write_pseudobulk_anndata

CHECKPOINTS = "checkpoints"
_WRITERS: dict[str, Callable[[xr.Dataset, Location], None]] = {
    "labels.csv": tables.write_labels,
    "clusters.csv": tables.write_clusters,
    "markers.csv": tables.write_markers,
    "levels.csv": tables.write_levels,
    "tree.csv": tables.write_tree,
    "subcluster_markers.csv": tables.write_subcluster_markers,
    "composition.csv": tables.write_composition,
    "pseudobulk.csv": tables.write_pseudobulk,
    "pseudobulk_samples.csv": tables.write_pseudobulk_samples,
    "pseudobulk.h5ad": write_pseudobulk_anndata,
    "models.csv": tables.write_models,
    "coefficients.csv": tables.write_coefficients,
    "report.html": write_report,
}


class Outputs:
    """The store is written first, and every other file is made from it."""

    def __init__(self, args: Namespace, store_name: str) -> None:
        """Raise at once if nothing could be written to --out, or an input would be lost."""
        folder = Location.of(args.out, args.storage_options)
        self.folder, self.store, self.overwrite = folder, folder / store_name, args.overwrite
        self._has_written = False
        self._layout: Layout | None = None
        self._spare_inputs(args)
        check_writable(folder, must_delete=self.overwrite and self.store.name in list_names(folder))
        (other,) = {"result.zarr", "prediction.zarr"} - {store_name}
        if other in list_names(folder):
            raise InputError(
                f"{folder} holds {other}, whose labels would be lost. Choose another --out."
            )
        with folder.reading():
            check_target(self.store, overwrite=True)
            self._is_unfinished = is_unfinished(self.store)
        # A store whose move was cut short can be loaded, but it has yet to be put in place.
        found = None if self._is_unfinished else find_result(self.store)
        found = found if found and found[0].path == self.store.path else None
        self.earlier: dict = found[1] if found else {}
        if not found:
            self.refuse_to_replace()

    def refuse_to_replace(self) -> None:
        names = {*_WRITERS} if self._is_unfinished else {self.store.name, *_WRITERS}
        present = sorted(list_names(self.folder) & names)
        if (present or self.earlier) and not self.overwrite:
            raise InputError(
                f"{self.folder} holds another result ({', '.join(present)}). Choose another --out, "
                "or replace it with --overwrite; fits that still apply are then reused."
            )

    def write(self, result: xr.Dataset, backend: Backend, with_report: bool = False) -> None:
        """Write the store, while a worker lays out the report's map."""
        mapping = backend.call("map", layout_task(result)) if with_report else None
        derived = [self.folder / name for name in list_names(self.folder) & set(_WRITERS)]
        write_result(result, self.store, backend, self.overwrite, derived)
        self._has_written = True
        with suppress(ClusterError):
            self._layout = mapping.result() if mapping else None

    def complete(self, result: xr.Dataset, with_report: bool) -> list[str]:
        """Write the files that are missing, and return the names of all."""
        is_model, is_study = "estimator" in result.attrs, "sample_of" in result
        wanted = {
            "labels.csv": True,
            "clusters.csv": is_model,
            "markers.csv": "marker_rank" in result,
            "levels.csv": "levels" in result,
            "tree.csv": "node_parent" in result,
            "subcluster_markers.csv": "part_marker_feature" in result,
            "composition.csv": is_study,
            "pseudobulk.csv": is_study,
            "pseudobulk_samples.csv": is_study,
            "pseudobulk.h5ad": is_study and _has_anndata(),
            "models.csv": is_model,
            "coefficients.csv": "coefficients" in result,
            "report.html": with_report,
        }
        names, present = [name for name in wanted if wanted[name]], list_names(self.folder)
        writers = _WRITERS | {"report.html": partial(write_report, layout=self._layout)}
        for name in names:
            if self._has_written or name not in present:
                writers[name](result, self.folder / name)
        found = find_result(self.store)
        if found and found[1].get("run") != result.attrs.get("run"):
            for name in names:
                remove(self.folder / name)
            raise StorageError(
                f"Another run has replaced {self.store} meanwhile. Give each run its own --out; "
                "the other's command writes its tables again."
            )
        return [*names, self.store.name]

    def _spare_inputs(self, args: Namespace) -> None:
        outputs = [self.folder / name for name in (self.store.name, *_WRITERS)]
        paths = [getattr(args, argument, None) for argument in ("counts", "samples", "result")]
        for path in filter(None, [*paths, *args.more_counts]):
            source = Location.of(path, args.storage_options)
            if any(output.holds(source) for output in outputs):
                raise InputError(
                    f"{source} is an input, and the results in {self.folder} would replace "
                    "it. Choose another --out, or copy it to another name and give that."
                )


def _has_anndata() -> bool:
    try:
        require("anndata", "anndata", "pseudobulk.h5ad was left out, since it")
    except MissingExtraError as error:
        warn(str(error))
        return False
    return True
