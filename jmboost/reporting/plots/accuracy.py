"""The accuracy of risks: observed against predicted risk, and the time-dependent ROC curve."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...prediction.accuracy import Calibration, Estimate, Roc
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


def plot_roc(curve: Roc, auc: Estimate, title: str, ax: AxesLike | None) -> Figure:
    """A further curve in the same axes gets the next line, so that models can be compared."""
    drawn = style.canvas(ax, size=(4.0, 4.1))
    (panel,) = drawn.panels
    earlier = sum(str(line.get_label()).startswith("AUC") for line in panel.lines)
    lower, upper = auc.limits()
    name = f"AUC {auc.value:.2f} (95% limits {lower:.2f} to {upper:.2f})"
    panel.plot(curve.false_positive, curve.true_positive, **style.series(earlier), label=name, clip_on=False)
    panel.plot([0, 1], [0, 1], **style.GUIDE_LINE)
    panel.set(xlim=(0, 1), ylim=(0, 1))
    style.label(panel, "1 \N{MINUS SIGN} specificity", "sensitivity", title)
    panel.legend(loc="lower right", **style.LEGEND)
    return drawn.figure
