"""Shorthand for Monte Carlo checks."""

import numpy as np

from sddecore import Model, solve


def final(table, scheme, step, refined_step=None, trials=1, seed=1):
    model = Model.from_dict(table)
    return solve(model, scheme, step, refined_step, trials, seed, [model.end_time]).state[:, 0]


def assert_mean(samples, expected, bias=0.0):
    assert abs(samples.mean() - expected) <= 4 * samples.std() / len(samples) ** 0.5 + bias


def assert_variance(samples, expected, bias=0.0):
    assert_mean((samples - samples.mean()) ** 2, expected, bias)


def rms(values):
    return np.sqrt(np.mean(values**2))


def brownian(trials, noises, seed=0):
    """A caller's Wiener path, with a record of the values that it gave."""

    def wiener(times):
        steps = np.random.default_rng(seed).normal(size=(trials, len(times), noises))
        wiener.values = np.cumsum(steps * np.sqrt(np.diff(times, prepend=0))[:, None], axis=1)
        return wiener.values

    return wiener


def errors(table, scheme, steps, reference, refined_step, trials):
    """The root-mean-square distance from the reference at end_time, for each step."""
    truth = final(table, reference, refined_step, refined_step, trials)
    gaps = [final(table, scheme, step, refined_step, trials) - truth for step in steps]
    return np.array([np.sqrt((gap**2).sum(axis=1).mean()) for gap in gaps])


def slope(steps, values):
    return np.polyfit(np.log(steps), np.log(values), 1)[0]
