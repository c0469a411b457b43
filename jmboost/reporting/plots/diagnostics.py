"""Residual plots of the markers, the random effects and the hazards."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from ..._types import FloatArray
from ...prediction.residuals import Diagnostics, MarkerResiduals, nelson_aalen
from ...prediction.sample import Curve, binned_means
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._types import AxesLike

_SHORT_FORM = 4  # axes, for one marker: without the residuals against time and the random effects


def plot_diagnostics(found: Diagnostics, has_drawn_times: bool, ax: AxesLike | None) -> Figure:
    """Four panels for each marker, then the martingale residuals against each, then the Cox-Snell residuals."""
    is_short = style.count_of(ax) == _SHORT_FORM and len(found.markers) == 1
    count = _SHORT_FORM if is_short else 5 * len(found.markers) + 1
    drawn = style.canvas(ax, count, columns=3 if len(found.markers) == 1 else 4, size=(3.2, 2.7))
    panels = iter(drawn.panels)
    for marker in found.markers:
        _draw_residuals(next(panels), marker.fitted, marker, marker.fitted_name, "by fit")
        if not is_short:
            _draw_residuals(next(panels), marker.times, marker, found.time_name, "over time")
        _draw_normal_quantiles(next(panels), marker)
        if not is_short:
            _draw_random_effects(next(panels), marker)
    for marker in found.markers:
        _draw_martingale(next(panels), marker, found.causes)
    _draw_cox_snell(next(panels), found, has_drawn_times)
    return drawn.figure


def _dots(count: int) -> style.Look:
    """Pale, and paler the more there are, so that a smoother stands out."""
    alpha = float(np.clip(18 / np.sqrt(max(count, 1)), 0.1, 0.7))
    return {"s": 7, "color": "0.55", "alpha": alpha, "linewidths": 0, "rasterized": True}


def _draw_smoother(panel: Axes, groups: Curve, number: int = 0, name: str = "") -> None:
    """The means of groups, with 95% limits."""
    look: style.Look = style.series(number) | style.symbols(number) | {"markersize": 3.5}
    panel.plot(groups.x, groups.mean, **look, label=style.text(name), zorder=3)
    panel.vlines(groups.x, groups.lower, groups.upper, color=look["color"], linewidth=1, zorder=3)


def _draw_residuals(panel: Axes, x: FloatArray, marker: MarkerResiduals, x_name: str, how: str) -> None:
    is_measured, dots = marker.sides == 0, _dots(len(x))
    panel.scatter(x[is_measured], marker.residuals[is_measured], **dots)
    for side in np.unique(marker.sides[~is_measured]):
        look = style.censored(side, style.COLOURS[1])
        look.update(markersize=3, markeredgewidth=0.5, rasterized=True)
        rows, name = marker.sides == side, f"{'below' if side < 0 else 'above'} a limit"
        panel.plot(x[rows], marker.residuals[rows], **look, alpha=dots["alpha"], label=name)
        panel.legend(loc="best", **style.LEGEND | {"handlelength": 0.8})
    _draw_smoother(panel, binned_means(x, marker.residuals, marker.sample))
    panel.axhline(0, **style.GUIDE_LINE)
    style.label(panel, x_name, marker.residual_name, f"{marker.name}: residuals {how}")


def _against_normal(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Normal quantiles, and the sorted values that stand against them."""
    order = np.argsort(values)
    return ndtri((np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()), values[order]


def _mean_and_deviation(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    mean = float(np.average(values, weights=weights))
    return mean, float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def _draw_normal_quantiles(panel: Axes, marker: MarkerResiduals) -> None:
    mean, deviation = _mean_and_deviation(marker.residuals, marker.sample.weight)
    look: style.Look = _dots(0) | {"color": style.COLOURS[0]}
    panel.scatter(*_against_normal(marker.residuals, marker.sample.weight), **look)
    panel.axline((0, mean), slope=deviation, **style.GUIDE_LINE)
    style.label(panel, "normal quantile", marker.residual_name, f"{marker.name}: Q-Q of residuals")


def _draw_random_effects(panel: Axes, marker: MarkerResiduals) -> None:
    for j, (name, effects) in enumerate(marker.effects.items()):
        mean, deviation = _mean_and_deviation(effects, marker.effect_weights)
        points = _against_normal((effects - mean) / (deviation or 1.0), marker.effect_weights)
        look = style.symbols(j)
        look.update(markersize=2.8, markeredgewidth=0.6, markerfacecolor="none" if j else None)
        panel.plot(*points, linestyle="", **look, label=style.text(name, 24))
    panel.axline((0, 0), slope=1, **style.GUIDE_LINE)
    panel.legend(loc="upper left", **style.LEGEND | {"handlelength": 0.8})
    style.label(panel, "normal quantile", "standardised random effect", f"{marker.name}: Q-Q of random effects")


def _draw_martingale(panel: Axes, marker: MarkerResiduals, causes: tuple[str, ...]) -> None:
    first = marker.martingale.marker
    for c, residuals in enumerate(marker.martingale.residual):
        panel.scatter(first, residuals, **_dots(len(first)))
        _draw_smoother(panel, binned_means(first, residuals, marker.martingale.sample), c, causes[c] if causes else "")
    panel.axhline(0, **style.GUIDE_LINE)
    if len(causes) > 1:
        panel.legend(loc="best", **style.LEGEND)
    title = f"{marker.name}: martingale residuals"
    style.label(panel, f"{marker.name} at the first visit", "observed less expected events", title)


def _draw_cox_snell(panel: Axes, found: Diagnostics, has_drawn_times: bool) -> None:
    for c, residuals in enumerate(found.cox_snell):
        steps, line = nelson_aalen(*residuals), style.series(c)
        name = style.text(found.causes[c]) if found.causes else "with 95% limits"
        panel.step(steps.x, steps.mean, where="post", **line, label=name)
        style.band(panel, steps.x, steps.lower, steps.upper, line["color"], step="post")
    panel.axline((0, 0), slope=1, **style.GUIDE_LINE)
    panel.set(xlim=(0, None), ylim=(0, None))
    panel.legend(loc="upper left", **style.LEGEND)
    title = "Cox-Snell residuals" + ", with unseen times drawn from the model" * has_drawn_times
    style.label(panel, "Cox-Snell residual", "Nelson-Aalen cumulative hazard", title)
