"""The effects of terms: the curve of a smooth or time-varying one, and a forest plot of hazard ratios."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._types import FloatArray
from ...prediction.effect_curves import Effect
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._types import AxesLike

_MOST_TICKS = 400  # of the rug; more values are shown by as many quantiles
_WIDEST = 1e3  # limits beyond this ratio, or its inverse, run off the axis and do not squeeze the other rows


def plot_effects(effects: list[Effect], ax: AxesLike | None) -> Figure:
    drawn = style.canvas(ax, len(effects), columns=2 if len(effects) == 4 else 3)
    for panel, effect in zip(drawn.panels, effects, strict=True):
        _draw_effect(panel, effect)
    style.legend(drawn)
    return drawn.figure


def _draw_effect(panel: Axes, effect: Effect) -> None:
    order = np.argsort(effect.grid)
    for j, (contrast, values) in enumerate(effect.curves.items()):
        estimate, *limits = np.exp(values[:, order].clip(-50, 50)) if effect.ratio else values[:, order]
        line = style.series(j)
        panel.plot(effect.grid[order], estimate, **line, label=style.text(contrast or "estimate"))
        if limits:
            style.band(panel, effect.grid[order], limits[0], limits[1], line["color"], label="95% limits")

    no_effect = 1.0 if effect.ratio else 0.0
    panel.axhline(no_effect, **style.GUIDE_LINE)
    if effect.reference is not None:
        name = style.text(f"reference: {effect.variable} = {effect.reference:.4g}")
        panel.plot(effect.reference, no_effect, "D", color=style.INK, markersize=5, label=name)
    rug = _rug(effect.seen, effect.grid)
    look: style.Look = {"color": style.INK, "alpha": 0.35, "markersize": 6, "markeredgewidth": 0.6}
    panel.plot(rug, np.full(len(rug), 0.015), "|", transform=panel.get_xaxis_transform(), **look)
    panel.margins(x=0.02, y=0.08)
    if effect.ratio:
        style.ratio_axis(panel, "y")
    title = f"{effect.term} in {effect.part}" + (f", at {effect.condition}" if effect.condition else "")
    style.label(panel, effect.variable, effect.scale, title)


def _rug(seen: FloatArray, grid: FloatArray) -> FloatArray:
    seen = seen[(seen >= grid.min()) & (seen <= grid.max())]
    if len(seen) > _MOST_TICKS:
        seen = np.quantile(seen, np.linspace(0, 1, _MOST_TICKS), method="nearest")
    return seen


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
