"""The data against studies that are drawn from the fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...prediction.predictive_check import STUDIES, Comparison
from .style import COLOURS, INK, band, canvas, label, legend, series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..._types import AxesLike


def plot_predictive_check(comparisons: Sequence[Comparison], ax: AxesLike | None) -> Figure:
    drawn = canvas(ax, len(comparisons), columns=3 if len(comparisons) <= 6 else 4, size=(3.0, 2.5))
    for panel, (title, x_label, y_label, x, observed, simulated) in zip(drawn.panels, comparisons, strict=True):
        known = ~np.isnan(simulated).all(axis=0)
        lower, median, upper = np.nanquantile(simulated[:, known], [0, 0.5, 1], axis=0).reshape(3, -1)
        panel.plot(x, observed, "o-", color=INK, linewidth=0.9, markersize=3.5, zorder=3, label="data")
        panel.plot(x[known], median, **series(0), label="model: median")
        band(panel, x[known], lower, upper, COLOURS[0], label=f"range of {STUDIES} simulated studies")
        if y_label != "mean":
            panel.set_ylim(bottom=0)
        label(panel, x_label, y_label, title)
    legend(drawn)
    return drawn.figure
