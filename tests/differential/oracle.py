"""A plain Python stepper that follows docs/methods.md, and shares no code with the engine."""

import bisect
import collections
import functools
import math
import re

import numpy as np

import sddecore
from tests.differential.studies import TRIALS

EPS = 1e-11


class NotApplicable(Exception):
    """The study has a feature under which this comparison does not hold."""


@functools.cache
def compiled(text):
    text = re.sub(r"integral\((.*?), s, (.*?), 0, 2\)", r"gauss(lambda s: \1, \2)", str(text))
    text = re.sub(r"path_(\w+)\(", r"path('\1', lambda x, y, t: ", text)
    text = re.sub(r"\b([xy])\(", r"past('\1', ", text)
    return compile(text.replace("^", "**").replace("source.", "source_"), "<study>", "eval")


def gauss(f, start):
    return -start / 2 * sum(f(start / 2 * (1 + s / math.sqrt(3))) for s in (-1, 1))


def firing_numbers(study):
    """For each event, the points of its Poisson process and its standard normal sizes.

    A probe reads them off, since they depend only on the seed, trial, node and event.
    """
    model, events = study["model"], sorted(study["model"].get("events", {}).items())
    has_sizes, probes = any("random" in e for _, e in events), {}
    for i in range(len(events)):
        sets = {f"t{i}": "t", f"z{i}": "J" if has_sizes else 0, f"n{i}": f"n{i} + 1"}
        sizes = {"J": "normal(0, 1)"} if has_sizes else {}
        probes[f"e{i}"] = {"rate": 1, "set": sets, "random": sizes}
    state = [f"{k}{i}" for i in range(len(events)) for k in "tzn"]
    probe = {"state": state, "end_time": 32, "history": [0] * len(state), "events": probes}
    probe = sddecore.Model.from_dict(probe | {k: model[k] for k in ["nodes"] if k in model})
    found = sddecore.solve(probe, "em-li", 2**-9, trials=TRIALS, seed=study["seed"]).state
    found, numbers = found.reshape(TRIALS, found.shape[1], -1, len(events), 3), {}
    for trial, node, i in np.ndindex(TRIALS, *found.shape[2:4]):
        rows = found[trial, np.flatnonzero(np.diff(found[trial, :, node, i, 2])) + 1, node, i]
        rows = rows[rows[:, 2] == np.arange(1, len(rows) + 1)]  # until two fall in one step
        numbers[trial, node, events[i][0]] = np.diff(rows[:, 0], prepend=0), rows[:, 1]
    return numbers


class Oracle:
    """One trial. States are arrays of (node, component)."""

    def __init__(self, study, step, observe, wiener, randoms, numbers):
        self.model = m = study["model"]
        self.scheme, self.W, self.numbers = study["simulation"]["schemes"][0], wiener, numbers
        self.nodes, self.T, self.events = m.get("nodes", 1), m["end_time"], m.get("events", {})
        shared = {k: getattr(math, k) for k in ("sin", "cos", "exp", "floor")} | {"gauss": gauss}
        if "inputs" in m:
            shared["u"] = lambda t: np.interp(t, *m["inputs"]["u"].values())
        self.own = [
            {k: v["nodes"][i] if isinstance(v, dict) else v for k, v in m["parameters"].items()}
            | dict(
                zip(sorted(m.get("random", ())), randoms[i], strict=True),
                node=i,
                T=self.T,
                **shared,
            )
            for i in range(self.nodes)
        ]
        self.due = {}
        for name, event in self.events.items():
            if isinstance(at := event.get("at", []), dict):
                at = np.arange(at["from"], self.T + EPS, at["every"])
            self.due[name] = list(at)
        given, lags = [s for due in self.due.values() for s in due], self.noise_delays()
        points = [*np.arange(0, self.T, step), self.T, *observe]
        points = np.sort(points + [s + d for s in given for d in (0, *lags) if s + d < self.T])
        self.times = points[np.diff(points, prepend=-1) > EPS].tolist()
        self.after, self.before, self.b = [], [], []
        self.stopped = self.is_solving = self.is_jumping = False
        self.count, self.first, self.used = collections.Counter(), {}, collections.Counter()

    def noise_delays(self):
        def delays(t, x):
            seen = []
            names = {"t": t, "x": x, "y": x, "net": 0, "past": lambda _, s: seen.append(t - s) or 0}
            eval(compiled(self.model["noise"][0]["g"][0]), self.own[0] | names)
            return seen

        return [
            a
            for a, b in zip(delays(1.234, 1), delays(2.71, 2), strict=True)
            if abs(a - b) < EPS < a
        ]

    def constant(self, text, node=0, **names):
        return eval(compiled(text), self.own[node] | names)

    def reflected(self, Y, clip=False):
        Y = np.array(Y)
        for name, walls in self.model.get("bounds", {}).items():
            low, high = (w if isinstance(w, float) else self.constant(w) for w in walls)
            v = Y[..., "xy".index(name)]
            while ((v < low) | (v > high)).any():
                wall = v.clip(low, high)
                v[...] = wall if clip else np.where(v == wall, v, 2 * wall - v)
        return Y

    def history(self, s, node, i):
        if isinstance(history := self.model["history"], dict):
            return np.interp(s, history["time"], [row[i] for row in history["values"]])
        return self.constant(history[i], node, t=s)

    def look(self, s, node, i, from_left):
        nudged = s - EPS if from_left else s + EPS
        if nudged < 0:
            return self.history(s, node, i)
        p = bisect.bisect(self.times, nudged) - 1
        if abs(s - self.times[p]) < EPS:
            return self.after[p][node, i]
        (t0, t1), start, end = self.times[p : p + 2], self.after[p], self.before[p + 1]
        theta = (s - t0) / (t1 - t0)
        if "left" in self.scheme:
            return (end if t1 - s < EPS else start)[node, i]
        Y = start + theta * (end - start)
        if "bridge" in self.scheme:
            off = self.W(s) - self.W(t0) - theta * (self.W(t1) - self.W(t0))
            Y = self.reflected(Y + self.b[p] @ off)
        return Y[node, i]

    def value(self, text, node, n, Y, from_left=False, at=None, **names):
        """At mesh point n, with the present state Y. `at` replaces t outside the look-ups."""
        now, code = self.times[n], compiled(text)
        x, y = (self.after[n] if self.is_solving else Y)[node]  # a delay itself is not implicit

        def read(t, shift):
            reads = []
            trace = {"t": t, "x": x + shift, "y": y + shift, "net": 0}
            eval(code, self.own[node] | names | trace | {"past": lambda _, s: reads.append(s) or 0})
            return np.array(reads)

        found = []
        if "past" in code.co_names or "gauss" in code.co_names:
            here, later, left = read(now, 0), read(now + 1e-4, 0), read(now - 1e-13, 0)
            is_own = read(now, 0.1) != here  # a delay that differs from trial to trial
            is_own |= abs(now - here - self.own[node].get("r", math.inf)) < EPS
            for s, s_later, s_left, own in zip(here, later, left, is_own, strict=True):
                is_now = abs(s - now) + abs(s_later - now - 1e-4) < EPS and not own
                is_left = from_left and not own and read(now - 1e-7, 0)[len(found)] < s_left
                has_jumped = from_left and s - s_left > 1e-3
                found.append(None if is_now else (s_left if has_jumped else s, is_left))
        reads = iter(found)

        def past(name, _):
            where, i = next(reads), "xy".index(name)
            return Y[node, i] if where is None else self.look(where[0], node, i, where[1])

        names |= {"t": now if at is None else at, "x": Y[node, 0], "y": Y[node, 1], "past": past}
        if "net" in code.co_names:
            names["net"] = self.coupled(node, n, Y, from_left)
        return eval(code, self.own[node] | names)

    def coupled(self, node, n, Y, from_left):
        net, total = self.model["coupling"]["net"], 0
        sources = self.after[n] if self.is_jumping else Y  # edges see no jump until the step ends
        for j, (weight, length) in enumerate(
            zip(net["weights"][node], net["lengths"][node], strict=True)
        ):
            s = self.times[n] - (delay := self.constant(net.get("delay", 0), length=length))
            sent = {f"source_{k}": v for k, v in self.own[j].items()}
            for i, k in enumerate("xy"):
                sent["source_" + k] = self.look(s, j, i, from_left) if delay else sources[j, i]
            total += weight * self.value(net["term"], node, n, Y, from_left, length=length, **sent)
        return total

    def vector(self, texts, n, Y, from_left):
        rows = ([self.value(e, i, n, Y, from_left) for e in texts] for i in range(self.nodes))
        return np.array([*rows])

    def diffusion(self, n, Y, from_left=False):
        """As (node, component, independent Wiener process)."""
        b = [self.vector(noise["g"], n, Y, from_left) for noise in self.model["noise"]]
        if "correlation" in self.model:
            rho = self.own[0]["rho"]
            b = [b[0] + rho * b[1], math.sqrt(1 - rho**2) * b[1]]
        columns = []
        for noise, own in zip(self.model["noise"], b, strict=True):
            masks = [1] if noise.get("shared") else np.eye(self.nodes)[:, :, None]
            columns += [own * mask for mask in masks]
        return np.stack(columns, axis=-1)

    def along_noise(self, n, Y, from_left=False):
        """(grad b_j) b_i, as (node, component, j, i)."""
        b = functools.partial(self.diffusion, n, from_left=from_left)
        moves = 1e-5 * np.moveaxis(b(Y), -1, 0)
        return np.stack([(b(Y + d) - b(Y - d)) / 2e-5 for d in moves], axis=-1)

    def drift(self, n, Y, from_left=False):
        a = self.vector(self.model["drift"]["f"], n, Y, from_left)
        if "calculus" in self.model:
            a = a + np.einsum("...jj", self.along_noise(n, Y, from_left)) / 2
        return a

    def step(self, n):
        Y, h = self.after[n], self.times[n + 1] - self.times[n]
        dW = self.W(self.times[n + 1]) - self.W(self.times[n])
        self.b.append(self.diffusion(n, Y))
        Z = Y + self.b[n] @ dW
        if "milstein" in self.scheme:
            Z += np.tensordot(self.along_noise(n, Y), np.outer(dW, dW) - h * np.eye(len(dW))) / 2
        if "implicit" in self.scheme:
            self.after.append(Y), self.before.append(Y)
            self.is_solving = True
            for _ in range(200):
                Y, last = 0.2 * Y + 0.8 * (Z + h * self.drift(n + 1, Y, True)), Y
                if abs(Y - last).max() < 1e-10:
                    self.is_solving = False
                    return Y
            raise NotApplicable
        reached = Z + h * (a := self.drift(n, Y))
        self.after.append(self.reflected(reached)), self.before.append(self.after[-1])
        if "heun" in self.scheme:
            reached = reached + (self.drift(n + 1, self.after[-1], True) - a) * h / 2
        return reached

    def fire(self, name, node, n, Y, time, seen=None, from_left=False):
        event, k, view = self.events[name], self.count[node, name], Y.copy()
        if k + 1 >= len(self.numbers[node, name][1]):
            raise NotApplicable
        view[node] = view[node] if seen is None else seen
        J = 0.1 + self.own[0]["spread"] * self.numbers[node, name][1][k]
        for state, text in event.get("set", {}).items():
            Y[node, "xy".index(state)] = self.value(text, node, n, view, from_left, time, J=J)
        Y[node] = self.reflected(Y[node])
        self.count[node, name] += 1
        self.first.setdefault((node, name), time)
        self.stopped |= event.get("stop", False)
        if name == "cross":
            self.held[node] = Y[node, 1] >= self.own[0]["level"]
        return event.get("stop", False)

    def jumps(self, node, n, Y, reached):
        """Changes this node's row of Y, and of the state before the jumps."""
        t0, t1, level = self.times[max(n - 1, 0)], self.times[n], self.own[0]["level"]
        left, cross = "coupling" not in self.model, self.events.get("cross")

        def set_off(time, from_left):
            was, self.held[node] = self.held[node], Y[node, 1] >= level
            is_new = cross and self.held[node] and not was
            return is_new and self.fire("cross", node, n, Y, time, None, from_left)

        if cross and n:
            start, self.held[node] = self.after[n - 1][node], Y[node, 1] >= level
            if start[1] < level <= reached[node, 1]:
                theta = (level - start[1]) / (reached[node, 1] - start[1])
                seen = start + theta * (reached[node] - start) + [0, 1e-13]
                for i in (0, 1) if cross.get("stop") else map("xy".index, cross.get("set", ())):
                    Y[node, i] = self.changed[node, i] = seen[i]
                if self.fire("cross", node, n, Y, t0 + theta * (t1 - t0), seen, left):
                    return
        time = t0
        while n and "kick" in self.events:
            rate = self.value(self.events["kick"]["rate"], node, n, Y, left, (t0 + t1) / 2)
            gap = self.numbers[node, "kick"][0][self.count[node, "kick"]] - self.used[node]
            if gap > rate * (t1 - time):
                self.used[node] += rate * (t1 - time)
                break
            time, self.used[node] = time + gap / rate, 0
            if self.fire("kick", node, n, Y, time, None, left) or set_off(time, left):
                return
        is_due = any(abs(t1 - s) < EPS for s in self.due.get("dose", ()))
        if not (is_due and self.fire("dose", node, n, Y, t1)):
            set_off(t1, False)

    def run(self):
        start = [[self.history(0, node, i) for i in (0, 1)] for node in range(self.nodes)]
        reached = np.array([self.model.get("initial", own) for own in start])
        stops = self.events.get("cross", {}).get("stop")
        self.held = [y >= self.own[0]["level"] and not stops for y in reached[:, 1]]
        self.after, self.before = [reached], [reached]
        for n in range(len(self.times)):
            if self.stopped:
                self.after.append(self.after[-1]), self.before.append(self.after[-1])
                continue
            reached = self.step(n - 1) if n else reached
            self.after[n] = self.before[n] = self.reflected(reached)
            result, self.changed = self.after[n].copy(), self.after[n].copy()
            self.is_jumping = True
            for node in range(self.nodes) if self.events else ():
                self.jumps(node, n, Y := self.after[n].copy(), self.reflected(reached, clip=True))
                result[node] = Y[node]
            self.after[n], self.before[n], self.is_jumping = result, self.changed, False
        return self

    def payoff(self, name, text):
        if name[:2] == "n_":
            return sum(self.count[node, name[2:]] for node in range(self.nodes))
        if name[:2] == "t_":
            return self.first.get((0, name[2:]), self.T)
        found = []
        for node, (x, y) in enumerate(self.after[-1]):
            path = functools.partial(self.statistic, node)
            found.append(self.constant(text, node, x=x, y=y, path=path, mean=float))
        return np.mean(found)

    def statistic(self, node, kind, f, start=0, stop=math.inf):
        stop, area, seen = min(stop, self.T), 0, []
        for n, t0 in enumerate(self.times):
            ends = [f(*self.after[n][node], t0)]
            seen += ends * bool(start - EPS < t0 < stop + EPS)
            if n + 1 < len(self.times):
                t1 = self.times[n + 1]
                ends.append(f(*self.before[n + 1][node], t1))
                if (b := min(t1, stop)) - (a := max(t0, start)) > EPS:
                    seen += np.interp([a, b], [t0, t1], ends).tolist()
                    area += (b - a) * (seen[-1] + seen[-2]) / 2
        return {"mean": area / (stop - start), "max": max(seen), "min": min(seen)}[kind]
