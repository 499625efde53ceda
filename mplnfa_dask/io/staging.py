"""Put a Zarr store in place only once it is complete."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from mplnfa_dask.errors import InputError, StorageError
from mplnfa_dask.io.location import Location

_ROOT_FILES = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


@contextmanager
def staged(target: Location, overwrite: bool) -> Iterator[Location]:
    """Yield a hidden place beside `target`, which becomes `target` if nothing goes wrong."""
    draft = target.parent / f".{target.name}.partial-{uuid4().hex[:8]}"
    try:
        check_target(target, overwrite)
        try:
            yield draft
            check_target(target, overwrite)  # Another run may have finished meanwhile.
            if target.is_local:
                _rename(Path(draft.path), Path(target.path))
        except BaseException:
            _remove(draft)
            raise
        if not target.is_local:
            _copy(draft, target)
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot write {target}: {target.explain(error)}.") from None


def drafts(target: Location) -> list[Location]:
    """Return what `staged` left beside `target` when it was cut short, complete or not."""
    folder = target.parent
    folder.fs.invalidate_cache()
    paths = folder.fs.ls(folder.path, detail=False) if folder.fs.isdir(folder.path) else []
    names = sorted(path.rstrip("/").rpartition("/")[2] for path in paths)
    return [folder / name for name in names if name.startswith(f".{target.name}.partial-")]


def check_target(target: Location, overwrite: bool) -> None:
    """Raise unless `target` is free, or is a Zarr store that may be replaced."""
    fs = target.fs
    fs.invalidate_cache()
    if not fs.exists(target.path) or (fs.isdir(target.path) and not fs.ls(target.path)):
        return
    # A copy that was cut short leaves keys without a root, and its draft beside them.
    if not target.is_zarr() and not drafts(target):
        raise InputError(f"{target} exists and is not a Zarr store. Choose another path.")
    if not overwrite:
        raise InputError(
            f"{target} exists. Choose another path, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )


def _rename(draft: Path, target: Path) -> None:
    replaced = draft.with_name(f"{draft.name}.replaced")
    try:
        if target.exists():
            target.rename(replaced)
        draft.rename(target)
    except BaseException:
        if replaced.exists() and not target.exists():
            replaced.rename(target)
        raise
    shutil.rmtree(replaced, ignore_errors=True)


def _copy(draft: Location, target: Location) -> None:
    """Move key by key, as object stores must. The root's metadata leaves first and comes last."""
    fs = target.fs
    try:
        fs.invalidate_cache()
        keys = [path[len(draft.path) + 1 :] for path in fs.find(draft.path)]
        old = fs.find(target.path)
        for is_root in (True, False):
            if paths := [p for p in old if (p[len(target.path) + 1 :] in _ROOT_FILES) == is_root]:
                fs.rm(paths)
        for is_root in (False, True):
            batch = [key for key in keys if (key in _ROOT_FILES) == is_root]
            fs.copy([(draft / k).path for k in batch], [(target / k).path for k in batch])
    except Exception as error:
        raise StorageError(
            f"Cannot write {target}: {target.explain(error)}. The complete store is at {draft}."
        ) from None
    _remove(draft)


def _remove(location: Location) -> None:
    # A failure to tidy up must not hide the error that led here.
    with suppress(Exception):
        if location.is_local:
            shutil.rmtree(location.path)
        else:
            location.fs.invalidate_cache()
            location.fs.rm(location.path, recursive=True)
