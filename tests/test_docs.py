"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys
import tomllib

import pytest

import pipeline
from pipeline.study.bundled import bundled_studies
from pipeline.study.estimates import ESTIMATE_KEYS
from pipeline.study.keys import KEYS
from sddecore.engine import SIMULATION_KEYS
from sddecore.frontend import MODEL_KEYS
from sddecore.models.data import COUPLING_KEYS
from tests.support import ROOT
from tools.draw_gallery import GALLERY, blocks, follow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


def assert_prints_what_it_shows(page, folder):
    printed = [line.split() for line in follow(page, folder).splitlines()]
    shown = [line.split() for block in blocks(page, "text") for line in block.splitlines()]
    assert [line for line in shown if line not in printed] == []


@pytest.mark.parametrize("page", [x for x in pages_with("python") if x.id != "tutorial.md"])
def test_python_runs_as_a_plain_script(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", pages_with("toml"))
def test_toml_parses_and_whole_studies_are_valid(page):
    for table in map(tomllib.loads, blocks(page, "toml")):
        if {"model", "simulation"} <= table.keys():
            assert pipeline.Study.from_dict(table).to_dict()["trials"] > 0


def test_the_study_format_lists_every_key():
    tables = (ROOT / "docs/study-format.md").read_text("utf-8").partition("\n## Keys\n")[2]
    listed = re.findall(r"\w+", " ".join(re.findall(r"^\| (\**`.*?) \|", tables, re.M)))
    assert {*KEYS, *MODEL_KEYS, *COUPLING_KEYS, *SIMULATION_KEYS, *ESTIMATE_KEYS} <= set(listed)


@pytest.mark.slow
def test_the_tutorial_from_its_study_to_its_report(tmp_path):
    page = ROOT / "docs/tutorial.md"
    (tmp_path / "population.toml").write_text(blocks(page, "toml")[0], "utf-8")
    assert_prints_what_it_shows(page, tmp_path)
    assert (tmp_path / "report/index.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("page", GALLERY, ids=lambda page: page.stem)
def test_a_gallery_page_draws_its_figure(page, tmp_path):
    assert_prints_what_it_shows(page, tmp_path)
    assert (tmp_path / f"{page.stem}.png").exists()


@pytest.mark.parametrize("page", GALLERY, ids=lambda page: page.stem)
def test_a_gallery_page_quotes_its_bundled_study(page):
    for quoted in map(tomllib.loads, blocks(page, "toml")):
        study = bundled_studies()[blocks(page, "sh")[0].split()[2]]
        table = tomllib.loads(study.read_text("utf-8"))
        assert quoted.pop("model", {}).items() <= table["model"].items()
        assert quoted.items() <= table.items()
    assert f"(../images/{page.stem}.png)" in page.read_text("utf-8")


def test_the_readmes_study_and_commands(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(blocks(PAGES[0], "toml")[0], "utf-8")
    for line in blocks(PAGES[0], "sh")[1].splitlines():
        assert cli(*shlex.split(line, comments=True)[1:]).status == 0
    assert (tmp_path / "report/index.html").exists()


def test_commands_that_need_no_files(cli):
    shell = "".join(x for page in PAGES for kind in ("sh", "console") for x in blocks(page, kind))
    lines = re.findall(r"^sdde (?:mesh|plan [\w-]+ ).*", shell.replace("\\\n", ""), re.M)
    assert len(lines) >= 3
    assert [line for line in lines if cli(*shlex.split(line)[1:]).status] == []


@pytest.mark.parametrize("page", PAGES + GALLERY, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[up](../README.md#home) and [here](#a-page) have $x^2$.", None),
        ("[a](gone.md)", "gone"),
        ("[a](../README.md#gone)", "gone"),
        ("[a](#gone)", "gone"),
        ("![a](gone.png)", "gone.png"),
    ],
)
def test_the_site_builds_only_with_sound_links(text, complaint, tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "README.md").write_text("# Home\n\n| Pages |\n| --- |\n| [Page](docs/page.md) |\n")
    (tmp_path / "docs/page.md").write_text(f"# A page\n\n{text}\n")
    options = re.search(r"sphinx-build (.*) \. build/site", (ROOT / "Makefile").read_text())[1]
    command = [sys.executable, "-m", "sphinx", *options.split(), tmp_path, tmp_path / "build"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if complaint:
        assert done.returncode == 1 and complaint in done.stderr
    else:
        assert done.returncode == 0, done.stderr
        page = (tmp_path / "build/docs/page.html").read_text("utf-8")
        assert "<msup>" in page and 'src="http' not in page
