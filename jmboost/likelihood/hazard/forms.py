"""The forms in which a marker's shared predictor m enters the hazard.

value    m(t), or with a lag m(max(t - lag, 0))
slope    m'(t)
change   m(t) - m(max(t - lag, 0))
area     the integral of m from s to t, where s is the latest of 0, t - lag if it has a lag, and the entry if asked
average  that area divided by t - s
random   one of the random effects in m
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from .pieces import Pieces, Spans

FormKind = Literal["value", "slope", "area", "change", "average", "random"]
FORMS: tuple[FormKind, ...] = ("value", "slope", "area", "change", "average", "random")

# Functions of time (p, m), from m subjects, their times, and the times at which to look their start-stop rows up.
Curves = Callable[[IndexArray, FloatArray, FloatArray], FloatArray]

_WIDTH = 2e-5  # of a difference, as a share of the horizon: near the cube root of the rounding error, which is best
_AREA_STEPS = 24  # per horizon, at least; three Gauss points on such a step integrate a spline to about 1e-7
_SHORTEST_AVERAGE = 1e-5  # of the horizon; a shorter area, divided by its length, would show its rounding error


class FormUnits(NamedTuple):
    """What a form does to units and constants. On the constant function 1 it is level + trend (t - s)."""

    kind: FormKind
    time_power: int  # its unit is that of the marker, times that of time to this power
    level: float
    trend: float
    effect: int | None = None  # the random effect that it is, whose unit it has
    window: float = math.inf  # of a change or an area, to which its size is proportional

    def of_one(self, lengths: FloatArray) -> FloatArray:
        """The form of the constant function 1, where the time under an area has these lengths t - s."""
        return self.level + self.trend * lengths


UNITS: dict[FormKind, FormUnits] = {
    "value": FormUnits("value", time_power=0, level=1.0, trend=0.0),
    "slope": FormUnits("slope", time_power=-1, level=0.0, trend=0.0),
    "area": FormUnits("area", time_power=1, level=0.0, trend=1.0),
    "change": FormUnits("change", time_power=0, level=0.0, trend=0.0),
    "average": FormUnits("average", time_power=0, level=1.0, trend=0.0),
    "random": FormUnits("random", time_power=0, level=0.0, trend=0.0),
}


class Form(NamedTuple):
    """A lag is a form of the kind "value". The lag of an area or an average is its window."""

    kind: FormKind
    lag: float = 0.0
    since_entry: bool = False
    effect: str = ""  # the label of the random effect; empty for all of them, until their columns are known

    @property
    def name(self) -> str:
        if self.is_integral:
            arguments = [f"window={self.lag:.12g}"] * bool(self.lag) + ['since="entry"'] * self.since_entry
            return f"{self.kind}({', '.join(arguments)})" if arguments else self.kind
        if self.lag:
            return f"{'lag' if self.kind == 'value' else self.kind}(value, {self.lag:.12g})"
        return f"{self.kind}({self.effect})" if self.effect else self.kind

    @property
    def is_integral(self) -> bool:
        return self.kind in ("area", "average")

    @property
    def before_entry(self) -> float:
        """How long before a subject's entry the form reads the marker, if time 0 does not come first."""
        if self.since_entry:
            return 0.0
        return self.lag or (math.inf if self.is_integral else 0.0)

    def units(self, effects: Sequence[str]) -> FormUnits:
        """``effects`` are the labels of the marker's random effects."""
        effect = effects.index(self.effect) if self.effect else None
        window = self.lag if self.lag and self.kind in ("change", "area") else math.inf
        return UNITS[self.kind]._replace(effect=effect, window=window)

    def start(self, subject: IndexArray, times: FloatArray, pieces: Pieces) -> FloatArray:
        """The time s at which an area up to each time starts. Before the entry, one since the entry is empty."""
        start = np.maximum(times - (self.lag or math.inf), pieces.floor)
        if self.since_entry and pieces.entry is not None:
            start = np.maximum(start, pieces.entry[subject])
        return np.minimum(start, times)


VALUE = Form("value")


def apply_forms(
    forms: Sequence[Form], curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces
) -> FloatArray:
    """The forms of any functions of time, (p, F, m). The m times are positive, and sorted by subject and time.

    The functions count as fixed terms, which have no part in a random effect.
    """
    by_kind = {"value": _value, "slope": _slope, "area": _area, "change": _change, "average": _average, "random": _zero}
    return np.stack([by_kind[form.kind](form, curves, subject, times, pieces) for form in forms], 1)


def _value(form: Form, curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces) -> FloatArray:
    if form.lag:  # t - lag is rounded down, so that 3.3 - 1 is still in a row that stops at 2.3
        times = np.maximum(times * (1 - 1e-13) - form.lag, pieces.floor)
    return curves(subject, pieces.from_left(subject, times), times)


def _change(form: Form, curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces) -> FloatArray:
    return _value(VALUE, curves, subject, times, pieces) - _value(form, curves, subject, times, pieces)


def _zero(form: Form, curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces) -> FloatArray:
    return np.zeros((len(curves(subject[:1], times[:1], times[:1])), len(times)))


def _slope(form: Form, curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces) -> FloatArray:
    """(f(start + width) - f(start)) / width, centred on each time as far as its piece allows, within its row."""
    first, last = pieces.around(subject, times)
    first = np.maximum(first, times / 2)  # away from 0, where log(t) and sqrt(t) end
    width = np.clip(last - first, pieces.floor, _WIDTH * pieces.horizon)
    start = np.maximum(np.minimum(times - width / 2, last - width), first)
    return (curves(subject, start + width, times) - curves(subject, start, times)) / width


def _area(form: Form, curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces) -> FloatArray:
    """The difference of one running integral between the two ends."""
    if not form.lag and not form.since_entry:
        return _running_integral(curves, subject, times, pieces, from_zero=True)
    subjects, ends = np.tile(subject, 2), np.append(form.start(subject, times, pieces), times)
    distinct, place = np.unique(subjects + 1j * ends, return_inverse=True)  # sorted by subject, then by time
    integral = _running_integral(curves, distinct.real.astype(np.intp), distinct.imag, pieces, from_zero=False)
    return integral[:, place[len(times) :]] - integral[:, place[: len(times)]]


def _average(form: Form, curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces) -> FloatArray:
    """Over a very short time it is the value in the middle."""
    length = times - form.start(subject, times, pieces)
    is_short = length < _SHORTEST_AVERAGE * pieces.horizon
    out = _area(form, curves, subject, times, pieces) / np.where(is_short, 1.0, length)
    if is_short.any():
        out[:, is_short] = _value(VALUE, curves, subject[is_short], (times - length / 2)[is_short], pieces)
    return out


def _running_integral(
    curves: Curves, subject: IndexArray, times: FloatArray, pieces: Pieces, from_zero: bool
) -> FloatArray:
    """Gauss-Legendre from each time or edge to the next, summed up from 0 or from each subject's first time."""
    is_first = np.diff(subject, prepend=-1) != 0
    previous = np.where(is_first, 0.0 if from_zero else times, np.roll(times, 1))
    steps, time_of_step = Spans(subject, previous, times).cut(pieces.edges)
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
