"""Checks of the visit times and the event times."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._messages import listing
from ..._types import FloatArray
from .facts import Facts, Finding
from .markers import beyond_gap

_LEAST_SUBJECTS = 10
_FAR_TIME = 5.0  # times the longest follow-up of the others
_MOST_TIED = 0.04  # the chance that two events are tied; a grid of 25 equally used times has this


def two_clocks(facts: Facts) -> Iterator[Finding]:
    """The visits and the events must be on one clock, on which the subjects are at risk from 0 or from ``entry``."""
    table, schema = facts.table, facts.encoding.schema
    first_visits = np.flatnonzero(np.diff(table.subject, prepend=-1))
    if len(first_visits) < _LEAST_SUBJECTS:
        return
    seen = table.subject[first_visits]
    first = table.time[first_visits]
    last = table.time[np.flatnonzero(np.diff(table.subject, append=-1))]
    entry, end = table.entry[seen], table.end[seen]
    unseen_share = (first - entry).clip(0).sum() / (end - entry).sum()
    # Had the subjects been at risk for long before their first visit, some would have left without one.
    if unseen_share > 0.5 and len(seen) > 0.95 * len(table.ids):
        yield Finding(
            f"The clock does not seem to start at entry: the median first visit is at {schema.time!r} = "
            f"{np.median(first):.4g}, and {unseen_share:.0%} of the time at risk lies before the first visits. "
            f"The model takes everyone to be at risk from {repr(schema.entry) if schema.entry else 'time 0'}.",
            f"If the times are ages or dates, subtract each subject's entry from {schema.time!r} and "
            f"{schema.event_time!r}, or give it on their clock as entry=.",
        )
    elif last.max() > 0 and np.mean(last < end / 2) > 0.8 and not _is_early_schedule(last, end):
        yield Finding(
            f"{schema.time!r} and {schema.event_time!r} seem to be on different clocks: the visits end by "
            f"{last.max():.4g}, but follow-up ends between {end.min():.4g} and {end.max():.4g}.",
            "Give both in the same unit, counted from the same origin.",
        )


def _is_early_schedule(last: FloatArray, end: FloatArray) -> bool:
    """Whether the marker can have been measured, by design, only in the first part of follow-up.

    Then that part is not minute, follow-up can end in it or soon after, and among those who outlive it the last
    visit says little about when they leave.
    """
    latest, typical = last.max(), np.median(end)
    if latest < typical / 20 or end.min() > max(1.25 * latest, typical / 4):
        return False
    last, end = last[end > latest], end[end > latest]
    if len(end) < _LEAST_SUBJECTS or np.ptp(last) == 0 or np.ptp(end) == 0:
        return True
    return bool(np.corrcoef(last, end)[0, 1] < max(0.4, 3.5 / np.sqrt(len(end))))


def far_event_times(facts: Facts) -> Iterator[Finding]:
    """Over a follow-up of 999 years, the marker's trend goes so far that one subject sets the association."""
    table, name = facts.table, facts.encoding.schema.event_time
    if len(table.ids) < 2 * _LEAST_SUBJECTS:
        return
    origin = table.entry.min()
    far = beyond_gap(table.end - origin, _FAR_TIME, most=0.05)
    if len(far) and table.end[far[-1]] - origin > _FAR_TIME * (table.time.max(initial=origin) - origin):
        yield Finding(
            f"For {len(far)} of {len(table.ids)} subjects, {name!r} lies far beyond all visits and all other "
            "follow-up. One such time can decide the association and the baseline.",
            "Correct errors, or set codes such as 999 to missing. If the times are real, censor them earlier.",
            private=f"The longest is {table.end[far[0]]:.6g} (ids {listing(table.ids[far], 3)}); the others end by "
            f"{np.delete(table.end, far).max():.4g}.",
        )


def coarse_event_times(facts: Facts) -> Iterator[Finding]:
    """Only the times that were given as exact count."""
    exact, unseen = facts.table.events, facts.table.unseen
    if unseen is not None:
        exact = exact.keep(exact.cause != unseen.cause[exact.subject])
    times, counts = np.unique(exact.time, return_counts=True)
    events = int(counts.sum())
    if events >= max(2 * len(times), _LEAST_SUBJECTS) and counts @ (counts - 1) > _MOST_TIED * events * (events - 1):
        yield Finding(
            f"The event times lie on a coarse grid: the {events} events have {len(times)} distinct values of "
            f"{facts.encoding.schema.event_time!r}, and {counts.max()} are at {times[counts.argmax()]:.4g}. "
            "The model takes them as exact, which can bias the baseline and the association.",
            "Use the exact times. If only an interval is known, give its ends as a pair: event_time=('left', 'right').",
        )
