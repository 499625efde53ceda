"""Tables with a row for each count, and mothur's with a table for each distance."""

import pytest

from mplnfa_dask import open_counts
from mplnfa_dask.errors import InputError, MPLNFAWarning
from mplnfa_dask.io.read import read_counts

ROWS = "A,x,3\nA,y,4\nB,y,9\n"
EXPECTED = {"x": {"A": 3, "B": 0}, "y": {"A": 4, "B": 9}}


def as_dict(source, **options):
    return open_counts(source, **options).to_pandas().to_dict()


@pytest.mark.parametrize("header", ["cell,gene,count", "site,species,n", "sample,variable,value"])
def test_pairs_without_a_row_are_zero(header, saved):
    assert as_dict(saved(f"{header}\n{ROWS}")) == EXPECTED


@pytest.mark.parametrize("header", ["Var1,Var2,Freq\n", ""])
def test_a_guess_at_which_names_are_samples_is_said(header, saved):
    path = saved(header + ROWS)
    with pytest.warns(MPLNFAWarning, match="long table.*--transpose"):
        assert as_dict(path) == EXPECTED
    assert list(read_counts(path, transpose=True).observations) == ["x", "y"]


def test_the_column_of_counts_can_be_chosen(saved):
    path = saved("cell,gene,reads,umis\nA,x,30,3\nA,y,40,4\nB,y,90,9\n")
    with pytest.warns(MPLNFAWarning, match="column 'reads'.*also has 'umis'.*--variable"):
        read_counts(path)
    assert as_dict(path, variable="umis") == EXPECTED


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,y,1\n", "several rows for 'A' and 'y'"),
        (",y,1\n", "row 4 has no cell"),
        ("C,y,many\n", "'many'"),
    ],
)
def test_bad_rows_are_named(rows, message, saved):
    with pytest.raises(InputError, match=message):
        read_counts(saved(f"cell,gene,count\n{ROWS}{rows}"))


def test_a_wide_table_with_such_headings_stays_wide(saved):
    assert read_counts(saved("var1,var2,var3\n1,2,3\n1,3,4\n2,3,4\n")).shape == (3, 3)
    with pytest.warns(MPLNFAWarning, match="Duplicate feature names"):
        path = saved("gene,case,control\nx,1,2\nx,2,3\nz,2,3\n")
        assert list(read_counts(path, transpose=True).observations) == ["case", "control"]
    path = saved("gene,case,n\nx,1,2\ny,1,3\nz,2,3\n")
    assert list(read_counts(path, transpose=True).observations) == ["case", "n"]


def test_mothur_labels(saved):
    path = saved(
        "label\tGroup\tnumOtus\tx\ty\tz\n0.01\tA\t3\t1\t2\t4\n0.01\tB\t3\t0\t0\t9\n"
        "0.03\tA\t2\t3\t4\n0.03\tB\t2\t0\t9\n"
    )
    with pytest.warns(MPLNFAWarning, match="label '0.01'.*also has '0.03'"):
        assert read_counts(path).shape == (2, 3)
    assert as_dict(path, variable="0.03") == EXPECTED


@pytest.mark.parametrize(
    ("header", "rows", "observations", "features"),
    [
        ("patient,sample,gene", "P,A,x P,A,y P,B,x P,B,y", ["A", "B"], ["x", "y"]),
        ("sample,cell,gene", "S,A,x S,A,y S,B,x T,A,z", ["S_A", "S_B", "T_A"], ["x", "y", "z"]),
        ("fov,cell_ID,gene", "1,1,x 1,1,y 2,1,x 2,2,y", ["1_1", "2_1", "2_2"], ["x", "y"]),
        ("sample,gene,transcript", "A,g,x A,g,y B,g,x B,g,y", ["A", "B"], ["x", "y"]),
    ],
)
def test_the_keys_with_which_no_pair_repeats(saved, header, rows, observations, features):
    lines = (f"{row},{count}\n" for count, row in enumerate(rows.split(), 5))
    counts = read_counts(saved(f"{header},count\n{''.join(lines)}"))
    assert (list(counts.observations), list(counts.features)) == (observations, features)
    assert counts.to_xarray().values[:2, :2].ravel().tolist()[:3] == [5, 6, 7]
