"""The error function and its complement."""

from sddecore.jit.elementary.building import exact_product, polynomial, with_sign_of
from sddecore.jit.elementary.exponential import exp
from sddecore.jit.elementary.fitted import ERF_NEAR_ZERO, ERFC_TAIL
from sddecore.jit.values import Value


def _erf_near_zero(x: Value) -> Value:
    """For |x| up to 1."""
    return x.fma(polynomial(x * x, ERF_NEAR_ZERO), x)


def _tail(x: Value) -> Value:
    """erfc(|x|), for |x| from 1/2 on."""
    size = (abs(x) > 28.0).select(28.0, abs(x))  # by then it has underflowed
    gaussian = exp(*exact_product(-size, size))
    excess = polynomial((size - 4.0) / (size + 4.0), ERFC_TAIL)
    return gaussian.fma(excess, gaussian) / size.fma(2.0, 1.0)


def erf(x: Value) -> Value:
    return (abs(x) < 1.0).select(_erf_near_zero(x), with_sign_of(x, 1.0 - _tail(x)))


def erfc(x: Value) -> Value:
    tail = _tail(x)
    return (abs(x) < 0.5).select(1.0 - _erf_near_zero(x), (x < 0.0).select(2.0 - tail, tail))
