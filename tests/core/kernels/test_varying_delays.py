"""Delays that vary with time, with the state, or from trial to trial."""

import numpy as np
import pytest

from sddecore import AccuracyWarning, InputError, Model, solve
from tests.core.engine_support import simulate
from tests.support import scalar_model

LOOK_BACKS = ["t - 0.6 - 0.4*sin(3*t)", "t/sqrt(3)", "t - sin(2*t)^2/2", "floor(t)"]


def model_with(time, **more):
    drift, noise = f"sin(x({time})) - x", f"0.2*cos(x) + 0.6*sin(x({time}))"
    return scalar_model(drift, noise, history="1 + t/2", end_time=3, **more)


@pytest.mark.parametrize("time", LOOK_BACKS)
def test_milstein_bridge_keeps_order_one(time):
    steps = 2.0 ** -np.arange(3, 9)
    schemes = ["milstein-bridge", "em-li"]
    settings = {"reference": "milstein-bridge", "refined_step": 2**-12, "trials": 400}
    final = simulate(model_with(time), schemes, list(steps), **settings).state[:, :, 0, 0]
    errors = np.sqrt(((final[:, :12] - final[:, 12:13]) ** 2).mean(axis=0)).reshape(2, 6)
    bridge, euler = np.polyfit(np.log(steps), np.log(errors.T), 1)[0]
    assert abs(bridge - 1) < 0.15
    assert euler < 0.75


@pytest.mark.parametrize("scheme", ["em-li", "em-left"])
@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("t - 0.6 - 0.4*sin(3*t)", lambda t, x: t - 0.6 - 0.4 * np.sin(3 * t)),
        ("floor(t)", lambda t, x: np.floor(t)),
        ("t - sin(x)^2", lambda t, x: t - np.sin(x) ** 2),
    ],
)
def test_look_ups_match_a_plain_loop(scheme, text, time):
    model = Model.from_dict(model_with(text, **{"max_delay": 1} if "x" in text else {}))
    drawn = {}

    def wiener(times):
        increments = np.random.default_rng(0).normal(size=(3, len(times), 1))
        drawn["W"] = np.cumsum(increments * np.sqrt(np.diff(times, prepend=0))[:, None], axis=1)
        return drawn["W"]

    paths = solve(model, scheme, 0.07, wiener=wiener)
    t = paths.time
    for W, ours in zip(drawn["W"][..., 0], paths.state[..., 0], strict=True):
        x = [1.0]
        for n in range(len(t) - 1):
            s = time(t[n], x[n])
            read = s if scheme == "em-li" else t[np.searchsorted(t, s, "right") - 1]
            y = 1 + s / 2 if s < 0 else np.interp(read, t[: n + 1], x)
            noise = 0.2 * np.cos(x[n]) + 0.6 * np.sin(y)
            x.append(x[n] + (np.sin(y) - x[n]) * (t[n + 1] - t[n]) + noise * (W[n + 1] - W[n]))
        np.testing.assert_allclose(ours, x, atol=1e-12)


@pytest.mark.parametrize("scheme", ["em-li", "milstein-bridge"])
def test_pantograph_second_moment(scheme):
    model = Model.from_dict(scalar_model(0, "x(t/2)", end_time=2))
    squares = solve(model, scheme, 2**-5, 2**-6, 100_000, observe=2).state[:, 0, 0] ** 2
    assert abs(squares.mean() - 4.177346) < 4 * squares.std() / len(squares) ** 0.5 + 0.03


def test_a_delay_that_depends_on_the_state():
    model = scalar_model("x*x(log(x) - 1)/(t + 1)", end_time=9, max_delay=7)
    final = solve(Model.from_dict(model), "em-li-heun", 2**-9, trials=1, observe=9).state
    np.testing.assert_allclose(final, 40.36173, rtol=1e-5)


def test_a_look_up_out_of_range_fails_its_trial_and_is_never_clamped():
    random = {"d": "uniform(-0.5, 1.5)"}
    model = Model.from_dict(
        scalar_model("-x(t - d*x^0.001)", random=random, max_delay=1, end_time=0.01)
    )
    with pytest.warns(AccuracyWarning, match="look-up"):
        paths = solve(model, "em-li", 0.005, trials=60)
    delay = paths.random["d"]
    causes = ["a look-up was advanced", "a look-up went further back than max_delay"]
    assert paths.failure.tolist() == np.select([delay < 0, delay > 1], causes, "").tolist()
    assert (np.isnan(paths.state[:, -1, 0]) == (paths.failure != "")).all()


def test_a_measured_history_is_read_in_each_lane():
    history = {"time": [-2, -1.9, -0.3, 0], "values": [5, 1, 2, 0]}
    model = scalar_model("x(t - d)", history=history, random={"d": "uniform(0, 2)"}, max_delay=2)
    paths = solve(Model.from_dict(model), "em-li", 1, trials=50)
    expected = np.interp(-paths.random["d"], *history.values())
    np.testing.assert_allclose(paths.state[:, 1, 0], expected, atol=1e-14)


@pytest.mark.parametrize(
    ("time", "scheme", "advice"),
    [
        ("t/2", "milstein", "augmented mesh.*Use milstein-bridge"),
        ("t/2", "em", "Use em-li"),
        ("t - sin(x)^2", "milstein-bridge", "trial to trial. Use milstein-li"),
    ],
)
def test_a_refusal_names_a_scheme_that_works(time, scheme, advice):
    model = Model.from_dict(model_with(time, **{"max_delay": 1} if "x" in time else {}))
    with pytest.raises(InputError, match=advice):
        solve(model, scheme)
