"""Drawn studies agree with the oracle, and with other ways to write or run the same study.

A new feature belongs in `studies.FEATURES`, and an equal way to write it in `Relations`.
"""

import bisect
import contextlib
import functools
import random
import re
from unittest import mock

import numpy as np
import pytest

import pipeline
from pipeline.execution.engine import Engine
from pipeline.planning.plan import Plan
from pipeline.store.lengthening import _obstacles
from pipeline.study.checking import load_study
from tests.differential.oracle import EPS, NotApplicable, Oracle, firing_numbers
from tests.differential.studies import TRIALS, draw

pytestmark = pytest.mark.filterwarnings("ignore::sddecore.AccuracyWarning")


def plan_of(study):
    return Plan(load_study(study).cases[""])


def simulate(study, trials=range(TRIALS)):
    plan = plan_of(study)
    points = np.arange(len(plan.equation.points)) if "sweep" in study else np.array(0)
    return Engine(plan, study["seed"]).simulate(trials, points)[0], plan


def changed(study, table, **keys):
    return study | {table: study[table] | keys}


def same(ours, right, tolerance=1e-7):
    for name in ("state", "payoff"):
        a, b = np.ravel(ours[name]), np.ravel(right[name])
        if a.shape != b.shape or not np.allclose(a, b, tolerance, tolerance):
            worst = abs(a - b).max() if a.shape == b.shape else "its shape"
            raise AssertionError(f"{name} differs by {worst}")


def in_short_windows(study, earlier=None):
    """Window by window, put down and taken up each time, and begun as the `earlier` study."""
    with mock.patch("sddecore.meshes.windows._VALUES", 24):
        plans, carry, states = [plan_of(x) for x in (earlier, study) if x], None, []
        if earlier and (next(_obstacles(*plans, TRIALS), None) or not plans[0].meshes.is_windowed):
            raise NotApplicable
        for plan in plans:
            simulator = Engine(plan, study["seed"]).simulator(0, TRIALS)
            while not (going := simulator.begin(study["seed"], 0, TRIALS, carry=carry)).finished:
                observed = going.samples(plan.record_of["state"])
                states = [np.concatenate(states, 2)[:, :, :observed]] if states else []
                states.append(going.advance()["state"])
                carry = going.carry()
    return {"state": np.concatenate(states, 2), "payoff": going.outcome().payoff}


class Relations:
    def __init__(self, seed):
        self.seed, self.rng = seed, random.Random(-seed)
        self.study, self.has, self.is_followed, self.plain_noise = draw(seed)
        self.scheme = self.study["simulation"]["schemes"][0]
        self.ours, self.plan = simulate(self.study)
        self.observe = self.plan.case.settings.observe

    def variant(self, name, **units):
        return simulate(draw(self.seed, name, **units)[0])[0]

    def oracle(self):
        if not self.is_followed:
            raise NotApplicable
        study, nodes = self.study, self.study["model"].get("nodes", 1)
        stored, plan = simulate(changed(study, "simulation", save_wiener=True))
        numbers = firing_numbers(study) if "events" in study["model"] else {}
        trial, knots = self.seed % TRIALS, plan.meshes.path
        path = stored["wiener"][trial].T
        wiener = functools.cache(lambda s: np.array([np.interp(s, knots, w) for w in path]))
        randoms = stored["random"][trial].reshape(nodes, -1) if "random" in stored else [()] * nodes
        own = {key[1:]: x for key, x in numbers.items() if key[0] == trial}
        steps = plan.case.settings.steps
        runs = [Oracle(study, h, self.observe, wiener, randoms, own).run() for h in steps]
        states = [[x.after[bisect.bisect(x.times, s - EPS)] for s in self.observe] for x in runs]
        payoffs = [[x.payoff(k, study["payoffs"][k]) for x in runs] for k in plan.case.payoffs]
        same({k: v[trial] for k, v in self.ours.items()}, {"state": states, "payoff": payoffs})

    def windows(self):
        same(in_short_windows(self.study), self.ours, 0)

    def continued(self):
        if "augmented" in self.has or isinstance(self.study["simulation"]["observe"], list):
            raise NotApplicable
        longer = changed(self.study, "model", end_time=4)
        same(in_short_windows(longer, self.study), simulate(longer)[0], 0)

    def sweep(self):
        text = str({k: v for k, v in self.study["model"].items() if k != "parameters"})
        others = {"K": 0, "tau": self.rng.choice([0, 0.4]), "rho": 1, "wall": 0.2, "level": 0.7}
        others |= {"lam": 0, "speed": 2.3, "spread": 0.05}
        if self.has & {"augmented", "bridge"}:
            others["K"] = 0.01  # at 0, the plain study drops a delay, and so has another mesh
        own = self.study["model"]["parameters"]
        used = [k for k in others if re.search(rf"\b{k}\b", text) and others[k] != own[k]]
        names = self.rng.sample(used, min(len(used), 2))
        swept = simulate(self.study | {"sweep": {k: [own[k], others[k]] for k in names}})[0]
        values = own | {k: others[k] for k in names}
        last = simulate(changed(self.study, "model", parameters=values))
        same({k: v[:, 0] for k, v in swept.items()}, self.ours)
        same({k: v[:, -1] for k, v in swept.items()}, last[0])

    def units(self):
        C, S = self.rng.choice([(2.0**-20, 2.0**30), (2.0**14, 2.0**-30)])
        other = self.variant(None, C=C, S=S)
        same(other | {"state": other["state"] / S}, self.ours)

    def reversed_states(self):
        other = self.variant("reversed")
        same(other | {"state": other["state"][..., ::-1]}, self.ours)

    def idle_event(self):
        same(self.variant("idle_event"), self.ours)

    def far_bound(self):
        same(self.variant("far_bound"), self.ours)

    def one_lane(self):
        same(simulate(self.study, range(2, 3))[0], {k: v[2:] for k, v in self.ours.items()}, 0)

    def many_lanes(self):
        same({k: v[:TRIALS] for k, v in simulate(self.study, range(130))[0].items()}, self.ours, 0)

    def dense_ring(self):
        """The layout of the past that a network has if many edges go step by step."""
        if "network" not in self.has:
            raise NotApplicable
        with mock.patch("sddecore.kernels.ring._DENSE", 0):
            same(in_short_windows(self.study), self.ours)

    def with_reference(self):
        if "bridge" in self.has:
            raise NotApplicable  # the reference adds times to the Wiener path
        other = simulate(changed(self.study, "simulation", reference=self.scheme, record="y"))[0]
        same(other, self.ours | {"state": self.ours["state"][..., 1]})

    def ramps(self):
        if "input" not in self.has or "milstein" in self.scheme:
            raise NotApplicable
        same(self.variant("ramps"), self.ours)

    def varying(self):
        is_zero = self.study["model"]["parameters"]["tau"] == 0
        in_noise = not self.plain_noise and self.has & {"at", "milstein"}
        if "augmented" in self.has or in_noise or (is_zero and "when" in self.has):
            raise NotApplicable  # the mesh, Milstein's terms or the watching differ, as documented
        same(self.variant("varying"), self.ours)

    def more_observations(self):
        if "augmented" in self.has:
            raise NotApplicable
        grid = np.arange(0, self.study["model"]["end_time"], max(self.study["simulation"]["steps"]))
        more = [s for s in grid if abs(self.observe - s).min() > EPS]
        times = np.sort([*self.observe, *more])
        other = simulate(changed(self.study, "simulation", observe=times.tolist()))[0]
        same(other | {"state": other["state"][:, :, :, np.isin(times, self.observe)]}, self.ours)

    def written_out(self):
        """An -implicit scheme beside it makes the run write the network out."""
        is_written = self.has & {"implicit", "bridge", "augmented", "magnus"}
        if "network" not in self.has or "events" in self.study["model"] or is_written:
            raise NotApplicable
        schemes = [self.scheme, "em-li-implicit"]
        both = simulate(changed(self.study, "simulation", schemes=schemes))[0]
        same({"state": both["state"][:, 0], "payoff": both["payoff"][:, :, 0]}, self.ours)

    def curved_condition(self):
        """The search for a curved boundary is less exact than the formula for a straight one."""
        model = self.study["model"]
        if "y >= level" not in str(model.get("events")) or "sin" not in model["noise"][1]["g"][1]:
            raise NotApplicable  # without noise, the time is interpolated in the margin as written
        same(self.variant("curved"), self.ours, 1e-4)

    def event_twice(self):
        events = self.study["model"].get("events", {})
        if "cross" not in events or "repeat" in self.has:
            raise NotApplicable
        twin = {k: v for k, v in events["cross"].items() if k in ("when", "rearm")}
        study = changed(self.study, "model", events=events | {"zzz": twin})
        found = simulate(study)[0]
        if "network" not in self.has:  # where the number of events decides each node's draws
            same(found, self.ours)
        cross = sorted(events).index("cross")
        if events["cross"].get("stop") and (found["event_time"][..., cross] == 0).any():
            raise NotApplicable  # only a stop fires at time 0
        for name in ("event_count", "event_time"):
            np.testing.assert_allclose(found[name][..., -1], found[name][..., cross], 1e-9)


ALWAYS = "oracle", "windows", "written_out", "event_twice"
# Each of these compiles again, so a model takes only the first that applies, in a random order.
SOMETIMES = [
    "sweep", "sweep", "sweep", "continued", "continued", "units", "reversed_states", "idle_event",
    "far_bound", "one_lane", "many_lanes", "dense_ring", "dense_ring", "with_reference", "ramps",
    "varying", "more_observations", "curved_condition", "curved_condition", "curved_condition",
]  # fmt: skip
QUICK, SLOW = range(8), range(8, 120)


def holds(relation):
    """Whether the relation applies to its study. It raises if it applies and fails."""
    with contextlib.suppress(NotApplicable):
        relation()
        return True
    return False


@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)])
def test_a_drawn_study_has_one_answer(seed):
    relations = Relations(seed)
    assert sum(holds(getattr(relations, name)) for name in ALWAYS)
    names = random.Random(seed).sample(SOMETIMES, len(SOMETIMES))
    assert any(holds(getattr(relations, name)) for name in names)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200, 204))
def test_a_drawn_study_is_stored_and_replayed(seed, tmp_path, client):
    relations, out = Relations(seed), tmp_path / "out.zarr"
    tree = pipeline.run(relations.study, out, client, progress=False, shard_size=2)
    same({k: tree[k].values for k in ("state", "payoff")}, relations.ours, 0)
    path = pipeline.replay(out, 2, step=float(tree["step"][0]))["state"]
    found = path.sel(time=relations.observe, method="nearest").values
    np.testing.assert_array_equal(found, relations.ours["state"][2, 0, 0])
