"""Stores keep opening, and programs keep working. Add to what is here, and never change it."""

import hashlib
import inspect
import json
import re
import tarfile
import tomllib

import numpy as np
import pytest
import typer
import xarray as xr

import pipeline
import sddecore
from pipeline.cli.main import app
from pipeline.store.destination import with_stored_arrays
from pipeline.study.bundled import bundled_studies
from pipeline.study.checking import load_study
from tests.support import ROOT, scalar_model


def unpacked(name, folder):
    with tarfile.open(ROOT / f"tests/data/{name}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(params=[("plain.zarr", ""), ("cases.zarr", "long")], ids=["plain", "cases"])
def format_1(request, tmp_path):
    """A store as the first release wrote it, and the group of one case."""
    return unpacked("format-1", tmp_path) / request.param[0], request.param[1]


def test_a_format_1_store_opens_whole(format_1):
    store, case = format_1
    ours, plain = pipeline.open(store).load(), xr.open_datatree(store, engine="zarr").load()
    xr.testing.assert_equal(ours, plain)
    squared = ((ours[f"{case}/state"] - ours[f"{case}/reference"]) ** 2).sum("component")
    np.testing.assert_allclose(ours[f"{case}/summary/rmse"], np.sqrt(squared.mean("trial")))


def test_a_format_1_store_grows_with_the_numbers_that_it_had(format_1, client):
    store, case = format_1
    before = xr.open_zarr(store, group=case).load()
    study = json.loads(pipeline.open(store).attrs["study"])
    # Its last shard is part-filled, and must keep its trials' bits beside the new ones.
    tree = pipeline.run(study, store, client, trials=20)
    assert tree[f"{case}/summary"].attrs["trials"] == 20
    after = xr.open_zarr(store, group=case).isel(trial=slice(10))
    xr.testing.assert_equal(after, before)


def test_a_format_1_store_keeps_its_format_and_its_end_time(format_1, client):
    store, _ = format_1
    study = json.loads(pipeline.open(store).attrs["study"])
    tree = pipeline.run(study, store, client, trials=11)
    assert (tree.attrs["format_version"], "sharding" in tree.attrs) == (1, False)
    study["model"]["end_time"] = 100
    with pytest.raises(pipeline.InputError, match="format 1"):
        pipeline.run(study, store, client)


@pytest.fixture
def format_2(tmp_path):
    """A swept network with events, in two boxes and four spans of time, and with its carries."""
    return unpacked("format-2", tmp_path) / "network.zarr"


def test_a_format_2_store_opens_whole(format_2):
    ours, plain = pipeline.open(format_2).load(), xr.open_datatree(format_2, engine="zarr").load()
    xr.testing.assert_equal(ours, plain)
    assert ours["state"].shape == (3, 10, 1, 1, 33, 3, 1)
    for name, mean in (("state", "state_mean"), ("event_count", "event_count_mean")):
        np.testing.assert_allclose(ours["summary"][mean], ours[name].mean("trial"), atol=1e-15)


def test_a_format_2_store_grows_and_goes_on_with_the_numbers_that_it_had(format_2, client):
    before = pipeline.open(format_2).load()
    study = json.loads(before.attrs["study"])
    study["model"]["end_time"] = 80
    # Trials 0 and 1 go on from their carries, and trial 2 is computed again beside a fourth.
    after = pipeline.run(study, format_2, client, trials=4)["state"]
    np.testing.assert_array_equal(after.isel(trial=slice(3), time=slice(33)), before["state"])
    for point in (0.1, 1):
        path = pipeline.replay(format_2, 1, point={"K": point})["state"]
        stored = after.sel(trial=1, K=point, component="x").squeeze()
        np.testing.assert_array_equal(path.sel(time=stored["time"], component="x"), stored)


@pytest.fixture
def format_3(tmp_path):
    """A network at two points, with a held input, pending firings and every kind of output."""
    return unpacked("format-3", tmp_path) / "network.zarr"


def test_a_format_3_store_opens_whole(format_3):
    ours = pipeline.open(format_3)
    for path, group in xr.open_groups(format_3, engine="zarr").items():
        for name, variable in group.data_vars.items():
            np.testing.assert_array_equal(ours[f"{path.rstrip('/')}/{name}"], variable)
    for name in ("slow", "fc", "power", "density"):
        mean = ours[f"outputs/{name}/value"].mean("trial")
        np.testing.assert_allclose(ours[f"summary/outputs/{name}/mean"], mean, atol=1e-14)


@pytest.mark.filterwarnings("ignore::sddecore.AccuracyWarning")
def test_a_format_3_store_grows_with_the_numbers_that_it_had(format_3, client, tmp_path):
    before = pipeline.open(format_3).load()
    study = json.loads(before.attrs["study"])
    study = pipeline.Study.from_dict(with_stored_arrays(study, format_3))
    after = pipeline.run(study, format_3, client, trials=5)
    fresh = pipeline.run(study, tmp_path / "fresh.zarr", client, trials=5)
    for name in ("state", "payoff", "outputs/power/value", "outputs/beats/time"):
        np.testing.assert_array_equal(after[name].isel(trial=slice(3)), before[name])
        np.testing.assert_allclose(after[name], fresh[name], rtol=0, atol=1e-12)


@pytest.fixture
def estimate(tmp_path):
    """A run to a tolerance of 0.02, whose first round was made small to keep the file small.

    The true mean is 1/2, since the drift is -1 until the end at t = 1/2.
    """
    return unpacked("format-2-tolerance", tmp_path) / "estimate.zarr"


def test_an_estimates_store_opens_whole(estimate):
    ours, plain = pipeline.open(estimate).load(), xr.open_datatree(estimate, engine="zarr").load()
    xr.testing.assert_equal(ours, plain)
    assert (
        ours["summary/estimate"].item() == 0.4794493169896344
    )  # as stored, with a stderr of 0.009
    for name in ("estimate", "estimate_stderr", "estimate_bias"):
        assert ours["summary"][name].dims == ("option",)


@pytest.mark.slow
def test_an_estimates_store_grows_with_the_numbers_that_it_had(estimate, client):
    before = pipeline.open(estimate).load()
    after = pipeline.run(json.loads(before.attrs["study"]), estimate, client, tolerance=2e-3)
    assert after["summary"].attrs["trials"] > before["summary"].attrs["trials"]
    assert after["summary/estimate"].item() == pytest.approx(0.5, abs=6e-3)
    assert set(before["summary"].variables) <= set(after["summary"].variables)
    for level in before.children.keys() - {"summary"}:
        payoffs = before[level]["payoff"]
        np.testing.assert_array_equal(after[level]["payoff"][: len(payoffs)], payoffs)
    # Trials that are kept show nothing about the Sobol points, but one that is replayed does.
    stored = before["level-02/payoff"].isel(trial=5, step=0).squeeze()
    path = pipeline.replay(estimate, 5, step=stored["step"].item())
    assert path["state"][-1].item() == pytest.approx(stored.item(), abs=1e-13)


MODEL_KEYWORDS = (
    "* state end_time drift noise history initial linear_drift linear_noise parameters random "
    "calculus"
)
SIGNATURES = {
    sddecore.solve: "model scheme step refined_step trials seed observe wiener",
    sddecore.augmented_mesh: "delays end_time step observe",
    sddecore.Model.from_dict: "table * folder",
    sddecore.Model.from_functions: MODEL_KEYWORDS,
    sddecore.Model.from_sympy: MODEL_KEYWORDS,
    pipeline.run: "study out client * trials seed workers shard_size overwrite progress",
    pipeline.open: "store",
    pipeline.replay: "store trial * scheme step case",
    pipeline.Study.load: "name",
    pipeline.Study.from_dict: "table * folder",
}


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_released_calls_still_bind(function):
    positional, _, keywords = (part.split() for part in SIGNATURES[function].partition("*"))
    signature = inspect.signature(function)
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(keywords))


def arguments(*required, **defaults):
    return dict.fromkeys(required, inspect.Parameter.empty) | defaults


def optional(names):
    return dict.fromkeys(names.split())


FROM_CODE = arguments("state", "end_time", calculus="ito") | optional(
    "drift noise history initial linear_drift linear_noise parameters random"
)
PLOT = arguments("tree", "ax")
# By the version that brought them. Each name has its arguments with their defaults, or its fields.
NAMES = {
    "0.1": {
        "sddecore.solve": arguments("model", scheme="milstein", step=2**-6, seed=0)
        | optional("refined_step trials observe wiener"),
        "sddecore.augmented_mesh": arguments("delays", "end_time", "step", observe=()),
        "sddecore.Model": "state end_time delays noises to_dict",
        "sddecore.Model.from_dict": arguments("table", folder="."),
        "sddecore.Model.from_functions": FROM_CODE,
        "sddecore.Model.from_sympy": FROM_CODE,
        "sddecore.Paths": "time state diverged random",
        "sddecore.InputError": "",
        "sddecore.AccuracyWarning": "",
        "pipeline.InputError": "",
        "pipeline.RunError": "",
        "pipeline.run": arguments("study", "out", overwrite=False, progress=True)
        | optional("client trials seed workers shard_size"),
        "pipeline.open": arguments("store"),
        "pipeline.replay": arguments("store", "trial") | optional("scheme step case"),
        "pipeline.Study": "to_dict",
        "pipeline.Study.load": arguments("name"),
        "pipeline.Study.from_dict": arguments("table", folder="."),
        "pipeline.plots.error_by_cost": PLOT | arguments(time=None, integrals=True),
        "pipeline.plots.error_by_step": PLOT | optional("time"),
        "pipeline.plots.error_by_time": PLOT | optional("step"),
        "pipeline.plots.option_by_step": PLOT | optional("option"),
        "pipeline.plots.option_by_trials": PLOT | optional("option step"),
        "pipeline.plots.sample_paths": PLOT | optional("component scheme step"),
    },
    "0.2": {
        "sddecore.Model": "nodes",
        "sddecore.Model.from_functions": optional("events bounds correlation max_delay"),
        "sddecore.Model.from_sympy": optional("events bounds correlation max_delay"),
        "sddecore.Paths": "tamed_steps failure event_count event_time components nodes to_xarray",
        "pipeline.run": optional("tolerance"),
        "pipeline.replay": optional("point"),
        "pipeline.write_report": arguments("store", "out"),
        "pipeline.plots.option_by_parameter": PLOT | optional("option scheme step"),
        "pipeline.plots.sample_paths": optional("node"),
    },
    "0.3": {
        "pipeline.plots.option_by_parameter": optional("parameter"),
        "sddecore.solve": optional("parameters payoffs outputs") | {"threads": 1},
        "sddecore.Paths": "payoffs outputs",
        "pipeline.plots.output": PLOT | optional("name scheme step node"),
        "pipeline.plots.output_by_parameter": PLOT | optional("name scheme step node"),
        "pipeline.plots.firing_intervals": PLOT | optional("name scheme step node"),
    },
}


def surface():
    """Every public name, argument with its default, and field, as the code has them."""
    for module in (sddecore, pipeline, pipeline.plots):
        for name in module.__all__:
            yield from surface_of(f"{module.__name__}.{name}", getattr(module, name))


def surface_of(name, thing):
    yield (name,)
    if not inspect.isclass(thing):
        parameters = inspect.signature(thing).parameters.values()
        yield from ((name, x.name, x.default) for x in parameters)
        leading = [x.name for x in parameters][:2]
        assert ".plots." not in name or leading == list(PLOT)
        return
    for member in {*vars(thing), *inspect.get_annotations(thing)}:
        if isinstance(vars(thing).get(member), classmethod):
            yield from surface_of(f"{name}.{member}", getattr(thing, member))
        elif not member.startswith("_"):
            yield name, member


def test_the_public_names_and_their_defaults_are_exactly_those_promised():
    promised = set()
    for name, parts in (item for names in NAMES.values() for item in names.items()):
        each = parts.items() if isinstance(parts, dict) else zip(parts.split())
        promised |= {(name,), *((name, *part) for part in each)}
    assert set(surface()) == promised


def test_the_errors_keep_their_bases():
    assert pipeline.InputError is sddecore.InputError
    assert issubclass(pipeline.InputError, ValueError)
    assert issubclass(pipeline.RunError, RuntimeError)
    assert issubclass(sddecore.AccuracyWarning, UserWarning)


# A flag with ! is required, one with ? takes no value, and = gives a default.
COMMANDS = {
    "0.1": {
        "run": "STUDY --out! --trials --seed --set --workers --shard-size --overwrite? --scheduler "
        "--scheduler-file --cluster --allocation? --part",
        "plan": "STUDY --trials --seed --set --shard-size",
        "mesh": "--delays! --steps! --end-time=1",
        "studies": "",
        "new": "NAME --out",
        "status": "STORE",
        "verify": "STORE --repair? --sample=16 --workers",
        "replay": "STORE TRIAL --scheme --step --case",
        "report": "STORE --out!",
    },
    "0.2": {
        "run": "--tolerance --json?",
        "plan": "--tolerance --json?",
        "status": "--json?",
        "replay": "--point",
        "cluster-files": "--out=cluster",
    },
}


def spelling(parameter):
    if not (flag := parameter.opts[0]).startswith("-"):
        return flag.upper()
    if parameter.is_flag or parameter.required:
        return flag + ("?" if parameter.is_flag else "!")
    return flag if parameter.default is None else f"{flag}={parameter.default}"


def test_the_commands_and_flags_are_exactly_those_promised_and_all_are_documented():
    commands = typer.main.get_command(app).commands
    assert commands.keys() == {name for added in COMMANDS.values() for name in added}
    page = (ROOT / "docs/command-line.md").read_text("utf-8")
    for name, command in commands.items():
        promised = " ".join(added.get(name, "") for added in COMMANDS.values()).split()
        found = list(map(spelling, command.params))
        assert sorted(found) == sorted(promised)
        assert [x for x in found if x.isupper()] == [x for x in promised if x.isupper()]
        section = re.search(rf"^### `sdde {name}\b.*?^##", page, re.M | re.S)[0]
        flags = {x.opts[0] for x in command.params if x.opts[0].startswith("-")}
        assert set(re.findall(r"`(--[a-z-]+)", section)) == flags


def test_the_bundled_studies_and_the_extras_keep_their_names():
    studies = "digital-option distributed-delay divisible indivisible indivisible-pairs "
    studies += "interpolation long-horizon short-delays timing gene-oscillator "
    studies += "brain-network first-passage jump-diffusion option-to-tolerance varying-delay"
    studies += " delayed-birth-death"
    assert set(studies.split()) <= bundled_studies().keys()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = {"jobqueue", "mpi", "s3", "bench", "dev", "dev-cluster"}
    assert extras <= project["optional-dependencies"].keys()


# As at the release that wrote format 2.
DIGESTS = {
    "brain-network": "9cbb44cd", "digital-option": "d8c6ed59", "distributed-delay": "b2d6b49b",
    "divisible": "b7887537", "first-passage": "586275c6", "gene-oscillator": "a030103d",
    "indivisible": "0dc8bef1", "indivisible-pairs": "9a8edcb6", "interpolation": "86f74a2f",
    "jump-diffusion": "e98dff8d", "long-horizon": "4c81fde7", "option-to-tolerance": "f4bd4c8b",
    "short-delays": "4e6f481f", "timing": "176497e4", "varying-delay": "c94e4eed",
}  # fmt: skip


@pytest.mark.parametrize("name", DIGESTS)
def test_a_released_bundled_study_is_the_same_study_so_that_its_stores_resume(name):
    text = json.dumps(load_study(name).canonical, sort_keys=True, default=np.ndarray.tolist)
    assert hashlib.sha256(text.encode()).hexdigest()[:8] == DIGESTS[name]


EVERY_KEY = {
    "0.1": """
        trials = 10
        seed = 1
        [model]
        state = "x"
        end_time = 1
        history = { time = [-1, 0], values = [1, 2] }
        initial = "a"
        parameters = { tau = 0.5 }
        random = { a = "normal(0, 1)", b = "uniform(0, 1)", c = "lognormal(0, 1)" }
        calculus = "stratonovich"
        drift = { A = -1, f = "integral(x(t - s), s, 0, tau, 2)" }
        noise = [{ A = 0.1, g = "b*c" }]
        [simulation]
        schemes = ["em", "milstein-simple-li", "mem-left", "mm-bridge", "em-li-tamed"]
        steps = [0.5, "2^-2"]
        refined_step = 0.125
        reference = "milstein"
        observe = "grid"
        save_wiener = true
        [payoffs]
        all = "x + path_mean(x) + path_max(x) + path_min(x)"
        [cases]
        short = { tau = 0.25 }
    """,
    "0.2": """
        title = "Every key"
        [model]
        nodes = 2
        state = "x"
        end_time = 1
        history = "node"
        parameters = { K = 1, w = { nodes = [1, 2] }, speed = 1 }
        inputs.u = { time = [0, 1], values = [0, 1] }
        drift.f = "w*u + K*net + listed - x(t - abs(x))"
        max_delay = 1
        noise = [{ g = 1, shared = true }, { g = 1, shared = true }]
        correlation = [[1, 0.5], [0.5, 1]]
        bounds = { x = [0, inf] }
        [model.coupling.net]
        weights = [[0, 1], [1, 0]]
        lengths = [[0, 1], [1, 0]]
        delay = "length/speed"
        term = "source.x - x"
        [model.coupling.listed]
        edges = { source = [0], target = [1], weight = [1], length = [1] }
        term = "source.x"
        [model.events]
        hit = { when = "x >= 2", stop = true }
        dose = { at = { from = 0.25, to = 1, every = 0.5 }, set = { x = "x + 1" } }
        jump = { rate = 1, set = { x = "x + size" }, random = { size = "normal(0, 1)" } }
        [sweep]
        K = { from = 0.1, to = 1, count = 2, log = true }
        speed = [1, "pi"]
        [simulation]
        schemes = "em-li-heun"
        steps = 0.25
        observe = { from = 0.5, to = 1, every = 0.25 }
        record = ["x"]
        [payoffs]
        all = "path_mean(mean(x), 0.5, T) + sum(count(jump)) + mean(first(hit))"
    """,
    "0.3, events": """
        model.state = "x"
        model.end_time = 1
        model.history = 0
        model.events.dose = { at = [0, "lag"], set = { x = "x + 2" } }
        model.events.carry = { when = "x >= 1", rearm = "x < 9", repeat = true, set.x = "x - 1" }
        model.events.late = { after = "carry", delay = "lag", max_pending = 5 }
        model.parameters = { lag = 0.5 }
        sweep.lag = [0.25, 0.5]
        simulation = { schemes = "em-li", steps = 0.25 }
    """,
    "0.2, to a tolerance": """
        model = { state = "x", end_time = 1, history = 1, noise = { g = 1 } }
        simulation = { schemes = "em-li-implicit" }
        estimate = { tolerance = 0.1, max_core_hours = 1 }
        payoffs = { end = "x" }
    """,
}


@pytest.mark.parametrize("version", EVERY_KEY)
def test_every_key_of_a_study_is_still_read_and_kept(version):
    def keys(table):
        if isinstance(table, list):
            return {key for entry in table for key in keys(entry)}
        return {*table, *keys(list(table.values()))} if isinstance(table, dict) else set()

    table = tomllib.loads(EVERY_KEY[version])
    read = pipeline.Study.from_dict(table).to_dict()
    assert keys(table) - keys(read) <= {"weights", "lengths"}  # these are kept as edges


def test_a_studys_defaults():
    model = scalar_model("-x", "x(t - 1/3)", history="2 + t")
    short = {"model": model, "simulation": {"schemes": "milstein", "steps": 0.25}}
    defaults = {"refined_step": 0.0625, "observe": [1], "save_wiener": False}
    written = {"trials": 1000, "seed": 0, "model": model | {"calculus": "ito", "initial": 2}}
    written["simulation"] = short["simulation"] | defaults
    first, second = load_study(short), load_study(written)
    assert (first.canonical, first.trials) == (second.canonical, second.trials)
    assert first.cases[""].settings.reference is None
