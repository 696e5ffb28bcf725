"""The notebooks run, are stored without output, and show qlext's objects as tables."""

import ast
import json
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pytest
from markets import heston, run, vanilla

import qlext

NOTEBOOKS = Path(__file__).parents[1] / "samples" / "notebooks"
SHOWN = {
    "swapping-an-engine": [qlext.Results],
    "chain-to-slv": [qlext.Quotes, qlext.FitReport, qlext.Results],
    "worst-of-note": [qlext.Results, qlext.Sensitivities, qlext.Sensitivities],
}


def cells(shown):
    """The text of each row of an object's table, which must be well formed."""
    page = ElementTree.fromstring(f"<div>{shown._repr_html_()}</div>")
    return [[cell.text for cell in row] for row in page.iter("tr")]


def value_of(source, names):
    """Run a cell, and return what a notebook would show."""
    *statements, last = ast.parse(source).body
    is_shown = isinstance(last, ast.Expr)
    exec(compile(ast.Module(statements + [last] * (not is_shown), []), "cell", "exec"), names)
    return eval(compile(ast.Expression(last.value), "cell", "eval"), names) if is_shown else None


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_tables(path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(NOTEBOOKS)
    code, names = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"], {}
    assert all(cell["outputs"] == [] and cell["execution_count"] is None for cell in code)
    values = [value_of("".join(cell["source"]), names) for cell in code]
    tables = [value for value in values if hasattr(value, "_repr_html_")]
    assert [type(each) for each in tables] == SHOWN[path.stem]
    for rows in map(cells, tables):
        assert len(rows) > 1 and len({len(row) for row in rows}) == 1


def test_results_show_their_figures_and_escape_a_users_text():
    class Marked(qlext.Euler):
        def __repr__(self):
            return "<script>&"

    option = vanilla()
    run(option, heston(), scheme=Marked(), timeSteps=8, requiredSamples=4096), option.delta()
    rows = {name: rest for name, *rest in cells(qlext.results(option))}
    assert rows["scheme"][0] == "<script>&"
    assert float(rows["value"][0]) == pytest.approx(option.NPV(), abs=option.errorEstimate() / 10)
    assert float(rows["delta"][0]) == pytest.approx(option.delta(), abs=1e-3)
