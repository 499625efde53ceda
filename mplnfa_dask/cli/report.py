"""``mplnfa report``: make the report again from the stored result alone."""

from argparse import Namespace

from mplnfa_dask.cli.inputs import columns, samples_from, say
from mplnfa_dask.cli.outputs import write_report
from mplnfa_dask.io.location import Location
from mplnfa_dask.report.survival import check_survival
from mplnfa_dask.storage.layout import names, samples_of, with_samples
from mplnfa_dask.storage.results import read_result


def run(args: Namespace) -> None:
    source = Location.of(args.out, args.storage_options)
    result = read_result(source)
    samples, survival = samples_of(result)
    if args.samples:
        samples, survival = samples_from(args, names(result, "observation")), None
    if args.survival:
        survival = args.survival
        check_survival(columns(samples, survival, "--survival"), *survival)
    if samples is not None:
        result = with_samples(result, samples, survival)
    target = (source.parent if source.is_zarr() else source) / "report.html"
    write_report(result, target)
    say(args, f"Wrote {target}")
