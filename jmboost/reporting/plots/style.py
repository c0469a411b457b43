"""The look of all figures. Matplotlib is imported when the first one is drawn, and its settings are left alone."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._types import AxesLike

# From the palette of Okabe and Ito, which colour-blind readers can tell apart. In grey, the dashes do that.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)))
_SYMBOLS = "os^Dv"
INK, GUIDE, FAINT = "0.1", "0.45", "0.72"
PANEL = 3.5, 2.8  # inches; a journal's column is about this wide
SINGLE = 5.0, 3.6
SMALL = 8.5  # points, of ticks, legends and annotations
_LABEL, _TITLE = 9.0, 9.5
_LETTERS_PER_INCH = 16  # of a panel before the layout, which widens it

Look = dict[str, Any]  # keyword arguments of matplotlib

GUIDE_LINE: Look = {"color": GUIDE, "linewidth": 0.8, "zorder": 1.5}
LEGEND: Look = {"frameon": False, "fontsize": SMALL, "handlelength": 2.4}
MODEL_ONLY = "interval-censored: model only"  # in a legend, in place of an estimate that needs exact times
CENSORED = {-1: "below this limit", 1: "above this limit"}  # by side


def series(number: int) -> Look:
    """The line of one of several curves. Seven colours and four dashes give 28 that differ."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)], "linewidth": 1.6}


def symbols(number: int) -> Look:
    """The points that go with ``series(number)``."""
    return {"color": series(number)["color"], "marker": _SYMBOLS[number % len(_SYMBOLS)], "markersize": 4.5}


def censored(side: int, colour: str) -> Look:
    """Points that stand at a limit, and point to where the truth lies."""
    return {"color": colour, "marker": "v" if side < 0 else "^", "markersize": 5, "fillstyle": "none", "linestyle": ""}


def level_colours(count: int) -> FloatArray:
    """From light to dark, for ordered levels, (count, 4)."""
    from matplotlib import colormaps

    return colormaps["YlGnBu"](np.linspace(0.1, 0.8, count))


def text(value: object, width: int = 0) -> str:
    """A user's name, kept from being read as mathtext or hidden from a legend, in lines of at most ``width``."""
    name = textwrap.fill(str(value), width) if width else str(value)
    name = name.replace("$", r"\$")
    return f" {name}" if name.startswith("_") else name


class Canvas(NamedTuple):
    figure: Figure
    panels: list[Axes]
    is_ours: bool  # else the user gave the axes, and the rest of the figure is not ours to draw on


def count_of(ax: AxesLike | None) -> int:
    """The number of axes that the user gave."""
    return 0 if ax is None else np.asarray(ax, dtype=object).size


def canvas(ax: AxesLike | None, count: int = 1, columns: int = 3, size: tuple[float, float] | None = None) -> Canvas:
    """``count`` panels: the user's, or those of a new figure, in which each has the ``size``."""
    if ax is None:
        import matplotlib.pyplot as plt

        columns = min(columns, count)
        rows = -(-count // columns)
        width, height = size or (SINGLE if count == 1 else PANEL)
        figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
        figure.get_layout_engine().set(w_pad=0.07, h_pad=0.06)  # type: ignore[union-attr,call-arg]
        panels = [figure.add_subplot(rows, columns, j + 1) for j in range(count)]
    else:
        panels = list(np.asarray(ax, dtype=object).ravel())
        if len(panels) != count:
            raise ValueError(f"This figure has {count} panel{'s' * (count > 1)}, but ax holds {len(panels)} axes.")
        figure = panels[0].figure  # type: ignore[assignment]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=SMALL)
    return Canvas(figure, panels, ax is None)


def label(panel: Axes, x: str, y: str, title: str = "") -> None:
    """Long texts are wrapped to the size of the panel."""
    width, height = (np.array(panel.bbox.size) / panel.figure.dpi * _LETTERS_PER_INCH).astype(int).clip(16).tolist()
    panel.set_xlabel(text(x, width), fontsize=_LABEL)
    panel.set_ylabel(text(y, height + 2), fontsize=_LABEL)
    panel.set_title(text(title, width), fontsize=_TITLE)


def band(panel: Axes, x: FloatArray, lower: FloatArray, upper: FloatArray, colour: str, **options: Any) -> Artist:
    return panel.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0, **options)


def ratio_axis(panel: Axes, which: str) -> None:
    """A logarithmic "x" or "y" axis with plain numbers. Call it once the data are drawn."""
    from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

    panel.set(**{f"{which}scale": "log"})
    axis = getattr(panel, f"{which}axis")
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high) - np.log10(low)
    if decades < 0.8:
        ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    else:
        every = int(decades // 6) + 1
        powers = 10.0 ** (every * np.arange(np.floor(np.log10(low) / every), np.log10(high) / every + 1))
        ticks = np.outer(powers, [1, 2, 5] if decades < 2.8 else [1]).ravel()
    axis.set_major_locator(FixedLocator(ticks[(ticks >= low) & (ticks <= high)].tolist()))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def legend(drawn: Canvas, entries: dict[str, Artist] | None = None, columns: int = 3) -> None:
    """One legend, by default of all that has a label. It stands below a figure of ours, where it hides nothing."""
    if entries is None:
        entries = labelled(drawn.panels)
    if not entries:
        return
    handles, names = list(entries.values()), list(entries)
    if not drawn.is_ours:
        drawn.panels[-1].legend(handles, names, loc="best", **LEGEND)
        return
    width, height = drawn.figure.get_size_inches()
    columns = max(1, min(columns, len(names), int(width / (0.55 + 0.068 * max(map(len, names))))))
    drawn.figure.set_size_inches(width, height + 0.1 + 0.19 * -(-len(names) // columns))
    drawn.figure.legend(handles, names, loc="outside lower center", ncols=columns, **LEGEND)


def labelled(panels: Sequence[Axes]) -> dict[str, Artist]:
    """What has a label in some panels, by that label."""
    found: dict[str, Artist] = {}
    for panel in panels:
        handles, names = panel.get_legend_handles_labels()
        found |= {name: handle for name, handle in zip(names, handles, strict=True) if name not in found}
    return found
