"""Find the features of one matrix in another: by id, or by symbol where the ids differ."""

import numpy as np
import pandas as pd

from mplnfa_dask.io.names import as_names


def find_features(
    wanted: pd.Index, wanted_symbols: pd.Index | None, given: pd.Index, symbols: pd.Index | None
) -> tuple[np.ndarray, int]:
    """Return where each wanted feature is among the given, or −1, and how many ids did not find.

    A symbol that stands for several features on either side matches none.
    """
    wanted, given = as_names(wanted), as_names(given)
    by_id = given.get_indexer(wanted)
    n_found = np.count_nonzero(by_id >= 0)
    if 2 * n_found >= min(len(wanted), len(given)):
        return by_id, 0
    spellings = (
        _unambiguous(ours, theirs)
        for ours in _spellings(wanted, wanted_symbols)
        for theirs in _spellings(given, symbols)
    )
    other = max(spellings, key=lambda places: np.count_nonzero(places >= 0))
    is_added = (by_id < 0) & (other >= 0) & ~np.isin(other, by_id)
    # Where the ids do most of the work, a shared symbol is no proof of one feature.
    if (n_added := int(is_added.sum())) <= n_found:
        return by_id, 0
    return np.where(is_added, other, by_id), n_added


def _spellings(ids: pd.Index, symbols: pd.Index | None) -> list[pd.Index]:
    unversioned = ids.str.replace(r"^(ENS[A-Z]*\d+)\.\d+$", r"\1", regex=True)
    return [unversioned] if symbols is None else [unversioned, as_names(symbols)]


def _unambiguous(wanted: pd.Index, given: pd.Index) -> np.ndarray:
    usable = np.flatnonzero(~given.duplicated(keep=False) & (given != ""))
    places = np.append(usable, -1)[given[usable].get_indexer(wanted)]
    return np.where(wanted.duplicated(keep=False), -1, places)
