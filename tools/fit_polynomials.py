"""Prints sddecore/jit/elementary/fitted.py. Each fit interpolates at Chebyshev points."""

from collections.abc import Callable

import mpmath as mp

mp.mp.dps = 60
TOLERANCE = 2.0**-57


def arctangent(z: mp.mpf) -> mp.mpf:
    return (mp.atan(mp.sqrt(z)) / mp.sqrt(z) - 1) / z


def erf_near_zero(z: mp.mpf) -> mp.mpf:
    return mp.erf(mp.sqrt(z)) / mp.sqrt(z) - 1


def erfc_tail(t: mp.mpf) -> mp.mpf:
    x = 4 * (1 + t) / (1 - t)
    return (1 + 2 * x) * mp.exp(x * x) * mp.erfc(x) - 1


def print_fit(function: Callable[[mp.mpf], mp.mpf], low: float, high: float, use: str) -> None:
    """The polynomial of least degree that meets the tolerance."""
    fits = (mp.chebyfit(function, [low + 1e-30, high], n, error=True) for n in range(8, 40))
    coefficients = next(fit for fit, error in fits if error < TOLERANCE)
    print(f"\n# {use}\n{function.__name__.upper()} = (")
    print("".join(f"    {float(x)!r},\n" for x in reversed(coefficients)) + ")")


if __name__ == "__main__":
    print('"""Coefficients of polynomials P, lowest power first, from tools/fit_polynomials.py."""')
    print_fit(arctangent, 0, 1 / 4, "atan(x) = x + x^3 P(x^2), for |x| up to 1/2")
    print_fit(erf_near_zero, 0, 1, "erf(x) = x + x P(x^2), for |x| up to 1")
    print_fit(
        erfc_tail,
        -7 / 9,
        3 / 4,
        "erfc(x) = exp(-x^2) (1 + P((x - 4) / (x + 4))) / (1 + 2 x), for x from 1/2 to 28",
    )
