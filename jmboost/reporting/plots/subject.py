"""One subject: its markers, their forecasts, and its risk after the landmark."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...prediction.course import Course, MarkerCourse
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._types import AxesLike

_MEASURED: style.Look = {
    "marker": "o",
    "linestyle": "",
    "color": style.INK,
    "markersize": 4,
    "label": "measured",
    "zorder": 3,
}


def plot_subject(course: Course, ax: AxesLike | None) -> Figure:
    """A panel for each marker above one for the risk. Given a single panel, the risk gets its right axis."""
    if style.count_of(ax) == 1 and len(course.markers) == 1:
        drawn = style.canvas(ax)
        drawn.panels.append(drawn.panels[0].twinx())
        drawn.panels[1].spines["top"].set_visible(False)
        drawn.panels[1].tick_params(labelsize=style.SMALL)
    else:
        count = len(course.markers) + 1
        drawn = style.canvas(ax, count, columns=1, size=(5.6, 2.1 if count == 2 else 1.6))

    for panel, marker in zip(drawn.panels, course.markers, strict=False):
        (_draw_levels if marker.levels else _draw_marker)(panel, marker)
        style.label(panel, course.time_name, marker.name)
    _draw_risk(drawn.panels[-1], course)
    for panel in drawn.panels:
        panel.axvline(course.future[0], color=style.GUIDE, linestyle=":", linewidth=1)
    drawn.panels[-1].lines[-1].set_label("landmark")
    style.label(drawn.panels[0], course.time_name, course.markers[0].name, course.title)
    _align_times(drawn)
    style.legend(drawn, columns=4)
    return drawn.figure


def _draw_marker(panel: Axes, marker: MarkerCourse) -> None:
    colour = style.COLOURS[0]
    estimate, lower, upper = marker.fitted[:, 0]
    times = marker.times
    is_past = marker.is_past
    if marker.is_curve:
        panel.plot(times[is_past], estimate[is_past], color=colour, linewidth=1.6, label="fitted")
    else:
        panel.plot(times, estimate, "_", color=colour, markersize=11, markeredgewidth=1.6, label="fitted")
    rows = marker.sides == 0
    panel.plot(marker.visits[rows], marker.values[rows], **_MEASURED)
    for side in np.unique(marker.sides[~rows]).astype(int):
        rows, look = marker.sides == side, style.censored(side, style.INK)
        panel.plot(marker.visits[rows], marker.values[rows], **look, label=style.CENSORED[side], zorder=3)
    if marker.is_curve:
        ahead = slice(is_past.sum() - 1, None)
        panel.plot(times[ahead], estimate[ahead], color=colour, linewidth=1.6, linestyle="--", label="forecast")
        style.band(panel, times, lower, upper, colour, label="95% limits")
    else:
        panel.vlines(times, lower, upper, color=colour, alpha=0.25, linewidth=6, label="95% limits")
    if marker.is_probability:
        panel.set_ylim(-0.06, 1.06)


def _draw_levels(panel: Axes, marker: MarkerCourse) -> None:
    """The levels' probabilities, stacked from the lowest. A measurement stands in the middle of its level."""
    times, bottom = marker.times, np.zeros(len(marker.times))
    heights = np.empty(len(marker.visits))
    for (label, levels), colour in zip(marker.levels.items(), style.level_colours(len(marker.levels)), strict=True):
        probability, look = marker.fitted[0, levels].sum(axis=0), {"color": colour, "label": style.text(label)}
        if marker.is_curve:
            panel.fill_between(times, bottom, bottom + probability, linewidth=0, **look)
        else:
            panel.vlines(times, bottom, bottom + probability, linewidth=9, **look)
        if (rows := np.isin(marker.values, levels)).any():
            heights[rows] = np.interp(marker.visits[rows], times, bottom + probability / 2)
        bottom = bottom + probability
    dots: style.Look = _MEASURED | {"markersize": 5.5, "markeredgecolor": "white"}
    panel.plot(marker.visits, heights, **dots, clip_on=False)
    panel.set_ylim(0, 1)


def _draw_risk(panel: Axes, course: Course) -> None:
    """Survival for one cause, and else the cumulative incidence of each."""
    if len(course.causes) > 1 or course.can_pass_events:
        curves = {style.text(cause): course.risks[:, 1 + c] for c, cause in enumerate(course.causes or ["event"])}
        scale = "chance of at least one more" if course.can_pass_events else "cumulative incidence"
    else:
        scale = "probability of no event"
        curves = {"event-free": 1 - course.risks[:, 0]}
    for c, (name, (estimate, *limits)) in enumerate(curves.items()):
        line = style.series(c) | {"color": style.series(c + 1)["color"]}
        if c == 1:
            line["linestyle"] = "-."  # plain dashes stand for the marker's forecast
        panel.plot(course.future, estimate, **line, label=name)
        style.band(panel, course.future, limits[0], limits[1], line["color"])
    panel.set_ylim(0, 1.02 if len(curves) == 1 else None)
    style.label(panel, course.time_name, scale)


def _align_times(drawn: style.Canvas) -> None:
    ends = [end for panel in drawn.panels for end in panel.get_xlim()]
    for panel in drawn.panels:
        panel.set_xlim(min(ends), max(ends))
    if drawn.is_ours:
        for panel in drawn.panels[:-1]:
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
        drawn.figure.align_ylabels()
