"""Read the columns of a survival analysis."""

import numpy as np
import pandas as pd

from mplnfa_dask.errors import InputError, first_few

_HAPPENED = ("1", "1.0", "true", "t", "yes", "event", "dead", "deceased", "1:deceased")
_CENSORED = ("0", "0.0", "false", "f", "no", "censored", "alive", "living", "0:living")
_CODES = dict.fromkeys(_HAPPENED, 1.0) | dict.fromkeys(_CENSORED, 0.0)


def read_survival(time: pd.Series, event: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, and events as 0 or 1. A row that lacks either is NaN in both."""
    times, events = _read_times(time), _read_events(event)
    is_missing = np.isnan(times) | np.isnan(events)
    if is_missing.all():
        raise InputError(
            f"No observation has both a survival time ({time.name!r}) and an event "
            f"({event.name!r}). Name other columns, or leave survival out."
        )
    return np.where(is_missing, np.nan, times), np.where(is_missing, np.nan, events)


def _read_times(time: pd.Series) -> np.ndarray:
    if time.dtype.kind in "bmM":
        raise InputError(
            f"The survival time {time.name!r} has type {time.dtype}. Give it as a number, such "
            "as days. The time comes first, and the event second."
        )
    times = pd.to_numeric(time, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    is_bad = time.notna().to_numpy() & ~(np.isfinite(times) & (times >= 0))
    if is_bad.any():
        raise InputError(
            f"The survival time {time.name!r} must be a number of 0 or more, but has "
            f"{first_few(time[is_bad].unique())}. Correct such values, or leave them empty. "
            "The time comes first, and the event second."
        )
    return times


def _read_events(event: pd.Series) -> np.ndarray:
    codes, found = pd.factorize(event)
    words = [str(value).strip().lower() for value in found]
    if any(word not in _CODES for word in words):
        hint = "The time comes first, and the event second."
        if set(words) <= {"1", "1.0", "2", "2.0"}:
            hint = "1 and 2 are ambiguous: if 2 is the event, as in R's survival, subtract 1."
        raise InputError(
            f"The survival event {event.name!r} has the values {first_few(found)}. Code it as 1 "
            f"or TRUE for an event, and 0 or FALSE for a censored time. {hint}"
        )
    return np.array([*(_CODES[word] for word in words), np.nan])[codes]
