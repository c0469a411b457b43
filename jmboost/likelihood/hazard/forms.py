"""The forms in which a marker's shared predictor m enters the hazard.

value  m(t)        slope  m'(t)        area  the integral of m from 0 to t        lag  m(max(t - lag, 0))
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from .pieces import Pieces, Spans

FormKind = Literal["value", "slope", "area"]
FORMS: tuple[FormKind, ...] = ("value", "slope", "area")

# Functions of time (p, m), from m subjects, their times, and the times at which to look their start-stop rows up.
Curves = Callable[[IndexArray, FloatArray, FloatArray], FloatArray]

_WIDTH = 2e-5  # of a difference, as a share of the horizon: near the cube root of the rounding error, which is best
_AREA_STEPS = 24  # per horizon, at least; three Gauss points on such a step integrate a spline to about 1e-7


class FormUnits(NamedTuple):
    """What a form does to units and constants. Its value on the constant function 1 is level + trend t."""

    time_power: int  # its unit is that of the marker, times that of time to this power
    level: float
    trend: float

    def of_one(self, times: FloatArray) -> FloatArray:
        """The form of the constant function 1 at these times."""
        return self.level + self.trend * times


UNITS: dict[FormKind, FormUnits] = {
    "value": FormUnits(time_power=0, level=1.0, trend=0.0),
    "slope": FormUnits(time_power=-1, level=0.0, trend=0.0),
    "area": FormUnits(time_power=1, level=0.0, trend=1.0),
}


class Form(NamedTuple):
    """A lag is a form of the kind "value"."""

    kind: FormKind
    lag: float = 0.0

    @property
    def name(self) -> str:
        return f"lag({self.kind}, {self.lag:.12g})" if self.lag else self.kind


VALUE = Form("value")


def apply_forms(
    forms: Sequence[Form], curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces
) -> FloatArray:
    """The forms of any functions of time, (p, F, m). The m times are positive, and sorted by subject and time."""
    by_kind = {"value": _value, "slope": _slope, "area": _area}
    return np.stack([by_kind[kind](curves, subject, _lagged(times, lag, pieces), pieces) for kind, lag in forms], 1)


def _lagged(times: FloatArray, lag: float, pieces: Pieces) -> FloatArray:
    """t - lag, or 0 before that. It is rounded down, so that 3.3 - 1 is still in a row that stops at 2.3."""
    return np.maximum(times * (1 - 1e-13) - lag, pieces.floor) if lag else times


def _value(curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces) -> FloatArray:
    return curves(subject, pieces.from_left(subject, times), times)


def _slope(curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces) -> FloatArray:
    """(f(start + width) - f(start)) / width, centred on each time as far as its piece allows, within its row."""
    first, last = pieces.around(subject, times)
    first = np.maximum(first, times / 2)  # away from 0, where log(t) and sqrt(t) end
    width = np.clip(last - first, pieces.floor, _WIDTH * pieces.horizon)
    start = np.maximum(np.minimum(times - width / 2, last - width), first)
    return (curves(subject, start + width, times) - curves(subject, start, times)) / width


def _area(curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces) -> FloatArray:
    """Gauss-Legendre from each time or edge to the next, summed up within each subject."""
    is_first = np.diff(subject, prepend=-1) != 0
    steps, time_of_step = Spans(subject, np.where(is_first, 0.0, np.roll(times, 1)), times).cut(pieces.edges)
    if any(map(len, pieces.breakpoints)):  # otherwise all functions are straight lines
        steps, part_of = steps.at_most(pieces.horizon / _AREA_STEPS)
        time_of_step = time_of_step[part_of]

    half = (steps.stop - steps.start) / 2
    points, weights = np.polynomial.legendre.leggauss(3)
    values = [curves(steps.subject, at, at) for at in steps.start + half * (1 + points[:, None])]
    total = np.cumsum(np.tensordot(weights, values, 1) * half, axis=1)
    total = total[:, np.searchsorted(time_of_step, np.arange(len(times)), side="right") - 1]

    of_earlier_subjects = np.pad(total[:, :-1], ((0, 0), (1, 0)))[:, is_first]
    return total - of_earlier_subjects[:, np.cumsum(is_first) - 1]
