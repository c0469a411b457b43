"""The model against the data: the markers' means, survival or incidence, calibration, and the ROC curve."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...prediction.accuracy import Calibration, Estimate, Roc
from ...prediction.agreement import Agreement, GroupAgreement, MarkerMeans
from . import style

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._types import AxesLike

_MOST_BANDS = 3  # more of them hide each other


def plot_fit(found: Agreement, ax: AxesLike | None) -> Figure:
    """A panel for each marker or level, then one for survival or one for each cause. A group keeps its colour."""
    count = len(found.markers) + len(found.ends_follow_up)
    drawn = style.canvas(ax, count, columns=2 if count == 4 else 3, size=(3.6, 3.0))
    for k, (panel, marker) in enumerate(zip(drawn.panels, found.markers, strict=False)):
        # The groups stand a little apart, lest their limits hide each other.
        times = np.concatenate([group.markers[k].observed.x for group in found.groups])
        apart = 0.01 * np.ptp(times) if len(times) else 0.0
        for j, group in enumerate(found.groups):
            _draw_means(panel, group.markers[k], j, apart * (j - (len(found.groups) - 1) / 2))
        if marker.is_share:
            panel.set_ylim(*np.clip(panel.get_ylim(), -0.02, 1.02))
        style.label(panel, found.time_name, marker.scale, marker.title)
    for c, panel in enumerate(drawn.panels[len(found.markers) :]):
        (_draw_risks if found.ends_follow_up[c] else _draw_counts)(panel, found, c)
    style.legend(drawn, _legend_entries(found), columns=5)
    return drawn.figure


def _draw_means(panel: Axes, means: MarkerMeans, number: int, shift: float) -> None:
    observed = means.observed._replace(x=means.observed.x + shift)
    line = style.series(number)
    panel.plot(observed.x, means.fitted, **line, marker="_" if len(observed.x) == 1 else "")
    panel.plot(observed.x, observed.mean, **style.symbols(number), linestyle="", markerfacecolor="white", zorder=3)
    panel.vlines(observed.x, observed.lower, observed.upper, color=line["color"], linewidth=0.8)
    for side, (times, limits) in means.limits.items():
        panel.plot(times + shift, limits, **style.censored(side, line["color"]))


def _draw_risks(panel: Axes, found: Agreement, cause: int) -> None:
    has_causes = len(found.causes) > 1
    for j, group in enumerate(found.groups):
        _draw_risk(panel, group, 1 + cause if has_causes else 0, j, len(found.groups) <= _MOST_BANDS)
    panel.set_ylim(0, None if has_causes else 1.02)
    scale = "cumulative incidence" if has_causes else "probability of no event"
    style.label(panel, found.time_name, scale, found.causes[cause] if has_causes else "survival")


def _draw_counts(panel: Axes, found: Agreement, cause: int) -> None:
    """For an event that does not end follow-up."""
    for j, group in enumerate(found.groups):
        assert group.counts is not None
        (times, counts), line = group.counts, style.series(j)
        steps = np.pad(np.append(0.0, counts[cause]), (0, 1), mode="edge")
        panel.plot(group.times, group.risk[1 + cause], **line, zorder=3)
        times = np.concatenate([group.times[:1], times, group.times[-1:]])
        panel.step(times, steps, where="post", color=line["color"], linewidth=0.7)
    panel.set_ylim(0, None)
    style.label(panel, found.time_name, "mean number of events", found.causes[cause] if found.causes else "events")


def _draw_risk(panel: Axes, group: GroupAgreement, row: int, number: int, has_band: bool) -> None:
    """``row`` is 0 for any event, which is drawn as survival, and else the cause."""
    observed, line = group.observed, style.series(number)
    panel.plot(group.times, group.risk[row] if row else 1 - group.risk[row], **line, zorder=3)
    if observed is None:
        return
    # The steps start at no risk, and run on to the group's last follow-up.
    times = np.concatenate([group.times[:1], observed.times, group.times[-1:]])
    steps = np.pad([observed.risk[row], observed.lower[row], observed.upper[row]], [(0, 0), (1, 0)])
    steps = np.pad(steps if row else 1 - steps, [(0, 0), (0, 1)], mode="edge")
    panel.step(times, steps[0], where="post", color=line["color"], linewidth=0.7)
    if has_band:
        style.band(panel, times, steps[1], steps[2], line["color"], step="post").set_alpha(0.12)


def _legend_entries(found: Agreement) -> dict[str, Artist]:
    from matplotlib.lines import Line2D

    colour = style.INK if len(found.groups) > 1 else style.COLOURS[0]
    estimate = "Aalen-Johansen" if len(found.causes) > 1 else "Kaplan-Meier"
    estimate = estimate if found.ends_follow_up.all() else "observed"
    entries: dict[str, Artist] = {
        "model": Line2D([], [], color=colour, linewidth=1.6),
        "observed mean, 95% limits": Line2D([], [], color=colour, marker="o", markerfacecolor="white", linestyle=""),
    }
    for side in sorted({side for marker in found.markers for side in marker.limits}):
        entries[f"some {style.CENSORED[side]}, drawn from the model"] = Line2D([], [], **style.censored(side, colour))
    if found.groups[0].observed is None:
        entries[style.MODEL_ONLY] = Line2D([], [], linestyle="")
    else:
        entries[estimate] = Line2D([], [], color=colour, linewidth=0.7)
    for j, group in enumerate(found.groups):
        if group.name:
            look = style.series(j) | style.symbols(j)
            entries[style.text(group.name)] = Line2D([], [], **look, markerfacecolor="white")
    return entries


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
