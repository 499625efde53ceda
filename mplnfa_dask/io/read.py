"""Read counts from any supported file or object, with observations in rows."""

from collections.abc import Collection, Mapping
from typing import Any

from mplnfa_dask.errors import InputError, first_few
from mplnfa_dask.io.formats.registry import read_source
from mplnfa_dask.io.found import STRANDS, Options, option
from mplnfa_dask.io.source import open_source
from mplnfa_dask.io.tidy.step import tidy
from mplnfa_dask.support.counts import Counts


def read_counts(
    source: Any,
    *,
    transpose: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    one_sample: bool = False,
    **reading: Any,
) -> Counts:
    """Read one source into the package's own form. The parameters are those of `open_counts`.

    `one_sample` accepts a file of a single sample, which can be predicted but not clustered.

    Returns
    -------
    Counts
        Its values are numbers, but have not been checked to be counts.
    """
    options = Options(**reading)
    if isinstance(source, Counts) and not transpose and not options.round:
        return source
    check_strand(options.strand)
    with open_source(source, options, storage_options) as opened:
        found = read_source(opened)
    refuse_unused(options, found.used, found.kind)
    return tidy(found, opened, transpose, one_sample)


def check_strand(strand: str | None) -> None:
    if strand is not None and strand not in STRANDS:
        raise InputError(f"{option('strand')} must be one of {first_few(STRANDS)}, not {strand!r}.")


def refuse_unused(options: Options, used: Collection[str], kind: str) -> None:
    for name in ("layer", "variable", "observation_dim", "strand"):
        if getattr(options, name) is not None and name not in used:
            raise InputError(f"{option(name)} does not apply to {kind}. Leave it out.")
