"""How boosting selects: the coefficients' paths, the held-out log-likelihood, and the selection frequencies."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..._types import FloatArray
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._types import AxesLike

_MOST_NAMED = 10
_LEAST_SHOWN = 20


class TermPath(NamedTuple):
    """A term that is not 0 throughout."""

    part: str
    term: str
    values: FloatArray  # (iterations, the term's columns)


def plot_paths(paths: list[TermPath], parts: list[str], stop: int, ax: AxesLike | None) -> Figure:
    """A panel for each part, or all in the one panel given. A term has the same line in every panel."""
    together = style.count_of(ax) == 1 and len(parts) > 1
    if together:
        paths = [TermPath("", f"{path.part}: {path.term}", path.values) for path in paths]
        parts = [""]
    drawn = style.canvas(ax, len(parts), columns=2 if len(parts) == 4 else 3)
    named = _named_terms(paths, parts)
    for panel, part in zip(drawn.panels, parts, strict=True):
        _draw_part(panel, [path for path in paths if path.part == part], named)
        style.label(panel, "iteration", "coefficient", part)
        panel.set_xlim(0, max(stop, 1))
        panel.locator_params(axis="x", integer=True, nbins=6)
    if named:
        _draw_legend(drawn, named, len({path.term for path in paths}))
    return drawn.figure


def _draw_legend(drawn: style.Canvas, named: list[str], terms: int) -> None:
    """To the right of the panels, where it hides no curve."""
    lines, names = style.labelled(drawn.panels), [style.text(term) for term in named]
    handles = [lines[name] for name in names]
    wrapped = [style.text(term, 32) for term in named]
    title = f"{len(named)} of {terms} terms" if terms > len(named) else None
    look = style.LEGEND | {"title": title, "title_fontsize": style.SMALL}
    if drawn.is_ours:
        width, height = drawn.figure.get_size_inches()
        drawn.figure.set_size_inches(width + 0.6 + 0.065 * min(max(map(len, names)), 32), height)
    if drawn.is_ours and len(drawn.panels) > 1:
        drawn.figure.legend(handles, wrapped, loc="outside right center", **look)
    else:
        drawn.panels[-1].legend(handles, wrapped, loc="center left", bbox_to_anchor=(1, 0.5), **look)


def _named_terms(paths: list[TermPath], parts: list[str]) -> list[str]:
    """The terms that get a line of their own: the largest of each part, then the second largest, and so on."""
    ranks: list[tuple[int, str]] = []
    for part in parts:
        by_size = sorted((path for path in paths if path.part == part), key=lambda path: -np.abs(path.values[-1]).max())
        ranks += [(rank, path.term) for rank, path in enumerate(by_size)]
    return list(dict.fromkeys(term for _, term in sorted(ranks, key=lambda pair: pair[0])))[:_MOST_NAMED]


def _draw_part(panel: Axes, paths: list[TermPath], named: list[str]) -> None:
    for path in paths:
        if path.term in named:
            first, *_ = panel.plot(path.values, **style.series(named.index(path.term)))
            first.set_label(style.text(path.term))
        else:
            panel.plot(path.values, color=style.FAINT, linewidth=0.7, zorder=1)
    panel.axhline(0, **style.GUIDE_LINE)
    if not paths:
        panel.text(0.5, 0.6, "none selected", ha="center", fontsize=style.SMALL, transform=panel.transAxes)


def plot_tuning(table: pd.DataFrame, by_fold: FloatArray, ax: AxesLike | None) -> Figure:
    """``by_fold`` is (folds, rows of the table). For a triple, each curve is at the best stops of the other two."""
    table = table.reset_index(drop=True)
    names = list(table.columns[:-1])
    together = style.count_of(ax) == 1 and len(names) > 1
    drawn = style.canvas(ax, 1 if together else len(names))
    for j, name in enumerate(names):
        panel = drawn.panels[0 if together else j]
        line = style.series(j if together else 0)
        rows = table.groupby(name)["loglike"].idxmax().to_numpy()
        stops, total = table[name].to_numpy()[rows], table["loglike"].to_numpy()[rows]
        marker = "." if len(stops) <= 20 else ""
        panel.plot(stops, total, **line, marker=marker, label=name if together else "all folds")
        panel.axvline(stops[total.argmax()], color=line["color"] if together else style.INK, linestyle=":", linewidth=1)
        panel.lines[-1].set_label("best stop")
        if len(by_fold) > 1 and not together:
            _draw_folds(panel, stops, total, by_fold[:, rows])
        elif not together:
            panel.lines[-2].set_label("held-out subjects")
        style.label(panel, "stopping iteration", "held-out log-likelihood", name if len(drawn.panels) > 1 else "")
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.locator_params(axis="x", integer=True, nbins=6)
    style.legend(drawn, columns=4)
    return drawn.figure


def _draw_folds(panel: Axes, stops: FloatArray, total: FloatArray, by_fold: FloatArray) -> None:
    """Folds differ far more in their level than in their gain. So each starts where the total does, and its gain
    is scaled to all subjects; the total is then the mean of the folds' curves.
    """
    folds = len(by_fold)
    scaled = total[0] + folds * (by_fold - by_fold[:, :1])
    first, *_ = panel.plot(stops, scaled.T, color=style.FAINT, linewidth=0.6, zorder=1)
    first.set_label("each fold's gain, scaled")
    error = scaled.std(axis=0, ddof=1) / np.sqrt(folds)
    style.band(panel, stops, total - error, total + error, style.COLOURS[0], label="± 1 standard error")


def plot_stability(frequencies: pd.Series, cutoff: float, ax: AxesLike | None) -> Figure:
    """The frequencies are sorted. All that reach the cutoff are shown."""
    shown = frequencies.iloc[: max(_LEAST_SHOWN, int((frequencies >= cutoff).sum()))][::-1]
    names = [style.text(": ".join(label)) for label in shown.index]
    drawn = style.canvas(ax, size=(3.6 + 0.065 * max(map(len, names), default=0), 1.1 + 0.19 * len(shown)))
    (panel,) = drawn.panels
    panel.barh(np.arange(len(shown)), shown, 0.7, color=np.where(shown >= cutoff, style.COLOURS[0], style.FAINT))
    panel.set_yticks(np.arange(len(shown)), names)
    panel.axvline(cutoff, color=style.INK, linestyle=":", linewidth=1, label=f"cutoff {cutoff:.2g}")
    panel.set(xlim=(0, 1.02), ylim=(-0.6, len(shown) - 0.4))
    title = f"The {len(shown)} most frequent of {len(frequencies):,} terms" if len(shown) < len(frequencies) else ""
    style.label(panel, "selection frequency", "", title)
    style.legend(drawn)
    return drawn.figure
