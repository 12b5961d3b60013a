"""Emits the discrete Fourier transform of real samples, of any length.

A library's transform would give other bits on other processors. This one is Stockham's for
lengths with the factors 2, 3 and 5, and Bluestein's for the others.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.graph import apply
from sddecore.expressions.leaves import TIME
from sddecore.jit.evaluate import evaluate_exactly
from sddecore.jit.kernel import Index, Memory
from sddecore.jit.values import Value
from sddecore.kernels.record import Workspace

_RADICES = 4, 2, 3, 5


class Complex(NamedTuple):
    real: Value
    imaginary: Value

    @classmethod
    def at(cls, memory: Memory, row: Index) -> Complex:
        return cls(memory[row, 0], memory[row, 1])

    def store(self, memory: Memory, row: Index) -> None:
        memory[row, 0], memory[row, 1] = self

    def plus(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imaginary + other.imaginary)

    def minus(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imaginary - other.imaginary)

    def times(self, other: Sequence[Value | float]) -> Complex:
        (a, b), (c, d) = self, other
        return Complex(a * c - b * d, a * d + b * c)

    @property
    def conjugate(self) -> Complex:
        return Complex(self.real, -self.imaginary)

    @property
    def over_i(self) -> Complex:
        return Complex(self.imaginary, -self.real)


def roots(powers: Array, order: int) -> Floats:
    """Return exp(-2 pi i powers / order), as (power, real or imaginary part)."""
    angles = powers * (-2 * math.pi / order)
    return np.column_stack(
        evaluate_exactly([apply(x, TIME) for x in ("cos", "sin")], {TIME: angles})
    )


def _radices(length: int) -> list[int] | None:
    found = []
    for radix in _RADICES:
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found if length == 1 else None


def _butterfly(values: list[Complex]) -> list[Complex]:
    """Return the transform of a few values."""
    if (size := len(values)) == 2:
        return [values[0].plus(values[1]), values[0].minus(values[1])]
    if size == 4:
        (a, b), (c, d) = _butterfly(values[::2]), _butterfly(values[1::2])
        return [a.plus(c), b.plus(d.over_i), a.minus(c), b.minus(d.over_i)]
    turns = roots(np.arange(size), size).tolist()
    terms = (
        [x.times(turns[j * k % size]) if j * k else x for j, x in enumerate(values)]
        for k in range(size)
    )
    return [functools.reduce(Complex.plus, row) for row in terms]


class Transform:
    """The transform of `length` real samples. Those of an even length are packed in pairs."""

    def __init__(self, length: int) -> None:
        self._length, self._is_packed = length, length % 2 == 0
        self._size = self._padded = length // 2 if self._is_packed else length
        if _radices(self._size) is None:
            self._padded = 1 << (2 * self._size - 2).bit_length()
        self._has_chirp = self._padded != self._size
        self.work = 2 * self._padded * (4 if self._has_chirp else 2)  # floats

    def tables(self) -> dict[str, Floats]:
        size, counting = self._size, np.arange(self._size + 1)
        return {
            "roots": roots(np.arange(self._padded), self._padded),
            "unpacking": roots(counting, self._length),
            "chirp": roots(counting**2 % (2 * size), 2 * size),
        }

    def _buffers(self, own: Workspace, first: int) -> list[Memory]:
        return [own.work.part(2 * self._padded * i, 2) for i in (first, first + 1)]

    def prepare(self, own: Workspace) -> Memory | None:
        """Emit what all the transforms of one update share, and return it."""
        if not self._has_chirp:
            return None
        kernel, buffers = own.kernel, self._buffers(own, 2)
        self._clear(own, buffers[0], 0)
        for k in kernel.loop(0, self._size):
            for row in (k, (self._padded - k) % self._padded):
                Complex.at(own.table("chirp", 2), k).conjugate.store(buffers[0], row)
        return self._stockham(own, buffers)[0]

    def powers(
        self, own: Workspace, prepared: Memory | None, sample: Callable[[Value], Value]
    ) -> Iterator[tuple[Value, Value]]:
        """Emit a loop over the frequencies from 0 to length/2, with each one's squared modulus."""
        kernel, buffers, size = own.kernel, self._buffers(own, 0), self._size
        for k in kernel.loop(0, size):
            if self._is_packed:
                Complex(sample(2 * k), sample(2 * k + 1)).store(buffers[0], k)
            else:
                Complex(sample(k), kernel.floats(0.0)).store(buffers[0], k)
        result = (
            self._bluestein(own, buffers, prepared) if prepared else self._stockham(own, buffers)[0]
        )
        for k in kernel.loop(0, self._length // 2 + 1):
            if self._is_packed:
                z = Complex.at(result, (k < size).select(k, 0))
                mirrored = Complex.at(result, (k > 0).select(size - k, 0)).conjugate
                odd = z.minus(mirrored).over_i.times(Complex.at(own.table("unpacking", 2), k))
                real, imaginary = (x * 0.5 for x in z.plus(mirrored).plus(odd))
            else:
                real, imaginary = Complex.at(result, k)
            yield k, real * real + imaginary * imaginary

    def _clear(self, own: Workspace, buffer: Memory, first: int) -> None:
        for k in own.kernel.loop(first, self._padded):
            buffer[k, 0], buffer[k, 1] = 0.0, 0.0

    def _stockham(self, own: Workspace, buffers: list[Memory]) -> list[Memory]:
        """Transform the first buffer, and return both with the result first."""
        kernel, (source, target), stride = own.kernel, buffers, 1
        for radix in _radices(self._padded) or ():
            apart = self._padded // radix
            for j in kernel.loop(0, apart // stride):
                turns = [Complex.at(own.table("roots", 2), j * (k * stride)) for k in range(radix)]
                for q in kernel.loop(0, stride):
                    values = [Complex.at(source, j * stride + q + r * apart) for r in range(radix)]
                    for k, value in enumerate(_butterfly(values)):
                        turned = value.times(turns[k]) if k and stride < apart else value
                        turned.store(target, (j * radix + k) * stride + q)
            source, target, stride = target, source, stride * radix
        return [source, target]

    def _bluestein(self, own: Workspace, buffers: list[Memory], of_chirp: Memory) -> Memory:
        """Transform the first buffer as a convolution with a chirp, of a length that suits."""
        kernel, chirp = own.kernel, own.table("chirp", 2)
        for k in kernel.loop(0, self._size):
            Complex.at(buffers[0], k).times(Complex.at(chirp, k)).store(buffers[0], k)
        self._clear(own, buffers[0], self._size)
        buffers = self._stockham(own, buffers)
        for k in kernel.loop(0, self._padded):  # conjugated, so that the next one is the inverse
            product = Complex.at(buffers[0], k).times(Complex.at(of_chirp, k))
            product.conjugate.store(buffers[0], k)
        result = self._stockham(own, buffers)[0]
        for k in kernel.loop(0, self._size):
            value = Complex.at(result, k).conjugate.times(Complex.at(chirp, k))
            Complex(*(x * (1 / self._padded) for x in value)).store(result, k)
        return result
