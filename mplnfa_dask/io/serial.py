"""A blocking file system in the form that Zarr wants.

fsspec's own wrapper makes its calls at the same time, which one FTP or SFTP connection cannot
bear, and makes no folders for new files.
"""

import asyncio
import errno
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Lock
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.asyn import AsyncFileSystem

_ABSENT = (errno.ENOENT, errno.ENOTDIR)
_LOCKS: defaultdict[Any, Lock] = defaultdict(Lock)


@contextmanager
def if_present() -> Iterator[None]:
    """Pass over a path that is absent, for which SMB has an error of its own."""
    try:
        yield
    except OSError as error:
        if not isinstance(error, FileNotFoundError) and error.errno not in _ABSENT:
            raise


def put_file(fs: AbstractFileSystem, path: str, content: bytes) -> None:
    """Write a file, and its folders where there are such."""
    if not fs.async_impl:
        fs.makedirs(path.rpartition("/")[0], exist_ok=True)
    fs.pipe_file(path, content)


class Serial(AsyncFileSystem):
    """Passes one call at a time on to `fs`."""

    cachable = False

    def __init__(self, fs: AbstractFileSystem) -> None:
        super().__init__(asynchronous=True)
        self.fs, self._lock = fs, _LOCKS[type(fs)] if fs.cachable else Lock()

    async def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def in_turn() -> Any:
            # Older fsspec passes on zipfile's KeyError for a member that is absent.
            with self._lock, if_present(), suppress(KeyError):
                return function(*arguments)
            raise FileNotFoundError(arguments[0])

        return await asyncio.to_thread(in_turn)

    async def _cat_file(self, path: str, start: Any = None, end: Any = None) -> bytes:
        return await self._call(self.fs.cat_file, path, start, end)

    async def _pipe_file(self, path: str, value: bytes) -> None:
        await self._call(put_file, self.fs, path, value)

    async def _info(self, path: str) -> dict[str, Any]:
        return await self._call(self.fs.info, path)

    async def _ls(self, path: str, detail: bool = False) -> list[str]:
        # Zarr finds no names unless they start as it asked, and in an archive's root it adds a "/".
        entries = await self._call(self.fs.ls, self.fs._strip_protocol(path), False)
        return [f"{path}/{entry.rstrip('/').rpartition('/')[2]}" for entry in entries]
