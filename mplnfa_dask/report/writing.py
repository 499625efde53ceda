"""Write a result's report. matplotlib is imported only when that happens."""

import pandas as pd
import xarray as xr

from mplnfa_dask.errors import InputError
from mplnfa_dask.io.location import Location
from mplnfa_dask.plots.map_layout import Layout
from mplnfa_dask.report.survival import check_survival
from mplnfa_dask.storage.files import write_bytes
from mplnfa_dask.storage.layout import samples_of, with_samples
from mplnfa_dask.support.garbage import without_sweeps


def with_report_inputs(
    result: xr.Dataset, samples: pd.DataFrame | None, survival: tuple[str, str] | None
) -> xr.Dataset:
    """Put a sample table or survival columns in place of those that the result has."""
    if samples is None:
        samples, stored_survival = samples_of(result)
        survival = survival or stored_survival
    if samples is None:
        if survival:
            raise InputError(
                "Survival curves need a sample table: --samples, or samples= in Python."
            )
        return result
    if survival:
        if isinstance(survival, str) or len(survival) != 2:
            raise InputError(
                f"survival must be two column names, time and event, not {survival!r}."
            )
        check_survival(samples, *survival)
    return with_samples(result, samples, survival)


def write_report(result: xr.Dataset, target: Location, layout: Layout | None = None) -> None:
    with without_sweeps():
        from mplnfa_dask.report.page import render_report

        page = render_report(result, layout)
    write_bytes(target, page.encode())
