import io

from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

from mplnfa_dask.support import progress
from mplnfa_dask.support.progress import open_progress


def test_time_left_follows_the_cost_of_what_remains(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    state = open_progress(False)
    state.begin("Fitting", [3, 1, 1], n_reused=2)
    now[0] = 90
    state.note_best("G=2")
    state.advance(3)
    assert state.details == "3/5 fits · 0:01:00 left · best G=2"


def test_a_terminal_gets_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    with open_progress("auto") as bar:
        bar.begin("Fitting", [1, 1])
        bar.note_best("[bold]G=2")
        bar.advance(1)
    assert all(text in terminal.getvalue() for text in ("━", "1/2 fits", "[bold]G=2"))


def test_a_notebook_gets_a_bar():
    source = """
from mplnfa_dask.support.progress import open_progress
bar = open_progress("auto").__enter__()
bar.note_best("<b>")
bar.begin("Fitting", [3, 1])
bar.advance(3)
bar.advance(1)
"""
    notebook = NotebookClient(new_notebook(cells=[new_code_cell(source)])).execute()
    (shown,) = notebook.cells[0].outputs
    assert shown.data["text/html"].startswith('<progress value="1.000">')
    assert shown.data["text/html"].endswith("2/2 fits · best &lt;b&gt;")


def test_a_log_gets_lines_only_when_asked(capsys):
    for wanted, expected in (("auto", ""), (True, "Checking\n")):
        with open_progress(wanted) as state:
            state.begin("Checking")
        assert capsys.readouterr().err == expected
