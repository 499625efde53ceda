"""The ``mplnfa`` command. Heavy modules are imported only once the arguments are known good."""

import codecs
import gc
import io
import logging
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from mplnfa_dask.cli.backends import head_start
from mplnfa_dask.cli.parser import build_parser
from mplnfa_dask.cli.report_process import ReportProcess
from mplnfa_dask.errors import ClusterError, FitError, MPLNFAError, MPLNFAWarning
from mplnfa_dask.support.memory import without_sweeps

# How the command's messages reach a terminal or a log.

_PLAIN_SIGNS = {"×": "x", "·": "-", "–": "-", "−": "-", "…": "..."}
_SPELL_OUT = "mplnfa-spell-out"


@contextmanager
def any_encoding() -> Iterator[None]:
    """Spell out what the output's encoding lacks, as a Windows code page lacks most of Unicode."""
    codecs.register_error(_SPELL_OUT, _spell_out)
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=_SPELL_OUT)
        yield


@contextmanager
def plain_messages(quiet: bool) -> Iterator[None]:
    """Print warnings and the package's log as single lines."""
    log, handler = logging.getLogger("mplnfa_dask"), _Lines()
    usual_level = log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", MPLNFAWarning)
            warnings.showwarning = partial(_show_warning, set())
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(usual_level)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # A progress bar replaces sys.stderr while it is shown, so no stream is kept.
        prefix = "mplnfa: warning: " if record.levelno >= logging.WARNING else ""
        print(f"{prefix}{record.getMessage()}", file=sys.stderr, flush=True)


def _show_warning(shown: set[str], message: Warning | str, *details: Any, **more: Any) -> None:
    # Several files are made from one test, and each would repeat its warnings.
    if str(message) not in shown:
        shown.add(str(message))
        print(f"mplnfa: warning: {message}", file=sys.stderr)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    sign = error.object[error.start]
    return _PLAIN_SIGNS.get(sign, ascii(sign)[1:-1]), error.start + 1


# The command itself.


_MODULE_OF = {
    **dict.fromkeys(("cluster", "fit", "merge"), "fit_commands"),
    **dict.fromkeys(("predict", "name", "annotate", "report"), "result_commands"),
    **dict.fromkeys(("convert", "simulate"), "count_commands"),
    "compare": "compare_command",
    "demo": "demo",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    That is 0 for success, 2 for bad input, 1 if the cluster or every fit failed, and 130 if the
    run was interrupted. Without `argv`, the process is taken to be the command's own.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    with any_encoding():
        args = build_parser().parse_args(words)
        args.argv, args.is_own_process = words, argv is None
        with ExitStack() as stack:
            is_core_free = stack.enter_context(head_start(args))
            if argv is None and args.command == "cluster" and not args.no_report:
                args.report_process = stack.enter_context(ReportProcess())
                if is_core_free:
                    args.report_process.start()
            status = _run(args)
    if argv is None:
        gc.freeze()  # Or Python sweeps all objects several times as it exits.
    if argv is None and status and _has_running_tasks():
        # Python would wait for them, and a task inside a kernel or a read cannot be stopped.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    return status


def _run(args: Namespace) -> int:
    # Batch systems announce the end with SIGTERM, and workers should not outlive it.
    usual_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with plain_messages(args.quiet):
            with without_sweeps():
                module = import_module(f"{__name__}.{_MODULE_OF[args.command]}")
                if args.is_own_process:
                    gc.freeze()
            getattr(module, f"run_{args.command}")(args)
    except MPLNFAError as error:
        print(f"mplnfa: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, ClusterError | FitError) else 2
    except KeyboardInterrupt:
        resumes = args.command in ("cluster", "fit", "merge")
        print(f"mplnfa: interrupted.{' The same command resumes it.' * resumes}", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader of the output, such as head, has left. Python would try again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        signal.signal(signal.SIGTERM, usual_handler)
    return 0


def _has_running_tasks() -> bool:
    pool = sys.modules.get("mplnfa_dask.parallel.waiting")
    return pool is not None and pool.has_live_threads()
