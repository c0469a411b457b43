"""What a model leaves open and a simulated study takes from the data: later covariates, limits and examinations.

There are n subjects and N visits.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._types import FloatArray, IndexArray, Mask
from ..likelihood.markers.families import Observations
from ..tables.table import Block, Table, Unseen, not_after


def last_visit(table: Table, subject: IndexArray, time: FloatArray) -> IndexArray:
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
    side, visit = np.where(np.isnan(recorded.y), 0, side), last_visit(source, table.subject, table.time)
    lower, upper = (sign * _lower_limits(source, sign * recorded.y, sign * side < 0)[visit] for sign in (1, -1))
    sides = [y <= lower, y >= upper]
    return Observations(np.select(sides, [lower, upper], y), np.select(sides, [-1.0, 1.0], 0.0))


def is_examined_at_visits(table: Table, unseen: Unseen) -> bool:
    """Whether most left ends of the intervals lie at the last visit before the right end, or within 10% of it."""
    subject = np.flatnonzero(unseen.cause)
    left, right = unseen.left[subject], unseen.right[subject]
    is_before = ~not_after(table.end[table.subject], table.time)
    latest = table.entry.copy()
    np.maximum.at(latest, table.subject[is_before], table.time[is_before])
    return bool(np.mean(np.abs(latest[subject] - left) <= 0.1 * (right - left)) >= 0.5)


def as_examined(table: Table, planned_end: FloatArray, source: Table) -> Table:
    """With each event between two examinations, if its cause has any interval in the source.

    A subject is examined at its planned visits and end, and at the right end of its recorded interval.
    """
    if source.unseen is None:
        return table
    n, found = len(table.ids), np.flatnonzero(source.unseen.cause)
    subject = np.concatenate([table.subject, found])
    time = np.concatenate([table.time, source.end[found]])
    left, right, is_before = table.entry.copy(), planned_end.copy(), time < table.end[subject]
    np.maximum.at(left, subject[is_before], time[is_before])
    np.minimum.at(right, subject[~is_before], time[~is_before])
    is_unseen = np.isin(table.cause, source.unseen.cause[found]) & ~not_after(right, left)
    left, end = np.where(is_unseen, left, table.end), np.where(is_unseen, right, table.end)
    unseen = Unseen(left, end, table.cause * is_unseen, is_unseen, np.zeros(n, dtype=np.intp))
    return replace(table, end=end, unseen=unseen.if_any())
