"""Outputs in a store: sweeps, long runs, resuming, lengthening, verify, replay and figures."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import pipeline
from pipeline import InputError, plots
from pipeline.planning.plan import Plan
from pipeline.study.checking import load_study
from sddecore import AccuracyWarning, Model, solve
from tests.pipeline.execution.test_long_runs import interrupted
from tests.pipeline.store_support import flip_bit, run
from tests.support import scalar_model

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")

AT, STEP = {"from": 1, "every": 0.25}, 2**-8
OUTPUTS = {
    "slow": {"value": "x(t - 0.25)", "at": {"from": 2, "every": 1}},
    "fc": {"correlation": "x", "at": AT},
    "power": {"spectrum": "x", "at": AT, "segment": 40},
    "density": {"histogram": "mean(x)", "at": AT, "bins": {"from": -4, "to": 4, "count": 16}},
    "beats": {"event": "up", "value": "x(t - 0.5)", "most": 200},
}
ODD = "<b>$é$ & =1"


def study(end_time=96, **changes):
    coupling = {"net": {"weights": 1 - np.eye(3), "delay": 0.5, "term": "source.x - x"}}
    events = {"up": {"when": "x > 0.5", "rearm": "x < 0"}}
    model = scalar_model("K*net - x", 0.5, 0, end_time, parameters={"K": 0.2}, events=events)
    return {
        "trials": 3,
        "model": model | {"nodes": ["a", "b", "c"], "coupling": coupling},
        "simulation": {"schemes": "em-li", "steps": STEP},
        "outputs": OUTPUTS,
    } | changes


def groups(store):
    found = xr.open_groups(store, engine="zarr")
    return {path: group.load() for path, group in found.items() if "outputs/" in path}


def assert_same_outputs(store, other):
    ours, theirs = groups(store), groups(other)
    assert ours.keys() == theirs.keys()
    assert len(ours) == 9
    for path, group in ours.items():
        xr.testing.assert_identical(group, theirs[path])


@pytest.fixture(scope="module")
def swept(client, tmp_path_factory):
    out = tmp_path_factory.mktemp("outputs") / "out.zarr"
    table = study(24, sweep={"K": [0.1, 0.2, 0.4]}, outputs=OUTPUTS | {ODD: {"value": "K"}})
    pipeline.run(table, out, client, shard_size=2, progress=False)
    return out


def test_a_sweep_stores_what_solve_gives_with_its_mean(swept):
    tree = pipeline.open(swept).sel(K=0.4).isel(scheme=0, step=0)
    model, parameters = Model.from_dict(study(24)["model"]), {"K": 0.4}
    solved = solve(model, "em-li", STEP, trials=3, parameters=parameters, outputs=OUTPUTS).outputs
    np.testing.assert_array_equal(tree["outputs/beats/time"], solved["beats"]["time"])
    assert "beats" not in tree["summary/outputs"].children
    for name in OUTPUTS.keys() - {"beats"}:
        stored, summary = tree[f"outputs/{name}/value"], tree[f"summary/outputs/{name}"]
        xr.testing.assert_equal(
            stored.reset_coords(drop=True), solved[name].reset_coords(drop=True)
        )
        xr.testing.assert_allclose(summary["mean"], stored.mean("trial"))
        xr.testing.assert_allclose(summary["stderr"], stored.std("trial", ddof=1) / 3**0.5)


def test_an_output_has_its_own_time_in_the_tree_and_on_its_own(swept):
    tree, plain = pipeline.open(swept), xr.open_zarr(swept, group="outputs/slow")
    assert plain["value"].dims == ("trial", "K", "scheme", "step", "time", "node")
    xr.testing.assert_equal(tree["outputs"]["slow"]["value"], plain["value"])
    xr.testing.assert_equal(tree.outputs.slow.time, plain["time"])
    assert tree["time"].values.tolist() == [24]
    assert tree["summary/outputs/slow/time"].values.tolist() == list(range(2, 25))


@pytest.mark.slow
@pytest.mark.usefixtures("all_long")
def test_resuming_and_lengthening_give_the_bits_of_one_run(client, tmp_path, monkeypatch, windows):
    out = tmp_path / "out"
    interrupted(client, study(), out, monkeypatch, beyond=0.3)
    for end_time in (96, 160):
        windows.clear()
        run(client, study(end_time), out)
        assert min(windows) > 0.3
    assert len(list((out / "outputs/slow/value").iterdir())) > 5
    monkeypatch.undo()  # so this one has no carry, one span of time, and other shards
    run(client, study(160), tmp_path / "fresh", shard_size=1)
    assert_same_outputs(out, tmp_path / "fresh")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"histogram": "x", "bins": {"from": -9, "to": 9, "count": 2}}, "outputs.o.at gives other"),
        ({"value": "x", "at": {"every": "T/4"}}, "outputs.o.at gives other"),
        ({"value": "x/T", "at": 1}, "more than end_time differs"),
    ],
)
def test_an_output_that_depends_on_end_time_is_not_lengthened(client, tmp_path, entry, message):
    def table(end_time):
        model = scalar_model("-x", end_time=end_time)
        return study(model=model, outputs={"o": entry})

    run(client, table(1), tmp_path)
    with pytest.raises(InputError, match=message):
        run(client, table(2), tmp_path)


@pytest.mark.slow
def test_more_trials_cases_and_points_have_their_outputs(client, tmp_path):
    run(client, study(24), tmp_path / "grown", 2)
    run(client, study(24), tmp_path / "grown", 11)
    run(client, study(24), tmp_path / "fresh", 11)
    assert_same_outputs(tmp_path / "grown", tmp_path / "fresh")
    plain = pipeline.open(tmp_path / "fresh").isel(trial=slice(3))
    cases = study(24, cases={"weak": {"K": 0.1}, "outputs": {"K": 0.2}})
    points = study(24, points={"K": [0.7, 0.2]})
    for tree in (
        pipeline.run(cases, tmp_path / "cases", client, progress=False)["outputs"],
        pipeline.run(points, tmp_path / "points", client, progress=False).isel(point=1),
    ):
        for name in OUTPUTS:
            path = f"outputs/{name}/value"
            np.testing.assert_array_equal(tree[path], plain[path])


@pytest.mark.slow
def test_verify_finds_and_mends_an_outputs_damage(swept, verify, tmp_path):
    out = shutil.copytree(swept, tmp_path / "out")
    assert verify(out).status == 0
    for folder in ("outputs/power/value", "outputs/slow/time", "summary/outputs/fc/mean"):
        flip_bit(next((out / folder).glob("c*")))
        found = verify(out)
        assert folder in found.out + found.err
        verify(out, "--repair")
        assert verify(out).status == 0
    xr.testing.assert_equal(pipeline.open(out)["outputs"], pipeline.open(swept)["outputs"])


def test_a_replay_has_the_outputs(swept):
    path = pipeline.replay(swept, 2, point={"K": 0.2})
    stored = pipeline.open(swept).sel(trial=2, K=0.2).isel(scheme=0, step=0)
    for name in OUTPUTS:
        np.testing.assert_array_equal(path[f"{name}.value"], stored[f"outputs/{name}/value"])
    assert path["power.value"].dims == ("node", "power.frequency")


def test_the_summary_warns_of_what_the_outputs_lack(client, tmp_path):
    bins, at = {"from": 0, "to": 0.5, "count": 2}, {"every": 0.25}
    outputs = {"h": {"histogram": "t", "at": at, "bins": bins}, "v": {"value": "x", "at": at}}
    model = scalar_model(events={"end": {"at": 0.75, "stop": True}})
    with pytest.warns(AccuracyWarning) as said:
        pipeline.run(study(model=model, outputs=outputs), tmp_path, client, progress=False)
    text = " ".join(str(warning.message) for warning in said)
    assert "h lacks samples in 3 of 3 trials" in text
    assert "0 fell below its bins, which begin at 0, and 3 above" in text
    assert "v is not finite in 3 of its 15 samples" in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs": {"../up": {"value": "x"}}}, "cannot name a folder"),
        ({"outputs": {"zarr.json": {"value": "x"}}}, "cannot name a folder"),
        ({"outputs": {"a": {"value": "x"}, "A": {"value": "x"}}}, "differ only in letter case"),
        ({"outputs": {"step": {"value": "x"}}}, "the store has a coordinate step"),
        ({"outputs": {"trials": 5}}, "in the wrong place"),
        ({"estimate": {"tolerance": 0.1}}, "outputs.slow: a run to a tolerance"),
        (
            {
                "model": scalar_model("sin(frequency*t)", parameters={"frequency": 1}),
                "sweep": {"frequency": [1, 2]},
                "outputs": {"o": {"spectrum": "x", "at": {"every": 0.25}, "segment": 2}},
            },
            "own use for the name frequency",
        ),
        (
            {"model": scalar_model(nodes=20_000), "outputs": {"o": OUTPUTS["fc"] | {"at": [0, 1]}}},
            "outputs.o: each trial would hold 3.0 GiB",
        ),
    ],
)
def test_what_a_store_cannot_hold_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_study(study(**changes))


def drawn(plot, tree, **options):
    ax = Figure().add_subplot()
    plot(tree, ax, **options)
    return ax


def test_the_figures_show_the_stored_numbers(swept):
    whole = pipeline.open(swept)
    tree = whole.sel(K=0.2)
    at = tree.isel(scheme=0, step=0)
    spectrum = drawn(plots.output, tree, name="power", node="b")
    (curve,) = (x for x in spectrum.lines if x.get_label().startswith("mean of 3"))
    np.testing.assert_array_equal(curve.get_ydata(), at["summary/outputs/power/mean"][1, 1:-1])
    assert (spectrum.get_xscale(), spectrum.get_yscale()) == ("log", "log")
    density = drawn(plots.output, tree, name="density").lines[0]
    assert density.get_ydata().sum() * 0.5 == pytest.approx(1)
    matrix = drawn(plots.output, tree, name="fc")
    np.testing.assert_array_equal(matrix.images[0].get_array(), at["summary/outputs/fc/mean"])
    assert [label.get_text() for label in matrix.get_yticklabels()] == ["a", "b", "c"]
    strokes = drawn(plots.output, tree, name="beats").collections[0].get_segments()
    assert len(strokes) == at["outputs/beats/count"][0].sum()
    mean_gap = np.nanmean(np.diff(at["outputs/beats/time"]))
    assert drawn(plots.firing_intervals, tree).get_title().startswith(f"mean {mean_gap:.4g},")
    cells = drawn(plots.output_by_parameter, whole, name="density").collections[0].get_array()
    np.testing.assert_allclose(cells[:, 1], density.get_ydata())


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.output, {}, "this plot shows one point"),
        (plots.output, {"name": "powre"}, "Did you mean 'power'"),
        (plots.output, {"name": "density", "node": "a"}, "no node to choose"),
        (plots.output_by_parameter, {"name": "fc"}, "'fc' is no spectrum or histogram"),
    ],
)
def test_a_figure_that_cannot_be_drawn_is_refused(swept, plot, options, message):
    with pytest.raises(InputError, match=message):
        drawn(plot, pipeline.open(swept), **options)


@pytest.mark.slow
def test_the_report_draws_the_outputs_first_and_keeps_their_names_as_text(swept, tmp_path):
    page = pipeline.write_report(swept, tmp_path / "report").read_text()
    figures = list(dict.fromkeys(re.findall(r"figures/([\w-]+)\.pdf", page)))
    assert figures[:2] == ["output-3-by-parameter", "output-4-by-parameter"]
    assert figures.index("output-6") < figures.index("first-times")
    assert ODD not in page
    assert "&lt;b&gt;$é$ &amp; =1" in page
    table = (tmp_path / "report/tables/output-3.csv").read_text().splitlines()
    assert table[0] == "output,K,scheme,step,node,frequency,mean,stderr"
    assert len(table) == 1 + 3 * 3 * 21


@pytest.mark.slow
@pytest.mark.usefixtures("all_long", "growing_shards")
@pytest.mark.filterwarnings("ignore::sddecore.AccuracyWarning")
def test_stops_references_merged_shards_and_a_large_summary_change_no_bit(
    client, tmp_path, monkeypatch
):
    def table(end_time):
        simulation = {"schemes": ["em-li", "em-left-heun"], "steps": [4 * STEP, 2 * STEP]}
        simulation |= {"reference": "em-li", "refined_step": STEP, "observe": {"every": 8}}
        whole = study(end_time, simulation=simulation)
        whole["model"]["events"] = whole["model"]["events"] | {"end": {"rate": 0.01, "stop": True}}
        return whole

    monkeypatch.setattr("pipeline.reduce.summary.MOST_SUMMARY_BYTES_HELD", 100)
    out = tmp_path / "out"
    run(client, study(4, outputs={"old": {"value": "x"}}), out)
    run(client, table(32), out, 4, shard_size=None, overwrite=True)
    assert not (out / "outputs/old").exists()
    for end_time, trials in ((32, 20), (64, 20)):
        run(client, table(end_time), out, trials, shard_size=None)
    monkeypatch.undo()
    run(client, table(64), tmp_path / "fresh", 20, shard_size=32)
    assert 0 < pipeline.open(out)["outputs/fc/value"].isnull().mean() < 1
    ours, theirs = groups(out), groups(tmp_path / "fresh")
    for path, group in theirs.items():  # the spans of time may group the summary's sums otherwise
        (xr.testing.assert_allclose if "summary" in path else xr.testing.assert_equal)(
            ours[path], group
        )


def test_the_plan_warns_of_a_short_delay_between_steps():
    table = study(outputs={"o": {"value": "x - x(t - 0.001)"}})
    (caution,) = Plan(load_study(table).cases[""]).cautions
    assert caution.startswith("The output o reads x(t - 0.001) between the steps of 2^-8")
