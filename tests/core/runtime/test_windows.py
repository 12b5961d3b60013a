"""No bit of a trial depends on windows, neighbouring lanes, or being put down and taken up."""

import io

import numpy as np
import pytest

from sddecore import InputError, Model, solve
from sddecore.engine import Simulator, why_not_continued
from tests.core.engine_support import program_of
from tests.support import paper_model, scalar_model

PAYOFFS = {"mean": "path_mean(x^2, 0.3, T)", "top": "path_max(x)"}
EVENTS = {
    "dose": {"at": {"from": 0.3, "every": 0.7}, "set": {"x": "x + 0.2"}},
    "jump": {"rate": "1 + x(t - 0.4)^2", "random": {"z": "normal(0, 0.2)"}, "set": {"x": "x + z"}},
    "reset": {"when": "x < 0", "set": {"x": 0.5}},
    "stop": {"when": "x > 1.5", "stop": True},
}


def scalar(time="t - pi/8", end_time=4, **more):
    model = scalar_model(f"sin(x({time})) - x", f"0.5*cos(x({time}))", "1 + t", end_time)
    return model | more


STUDIES = {
    "integrals": (paper_model(tau1=0.3), ["milstein-bridge", "mm-li"], {"p": "path_mean(x1*x2)"}),
    "varying": (scalar("t - sin(2*t)^2/2"), ["milstein-bridge", "em-li-heun"], PAYOFFS),
    "own delays": (scalar("t - sin(x)^2/2", max_delay=0.5), ["em-left", "em-li-implicit"], PAYOFFS),
    "events": (scalar(events=EVENTS, bounds={"x": [-1, 2]}), ["em-bridge"], PAYOFFS),
}
FIELDS = "diverged", "failure", "payoff", "event_count", "event_time"


def program(name, **more):
    model, schemes, payoffs = STUDIES[name]
    settings = {"refined_step": 2**-6, "observe": {"every": 0.3}} | more
    return program_of(model, schemes, [2**-3, 2**-4], payoffs, **settings)


def assert_same(outcome, other, fields=("state", *FIELDS), pairs=slice(None)):
    for field in fields:
        np.testing.assert_array_equal(getattr(outcome, field)[pairs], getattr(other, field), field)


def saved(carry):
    file = io.BytesIO()
    np.savez(file, **carry)
    file.seek(0)
    return dict(np.load(file))


@pytest.mark.parametrize("name", STUDIES)
def test_windows_lanes_and_pauses_change_no_bit(name, monkeypatch):
    whole = Simulator(program(name)).run(3, 0, 21)
    assert not whole.diverged.any()
    monkeypatch.setattr("sddecore.meshes.windows._VALUES", 8)
    monkeypatch.setattr("sddecore.meshes.windows._FEW_WINDOWS", 0)
    monkeypatch.setattr("sddecore.runtime.program._KEPT_TABLE_ENTRIES", 0)
    monkeypatch.setattr("sddecore.runtime.program._CACHED_BYTES", 0)
    windowed = program(name)
    assert windowed.meshes.windows.count > 3
    simulator = Simulator(windowed)
    assert_same(whole, simulator.run(3, 0, 21))
    assert_same(whole, simulator.run(3, 5, 1), pairs=slice(5, 6))

    passage, states = simulator.begin(3, 0, 21), []
    while not passage.finished:
        assert passage.samples(windowed.series[0]) == sum(x.shape[2] for x in states)
        states.append(passage.advance()["state"])
        passage = simulator.begin(3, 0, 21, carry=saved(passage.carry()))
    np.testing.assert_array_equal(np.concatenate(states, axis=2), whole.state)
    assert_same(whole, passage.outcome(), FIELDS)


@pytest.mark.parametrize("lanes", [1, 16])
def test_other_numbers_of_lanes_give_the_same_bits(lanes):
    programs = [program("events", lanes=x) for x in (lanes, 8)]
    assert programs[0].lanes == lanes
    assert_same(*(Simulator(x).run(3, 0, 21) for x in programs))


@pytest.mark.parametrize("end_time", [0.25, 2])
def test_a_carry_continues_a_longer_run(end_time):
    schemes, settings = (
        ["milstein-bridge", "em-li"],
        {"refined_step": 2**-5, "observe": {"every": 0.25}},
    )
    shorter, longer = (
        program_of(scalar("t - 0.5", T), schemes, 2**-3, {"p": "path_mean(x)"}, **settings)
        for T in (end_time, 5.1)
    )
    assert why_not_continued(shorter.meshes, longer.meshes) is None
    begun = Simulator(shorter).begin(3, 0, 9)
    early = begun.advance()["state"]
    continued = Simulator(longer).begin(3, 0, 9, carry=begun.carry())
    states = np.concatenate([early, continued.advance()["state"]], axis=2)
    fresh = Simulator(longer).run(3, 0, 9)
    np.testing.assert_array_equal(states, fresh.state)
    assert_same(fresh, continued.outcome(), FIELDS)


@pytest.mark.parametrize(
    ("scheme", "end_time", "observe", "reason"),
    [
        ("em", 2, 1, "augmented"),
        ("em-bridge", 2, 1, "a delay that is not such a multiple"),
        ("em-li", 2, 0.3, "the time 0.3"),
        ("em-li", 2.1, 1, "whole number of steps"),
    ],
)
def test_a_longer_run_with_other_trials_is_told_apart(scheme, end_time, observe, reason):
    shorter, longer = (
        program_of(scalar(end_time=T), scheme, 0.25, observe=observe).meshes for T in (end_time, 8)
    )
    assert reason in why_not_continued(shorter, longer)


@pytest.mark.parametrize("scheme", ["em-li", "em-left", "milstein-bridge"])
def test_memory_does_not_follow_end_time(scheme):
    sizes = [program_of(scalar(end_time=T), scheme, 1e-3).memory_bytes for T in (1e4, 1e6)]
    assert sizes[1] == sizes[0] < 2**24


def test_observing_a_range():
    model = Model.from_dict(scalar_model(1, history=0))
    paths = solve(
        model, "em-li", 0.25, trials=1, observe={"from": 0.2, "to": "T - 0.2", "every": 0.3}
    )
    np.testing.assert_allclose([paths.time, paths.state[0, :, 0]], [[0.2, 0.5, 0.8]] * 2)
    assert solve(model, "em-li", 0.1, observe={"every": 0.1}).time.tolist() == [
        x / 10 for x in range(11)
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observe": {"from": 0.7, "to": 0.2, "every": 0.1}}, "range is empty"),
        ({"observe": {"from": 2, "every": 0.1}}, "observe.from = 2: this is outside"),
        ({"observe": {"every": 0}}, "not positive"),
        ({"observe": {"every": 1e-9}}, "more than 10,000,000 times"),
        ({"observe": {"from": 0}}, "every is missing"),
        ({"record": ["y"]}, "not a state"),
        ({"record": []}, "at least one"),
    ],
)
def test_bad_observations_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        program_of(scalar_model(), "em-li", 0.25, **settings)


def test_only_recorded_states_are_given_but_payoffs_see_all():
    both, second = (
        Simulator(program_of(paper_model(), "em-li", 0.25, {"p": "x1"}, record=x)).run(1, 0, 3)
        for x in (["x1", "x2"], "x2")
    )
    np.testing.assert_array_equal(second.state, both.state[..., 1:])
    np.testing.assert_array_equal(second.payoff[:, 0, 0], both.state[:, 0, 0, 0])
