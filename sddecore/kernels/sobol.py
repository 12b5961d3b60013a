"""Scrambled Sobol points as normals, a pure function of (seed, trial, dimension).

Trial i is point i // SCRAMBLES of scramble i % SCRAMBLES. The scrambles are independent, so the
spread of their means gives a standard error. Stores depend on these numbers as they do on STREAM.
"""

import functools
from importlib import resources

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.jit.elementary import log_of_normal
from sddecore.jit.elementary.building import polynomial
from sddecore.jit.kernel import Kernel, Memory
from sddecore.jit.values import Value
from sddecore.kernels.normals import philox

SCRAMBLES = 64
DIMENSIONS = 256
MOST_SOBOL_TRIALS = SCRAMBLES * 2**32

_DIGITS = 32
_WORD = 2**_DIGITS - 1
_CHANNEL = 2**32 - 1  # of the Philox stream; nothing else draws on it
_MIXERS = (0x9E3779BA, 0x6A09E666, 0xBB67AE86)  # any even numbers with well-mixed bits

# With y = 2u - 1 and s = sqrt(6 - log(1 - y^2)), the quantile is y s times a slowly varying
# function of 1/s. This polynomial in 7.87 (1/s - 0.281) matches that function at 24 Chebyshev
# points, for u from 2^-54 to 1 - 2^-54. Lowest power first.
_QUANTILE = (
    *(0.9602163479040128, -0.43626685349580574, -0.12187660428078145, 0.035651809411950654),
    *(0.09359156746425684, 0.05740415124684079, -0.04977973500820212, -0.08527818158691085),
    *(0.010399897174799791, 0.0834876345178602, 0.015811951283886325, -0.06550014955075227),
    *(-0.027646901867198936, 0.04140727398796973, 0.027243371740495105, -0.019845876236303),
    *(-0.019099440945362846, 0.006230526119930202, 0.009337841274174877, -0.0007441908401636847),
    *(-0.002836934804319083, -0.00022436384686016467, 0.0003995994538565326, 7.34676525376789e-05),
)


@functools.cache
def directions() -> Floats:
    """Return a table by pair of dimensions and bit of the point's number, two words to a float.

    A word's lowest bit is its first binary digit.
    """
    text = (resources.files("sddecore.kernels") / "sobol_directions.txt").read_text("utf-8")
    listed = [list(map(int, x.split())) for x in text.splitlines() if not x.startswith("#")]
    rows = [[1] * _DIGITS, *(_recurrence(polynomial, start) for polynomial, *start in listed)]
    words: Array = np.array(
        [[int(f"{m:0{k + 1}b}"[::-1], 2) for k, m in enumerate(row)] for row in rows], "<u8"
    )
    return (words[0::2] | words[1::2] << np.uint64(_DIGITS)).view(np.float64)


def _recurrence(polynomial: int, start: list[int]) -> list[int]:
    """Return Sobol's odd integers m_k < 2^k, from a primitive polynomial and the first few."""
    degree = polynomial.bit_length() - 1
    numbers = start[:degree]
    while len(numbers) < _DIGITS:
        new = numbers[-degree]
        for back in range(1, degree + 1):
            new ^= (polynomial >> (degree - back) & 1) * numbers[-back] << back
        numbers.append(new)
    return numbers


def draw_sobol(kernel: Kernel, trial: Value, pairs: Value, normals: Memory) -> None:
    """Fill 2 `pairs` rows of `normals`. The kernel must be given `directions` and `seed`."""
    table, seed = kernel.table("directions", _DIGITS), kernel.integer("seed").broadcast()
    scramble, point = trial & (SCRAMBLES - 1), trial >> (SCRAMBLES.bit_length() - 1)
    masks = [0 - ((point >> bit) & 1) for bit in range(_DIGITS)]
    # In short loops the processor overlaps several dimensions, which one long loop would prevent.
    for pair in kernel.loop(0, pairs):
        counter = [pair.broadcast(), trial.like(_CHANNEL), scramble, trial.like(0)]
        a, b, c, d = philox(counter, [seed, seed >> 32])
        normals[2 * pair], normals[2 * pair + 1] = (
            x.as_floats() for x in (a << 32 | b, c << 32 | d)
        )
    for pair in kernel.loop(0, pairs):
        terms = (table[pair, bit].as_bits() & mask for bit, mask in enumerate(masks))
        digits = functools.reduce(Value.__xor__, terms)
        for row, word in ((2 * pair, digits), (2 * pair + 1, digits >> _DIGITS)):
            normals[row] = _scrambled(word, normals[row].as_bits())
    for pair in kernel.loop(0, pairs):
        rows = 2 * pair, 2 * pair + 1
        normals[rows[0]], normals[rows[1]] = [normal_quantile(normals[row]) for row in rows]


def _scrambled(digits: Value, key: Value) -> Value:
    """Return a uniform number, by a hashed form of Owen's nested scramble.

    Carries only move upwards, so each step flips a digit by a function of the digits before it,
    which keeps the points stratified. The random shift makes every point exactly uniform.
    """
    x = digits ^ (digits & _WORD) * _MIXERS[0]
    x = ((x + key) & _WORD) * (key >> 32 | 1)
    for mixer in _MIXERS[1:]:
        x ^= (x & _WORD) * mixer
    # The overflow of those products fills the digits past the 32nd.
    for width in (32, 16, 8, 4, 2, 1):
        low = (2**64 - 1) // (2**width + 1)
        x = (x >> width) & low | (x & low) << width
    return ((x >> 12) | 0x3FF0000000000000).as_floats() - (1 - 2.0**-53)


def normal_quantile(u: Value) -> Value:
    """Return the quantile of u, from 2^-53 to 1 - 2^-53, to a relative error of 1e-10."""
    s = (6.0 - log_of_normal(4.0 * u * (1.0 - u))).intrinsic("sqrt")
    return (2.0 * u - 1.0) * s * polynomial((1.0 / s - 0.281) * 7.87, _QUANTILE)
