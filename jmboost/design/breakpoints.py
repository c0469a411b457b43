"""Find the breakpoints of functions of time, their jumps and kinks, from their values alone.

On a grid, the fourth difference of five neighbouring values says how badly the cubic through four of them predicts
the fifth. A step of the grid holds a breakpoint if the predictions across it fail from both sides, while those next to
it hold. Such a step gets a finer grid of its own, and so on. What is merely curved drops out on the way.
"""

from __future__ import annotations

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..formulas.term import Term
from ..likelihood.hazard.forms import Curves
from ..likelihood.hazard.pieces import FLOOR, Edges, Spans
from ..likelihood.ragged import in_blocks

# Both are prime, so that a breakpoint at a round share of the follow-up is never on a point of a grid.
_FIRST_STEPS = 509
_FINER_STEPS = 17
_REFINEMENTS = 7  # they locate a jump to 1e-11 of the follow-up
_LEAST_REFINEMENTS = 2  # after which the knot of a cubic spline has dropped out, and a kink has not
_ROUNDING = 1e-11  # of a fourth difference, against the largest value
_MARGIN = 4  # further points on each side of a grid
_BLOCK_POINTS = 200_000


def has_own_clock(term: Term, time: str) -> bool:
    """Whether one factor of a term holds both the time and another column, as ``I(year > switch)`` does."""
    if time not in term.variables or len(term.variables) == 1:
        return False
    return any(time in names and len(names) > 1 for names in map(term.variables_in, term.factors))


def _clock(spans: Spans, u: FloatArray) -> FloatArray:
    """The times at the positions u (spans, points), from 0 at the start to 1 at the stop.

    Beyond these the clock turns back smoothly, so that a grid's margin needs no time outside the span.
    """
    times = spans.start[:, None] + (spans.stop - spans.start)[:, None] * np.sin(np.pi / 2 * u) ** 2
    return np.maximum(times, FLOOR * spans.stop[:, None])


def _on_grid(curves: Curves, spans: Spans, left: FloatArray, width: float, steps: int) -> FloatArray:
    """The functions on ``steps`` steps of this width from each ``left``, and in the margins, (p, spans, points)."""
    times = _clock(spans, left[:, None] + width * np.arange(-_MARGIN, steps + _MARGIN + 1))
    values = curves(np.repeat(spans.subject, times.shape[1]), times.ravel(), times.ravel())
    return values.reshape(len(values), *times.shape)


def _holds_breakpoint(values: FloatArray, size: FloatArray, or_is_near: bool = False) -> Mask:
    """For each step of the grids, (spans, steps); ``size`` (p, spans) is that of the functions.

    On a coarse grid the curvature can hide a kink at the very end of its step, but not from the steps near it.
    """
    failure = np.abs(np.diff(values, 4, axis=2))
    across = np.minimum(failure[..., 1:-4], failure[..., 4:-1])
    if or_is_near:
        across = np.maximum(failure[..., 2:-3], failure[..., 3:-2])
    beside = np.minimum(failure[..., :-5], failure[..., 5:])
    return (across > 10 * beside + _ROUNDING * size[..., None]).any(axis=0)


def _breakpoints_of_block(curves: Curves, spans: Spans, steps: int) -> tuple[IndexArray, FloatArray]:
    width, found = 1 / steps, []
    values = _on_grid(curves, spans, np.zeros(len(spans.subject)), width, steps)
    size = np.abs(values[..., _MARGIN + 1 :]).max(axis=2)
    span, step = np.nonzero(_holds_breakpoint(values, size, or_is_near=True))
    left = step.astype(float) * width
    for refinement in range(_REFINEMENTS):
        values = _on_grid(curves, spans.take(span), left, width / _FINER_STEPS, _FINER_STEPS)
        holds = _holds_breakpoint(values, size[:, span])
        if refinement >= _LEAST_REFINEMENTS:  # a kink that is lost in rounding is located as well as it can be
            has_vanished = ~holds.any(axis=1)
            found.append((span[has_vanished], left[has_vanished] + width / 2))
        cell, step = np.nonzero(holds)
        width = width / _FINER_STEPS
        span, left = span[cell], left[cell] + step * width
    found.append((span, left + width / 2))
    span, u = (np.concatenate(part) for part in zip(*found, strict=True))
    is_inside = (u > 1e-4) & (u < 1 - 1e-6)  # at 0, log(t) and sqrt(t) look like breakpoints
    return spans.subject[span[is_inside]], _clock(spans.take(span[is_inside]), u[is_inside, None])[:, 0]


def find_breakpoints(curves: Curves, spans: Spans, steps: int = _FIRST_STEPS) -> Edges:
    """The breakpoints within each span. Two jumps that undo each other within one of the first steps are not seen."""
    blocks = in_blocks(np.flatnonzero(spans.start < spans.stop), _BLOCK_POINTS // steps)
    found = [_breakpoints_of_block(curves, spans.take(block), steps) for block in blocks]
    if not found:
        return Edges(np.empty(0), np.empty(0, dtype=np.intp))
    return Edges.by_subject(*(np.concatenate(part) for part in zip(*found, strict=True)))
