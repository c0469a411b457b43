"""Read each subject's follow-up and its events. There are n subjects and S intervals."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._messages import listing
from .._types import FloatArray, IndexArray, Mask
from .constancy import Advice, Doubts, per_interval, per_subject
from .event_expressions import Status, columns_of_event, indicators, question_codes, read_status, refuse_overlap
from .histories import Histories, Reported
from .risk_intervals import RawIntervals, from_zero, read_event_times, read_intervals, table_of_entry, with_given_stops
from .source import Needs, Reader, Source
from .state_columns import NO_STATE, StateTimes, as_written, read_labels
from .table import Block, EventRows, Schema, not_after
from .time_pairs import TimePair


class Outcome(NamedTuple):
    """What happens to each subject. All but ``passed`` are (n,)."""

    end: FloatArray  # for a prediction it is infinite where follow-up is open
    cause: IndexArray  # of the event that ends follow-up: 0 for censored or unknown, else 1 to C
    status: Block  # NaN where a subject lacks a value that its events need
    n_moved: IndexArray  # events on an interval of length 0, at the end of the one before
    n_lost: IndexArray  # events on an interval of length 0, after a gap
    passed: EventRows
    first_state: IndexArray
    left: FloatArray | None = None  # the left ends of a pair of times

    @classmethod
    def without_events(cls, first_state: IndexArray, status: Block) -> Outcome:
        n = len(first_state)
        never = np.zeros(n, dtype=np.intp)
        return cls(np.full(n, np.inf), np.zeros(n, dtype=int), status, never, never, EventRows(), first_state)


def read_follow_up(source: Source, schema: Schema, needs: Needs, training: bool = False) -> RawIntervals:
    """When the subjects are at risk, as far as ``needs`` asks."""
    table = table_of_entry(source, schema.entry)
    n, stops = len(source.ids), None
    if schema.state_times and needs.outcome:
        end = StateTimes.read(source, schema, as_written(schema), training=False).end
        stops = Block((schema.event_time,), end[source.subject][None])
    elif schema.ends_in_interval and needs.outcome:
        end = TimePair.of_final_event(source, schema, training).end
        stops = Block((str(schema.left_time),), end[source.subject][None])  # only a left end can be missing
    if schema.entry is not None and needs.markers:
        return read_intervals(source, schema, table or source.tables[0], needs.outcome, stops)
    if table is not None:
        # A marker's mean needs the intervals only to look covariates up.
        return replace(read_intervals(source, schema, table, needs_stops=False), times=Block.empty(n))
    if not needs.outcome:
        return from_zero(source, Block.empty(n))
    times = per_subject(Reader(source, "event_time="), stops or read_event_times(source, schema), _advice(schema))
    return from_zero(source, times)


def read_outcome(source: Source, schema: Schema, intervals: RawIntervals, time: FloatArray, training: bool) -> Outcome:
    """A subject's follow-up ends with its last interval of some length. ``time`` is that of the rows of ``data``."""
    return _EventReader(source, schema, as_written(schema), intervals, time, training).read()


def read_past(source: Source, schema: Schema, intervals: RawIntervals, time: FloatArray, landmark: float) -> Outcome:
    """For a prediction, the events up to the landmark. The columns of those that end follow-up may be absent."""
    written = as_written(schema)
    if lacking := [name for name in history_columns(schema, source.columns) if not source.holders(name)]:
        raise ValueError(
            f"A prediction uses the events so far, but the data lack {listing(lacking)}. "
            "Give each subject's history in the columns of the fit, also if it has had no event. The end of a "
            "follow-up that goes on may be left empty."
        )
    if not (read := np.flatnonzero(_can_read(source, schema)).tolist()):
        return read_first_state(source, schema, intervals, time)
    causes = tuple(written.causes[k] for k in read if written.causes)
    written = replace(written, events=tuple(written.events[k] for k in read), causes=causes)
    if intervals.given_stop is not None:
        intervals = with_given_stops(intervals, source, schema)
    elif not schema.state_times:
        times = per_subject(Reader(source, "event_time="), read_event_times(source, schema), _advice(schema))
        intervals = replace(intervals, stop=np.nan_to_num(times.values[0], nan=np.inf))
    return _EventReader(source, schema, written, intervals, time, False, landmark).read()


def read_first_state(source: Source, schema: Schema, intervals: RawIntervals, time: FloatArray) -> Outcome:
    """For a mean curve: the state at entry and no event. Without ``state``, it is the initial one unless told."""
    n = len(source.ids)
    status, first_state = Block.empty(n), np.repeat(schema.graph.initial[:1], n)
    has_history = all(map(source.holders, history_columns(schema, source.columns)))
    if schema.transitions and has_history and any(_can_read(source, schema)):
        past = read_past(source, schema, intervals, time, -np.inf)
        status, first_state = past.status, past.first_state
    elif schema.state is not None:
        status = _EventReader(source, schema, schema, intervals, time, False).states.take(intervals.first)
        first_state = np.nan_to_num(status.values[0]).astype(np.intp)
    return Outcome.without_events(first_state, status)


def _columns_by_event(schema: Schema, columns: Collection[Hashable]) -> list[list[str]]:
    """The columns that tell each of the user's events, and its time."""
    written, state = as_written(schema), [] if schema.state is None else [schema.state]
    times = [schema.state_times.get(cause, schema.event_time) for cause in written.causes or [""]]
    names = [[event] if schema.next_state else columns_of_event(event, columns) for event in written.events]
    lefts = [[str(schema.left_time)] * (cause == schema.unseen_state) for cause in written.causes or [""]]
    return [[*state, *of_event, *left, time] for of_event, left, time in zip(names, lefts, times, strict=True)]


def history_columns(schema: Schema, columns: Collection[Hashable] = ()) -> list[str]:
    """Those that a prediction needs: of the events after which follow-up goes on. ``columns`` are a table's."""
    is_final = schema.graph.is_absorbing[_targets(schema, as_written(schema))]
    passing = (names for names, final in zip(_columns_by_event(schema, columns), is_final, strict=True) if not final)
    return list(dict.fromkeys([*filter(None, [schema.state]), *chain(*passing)]))


def _can_read(source: Source, schema: Schema) -> list[bool]:
    return [all(map(source.holders, names)) for names in _columns_by_event(schema, source.columns)]


def _causes(schema: Schema, written: Schema) -> IndexArray:
    """The number of each of the user's events, from 1; 0 for entering a state."""
    if schema.transitions:
        return np.zeros(len(written.events), dtype=np.intp)
    return 1 + np.array([schema.causes.index(cause) for cause in written.causes] or [0])


def _targets(schema: Schema, written: Schema) -> IndexArray:
    """The state to which each of the user's events leads."""
    if schema.transitions:
        return np.array([schema.graph.states.index(state) for state in written.causes])
    return schema.graph.target[_causes(schema, written) - 1]


@dataclass
class _EventReader:
    source: Source
    schema: Schema
    written: Schema  # with the events to read, as the user wrote them
    intervals: RawIntervals
    time: FloatArray
    training: bool
    landmark: float | None = None  # None unless only the past is read

    def read(self) -> Outcome:
        schema, source = self.schema, self.source
        by_state = StateTimes.read(source, schema, self.written, self.training) if schema.state_times else None
        events, status = self._on_rows() if by_state is None else self._by_state(by_state)
        end = self.intervals.stop[self._final] if by_state is None else np.nan_to_num(by_state.end, nan=np.inf)
        status = status.join(self._missing(self.states, self._has_begun))
        if schema.transitions:
            events = events.keep(self._is_complete(status)[events.subject])

        is_later = ~not_after(events.time, np.minimum(end, self._limit)[events.subject])
        reported = self._checked(events.keep(~is_later), end, self._is_complete(status))
        all_times = np.append(self.intervals.start, self.intervals.stop)
        left = self._left_ends(by_state)
        histories = reported.while_at_risk(self._entry).with_time_in_each_state(all_times, left)
        final, cause = histories.rows(histories.is_final), np.zeros(len(end), dtype=int)
        cause[final.subject] = final.cause
        if by_state is not None and self.landmark is None:
            last_state = histories.first_state.copy()
            last_state[histories.events.subject[~histories.is_final]] = histories.events.target[~histories.is_final]
            by_state.warn_of_earlier_censoring(schema, last_state)

        on_empty_rows = reported.events.keep(reported.events.on_empty_row)
        n_moved = np.bincount(on_empty_rows.subject[on_empty_rows.is_at_risk], minlength=len(end))
        n_lost = np.bincount(on_empty_rows.subject[~on_empty_rows.is_at_risk], minlength=len(end))
        n_lost += np.bincount(events.subject[is_later], minlength=len(end)) * ((cause == 0) & (self.landmark is None))
        passed = histories.rows(~histories.is_final)
        return Outcome(end, cause, status, n_moved, n_lost, passed, histories.first_state, left)

    def _left_ends(self, by_state: StateTimes | None) -> FloatArray | None:
        if self.schema.ends_in_interval:
            return TimePair.of_final_event(self.source, self.schema, self.training).left
        if by_state is not None and self.landmark is None:
            by_state.refuse_later_left_ends(self.schema)
        return None if by_state is None else by_state.left

    def _checked(self, events: Reported, end: FloatArray, is_complete: Mask) -> Histories:
        schema, subject = self.schema, self.intervals.subject
        first_state = np.zeros(len(end), dtype=np.intp)
        if schema.state is None:
            histories = Histories.of(schema, self.source.ids, first_state + schema.graph.initial[0], events)
            histories.refuse_follow_up_after_the_end(end)
            return histories.with_causes()
        state = np.nan_to_num(self.states.values[0]).astype(np.intp)
        first_state[is_complete] = state[np.argsort(self._place)[self.intervals.first]][is_complete]
        histories = Histories.of(schema, self.source.ids, first_state, events)
        rows = np.flatnonzero(is_complete[subject] & self._has_begun & not_after(self.intervals.stop, end[subject]))
        histories.refuse_other_states(subject[rows], self._place[rows], state[rows])
        histories.refuse_follow_up_after_the_end(end)
        return histories.with_causes()

    def _is_complete(self, status: Block) -> Mask:
        return status.is_complete() & self.intervals.times.is_complete()

    @cached_property
    def _final(self) -> IndexArray:
        """Each subject's last interval of some length, or else its last, (n,)."""
        final, filled = self.intervals.last.copy(), np.flatnonzero(~self.intervals.is_empty)
        final[self.intervals.subject[filled]] = filled
        return final

    @cached_property
    def _entry(self) -> FloatArray:
        entry, filled = self.intervals.start[self.intervals.last], np.flatnonzero(~self.intervals.is_empty)
        np.minimum.at(entry, self.intervals.subject[filled], self.intervals.start[filled])
        return entry

    @cached_property
    def _limit(self) -> FloatArray:
        """The time (n,) up to which events are read."""
        return np.maximum(self._entry, np.inf if self.landmark is None else self.landmark)

    @cached_property
    def _has_begun(self) -> Mask:
        return not_after(self.intervals.start, self._limit[self.intervals.subject])

    @cached_property
    def states(self) -> Block:
        """The column of ``state``, if there is one, (S,)."""
        if self.schema.state is None:
            return Block.empty(len(self.intervals))
        return self._by_interval(*read_labels(self.source, self.schema, self.schema.state))

    @cached_property
    def _place(self) -> IndexArray:
        """Of each interval in the order of time. Those of length 0 at one time follow the graph."""
        intervals = self.intervals
        if self.schema.state is None:
            return np.arange(len(intervals))
        depth = self.schema.graph.depth[np.nan_to_num(self.states.values[0]).astype(np.intp)]
        return np.argsort(np.lexsort((depth, intervals.start + intervals.stop, intervals.subject)))

    def _missing(self, by_interval: Block, is_needed: Mask) -> Block:
        """The columns (n,), with NaN for the subjects who lack a value where it ``is_needed``, and otherwise 0."""
        values = np.zeros((len(by_interval.names), len(self.source.ids)))
        column, interval = np.nonzero(np.isnan(by_interval.values) & is_needed)
        values[column, self.intervals.subject[interval]] = np.nan
        return Block(by_interval.names, values)

    def _by_interval(self, reader: Reader, block: Block) -> Block:
        """Some columns (S,). One outside the start-stop rows applies to the final interval."""
        intervals, advice = self.intervals, _advice(self.schema)
        on_intervals = np.array([intervals.can_change(name) for name in block.names], dtype=bool)
        values = np.full((len(block.names), len(intervals)), np.nan)
        values[np.ix_(~on_intervals, self._final)] = per_subject(reader, block.select(~on_intervals), advice).values
        if on_intervals.any():
            of_intervals = _only_start_stop_rows(block.select(on_intervals), intervals)
            values[on_intervals] = per_interval(reader, of_intervals, intervals, self.time, advice).values
        return Block(block.names, values)

    def _on_rows(self) -> tuple[Reported, Block]:
        """The events at the ends of the intervals, and which subjects lack a value."""
        intervals, schema = self.intervals, self.schema
        targets = _targets(schema, self.written)
        if schema.next_state is None:
            has_event, status = self._evaluate_on_rows(schema.graph.is_absorbing[targets])
        else:
            ends_in = self._by_interval(*read_labels(self.source, schema, schema.next_state)).values[0]
            ends_in[ends_in == self.states.values[0]] = NO_STATE
            targets = np.arange(len(schema.graph.states))
            has_event, status = np.equal.outer(targets, ends_in), Block.empty(len(self.source.ids))
        kind, row = np.nonzero(has_event)
        subject, is_open = intervals.subject[row], np.isinf(intervals.stop[row])
        lacks_time = self.source.subjects.any(subject[is_open])
        status = status.join(Block((schema.event_time,), np.where(lacks_time, np.nan, 0.0)[None]))

        filled = np.maximum.accumulate(np.where(intervals.is_empty, -1, np.arange(len(intervals))))[row]
        is_at_risk = (filled >= intervals.first[subject]) & not_after(intervals.stop[row], intervals.stop[filled])
        time = intervals.stop[np.where(is_at_risk, filled, row)]
        cause = np.zeros_like(kind) if schema.transitions else _causes(schema, self.written)[kind]
        return Reported(
            subject, time, targets[kind], cause, self._place[row], is_at_risk, intervals.is_empty[row]
        ), status

    def _evaluate_on_rows(self, is_final: Mask) -> tuple[Mask, Block]:
        """Which intervals have each event. One that ``is_final`` needs a value only on the last."""
        intervals, subject = self.intervals, self.intervals.subject
        status = read_status(self.source, self.written, self.training)
        values = self._by_interval(status.reader, status.block)
        has_event = indicators(status, self.written, values, subject)
        refuse_overlap(status, self.written, has_event & is_final[:, None], subject)
        self._question(status, values, has_event)

        is_needed = np.zeros(values.values.shape, dtype=bool)
        if self.landmark is None:
            deciding = self._final.copy()
            rows = np.flatnonzero(has_event[is_final].any(axis=0))
            rows = rows[not_after(intervals.stop[rows], intervals.stop[self._final[subject[rows]]])]
            deciding[subject[rows]] = rows
            is_needed[:, deciding] = True
        has_ended = np.isfinite(intervals.stop) & not_after(intervals.stop, self._limit[subject]) & ~intervals.is_empty
        for k in np.flatnonzero(~is_final):
            is_needed[np.isin(values.names, columns_of_event(self.written.events[k], values.names))] |= has_ended
        return has_event, self._missing(values, is_needed)

    def _by_state(self, by_state: StateTimes) -> tuple[Reported, Block]:
        """The states that were entered, and which subjects lack a value."""
        self._question(by_state.status, by_state.values, by_state.is_entered)
        by_state.refuse_later_states(self.schema)
        kind, subject = np.nonzero(by_state.is_entered & ~np.isnan(by_state.times.values))
        time, nothing = np.fmin(by_state.times.values[kind, subject], by_state.end[subject]), np.zeros_like(kind)
        is_at_risk = ~not_after(time, self._entry[subject])
        values = by_state.values
        if self.landmark is not None:
            passing = np.flatnonzero(~self.schema.graph.is_absorbing[by_state.state])
            values = values.only(
                name for k in passing for name in columns_of_event(self.written.events[k], values.names)
            )
        times = replace(by_state.times, values=np.where(by_state.is_entered, by_state.times.values, 0.0))
        return Reported(subject, time, by_state.state[kind], nothing, subject, is_at_risk, nothing > 0), values.join(
            times
        )

    @staticmethod
    def _question(status: Status, values: Block, has_event: Mask) -> None:
        question_codes(status, values, np.logical_or.reduce(has_event))
        doubts = Doubts()
        doubts.question_factors(status.reader, status.block, meant=status.constants)
        doubts.report()


def _only_start_stop_rows(block: Block, intervals: RawIntervals) -> Block:
    """Hide a subject's final status where it is repeated on visits, or in the other table."""
    return Block(block.names, np.where(intervals.of_row >= 0, block.values, np.nan))


def _advice(schema: Schema) -> Advice:
    """The remedy for an outcome that differs between a subject's rows."""
    if schema.entry is None:
        return lambda *_: "If these are start-stop rows, name the column of their starts in entry=."
    return lambda *_: "All rows with the same entry and event time must have the same status, or leave it empty."
