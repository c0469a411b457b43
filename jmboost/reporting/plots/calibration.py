"""Observed against predicted risk."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...prediction.accuracy import Calibration
from . import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..._types import AxesLike


def plot_calibration(groups: Calibration, title: str, ax: AxesLike | None) -> Figure:
    drawn = style.canvas(ax, size=(4.0, 4.1))
    (panel,) = drawn.panels
    top = min(1.0, 1.1 * max(groups.predicted.max(), groups.upper.max()))
    panel.plot([0, top], [0, top], **style.GUIDE_LINE, label="perfect calibration")
    smallest, largest = groups.size.min(), groups.size.max()
    sizes = f"n = {smallest}" if smallest == largest else f"n = {smallest} to {largest}"
    bars = groups.observed - groups.lower, groups.upper - groups.observed
    panel.errorbar(
        groups.predicted,
        groups.observed,
        bars,
        **style.symbols(0),
        linestyle="",
        elinewidth=1,
        capsize=2,
        clip_on=False,
        label=f"{len(groups.size)} group{'s' * (len(groups.size) > 1)} ({sizes}), 95% limits",
    )
    panel.set(xlim=(0, top), ylim=(0, top))
    style.label(panel, "predicted risk", "observed risk", title)
    panel.legend(loc="best", **style.LEGEND)
    return drawn.figure
