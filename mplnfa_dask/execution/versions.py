"""Make sure that a cluster runs the same code as its client."""

from collections.abc import Callable

import distributed

from mplnfa_dask._version import __version__
from mplnfa_dask.errors import ClusterError, first_few


def check_versions(client: distributed.Client) -> None:
    """Raise if the scheduler or a worker lacks this package, or has another version of it."""
    probe = _make_probe()
    states = client.run(probe, on_error="ignore")
    states["the scheduler"] = client.run_on_scheduler(probe)
    for problem in sorted(set(states.values()) - {f"has version {__version__}"}):
        places = [place for place, state in states.items() if state == problem]
        raise ClusterError(
            f"mplnfa-dask {problem} on {first_few(places)}, and this process has version "
            f"{__version__}. Install that version in the environment of the scheduler and of "
            "every worker, and restart them."
        )


def _make_probe() -> Callable[[], str]:
    # A nested function is pickled by value, so it runs where this package cannot be imported.
    def installed_state() -> str:
        try:
            import mplnfa_dask
        except Exception as error:
            if isinstance(error, ModuleNotFoundError) and error.name == "mplnfa_dask":
                return "is not installed"
            # Left unreported, such a worker would stall the run at its first task.
            return f"cannot be imported ({error})"
        # A mere folder of that name imports as a package without content.
        version = getattr(mplnfa_dask, "__version__", None)
        return f"has version {version}" if version else "is not installed"

    return installed_state
