"""Standard normals as a pure function of (seed, trial, channel, index).

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) turns the counter (index, channel, trial) and
the key `seed` into 128 bits, and the Box-Muller transform turns those into two normals. Only
correctly rounded operations are used, so the stream depends on no library and no processor.
Stores depend on it: it must never change under the same STREAM name.
"""

import math
from collections.abc import Callable

from sddecore.jit.elementary import log_of_normal, sin_within_quarter_turn, subroutine
from sddecore.jit.kernel import Index, Kernel
from sddecore.jit.values import Value

STREAM = "philox4x32-10, box-muller, grid then bridge"
MAX_SEED = 2**63 - 1
MAX_TRIALS = 10**12
# Wiener process j draws on channel j. Events and random variables count from these.
EVENT_CHANNELS, RANDOM_VARIABLE_CHANNELS = 2**30, 2**31

_LOW_WORD = 0xFFFFFFFF
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_INCREMENTS = (0x9E3779B9, 0xBB67AE85)


def philox(counter: list[Value], key: list[Value]) -> list[Value]:
    """Return four 32-bit words, each in the low half of a lane, from four and a key of two."""
    a, b, c, d = counter
    for _ in range(10):
        first, second = (a & _LOW_WORD) * _MULTIPLIERS[0], (c & _LOW_WORD) * _MULTIPLIERS[1]
        a, b, c, d = (second >> 32) ^ b ^ key[0], second, (first >> 32) ^ d ^ key[1], first
        key = [word + increment for word, increment in zip(key, _KEY_INCREMENTS, strict=True)]
    return [word & _LOW_WORD for word in (a, b, c, d)]


def _open_unit_interval(high: Value, low: Value) -> Value:
    """Return (n + 1/2) / 2^52 for the top 52 bits n of two words."""
    return ((((high << 32) | low) >> 12) | 0x3FF0000000000000).as_floats() - (1 - 2.0**-53)


def _counter_and_seed(kernel: Kernel, channel: Index, index: Index) -> list[Value]:
    """An index of more lanes than the kernel has repeats the block's trials."""
    position = kernel.index(index).broadcast()
    lanes = position.lanes
    trial = kernel.lanes("trials")[0].as_bits().tiled(lanes)
    return [position, kernel.index(channel).broadcast(lanes), trial, kernel.integer("seed")]


def _words(index: Value, channel: Value, trial: Value, seed: Value) -> list[Value]:
    return philox([index, channel, trial, trial >> 32], [seed, seed >> 32])


def _box_muller(a: Value, b: Value, c: Value, d: Value) -> tuple[Value, Value]:
    radius = (-2.0 * log_of_normal(_open_unit_interval(a, b))).intrinsic("sqrt")
    # The angle covers the right half of the circle, and a spare bit mirrors it.
    angle = (_open_unit_interval(c, d) - 0.5) * math.pi
    cosine = sin_within_quarter_turn(math.pi / 2 - abs(angle))
    mirrored = (cosine.as_bits() ^ (d << 63)).as_floats()
    return radius * mirrored, radius * sin_within_quarter_turn(angle)


def normal_pair(kernel: Kernel, channel: Index, index: Index) -> tuple[Value, Value]:
    """Return two independent normals for each trial of the block. None is beyond 8.58."""
    return _box_muller(*_words(*_counter_and_seed(kernel, channel, index)))


_LAWS: dict[str, Callable[..., Value]] = {
    "uniform": lambda *words: _open_unit_interval(*words[:2]),  # neither 0 nor 1
    "exponential": lambda *words: -log_of_normal(_open_unit_interval(*words[:2])),
    "normal": lambda *words: _box_muller(*words)[0],
}


def draw(kernel: Kernel, law: str, channel: Index, index: Index) -> Value:
    """Return one number for each trial. It is a call, so that many draws add little code."""

    def body(*arguments: Value) -> Value:
        return _LAWS[law](*_words(*(x.as_bits() for x in arguments)))

    arguments = [x.broadcast().as_floats() for x in _counter_and_seed(kernel, channel, index)]
    return subroutine(law, body, arguments, inline=False)
