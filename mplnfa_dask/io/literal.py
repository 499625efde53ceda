"""List, copy and delete files by their literal names, and hear of every failure.

fsspec's `rm` takes a name for a glob pattern, and s3fs's drops the errors of single keys.
Its general `find` takes a folder that it fails to list for an empty one; object stores have
their own.
"""

import shutil
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from mplnfa_dask.io.location import Location
from mplnfa_dask.io.serial import if_present, put_file

_REQUESTS_AT_ONCE = 16


def names_in(folder: Location) -> set[str]:
    """Return what a folder holds now, which is nothing if it is absent."""
    fs = folder.direct.fs
    fs.invalidate_cache()
    with if_present():
        return {path.rstrip("/").rpartition("/")[2] for path in fs.ls(folder.path, detail=False)}
    return set()


def keys_in(folder: Location) -> set[str]:
    """Return the relative paths of all files below a folder, hidden ones too."""
    fs = folder.direct.fs
    fs.invalidate_cache()
    if fs.async_impl:
        return {path[len(folder.path) + 1 :] for path in fs.find(folder.path)} - {""}
    keys: set[str] = set()
    with if_present():
        for entry in fs.ls(folder.path, detail=True):
            if name := entry["name"].rstrip("/")[len(folder.path) + 1 :]:
                is_folder = entry["type"] == "directory"
                keys |= {f"{name}/{key}" for key in keys_in(folder / name)} if is_folder else {name}
    return keys


def copy_keys(source: Location, target: Location, keys: Iterable[str]) -> None:
    fs = target.direct.fs
    pairs = [((source / key).path, (target / key).path) for key in sorted(keys)]
    with suppress(NotImplementedError):
        if pairs:  # Given two lists, fsspec expands no patterns.
            fs.copy(*map(list, zip(*pairs, strict=True)), on_error="raise")
        return
    for old, new in pairs:
        put_file(fs, new, fs.cat_file(old))


def rename(source: Location, target: Location) -> None:
    """Rename in one step. fsspec would move a local folder into one that is in its way."""
    if source.is_local:
        Path(source.path).rename(target.path)
    else:
        source.fs.mv(source.path, target.path)
        source.fs.invalidate_cache()


def delete_keys(folder: Location, keys: Iterable[str]) -> None:
    # Only the asynchronous file systems are safe to call from several threads.
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE if folder.direct.fs.async_impl else 1) as pool:
        list(pool.map(delete_file, (folder / key for key in sorted(keys))))


def delete_file(target: Location) -> None:
    fs = target.direct.fs
    try:
        fs.rm_file(target.path)
    except Exception as error:
        # FTP and SMB have errors of their own for a file that is absent.
        if not isinstance(error, FileNotFoundError) and target.read_if_present() is not None:
            raise


def delete(target: Location) -> None:
    """Delete a file, or a folder with all that it holds. A link is not followed."""
    fs = target.direct.fs
    fs.invalidate_cache()
    if not fs.isdir(target.path) or (target.is_local and Path(target.path).is_symlink()):
        delete_file(target)
    elif target.is_local:
        shutil.rmtree(target.path)
    else:
        delete_keys(target, keys_in(target))
        # Object stores have no folders to be left over, but SFTP has.
        for folder in sorted(fs.find(target.path, withdirs=True), reverse=True):
            with suppress(OSError):
                fs.rmdir(folder)
