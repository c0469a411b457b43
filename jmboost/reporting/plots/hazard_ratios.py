"""A forest plot of hazard ratios."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._types import FloatArray
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._types import AxesLike

_WIDEST = 1e3  # limits beyond this ratio, or its inverse, run off the axis and do not squeeze the other rows


def plot_hazard_ratios(sections: dict[str, pd.DataFrame], after_selection: bool, ax: AxesLike | None) -> Figure:
    """Each section has a heading, and a row of ``ratio``, ``lower``, ``upper`` and ``per`` for each term."""
    names, headings, rows = list[str](), list[int](), list[int]()
    for heading, table in sections.items():
        headings.append(len(names))
        rows += range(len(names) + 1, len(names) + 1 + len(table))
        terms = [term if unit == 1 else f"{term}, per {_rounded(unit)}" for term, unit in table["per"].items()]
        names += [style.text(name) for name in [heading, *terms]]
    ratio, lower, upper = pd.concat(sections.values())[["ratio", "lower", "upper"]].to_numpy().T

    drawn = style.canvas(ax, size=(4.6 + 0.07 * max(map(len, names)), 0.8 + 0.24 * len(names)))
    (panel,) = drawn.panels
    panel.plot(ratio, rows, **style.symbols(0), linestyle="")
    panel.hlines(rows, lower.clip(1e-100, 1e100), upper.clip(1e-100, 1e100), color=style.COLOURS[0], linewidth=1.3)
    panel.axvline(1, **style.GUIDE_LINE)
    _set_range(panel, np.concatenate([ratio, lower, upper]))

    panel.set_yticks(range(len(names)), names)
    for row in headings:
        panel.get_yticklabels()[row].set_fontweight("bold")
    panel.set_ylim(len(names) - 0.4, -0.6)
    panel.spines["left"].set_visible(False)
    panel.tick_params(axis="y", length=0)
    numbers = panel.secondary_yaxis("right")
    numbers.set_ticks(rows, [_in_numbers(*row) for row in zip(ratio, lower, upper, strict=True)])
    numbers.spines["right"].set_visible(False)
    numbers.tick_params(length=0, labelsize=style.SMALL)
    caveat = " that ignore the selection" if after_selection else ""
    style.label(panel, f"hazard ratio, with 95% limits{caveat}", "")
    return drawn.figure


def _rounded(unit: float) -> str:
    """A unit as it was typed, or to three digits if it has more than six, as a standard deviation does."""
    return f"{unit:g}" if float(f"{unit:g}") == unit else f"{float(f'{unit:.3g}'):g}"


def _set_range(panel: Axes, ratios: FloatArray) -> None:
    logs = np.log([1.0, *ratios[(ratios > 1 / _WIDEST) & (ratios < _WIDEST)]])
    margin = 0.06 * np.ptp(logs) or 0.5
    panel.set_xlim(np.exp(logs.min() - margin), np.exp(logs.max() + margin))
    style.ratio_axis(panel, "x")


def _in_numbers(ratio: float, lower: float, upper: float) -> str:
    """With two decimals, or as many as it takes to tell the limits apart."""
    decimals = int(np.clip(np.ceil(-np.log10(max(upper - lower, 1e-6))) + 0.5, 2, 6)) if np.isfinite(upper) else 2
    ratio_text, lower_text, upper_text = (
        f"{value:.{decimals}f}" if 0.01 <= value < 1000 else f"{value:.2g}" for value in (ratio, lower, upper)
    )
    return f"{ratio_text} ({lower_text} to {upper_text})"
