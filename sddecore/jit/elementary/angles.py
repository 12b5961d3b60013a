"""The inverse circular functions, each as the angle of a point in the plane."""

from sddecore.jit.elementary.building import HALF_PI, polynomial, with_sign_of
from sddecore.jit.elementary.fitted import ARCTANGENT
from sddecore.jit.values import Value


def atan2(y: Value, x: Value) -> Value:
    """The angle of (x, y), as a whole number of eighths of a turn plus or minus a small one."""
    is_steep = abs(y) > abs(x)
    short, long = is_steep.select(abs(x), abs(y)), is_steep.select(abs(y), abs(x))
    # Neither 0/0 nor inf/inf may arise, and the sum below must not overflow.
    is_diagonal = short.compare("==", long) & (long > 0.0)
    scale = (long > 2.0**1000).select(0.25, x.like(1.0))
    short = is_diagonal.select(1.0, short * scale)
    long = (is_diagonal | long.compare("==", 0.0)).select(1.0, long * scale)

    near_diagonal = short + short > long  # then their difference is exact
    t = near_diagonal.select(short - long, short) / near_diagonal.select(short + long, long)
    square = t * t
    small = (t * square).fma(polynomial(square, ARCTANGENT), t)
    eighths = near_diagonal.select(1.0, x.like(0.0))
    for is_mirrored, mirror in ((is_steep, 2.0), (x.as_bits() < 0, 4.0)):
        eighths = is_mirrored.select(mirror - eighths, eighths)
        small = is_mirrored.select(-small, small)
    return with_sign_of(y, eighths.fma(HALF_PI[0] / 2, eighths.fma(HALF_PI[1] / 2, small)))


def atan(x: Value) -> Value:
    return atan2(x, x.like(1.0))


def _other_leg(x: Value) -> Value:
    return (-x).fma(x, 1.0).intrinsic("sqrt")


def asin(x: Value) -> Value:
    return atan2(x, _other_leg(x))


def acos(x: Value) -> Value:
    return atan2(_other_leg(x), x)
