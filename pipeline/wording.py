"""Numbers as people read them."""

import math
import re

from sddecore.wording import size_text as size_text

# 2^-3 or 1.5e-04, for those that typeset our text.
POWER = re.compile(r"(?:\b2\^|(?P<mantissa>\b\d+(?:\.\d+)?)e)(?P<exponent>[-+]?\d+)")


def with_stderr(value: float, stderr: float) -> str:
    """Return the value to the second digit of its standard error."""
    if not (math.isfinite(value) and math.isfinite(stderr) and stderr > 0):
        return f"{value:.6g}" + (" ± 0" if stderr == 0 else "")
    decimals = 1 - math.floor(math.log10(stderr))
    if 0 <= decimals <= 9:
        return f"{value:.{decimals}f} ± {stderr:.{decimals}f}"
    digits = decimals + 1 + math.floor(math.log10(abs(value) or stderr))
    return f"{value:.{min(max(digits, 6), 17)}g} ± {stderr:.2g}"


def duration_text(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
