"""A clean table: complete, sorted, and split into what belongs to subjects, to visits and to intervals at risk.

There are n subjects, N visits and R intervals.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import listing, shown
from .._types import FloatArray, IndexArray, Level, Mask
from ..likelihood.hazard.pieces import Edges, Spans
from ..likelihood.hazard.states import StateGraph
from ..likelihood.ragged import Ragged

SINGLE_PRECISION = 1.2e-7  # the relative distance between a time and its copy in a float32 column: such times are equal


class Range(NamedTuple):
    """Of a numeric column in training. Most values lie between the first two; one beyond the others is implausible."""

    lower: float
    upper: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class Schema:
    """The roles and types of a model's columns. ``levels``, ``booleans`` and ``invariant`` are learned in training."""

    id: str
    time: str
    event_time: str
    events: tuple[str, ...]  # a column or an expression per cause
    causes: tuple[str, ...]  # their names; empty unless the events were given as a dict
    missing: str  # "drop", "raise" or "impute"
    levels: Mapping[str, list[Level]]  # of each factor; a table holds positions in this list
    booleans: tuple[str, ...] = ()
    invariant: tuple[str, ...] = ()  # covariates that could have changed within a subject, and never did
    ranges: Mapping[str, Range] = field(default_factory=dict)  # of the numeric markers and covariates, once learned
    entry: str | None = None
    strata: tuple[str, ...] = ()
    weights: str | None = None
    cluster: str | None = None
    recurrent: tuple[int, ...] = ()  # the numbers of the events that do not end follow-up
    transitions: tuple[tuple[str, str], ...] = ()  # the two states of each event; empty without transitions=
    state: str | None = None  # the column of the state in which a start-stop row is spent
    next_state: str | None = None  # that of the state in which it ends; if None, each event is that of its target
    state_times: Mapping[str, str] = field(default_factory=dict)  # the column of the time of entering each state
    left_time: str | None = None  # of a pair of times, the column of the left ends
    unseen_state: str | None = None  # the state that has the pair; None if the events that end follow-up have it

    @property
    def has_intervals(self) -> bool:
        """Whether the model was given a pair of times."""
        return self.left_time is not None

    @property
    def ends_in_interval(self) -> bool:
        """Whether the pair is that of the events that end follow-up."""
        return self.has_intervals and self.unseen_state is None

    @property
    def right_time(self) -> str:
        """The column of the pair's right ends."""
        return self.event_time if self.unseen_state is None else self.state_times[self.unseen_state]

    @property
    def shown_end(self) -> str:
        """The columns of the end of follow-up, for a message."""
        return " or ".join(map(shown, [self.left_time] * self.ends_in_interval + [self.event_time]))

    @property
    def has_history(self) -> bool:
        """Whether follow-up can go on after an event."""
        return bool(self.recurrent or self.transitions)

    @cached_property
    def graph(self) -> StateGraph:
        if self.transitions:
            return StateGraph.of_transitions(self.transitions)
        return StateGraph.of_causes(self.causes or ("event",), self.recurrent)

    @property
    def strata_columns(self) -> tuple[str, ...]:
        """The names of the strata in a table and in ``levels``.

        A stratum is a factor whatever its dtype. It has a name of its own so that a formula which uses the same
        column still sees numbers.
        """
        return tuple(f"strata({name})" for name in self.strata)

    def source_of(self, name: str) -> str:
        """The user's column behind a table's. They have the same name except for a stratum."""
        return dict(zip(self.strata_columns, self.strata, strict=True)).get(name, name)


@dataclass(frozen=True)
class Block:
    """Named columns as the rows of one float array. Factors hold their codes, and NaN is a missing value."""

    names: tuple[str, ...]
    values: FloatArray  # (columns, rows)

    @classmethod
    def empty(cls, n_rows: int) -> Block:
        return cls((), np.empty((0, n_rows)))

    @classmethod
    def stack(cls, blocks: Sequence[Block]) -> Block:
        """The columns of one or more blocks with the same rows."""
        filled = [block for block in blocks if block.names]
        if len(filled) <= 1:
            return (filled or blocks)[0]
        names = tuple(name for block in filled for name in block.names)
        return cls(names, np.vstack([block.values for block in filled]))

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def column(self, name: str) -> FloatArray:
        return self.values[self.position[name]]

    def take(self, rows: IndexArray) -> Block:
        return Block(self.names, self.values.take(rows, 1))

    def join(self, other: Block) -> Block:
        return Block.stack([self, other])

    def select(self, keep: Mask) -> Block:
        """Some of the columns."""
        return self if keep.all() else Block(tuple(self.names[j] for j in np.flatnonzero(keep)), self.values[keep])

    def only(self, names: Iterable[str]) -> Block:
        """Those of ``names`` that the block holds, at a cost that does not grow with its other columns."""
        held = tuple(name for name in names if name in self.position)
        return Block(held, self.values[[self.position[name] for name in held]])

    def without(self, names: Collection[str]) -> Block:
        return self.select(np.array([name not in names for name in self.names], dtype=bool)) if names else self

    def is_complete(self, names: Iterable[str] | None = None) -> Mask:
        """Which rows have a value in all columns, or in all those of ``names`` that the block holds."""
        values = self.values if names is None else self.only(names).values
        return np.logical_and.reduce(~np.isnan(values), axis=0)


@dataclass(frozen=True)
class Intervals:
    """When the subjects are at risk: in (start, stop] of each row.

    Rows are sorted by subject and time and do not overlap. Every subject has at least one.
    """

    subject: IndexArray  # (R,)
    start: FloatArray  # (R,)
    stop: FloatArray  # (R,)
    columns: Block  # (R,): the covariates and strata that change between the rows of some subject

    def __len__(self) -> int:
        return len(self.subject)

    @cached_property
    def first(self) -> IndexArray:
        """Each subject's first row, (n,)."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def last(self) -> IndexArray:
        """Each subject's last row, (n,)."""
        return np.flatnonzero(np.diff(self.subject, append=-1))

    def keep(self, rows: IndexArray) -> Intervals:
        return Intervals(self.subject[rows], self.start[rows], self.stop[rows], self.columns.take(rows))

    def take(self, subjects: IndexArray) -> Intervals:
        """The rows of some subjects, which may repeat and are numbered anew."""
        taken, rows = Ragged(self.last - self.first + 1).take(subjects)
        return replace(self.keep(rows), subject=taken.subject)

    def row_at(self, subject: IndexArray, time: FloatArray) -> IndexArray:
        """The row whose columns hold at each time: the subject's last that starts before it, or else its first."""
        # Complex numbers are ordered by their real part and then by their imaginary part.
        after = np.searchsorted(self.subject + 1j * self.start, subject + 1j * time)
        return np.maximum(after - 1, self.first[subject])

    def reaching(self, end: FloatArray) -> Intervals:
        """With each subject's last row carried forward to its ``end`` (n,), if it stops before."""
        stop = self.stop.copy()
        stop[self.last] = np.maximum(stop[self.last], end)
        return replace(self, stop=stop)

    def cut_at(self, end: FloatArray) -> Intervals:
        """The time at risk up to each subject's ``end`` (n,). One who has not entered by then gets (end, end]."""
        has_begun = ~not_after(end[self.subject], self.start)
        has_begun[self.first] = True
        kept = self.keep(np.flatnonzero(has_begun))
        limit = end[kept.subject]
        return replace(kept, start=np.minimum(kept.start, limit), stop=np.minimum(kept.stop, limit))


class EventRows(NamedTuple):
    """E events, sorted by subject and time."""

    subject: IndexArray = np.empty(0, dtype=np.intp)
    time: FloatArray = np.empty(0)
    cause: IndexArray = np.empty(0, dtype=np.intp)  # from 1 to C

    def keep(self, rows: IndexArray | Mask) -> EventRows:
        return EventRows(self.subject[rows], self.time[rows], self.cause[rows])

    def take(self, subjects: IndexArray, n: int) -> EventRows:
        """Those of some of the n subjects, which may repeat and are numbered anew."""
        taken, rows = Ragged.of(self.subject, n).take(subjects)
        return self.keep(rows)._replace(subject=taken.subject)


class Unseen(NamedTuple):
    """The event of each subject whose time is known only to lie in (left, right]. All are (n,)."""

    left: FloatArray
    right: FloatArray  # of an event that is not certain, the subject's next exact event or its end
    cause: IndexArray  # from 1; 0 for a subject whose times were all seen
    is_certain: Mask  # whether the event was found; if not, it is a transition that may have happened
    level: IndexArray  # how often the rule of onsets was refined

    def take(self, subjects: IndexArray) -> Unseen:
        return Unseen._make(values[subjects] for values in self)

    def if_any(self) -> Unseen | None:
        return self if self.cause.any() else None


@dataclass(frozen=True)
class Table:
    """A model's data. Visits are sorted by subject and time.

    With several markers, ``marker`` and ``by_visit`` may hold NaN: see :meth:`measured`. Other covariates do where
    the formulas fill their gaps themselves, and where ``expected`` does.

    With ``unseen``, the times of ``end``, ``passed`` and ``events`` are not exact: an event that is certain stands at
    the right end of its interval, and one that is not is absent.
    """

    ids: pd.Index  # (n,)
    end: FloatArray  # (n,): the event time, or the landmark of a prediction
    cause: IndexArray  # (n,): the event that ended follow-up, from 1 to C; 0 for censored
    by_subject: Block  # (n,)
    subject: IndexArray  # (N,)
    time: FloatArray  # (N,)
    marker: Block  # (N,): the columns of all left sides
    by_visit: Block  # (N,): the longitudinal covariates that change between visits
    row: IndexArray  # (N,): the position in the user's table
    labels: pd.Index  # (N,): the index of the user's table
    latest: Block  # (n,): for predictions, the longitudinal covariates at the landmark; NaN if unknown
    intervals: Intervals  # they reach ``end``, and in a prediction may go on past it as a scenario
    dropped: tuple[int, int] = (0, 0)  # subjects, visits
    sampling_weight: FloatArray | None = None  # (n,), above 0; None if there are none
    cluster: IndexArray | None = None  # (n,), a number for each cluster; None if each subject is one
    expected: Mapping[str, FloatArray] = field(default_factory=dict)  # the filled columns (k, n) of factors with gaps
    passed: EventRows = field(default_factory=EventRows)  # recurrences, and moves to a state that can be left
    first_state: IndexArray | None = None  # (n,), at entry; None if it is state 0 for all
    unseen: Unseen | None = None  # None if all event times are exact

    @cached_property
    def events(self) -> EventRows:
        """All of them: those that were passed, and those that ended follow-up."""
        ended = np.flatnonzero(self.cause)
        final = EventRows(ended, self.end[ended], self.cause[ended])
        subject, time, cause = self.passed
        both = EventRows(np.append(subject, ended), np.append(time, final.time), np.append(cause, final.cause))
        return both.keep(np.argsort(both.subject, kind="stable")) if len(self.passed.time) else final

    @cached_property
    def restarts(self) -> Edges:
        """The times at which a gap clock starts: each subject's entry, and every event that it passed."""
        return Edges.by_subject(
            np.append(np.arange(len(self.ids)), self.passed.subject), np.append(self.entry, self.passed.time)
        )

    def since_restart(self, subject: IndexArray, time: FloatArray) -> FloatArray:
        """The gap clock just before each time; 0 up to the entry."""
        before = self.restarts.around(subject, time)[0]
        return np.where(np.isfinite(before), time - before, 0.0)

    def state_before(self, graph: StateGraph, subject: IndexArray, time: FloatArray) -> IndexArray:
        """The state just before each time. With an infinite time, that is the last one that can be left."""
        state = np.zeros_like(subject) if self.first_state is None else self.first_state[subject]
        if not len(self.passed.time):
            return state
        last = Edges(self.passed.time, self.passed.subject).rank(subject, np.minimum(time, np.finfo(float).max)) - 1
        has_passed = (last >= 0) & (self.passed.subject[last] == subject)
        return np.where(has_passed, graph.target[self.passed.cause[last] - 1], state)

    @property
    def entry(self) -> FloatArray:
        """The time from which each subject is at risk, (n,)."""
        return self.intervals.start[self.intervals.first]

    @property
    def at_risk(self) -> Intervals:
        """The intervals up to ``end``, without the scenario."""
        return self.intervals.cut_at(self.end)

    def cut_at_events(self) -> Table:
        """The same table, with an interval ending at each event that was passed."""
        rows, passed = self.intervals, self.passed
        spans, origin = Spans(rows.subject, rows.start, rows.stop).cut([Edges(passed.time, passed.subject)])
        return replace(self, intervals=replace(rows.keep(origin), start=spans.start, stop=spans.stop))

    def with_event_times(self, moved: EventRows) -> Table:
        """With another time for at most one event of each subject, which must not change their order."""
        time, cause = np.zeros(len(self.ids)), np.full(len(self.ids), -1)
        time[moved.subject], cause[moved.subject] = moved.time, moved.cause
        subject, passed_at, passed_cause = self.passed
        passed = self.passed._replace(time=np.where(passed_cause == cause[subject], time[subject], passed_at))
        return replace(self, end=np.where(self.cause == cause, time, self.end), passed=passed)

    def at_midpoints(self) -> Table:
        """A rough table of exact times, with each event that was found in the middle of its interval."""
        if (unseen := self.unseen) is None:
            return self
        events = EventRows(np.arange(len(self.ids)), (unseen.left + unseen.right) / 2, unseen.cause)
        return replace(self.with_event_times(events.keep(unseen.is_certain)), unseen=None)

    def changing(self, schema: Schema) -> set[str]:
        """The columns that are not constant within subjects."""
        return {schema.time, *self.by_visit.names, *self.intervals.columns.names}

    def known_values(self, name: str) -> FloatArray:
        """The values of a marker or a covariate that are not missing; none if the table lacks the column."""
        for block in (self.marker, self.by_visit, self.intervals.columns, self.by_subject):
            if name in block.position:
                values = block.column(name)
                return values[~np.isnan(values)]
        return np.empty(0)

    def measured(self, columns: Iterable[str], covariates: Iterable[str] = ()) -> Mask:
        """Which visits (N,) have the ``columns`` of a marker's left side and the ``covariates`` of its right side."""
        return self.marker.is_complete(columns) & self.by_visit.is_complete(covariates)

    def take(self, subjects: IndexArray) -> Table:
        """Some subjects, which may repeat, each with all its visits and intervals."""
        taken, rows = Ragged.of(self.subject, len(self.ids)).take(subjects)
        return replace(
            self._with_visits(rows, taken.subject),
            ids=self.ids.take(subjects),
            end=self.end[subjects],
            cause=self.cause[subjects],
            by_subject=self.by_subject.take(subjects),
            latest=self.latest.take(subjects),
            intervals=self.intervals.take(subjects),
            sampling_weight=None if self.sampling_weight is None else self.sampling_weight[subjects],
            cluster=None if self.cluster is None else self.cluster[subjects],
            expected={key: columns[:, subjects] for key, columns in self.expected.items()},
            passed=self.passed.take(subjects, len(self.ids)) if len(self.passed.time) else self.passed,
            first_state=None if self.first_state is None else self.first_state[subjects],
            unseen=None if self.unseen is None else self.unseen.take(subjects).if_any(),
        )

    def keep_visits(self, rows: IndexArray) -> Table:
        """All subjects, with some of the visits."""
        return self._with_visits(rows, self.subject[rows])

    def _with_visits(self, rows: IndexArray, subject: IndexArray) -> Table:
        return replace(
            self,
            subject=subject,
            time=self.time[rows],
            marker=self.marker.take(rows),
            by_visit=self.by_visit.take(rows),
            row=self.row[rows],
            labels=self.labels.take(rows),
        )

    def until(self, landmark: float) -> Table:
        """What is known at the landmark of subjects who are then in follow-up. Later intervals stay, as a scenario."""
        end = np.full(len(self.ids), float(landmark))
        known = self.keep_visits(np.flatnonzero(not_after(self.time, landmark)))
        passed, intervals = self.passed.keep(not_after(self.passed.time, landmark)), self.intervals.reaching(end)
        passed = passed._replace(time=np.minimum(passed.time, landmark))
        cause, unseen = np.zeros_like(self.cause), self._unseen_until(landmark)
        return replace(known, end=end, cause=cause, intervals=intervals, passed=passed, unseen=unseen)

    def _unseen_until(self, landmark: float) -> Unseen | None:
        """A transition that is found later is not yet certain. Follow-up goes on, so no final event has happened."""
        if (unseen := self.unseen) is None:
            return None
        left, right = np.minimum(unseen.left, landmark), np.minimum(unseen.right, landmark)
        is_open = ~not_after(right, left) & (unseen.cause != self.cause)
        is_certain = is_open & unseen.is_certain & not_after(unseen.right, landmark)
        return Unseen(left, right, unseen.cause * is_open, is_certain, unseen.level).if_any()

    def rows(
        self,
        schema: Schema,
        subject: IndexArray,
        time: FloatArray | None = None,
        by_visit: Block | None = None,
        *,
        at: FloatArray | None = None,
    ) -> Rows:
        """Rows of the given subjects and times, on which to evaluate terms.

        Interval columns take their values at ``at``, by default ``time``. They are continuous from the left, are
        carried forward through gaps and past the last row, and have the first row's values before entry.
        """
        if at is None and time is not None and self.intervals.columns.names:
            # A time at the start of an interval belongs to the one before, even if rounding has put it just after.
            at = time - SINGLE_PRECISION * np.abs(time)
        if at is not None and self.intervals.columns.names:
            by_interval = self.intervals.columns.take(self.intervals.row_at(subject, at))
            by_visit = by_interval if by_visit is None else by_visit.join(by_interval)
        return Rows(schema, self.ids, self.by_subject, subject, time, by_visit, self.expected)

    def visits(self, schema: Schema, by_visit: Block | None = None) -> Rows:
        """The visits, with their covariates or with another block of theirs, such as ``marker``."""
        return self.rows(schema, self.subject, self.time, by_visit or self.by_visit)

    @cached_property
    def by_id(self) -> IndexArray:
        """The subjects in the order of their ids."""
        try:
            return self.ids.argsort()
        except TypeError:
            return self.ids.map(str).argsort()


@dataclass(frozen=True)
class Rows:
    """Rows on which to evaluate terms: a subject each, with a time and columns of their own where needed."""

    schema: Schema
    ids: pd.Index
    by_subject: Block
    subject: IndexArray
    time: FloatArray | None = None
    by_visit: Block | None = None  # a value per row, from visits or from intervals
    expected: Mapping[str, FloatArray] = field(default_factory=dict)  # as in ``Table``

    def __len__(self) -> int:
        return len(self.subject)

    def take(self, rows: IndexArray) -> Rows:
        time = None if self.time is None else self.time[rows]
        by_visit = None if self.by_visit is None else self.by_visit.take(rows)
        return replace(self, subject=self.subject[rows], time=time, by_visit=by_visit)

    def values(self, names: Sequence[str]) -> FloatArray:
        """Some columns, (len(names), rows), with codes for factors."""
        out = np.empty((len(names), len(self)))
        for j, name in enumerate(names):
            if name == self.schema.time:
                out[j] = self.time
            elif self.by_visit is not None and name in self.by_visit.position:
                out[j] = self.by_visit.column(name)
            else:
                out[j] = self.by_subject.column(name)[self.subject]
        return out

    def series(self, name: str) -> pd.Series:
        """A column, with the type that it had in training."""
        (values,) = self.values([name])
        if name in self.schema.levels:
            codes = np.where(np.isnan(values), -1, values).astype(int)
            return pd.Series(pd.Categorical.from_codes(codes, self.schema.levels[name], ordered=True), name=name)
        if name in self.schema.booleans and np.isnan(values).any():
            return pd.Series(pd.arrays.BooleanArray(values == 1, np.isnan(values)), name=name)
        return pd.Series(values.astype(bool) if name in self.schema.booleans else values, name=name, copy=False)

    def describe(self, rows: IndexArray | Mask) -> str:
        """The subjects of some rows, for a message."""
        return describe(self.ids, np.unique(self.subject[rows]), "subjects")


def describe(ids: pd.Index, subjects: IndexArray, unit: str = "rows", most: int = 5) -> str:
    """'3 rows (ids 1, 7)', for a message. ``subjects`` has the subject of each row."""
    count = f"{len(subjects)} {unit[:-1] if len(subjects) == 1 else unit}"
    return f"{count} (ids {listing(ids[np.unique(subjects)[: most + 1]], most)})"


def not_after(time: FloatArray, limit: FloatArray | float) -> Mask:
    """time <= limit, apart from the rounding that a change of unit or a float32 column brings."""
    return time <= limit + SINGLE_PRECISION * np.abs(limit)
