"""``mplnfa cluster``: find the groups in a file, with nothing to tune."""

from argparse import Namespace

import xarray as xr

from mplnfa_dask.api.auto import AutoMPLNFA
from mplnfa_dask.cli.fitting import fit_and_write


def run(args: Namespace) -> xr.Dataset | None:
    return fit_and_write(
        args, AutoMPLNFA(), {"known_labels": "known", "sample_column": "sample_column"}
    )
