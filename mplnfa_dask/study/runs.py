"""Find the runs that a list or a folder holds, and give each a name."""

import os
import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.io.folders import as_given, list_files
from mplnfa_dask.io.location import Location
from mplnfa_dask.io.names import warn
from mplnfa_dask.io.packing import COMPRESSION_ENDING
from mplnfa_dask.io.tidy.sample_names import TABLE_ENDING, without_ending
from mplnfa_dask.support.ordering import natural_key

_MTX = re.compile(r"\.mtx" + COMPRESSION_ENDING, re.I)
_WHOLE_RUN = re.compile(r"\.(h5ad|h5|loom|zarr)" + COMPRESSION_ENDING, re.I)
_INSIDE_STORE = re.compile(r"(?<=\.zarr)/.*")
_BY_PRODUCT = re.compile(
    r"(^|/)(SC_\w+_CS|Velocyto|SJ|outs/analysis)/|(^|/)(result|prediction)\.zarr|"
    r"(abundance|molecule_info|probe_bc_matrix)\.h5$"
)
# What Cell Ranger, STARsolo and bustools call the files and folders of every run.
_TOOLS_WORDS = re.compile(
    r"(^|/)(outs|count|multi|per_sample_outs|Gene(Full\w*)?|raw|filtered|counts_(un)?filtered|"
    r"cells_x_genes|counts|adata)(?=/|$)|[._-]?Solo\.out|(?<=_matrices)/[^/]+(?=/matrix$)"
)
_TOOLS_ENDING = re.compile(
    r"[._-]?(sample_)?((filtered|raw)_(feature|gene|peak)_bc_matri(x|ces)(_h5)?|matrix)(?=/|$)"
)
_UNFILTERED = re.compile(r"(^|[/._-])(raw|unfiltered)[/._-]")


def is_several(given: Any) -> bool:
    """Tell a collection of sources from a nested list of numbers."""
    if not isinstance(given, list | tuple):
        return isinstance(given, dict)
    return any(
        isinstance(item, str | os.PathLike | xr.Dataset) or len(getattr(item, "shape", ())) == 2
        for item in given
    )


def find_runs(given: Any, storage_options: Mapping | None) -> dict[str, Any]:
    """Return each source by its name, with paths as `Location` and folders of runs opened up."""
    items = given if is_several(given) else [given]
    if not items:
        raise InputError("There are no sources of counts. Give at least one.")
    is_named, words, runs = isinstance(items, dict), [], []
    for key, item in items.items() if isinstance(items, dict) else enumerate(items):
        if isinstance(item, str | os.PathLike):
            item = as_given(Location.of(item, storage_options))
        if not isinstance(item, Location):
            words.append([str(key)])
            runs.append(item)
            continue
        paths = _runs_in(item)
        for path in paths or [""]:
            runs.append(item / path if path else item)
            inside = _own_words(path) if len(paths) > 1 else []
            words.append(["/".join([str(key), *inside])] if is_named else _path_words(runs[-1]))
    _refuse_repeats([run for run in runs if isinstance(run, Location)])
    return dict(zip(_distinct_names(words), runs, strict=True))


def _runs_in(folder: Location) -> list[str]:
    """Return one matrix for each run in a folder, and nothing for any other kind of source."""
    with folder.reading():
        if folder.is_web or not folder.fs.isdir(folder.path) or folder.is_zarr():
            return []
        listed = dict.fromkeys(_INSIDE_STORE.sub("", path) for path in list_files(folder))
    files = [path for path in listed if not _BY_PRODUCT.search(path)]
    matrices = [path for path in files if _MTX.search(path)]
    if sum("/" not in path for path in matrices) == 1:
        chosen, found = [path for path in matrices if "/" not in path], matrices
    else:
        found = matrices + [path for path in files if _WHOLE_RUN.search(path)]
        if _are_layers(matrices, files) or (not matrices and _holds_samples(files, len(found))):
            return []
        chosen = _best_of_each_run(found)
    # Nobody expects a run's unfiltered droplets, or its matrix in a second format, to be read too.
    best = {_run_of(path): _rank(path) for path in chosen}
    others = [path for path in found if path not in chosen]
    others = [path for path in others if _rank(path) <= best.get(_run_of(path), _rank(path))]
    if others:
        warn(f"Read {first_few(chosen)} in {folder}, and not {first_few(others)}.")
    return chosen


def _are_layers(matrices: list[str], files: list[str]) -> bool:
    """Tell whether matrices lie side by side without barcodes of their own, as spliced ones do."""
    barcodes = [path for path in files if re.search("barcode|cell", path.rpartition("/")[2], re.I)]
    barcodes = [path for path in barcodes if not _MTX.search(path)]
    folders = [path.rpartition("/")[0] for path in matrices]
    for path, folder in zip(matrices, folders, strict=True):
        prefix = re.sub("(matrix|counts)$", "", _MTX.sub("", path))
        has_own = "spliced" not in prefix and any(name.startswith(prefix) for name in barcodes)
        if folders.count(folder) > 1 and not has_own:
            return True
    return False


def _holds_samples(files: list[str], n_runs: int) -> bool:
    """Tell a folder of one-sample files from runs, which may each have a table beside them."""
    n_tables = sum(bool(TABLE_ENDING.search(path) or ".sf" in path) for path in files)
    is_cell_ranger = any(_TOOLS_ENDING.search(without_ending(path)) for path in files)
    return not is_cell_ranger and n_tables > (2 * n_runs + 2 if n_runs > 1 else 1)


def _best_of_each_run(paths: list[str]) -> list[str]:
    best = {_run_of(path): path for path in sorted(paths, key=_rank)[::-1]}
    # A pooled run keeps its unfiltered matrix above those of its samples.
    for run in [run for run in best if _UNFILTERED.search(best[run])]:
        if any(other != run and other.startswith(run) for other in best):
            del best[run]
    # What else lies in the folder of a .mtx run was made from it.
    homes = [run for run in best if _MTX.search(best[run])]
    runs = [run for run in best if not any(run != home and run.startswith(home) for home in homes)]
    return [best[run] for run in sorted(runs, key=natural_key)]


def _run_of(path: str) -> str:
    return "".join(f"{word}/" for word in _own_words(path))


def _rank(path: str) -> tuple[bool, bool]:
    return bool(_UNFILTERED.search(path)), not _MTX.search(path)


def _own_words(path: str) -> list[str]:
    """Return the parts of a path that a person chose."""
    bare = _TOOLS_ENDING.sub("", _TOOLS_WORDS.sub("", without_ending(path)))
    return [word for word in bare.split("/") if word]


def _path_words(run: Location) -> list[str]:
    # Links are not followed, since their names are often those of the samples.
    path = os.path.abspath(run.label) if run.is_local else run.label  # noqa: PTH100
    path = path.replace(os.sep, "/").rstrip("/")
    is_folder = run.is_local and run.fs.isdir(run.path) and not path.endswith(".zarr")
    return _own_words(f"{path}/" if is_folder else path) or [run.name]


def _distinct_names(words: list[list[str]]) -> list[str]:
    """Name runs by the last part of their paths that differs, or by as many parts as it takes."""
    while len(words) > 1 and min(map(len, words)) > 1 and len({own[-1] for own in words}) == 1:
        words = [own[:-1] for own in words]
    for length in range(1, max(map(len, words)) + 1):
        if len(set(names := ["/".join(own[-length:]) for own in words])) == len(words):
            return names
    return [f"{own[-1]}-{number}" for number, own in enumerate(words)]


def _refuse_repeats(runs: list[Location]) -> None:
    seen = set()
    for run in runs:
        if (place := (run.fs, run.path)) in seen:
            raise InputError(f"{run} is among the sources twice. Give each source once.")
        seen.add(place)
