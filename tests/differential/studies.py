"""Draws a study that mixes a few features, and writes it in several equal ways."""

import math
import random
import re

import numpy as np

# A feature that is listed twice is drawn twice as often.
FEATURES = [
    "network", "input", "at", "when", "rate", "stop", "bounds", "correlation", "time_delay",
    "state_delay", "random", "heun", "implicit", "bridge", "left", "milstein", "stratonovich",
    "integral", "initial", "noise_delay", "observe", "augmented", "magnus", "measured", "network",
    "when", "bounds", "after", "rearm", "repeat",
]  # fmt: skip
TRIALS = 3


def draw(seed, variant=None, C=1, S=1):
    """A study and its features. Every variant makes the same draws. C and S are the units."""
    rng = random.Random(seed)
    pick, flip = lambda *x: rng.choice(x), lambda p=0.5: rng.random() < p
    has = set(rng.sample(FEATURES, rng.randint(2, 5)))
    has -= {"implicit"} if "heun" in has else set()
    has -= {"bridge"} if has & {"left", "state_delay"} else set()
    has |= {pick("at", "when", "rate")} if has & {"stop", "after"} else set()
    has |= {"when"} if has & {"rearm", "repeat"} else set()
    if has & {"bridge", "left", "time_delay", "state_delay", "integral"}:
        has -= {"augmented"}
    has -= {"heun", "implicit"} if "magnus" in has else set()
    has -= {"measured"} if "random" in has else set()
    if "network" in has and has & {"at", "when", "rate"}:
        has -= {"implicit", "bridge", "augmented", "magnus"}
    T, h, on_grid = pick(2, 3, 2.5), pick(0.125, 0.1, 0.0625, 0.25), flip()
    times = (h, 2 * h, 5 * h, 7 * h) if on_grid else (0.03, 0.17, 0.3, math.pi / 4, 1.01)
    values = {"K": 0.7, "tau": pick(*times, 0), "rho": -0.6, "wall": 0.1, "level": pick(0.62, 0.9)}
    values |= {"lam": 1.2, "speed": 1, "spread": 0.1}
    t, x, y = (f"({n}/{u})" if u != 1 else n for n, u in zip("txy", (C, S, S), strict=True))

    def past(name, delay, is_constant=True):
        if is_constant and variant in ("varying", "state_varying"):
            delay = f"max({delay}, -1 - {t if variant == 'varying' else x}^2)"
        return f"({name}(t - {C}*({delay}))/{S})"

    def delayed():
        return past(pick("x", "y"), pick("tau", "tau", *times))

    model = {"state": ["x", "y"], "end_time": T * C}
    history = list(pick((0.5, 0.4), (f"0.5 + 0.1*sin(3*{t})", f"0.4*exp({t})")))
    f = [f"-{x} + K*sin({delayed()})", f"{pick(0.6, 1)} - {y}^3/2 - 0.3*{pick(x, delayed())}"]
    g = [[f"0.3*cos({x}) + 0.1*{y}", "0"], [pick("0", f"0.2*{x}"), f"0.2 + 0.1*sin({x}*{y})"]]
    if is_quiet := flip(0.7 if "when" in has else 0.2):
        g[1] = [f"0.1 + 0.1*{y}", "0"]
    extras, nodes, plain_noise = [delayed(), t], 0, True

    def use(term, in_noise=0.3):
        nonlocal plain_noise
        f[pick(0, 1)] += f" + 0.4*sin({term})"
        extras.append(term)
        if flip(in_noise):
            g[0][0] += f" + 0.2*sin({term})"
            plain_noise &= not re.search(r"[xy]\(|net", term)

    if "noise_delay" in has:
        use(delayed(), 1)
    if "time_delay" in has:
        delay = pick(f"0.3 + K*sin(3*{t})/4", f"{t}/2", f"{t} - floor({t})", f"tau*sin(2*{t})^2")
        use(past(pick("x", "y"), delay, False))
    if "random" in has:
        model["random"] = {"r": "uniform(0.05, 0.3 + spread)", "z": "normal(0, spread/4)"}
        history[0] = f"{history[0]} + z"
        use(f"r*{x}")
    if "state_delay" in has:
        delay = pick(f"0.02 + 0.5*sin({x})^2", "r" if "random" in has else f"tau*cos({y})^2")
        use(past(pick("x", "y"), delay, False), 0)
    if "state_delay" in has or variant == "state_varying":
        model["max_delay"] = 2 * C
    if "integral" in has:
        use(f"integral(exp(s)*x(t + {C}*s)/{S}, s, -0.2 - tau, 0, 2)")
    if "network" in has:
        model["nodes"] = nodes = pick(2, 3)
        weights = [[pick(0, 0.5, -0.3, 1) for _ in range(nodes)] for _ in range(nodes)]
        weights[0][1] = 0.4
        lengths = [[pick(0, *times, 9.5 * h, 12 * h) if w else 0 for w in row] for row in weights]
        source = f"(source.{pick('x', 'y')}/{S})"
        term = pick(f"{source} - {x}", f"sin({source} - {y})", f"w*{source}*(1 + length)")
        term += pick("", "", f" + source.w*{delayed()}", " + source.z" * ("random" in has))
        net = {"weights": weights, "lengths": lengths, "term": term}
        model["coupling"] = {"net": net | pick({}, *3 * [{"delay": f"{C}*length/speed"}])}
        values["w"] = {"nodes": [0.9, 1.1, 0.6][:nodes]}
        history[1] = f"({history[1]})*w + 0.01*node"
        use("net", 0.3 * ("stratonovich" not in has))
    if "input" in has:
        knots, heights = [-2, 0.3, 0.77, 1.5, 9], [rng.uniform(-1, 1) for _ in range(5)]
        shift = pick("0", "tau", f"{t}/3")
        if variant == "ramps":
            slopes = np.diff(np.diff(heights) / np.diff(knots), prepend=0).tolist()
            ramps = (
                f"{a}*max(t - {shift} - {k}, 0)" for a, k in zip(slopes, knots[:-1], strict=True)
            )
            use(f"({heights[0]} + {' + '.join(ramps)})")
        else:
            model["inputs"] = {"u": {"time": [k * C for k in knots], "values": heights}}
            use(f"u(t - {C}*({shift}))")
    if "bounds" in has:
        high = pick(math.inf, 0.8 * S)
        model["bounds"] = {"x": [f"{S}*(wall + 0.15)", high]}
        model["bounds"] |= pick({}, {"y": [-math.inf, 0.92 * S]})
    events, is_followed = {}, True

    def changes():
        name, size = pick(("x", x), ("y", y)), flip()
        new = f"0.5*{name[1]} + 0.1*sin({pick(*extras)})" + " + J" * size
        sizes = {"random": {"J": "normal(0.1, spread)"}} if size else {}
        return {"set": {name[0]: f"{S}*({new})"}} | sizes

    if "at" in has:
        first = pick(0, *times)
        at = pick([first * C, (first + 1) * C], {"from": first * C, "every": 6 * h * C})
        events["dose"] = {"at": at} | changes()
    if "when" in has:
        when = pick(*4 * [f"{y} >= level"], f"{x} > level - 0.2", f"sin({pick(*extras)}) > 0.45")
        when += pick("", "", "", f" and {x} < 0.7", f" or abs({x}) >= 1")
        is_followed = is_quiet and when == f"{y} >= level"
        events["cross"] = {"when": when} | pick({"set": {"y": 0.2 * S}}, changes(), {})
        if "repeat" in has:
            lower = {"y": f"y - {0.02 * S}"}
            events["cross"] = {"when": f"{y} >= level - 0.25", "set": lower, "repeat": True}
        if "rearm" in has:
            events["cross"]["rearm"] = pick(f"{y} < level - 0.1", f"{x} < 0.5", f"sin(9*{t}) > 0")
        if variant == "curved":
            when = events["cross"]["when"]
            events["cross"]["when"] = re.sub(r"^y >= (level( - 0.25)?)", r"exp(y) >= exp(\1)", when)
    if "rate" in has:
        rate = pick("lam", f"lam*cos({x})^2", f"lam*cos({pick(*extras)})^2")
        events["kick"] = {"rate": f"{rate}/{C}"} | changes()
    if "after" in has:
        delay = f"{C}*{pick('tau', *times, 'r' if 'random' in has else 0)}"
        events["late"] = {"after": pick(*events), "delay": delay, "max_pending": 200} | changes()
    if "stop" in has:
        events[pick(*events)]["stop"] = True
    payoffs = {"end": f"{x}*{y}"} | {f"n_{e}": f"count({e})" for e in events}
    payoffs |= {f"t_{e}": f"first({e})/{C}" for e in events if not nodes}
    for kind in ("mean", "max", "min"):
        start = pick(*times) * C
        window = pick("", f", {start}, T", f", {start}, {start + 0.2 * C}", f", 0, {start}")
        payoffs[kind] = f"path_{kind}({pick(x, y, f'{x}*{y}', x, f'{y}*cos({t})')}{window})"
    if nodes:
        payoffs = {k: v if k[:2] == "n_" else f"mean({v})" for k, v in payoffs.items()}
    if "initial" in has:
        model["initial"] = [0.6 * S, 0.3 * S]
    if "correlation" in has:
        model["correlation"] = [[1, "rho"], ["rho", 1]]
    if "stratonovich" in has:
        model["calculus"] = "stratonovich"
    shared = [flip(0.3)] * 2 if "correlation" in has else [flip(0.3), flip(0.3)]
    order = slice(None, None, -1 if variant == "reversed" else 1)
    model |= {k: model[k][order] for k in ("state", "initial") if k in model}
    model["history"] = [f"{S}*({e})" for e in history][order]
    if "measured" in has:
        rows = (S * np.array([[0.3, 0.1], [0.7, 0.2], [0.5, 0.4]]))[:, order].tolist()
        model["history"] = {"time": [-3 * C, -0.11 * C, 0], "values": rows}
    model["drift"] = {"f": [f"{S / C}*({e})" for e in f][order]}
    if "magnus" in has:
        model["drift"]["A"] = [row[order] for row in [[f"-K/{C}", 0.2 / C], [0, -0.1 / C]][order]]
    model["noise"] = [
        {"g": [f"{S / C**0.5}*({e})" for e in b][order]} | ({"shared": s} if nodes else {})
        for b, s in zip(g, shared, strict=True)
    ]
    if variant == "idle_event":
        events["zzz"] = {"when": "x > 1e6"} | pick({"set": {"x": 0, "y": 0}}, {"stop": True})
    if variant == "far_bound":
        model["bounds"] = {"x": [-1e6, 1e6], "y": [-1e6, math.inf]} | model.get("bounds", {})
    rng.seed(seed + 0.5)  # so that the variants above leave the remaining draws alone
    model |= {"events": events} if events else {}
    model["parameters"] = values
    stepper = pick("milstein-simple", "milstein") if "milstein" in has else "em"
    if nodes and events and not plain_noise:  # which Milstein's schemes refuse
        stepper = "em"
    if "magnus" in has:
        stepper = stepper.replace("milstein", "mm").replace("em", "mem")
    lookup = next((f"-{k}" for k in ("bridge", "left") if k in has), "-li")
    lookup = "" if "augmented" in has else lookup
    scheme = stepper + lookup + next((f"-{k}" for k in ("heun", "implicit") if k in has), "")
    observe = {"every": 2 * h * C}
    if "observe" in has:
        observe = pick({"from": 0.33 * C, "every": 0.41 * C}, [0.01 * C, C, 1.234 * C, T * C])
    simulation = {"schemes": [scheme], "steps": [h * C, 2 * h * C][: pick(1, 2)]}
    simulation |= {"refined_step": h * C / pick(1, 1, 2), "observe": observe}
    study = {"seed": seed, "trials": TRIALS, "model": model, "simulation": simulation}
    is_followed &= stepper == "em" or (stepper == "milstein-simple" and plain_noise)
    is_followed &= has.isdisjoint({"augmented", "after", "rearm", "repeat"})
    return study | {"payoffs": payoffs}, has, is_followed, plain_noise
