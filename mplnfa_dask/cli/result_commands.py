"""The commands that start from a result: ``predict``, ``name``, ``annotate`` and ``report``."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mplnfa_dask.cli.backends import backend_for
from mplnfa_dask.cli.inputs import column, columns_from, counts_from, say
from mplnfa_dask.cli.outputs import FILES, WITHOUT_NAMES, Outputs, amend, write_files
from mplnfa_dask.errors import InputError, first_few, warn
from mplnfa_dask.io.location import Location
from mplnfa_dask.io.names import as_names
from mplnfa_dask.parallel.backend import Threads
from mplnfa_dask.pipeline.own_rows import Annotation, samples_for, summed_again
from mplnfa_dask.pipeline.predicting import Prediction
from mplnfa_dask.pipeline.row_matching import Cells
from mplnfa_dask.report.sentences import drawn_tree
from mplnfa_dask.report.writing import with_report_inputs, write_report
from mplnfa_dask.results.comparison import Comparison
from mplnfa_dask.results.csv_files import write_annotation
from mplnfa_dask.results.expression import NO_SUMS
from mplnfa_dask.results.naming import NAMES, Naming, named_like, with_names
from mplnfa_dask.results.pseudobulk import Grouping
from mplnfa_dask.storage.files import check_writable, list_names
from mplnfa_dask.storage.h5ad_files import add_columns, add_to_obsm, copied_h5ad, new_h5ad
from mplnfa_dask.storage.layout import reading_for, recipe_of
from mplnfa_dask.storage.result_store import read_result
from mplnfa_dask.storage.stored_tree import place_sizes

# ``mplnfa predict``: assign new observations to the clusters of a result.


def run_predict(args: Namespace) -> None:
    result = read_result(Location.of(args.result, args.storage_options), needs_names=False)
    args.feature_type = args.feature_type or reading_for(result).get("feature_type")
    counts = counts_from(args, one_sample=True)
    columns = recipe_of(result).coding.columns
    adjusted_for = [covariate.name for covariate in columns]
    wanted = {"--log-offset": args.log_offset, "The model": adjusted_for}
    samples = columns_from(args, counts, wanted, [name for name, levels in columns if levels])
    log_offset = column(samples, args.log_offset)
    covariates = samples[adjusted_for] if samples is not None and adjusted_for else None

    outputs = Outputs(args, "prediction.zarr")
    outputs.refuse_to_replace()
    with backend_for(args, counts.shape[0]) as backend:
        prediction = Prediction(
            result, counts, backend, log_offset, covariates, args.estimate_batches
        ).dataset()
        prediction = named_like(prediction, result)
        with outputs.draft() as draft:
            outputs.write(prediction, draft, backend)
    names = outputs.complete(prediction, with_report=False)
    if "is_novel" in prediction:
        n_novel = int(prediction["is_novel"].sum())
        share = f"{n_novel:,} of {len(counts.observations):,} observations"
        say(args, f"{share} fit none of the clusters, and are marked as novel")
    say(args, f"Results are in {outputs.folder}: {', '.join(names)}")


# ``mplnfa name``: rename, join, split or drop groups, and rewrite the tables and the report.


def run_name(args: Namespace) -> None:
    if args.undo == (args.names is not None):
        raise InputError("Give either a table with the columns node and name, or --undo.")
    source = Location.of(args.out, args.storage_options)
    result = read_result(source)
    store = source if source.is_zarr() else source / "result.zarr"
    folder = store.parent
    # A store that was saved alone has no tables beside it, and those that are there are not its.
    derived = FILES - WITHOUT_NAMES if store.name == "result.zarr" else set()
    present = derived & list_names(folder)
    if present and "command" not in result.attrs and not args.overwrite:
        raise InputError(
            f"{store} was saved from Python, so {first_few(sorted(present))} beside it may be your "
            "own. Move the store to a folder of its own, or replace them with --overwrite."
        )
    for path in filter(None, [args.names, *args.counts]):
        given = Location.of(path, args.storage_options)
        if any((folder / name).holds(given) for name in derived):
            raise InputError(
                f"{given} is an input, and naming would replace it. Copy it to another name, and "
                "give that."
            )
    result = with_names(result, args.names, args.storage_options)
    sums = _sums(args, result)
    amend(store, result, derived)
    names = [store.name]
    if derived:
        names[:0] = write_files(result, folder, list_names(folder), not args.no_report, sums=sums)
    if NAMES in result.attrs and "node_parent" in result and "piece_squares" not in result:
        warn(f"The markers of joined or split names were not found. {NO_SUMS}")
    say(args, f"{drawn_tree(result)}\n{_sizes(result)}")
    say(args, f"Results are in {folder}: {', '.join(names)}")


def _sums(args: Namespace, result: xr.Dataset) -> Any:
    """Sum the counts by sample and name, if they were given and the stored sums do not suffice."""
    if not args.counts or "sample_of" not in result:
        return None
    if not (grouping := Grouping.of(result, "name")).divided:
        return None
    sources = {"counts": args.counts[0], "more_counts": args.counts[1:]}
    counts = counts_from(Namespace(**vars(args) | sources))
    with Threads() as backend:
        return summed_again(result, grouping, counts, backend)


def _sizes(result: xr.Dataset) -> str:
    naming = Naming.of(result)
    n_dropped, *sizes = np.bincount(naming.codes() + 1, place_sizes(result), 1 + len(naming.names))
    listed = ", ".join(
        f"{name} ({size:,.0f})" for name, size in zip(naming.names, sizes, strict=True)
    )
    return f"Names: {listed}" + f"; {n_dropped:,.0f} observations are dropped" * bool(n_dropped)


# ``mplnfa annotate``: hand labels, names and the embedding over to scanpy or R.


def run_annotate(args: Namespace) -> None:
    target = Location.of(args.out, args.storage_options)
    cells = Location.of(args.cells, args.storage_options) if args.cells else None
    _check(args, target, cells)
    result = read_result(Location.of(args.result, args.storage_options))
    annotation = Annotation(result, None if cells is None else Cells.of_file(cells))
    if target.name.lower().endswith(".csv"):
        table = pd.DataFrame(annotation.columns(), annotation.names)
        write_annotation(table, annotation.embedding().read(slice(None)), target)
    else:
        _write_anndata(annotation, cells, args.key, target)
    say(args, f"Wrote {target}")


def _check(args: Namespace, target: Location, cells: Location | None) -> None:
    if not target.name.lower().endswith((".h5ad", ".csv")):
        raise InputError(f"--out must end in .h5ad, for scanpy, or in .csv, for R; not {target}.")
    if not args.key or "/" in args.key:
        raise InputError(f"--key must be a word without a slash, not {args.key!r}.")
    if cells and target.holds(cells):
        raise InputError(f"{cells} is an input, and would be replaced. Choose another --out.")
    if target.name in FILES and (target.parent / "result.zarr").is_zarr():
        raise InputError(f"{target} is one of the result's own files. Choose another --out.")
    if target.is_file() and not args.overwrite:
        raise InputError(f"{target} exists. Choose another --out, or replace it with --overwrite.")
    if cells and not (cells.name.lower().endswith(".h5ad") and cells.is_file()):
        raise InputError(
            f"There is no .h5ad file at {cells}. Give the one that was clustered, or leave it out "
            "to get the labels and the embedding alone."
        )
    check_writable(target.parent)


def _write_anndata(
    annotation: Annotation, cells: Location | None, key: str, target: Location
) -> None:
    columns, matrices = annotation.entries(key)
    if cells is None:
        obs = pd.DataFrame(index=as_names(annotation.names))
        opened = new_h5ad(target, obs, obs[:0])
    else:
        opened = copied_h5ad(cells, target)
    with opened as file:
        add_columns(file, columns)
        add_to_obsm(file, matrices)


# ``mplnfa report``: make the report again from the stored result alone.


def run_report(args: Namespace) -> None:
    source = Location.of(args.out, args.storage_options)
    result = read_result(source, needs_names=False)
    samples = samples_for(result, args.samples, args.storage_options)
    target = (source.parent if source.is_zarr() else source) / "report.html"
    comparison = Comparison.asked(args.compare, args.adjust, args.reference)
    write_report(with_report_inputs(result, samples, args.survival, comparison), target)
    say(args, f"Wrote {target}")
