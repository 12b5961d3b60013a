"""The Gauss-Legendre rule behind `integral(...)`."""

import decimal
import functools
from decimal import Decimal

import numpy as np


@functools.cache
def gauss_legendre(count: int) -> list[tuple[float, float]]:
    """Return the Gauss-Legendre nodes and weights on [-1, 1], correctly rounded."""
    # The nodes become delays, which must be the same on every machine. LAPACK's are only a guess.
    guesses = np.polynomial.legendre.leggauss(count)[0][count // 2 :]
    half = []
    with decimal.localcontext(decimal.Context(prec=40)):
        for guess in guesses:
            x = Decimal(float(guess))
            for _ in range(2):  # Newton's method
                before, value = Decimal(1), x
                for n in range(1, count):
                    before, value = value, ((2 * n + 1) * x * value - n * before) / (n + 1)
                slope = count * (before - x * value) / (1 - x * x)
                x -= value / slope
            half.append((float(x), float(2 / ((1 - x * x) * slope**2))))
    return [(-x, weight) for x, weight in reversed(half[count % 2 :])] + half
