"""Computes tests/data/golden-paths.json from each scheme's formula, written out literally.

It shares no code with sddecore: sympy differentiates, scipy exponentiates, and every sum is a
loop. It takes the models and steps from that file, and leaves a value as it is if the two differ
only by rounding.

Run: python -m tools.make_golden_paths
"""

import bisect
import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import sympy
from scipy.linalg import expm

FILE = Path(__file__).parent.parent / "tests/data/golden-paths.json"
STEPPERS = "em", "milstein", "milstein-simple", "mem", "mm", "mm-simple"
LOOK_UPS = "", "li", "left", "bridge"
SAME_TIME, ROUNDING = 1e-11, 1e-12

Array = Any


def wiener(times: Array, noises: int = 2) -> Array:
    """Return a fixed, rough path as (time, noise). It is zero before time 0."""
    k, j = np.arange(8)[:, None, None], np.arange(1, noises + 1)
    t = np.maximum(times, 0.0)[:, None]
    terms = 2.0 ** (-k / 2) * (np.sin(2.0**k * (1 + j) * t + j + k) - np.sin(j + k))
    return terms.sum(axis=0) / 2


class Model:
    """Its functions take t, and the states at no delay and at each delay, as (lag, component)."""

    def __init__(self, table: dict[str, Any]) -> None:
        t, names = sympy.Symbol("t"), table["state"]
        parameters = {name: sympy.sympify(x) for name, x in table["parameters"].items()}
        lags = [sympy.Integer(0), *parameters.values()]  # here, every parameter is a delay
        x = sympy.Matrix(len(lags), len(names), lambda k, i: sympy.Symbol(f"x_{k}_{i}"))

        def vector(texts: list[str]) -> Any:
            for i, name in enumerate(names):
                for k, delay in enumerate(parameters, 1):
                    texts = [text.replace(f"{name}(t - {delay})", str(x[k, i])) for text in texts]
            present = dict(zip(names, x[0, :], strict=True))
            return sympy.Matrix([sympy.sympify(text, present) for text in texts])

        def function(expressions: Any) -> Callable[[float, Array], Array]:
            compiled = sympy.lambdify([t, *x], expressions)
            return lambda time, states: np.array(compiled(time, *states.ravel()), float)

        g = [vector(noise["g"]) for noise in table["noise"]]
        self.end_time, self.lags = table["end_time"], [float(lag) for lag in lags]
        self.A0 = np.array(table["drift"]["A"], float)
        self.A = np.array([noise["A"] for noise in table["noise"]], float)
        self.history = sympy.lambdify(t, list(vector(table["history"])))
        self.f = function(list(vector(table["drift"]["f"])))
        self.g = function([list(one) for one in g])  # (noise, component)
        self.grad_g = function(  # (lag, noise, component, component)
            [[one.jacobian(x[k, :]).tolist() for one in g] for k in range(len(lags))]
        )

    def b(self, time: float, states: Array) -> Array:
        return self.A @ states[0] + self.g(time, states)

    def mesh(self, step: float, is_augmented: bool) -> list[float]:
        """Return the grid or, augmented, also each delay's multiples and all times delays ago."""
        delays = self.lags[1:] if is_augmented else []
        times: list[float] = []
        wanted = [x for gap in (step, *delays) for x in np.arange(0, self.end_time, gap)]
        wanted.append(self.end_time)
        while wanted:
            at = bisect.bisect(times, (time := wanted.pop()) - SAME_TIME)
            if at == len(times) or times[at] > time + SAME_TIME:
                times.insert(at, time)
                wanted += [max(time - delay, 0.0) for delay in delays]
        return times


class Solution:
    def __init__(self, model: Model, scheme: str, step: float, refined_step: float) -> None:
        self._model, words = model, scheme.split("-")
        self._stepper, self._is_simple = words[0], "simple" in words
        self._look_up = words[-1] if words[-1] in LOOK_UPS else ""
        self._times = model.mesh(step, not self._look_up)
        self._refined = np.array(model.mesh(refined_step, not self._look_up))
        self.states, self._b = [np.array(model.history(0.0), float)], []
        for start, end in itertools.pairwise(self._times):
            self.states.append(self._step(start, end))

    def _W(self, times: Array) -> Array:
        return wiener(np.asarray(times), len(self._model.A))

    def _before(self, time: float) -> int:
        return bisect.bisect(self._times, time + SAME_TIME) - 1

    def _state(self, time: float) -> Array:
        if time < -SAME_TIME:
            return np.array(self._model.history(time), float)
        p = self._before(time)
        if self._look_up in ("", "left") or time - self._times[p] < SAME_TIME:
            return self.states[p]
        start, end = self._times[p : p + 2]
        theta, W = (time - start) / (end - start), self._W([start, time, end])
        line = self.states[p] + theta * (self.states[p + 1] - self.states[p])
        bridge = W[1] - W[0] - theta * (W[2] - W[0])
        return line + bridge @ self._b[p] if self._look_up == "bridge" else line

    def _states(self, time: float) -> Array:
        return np.array([self._state(time - lag) for lag in self._model.lags])

    def _past_b(self, time: float) -> Array:
        if time < -SAME_TIME:
            return np.zeros_like(self._b[0])
        if self._look_up in ("li", "left"):
            return self._model.b(time, self._states(time))
        return self._b[self._before(time)]

    def _integrals(self, start: float, end: float, lag: float) -> tuple[Array, Array]:
        """Return I_ij, whose inner W_i is delayed by the lag, and I_0j, whose inner one is time."""
        inside = (self._refined > start + SAME_TIME) & (self._refined < end - SAME_TIME)
        nodes = np.array([start, *([] if self._is_simple else self._refined[inside]), end])
        inner = np.column_stack([self._W(nodes - lag), nodes])
        inner -= inner[0]
        sums = ((inner[:-1] + inner[1:]) / 2).T @ np.diff(self._W(nodes), axis=0)
        overlap = np.maximum(np.diff(nodes) - lag, 0.0).sum()
        return sums[:-1] - np.eye(sums.shape[1]) * overlap / 2, sums[-1]

    def _step(self, start: float, end: float) -> Array:
        model, states, h = self._model, self._states(start), end - start
        X, A0, A, noises = states[0], model.A0, model.A, range(len(model.A))
        f, g, grad_g = (x(start, states) for x in (model.f, model.g, model.grad_g))
        self._b.append(b := model.b(start, states))
        dW = np.diff(self._W([start, end]), axis=0)[0]
        I, I0 = self._integrals(start, end, 0.0)
        pairs = list(itertools.product(noises, noises))
        delayed = np.zeros_like(X)
        for k, lag in enumerate(model.lags[1:], 1):
            past, integrals = self._past_b(start - lag), self._integrals(start, end, lag)[0]
            delayed += sum(grad_g[k, j] @ past[i] * integrals[i, j] for i, j in pairs)

        if self._stepper in ("em", "milstein"):
            Y = X + (A0 @ X + f) * h + dW @ b
            if self._stepper == "milstein":
                Y += delayed + sum((A[j] + grad_g[0, j]) @ b[i] * I[i, j] for i, j in pairs)
            return Y
        Y = X + (f - sum(A[j] @ g[j] for j in noises)) * h + dW @ g
        omega = (A0 - sum(A[j] @ A[j] for j in noises) / 2) * h + sum(A[j] * dW[j] for j in noises)
        if self._stepper == "mm":
            Y += delayed + sum((grad_g[0, j] @ b[i] - A[i] @ g[j]) * I[i, j] for i, j in pairs)
            for j in noises:
                omega += (A0 @ A[j] - A[j] @ A0) * (h * dW[j] - 2 * I0[j]) / 2
                for i in range(j):
                    omega += (A[i] @ A[j] - A[j] @ A[i]) * (I[j, i] - I[i, j]) / 2
        return expm(omega) @ Y


def final_states(case: dict[str, Any]) -> dict[str, Array]:
    model = Model(case["model"])
    schemes = [f"{stepper}-{rule}".rstrip("-") for rule in LOOK_UPS for stepper in STEPPERS]
    return {x: Solution(model, x, case["step"], case["refined_step"]).states[-1] for x in schemes}


def main() -> None:
    golden = json.loads(FILE.read_text())
    for case in golden["cases"]:
        stored = case.setdefault("state_at_end_time", {})
        for scheme, state in final_states(case).items():
            if np.abs(state - stored.get(scheme, np.inf)).max() > ROUNDING:
                print(f"{case['name']}, {scheme}: {stored.get(scheme)} becomes {state.tolist()}")
                stored[scheme] = state.tolist()
    FILE.write_text(json.dumps(golden, indent=1))


if __name__ == "__main__":
    main()
