"""How schemes, bands, legends and labels look. Nothing here touches matplotlib's settings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, to_rgba
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import FuncFormatter, NullLocator

from pipeline.results.taming import MARK_WORDS
from sddecore.arrays import Array, Floats
from sddecore.wording import shortened, step_text

GREY = "0.35"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
CURVE: dict[str, Any] = {"color": "#004C8C", "linewidth": 1.0}
BARS: dict[str, Any] = {"fill": True, "facecolor": "#A9C8E6", "edgecolor": "#004C8C", "lw": 0.8}
MISSING: dict[str, Any] = {"marker": "s", "markerfacecolor": "0.75", "markeredgewidth": 0}

# Colours, markers and dashes. Dark marks are small and lie on top of the light ones, so that
# curves which coincide all stay visible.
_LIGHT = (("#E69F00", "#56B4E9", "#2FB58C", "#CC79A7"), "osDPX", ("-",))
_DARK = (("#A63D00", "#004C8C", "#000000"), "^vp<>", ("--", ":", "-.", (0, (2, 1))))
_MOST_MARKERS, _MOST_STEP_TICKS, _LEGEND_ROWS = 16, 12, 20
LARGEST_DRAWN = 1e150  # matplotlib's arithmetic on axis limits overflows further out


def scheme_style(schemes: Sequence[str], position: int, points: int) -> dict[str, Any]:
    """Return a style whose shape and size tell the schemes apart without colour."""
    dark = [x.startswith(("mem", "mm")) for x in schemes]  # they shadow their plain twins
    if len(set(dark)) == 1:
        dark = [i >= len(schemes) // 2 for i in range(len(schemes))]
    is_dark = dark[position]
    index = dark[:position].count(is_dark)
    colours, markers, dashes = _DARK if is_dark else _LIGHT
    return {
        "color": colours[index % len(colours)],
        "marker": markers[index % len(markers)],
        "markersize": 4.5 if is_dark else 7.5,
        "markeredgewidth": 0.9,
        "markevery": math.ceil(points / _MOST_MARKERS),
        "linestyle": dashes[index % len(dashes)],
        "linewidth": 1.2,
        "zorder": 3 + is_dark,
    }


def drawable(values: Floats) -> Floats:
    return np.where(np.abs(values) < LARGEST_DRAWN, values, np.nan)


def positive(values: Floats) -> Floats:
    return np.where(values > 0, drawable(values), np.nan)


def mark_tamed(ax: Axes, x: Floats, y: Floats, marks: Array, size: float = 11) -> None:
    """Cross out the points that taming changed, or may have. The arguments broadcast."""
    for mark, words in MARK_WORDS.items():
        flags = np.char.startswith(marks, mark)
        _overlay(ax, x, y, flags, label=words, marker="x", markersize=size, color="#D00000")


def mark_below_floor(ax: Axes, x: Floats, y: Floats, marks: Array, size: float = 4) -> None:
    look = {"marker": "o", "markerfacecolor": "white", "markeredgewidth": size / 10, "color": GREY}
    flags = np.char.endswith(marks, "*")
    _overlay(ax, x, y, flags, label="below the floor", markersize=size, **look)


def _overlay(ax: Axes, x: Floats, y: Floats, flags: Array, **look: Any) -> None:
    x, y, flags = np.broadcast_arrays(x, y, flags)
    if (chosen := flags & np.isfinite(x) & np.isfinite(y)).any():
        many = bool(chosen.sum() > 2000)
        ax.plot(x[chosen], y[chosen], linestyle="none", zorder=6, rasterized=many, **look)


def cell_edges(centres: Floats) -> Floats:
    if len(centres) == 1:
        return centres + (abs(centres[0]) or 1.0) * np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def colours(name: str) -> Colormap:
    return colormaps[name].with_extremes(bad=MISSING["markerfacecolor"])


def colour_bar(ax: Axes, image: ScalarMappable, label: str, beyond: str = "neither") -> None:
    ax.figure.colorbar(image, ax=ax, extend=beyond).set_label(label, **PLAIN)


def explain_empty(ax: Axes, text: str) -> None:
    ax.set_yticks([])
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)


def band(ax: Axes, x: Floats, low: Floats, high: Floats, colour: str, count: int) -> None:
    """Draw one of `count` bands, pale enough for all of them to lie on top of each other."""
    low, high = drawable(low), drawable(high)
    # A band would be invisible at a single point, and a tangle where x turns back.
    if np.isfinite(low + high).sum() == 1 or len(set(np.sign(np.diff(x)))) > 1:
        ax.vlines(x, low, high, color=colour, linewidth=1.2)
    else:
        face = to_rgba(colour, min(0.18, 0.3 / count))
        ax.fill_between(x, low, high, facecolor=face, edgecolor=to_rgba(colour, 0.5), linewidth=0.4)


def label_text(name: object, longest: int = 32) -> str:
    """Return a study's name, short and in letters that the font has. Draw it with PLAIN."""
    font = get_font(findfont(FontProperties()))
    return "".join(
        x if x.isprintable() and font.get_char_index(ord(x)) else f"[U+{ord(x):04X}]"
        for x in shortened(str(name), longest)
    )


def step_label(step: float) -> str:
    base, _, exponent = step_text(step).partition("^")
    return f"$2^{{{exponent}}}$" if exponent else base


def span(ax: Axes, x: Floats) -> None:
    """Let the x axis cover these values, even where nothing can be drawn at them."""
    ax.update_datalim(np.column_stack([x, x]), updatey=False)


def log_axis(ax: Axes, x: Floats) -> None:
    """Make an axis logarithmic and at least a decade wide, so that no labels collide."""
    ax.set_xscale("log")
    if (known := x[np.isfinite(x)]).size:
        span(ax, np.sqrt(known.min() * known.max() * np.array([0.1, 10])))
        ax.autoscale_view(scaley=False)

    def minor_label(value: float, _: int) -> str:
        exponent = math.floor(math.log10(value))
        low, high = ax.get_xlim()
        is_shown = round(value / 10**exponent) == 3 and high < 200 * low
        return rf"$\mathdefault{{3\times10^{{{exponent}}}}}$" if is_shown else ""

    ax.xaxis.set_minor_formatter(FuncFormatter(minor_label))


def step_axis(ax: Axes, steps: Floats) -> None:
    ax.set_xscale("log", base=2)
    ax.set_xticks(np.sort(steps)[:: math.ceil(len(steps) / _MOST_STEP_TICKS)])
    ax.xaxis.set_major_formatter(FuncFormatter(lambda step, _: step_label(step)))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlabel("step")


def legend_note(ax: Axes, text: str, **style: Any) -> None:
    ax.plot([], [], linestyle="none", color=GREY, label=text, **style)


def note_omitted(ax: Axes, count: int, reason: str) -> None:
    if count:
        legend_note(ax, f"not drawn: {count:,} {reason}")


def finish(ax: Axes, grid: bool = True) -> None:
    """The legend goes beside the axes if the figure makes room for it, and inside otherwise.

    A picture with no `grid` has its colour bar there, so its legend goes above it.
    """
    if grid:
        ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    figure = ax.get_figure()
    beside = figure is not None and figure.figure.get_layout_engine() is not None
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
    columns = math.ceil(len(ax.get_legend_handles_labels()[1]) / _LEGEND_ROWS)
    if not grid:
        place, columns = place | {"loc": "lower left", "bbox_to_anchor": (0, 1)}, 2
    ax.legend(
        fontsize="small", handlelength=3, ncols=columns, **(place if beside or not grid else {})
    )
