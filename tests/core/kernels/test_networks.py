"""Networks and inputs, beside plain numpy and the same network written out term by term."""

import numpy as np
import pytest

from sddecore import InputError, Model, solve
from sddecore.expressions.derivative import as_affine
from sddecore.frontend import contents
from sddecore.jit.evaluate import emitter
from sddecore.kernels import node_vectors
from sddecore.runtime.simulator import Simulator
from tests.core.engine_support import program_of, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*has the length 0")  # some edges mean it

N, STEP, END = 4, 0.125, 3
# Node 2 has no edge into it, and node 3 has one from itself. Delays are half the lengths: zero,
# shorter than the step, a whole number of steps, and longer than the run.
WEIGHTS = np.array([[0, 0.9, -0.4, 0.3], [0.2, 0, 0.7, 0], [0, 0, 0, 0], [1.1, 0.5, 0.6, -0.8]])
LENGTHS = np.array([[0, 0, 0.1, np.pi / 2], [0.75, 0, 1.13, 0], [0, 0, 0, 0], [2.2, 0.3, 7, 0.9]])
OTHER = np.roll(np.eye(N), 1, axis=1) * [1, 2, 3, 4]
W = np.array([0.5, -1, 1.5, 2])
TIMES = np.array([-1, -0.2, 0.3, 0.35, 1.7, 3])
INPUT = np.random.default_rng(0).normal(size=(len(TIMES), N))
MODEL = {
    "nodes": N,
    "state": ["x", "y"],
    "end_time": END,
    "parameters": {"K": 0.7, "speed": 2, "w": {"nodes": W}, "v": "w + node"},
    "inputs": {"u": {"time": TIMES, "values": INPUT}},
    "history": ["cos(node + t)", "w*t"],
    "drift": {"f": ["-x + K*net + u(t - 0.3)", "w*x(t - 0.4) - y + ring"]},
    "noise": [{"g": ["0.3*cos(y)", "0.2*x"]}, {"g": ["0.1*w", 0], "shared": True}],
    "coupling": {
        "net": {"weights": WEIGHTS, "lengths": LENGTHS, "delay": "length/speed"}
        | {"term": "sin(source.x - x) + source.y/(1 + length)"},
        "ring": {"weights": OTHER, "term": "source.v*tanh(source.y)/9"},
    },
}


def written_out(speed=2, noise="0.3*cos(y{i})"):
    def terms(i):
        net = [
            f"{WEIGHTS[i, j]}*(sin(x{j}(t - {lag}) - x{i}) + y{j}(t - {lag})/(1 + {LENGTHS[i, j]}))"
            for j, lag in enumerate(LENGTHS[i] / speed)
        ]
        ring = [f"{OTHER[i, j]}*({W[j]} + {j})*tanh(y{j})/9" for j in range(N)]
        return " + ".join(net), " + ".join(ring)

    def at(i, *entries):
        return [0, 0] * i + list(entries) + [0, 0] * (N - 1 - i)

    drift = [
        entry
        for i, (net, ring) in enumerate(map(terms, range(N)))
        for entry in (
            f"-x{i} + 0.7*({net}) + u{i}(t - 0.3)",
            f"{W[i]}*x{i}(t - 0.4) - y{i} + {ring}",
        )
    ]
    own = [{"g": at(i, noise.format(i=i, net=terms(i)[0]), f"0.2*x{i}")} for i in range(N)]
    return {
        "state": [f"{name}{i}" for i in range(N) for name in "xy"],
        "end_time": END,
        "inputs": {f"u{i}": {"time": TIMES, "values": INPUT[:, i]} for i in range(N)},
        "history": [x for i in range(N) for x in (f"cos({i} + t)", f"{W[i]}*t")],
        "drift": {"f": drift},
        "noise": [*own, {"g": [x for w in W for x in (0.1 * w, 0)]}],
    }


def euler_in_numpy(wiener):
    """The states as (time, node, component), for W as (time, column)."""
    times, nodes = np.arange(len(wiener)) * STEP, np.arange(N)
    states = [np.column_stack([np.cos(nodes), 0 * W])]

    def past(node, time):
        if time < 0:
            return np.cos(node + time), W[node] * time
        return [np.interp(time, times[: len(states)], x) for x in np.array(states)[:, node].T]

    for t, dW in zip(times, np.diff(wiener, axis=0), strict=False):
        x, y = states[-1].T
        sent = np.array([[past(j, t - LENGTHS[i, j] / 2) for j in nodes] for i in nodes])
        net = (WEIGHTS * (np.sin(sent[..., 0] - x[:, None]) + sent[..., 1] / (1 + LENGTHS))).sum(1)
        u = np.array([np.interp(t - 0.3, TIMES, column) for column in INPUT.T])
        own = np.array([past(i, t - 0.4)[0] for i in nodes])
        dx = (-x + 0.7 * net + u) * STEP + 0.3 * np.cos(y) * dW[:N] + 0.1 * W * dW[N]
        dy = (W * own - y + OTHER @ ((W + nodes) * np.tanh(y) / 9)) * STEP + 0.2 * x * dW[:N]
        states.append(np.column_stack([x + dx, y + dy]))
    return np.array(states)


@pytest.mark.parametrize("trials", [1, 9])  # one trial is computed without vectors
def test_euler_agrees_with_plain_numpy(trials):
    normals = np.random.default_rng(1).normal(size=(trials, round(END / STEP), N + 1))
    wiener = np.pad(normals * STEP**0.5, [(0, 0), (1, 0), (0, 0)]).cumsum(axis=1)
    paths = solve(Model.from_dict(MODEL), "em-li", STEP, wiener=lambda _: wiener)
    for trial in {0, trials - 1}:
        np.testing.assert_allclose(paths.state[trial], euler_in_numpy(wiener[trial]), atol=1e-12)


def assert_same(network, flat, scheme, **more):
    ours, theirs = (
        simulate(x, scheme, STEP, refined_step=STEP / 4, **more) for x in (network, flat)
    )
    assert np.isfinite(theirs.state).all()
    np.testing.assert_allclose(ours.state.reshape(theirs.state.shape), theirs.state, atol=1e-11)


@pytest.mark.parametrize(
    "scheme",
    ["milstein-li", *(pytest.param(x, marks=pytest.mark.slow) for x in ("em-left", "em-li-heun"))],
)
def test_a_network_equals_the_same_equations_written_out(scheme):
    assert_same(MODEL, written_out(), scheme, observe=[0.7, 1.9, END])  # two are off the grid


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["milstein-bridge", "mem-li", "em-li-implicit"])
def test_a_small_network_runs_under_schemes_that_the_edge_loop_lacks(scheme):
    assert_same(MODEL, written_out(), scheme, observe=[0.7, END])


def test_writing_a_network_out_changes_none_of_its_results():
    model = MODEL | {"random": {"r": "normal(0, 1)", "s": "uniform(0, 1)"}, "initial": ["r", "s"]}
    model["bounds"] = {"y": ["-1 - node", np.inf]}
    payoffs = {"p": "mean((x - mean(x))^2*r) + sum(path_max(y*u)) + path_min(mean(w*x))"}
    more = {"record": "y", "observe": [1, END], "refined_step": STEP, "sweep": {"K": [0.2, 1]}}
    edges, out = (
        simulate(model, x, STEP, payoffs, **more) for x in ("em-li", ["em-li", "em-li-tamed"])
    )
    np.testing.assert_array_equal(out.random, edges.random)
    np.testing.assert_allclose(out.state[:, :1], edges.state, atol=1e-12, equal_nan=False)
    np.testing.assert_allclose(out.payoff[..., :1], edges.payoff, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize(
    ("change", "scheme", "message"),
    [
        ({}, "milstein", "network of more than 40 states in all has no augmented.*milstein-li"),
        ({"noise": {"g": "x(t - 1)"}}, "milstein-li", "no coupling and no delay. Use em-li"),
        ({"nodes": 2, "events": {"e": {"at": 1}}}, "mem-li", "network with events.*Use em-li"),
    ],
)
def test_a_refused_scheme_names_one_that_works(change, scheme, message):
    model = {"nodes": 41, "state": "x", "end_time": 2, "history": 1, "noise": {"g": "x"}} | change
    with pytest.raises(InputError, match=message):
        solve(Model.from_dict(model), scheme)


@pytest.mark.slow
def test_a_coupling_may_stand_in_the_noise():
    noise = [{"g": ["0.2*net", "0.2*x"]}, MODEL["noise"][1]]
    assert_same(MODEL | {"noise": noise}, written_out(noise="0.2*({net})"), "em-li")


@pytest.mark.slow
def test_stratonovich_noise_on_each_node_and_on_all():
    noise, calculus = {"g": ["0.3*sin(x)", 0], "shared": True}, {"calculus": "stratonovich"}
    flat = written_out()
    flat["noise"][-1] = {"g": [x for i in range(N) for x in (f"0.3*sin(x{i})", 0)]}
    network = MODEL | {"noise": [MODEL["noise"][0], noise]}
    assert_same(network | calculus, flat | calculus, "milstein-li")


def test_payoffs_sum_over_the_nodes():
    payoffs = {
        "spread": "mean((x - mean(x))^2)",
        "one": "sum(y*w*(node == 3)) + sum(u)",
        "highest mean": "path_max(mean(x))",
        "mean of highest": "mean(path_max(x))",
        "coupled": "sum(path_min(ring))",
    }
    outcome = simulate(MODEL, "em-li", STEP, payoffs, observe={"every": STEP})
    x, y = np.moveaxis(outcome.state[:, 0], -1, 0)  # (trial, time, node)
    expected = [
        x[:, -1].var(axis=1),
        y[:, -1, 3] * W[3] + INPUT[-1].sum(),
        x.mean(axis=2).max(axis=1),
        x.max(axis=1).mean(axis=1),
        ((W + np.arange(N)) * np.tanh(y) / 9 @ OTHER.T).min(axis=1).sum(axis=1),
    ]
    np.testing.assert_allclose(outcome.payoff[..., 0].T, expected, atol=1e-12)


def test_each_node_draws_its_own_random_variables_which_its_targets_see():
    model = {"nodes": N, "state": "x", "end_time": 1, "history": "r", "drift": {"f": "net"}}
    model["random"] = {"r": "normal(0, 1)"}
    model["coupling"] = {"net": {"weights": WEIGHTS, "delay": 2, "term": "source.r + source.x"}}
    paths = solve(Model.from_dict(model), "em-li", 0.5, trials=2000, observe=1)
    r = paths.random["r"]
    np.testing.assert_allclose(paths.state[:, 0, :, 0], r + 2 * r @ WEIGHTS.T, atol=1e-12)
    np.testing.assert_allclose(np.cov(r.T), np.eye(N), atol=0.12)


def test_a_network_may_have_no_edges():
    coupling = {"net": {"weights": np.zeros((2, 2)), "delay": 1, "term": "source.x"}}
    model = {"nodes": 2, "state": "x", "end_time": 1, "history": "node", "coupling": coupling}
    paths = solve(Model.from_dict(model | {"drift": {"f": "1 + net"}}), "em-li", 0.5, trials=1)
    assert paths.state[0, -1, :, 0].tolist() == [1, 2]


@pytest.mark.slow
def test_a_long_run_of_many_windows_agrees_with_numpy():
    steps, lags = 40_000, np.array([[0, 2.3], [0.4, 0]])
    coupling = {"net": {"weights": [[0, 1], [-2, 0]], "lengths": lags, "delay": "length"}}
    coupling["net"]["term"] = "source.x"
    model = {"nodes": 2, "state": "x", "end_time": steps, "history": 0, "coupling": coupling}
    model["drift"] = {"f": "-x + net/4 + sin(t + node)"}
    program = program_of(model, "em-li", 1, observe={"from": steps - 9, "every": 1})
    x = np.zeros((steps + 4, 2))  # from t = -3
    for n in range(3, steps + 3):
        net = 0.7 * x[n - 2, 1] + 0.3 * x[n - 3, 1], -2 * (0.6 * x[n, 0] + 0.4 * x[n - 1, 0])
        x[n + 1] = np.divide(net, 4) + np.sin([n - 3, n - 2])
    np.testing.assert_allclose(
        Simulator(program).run(1, 0, 1).state[0, 0, ..., 0], x[-10:], atol=1e-9
    )


UNEVEN = np.sort(np.random.default_rng(2).uniform(0, 1, 5000)) ** 3 * 5 - 1


@pytest.mark.parametrize("times", [np.linspace(-1, 4, 5000), np.r_[-1, UNEVEN, 4], [-1, 4]])
def test_an_input_is_joined_by_straight_lines(times):
    values = np.random.default_rng(3).normal(size=len(times))
    model = {"state": "x", "end_time": 4, "history": 0, "parameters": {"lag": 0}}
    model |= {
        "drift": {"f": "u*u(t - lag) + u(4 - t)"},
        "inputs": {"u": {"time": times, "values": values}},
    }
    outcome = simulate(model, "em-li", 0.01, {"u": "u"}, trials=1, sweep={"lag": [0.377, 1]})

    def u(time):
        return np.interp(time, times, values)

    t = np.arange(400) * 0.01
    expected = [0.01 * np.sum(u(t) * u(t - lag) + u(4 - t)) for lag in (0.377, 1)]
    np.testing.assert_allclose(outcome.state.ravel(), expected, atol=1e-9)
    np.testing.assert_allclose(outcome.payoff.ravel(), values[-1], atol=1e-9)


def test_a_long_np_interp_over_time_becomes_an_input_and_keeps_its_ends():
    times = np.linspace(0.5, 3, 3000)
    values = np.sin(40 * times)

    def drift(t, x):
        return np.interp(t, times, values) - np.interp(t - 0.3, times, values) ** 2

    model = Model.from_functions(state="x", end_time=4, history=0, drift=drift)
    assert list(model.to_dict()["inputs"]) == ["interp1"]
    found = solve(Model.from_dict(model.to_dict()), "em-li", 0.01, trials=1).state[0, -1, 0]
    assert found == pytest.approx(0.01 * drift(np.arange(400) * 0.01, None).sum(), abs=1e-11)


def test_a_short_np_interp_keeps_the_text_that_stores_know_it_by():
    model = Model.from_functions(
        state="x", end_time=1, history=0, drift=lambda t, x: np.interp(t, [0, 1, 3], [1, 3, 2])
    )
    ramps = "1 + 2*min(max(t, 0), 1) + -0.5*(min(max(t, 1), 3) - 1)"
    assert model.to_dict()["drift"] == {"f": [ramps]}


def test_a_long_np_interp_of_the_state_is_refused_at_once():
    points = np.arange(1e5)
    with pytest.raises(InputError, match="100,000 points can go only over time"):
        Model.from_functions(
            state="x", end_time=1, history=0, drift=lambda t, x: np.interp(x, points, points)
        )


def all_to_all(nodes, term):
    """With 20 nodes the network counts as dense. No edge leads into node 0."""
    weights, lengths = np.random.default_rng(2).uniform(0, 1, (2, nodes, nodes))
    weights[0], lengths[1], lengths[2] = 0, 0, STEP
    coupling = {"weights": weights / nodes, "lengths": lengths, "delay": "length", "term": term}
    return {
        "nodes": nodes,
        "state": ["x", "y"],
        "end_time": END,
        "history": ["cos(node)", "node/9"],
        "drift": {"f": ["net - x", "x - y"]},
        "noise": {"g": [0.2, 0]},
        "coupling": {"net": coupling},
        "events": {"kick": {"at": 0.5, "set": {"x": "x + 1"}}},
    }


@pytest.mark.parametrize(("nodes", "scheme"), [(3, "em-left"), (20, "em-li-heun")])
def test_an_affine_term_equals_one_that_is_not_seen_to_be(nodes, scheme, monkeypatch):
    term = "(2 - (source.x - x)*cos(y) - source.y/3 + source.x)/(1 + node)"
    fast = simulate(all_to_all(nodes, term), scheme, STEP).state
    monkeypatch.setattr("sddecore.kernels.ring._DENSE", 100)
    plain = simulate(all_to_all(nodes, f"min({term}, 1e9)"), scheme, STEP).state
    np.testing.assert_allclose(fast, plain, atol=1e-13, equal_nan=False)


@pytest.mark.parametrize(
    ("scheme", "jumps", "more"),
    [("em-li", False, 0), ("em-li-heun", True, 0), ("em-li", True, 2), ("em-left", True, 0)],
)
def test_blocks_of_steps_change_no_bit_with_the_lanes_or_the_windows(
    scheme, jumps, more, monkeypatch
):
    """The delays are from 0 to 64 steps. Each further jumping state widens the ring's rows."""
    names, step = ["x", *"yz"[:more]], 2**-6
    weights, lengths = np.random.default_rng(3).uniform(0, 1, (2, 6, 6))
    lengths[:2] = step * np.array([[0, 7, 8, 8.5, 9, 10], [3.5, 4, 4.5, 16, 16.5, 17]])

    def model(term):
        coupling = {"weights": weights / 6, "lengths": lengths, "delay": "length", "term": term}
        event = {"when": "t + net >= 1", "set": {x: f"{x} - 0.3" for x in names}}
        return {
            "nodes": 6,
            "state": names,
            "end_time": 3.3,
            "history": ["cos(node)"] * len(names),
            "drift": {"f": [f"net - {x}" for x in names]},
            "noise": {"g": [0.2] * len(names)},
            "coupling": {"net": coupling},
            "events": {"e": event} if jumps else {},
        }

    term = " + ".join(f"source.{x}" for x in names)
    lengths += 0.2 * step * (lengths == 0) * jumps  # or the condition would see others' noise
    blocks = simulate(model(term), scheme, step, trials=3).state
    plain = simulate(model(f"min({term}, 1e9)"), scheme, step, trials=3).state
    np.testing.assert_allclose(blocks, plain, atol=1e-13, equal_nan=False)
    monkeypatch.setattr("sddecore.meshes.windows._VALUES", 100)
    monkeypatch.setattr("sddecore.runtime.batch._FIRST_STRIDE", 3)
    alone = simulate(model(term), scheme, step, trials=1, first=2, lanes=1).state
    np.testing.assert_array_equal(alone, blocks[2:])


@pytest.mark.parametrize(
    "term",
    ["source.x*source.y", "1/source.x", "source.x^2", "length*source.x", "source.v*source.x"],
)
def test_other_terms_do_not_pass_for_affine(term):
    model = MODEL | {
        "coupling": MODEL["coupling"] | {"ring": {"weights": OTHER, "lengths": OTHER, "term": term}}
    }
    couplings = contents(Model.from_dict(model)).equation.couplings
    assert [as_affine(coupling.term) for coupling in couplings] == [None, None]


def test_a_dense_network_goes_on_from_its_carry(monkeypatch):
    monkeypatch.setattr("sddecore.meshes.windows._VALUES", 8)
    monkeypatch.setattr("sddecore.meshes.windows._FEW_WINDOWS", 0)
    simulator = Simulator(program_of(all_to_all(20, "source.y - x"), "em-li", STEP / 4))
    passage, states = simulator.begin(1, 0, 9), []
    while not passage.finished:
        states.append(passage.advance()["state"])
        passage = simulator.begin(1, 0, 9, carry=passage.carry())
    assert len(states) > 5
    np.testing.assert_array_equal(np.concatenate(states, axis=2), simulator.run(1, 0, 9).state)


def brain(nodes, **changes):
    """Each node reads a delay, an input, a coupling, its own values and two noises."""
    generator = np.random.default_rng(4)
    edges = {name: generator.integers(nodes, size=5 * nodes) for name in ("source", "target")}
    edges = dict(zip(edges, np.unique([*edges.values()], axis=1), strict=True))
    edges["weight"], edges["length"] = generator.uniform(0.01, 0.5, (2, len(edges["source"])))
    return {
        "nodes": nodes,
        "state": ["x", "y"],
        "end_time": 1,
        "parameters": {"K": 0.7, "w": {"nodes": generator.normal(size=nodes)}},
        "random": {"r": "normal(0, 1)"},
        "inputs": {"u": {"time": [-1, 0.3, 1], "values": generator.normal(size=(3, nodes))}},
        "history": ["cos(node)/2", 0.1],
        "drift": {"f": ["tanh(K*net + u(t) + r) - x^3 + sin(t)", "exp(-x(t - 0.1)^2)*w - y"]},
        "noise": [{"g": ["0.3*cos(x)", 0]}, {"g": [0, "0.1*w"], "shared": True}],
        "coupling": {"net": {"edges": edges, "delay": "length", "term": "source.x - x"}},
    } | changes


STATE_DEPENDENT = {"drift": {"f": ["sin(net) + 1", "exp(x(t - x^2))"]}, "max_delay": 0.3}


@pytest.mark.parametrize(
    ("nodes", "scheme", "changes", "is_in_vectors"),
    [
        (141, "em-li", {}, True),
        (8, "em-li-heun", {}, True),
        (13, "milstein-li", {"bounds": {"x": [-0.6, 0.6]}}, True),
        (13, "em-left", {"events": {"e": {"when": "x >= 0.6", "set": {"x": 0}}}}, True),
        (13, "em-li", {"events": {"e": {"when": "x >= 0.8", "stop": True}}}, True),
        (13, "em-bridge", {}, False),
        (13, "em-li", STATE_DEPENDENT, False),
    ],
)
def test_a_trial_alone_has_the_bits_that_it_has_among_others(
    nodes, scheme, changes, is_in_vectors, monkeypatch
):
    vectors = []
    monkeypatch.setattr(node_vectors, "emitter", lambda *x: vectors.append(x) or emitter(*x))
    study = brain(nodes, **changes), scheme, 2**-6, {"mean": "mean(path_max(y))"}
    among = simulate(*study, trials=3, observe={"every": 2**-6})
    assert not vectors
    alone = simulate(*study, trials=1, first=2, lanes=1, observe={"every": 2**-6})
    assert bool(vectors) == is_in_vectors
    assert np.isfinite(alone.state[:, :, 1]).all()
    assert alone.failure.any() == (changes is STATE_DEPENDENT)
    for name in among:
        np.testing.assert_array_equal(alone[name], among[name][2:], err_msg=name)
