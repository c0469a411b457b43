"""The probabilities of ``select()``, with the sets marked."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...fitting.select import ModelAverage
from ...selection.averaging.findings import TermSet
from ..findings import findings, set_numbers
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._types import AxesLike

_LEAST_ROWS, _MOST_ROWS = 15, 40
_LEAST_OTHERS = 3  # terms that are no finding, which show how clear the cut is
_LONGEST_NAME = 60


def _shown_terms(average: ModelAverage) -> tuple[list[int], str]:
    """The findings and then the likeliest other terms; and a title that says what is left out."""
    found, total = [j for group in findings(average) for j in group], len(average.ranked)
    is_finding = average.is_selected | (set_numbers(average) > 0)
    others = average.ranked[~is_finding[average.ranked]][: max(_LEAST_ROWS - len(found), _LEAST_OTHERS)]
    shown = [*found, *others.tolist()][:_MOST_ROWS]
    title = f"{len(shown)} of {total:,} terms" if len(shown) < total else ""
    if len(found) > _MOST_ROWS:
        title += f"; {average.is_selected.sum():,} are selected"
    return shown, title


def _name(label: tuple[str, str]) -> str:
    """A long name loses its middle, since its end often tells it from its neighbours."""
    name, half = ": ".join(label), _LONGEST_NAME // 2
    return style.text(name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[-half:]}")


def _draw_set(panel: Axes, number: int, found: TermSet, rows: list[int]) -> None:
    """A bracket around the set's rows, at its probability."""
    x, top, bottom = found.probability, rows[0] - 0.35, rows[-1] + 0.35
    look = {"color": style.COLOURS[1], "linewidth": 1.4, "label": "a set: one or more is real"}
    panel.plot([x - 0.02, x, x, x - 0.02], [top, top, bottom, bottom], **look)  # type: ignore[arg-type]
    cut = f"\n{len(found.terms)} terms" if len(rows) < len(found.terms) else ""
    panel.text(1.03, (top + bottom) / 2, f"set {number}{cut}", va="center", fontsize=style.SMALL)


def plot_probabilities(average: ModelAverage, ax: AxesLike | None) -> Figure:
    shown, title = _shown_terms(average)
    names = [_name(average.fit.encoding.catalogue.labels[j]) for j in shown]
    drawn = style.canvas(ax, size=(3.9 + 0.065 * max(map(len, names)), 1.1 + 0.19 * len(shown)))
    (panel,) = drawn.panels
    probability, is_selected = average.inclusion.probability[shown], average.is_selected[shown]
    kinds = {
        f"selected at fdr = {average.fdr:g}": (is_selected, style.COLOURS[0]),
        "not selected": (~is_selected, style.FAINT),
    }
    for label, (is_of_kind, colour) in kinds.items():
        if is_of_kind.any():
            panel.barh(np.flatnonzero(is_of_kind), probability[is_of_kind], 0.7, color=colour, label=label)
    numbers = set_numbers(average)[shown]
    for number, found in enumerate(average.sets, 1):
        if len(found.terms) > 1 and (rows := np.flatnonzero(numbers == number).tolist()):
            _draw_set(panel, number, found, rows)
    panel.set_yticks(np.arange(len(shown)), names)
    panel.set(xlim=(0, 1.02), ylim=(len(shown) - 0.4, -0.6))
    style.label(panel, "probability that the effect is not 0", "", title)
    style.legend(drawn)
    return drawn.figure
