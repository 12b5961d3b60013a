"""Steps, counts and long text as they appear in messages and tables."""

import math


def step_text(step: float, exact: bool = False) -> str:
    """Short, and as a study could spell it. If no short spelling is exact, `exact` decides."""
    mantissa, exponent = math.frexp(step)
    if mantissa == 0.5 and exponent < 1:
        return f"2^{exponent - 1}"
    decimal = f"{step:.6g}"
    if math.isclose(float(decimal), step, rel_tol=1e-14):
        return decimal
    for top in range(1, 10):
        if 1 <= (bottom := top / step) < 1e10 and math.isclose(
            bottom, round(bottom), rel_tol=1e-14
        ):
            return f"{top}/{round(bottom)}"
    return repr(float(step)) if exact else decimal


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def size_text(size: float) -> str:
    units = ("bytes", "KiB", "MiB", "GiB", "TiB")
    power = min(max(0, int(math.log2(max(size, 1)) // 10)), len(units) - 1)
    return f"{size / 1024**power:,.{int(power > 0 and size < 10 * 1024**power)}f} {units[power]}"


def shortened(text: str, limit: int) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def printable(text: str) -> str:
    """A study's names must not be able to hide on a page, or send commands to a terminal."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)
