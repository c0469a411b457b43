"""Read a pair of times (left, right], and find the subjects whose event time was not seen. There are n subjects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._messages import shown, warn
from .._types import FloatArray, IndexArray, Mask
from .constancy import per_subject
from .event_expressions import indicators, read_status
from .source import Reader, Source
from .table import Block, Schema, Table, Unseen, describe, not_after

_ONE_ROW = "With a pair of times, a subject has one value: start-stop rows cannot be combined with such a pair."


class TimePair(NamedTuple):
    """Both are (n,)."""

    left: FloatArray  # the last time known free of the event; NaN if it is missing
    right: FloatArray  # the first time known to have it; NaN without an event

    @classmethod
    def read(cls, source: Source, schema: Schema, has_event: Mask) -> TimePair:
        names = str(schema.left_time), schema.right_time
        left = _read_times(source, schema, names[0], np.ones_like(has_event))
        left, right = np.where(np.isneginf(left), np.nan, left), _read_times(source, schema, names[1], has_event)
        left_end, right_end = f"The left end {shown(names[0])}", f"The right end {shown(names[1])}"
        for is_wrong, problem, remedy in (
            (np.isinf(left) | (left < 0), f"{left_end} is negative or infinite", "Leave it empty if it is the entry."),
            (
                has_event & ~np.isfinite(right),
                f"{right_end} of an event is missing or infinite",
                "Give the time by which the event had happened, or mark the subject as having none.",
            ),
            (
                (right < np.fmax(left, 0)) & ~not_after(np.fmax(left, 0), right),
                f"{right_end} lies before 0 or the left end {shown(names[0])}",
                "Give the last time known free of the event first, and then the first time known to have it.",
            ),
        ):
            if is_wrong.any():
                where = describe(source.ids, np.flatnonzero(is_wrong), "subjects")
                raise ValueError(f"{problem} for {where}. {remedy}")
        return cls(left, right)

    @classmethod
    def of_final_event(cls, source: Source, schema: Schema, training: bool) -> TimePair:
        status = read_status(source, schema, training)
        values = per_subject(status.reader, status.block, lambda *_: _ONE_ROW)
        by_cause = indicators(status, schema, values, np.arange(len(source.ids)))
        return cls.read(source, schema, np.logical_or.reduce(by_cause))

    @property
    def end(self) -> FloatArray:
        """Of the follow-up for this event."""
        return np.where(np.isnan(self.right), self.left, self.right)


def _read_times(source: Source, schema: Schema, name: str, is_read: Mask) -> FloatArray:
    """One column (n,), with NaN for the subjects of whom it is not read."""
    tables = source.tables[1:] if name == schema.time else source.tables
    if not tables:
        raise ValueError(f"time and event_time both name {shown(name)}; the visit time needs its own column.")
    reader = Reader(source, "event_time=")
    values = np.where(is_read[source.subject], reader.read([name], tables).values, np.nan)
    return per_subject(reader, Block((name,), values), lambda *_: _ONE_ROW).values[0]


def unseen_times(schema: Schema, table: Table, left: FloatArray) -> Unseen:
    """From a table that has each event at its right end, and the left ends (n,) as they were given."""
    left = np.fmax(left, table.entry)
    if schema.unseen_state is None:
        right, cause, is_certain = table.end, table.cause, table.cause > 0
    else:
        start, right, cause, is_certain = _chance_to_enter(schema, table)
        left = np.maximum(left, start)
    is_unseen = (cause > 0) & ~not_after(right, left)
    return Unseen(
        left=np.where(is_unseen, left, table.end),
        right=np.where(is_unseen, right, table.end),
        cause=cause * is_unseen,
        is_certain=is_certain & is_unseen,
        level=np.zeros_like(cause),
    )


def warn_of_left_ends_before_entry(schema: Schema, table: Table, left: FloatArray, kept: Mask) -> None:
    """Such a subject may have had the event before it entered. A left end of 0 is a usual code for a missing one."""
    assert table.unseen is not None
    is_early = kept & (table.unseen.cause > 0) & (left > 0) & ~not_after(table.entry, left)
    if is_early.any():
        warn(
            f"The left end {shown(schema.left_time)} lies before the entry {shown(schema.entry)} for "
            f"{describe(table.ids, np.flatnonzero(is_early), 'subjects')}. They are taken to be free of the event at "
            "entry; if some were not, the hazard just after entry is too high. If they were, leave their left ends "
            "empty. Otherwise let them enter at a time when they were seen free of it."
        )


def _chance_to_enter(schema: Schema, table: Table) -> tuple[FloatArray, FloatArray, IndexArray, Mask]:
    """Each subject's stay (start, stop] in the one state that leads to the unseen one; it starts at infinity if never.

    Then that transition, or 0 if the event that ends the stay could not have followed it; and whether it was found.
    """
    graph, events, n = schema.graph, table.events, len(table.ids)
    state = graph.states.index(str(schema.unseen_state))
    transition = int(np.argmax(graph.target == state))
    origin, first_state = graph.origin[transition], 0 if table.first_state is None else table.first_state

    start, stop = np.where(first_state == origin, table.entry, np.inf), table.end.copy()
    entering, leaving = (events.keep(states[events.cause - 1] == origin) for states in (graph.target, graph.origin))
    start[entering.subject], stop[leaving.subject] = entering.time, leaving.time

    is_certain, is_possible = np.zeros(n, dtype=bool), np.ones(n, dtype=bool)
    is_certain[leaving.subject] = leaving.cause == transition + 1
    is_possible[leaving.subject] = graph.event_between[state, graph.target[leaving.cause - 1]] > 0
    return start, stop, (transition + 1) * (is_certain | is_possible), is_certain
