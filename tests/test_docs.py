"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys
import tomllib

import pytest

import pipeline
from tests.support import ROOT, sdde

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


def run_python(page, folder):
    (folder / "example.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", [x for x in pages_with("python") if x.id != "tutorial.md"])
def test_python_runs_as_a_plain_script(page, tmp_path):
    run_python(page, tmp_path)


@pytest.mark.parametrize("page", pages_with("toml"))
def test_toml_parses_and_whole_studies_are_valid(page):
    for table in map(tomllib.loads, blocks(page, "toml")):
        if {"model", "simulation"} <= table.keys():
            assert pipeline.Study.from_dict(table).to_dict()["trials"] > 0


def test_the_tutorial_from_its_study_to_its_report(tmp_path):
    page = ROOT / "docs/tutorial.md"
    (tmp_path / "population.toml").write_text(blocks(page, "toml")[0], "utf-8")
    printed = ""
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line)
        done = sdde(*arguments, cwd=tmp_path)
        assert (program, done.returncode) == ("sdde", 0), done.stderr
        printed += done.stdout
    shown = [line.split() for block in blocks(page, "text") for line in block.splitlines()]
    assert [line for line in shown if line not in map(str.split, printed.splitlines())] == []
    assert (tmp_path / "report/index.html").exists()
    run_python(page, tmp_path)


def test_the_readmes_study_and_commands(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(blocks(PAGES[0], "toml")[0], "utf-8")
    for line in blocks(PAGES[0], "sh")[1].splitlines()[1:]:
        assert cli(*shlex.split(line)[1:]).status == 0
    assert (tmp_path / "report/index.html").exists()


def test_commands_that_need_no_files(cli):
    shell = "".join(x for page in PAGES for kind in ("sh", "console") for x in blocks(page, kind))
    lines = re.findall(r"^sdde (?:mesh|plan [\w-]+ ).*", shell.replace("\\\n", ""), re.M)
    assert len(lines) >= 3
    assert [line for line in lines if cli(*shlex.split(line)[1:]).status] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
