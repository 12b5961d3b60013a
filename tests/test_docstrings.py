"""Every public name has a docstring that gives its arguments, its result and a working example."""

import inspect
import re
import textwrap
import warnings

import matplotlib.pyplot as plt
import pytest

import pipeline
import sddecore
from tests.support import small_study


def public_names():
    for module in (sddecore, pipeline, pipeline.plots):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", (thing := getattr(module, name))
            for member in vars(thing) if inspect.isclass(thing) else ():
                value = getattr(thing, member)
                if member[0] != "_" and (inspect.isroutine(value) or isinstance(value, property)):
                    yield f"{module.__name__}.{name}.{member}", value


PUBLIC = dict(public_names())
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isroutine(thing)]
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if not isinstance(thing, property)]


def section(name, title):
    found = re.search(rf"^{title}:\n((?:(?: .*)?\n)+)", inspect.getdoc(PUBLIC[name]) + "\n", re.M)
    return textwrap.dedent(found[1]) if found else ""


def test_every_public_name_begins_with_a_sentence():
    assert {"sddecore.Model.delays", "pipeline.Study.load", "pipeline.run"} <= PUBLIC.keys()
    summaries = {name: (x.__doc__ or "").partition("\n")[0] for name, x in PUBLIC.items()}
    assert [name for name, line in summaries.items() if not line.endswith(".")] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_and_results_are_described(name):
    signature = inspect.signature(PUBLIC[name])
    described = re.findall(r"^(\w+): \S", section(name, "Args"), re.M)
    assert described == [x for x in signature.parameters if x != "self"]
    assert bool(section(name, "Returns")) == (signature.return_annotation not in (None, "None"))


@pytest.fixture(scope="module")
def stores(tmp_path_factory, client):
    """The folder of the stores that the examples open."""
    folder = tmp_path_factory.mktemp("examples")
    pipeline.run(small_study(trials=8), folder / "out.zarr", client, progress=False)
    swept = small_study(trials=8, sweep={"tau2": [0.5, 1]})
    swept["simulation"] = {"schemes": "em-li", "steps": 0.5}
    swept["model"]["events"] = {"tick": {"rate": 1}}
    power = {"spectrum": "x1", "at": {"every": 0.5}, "segment": 4}
    swept["outputs"] = {"power": power, "ticks": {"event": "tick"}}
    pipeline.run(swept, folder / "sweep.zarr", client, progress=False)
    return folder


def marked(name):
    """These start workers or draw a whole report."""
    is_slow = name in ("pipeline.run", "pipeline.write_report")
    return pytest.param(name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("name", [marked(name) for name in WITH_EXAMPLES])
def test_the_example_runs(name, stores, monkeypatch):
    [code] = re.findall(r"^```python\n(.*?)^```", section(name, "Example"), re.M | re.S)
    assert name.rpartition(".")[2] in code or name == "sddecore.Paths"
    monkeypatch.chdir(stores)
    imported = {"pipeline": pipeline} | {x: getattr(sddecore, x) for x in sddecore.__all__}
    with warnings.catch_warnings():
        warnings.simplefilter("error", sddecore.AccuracyWarning)
        exec(code, imported)
    plt.close("all")


def test_both_packages_have_the_version_that_the_command_prints(cli):
    assert re.fullmatch(r"\d+\.\d+\.\d+", sddecore.__version__)
    assert pipeline.__version__ == sddecore.__version__
    assert cli("--version").out == f"sdde-pipeline {sddecore.__version__}\n"
