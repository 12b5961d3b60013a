import re
import subprocess
import sys

import pytest

import pipeline
from pipeline.planning.plan import Plan
from pipeline.study.bundled import bundled_studies
from pipeline.study.checking import load_study
from tests.support import paper_model, scalar_model, small_study, write_study

BUNDLED = [
    *("brain-network", "digital-option", "distributed-delay", "divisible", "first-passage"),
    *("gene-oscillator", "indivisible", "indivisible-pairs", "interpolation", "jump-diffusion"),
    *("delayed-birth-death", "long-horizon", "short-delays", "timing", "varying-delay"),
]


def test_studies_lists_the_bundled_ones(cli):
    listed = [line.split()[0] for line in cli("studies").out.splitlines()]
    assert listed == sorted([*BUNDLED, "option-greeks", "option-to-tolerance"])  # see the gallery


@pytest.mark.parametrize("name", BUNDLED)
def test_each_bundled_study_runs(name, client, tmp_path):
    tree = pipeline.run(name, tmp_path / "out.zarr", client, trials=2)
    summaries = [node for node in tree.subtree if node.name == "summary"]
    assert len(summaries) == len(tree.attrs.get("cases", [""]))
    assert all(summary["state_variance"].notnull().all() for summary in summaries)


def test_new_writes_a_study_and_never_replaces_a_file(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("new", "timing").status == 0
    assert (tmp_path / "timing.toml").read_bytes() == bundled_studies()["timing"].read_bytes()
    (tmp_path / "timing.toml").write_text("mine")
    assert cli("new", "timing").status == 2
    assert (tmp_path / "timing.toml").read_text() == "mine"


def test_plan_prints_the_model_and_meshes_and_writes_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = cli("plan", "indivisible", "--trials", "1e9")
    for expected in ("dx1 = (", "0.7853981634, 1.47781122", "154,843 points", "1,000,000,000, in"):
        assert expected in printed.out
    assert "-bridge" not in printed.out
    assert not list(tmp_path.iterdir())


def test_plan_recommends_bridge_where_it_is_much_cheaper(cli, tmp_path):
    study = pipeline.Study.load("short-delays").to_dict()
    study["model"]["end_time"] = 1
    study["simulation"] = {"schemes": "milstein", "steps": 2**-5}
    assert "-bridge schemes" in cli("plan", write_study(tmp_path / "study.toml", study)).out


def test_mesh_prints_table_2(cli):
    rows = "--delays", "1/4, pi/4, 1, 1", "--delays", "1/10, pi/10, 1/sqrt(10), exp(-2)/2"
    lines = cli("mesh", *rows, "--steps", "2^-2, 2^-10").out.splitlines()
    assert [line.split()[-2:] for line in lines[2:]] == [["10", "1249"], ["896", "56698"]]


def test_run_prints_errors_orders_options_and_timings(cli, client, tmp_path):
    study = small_study()
    summary = pipeline.run(study, tmp_path / "out.zarr", client, progress=False)["summary"]
    printed = cli(
        "run", write_study(tmp_path / "study.toml", study), "--out", tmp_path / "out.zarr"
    )
    for rmse in summary["rmse"].values.ravel():
        assert f"{rmse:.2e}" in printed.out
    orders = re.findall(r"^order +(\S+) ± \S+ +(\S+) ±", printed.out, re.MULTILINE)
    assert list(map(float, orders[-1])) == pytest.approx(summary["order"].values[:, -1], abs=0.01)
    assert "Value of digital" in printed.out
    assert re.search(r"^total +\d", printed.out, re.MULTILINE)


@pytest.mark.parametrize(
    ("model", "simulation", "refined_step", "capped"),
    [
        (paper_model(), {"schemes": "milstein", "steps": [1, 2**-3]}, 2**-8, False),
        (paper_model(), {"schemes": "milstein", "steps": 2**-8}, 2**-16, True),
        (paper_model(), {"schemes": ["em", "mm-simple"], "steps": 2**-8}, 2**-8, False),
        (scalar_model("x(t - 0.3)", "x"), {"schemes": "milstein", "steps": 2**-8}, 2**-8, False),
        (scalar_model(), {"schemes": "em", "steps": 2**-3, "reference": "em"}, 2**-6, False),
        (scalar_model(), {"schemes": "em", "steps": [0.25, 0.1]}, 0.05, False),
    ],
)
def test_default_refined_step(model, simulation, refined_step, capped):
    plan = Plan(load_study({"model": model, "simulation": simulation}).cases[""])
    assert plan.case.settings.refined_step == refined_step
    assert any("capped" in caution for caution in plan.cautions) == capped


def test_shards_follow_the_cost_of_a_trial():
    cheap, costly = (Plan(load_study(name).cases[""]) for name in ("digital-option", "indivisible"))
    assert costly.shard_size(1000) <= 128 < 10_000 < cheap.shard_size(1000)
    assert 10**9 / cheap.shard_size(10**9) < 20_000


@pytest.mark.parametrize(
    ("statement", "forbidden"),
    [
        ("import pipeline.cli.main", "numpy dask xarray sddecore"),
        (
            "import pkgutil, sddecore\n"
            "for module in pkgutil.walk_packages(sddecore.__path__, 'sddecore.'):\n"
            "    __import__(module.name)",
            "pipeline dask distributed xarray zarr",
        ),
    ],
)
def test_what_is_not_imported(statement, forbidden):
    script = f"{statement}\nimport sys\nprint(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not set(loaded) & set(forbidden.split())


def settings_of(model, simulation):
    return load_study({"model": model, "simulation": simulation}).cases[""].settings


@pytest.mark.parametrize("scheme", ["milstein", "milstein-bridge"])
@pytest.mark.parametrize(
    ("end_time", "steps"), [(30, [0.1, 0.01]), (100, [2**-4]), (20, [0.1, 0.03])]
)
def test_a_default_refined_step_always_fits_and_its_advice_divides_the_steps(
    scheme, end_time, steps
):
    model, simulation = paper_model() | {"end_time": end_time}, {"schemes": scheme, "steps": steps}
    plan = Plan(load_study({"model": model, "simulation": simulation}).cases[""])
    assert len(plan.meshes.path) <= 4_000_000
    advised = re.search(r"needs refined_step = (\S+)\.$", plan.cautions[0])[1]
    finer = settings_of(model | {"end_time": 1}, simulation | {"refined_step": advised})
    assert 0.7 < finer.refined_step / (min(steps) ** 2 / end_time) < 1.42


def test_a_step_whose_own_mesh_is_past_the_default_cap_is_not_refined():
    settings = settings_of(
        paper_model() | {"end_time": 100}, {"schemes": "milstein", "steps": 2**-6}
    )
    assert (settings.refined_step, settings.wanted_step) == (2**-6, 2**-19)


def test_a_decimal_grid_has_the_times_that_people_type():
    settings = settings_of(scalar_model(), {"schemes": "em", "steps": 0.1, "observe": "grid"})
    assert settings.observe.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]


def test_steps_given_as_counts_are_queried(cli, tmp_path):
    study = {"model": scalar_model(), "simulation": {"schemes": "em", "steps": [4, 8]}}
    assert "not counts" in cli("plan", write_study(tmp_path / "study.toml", study)).out


@pytest.mark.parametrize("noise", [{"g": "x₁"}, [{"g": ["x₁"]}]])
@pytest.mark.parametrize("key", ["noise.g", "noise[0].g", "noise[0].g[0]", "noise.g[0]"])
def test_set_takes_a_bare_value_for_a_list_of_one(cli, tmp_path, noise, key):
    model = scalar_model() | {"state": "x₁", "noise": noise}
    study = {"model": model, "simulation": {"schemes": "em", "steps": 1}}
    printed = cli("plan", write_study(tmp_path / "s.toml", study), "--set", f"model.{key}=x1/7")
    assert "(x1/7) dW1" in printed.out, printed.err
