"""Have glibc reuse freed arrays while our tasks run.

Dask tells its workers to hand every freed array back at once. Each new one then faults its pages
in, which halves the speed of a pass. Other users' tasks keep Dask's setting.
"""

import ctypes
import os
import platform
from functools import cache
from typing import Any

# mallopt's codes, with our values and glibc's own.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_ROOMY, _DEFAULT = {_TRIM_THRESHOLD: 2**27, _MMAP_THRESHOLD: 2**25}, 2**17


def reuse_freed_memory(is_on: bool) -> None:
    """Switch between our thresholds and those with which the process started."""
    for code, usual in _thresholds_at_start().items():
        _libc().mallopt(code, max(usual, _ROOMY[code]) if is_on else usual)


@cache
def _libc() -> Any:
    return ctypes.CDLL(None)


@cache
def _thresholds_at_start() -> dict[int, int]:
    """Return none where glibc adapts them by itself, since that could not be restored."""
    trim, mmap = (os.environ.get(f"MALLOC_{name}_THRESHOLD_", "") for name in ("TRIM", "MMAP"))
    if platform.libc_ver()[0] != "glibc" or not trim.isdigit():
        return {}
    return {_TRIM_THRESHOLD: int(trim), _MMAP_THRESHOLD: int(mmap) if mmap.isdigit() else _DEFAULT}
