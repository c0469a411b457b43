"""Choose the quadrature over time from the way in which the formulas depend on time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray
from ..formulas.factors import UndefinedTermError
from ..formulas.term import Term
from ..formulas.wording import in_formula, quote, shorten
from ..likelihood.hazard.forms import Curves
from ..likelihood.hazard.pieces import Spans
from ..likelihood.hazard.time_rule import TimeRule
from ..tables.table import Table
from .breakpoints import find_breakpoints, has_own_clock
from .encoding import Encoding
from .timeline import Timeline

MAX_BREAKPOINTS = 500  # of one term
_GRID_STEPS = 4099  # a prime, as ``find_breakpoints`` needs
_CURVED_PIECES = 6  # per horizon, where a term is not a straight line in time
_NODES_PER_PIECE = 6


class _Shape(NamedTuple):
    """How a term depends on time."""

    is_curved: bool
    breakpoints: FloatArray  # those that all subjects have; ``Timeline`` finds each subject's own


def choose_rule(encoding: Encoding, table: Table) -> TimeRule:
    """The rule for the encoding's hazard. Of the rule that the encoding holds so far, only the horizon is read."""
    baseline, horizon = encoding.baseline, encoding.baseline.horizon
    first = Timeline(encoding, table, table.end).first_time_needed
    shapes = [
        _shape(encoding, term, table, first) for term in encoding.running_terms if _transforms_time(encoding, term)
    ]
    is_curved = any(shape.is_curved for shape in shapes)
    graded = is_curved or any(of_cause.kind == "weibull" for of_cause in baseline.on_clock("total"))

    knots = [np.empty(0), *(of_cause.graded_knots for of_cause in baseline.on_clock("total"))]
    breaks = np.sort(np.concatenate([*knots, *(shape.breakpoints for shape in shapes)]))
    if not len(breaks) and not is_curved:
        has_area = any(form.kind == "area" for marker in encoding.markers for form in marker.forms)
        return TimeRule(breaks, 14 if has_area else 10, graded, horizon)
    breaks = breaks[np.diff(breaks, prepend=0.0) > 1e-7 * horizon]
    longest = (horizon - baseline.origin) / (_CURVED_PIECES if is_curved else 2)
    rule = TimeRule(breaks, _NODES_PER_PIECE, graded, horizon).split(np.array([baseline.origin, horizon]), longest)
    return TimeRule(rule.breaks[:-1], rule.size, graded, horizon)


def _transforms_time(encoding: Encoding, term: Term) -> bool:
    """Any other term is constant or a straight line in time."""
    time = encoding.schema.time
    if time not in term.variables:
        return False
    return any(factor[1] == "python" and time in term.variables_in(factor) for factor in term.factors)


def _shape(encoding: Encoding, term: Term, table: Table, first: float) -> _Shape:
    """From time ``first`` to the horizon."""
    horizon, curves = encoding.baseline.horizon, _curves_by_row(encoding, term, table)
    try:
        rows = _representative_rows(encoding, term, table, first)
        values = _on_grid(curves, rows, np.linspace(first, horizon, _GRID_STEPS)[1:])
        is_curved = bool((np.abs(np.diff(values, 2)).max(axis=2) > 1e-12 * np.abs(values).max(axis=2)).any())
        if has_own_clock(term, encoding.schema.time):
            return _Shape(is_curved, np.empty(0))
        breakpoints = find_breakpoints(
            curves, Spans(rows, np.full(len(rows), first), np.full(len(rows), horizon)), _GRID_STEPS
        )
    except UndefinedTermError:
        raise ValueError(_undefined_between_visits(encoding, term, first)) from None
    times = np.sort(breakpoints.times)
    times = times[np.diff(times, prepend=0.0) > 1e-7 * horizon]
    if len(times) > MAX_BREAKPOINTS:
        raise ValueError(
            f"The term {quote(term.name)} jumps or bends at {len(times)} times, and the limit is {MAX_BREAKPOINTS}. "
            "Write a smooth curve in time instead."
        )
    return _Shape(is_curved or bool(len(times)), times)


def _curves_by_row(encoding: Encoding, term: Term, table: Table) -> Curves:
    """The term over all of time, with the covariates of one start-stop row. Rows take the place of subjects."""
    subject, stop = table.intervals.subject, table.intervals.stop
    return lambda row, times, _: encoding.evaluate(
        [term], table.rows(encoding.schema, subject[row], times, at=stop[row])
    )


def _on_grid(curves: Curves, rows: IndexArray, grid: FloatArray) -> FloatArray:
    """(columns, rows, grid)"""
    times = np.tile(grid, len(rows))
    return curves(np.repeat(rows, len(grid)), times, times).reshape(-1, len(rows), len(grid))


def _representative_rows(encoding: Encoding, term: Term, table: Table, first: float) -> IndexArray:
    """A few start-stop rows: those with the extremes of each covariate, and one in which each column is far from 0."""
    intervals = table.intervals
    names = [name for name in term.variables if name != encoding.schema.time]
    if not names:
        return np.arange(1)
    covariates = table.rows(encoding.schema, intervals.subject, intervals.stop).values(names)
    extremes = np.append(covariates.argmin(axis=1), covariates.argmax(axis=1))
    spread = np.linspace(0, len(intervals) - 1, 2000).astype(int)
    times = first + (encoding.baseline.horizon - first) * np.array([0.01, 0.1, 0.4, 0.7, 1.0])
    largest = np.abs(_on_grid(_curves_by_row(encoding, term, table), spread, times)).sum(axis=2).argmax(axis=1)
    return np.unique([*extremes, *spread[largest[:12]], *spread[::500]])


def _undefined_between_visits(encoding: Encoding, term: Term, first: float) -> str:
    time = in_formula(shorten(encoding.schema.time, 40))
    horizon = encoding.baseline.horizon
    return (
        f"The hazard needs the term {quote(term.name)} at every time from {first:g} to {horizon:g}, also between "
        f"visits, but at some it has no value or an unknown level. Write a curve such as ns({time}, df=2), or steps "
        f"such as I({time} > {(first + horizon) / 2:.2g}). A term for the visits alone can stand in the longitudinal "
        "formula, which does not reach the hazard."
    )
