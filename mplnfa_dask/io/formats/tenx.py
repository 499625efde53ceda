"""Cell Ranger's .h5 files, versions 2 and 3. Its folders are in `matrix_market`."""

from mplnfa_dask.io.choice import choose
from mplnfa_dask.io.formats.registry import Format
from mplnfa_dask.io.found import FEATURE_TYPE, Found
from mplnfa_dask.io.matrices.stored import StoredSparse
from mplnfa_dask.io.names import as_names
from mplnfa_dask.io.source import Source

_MEMBERS = {"barcodes", "indptr", "shape"}
_NOTES = {"gene_names": "symbol", "features/name": "symbol", "features/feature_type": FEATURE_TYPE}


def _genomes(source: Source) -> list[str]:
    """Return the groups that are 10x matrices: "matrix", or one for each genome."""
    groups = ((name, source.root.get(name)) for name in source.root)
    return [name for name, group in groups if hasattr(group, "keys") and set(group) >= _MEMBERS]


def _read(source: Source) -> Found:
    """Read the names now and the counts lazily."""
    genome = choose(source.label, _genomes(source), "matrix", source.options.variable)
    group = source.root[genome]
    matrix = StoredSparse.of(source.node / genome, group, group["shape"][:], major=1)
    features = group["features/id" if "features" in group else "genes"]
    notes = {heading: as_names(group[key][:]) for key, heading in _NOTES.items() if key in group}
    rows, columns = as_names(features[:]), as_names(group["barcodes"][:])
    return Found(matrix, rows, columns, "", "columns", row_notes=notes)


FORMATS = [Format("a 10x matrix", ("hdf5",), _genomes, _read, ("variable",))]
