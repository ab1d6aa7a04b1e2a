from pathlib import Path

import pytest

import perplc
from api_programs import CFG, COIN, write

NOTEBOOK = Path(__file__).resolve().parents[2] / "examples" / "tour.ipynb"


def outputs(notebook, **options):
    nbclient = pytest.importorskip("nbclient")
    pytest.importorskip("ipykernel")
    nbclient.NotebookClient(notebook, timeout=300, **options).execute()
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]


def test_the_example_notebook_runs():
    pytest.importorskip("matplotlib")
    nbformat = pytest.importorskip("nbformat")
    notebook = nbformat.read(NOTEBOOK, 4)
    notebook.cells.append(nbformat.v4.new_code_cell("%%perpl\nnot maybe", metadata={"tags": ["raises-exception"]}))
    *shown, [error] = outputs(notebook)
    pages = [output.data.get("text/html", "") for cell in shown for output in cell if "data" in output]
    assert any("0.666666666667" in page for page in pages) and any("n³" in page for page in pages)
    assert any("log weight" in page and "<pre" in page for page in pages)
    assert error.traceback[0].startswith("<cell>:2:5: error: ") and len(error.traceback) < 8


def test_names_stay_text_in_html(monkeypatch):
    name = "<script>x</script>"
    model = perplc.compile("extern data T; extern p : T; define pick = p; pick", file=name).bind(p={name: 0.5})
    monkeypatch.setenv("PATH", "")
    for page in (model._repr_html_(), model()._repr_html_(), model.best()._repr_html_()):
        assert "<script>" not in page and "&lt;script&gt;" in page


def test_a_long_display_is_cut_short():
    result = perplc.compile("extern data T; extern p : T; p").bind(p=[1] * 1000)()
    assert result._repr_html_().count("<tr>") == 22 and "980 more" in result._repr_html_()
    model = perplc.load_kernel(write(Path("g.cfg"), "S -> 'a' S |"), "numpy")
    assert "5 more" in model.batch({"w": [["a"]] * 25})._repr_html_()


def test_a_kernel_shows_what_it_needs_and_explain_is_still_text():
    kernel = perplc.compile(CFG, "numpy")
    assert kernel.bind(start="S")._repr_html_().count("not given") == 2
    assert "time: n³" in kernel.explain() and "<table" in kernel.explain()._repr_html_()
    assert "0.25" in perplc.compile(COIN)()._repr_html_()
