"""Check the survival columns before any long work."""

import pandas as pd

from mplnfa_dask.errors import InputError, first_few, require
from mplnfa_dask.plots.events import read_survival


def check_survival(table: pd.DataFrame, time: str, event: str) -> None:
    """Raise unless the report can draw survival curves from these columns."""
    if time == event:
        raise InputError(f"Survival needs two columns, a time and an event, not {time!r} twice.")
    if missing := [name for name in (time, event) if name not in table]:
        raise InputError(
            f"Survival needs the column {first_few(missing)}, which the table of samples lacks. "
            f"It has {first_few(table, 20)}."
        )
    read_survival(table[time], table[event])
    require("lifelines", "survival", "Survival analysis")
