"""How schemes, bands, legends and labels look. Nothing here touches matplotlib's settings."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import FuncFormatter, NullLocator

from pipeline.text import shortened, step_text
from sddecore.arrays import Floats

Z95 = 1.959963984540054  # standard errors on each side of a 95% interval
GREY = "0.35"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

# Light before dark and large before small, so that curves which coincide all stay visible.
_COLOURS = ("#E69F00", "#56B4E9", "#2FB58C", "#A63D00", "#004C8C", "#000000", "#9C3D86")
_MARKERS = ("o", "s", "D", "^", "v", "P", "X", "p")
_DASHES = ("-", "-", "-", (0, (4, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5)))
_MOST_MARKERS, _MOST_STEP_TICKS, _LEGEND_ROWS = 16, 12, 20
_LARGEST_DRAWN = 1e150  # matplotlib's arithmetic on axis limits overflows further out


def scheme_style(index: int, count: int, points: int = 1) -> dict[str, Any]:
    """Shape and size tell the schemes apart without colour."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 7 if count > 3 and index < 3 else 5 if count > 3 else 7.5 - 1.5 * index,
        "markeredgewidth": 0.9,
        "markevery": math.ceil(points / _MOST_MARKERS),
        "linestyle": _DASHES[(index if count > 3 else (0, 3, 4)[index]) % len(_DASHES)],
        "linewidth": 1.2,
        "zorder": 3,
    }


def drawable(values: Floats) -> Floats:
    return np.where(np.abs(values) < _LARGEST_DRAWN, values, np.nan)


def band(ax: Axes, x: Floats, low: Floats, high: Floats, colour: str) -> None:
    low, high = drawable(low), drawable(high)
    if np.isfinite(low + high).sum() == 1:  # a band of no width would be invisible
        ax.vlines(x, low, high, color=colour, linewidth=1.2)
    else:
        ax.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)


def label_text(name: object) -> str:
    """A study's name, short and in letters that the font has. Draw it with PLAIN."""
    font = get_font(findfont(FontProperties()))
    return "".join(
        x if x.isprintable() and font.get_char_index(ord(x)) else f"[U+{ord(x):04X}]"
        for x in shortened(str(name), 32)
    )


def step_label(step: float) -> str:
    base, _, exponent = step_text(step).partition("^")
    return f"$2^{{{exponent}}}$" if exponent else base


def step_axis(ax: Axes, steps: Floats) -> None:
    ax.set_xscale("log", base=2)
    ax.set_xticks(np.sort(steps)[:: math.ceil(len(steps) / _MOST_STEP_TICKS)])
    ax.xaxis.set_major_formatter(FuncFormatter(lambda step, _: step_label(step)))
    ax.xaxis.set_minor_locator(NullLocator())
    margin = max(1.2, (steps.max() / steps.min()) ** 0.05)
    ax.set_xlim(steps.min() / margin, steps.max() * margin)
    ax.set_xlabel("step")


def legend_note(ax: Axes, text: str, **style: Any) -> None:
    ax.plot([], [], linestyle="none", color=GREY, label=text, **style)


def note_omitted(ax: Axes, count: int, reason: str) -> None:
    if count:
        legend_note(ax, f"not drawn: {count:,} {reason}")


def finish(ax: Axes) -> None:
    """The legend goes beside the axes if the figure makes room for it, and inside otherwise."""
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    figure = ax.get_figure()
    beside = figure is not None and figure.figure.get_layout_engine() is not None
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
    ax.legend(
        fontsize="small",
        handlelength=3,
        ncols=math.ceil(len(ax.get_legend_handles_labels()[1]) / _LEGEND_ROWS),
        **(place if beside else {}),
    )
