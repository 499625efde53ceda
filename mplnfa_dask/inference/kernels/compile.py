"""How the kernels are compiled, and where their machine code is kept between runs."""

import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import locket
import numba
from numba.core.codegen import get_host_cpu_features

# numba annotates neither its settings nor all options of njit.
_config: Any = numba.config
_njit: Any = numba.njit

CPU_FEATURES: str = (
    get_host_cpu_features() if _config.CPU_FEATURES is None else _config.CPU_FEATURES
)
# One register of float32, or two of float64. Either width works on any processor.
LANES = {"8": 8, "16": 16}.get(
    os.environ.get("MPLNFA_LANES", ""), 16 if "+avx512f" in CPU_FEATURES else 8
)

# Fused multiply-adds are the only liberty taken with floating point.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_INNER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
# In seconds. Loading a kernel takes a tenth of the usual time between tries.
_WAITING = {"timeout": 120, "retry_period": 0.002}


def kernel(function: Callable) -> Any:
    """Compile an entry point: it releases the GIL, and is cached on disk where that is possible."""
    folder = _cache_folder()
    usual_folder, _config.CACHE_DIR = _config.CACHE_DIR, folder or ""
    try:
        dispatcher = _njit(function, nogil=True, cache=folder is not None, **_OPTIONS)
    finally:
        _config.CACHE_DIR = usual_folder
    if folder is not None:
        lock = Path(folder, f"{function.__name__}.lock")
        dispatcher.compile = partial(_compile_once, dispatcher, dispatcher.compile, lock)
    return dispatcher


def _compile_once(dispatcher: Any, compile_or_load: Callable, lock: Path, signature: Any) -> Any:
    """Let one process compile while the others wait, and then load what it has kept."""
    with ExitStack() as stack:
        with suppress(OSError, locket.LockError):
            stack.enter_context(locket.lock_file(str(lock), **_WAITING))
        try:
            return compile_or_load(signature)
        except (EOFError, OSError, pickle.UnpicklingError):
            # A cache that is full or damaged costs only time.
            dispatcher._cache.disable()
            return compile_or_load(signature)


def helper(function: Callable) -> Any:
    """Compile a function that only kernels call."""
    return _njit(function, **_INNER)


def loop(function: Callable) -> Any:
    """Compile a helper that allocates nothing, and so needs no reference counting."""
    return _njit(function, _nrt=False, **_INNER)


def inlined(function: Callable) -> Any:
    """Compile a `loop` that is always merged into its caller."""
    return _njit(function, _nrt=False, forceinline=True, **_INNER)


def is_first_use(name: str) -> bool:
    """Tell whether this machine has yet to keep the compiled kernel of that name."""
    folder = _cache_folder()
    return folder is not None and not any(Path(folder).glob(f"*/*.{name}-*.nbc"))


@cache
def _cache_folder() -> str | None:
    """Return a writable folder that is particular to these sources and this processor.

    numba's default is beside the sources, which may be read-only. It also misses edits to
    inlined files, and its index can mix up entries when unlike machines share a home folder.
    """
    digest = hashlib.sha256(f"{numba.__version__} {_config.CPU_NAME} {CPU_FEATURES}".encode())
    # numba keeps each installation's code apart, and so must the locks be.
    digest.update(f"{__file__} {LANES}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    try:
        root = _config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(root, "mplnfa-dask", digest.hexdigest()[:16])
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return str(folder)
