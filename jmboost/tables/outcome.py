"""Read each subject's follow-up and how it ends. There are n subjects and S intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._messages import shown
from .._types import FloatArray, IndexArray, Mask
from .constancy import Advice, Doubts, per_interval, per_subject
from .event_expressions import Status, causes, read_status
from .risk_intervals import RawIntervals, from_zero, read_event_times, read_intervals, table_of_entry
from .source import Needs, Reader, Source
from .table import Block, Schema, describe, not_after


class Outcome(NamedTuple):
    """How each subject's follow-up ends. All are (n,)."""

    end: FloatArray
    cause: IndexArray  # 0 for censored or unknown, else 1 to C
    status: Block  # the event's columns at the end
    event_is_moved: Mask  # it stood on an interval of length 0, at the end of the one before
    event_is_lost: Mask  # it stood on an interval of length 0, after a gap


def read_follow_up(source: Source, schema: Schema, needs: Needs) -> RawIntervals:
    """When the subjects are at risk, as far as ``needs`` asks."""
    table = table_of_entry(source, schema.entry)
    n = len(source.ids)
    if schema.entry is not None and needs.markers:
        return read_intervals(source, schema, table or source.tables[0], needs.outcome)
    if table is not None:
        # A marker's mean needs the intervals only to look covariates up.
        return replace(read_intervals(source, schema, table, needs_stops=False), times=Block.empty(n))
    if not needs.outcome:
        return from_zero(source, Block.empty(n))
    times = per_subject(Reader(source, "event_time="), read_event_times(source, schema), _advice(schema))
    return from_zero(source, times)


def read_outcome(source: Source, schema: Schema, intervals: RawIntervals, time: FloatArray, training: bool) -> Outcome:
    """A subject's follow-up ends with its last interval of some length. ``time`` is that of the rows of ``data``."""
    status = read_status(source, schema, training)
    final = intervals.last.copy()
    filled = np.flatnonzero(~intervals.is_empty)
    final[intervals.subject[filled]] = filled
    end = intervals.stop[final]

    by_interval = _status_by_interval(status, schema, intervals, final, time)
    cause = causes(status, schema, by_interval, intervals.subject)
    doubts = Doubts()
    doubts.question_factors(status.reader, status.block, meant=status.constants)
    doubts.report()

    events = np.flatnonzero(cause)
    subject = intervals.subject[events]
    is_at_end = not_after(intervals.stop[events], end[subject])
    deciding = final.copy()
    deciding[subject[is_at_end]] = events[is_at_end]
    is_early = (events < final[subject]) | (is_at_end & (cause[events] != cause[deciding[subject]]))
    if is_early.any():
        _refuse_early_events(source, schema, np.unique(subject[is_early]))
    is_moved = (deciding != final) & (cause[final] == 0)
    is_lost = source.subjects.any(subject[~is_at_end]) & (cause[deciding] == 0)
    return Outcome(end, cause[deciding], by_interval.take(deciding), is_moved, is_lost)


def _status_by_interval(
    status: Status, schema: Schema, intervals: RawIntervals, final: IndexArray, time: FloatArray
) -> Block:
    """The event's columns (S,). A column outside the start-stop rows applies to the ``final`` interval."""
    reader, block = status.reader, status.block
    on_intervals = np.array([intervals.can_change(name) for name in block.names], dtype=bool)
    values = np.full((len(block.names), len(intervals)), np.nan)
    values[np.ix_(~on_intervals, final)] = per_subject(reader, block.select(~on_intervals), _advice(schema)).values
    if on_intervals.any():
        of_intervals = _only_start_stop_rows(block.select(on_intervals), intervals)
        values[on_intervals] = per_interval(reader, of_intervals, intervals, time, _advice(schema)).values
    return Block(block.names, values)


def _only_start_stop_rows(block: Block, intervals: RawIntervals) -> Block:
    """Hide a subject's final status where it is repeated on visits, or in the other table."""
    return Block(block.names, np.where(intervals.of_row >= 0, block.values, np.nan))


def _advice(schema: Schema) -> Advice:
    """The remedy for an outcome that differs between a subject's rows."""
    if schema.entry is None:
        return lambda *_: "If these are start-stop rows, name the column of their starts in entry=."
    return lambda *_: "All rows with the same entry and event time must have the same status, or leave it empty."


def _refuse_early_events(source: Source, schema: Schema, subjects: IndexArray) -> None:
    raise ValueError(
        f"The event stands on a start-stop row that is not the last for {describe(source.ids, subjects, 'subjects')}. "
        f"On each row, {shown(schema.events[0])} must say what happened at that row's {shown(schema.event_time)}: "
        "if the final status is repeated on all rows, mark the earlier ones as censored. Recurrent events are not "
        "supported: remove the rows after the first event."
    )
