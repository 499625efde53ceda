"""How much memory there is, and how to spend less time on freeing it. Nothing heavy is imported."""

import ctypes
import gc
import multiprocessing
import os
import platform
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_LIMIT_FILES = (
    *("memory.max", "memory.high", "memory.low"),
    *("memory/memory.limit_in_bytes", "memory/memory.soft_limit_in_bytes"),
)


def memory_limit() -> int:
    """Return the bytes that a container or a batch system allows this process.

    These are the limits that ``distributed.system`` heeds, which cannot be imported by itself.
    """
    limits = [sys.maxsize]
    for name in _LIMIT_FILES:
        with suppress(OSError, ValueError):  # The file is absent, or says "max".
            limits.append(int((_CONTROL_GROUPS / name).read_text()))
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])
    return min(limit for limit in limits if limit > 0)


# Spare Python's sweeps for garbage where many small objects are made and few are dropped.


@contextmanager
def without_sweeps() -> Iterator[None]:
    """Imports and matplotlib each spend up to a sixth of their time on them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


# Have glibc reuse freed arrays while our tasks run.
#
# Dask tells its workers to hand every freed array back at once. Each new one then faults its pages
# in, which halves the speed of a pass. Other users' tasks keep Dask's setting.

ROOMY = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}
"""Our thresholds, as a process's environment gives them."""
_MALLOPT_CODES, _DEFAULT = dict(zip(ROOMY, (-1, -3), strict=True)), 2**17


def reuse_freed_memory(is_on: bool) -> None:
    """Switch between our thresholds and those with which the process started."""
    for name, usual in _thresholds_at_start().items():
        _libc().mallopt(_MALLOPT_CODES[name], max(usual, ROOMY[name]) if is_on else usual)


def always_reuse_freed_memory() -> None:
    """Set our thresholds for good, in a process that is the command's own."""
    if platform.libc_ver()[0] == "glibc":
        for name, size in ROOMY.items():
            _libc().mallopt(_MALLOPT_CODES[name], size)


def make_room(n_bytes: int) -> None:
    """Hand freed memory back, if an array of this size is too large to be put there."""
    if n_bytes > ROOMY["MALLOC_MMAP_THRESHOLD_"] and _thresholds_at_start():
        hand_back()


def hand_back() -> None:
    """Return what was freed to the system. glibc would keep it, and yet take more for threads."""
    if platform.libc_ver()[0] == "glibc":
        _libc().malloc_trim(0)


@cache
def _libc() -> Any:
    return ctypes.CDLL(None)


@cache
def _thresholds_at_start() -> dict[str, int]:
    """Return none where glibc adapts them by itself, since that could not be restored."""
    trim, mmap = (_environment_at_start().get(name, "") for name in ROOMY)
    if platform.libc_ver()[0] != "glibc" or not trim.isdigit():
        return {}
    return dict(zip(ROOMY, (int(trim), int(mmap) if mmap.isdigit() else _DEFAULT), strict=True))


def _environment_at_start() -> Mapping[str, str]:
    """Return what glibc read. Dask's nanny puts its workers' settings into `os.environ` later."""
    try:
        entries = os.fsdecode(Path("/proc/self/environ").read_bytes()).split("\0")
    except OSError:
        entries = []
    found = dict(entry.partition("=")[::2] for entry in entries if "=" in entry)
    # Dask may give a worker a title, which is written over that record.
    return os.environ if not found and multiprocessing.parent_process() else found
