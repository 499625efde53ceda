"""``mplnfa cluster``, ``fit`` and ``merge``: from a file to labels, tables and a report."""

import shlex
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from mplnfa_dask.cli.backends import backend_for
from mplnfa_dask.cli.inputs import column, columns_from, counts_from, say
from mplnfa_dask.cli.outputs import CHECKPOINTS, SUMMARY_FILE, WITH_A_TEST, Outputs, amend
from mplnfa_dask.cli.parser import build_parser
from mplnfa_dask.cli.shards import announce, finished_plan, mark_done, withdraw_other_plan
from mplnfa_dask.cli.summary import Record, closing_lines, instability
from mplnfa_dask.cli.within import earlier_rows, narrowed, rows_in
from mplnfa_dask.errors import InputError, MPLNFAWarning, first_few, warn
from mplnfa_dask.io.location import Location, redact
from mplnfa_dask.pipeline.cluster import ClusterRun
from mplnfa_dask.pipeline.cluster_request import DEFAULTS, ClusterRequest
from mplnfa_dask.pipeline.grid_request import GridRequest
from mplnfa_dask.pipeline.grid_run import GridRun
from mplnfa_dask.pipeline.run import Request, Run
from mplnfa_dask.preprocessing.checks import digest
from mplnfa_dask.report.writing import check_survival
from mplnfa_dask.results.alignment import ALIGNED, with_conditions
from mplnfa_dask.results.comparison import NO_SAMPLES, Comparison, Design
from mplnfa_dask.results.naming import NAMES
from mplnfa_dask.storage.files import list_names, write_json
from mplnfa_dask.storage.result_store import find_result, read_result
from mplnfa_dask.support.counts import Counts
from mplnfa_dask.support.memory import hand_back
from mplnfa_dask.support.packed_names import slices
from mplnfa_dask.support.progress import open_progress

# What ``mplnfa cluster`` and ``mplnfa fit`` share: from a file to labels, tables and a report.

_FLAG_OF = {"n_clusters": "clusters", "n_factors": "factors", "random_state": "seed"}


def fit_and_write(
    args: Namespace,
    defaults: dict[str, Any],
    make_request: Callable[..., Request],
    start: Callable[..., Run],
    label_flags: dict[str, str],
    command: str | None = None,
) -> xr.Dataset | None:
    """Return the result, or None for a shard.

    `label_flags` names the flag for each of the estimator's arguments that take labels.
    `command` is recorded instead of the arguments.
    """
    record = Record()
    with record.listening():
        return _fit_and_write(args, defaults, make_request, start, label_flags, command, record)


def _fit_and_write(
    args: Namespace,
    defaults: dict[str, Any],
    make_request: Callable[..., Request],
    start: Callable[..., Run],
    label_flags: dict[str, str],
    command: str | None,
    record: Record,
) -> xr.Dataset | None:
    shard = getattr(args, "shard", None)
    command = command or _command_line(args.argv)
    if shard:
        withdraw_other_plan(args, command)
    comparison = _comparison(args)
    counts, samples = _inputs(args, comparison, list(label_flags.values()))
    row_inputs = _row_inputs(args, samples, comparison)
    for argument, flag in label_flags.items():
        row_inputs[argument] = column(samples, getattr(args, flag))
    request = make_request(defaults | _given(args, defaults), counts, **row_inputs)
    samples = request.with_sample_columns(counts, samples)
    design = _checked_design(comparison, request, counts, samples) if comparison else None
    request, aligned = _aligned(args, request, design, samples)
    outputs = Outputs(args, "result.zarr")
    checkpoints = outputs.folder / CHECKPOINTS

    with backend_for(args, counts.shape[0]) as backend, open_progress(not args.quiet) as progress:
        search = start(counts, request, backend, progress)
        record.end_of("reading")

        def finish(identity: str) -> str:
            return digest(identity, _table_digest(samples), args.survival)

        identity, earlier = finish(search.identity), None if args.overwrite else outputs.earlier
        is_done = bool(earlier and search.is_repeat_of(earlier, finish))
        if not is_done:
            outputs.refuse_to_replace()
            search.use_checkpoint(checkpoints, overwrite=args.overwrite)
        if shard and isinstance(search, GridRun):
            announce(checkpoints, args, identity, command)
            if not is_done:
                search.fit_shard(*shard)
            mark_done(checkpoints, identity, *shard)
            merge = f"mplnfa merge {shlex.quote(str(outputs.folder))}"
            progress.say(f"This shard is done. When all shards are, run: {merge}")
            return None
        if is_done:
            progress.say(f"{outputs.store} is the result of this very search already")
            result = read_result(outputs.store)
            if design and design.levels and samples is not None and not args.no_align:
                _say_if_unaligned(request, samples[args.compare])
            if comparison and comparison != Comparison.stored_in(result):
                result = result.assign_attrs(comparison.as_attribute)
                amend(outputs.store, result, WITH_A_TEST)
        else:
            with outputs.draft() as draft:
                result = search.fit(samples, args.survival, draft)
                record.end_of("fitting")
                result = result.assign_attrs(run=identity, command=command)
                result = result.assign_attrs({ALIGNED: aligned} if aligned else {})
                result = result.assign_attrs(comparison.as_attribute if comparison else {})
                if NAMES in outputs.earlier:
                    warn("The names went with the result that was replaced. Run mplnfa name again.")
                progress.begin("Writing the result")
                result = outputs.write(result, draft, backend)

    # The report needs the memory.
    del counts, row_inputs, request, search
    hand_back()
    lines = closing_lines(result)  # Another process may still be drawing the report.
    names = outputs.complete(result, with_report=not args.no_report)
    for message in (*result.attrs["warnings"], *instability(result)):
        warnings.warn(message, MPLNFAWarning, stacklevel=1)
    record.end_of("writing")
    if not is_done or SUMMARY_FILE not in list_names(outputs.folder):
        write_json(outputs.folder / SUMMARY_FILE, record.summary(result))
    names.insert(-1, SUMMARY_FILE)
    say(args, f"{lines}\nResults are in {outputs.folder}: {', '.join(names)}")
    return result


def _given(args: Namespace, defaults: dict[str, Any]) -> dict[str, Any]:
    """Return the estimator's parameters that the flags give."""
    given = {name: getattr(args, _FLAG_OF.get(name, name), None) for name in defaults}
    return {name: value for name, value in given.items() if value is not None}


def _comparison(args: Namespace) -> Comparison | None:
    if args.command != "cluster":
        return None
    return Comparison.asked(
        args.compare, args.adjust, args.reference, args.categorical, args.numeric
    )


def _inputs(
    args: Namespace, comparison: Comparison | None, label_flags: list[str]
) -> tuple[Counts, pd.DataFrame | None]:
    """Read the counts and the columns that the flags name, for the rows that are to be used."""
    within = earlier_rows(args)
    counts = counts_from(args)
    flags = ("survival", "covariates", "log_offset", *label_flags)
    wanted = {f"--{flag.replace('_', '-')}": getattr(args, flag) for flag in flags}
    # The counts' own are kept in any case, so that adding --compare repeats no work.
    compared = comparison.columns if comparison else []
    wanted["--compare"] = [name for name in compared if name not in counts.table]
    samples = columns_from(args, counts, wanted)
    if within is None:
        return counts, samples
    is_kept = rows_in(counts, *within)
    say(args, f"Kept the {is_kept.sum():,} observations of {first_few(args.nodes, 24)}")
    return narrowed(counts, is_kept), None if samples is None else samples[is_kept]


def _checked_design(
    comparison: Comparison, request: Any, counts: Counts, samples: pd.DataFrame | None
) -> Design:
    """Refuse a test that cannot be made before any long work is done."""
    if request.samples is None:
        raise InputError(NO_SAMPLES)
    columns = dict(counts.table.items()) | ({} if samples is None else dict(samples.items()))
    rows = pd.DataFrame({name: columns[name].array for name in comparison.columns})
    with warnings.catch_warnings(action="ignore"):  # The test itself will say so.
        return comparison.design(rows, request.samples.codes, request.samples.categories)


def _aligned(
    args: Namespace, request: Any, design: Design | None, samples: pd.DataFrame | None
) -> tuple[Request, str | None]:
    """Add the compared column to the covariates, and return its name if that was done.

    A result that is there already stays aligned as it is, so that it is kept with its names.
    """
    if args.command != "cluster":
        return request, None
    store = Location.of(args.out, args.storage_options) / "result.zarr"
    name = args.compare if design and design.levels and not args.no_align else None
    if not args.overwrite and (found := find_result(store)):
        name = None if args.no_align else found[1].get(ALIGNED)
    if name is None or samples is None or name not in samples:
        return request, None
    if (covariates := with_conditions(request.covariates, samples[name])) is None:
        return request, None
    return replace(request, covariates=covariates), name


def _say_if_unaligned(request: Request, conditions: pd.Series) -> None:
    if with_conditions(request.covariates, conditions) is not None:
        warn(
            f"The clusters were kept, and so are not aligned for {conditions.name!r}. To cluster "
            "again with the conditions aligned, add --overwrite."
        )


def _row_inputs(
    args: Namespace, samples: pd.DataFrame | None, comparison: Comparison | None
) -> dict[str, Any]:
    if samples is not None and args.survival:
        check_survival(samples, *args.survival)
    adjusted, compared = args.covariates or [], comparison.columns if comparison else []
    categorical, numeric = args.categorical or [], getattr(args, "numeric", None) or []
    for flag, names in ("--categorical", categorical), ("--numeric", numeric):
        if stray := first_few(name for name in names if name not in (*adjusted, *compared)):
            raise InputError(f"{flag} names {stray}. Add it to --covariates too.")
    if both := first_few(name for name in numeric if name in categorical):
        raise InputError(f"{both} is declared both categorical and numeric. Choose one.")
    inputs = {"log_offset": column(samples, args.log_offset), "covariates": None}
    if samples is not None and adjusted:
        marked = dict.fromkeys({*categorical} & {*adjusted}, "category")
        inputs["covariates"] = samples[adjusted].astype(marked)
    return inputs | ({"numeric": [x for x in numeric if x in adjusted]} if numeric else {})


def _table_digest(table: pd.DataFrame | None) -> str:
    if table is None or table.empty:
        return ""
    parts = map(table.set_axis(range(len(table))).iloc.__getitem__, slices(len(table)))
    return digest(list(table), (pd.util.hash_pandas_object(x, False).to_numpy() for x in parts))


def _command_line(argv: list[str]) -> str:
    """Return the command without credentials, and without what makes it one shard."""
    words, dropped = [], ("--storage-options", "--shard", "--submission")
    for before, word in zip(["", *argv], argv, strict=False):
        if before not in dropped and word.partition("=")[0] not in dropped:
            words.append(redact(word))
    return shlex.join(["mplnfa", *words])


# ``mplnfa cluster``: find the groups in a file, with nothing to tune.


def run_cluster(args: Namespace) -> xr.Dataset | None:
    label_flags = {"known_labels": "known", "sample_column": "sample_column"}
    return fit_and_write(args, DEFAULTS, ClusterRequest.of, ClusterRun, label_flags)


# ``mplnfa fit``: search the paper's grid of models.


def run_fit(args: Namespace, command: str | None = None) -> xr.Dataset | None:
    from mplnfa_dask.estimators.paper import MPLNFASearch

    defaults = MPLNFASearch().get_params()
    label_flags = {"initial_labels": "start_from", "sample_column": "sample_column"}
    return fit_and_write(args, defaults, GridRequest.of, GridRun, label_flags, command)


# ``mplnfa merge``: the shards' own command, whose first fits are all in the checkpoint.


def run_merge(args: Namespace) -> None:
    plan = finished_plan(args)
    # Flags that are newer than the shards get their defaults.
    defaults = vars(build_parser().parse_args(["fit", "", "--out", ""]))
    if "counts" in args:
        args.more_counts = []
    run_fit(Namespace(**defaults | plan["arguments"] | vars(args)), plan["command"])
