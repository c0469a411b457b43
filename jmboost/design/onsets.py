"""An event time that was not seen, as a mixture of exact histories: one for each onset u_m of a quadrature rule.

    L = L(no event, if that is possible) + sum_m w_m L(the event at u_m)

There are n subjects, M onsets and H histories.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray
from ..formulas.term import variables_of
from ..likelihood.hazard.baseline import Baseline
from ..likelihood.hazard.pieces import Edges, Spans
from ..likelihood.hazard.states import StateGraph
from ..likelihood.hazard.time_rule import gauss_legendre, graded_rule
from ..likelihood.ragged import Ragged
from ..tables.table import EventRows, Table, Unseen
from .specification import Specification
from .timeline import Timeline

_ONSETS_PER_STUDY = 6  # on an interval as long as the whole study, before any refinement
_GRADING = 3  # near a singularity at z, the rule is laid out in |u - z|^(1 / _GRADING)


class ExactHistories(NamedTuple):
    table: Table  # with a pseudo-subject for each history
    of_subjects: Ragged  # a history without the unseen event comes first
    log_weight: FloatArray  # (H,)


class _Onsets(NamedTuple):
    """All are (M,), sorted by subject and time."""

    subject: IndexArray
    time: FloatArray
    weight: FloatArray


def exact_histories(encoding: Specification, table: Table) -> ExactHistories:
    """Each subject's histories. One whose times were all seen has a single one."""
    n, unseen = len(table.ids), table.unseen
    if unseen is None:
        return ExactHistories(table, Ragged(np.ones(n, dtype=np.intp)), np.zeros(n))
    onsets, has_plain = _onsets(encoding, table, unseen), ~unseen.is_certain
    of_subjects = Ragged(np.bincount(onsets.subject, minlength=n) + has_plain)
    history = np.arange(len(onsets.subject)) + np.cumsum(has_plain)[onsets.subject]
    log_weight = np.zeros(len(of_subjects))
    log_weight[history] = np.log(onsets.weight)

    repeated, of_onsets = replace(table, unseen=None).take(of_subjects.subject), unseen.take(onsets.subject)
    events = EventRows(history, onsets.time, of_onsets.cause)
    added = _with_transitions(encoding.schema.graph, repeated, events.keep(~of_onsets.is_certain))
    return ExactHistories(added.with_event_times(events.keep(of_onsets.is_certain)), of_subjects, log_weight)


def for_time_nodes(encoding: Specification, table: Table) -> Table:
    """The table without what no time node reads, so that its subjects are cheap to repeat."""
    changing = table.changing(encoding.schema)
    varying = [term for term in encoding.running_terms if not changing.isdisjoint(term.variables)]
    by_subject = table.by_subject.only([*variables_of(varying), *encoding.schema.strata_columns])
    return replace(table, by_subject=by_subject).keep_visits(np.arange(0))


def _with_transitions(graph: StateGraph, table: Table, added: EventRows) -> Table:
    """With a further transition for some subjects. The next event of each then starts from the new state."""
    if not len(added.subject):
        return table
    events = EventRows._make(map(np.append, table.events, added))
    events = events.keep(np.lexsort((events.time, events.subject)))
    follows = 1 + np.flatnonzero(np.diff(events.subject) == 0)
    target = graph.target[events.cause - 1]
    events.cause[follows] = graph.event_between[target[follows - 1], target[follows]]
    is_final, cause = graph.is_absorbing[target], table.cause.copy()
    cause[events.subject[is_final]] = events.cause[is_final]
    return replace(table, cause=cause, passed=events.keep(~is_final))


def _onsets(encoding: Specification, table: Table, unseen: Unseen) -> _Onsets:
    """Gauss-Legendre on each part. One that is a share s of the study gets 1 + 5 sqrt(s) onsets, doubled by level."""
    parts, singularity = _smooth_parts(encoding, table, unseen)
    share = (parts.stop - parts.start) / (encoding.baseline.horizon - encoding.baseline.origin)
    sizes = np.ceil(1 + (_ONSETS_PER_STUDY - 1) * np.sqrt(np.minimum(share, 1))).astype(np.intp)

    power = np.where(np.isfinite(singularity), _GRADING, 1)
    zero = np.where(np.isfinite(singularity), singularity, parts.start)
    lower, upper = (np.abs(edge - zero) ** (1 / power) for edge in (parts.start, parts.stop))
    is_near = (power > 1) & (2 * np.minimum(lower, upper) < np.maximum(lower, upper))
    at_zero = is_near & (singularity == 0)
    of_parts = Ragged((sizes + 2 * is_near + 2 * at_zero) * 2 ** unseen.level[parts.subject])

    points, weights = np.empty((2, len(of_parts)))
    for size in np.unique(of_parts.counts).tolist():
        places = of_parts.edges[:-1][of_parts.counts == size] + np.arange(size)[:, None]
        points[places], weights[places] = gauss_legendre(size)
    part = of_parts.subject
    width, power, sign = (upper - lower)[part], power[part], np.where(zero > parts.start, -1, 1)[part]
    root = lower[part] + points * width
    times, weights = zero[part] + sign * root**power, weights * np.abs(width) * power * root ** (power - 1)
    # Only near 0 can floats hold the far steeper grading that a small Weibull shape needs.
    for size in np.unique(of_parts.counts[at_zero]).tolist():
        chosen = at_zero & (of_parts.counts == size)
        places = of_parts.edges[:-1][chosen] + np.arange(size)[:, None]
        times[places], weights[places] = graded_rule(size, parts.take(chosen))
    # Rounding must not move an onset onto an end of its part, where another event may lie.
    inside = np.nextafter(parts.start, np.inf)[part], np.nextafter(parts.stop, -np.inf)[part]
    return _Onsets(parts.subject[part], np.clip(times, *inside), weights)


def _smooth_parts(encoding: Specification, table: Table, unseen: Unseen) -> tuple[Spans, FloatArray]:
    """The parts of the intervals on which the likelihood is smooth in the onset; and each one's nearest singularity.

    That is infinite if there is none. A gap clock runs up to the onset from the restart before it, and from the
    onset to the next event or the end.
    """
    subject = np.flatnonzero(unseen.cause)
    spans = Spans(subject, unseen.left[subject], unseen.right[subject])
    cuts = [Edges(encoding.rule.breaks), *Timeline(encoding, table, table.end).cuts()]
    before, after = np.full(len(subject), 0.0 if encoding.rule.graded else -np.inf), np.full(len(subject), np.inf)

    graph, transition = encoding.schema.graph, unseen.cause[subject[0]] - 1
    restart = table.restarts.around(subject, spans.stop)[0]
    for baseline in _on_gap_clock(encoding, graph.origin[transition]):
        cuts.append(_edges(subject, restart[:, None] + baseline.graded_knots))
        before = restart if baseline.kind == "weibull" else before
    for baseline in _on_gap_clock(encoding, graph.target[transition]):
        following = _next_event_or_end(table, unseen)[subject]
        cuts.append(_edges(subject, following[:, None] - baseline.graded_knots))
        after = following if baseline.kind == "weibull" else after

    is_between = np.maximum(spans.start - before, after - spans.stop) < spans.stop - spans.start
    middles = Edges((spans.start + spans.stop)[is_between] / 2, subject[is_between])
    parts, span = spans.cut([*cuts, middles])
    return parts, np.where(parts.start - before[span] <= after[span] - parts.stop, before[span], after[span])


def _on_gap_clock(encoding: Specification, state: int) -> list[Baseline]:
    """The baselines on that clock of the events that leave a state."""
    pairs = zip(encoding.baseline, encoding.schema.graph.origin, strict=True)
    return [baseline for baseline, origin in pairs if origin == state and baseline.clock == "gap"]


def _edges(subject: IndexArray, times: FloatArray) -> Edges:
    """From a row of times for each subject."""
    return Edges.by_subject(np.repeat(subject, times.shape[1]), times.ravel())


def _next_event_or_end(table: Table, unseen: Unseen) -> FloatArray:
    """After each subject's unseen transition, (n,)."""
    subject, time, cause = table.passed
    is_later, following = (time >= unseen.right[subject]) & (cause != unseen.cause[subject]), table.end.copy()
    np.minimum.at(following, subject[is_later], time[is_later])
    return following
