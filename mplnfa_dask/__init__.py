"""Cluster count matrices with mixtures of Poisson-log normal factor analyzers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mplnfa_dask._version import __version__
from mplnfa_dask.errors import InputError, MPLNFAError, MPLNFAWarning

if TYPE_CHECKING:
    from mplnfa_dask.api.auto import AutoMPLNFA
    from mplnfa_dask.api.estimator import MPLNFA
    from mplnfa_dask.api.library_sizes import log_offsets
    from mplnfa_dask.api.loading import load
    from mplnfa_dask.api.search import MPLNFASearch
    from mplnfa_dask.api.simulation import simulate
    from mplnfa_dask.study.read import open_counts

__all__ = [
    "MPLNFA",
    "AutoMPLNFA",
    "InputError",
    "MPLNFAError",
    "MPLNFASearch",
    "MPLNFAWarning",
    "__version__",
    "load",
    "log_offsets",
    "open_counts",
    "simulate",
]

# Imported on first use, so that the command starts at once.
_MODULES = {
    "AutoMPLNFA": "api.auto",
    "MPLNFA": "api.estimator",
    "MPLNFASearch": "api.search",
    "load": "api.loading",
    "log_offsets": "api.library_sizes",
    "open_counts": "study.read",
    "simulate": "api.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
