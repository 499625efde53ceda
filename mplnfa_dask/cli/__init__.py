"""The ``mplnfa`` command. Heavy modules are imported only once the arguments are known good."""

import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from mplnfa_dask.cli.parser import build_parser
from mplnfa_dask.errors import ClusterError, FitError, MPLNFAError, MPLNFAWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    That is 0 for success, 2 for bad input, 1 if the cluster or every fit failed, and 130 if the
    run was interrupted.
    """
    argv = list(sys.argv[1:] if argv is None else argv)
    args = build_parser().parse_args(argv)
    args.argv = argv
    # Batch systems announce the end with SIGTERM, and workers should not outlive it.
    usual_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", MPLNFAWarning)
            warnings.showwarning = _show_warning
            import_module(f"{__name__}.{args.command}").run(args)
    except MPLNFAError as error:
        print(f"mplnfa: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, ClusterError | FitError) else 2
    except KeyboardInterrupt:
        resumes = " The same command resumes it." if args.command in ("fit", "merge") else ""
        print(f"mplnfa: interrupted.{resumes}", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, usual_handler)
    return 0


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"mplnfa: warning: {message}", file=sys.stderr)
