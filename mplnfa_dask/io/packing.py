"""Get at a file's bytes: decompressed, out of an archive, or from a server that cannot seek."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.zip import ZipFileSystem

from mplnfa_dask.errors import InputError
from mplnfa_dask.io import limits
from mplnfa_dask.io.location import Location

COMPRESSION_ENDING = r"(\.(gz|bz2|xz))?$"

_ZIP_SIGNATURE = b"PK\x03\x04"
_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# GEO gzips every file, also those that are compressed already.
_MOST_LAYERS = 3
_PIECE_BYTES = 2**24


def archive_members(location: Location) -> dict[str, int]:
    """Return the files of a zip archive with their unpacked sizes, and none for any other file."""
    with location.open() as stream:
        if stream.read(4) != _ZIP_SIGNATURE:
            return {}
        return _members(zipfile.ZipFile(stream))


def _members(archive: zipfile.ZipFile) -> dict[str, int]:
    files = [f for f in archive.infolist() if not (f.is_dir() or f.filename.startswith("__MACOSX"))]
    return {file.filename: file.file_size for file in files}


@contextmanager
def unpacked(location: Location) -> Iterator[Any]:
    """Open the bytes, decompressed as their signature says, whatever the file is called."""
    with ExitStack() as stack:
        stream = stack.enter_context(location.open())
        for _ in range(_MOST_LAYERS):
            start = stream.read(8)
            stream.seek(0)
            if start.startswith(_ZIP_SIGNATURE):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                if len(members := list(_members(archive))) != 1:
                    raise InputError(f"{location} is an archive of several files. Unpack it first.")
                stream = stack.enter_context(archive.open(members[0]))
            elif mark := next((mark for mark in _DECOMPRESSORS if re.match(mark, start)), None):
                stream = stack.enter_context(_DECOMPRESSORS[mark](stream))
            else:
                break
        yield stream


def pieces(stream: Any, location: Location) -> Iterator[bytes]:
    """Yield the content of a stream, up to the limit on what is unpacked."""
    size = 0
    while piece := stream.read(_PIECE_BYTES):
        size += len(piece)
        limits.check_size(f"The content of {location}", size, limits.MAX_UNPACKED_BYTES)
        yield piece


@contextmanager
def temporary_copy(stream: Any, location: Location) -> Iterator[Location]:
    """Copy a stream to a local file that goes by the name of `location`."""
    with tempfile.TemporaryDirectory(prefix="mplnfa-") as folder:
        path = Path(folder, "content")
        with path.open("wb") as file:
            file.writelines(pieces(stream, location))
        yield replace(location, fs=fsspec.filesystem("file"), path=path.as_posix())


@contextmanager
def seekable(location: Location) -> Iterator[Location]:
    """Yield the file itself, or a download of it if its web server gives no length or ranges."""
    if not location.is_web or _serves_ranges(location):
        yield location
        return
    with (
        location.fs.open(location.path, "rb", block_size=0) as stream,
        temporary_copy(stream, location) as copy,
    ):
        yield copy


def _serves_ranges(location: Location) -> bool:
    with location.open() as stream:
        try:
            stream.seek(-1, 2)
            return len(stream.read(2)) == 1
        except ValueError:  # fsspec raises this both for a stream and for an ignored range.
            return False


@contextmanager
def inside_archive(location: Location) -> Iterator[Location]:
    """Open a zip archive as a folder."""
    with location.open() as stream:
        archive = ZipFileSystem(fo=stream)
        archive.ls("")  # It builds its index on first use, which threads must not do at once.
        yield replace(location, fs=archive, path="")
