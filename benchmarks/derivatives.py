"""What derivatives cost beside the payoff alone and beside JAX, and exponents beside jitcdde."""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.measuring import Row, best_times, one_core, scratch
from sddecore import Model, solve

VALUES = {"beta": 2.0, "theta": 1.0, "gamma": 1.0, "sigma": 0.1, "x0": 0.5}
FEEDBACK = {
    "state": "x",
    "end_time": 4,
    "parameters": VALUES,
    "history": "x0",
    "drift": {"f": "beta/(1 + (x(t - 1)/theta)^4) - gamma*x"},
    "noise": {"g": "sigma*x"},
}
_PAYOFF = "max(x - 1, 0)"
_STEPS_IN_A_DELAY, _DELAYS, _TRIALS = 256, 4, 8192

MACKEY_GLASS = {
    "state": "x",
    "random": {"x0": "uniform(0.5, 1.2)"},
    "history": "x0",
    "drift": {"f": "0.2*x(t - 17)/(1 + x(t - 17)^10) - 0.1*x"},
}
_SETTLING, _STRETCH, _STRETCHES = 3000, 10_000, 32


def five_derivatives() -> Iterator[Row]:
    model = Model.from_dict(FEEDBACK)
    derivatives = {name: f"diff({_PAYOFF}, {name})" for name in VALUES}

    def ours(payoffs: dict[str, str]) -> Any:
        step = 1 / _STEPS_IN_A_DELAY
        return solve(model, "em-li", step, trials=_TRIALS, parameters=VALUES, payoffs=payoffs)

    with one_core():
        rivals = {name: _with_jax(name) for name in ("jacfwd", "grad")}
        calls = lambda: ours({"f": _PAYOFF}), lambda: ours({"f": _PAYOFF} | derivatives)
        found = np.array([calls[1]().payoffs[name] for name in VALUES])
        for call in (x for calls_of_one in rivals.values() for x in calls_of_one):
            if (abs(call() - found.mean(axis=1)) > 6 * found.std(axis=1) / _TRIALS**0.5).any():
                raise RuntimeError("JAX finds other derivatives")
        alone, together = best_times(*calls)
        detail = f"{1e6 * together / _TRIALS:.1f} and {1e6 * alone / _TRIALS:.1f} us for a trial"
        yield Row("five derivatives: time over the payoff's", together / alone, detail, at_most=3)
        for name, variants in rivals.items():
            together, *theirs = best_times(calls[1], *variants, repeats=2)
            detail = f"{1e6 * min(theirs) / _TRIALS:.1f} us for a trial"
            yield Row(f"five derivatives: speed over jax.{name}", min(theirs) / together, detail, 1)


def _with_jax(mode: str) -> list[Callable[[], Any]]:
    """Return calls that give the mean derivatives, in batches of several sizes."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    h = 1 / _STEPS_IN_A_DELAY

    def payoff(values: Any, keys: Any, batch: int) -> Any:
        beta, theta, gamma, sigma, x0 = values

        def step(x: Any, given: Any) -> Any:
            y, dW = given
            return x + (beta / (1 + (y / theta) ** 4) - gamma * x) * h + sigma * x * dW, x

        def one_delay(carry: Any, key: Any) -> Any:
            dW = jax.random.normal(key, (_STEPS_IN_A_DELAY, batch)) * h**0.5
            return jax.lax.scan(step, carry[0], (carry[1], dW)), None

        start = jnp.full(batch, x0), jnp.full((_STEPS_IN_A_DELAY, batch), x0)
        return jnp.maximum(jax.lax.scan(one_delay, start, keys)[0][0] - 1, 0).mean()

    derivatives = jax.jit(getattr(jax, mode)(payoff), static_argnums=2)
    values = jnp.array(list(VALUES.values()))

    def in_batches(batch: int) -> Callable[[], Any]:
        keys = list(jax.random.split(jax.random.key(0), (_TRIALS // batch, _DELAYS)))
        return lambda: np.mean([derivatives(values, x, batch) for x in keys], axis=0)

    return [in_batches(batch) for batch in (128, 1024)]


def mackey_glass_exponent() -> Iterator[Row]:
    """Each runs in a new process with no compiled code, and is timed from after its imports."""
    found = {}
    for name in ("ours", "jitcdde"):
        with one_core(), scratch() as folder:
            command = [sys.executable, "-m", "benchmarks.derivatives", name]
            environment = os.environ | {"SDDE_CACHE_DIR": str(folder)}
            output = subprocess.check_output(command, env=environment)
        found[name] = [float(x) for x in output.split()[-3:]]
    detail = "; ".join(
        f"{name} {mean:.5f} +- {stderr:.5f} in {seconds:.2f} s"
        for name, (mean, stderr, seconds) in found.items()
    )
    # We are charged for a larger standard error, and get no credit for a smaller one.
    ratio = found["jitcdde"][2] / found["ours"][2]
    ratio *= min(found["jitcdde"][1] / found["ours"][1], 1) ** 2
    yield Row("Mackey and Glass's exponent: speed over jitcdde", ratio, detail, at_least=10)


def _ours() -> Callable[[], Any]:
    def exponents() -> Any:
        model = Model.from_dict(MACKEY_GLASS | {"end_time": _SETTLING + _STRETCH})
        payoffs = {"rate": f"lyapunov({_SETTLING})"}
        paths = solve(model, "em-li-heun", 0.125, trials=2 * _STRETCHES, payoffs=payoffs)
        return paths.payoffs["rate"]

    return exponents


def _jitcdde() -> Callable[[], Any]:
    from jitcdde import jitcdde_lyap, t, y

    def exponents() -> Any:
        """Return the means over stretches of one long run, with jitcdde's default tolerances."""
        drift = [0.2 * y(0, t - 17) / (1 + y(0, t - 17) ** 10) - 0.1 * y(0)]
        equation = jitcdde_lyap(drift, n_lyap=1, verbose=False)
        equation.compile_C()
        equation.constant_past([0.9])
        equation.step_on_discontinuities()
        times = equation.t + np.arange(200, _SETTLING + _STRETCH * _STRETCHES + 1, 200)
        rates = np.array([equation.integrate(time)[1][0] for time in times])
        return rates[_SETTLING // 200 :].reshape(_STRETCHES, -1).mean(axis=1)

    return exponents


def _seconds() -> float:
    """Return the processor time of this process, with that of a C compiler that it has run."""
    return time.process_time() + os.times().children_user + os.times().children_system


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measure = {"ours": _ours, "jitcdde": _jitcdde}[sys.argv[1]]()
    started = _seconds()
    rates = measure()
    print(rates.mean(), rates.std(ddof=1) / len(rates) ** 0.5, _seconds() - started)
