"""One model, written in any units. Powers of two change no digit, so results can be compared."""

from typing import NamedTuple

import numpy as np


class Units(NamedTuple):
    """How many of the new units make one of the old, for time and for each state."""

    time: float = 1.0
    x: float = 1.0
    y: float = 1.0

    @classmethod
    def drawn(cls, seed, most=100):
        """Time gets a power of four, because the Wiener path scales with its root."""
        random = np.random.default_rng(seed)
        exponents = random.integers(most // 4, most // 2, 3) * random.choice([-2, 2], 3)
        return cls(*np.ldexp(1.0, exponents).tolist())

    @property
    def states(self):
        return np.array([self.x, self.y])

    def model(self, **more):
        """Nonlinear, with full matrices, delays off the grid, and a random start."""
        return {
            "state": ["x", "y"],
            "parameters": {"c": self.time, "r": self.time**0.5, "X": self.x, "Y": self.y},
            "end_time": "2*c",
            "random": {"start": "normal(X, X/8)"},
            "history": ["start*cos(t/c)", "Y*(1 + t/c/4)"],
            "drift": {
                "A": [["-1/c", "X/Y/c/2"], ["-Y/X/c/3", "-1/c/4"]],
                "f": ["X/c*sin(y(t - c*pi/4)/Y + t/c)", "-Y/c*(y/Y)^3/4 + Y/X/c*x(t - 0.3*c)/2"],
            },
            "noise": [
                {"A": [["1/r/4", "X/Y/r/8"], [0, "-1/r/8"]], "g": [0, "Y/r*cos(x(t - 0.3*c)/X)/4"]},
                {"g": ["X/r*sin(y/Y)/4", "Y/r/8"]},
            ],
        } | more
