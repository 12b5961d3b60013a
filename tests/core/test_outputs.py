"""Each kind of output equals numpy's or scipy's answer on the samples."""

import numpy as np
import pytest
from scipy.signal import welch

from pipeline.planning.plan import Plan
from pipeline.study.checking import load_study
from sddecore import AccuracyWarning, InputError, Model, solve
from tests.support import scalar_model

STEP, AT = 2**-4, {"from": 1, "every": 0.125}
SPIKE = {"spike": {"when": "x > 1", "set": {"x": 0}}}


def oscillator(end_time=40, **more):
    return Model.from_dict(scalar_model("-1.2*x(t - 1)", 0.5, end_time=end_time, **more))


def network(**more):
    weights = np.random.default_rng(1).uniform(0, 0.3, (5, 5))
    coupling = {"net": {"weights": weights, "delay": 0.5, "term": "source.x - x"}}
    table = scalar_model("net - x", 0.5, end_time=20, nodes=list("abcde"), coupling=coupling)
    return Model.from_dict(table | more)


def close(ours, right, scale=None):
    scale = np.abs(right).max() if scale is None else scale
    np.testing.assert_allclose(ours, right, rtol=1e-9, atol=1e-13 * scale)


@pytest.mark.parametrize("segments", [(2, 3, 8, 64), (45, 100, 7), (202, 313)], ids=str)
def test_a_spectrum_is_welchs_for_any_segment(segments):
    outputs = {str(n): {"spectrum": "x", "at": AT, "segment": n} for n in segments}
    paths = solve(oscillator(), "em-li", STEP, trials=3, observe=AT, outputs=outputs)
    for n in segments:
        frequencies, density = welch(paths.state[..., 0], fs=8, nperseg=n)
        close(paths.outputs[str(n)], density)
        close(paths.outputs[str(n)]["frequency"], frequencies)


@pytest.mark.parametrize("scheme", ["em-li", "milstein"])
def test_a_networks_outputs_keep_their_digits_beside_a_large_mean(scheme):
    """Under `milstein` the network is written out."""
    large, bins = "1e9 + x", {"from": "1e9 - 9", "to": "1e9 + 9", "count": 37}
    outputs = {
        "samples": {"value": large, "at": AT},
        "field": {"value": "mean(x(t - 1))", "at": AT},
        "fc": {"correlation": large, "at": AT},
        "power": {"spectrum": large, "at": AT, "segment": 32},
        "density": {"histogram": large, "at": AT, "bins": bins},
    }
    paths = solve(network(), scheme, STEP, trials=3, observe={"every": 0.125}, outputs=outputs)
    found, x = paths.outputs, paths.state[..., 0]
    np.testing.assert_array_equal(found["samples"], 1e9 + x[:, 8:])
    close(found["field"], x[:, :-8].mean(axis=-1))
    samples = found["samples"].values.mT - 1e9  # exactly, which spares the libraries any rounding
    close(found["fc"], [np.corrcoef(trial) for trial in samples])
    close(found["power"], welch(samples, fs=8, nperseg=32)[1])
    counts = [np.histogram(row + 1e9, 37, (1e9 - 9, 1e9 + 9))[0] for row in samples.reshape(15, -1)]
    np.testing.assert_array_equal(found["density"].values.reshape(15, -1), counts)
    assert found["fc"].dims == ("trial", "node", "other_node")
    assert found["fc"]["other_node"].values.tolist() == list("abcde")


def test_samples_on_the_edges_of_bins_fall_as_in_numpy_and_those_outside_are_counted():
    at, bins = {"every": 0.01}, {"from": 0.1, "to": 0.8, "count": 70}
    outputs = {"t": {"value": "t", "at": at}, "h": {"histogram": "t", "at": at, "bins": bins}}
    with pytest.warns(AccuracyWarning, match="101 samples .* 10 fell below .* and 20 above"):
        found = solve(oscillator(1), "em-li", 0.01, trials=1, outputs=outputs).outputs
    np.testing.assert_array_equal(found["h"][0], np.histogram(found["t"], 70, (0.1, 0.8))[0])
    assert (found["h"]["below"].item(), found["h"]["above"].item()) == (10, 20)


def test_firings_have_their_times_and_the_value_just_before():
    events = SPIKE | {"tick": {"at": [0, 0.5, 2], "set": {"y": "y + 1"}}}
    table = {"state": ["x", "y"], "end_time": 2, "history": [0, 0], "events": events}
    model = Model.from_dict(table | {"nodes": 2, "drift": {"f": ["(node + 1)/0.75", 0]}})
    outputs = {
        "ticks": {"event": "tick", "value": "y + 10*y(t - 1)", "most": 4},
        "spikes": {"event": "spike", "value": "x", "most": 3},
    }
    with pytest.warns(AccuracyWarning, match="first 3 firings, and so lacks 4 in 2 of 2 trials"):
        paths = solve(model, "em-li", 2**-10, trials=2, outputs=outputs)
    ticks, spikes = (paths.outputs[name].isel(trial=1) for name in outputs)
    np.testing.assert_array_equal(ticks["time"], [[0, 0.5, 2, np.nan]] * 2)
    np.testing.assert_array_equal(ticks["value"], [[0, 1, 22, np.nan]] * 2)
    np.testing.assert_allclose(spikes["time"], [[0.75, 1.5, np.nan], [0.375, 0.75, 1.125]], 4e-3)
    np.testing.assert_allclose(spikes["value"], [[1, 1, np.nan], [1, 1, 1]])
    np.testing.assert_array_equal(paths.outputs["spikes"]["count"], paths.event_count["spike"])
    np.testing.assert_array_equal(spikes["time"][:, 0], paths.event_time["spike"][1])


def test_several_firings_in_one_step_are_each_kept():
    jumps = {"jump": {"rate": 20, "set": {"x": "x + 1"}}}
    model = Model.from_dict(scalar_model(history=0, events=jumps))
    outputs = {"jumps": {"event": "jump", "value": "x"}}
    found = solve(model, "em-li", 0.5, trials=20, outputs=outputs).outputs["jumps"]
    for time, value, count in zip(
        *(found[x].values for x in ("time", "value", "count")), strict=True
    ):
        assert (np.diff(time[:count]) > 0).all()
        np.testing.assert_array_equal(value, np.where(np.arange(1000) < count, range(1000), np.nan))


EVERY_KIND = {
    "samples": {"value": "x > 0", "at": AT},
    "power": {"spectrum": "x > 0", "at": AT, "segment": 24},
    "density": {"histogram": "x > 0", "at": AT, "bins": {"from": 0, "to": 1, "count": 2}},
}


def test_outputs_on_the_grid_change_no_bit_of_the_trials():
    outputs = {"power": {"spectrum": "x", "at": {"from": 0.3, "every": 0.3}, "segment": 4}}
    plain = solve(oscillator(), "em-li", 0.1, observe=40)
    np.testing.assert_array_equal(
        solve(oscillator(), "em-li", 0.1, outputs=outputs).state, plain.state
    )


def test_samples_between_steps_are_those_that_observe_gives():
    at = {"from": 0.05, "every": 0.33}
    found = solve(oscillator(), "milstein-li", 0.25, outputs={"x": {"value": "x", "at": at}})
    observed = solve(oscillator(), "milstein-li", 0.25, observe=at)
    np.testing.assert_array_equal(found.outputs["x"], observed.state[..., 0])
    with pytest.warns(AccuracyWarning, match="outputs.x.at has more samples than there are steps"):
        solve(oscillator(), "em-li", 0.5, outputs={"x": {"value": "x", "at": at}})


def test_a_stopped_trial_has_no_later_samples_and_that_is_said():
    model = oscillator(events={"end": {"when": "x > 1.6", "stop": True}})
    with pytest.warns(AccuracyWarning) as said:
        paths = solve(model, "em-li", STEP, trials=40, observe=AT, outputs=EVERY_KIND)
    stops = np.nan_to_num(paths.event_time["end"], nan=np.inf)
    assert 0 < (stops < 39).sum() < 40
    is_taken = paths.time < stops[:, None] + STEP
    samples = np.where(is_taken, paths.state[..., 0] > 0, np.nan)
    np.testing.assert_array_equal(paths.outputs["samples"], samples)
    close(paths.outputs["power"], welch(samples, fs=8, nperseg=24)[1], scale=1)
    np.testing.assert_array_equal(paths.outputs["density"].sum("bin"), is_taken.sum(axis=1))
    for name, warning in zip(EVERY_KIND, said, strict=True):
        assert f"The output {name} " in str(warning.message)
        assert "after an event stops it" in str(warning.message)


def test_a_trial_that_diverged_gives_nan_though_its_expression_would_hide_that():
    model = Model.from_dict(scalar_model("x^2", history=0.5, end_time=8))
    with pytest.warns(AccuracyWarning) as said:
        found = solve(model, "em-li", STEP, trials=1, outputs=EVERY_KIND).outputs
    assert found["samples"][0, 0] == 1
    assert all(np.isnan(found[name][0, -1]) for name in EVERY_KIND)
    assert sum("The output" in str(x.message) for x in said) == 3


def test_parameters_delays_and_threads_work_in_outputs():
    model = oscillator(parameters={"lag": 1, "gain": 1})
    outputs = {"late": {"value": "gain*x(t - lag)", "at": [4, 8]}}
    for scheme, lags in (("em-li", [0.5, 2]), ("em", [0.25, 3])):
        parameters = {"lag": lags * 10, "gain": 3}
        paths = solve(
            model, scheme, STEP, observe="grid", parameters=parameters, outputs=outputs, threads=2
        )
        rows = ((np.array([4, 8]) - np.array(lags * 10)[:, None]) / STEP).astype(int)
        close(paths.outputs["late"], 3 * np.take_along_axis(paths.state[..., 0], rows, 1))


def test_the_memory_of_a_statistic_does_not_follow_its_samples():
    def memory(end_time):
        power = {"spectrum": "x", "at": {"every": 0.01}, "segment": 1024}
        study = {"model": scalar_model("-x", 1, end_time=end_time), "outputs": {"power": power}}
        study["simulation"] = {"schemes": "em-li", "steps": 0.01}
        return Plan(load_study(study).cases[""]).worker_bytes(8)

    assert memory(1e5) == memory(1e7)


BINS = {"from": 0, "to": 1, "count": 2}


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("x", "an output is a table with one of the keys value, correlation"),
        ({"at": 1}, "outputs.o: it has no kind"),
        ({"spectra": "x"}, "no kind.* Did you mean 'spectrum'"),
        ({"spectrum": "x", "histogram": "x"}, "both spectrum and histogram"),
        ({"value": "x", "spectrum": "x"}, "both value and spectrum"),
        ({"value": "x", "segment": 8}, "outputs.o.segment = 8: unknown key"),
        ({"value": "path_max(x)"}, "outputs.o.value .* cannot depend on a path statistic"),
        ({"value": "x", "at": [41]}, "outputs.o.at = 41: this is outside the simulation"),
        ({"value": "x", "at": {"every": 1e-6}}, "more than 10,000,000 times"),
        ({"spectrum": "x", "at": AT}, "segment is missing"),
        ({"spectrum": "x", "at": AT, "segment": 314}, "longer than the 313 samples"),
        ({"spectrum": "x", "at": AT, "segment": 1}, "whole number from 2"),
        ({"spectrum": "x", "at": [1, 2, 4], "segment": 2}, "needs evenly spaced times"),
        ({"correlation": "x", "at": AT}, "the model has no nodes"),
        ({"histogram": "x", "bins": 10}, "write them as"),
        ({"histogram": "x", "bins": BINS | {"to": 0}}, "range is empty"),
        ({"histogram": "x", "bins": BINS | {"from": "1 - 1e-15"}}, "lost in rounding"),
        ({"histogram": "x", "bins": BINS | {"count": 1e9}}, "would hold 7.5 GiB .* smaller `bins`"),
        ({"event": "spik"}, "Did you mean 'spike'"),
        ({"event": "spike", "at": 1}, "outputs.o.at = 1: unknown key"),
        ({"event": "spike", "most": 0}, "whole number from 1"),
    ],
)
def test_a_bad_output_is_refused_by_name(entry, message):
    with pytest.raises(InputError, match=message):
        solve(oscillator(events=SPIKE), "em-li", STEP, outputs={"o": entry})


@pytest.mark.parametrize(
    ("entry", "trials", "message"),
    [
        ({"correlation": "mean(x)", "at": AT}, 1, "the same at all nodes"),
        ({"correlation": "x"}, 1, "needs several times"),
        (
            {"value": "x", "at": AT},
            10**10,
            r"outputs.o: its 10,000,000,000 trials would take 56 TiB",
        ),
    ],
)
def test_a_bad_output_of_a_network_is_refused_by_name(entry, trials, message):
    with pytest.raises(InputError, match=message):
        solve(network(), "em-li", STEP, trials=trials, outputs={"o": entry})


def test_an_output_may_hold_a_derivative():
    model = Model.from_dict(scalar_model("-a*x", parameters={"a": 2}))
    outputs = {"slope": {"value": "diff(x, a)", "at": {"every": 0.25}}}
    found = solve(model, "em-li", 0.25, trials=1, outputs=outputs).outputs["slope"]
    close(found[0], [-0.25 * n * 0.5 ** (n - 1) for n in range(5)])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["em-li", "mm-bridge", "milstein", "em-left-implicit"])
def test_names_held_inputs_and_random_variables_are_sampled_under_any_scheme(scheme):
    dose = {"time": [0, 1.3, 2.5, 4], "values": [1, 2, 3, 3], "hold": True}
    model = oscillator(
        4, define={"energy": "x^2"}, inputs={"dose": dose}, random={"r": "normal(0, 1)"}
    )
    at = {"from": 1, "every": 0.25}
    outputs = {"o": {"value": "energy(t - 0.75) + dose*r", "at": at}}
    paths = solve(model, scheme, STEP, trials=3, observe={"every": 0.25}, outputs=outputs)
    doses = np.searchsorted([1.3, 2.5], paths.time[4:], "right") + 1
    close(paths.outputs["o"], paths.state[:, 1:-3, 0] ** 2 + doses * paths.random["r"][:, None])


@pytest.mark.slow
def test_a_coupling_that_only_an_output_uses_is_summed():
    weights = np.array([[0, 2], [3, 0]])
    coupling = {"net": {"weights": weights, "delay": 0.5, "term": "source.x"}}
    tick = {"tick": {"at": [1, 2]}}
    table = scalar_model("-x", 1, end_time=2, nodes=2, coupling=coupling, events=tick)
    outputs = {"o": {"value": "net", "at": [1, 2]}, "ticks": {"event": "tick", "value": "net"}}
    paths = solve(Model.from_dict(table), "em-li", STEP, observe=[0.5, 1.5], outputs=outputs)
    close(paths.outputs["o"], paths.state[..., 0] @ weights.T)
    close(paths.outputs["ticks"]["value"][..., :2], paths.outputs["o"].values.mT)


RESET = {"reset": {"at": 0.55, "set": {"x": 0}}}


@pytest.mark.parametrize(
    ("events", "value", "right"),
    [
        ({"e": {"when": "x > 0.52"}}, "x - x(t - 0.01)", 0.01),
        ({"e": {"when": "x(t - 1) > 0.523"}}, "x + 10*x(t - 1) + 100*net", 1.523 + 5.23 + 122.3),
        ({"e": {"when": "t > 1.52"}} | RESET, "x(t - 1)", 0.52),
        ({"e": {"rate": 20}}, "x - t + x(t/2) - t/2", 0),
    ],
)
def test_a_value_is_taken_at_the_time_of_its_firing(events, value, right):
    """Here x = t, which every step follows exactly."""
    coupling = {"net": {"weights": [[1]], "delay": 0.3, "term": "source.x"}}
    network = {"nodes": 1, "coupling": coupling} if "net" in value else {}
    model = Model.from_dict(scalar_model(1, history=0, end_time=2, events=events, **network))
    found = solve(model, "em-li", 0.1, trials=9, outputs={"o": {"event": "e", "value": value}})
    np.testing.assert_allclose(found.outputs["o"]["value"][..., 0], right, atol=1e-9)


def test_a_value_that_is_undefined_at_a_firing_is_warned_of():
    model = Model.from_dict(scalar_model(history=0, events={"e": {"at": 0.5}}))
    with pytest.warns(AccuracyWarning, match="output o is not finite at 2 firings"):
        solve(model, "em-li", 0.5, trials=2, outputs={"o": {"event": "e", "value": "log(x - 1)"}})


@pytest.mark.filterwarnings("error")
def test_a_short_delay_between_steps_is_warned_of_unless_the_noise_is_followed():
    model = Model.from_dict(scalar_model(0, 1, 0, parameters={"lag": 0.03}))
    outputs = {"o": {"value": "(x - x(t - lag))^2/lag"}}
    with pytest.warns(AccuracyWarning, match="where em-li leaves the noise out"):
        solve(model, "em-li", 0.1, outputs=outputs)
    for scheme, lag in (("em-bridge", 0.03), ("em-li", 0.2)):
        found = solve(model, scheme, 0.1, trials=4000, parameters={"lag": lag}, outputs=outputs)
        assert found.outputs["o"].mean() == pytest.approx(1, abs=0.07)
