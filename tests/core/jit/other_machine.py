"""Prints digests of some trials as another machine would compute them: `other_machine KIND`."""

import hashlib
import json
import math
import os
import sys

import numpy as np

POSIX_MODULES = ("fcntl", "grp", "pwd", "resource", "termios")
POSIX_FUNCTIONS = (
    *("getuid", "geteuid", "getgid", "getegid", "getgroups", "chown", "fchown", "fork", "killpg"),
    *("sched_getaffinity", "sysconf", "statvfs", "uname", "getloadavg", "pread", "pwrite"),
)
# LLVM's name and features. The last has no fused multiply-add, and no instruction that rounds.
TARGETS = {"avx2": ("x86-64-v3", ""), "sse2": ("x86-64", "")}

EVERY_FUNCTION = (
    "exp(-@) + expm1(@)/9 + log(2 + @^2) + log1p(@^2) + log2(3 + @^2) + log10(4 + @^2) + sin(@)"
    " + cos(1e12*@) + tan(tanh(@)) + asin(erf(@)) + acos(erfc(@) - 1) + atan(@) + atan2(@, -2)"
    " + sinh(@/3) + cosh(@/3) + asinh(@) + acosh(2 + @^2) + atanh(sin(@)/2) + abs(@)^0.3"
    " + (-cos(@/9))^101 + floor(@) + ceil(@) + max(@, 0) + sign(@)"
)
MODELS = {
    "functions": {
        "state": "x",
        "end_time": 1,
        "parameters": {"tau": "tanh(0.7)/exp(1)", "rate": "sinh(0.2)^1.5"},
        "random": {"a": "lognormal(0, 0.2)", "b": "uniform(-1, 2)"},
        "history": f"a*({EVERY_FUNCTION.replace('@', 't')})/20 + sin(b*t)",
        "drift": {"f": f"rate*({EVERY_FUNCTION.replace('@', 'x(t - tau)')})"},
        "noise": [{"g": "integral(exp(s)*log2(2 + x(t + s)^2), s, -0.5, 0, 3)"}],
    },
    "matrices": {
        "state": ["x", "y"],
        "end_time": 1,
        "history": {"time": [-1, -0.3, 0], "values": [[0.1, 1], [0.7, 0.3], [1, 2]]},
        "drift": {"A": [[-1, 3], [0.2, -2]], "f": ["x(t - 0.7)", 0]},
        "noise": [{"A": [[0.1, 0.3], [0, 0.2]], "g": [0, "sin(y(t - 0.7))"]}],
    },
    "events": {
        "state": "x",
        "end_time": 1,
        "history": "exp(t)*k",
        "parameters": {"k": 1},
        "bounds": {"x": ["-exp(k)", "cosh(k)"]},
        "drift": {"f": "atan(k)*x(t - 0.3 - sin(t)/5) - x^3"},
        "noise": [{"g": 0.5}, {"g": "cos(x)/3"}],
        "correlation": [[1, "tanh(k)"], ["tanh(k)", 1]],
        "events": {
            "kick": {"rate": "exp(x)", "set": {"x": "x*z"}, "random": {"z": "lognormal(0, k)"}},
            "reset": {"when": "sinh(x) > 1.5", "set": {"x": "log1p(x)"}},
        },
    },
    "network": {
        "nodes": 2,
        "state": "x",
        "end_time": 1,
        "history": "cos(node + t)",
        "parameters": {"w": {"nodes": [1, 2]}},
        "inputs": {"u": {"time": [-1, 0.3, 2], "values": [1, 2.1, 0.3]}},
        "drift": {"f": "log1p(w)*net + u(t - 0.4) - sinh(x)"},
        "noise": {"g": 0.1},
        "coupling": {
            "net": {
                "weights": [[0, 1], [2, 0]],
                "lengths": [[0, 0.3], [0.7, 0]],
                "delay": "length^1.3",
                "term": "sin(source.x - x)",
            }
        },
    },
}
# Its edges are summed in blocks of each length, by code that depends on the processor.
BLOCKS = MODELS["network"] | {"nodes": 9, "end_time": 5, "history": "cos(node)"}
BLOCKS |= {"parameters": {}, "inputs": {}, "drift": {"f": "tanh(net) - x"}}
BLOCKS["coupling"] = {
    "net": {"weights": np.ones((9, 9)), "lengths": np.arange(1, 82).reshape(9, 9) / 27}
    | {"delay": "length", "term": "source.x - x"}
}
SCHEMES = {"matrices": ["mm", "milstein-li"]}
SWEEPS = {"events": {"k": {"from": 0.3, "to": 1.1, "count": 3, "log": True}}}
PAYOFF = "exp(x) + atan(path_mean(sin(x))) + abs(x)^2.5"


def spoil_other_libraries():
    """Give numpy's and the C library's functions other last bits, as some processor might."""

    def spoiled(function):
        def call(*args):
            result = function(*args)
            return result * (1 + 2.0**-48 * (result != np.round(result)))

        return call

    names = "exp expm1 log log1p log2 log10 pow sin cos tan sinh cosh tanh erf erfc interp power"
    inverses = "sin cos tan tan2 sinh cosh tanh"
    for name in names.split() + [arc + x for x in inverses.split() for arc in ("a", "arc")]:
        for module in (math, np):
            if hasattr(module, name):
                setattr(module, name, spoiled(getattr(module, name)))


def remove_posix():
    for name in POSIX_FUNCTIONS:
        vars(os).pop(name, None)
    sys.modules.update(dict.fromkeys(POSIX_MODULES))


def digests():
    from sddecore import Model, solve
    from tests.core.engine_support import simulate

    arrays = {"solve": solve(Model.from_dict(MODELS["matrices"]), "em", 0.25, trials=3).state}
    for name, table in MODELS.items():
        payoffs = {"smooth": f"mean({PAYOFF})" if "nodes" in table else PAYOFF}
        schemes = SCHEMES.get(name, "em-li")
        outcome = simulate(table, schemes, 2**-3, payoffs, trials=40, sweep=SWEEPS.get(name))
        arrays |= {f"{name} {x}": getattr(outcome, x) for x in ("state", "random", "payoff")}
    for lanes in (1, 8):
        arrays[f"blocks {lanes}"] = simulate(BLOCKS, "em-li", 2**-3, lanes=lanes).state
    assert all(np.isfinite(x).all() for x in arrays.values())
    return {name: hashlib.sha256(x.tobytes()).hexdigest() for name, x in arrays.items()}


if __name__ == "__main__":
    if sys.argv[1] == "not-posix":
        remove_posix()
        spoil_other_libraries()
    elif sys.argv[1] != "native":
        from sddecore.jit import native

        host = native._host()[0], *TARGETS[sys.argv[1]]
        native._host = lambda: host
    print(json.dumps(digests()))
