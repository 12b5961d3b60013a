"""The words and the warnings of events, as a run stores and shows them."""

import json
import math
import tomllib

import numpy as np
import pytest

import pipeline
from pipeline.planning.plan import Plan
from pipeline.study.checking import load_study
from sddecore import AccuracyWarning
from tests.core.sampling import assert_mean
from tests.support import scalar_model

CHATTER = """
trials = 40
simulation = { schemes = "em-li", steps = 0.01 }
payoffs.spikes = "count(spike)"
[model]
state = "x"
end_time = 1
history = 0
noise.g = 1
events.spike.when = "x >= 0.3"
"""


def test_a_warning_is_stored_and_shown_everywhere(tmp_path, client, cli):
    out, line = tmp_path / "out.zarr", "The event spike went wrong"
    with pytest.warns(AccuracyWarning, match=line):
        tree = pipeline.run(tomllib.loads(CHATTER), out, client, shard_size=16)
    (stored,) = tree["summary"].attrs["warnings"]
    assert f"in {int((tree['event_symptom'] > 0).sum())} of 40 trials" in stored
    (tmp_path / "study.toml").write_text(CHATTER)
    assert line in cli("run", tmp_path / "study.toml", "--out", out).err
    found = json.loads(cli("run", tmp_path / "study.toml", "--out", out, "--json").out)
    assert stored in found["warnings"]
    pipeline.write_report(out, tmp_path / "report")
    assert line in (tmp_path / "report/index.html").read_text("utf-8")


@pytest.mark.filterwarnings("error")
def test_a_swept_dose_may_come_at_time_0(tmp_path, client):
    dose = {"dose": {"at": "lag", "set": {"x": "x + 100"}}}
    model = scalar_model("-x", None, 0, 2, parameters={"lag": 0}, events=dose)
    lags, simulation = (
        np.array([0, 1e-9, 0.5, math.pi / 4]),
        {"schemes": "em-li-heun", "steps": 0.01},
    )
    study = {"trials": 1, "model": model, "simulation": simulation, "sweep": {"lag": list(lags)}}
    state = pipeline.run(study, tmp_path / "out.zarr", client)["state"]
    np.testing.assert_allclose(state.values.ravel(), 100 * np.exp(lags - 2), rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_the_bundled_birth_and_death_has_its_known_answer(tmp_path, client):
    payoff = pipeline.run("delayed-birth-death", tmp_path / "out.zarr", client, trials=8000)[
        "payoff"
    ]
    made = 20 * (1 - math.exp(-(5 - math.pi / 4) / 2))
    for name, right in (("in_flight", 7.854), ("in_flight_variance", 7.854), ("made", made)):
        for step in (0, 1):
            assert_mean(payoff.sel(option=name).isel(step=step).values.ravel(), right)


def test_pending_firings_and_a_disarmed_event_survive_a_longer_end_time(tmp_path, client):
    events = {
        "spike": {"when": "x >= 0.5", "rearm": "x < 0"},
        "arrive": {"after": "spike", "delay": 30.3, "set": {"x": "x - 0.2"}},
    }

    def run(end_time, name):
        model = scalar_model("-x", 1, 0, end_time, nodes=2, events=events)
        simulation = {"schemes": "em-li", "steps": 2**-11, "observe": {"every": 16}}
        study = {"trials": 3, "model": model, "simulation": simulation}
        return pipeline.run(study, tmp_path / name, client)

    run(1024, "a.zarr")
    assert any((tmp_path / "a.zarr").rglob("carry-*"))
    longer, whole = run(1280, "a.zarr"), run(1280, "b.zarr")
    assert (whole["event_count"].sel(event="arrive") > 100).all()
    for name in ("state", "event_count", "event_time"):
        np.testing.assert_array_equal(longer[name], whole[name])


def test_firings_at_a_rate_count_as_work():
    def seconds(rate):
        model = scalar_model(history=0, events={"e": {"rate": rate, "set": {"x": "x + 1"}}})
        study = {"model": model, "simulation": {"schemes": "em-li", "steps": 0.01}}
        return Plan(load_study(study).cases[""]).trial_seconds

    assert seconds(1e6) > 1e6 * 2e-9 and seconds(1e6) == pytest.approx(10 * seconds(1e5), rel=0.05)


def test_a_run_to_a_tolerance_warns_of_a_wall_too(tmp_path, client):
    walled = {"bounds": {"x": [0, math.inf]}, "events": {"hit": {"when": "x < 0"}}}
    study = {"model": scalar_model("-x", None, 1, **walled), "payoffs": {"end": "x"}}
    with pytest.warns(AccuracyWarning, match="can never hold"):
        pipeline.run(study, tmp_path / "out.zarr", client, tolerance=0.01)
