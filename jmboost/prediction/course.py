"""One subject's course: its markers as measured, fitted and forecast, and its risks after the landmark."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..fitting.record import Fit
from ..likelihood.forecast.given_past import Uncertainty
from ..tables.table import Table
from .dynamic import risks, trajectories
from .reduced_model import ReducedModel

_POINTS = 40  # of a curve, before the landmark and after it
_MOST_LEVELS = 7  # that a figure tells apart


class MarkerCourse(NamedTuple):
    name: str  # of what is drawn
    visits: FloatArray  # (V,)
    values: FloatArray  # (V,), on the scale of the response; with levels, their numbers from 0
    sides: FloatArray  # (V,), as in ``Marker.sides``
    times: FloatArray  # (T,)
    fitted: FloatArray  # (3, outcomes, T): the estimate and its limits
    is_past: Mask  # (T,), up to the landmark
    is_curve: bool  # else the marker has no mean between visits, and the times are those of the visits
    is_probability: bool
    levels: dict[str, IndexArray]  # the ``pooled_levels``, by their labels


class Course(NamedTuple):
    title: str
    time_name: str
    causes: tuple[str, ...]
    can_pass_events: bool
    markers: list[MarkerCourse]
    future: FloatArray  # (T,), from the landmark
    risks: FloatArray  # (3, 1 + C, T): the estimate and its limits, for any final event and then for each cause


def pooled_levels(levels: Sequence[object]) -> dict[str, IndexArray]:
    """The numbers of the levels that a figure shows as one, by their label. Of many levels, neighbours are pooled."""
    pools = np.array_split(np.arange(len(levels)), min(len(levels), _MOST_LEVELS)) if levels else []
    return {f"{levels[pool[0]]}" + f" to {levels[pool[-1]]}" * (len(pool) > 1): pool for pool in pools}


def course_of(fit: Fit, table: Table, horizon: float, limits: Uncertainty, markers: Sequence[int]) -> Course:
    """``table`` has one subject, and ends at the landmark."""
    schema = fit.encoding.schema
    landmark = float(table.end[0])
    floor = fit.encoding.rule.floor
    past = np.linspace(table.time.min(initial=max(table.entry[0], floor)), max(landmark, floor), _POINTS)
    future = np.linspace(landmark, horizon, _POINTS)
    times = np.concatenate([past, np.maximum(future[1:], floor)])
    courses = [_marker_course(fit, table, times, limits, k) for k in markers]
    id = table.ids[0]
    title = f"{schema.id} {int(id) if isinstance(id, float) and id.is_integer() else id}"
    can_pass_events, curves = not schema.graph.ends_follow_up.all(), risks(fit, table, future, limits)[..., 0]
    return Course(title, schema.time, schema.causes, can_pass_events, courses, future, curves)


def _marker_course(fit: Fit, table: Table, times: FloatArray, limits: Uncertainty, k: int) -> MarkerCourse:
    reduced, model = ReducedModel.of(fit, [k]), fit.encoding.markers[k]
    marker = reduced.encoding.arrays(table).markers[reduced.markers.index(k)]
    family, seen = model.family, marker.observed
    values = marker.y[seen] if family.has_levels else family.as_response(marker.observations(seen))
    try:
        fitted, is_curve = trajectories(fit, table, times, limits, [k])[..., 0], True
    except ValueError:  # a term such as C(time) has no value between visits; any other fault is raised again
        times, is_curve = np.unique(table.time), False
        fitted = np.empty((3, family.n_outcomes, 0))
        if len(times):
            fitted = trajectories(fit, table, times, limits, [k])[..., 0]

    name = f"probability of {model.name}" if family.is_probability else model.name
    if model.offset and marker.offset is not None and family.is_count:
        # Counts over different exposures compare only as rates.
        subject: IndexArray = np.zeros(len(times), dtype=np.intp)
        rows = table.rows(fit.encoding.schema, subject, times, table.latest.take(subject))
        fitted = fitted / np.exp(fit.encoding.evaluate([model.offset], rows)[0])
        name = f"{name} per unit of exposure"
        values = values / np.exp(marker.offset[seen])
    is_past = np.arange(len(times)) < _POINTS if is_curve else np.ones(len(times), dtype=bool)
    levels = {f"{model.name} = {label}": pool for label, pool in pooled_levels(family.outcome_labels).items()}
    visits, sides = table.time[seen], marker.sides[seen]
    return MarkerCourse(name, visits, values, sides, times, fitted, is_past, is_curve, family.is_probability, levels)
