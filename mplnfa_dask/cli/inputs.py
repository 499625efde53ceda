"""Read what the flags name, and say what was read."""

from argparse import Namespace
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.io.describe import describe
from mplnfa_dask.io.samples import read_samples
from mplnfa_dask.preprocessing.categories import in_natural_order
from mplnfa_dask.study.read import read_study
from mplnfa_dask.support.counts import SOURCE, Counts

_READING = ("transpose", "layer", "variable", "observation_dim", "sheet", "strand", "round")


def say(args: Namespace, text: str) -> None:
    if not args.quiet:
        print(text, flush=True)


def sources_from(args: Namespace) -> str | list[str]:
    return [args.counts, *args.more_counts] if args.more_counts else args.counts


def counts_from(args: Namespace, one_sample: bool = False) -> Counts:
    options = {name: getattr(args, name) for name in (*_READING, "encoding", "storage_options")}
    counts = read_study(sources_from(args), one_sample=one_sample, **options)
    say(args, f"Read {describe(counts)}")
    if counts.sources is not None:
        names = counts.sources.categories
        say(args, f"  {len(names):,} sources: {first_few(names)}")
    return counts


def samples_from(
    args: Namespace, observations: pd.Index, sources: pd.Categorical | None = None
) -> pd.DataFrame | None:
    """Return the --samples table, which may have a row for each source instead."""
    if args.samples is None:
        return None
    options = {"encoding": getattr(args, "encoding", None), "storage_options": args.storage_options}
    try:
        return read_samples(args.samples, observations, **options)
    except InputError:
        if sources is not None:
            with suppress(InputError):
                by_source = read_samples(args.samples, sources.categories, **options)
                return by_source.iloc[sources.codes].set_axis(observations)
        raise


def columns_from(args: Namespace, counts: Counts, wanted: Mapping[str, Any]) -> pd.DataFrame | None:
    """Return the --samples table, with the source and the wanted columns that the counts bring.

    `wanted` has, for each flag, the name or the names of its columns, or None.
    """
    given = samples_from(args, counts.observations, counts.sources)
    table = pd.DataFrame(index=counts.observations) if given is None else given.copy(deep=False)
    if counts.sources is not None and SOURCE not in table:
        table[SOURCE] = counts.sources
    for flag, value in wanted.items():
        names = [value] if isinstance(value, str) else value or ()
        lacking = [name for name in names if name not in table]
        if missing := [name for name in lacking if name not in counts.table]:
            raise InputError(_lack(flag, missing, given, counts))
        for name in lacking:
            table[name] = _as_in_a_file(counts.table[name])
    return None if given is None and table.columns.empty else table


def _as_in_a_file(column: pd.Series) -> pd.Series:
    """Give a column the levels that it would have as one of --samples."""
    if pd.api.types.is_any_real_numeric_dtype(column):
        return column
    return in_natural_order(column.astype(str).where(column.notna()))


def _lack(flag: str, missing: list[str], given: pd.DataFrame | None, counts: Counts) -> str:
    own = f" The counts come with {first_few(counts.table, 20)}." * bool(counts.table.shape[1])
    if given is None:
        return f"{flag} needs the columns {first_few(missing)}. Give them with --samples.{own}"
    return (
        f"{flag} needs the column {first_few(missing)}, which the --samples table lacks. "
        f"It has {first_few(given, 20)}.{own}"
    )


def column(table: pd.DataFrame | None, name: str | None) -> pd.Series | None:
    return None if table is None or name is None else table[name]
