"""Make sure that a cluster runs the same code as its client."""

from collections.abc import Callable

import distributed

from mplnfa_dask._version import __version__
from mplnfa_dask.errors import ClusterError, first_few


def check_versions(client: distributed.Client) -> None:
    """Raise if the scheduler or a worker lacks this package, or has another version of it."""
    probe = _make_probe()
    versions = client.run(probe, on_error="ignore")
    versions["the scheduler"] = client.run_on_scheduler(probe)
    for found in sorted(set(versions.values()) - {__version__}):
        places = [place for place, version in versions.items() if version == found]
        problem = f"has version {found}" if found else "is not installed"
        raise ClusterError(
            f"mplnfa-dask {problem} on {first_few(places)}, and this process has version "
            f"{__version__}. Install that version in the environment of the scheduler and of "
            "every worker, and restart them."
        )


def _make_probe() -> Callable[[], str]:
    # A nested function is pickled by value, so it runs where this package cannot be imported.
    def installed_version() -> str:
        try:
            import mplnfa_dask
        except ImportError:
            return ""
        return getattr(mplnfa_dask, "__version__", "")

    return installed_version
