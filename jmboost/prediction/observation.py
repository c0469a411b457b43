"""What a model leaves open and a simulated study takes from the data: later covariates, limits and examinations.

There are n subjects and N visits.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import FloatArray, IndexArray, Mask
from ..likelihood.hazard.states import StateGraph
from ..likelihood.markers.families import Observations
from ..tables.table import Block, EventRows, Schema, Table, Unseen, not_after
from ..tables.time_pairs import unseen_times


def _last_visit(table: Table, subject: IndexArray, time: FloatArray) -> IndexArray:
    """Each subject's last visit up to a time. If it has none, the result is another subject's, or -1."""
    return np.searchsorted(table.subject + 1j * table.time, subject + 1j * time, "right") - 1


def _is_set_by_time(values: FloatArray, time: FloatArray) -> bool:
    """Whether equal times have equal values, and either times mostly repeat or the values only rise or only fall."""
    order = np.argsort(time)
    change, is_tied = np.diff(values[order]), np.diff(time[order]) == 0
    return not change[is_tied].any() and bool(is_tied.mean() > 0.5 or (change >= 0).all() or (change <= 0).all())


def _common_rate(values: FloatArray, time: FloatArray, subject: IndexArray) -> float:
    """The change per time if it is the same between all visits of all subjects, to within 1%; or else 0."""
    is_pair = (np.diff(subject) == 0) & (np.diff(time) > 0)
    change, wait = np.diff(values)[is_pair], np.diff(time)[is_pair]
    rate = change.sum() / wait.sum() if len(wait) > 1 else 0.0
    return float(rate) if np.allclose(change, rate * wait, rtol=0.01, atol=0) else 0.0


def later_covariates(table: Table, own: IndexArray, taken: IndexArray, time: FloatArray, factors: set[str]) -> Block:
    """The covariates of visits at ``time``, which follow a subject's visits ``own`` and are copies of those ``taken``.

    One that the time since entry sets, as a visit's number, is copied. One that moves in step with time, as the
    current age, goes on. Any other keeps its last value.
    """
    values, since_entry = table.by_visit.take(own).values, table.time - table.entry[table.subject]
    for j, (name, column) in enumerate(zip(table.by_visit.names, table.by_visit.values, strict=True)):
        if (known := ~np.isnan(column)).sum() < 2:
            continue
        if _is_set_by_time(column[known], since_entry[known]):
            values[j] = column[taken]
        elif name not in factors:
            values[j] += _common_rate(column[known], table.time[known], table.subject[known]) * (time - table.time[own])
    return replace(table.by_visit, values=values)


def _lower_limits(table: Table, y: FloatArray, is_censored: Mask) -> FloatArray:
    """That of the subject's nearest censored visit, or else the most common one; (N,).

    Where the value itself lies below that, it is the highest limit on record that does not, or else none.
    """
    if not is_censored.any():
        return np.full(len(y), -np.inf)
    limits, counts = np.unique(y[is_censored], return_counts=True)
    visits = pd.DataFrame({"subject": table.subject, "time": table.time, "y": y}).sort_values("time")
    censored = visits[is_censored[visits.index]]
    nearest = pd.merge_asof(visits[["subject", "time"]], censored, on="time", by="subject", direction="nearest")
    limit = nearest["y"].fillna(limits[counts.argmax()]).to_numpy()[np.argsort(visits.index)]
    highest_possible = np.append(-np.inf, limits)[np.searchsorted(limits, y, "right")]  # NaN sorts last
    return np.where(is_censored, y, np.minimum(limit, highest_possible))


def with_limits(y: FloatArray, table: Table, source: Table, recorded: Observations) -> Observations:
    """New values (N,) as they are reported. Each has the detection limits of the last recorded visit up to its time."""
    side = np.zeros(len(recorded.y)) if recorded.auxiliary is None else recorded.auxiliary
    side, visit = np.where(np.isnan(recorded.y), 0, side), _last_visit(source, table.subject, table.time)
    lower, upper = (sign * _lower_limits(source, sign * recorded.y, sign * side < 0)[visit] for sign in (1, -1))
    sides = [y <= lower, y >= upper]
    return Observations(np.select(sides, [lower, upper], y), np.select(sides, [-1.0, 1.0], 0.0))


class Examinations(NamedTuple):
    """The times at which subjects would be examined for an event, in any order."""

    subject: IndexArray
    time: FloatArray

    def around(self, time: FloatArray, entry: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each subject's last up to its ``time`` (n,), or else its entry; and its next, or else infinity."""
        left, right, is_before = entry.copy(), np.full(len(time), np.inf), self.time <= time[self.subject]
        np.maximum.at(left, self.subject[is_before], self.time[is_before])
        np.minimum.at(right, self.subject[~is_before], self.time[~is_before])
        return left, right


def _are_visits(table: Table, unseen: Unseen) -> bool:
    """Whether most intervals start at the last visit before their right end, to within 10% of their length."""
    latest = Examinations(table.subject, table.time).around(unseen.right * (1 - 1e-6), table.entry)[0]
    is_near = np.abs(latest - unseen.left) <= 0.1 * (unseen.right - unseen.left)
    return bool(is_near[unseen.cause > 0].mean() >= 0.5)


def obstacle_to_examining(schema: Schema, table: Table) -> str | None:
    """Why the examinations of a new study cannot be told from these data, if that is so."""
    if table.unseen is not None and not _are_visits(table, table.unseen):
        return "most intervals do not start at the last visit before them, so the times of examination are not known"
    if schema.unseen_state is None:
        return None
    graph, onset = schema.graph, _onset(schema)
    if not graph.event_between[graph.origin[onset], graph.target[graph.origin == graph.target[onset]]].all():
        return "a transition can follow only the state with the pair of times, so a missed onset cannot be recorded"
    if table.first_state is not None and table.first_state.any():
        return "some subjects have left the first state by their entry"
    return None


def _onset(schema: Schema) -> int:
    """The transition into the state with the pair of times."""
    return int(np.argmax(schema.graph.target == schema.graph.states.index(str(schema.unseen_state))))


def _time_of_leaving(table: Table, graph: StateGraph, state: int) -> FloatArray:
    """Or else the end of follow-up; (n,)."""
    events, time = table.events.keep(graph.origin[table.events.cause - 1] == state), table.end.copy()
    time[events.subject] = events.time
    return time


def _with_onsets_examined(schema: Schema, table: Table, examinations: Examinations) -> Table:
    """An onset is found at the next examination, unless the subject's next event or its end comes first."""
    graph, onset, events = schema.graph, _onset(schema), table.events
    origin, state = graph.origin[onset], graph.target[onset]
    left, right = examinations.around(_time_of_leaving(table, graph, origin), table.entry)
    is_missed = ~not_after(right, _time_of_leaving(table, graph, state))[events.subject]
    is_onset, skips = events.cause == onset + 1, is_missed & (graph.origin[events.cause - 1] == state)
    cause = np.where(skips, graph.event_between[origin, graph.target[events.cause - 1]], events.cause)
    time = np.where(is_onset, np.minimum(right, table.end)[events.subject], events.time)
    seen = EventRows(events.subject, time, cause).keep(~(is_onset & is_missed))
    is_final, last_cause = graph.ends_follow_up[seen.cause - 1], np.zeros_like(table.cause)
    last_cause[seen.subject[is_final]] = seen.cause[is_final]
    table = replace(table, cause=last_cause, passed=seen.keep(~is_final))
    return replace(table, unseen=unseen_times(schema, table, left).if_any())


def as_examined(schema: Schema, table: Table, examinations: Examinations, end: FloatArray, source: Table) -> Table:
    """With each event between two examinations, if its cause has any interval in the source.

    For an event that ends follow-up, the planned ``end`` (n,) is an examination too.
    """
    if source.unseen is None:
        return table
    if schema.unseen_state is not None:
        return _with_onsets_examined(schema, table, examinations)
    left, right = examinations.around(table.end, table.entry)
    is_unseen = (table.cause > 0) & np.isin(table.cause, source.unseen.cause)
    left = np.where(is_unseen, left, table.end)
    table = replace(table, end=np.where(is_unseen, np.minimum(right, end), table.end))
    return replace(table, unseen=unseen_times(schema, table, left).if_any())
