"""Models and studies show themselves, and the example notebook runs."""

import html
import re

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from pipeline import Study
from pipeline.study.bundled import bundled_studies
from sddecore import Model
from tests.pipeline.report.reading import linear
from tests.support import ROOT, scalar_model, small_study, write_study

NOTEBOOK = ROOT / "examples/getting-started.ipynb"


def words_of(thing):
    return linear(re.sub("<style>.*?</style>", "", thing._repr_html_(), flags=re.S))


def test_a_model_shows_its_equations_in_a_notebook_and_at_a_prompt():
    model = Model.from_dict(scalar_model("-x(t - tau)", "x/2", parameters={"tau": 0.25}))
    assert "dx=(-x(t-τ))dt+frac{x;2}dW1" in words_of(model)
    assert "τ=0.25" in words_of(model)
    assert repr(model) == "<Model: 1 state, 1 noise, 1 delay, end_time 1>"
    assert str(model).startswith("dx = (-x(t - 0.25)) dt\n")


def test_a_study_shows_the_plan_that_the_command_prints(cli, tmp_path):
    printed = cli("plan", write_study(tmp_path / "study.toml", small_study())).out
    study = Study.from_dict(small_study())
    lines = re.findall("^[A-Z][a-zA-Z ]+: .*", printed, re.M)
    assert len(lines) == 10
    assert [line for line in lines if line not in words_of(study)] == []
    assert repr(study) == "<Study: 50 trials, em-li and milstein, 3 step sizes, 1 payoff>"


@pytest.mark.parametrize("name", ["brain-network", "first-passage", "option-to-tolerance"])
def test_every_kind_of_study_shows_itself(name):
    assert name in bundled_studies()
    assert "on one core" in words_of(Study.load(name))


def test_a_users_text_stays_text():
    text = "<b>$x$ & {0}"
    study = small_study(title=text, payoffs={text: "x1"}, cases={"a&b": {"tau1": 1}})
    page = Study.from_dict(study)._repr_html_()
    assert "<b>$" not in page and page.count(html.escape(text)) == 2
    assert "a&amp;b" in page and "mathjax_ignore" in page


def test_large_models_and_studies_are_cut_short():
    size = 100
    heat = Model.from_functions(
        state=size, end_time=1, history=0, linear_drift=np.ones((size, size)), noise=np.eye(size)
    )
    assert len(heat._repr_html_()) < 50_000 and len(str(heat)) < 10_000
    assert "The first 8 of 100 states" in words_of(heat)
    many = small_study(cases={f"c{i}": {"tau1": 1 + i / 64} for i in range(20)})
    assert "These are 4 of 20 cases" in words_of(Study.from_dict(many))


@pytest.mark.slow
def test_a_study_that_cannot_be_planned_says_why():
    model = scalar_model("x(t - pi/40) + x(t - e/30) + x(t - sqrt(2)/20)", "x", end_time=100)
    study = Study.from_dict({"model": model, "simulation": {"schemes": "em", "steps": 0.01}})
    assert "This study cannot run as it is" in words_of(study)


def test_the_notebook_is_kept_without_outputs():
    cells = [x for x in nbformat.read(NOTEBOOK, 4).cells if x.cell_type == "code"]
    assert cells and not any(cell.outputs or cell.execution_count for cell in cells)


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(NOTEBOOK, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [x.text for x in outputs if x.get("name") == "stderr"] == []
    shown = [x.data for x in outputs if "data" in x]
    assert sum("<math>" in x.get("text/html", "") for x in shown) == 2
    assert sum("image/png" in x for x in shown) == 2
    assert (tmp_path / "onset-report/index.html").exists()
