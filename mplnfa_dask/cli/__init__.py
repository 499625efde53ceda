"""The ``mplnfa`` command. Heavy modules are imported only once the arguments are known good."""

import gc
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

from mplnfa_dask.cli.console import any_encoding, plain_messages
from mplnfa_dask.cli.head_start import head_start
from mplnfa_dask.cli.parser import build_parser
from mplnfa_dask.errors import ClusterError, FitError, MPLNFAError
from mplnfa_dask.support.garbage import without_sweeps


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    That is 0 for success, 2 for bad input, 1 if the cluster or every fit failed, and 130 if the
    run was interrupted. Without `argv`, the process is taken to be the command's own.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    with any_encoding():
        args = build_parser().parse_args(words)
        args.argv = words
        with head_start(args) if argv is None else nullcontext():
            status = _run(args, is_own_process=argv is None)
    if argv is None:
        gc.freeze()  # Or Python sweeps all objects several times as it exits.
    if argv is None and status and _has_running_tasks():
        # Python would wait for them, and a task inside a kernel or a read cannot be stopped.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    return status


def _run(args: Namespace, is_own_process: bool) -> int:
    # Batch systems announce the end with SIGTERM, and workers should not outlive it.
    usual_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with plain_messages(args.quiet):
            with without_sweeps():
                command = import_module(f"{__name__}.{args.command}")
                if is_own_process:
                    gc.freeze()
            command.run(args)
    except MPLNFAError as error:
        print(f"mplnfa: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, ClusterError | FitError) else 2
    except KeyboardInterrupt:
        resumes = args.command in ("cluster", "fit", "merge")
        print(f"mplnfa: interrupted.{' The same command resumes it.' * resumes}", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, usual_handler)
    return 0


def _has_running_tasks() -> bool:
    pool = sys.modules.get("mplnfa_dask.execution.pool")
    return pool is not None and pool.has_live_threads()
