"""The coefficients of a boosted fit against the iteration."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._types import FloatArray
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._types import AxesLike

_MOST_NAMED = 10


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
