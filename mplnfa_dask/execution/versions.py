"""Make sure that a cluster runs the same code as its client."""

import sys
from typing import Any

from mplnfa_dask._version import __version__
from mplnfa_dask.errors import first_few

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_PROBE_SOURCE = """
def installed_state():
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

def probe(dask_worker):
    import sys
    from distributed.comm import get_address_host
    from distributed.system import MEMORY_LIMIT

    answer = {"state": installed_state(), "python": "%d.%d" % sys.version_info[:2]}
    # The scheduler is passed under this name too.
    if hasattr(dask_worker, "memory_manager"):
        answer["host"] = get_address_host(dask_worker.address)
        answer["memory_limit"] = dask_worker.memory_manager.memory_limit or 0
        answer["machine_memory"] = MEMORY_LIMIT
    return answer
"""


class Probe:
    """Unpickles as a function that tells the versions where it runs, and a worker's memory.

    It travels as source. A name would need this package there, and bytecode crashes any other
    version of Python.
    """

    def __reduce__(self) -> tuple:
        return eval, (
            "exec(source, scope) or scope['probe']",
            {"source": _PROBE_SOURCE, "scope": {}},
        )


def version_problem(answers: dict[str, dict[str, Any]]) -> str | None:
    """Name the places whose answers to the probe show other code than this process has."""
    for key, own, message in (
        (
            "state",
            f"has version {__version__}",
            f"mplnfa-dask {{}} on {{}}, and this process has version {__version__}. Install that "
            "version in the environment of the scheduler and of every worker, and restart them, "
            "so that each can import mplnfa_dask.",
        ),
        (
            "python",
            _PYTHON,
            f"Python has version {{}} on {{}}, and {_PYTHON} in this process. Dask needs the same "
            "on the client, the scheduler and every worker.",
        ),
    ):
        if others := sorted({answer[key] for answer in answers.values()} - {own}):
            places = (place for place, answer in answers.items() if answer[key] == others[0])
            return message.format(others[0], first_few(places))
    return None
