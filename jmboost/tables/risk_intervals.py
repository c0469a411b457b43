"""Read when each subject is at risk: from 0, from its entry, or in several start-stop rows.

Each interval (start, stop] is kept as the user gave it. It may stand on several rows of ``data``, one per visit.
There are n subjects and S intervals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._messages import shown
from .._types import FloatArray, IndexArray, Mask
from ..formulas.wording import refuse_unknown
from .collapsing import Collapsed, RowGroups, differ
from .ordering import sort_by
from .source import Reader, Source, UserTable
from .table import SINGLE_PRECISION, Block, Intervals, Schema, describe, not_after

_NEAR_ZERO = 1e-12  # of the longest follow-up: the rounding error of a time that should be 0


@dataclass(frozen=True)
class RawIntervals(Intervals):
    """The intervals before any is dropped or merged, without columns. A subject whose times are missing has (0, 0]."""

    of_row: IndexArray  # the interval that each row of the source describes, or -1
    times: Block  # (n,): the entry and the event time, where needed; NaN if one of a subject's intervals lacks them
    table: UserTable | None = None  # the table that holds start-stop rows; None if no subject has more than one
    given_stop: FloatArray | None = None  # (S,), if ``stop`` leaves each subject's last interval open

    @cached_property
    def is_empty(self) -> Mask:
        """Which intervals (S,) have length 0."""
        return self.stop == self.start

    @cached_property
    def is_never_at_risk(self) -> Mask:
        """Which subjects (n,) have only such intervals."""
        return np.bincount(self.subject, ~self.is_empty) == 0

    def in_use(self, has_outcome: bool) -> Mask:
        """Which intervals (S,) go into a table: those of some length, and at least one of each subject.

        Without an outcome a subject's last interval is open, and has no length only for that reason.
        """
        is_used = ~self.is_empty
        is_used[self.last] |= self.is_never_at_risk if has_outcome else True
        return is_used

    def can_change(self, name: str) -> bool:
        """Whether a column stands in a table of start-stop rows."""
        return self.table is not None and name in self.table

    def collapse(self, block: Block) -> Collapsed:
        """One value per interval, from columns on all rows of the source."""
        rows = np.flatnonzero(self.of_row >= 0)
        return RowGroups(self.of_row[rows], len(self.subject)).collapse(block.take(rows))

    def contradicted(self, by_interval: FloatArray, subject: IndexArray, time: FloatArray, values: FloatArray) -> Mask:
        """Which visits have other ``values`` than their interval. One on a boundary may agree with either side."""
        time = np.nan_to_num(time)
        margin = SINGLE_PRECISION * np.abs(time)
        before, after = (self.row_at(subject, time + shift) for shift in (-margin, margin))
        return differ(values, by_interval[before]) & differ(values, by_interval[after])


def table_of_entry(source: Source, entry: str | None) -> UserTable | None:
    """The table in which start-stop rows would stand. ``survival_data`` may repeat an id only if it is that table."""
    holders = [] if entry is None else source.holders(entry)
    if len(source.tables) > 1 and len(repeated := np.flatnonzero(source.count_rows(source.tables[1]) > 1)):
        if source.tables[1] in holders:
            return source.tables[1]
        if entry is not None and not holders:
            refuse_unknown(entry, source.tables[1].position, "entry=")
        remedy = "name the column of their starts in entry=" if entry is None else f"add their starts, {shown(entry)}"
        raise ValueError(
            f"survival_data must have one row per {shown(source.ids.name)}, but "
            f"{describe(source.ids, repeated, 'subjects')} have more. Remove the repeats, or if they are start-stop "
            f"rows, {remedy}."
        )
    return holders[0] if holders else None


def _tables_of_event_time(source: Source, schema: Schema) -> list[UserTable]:
    """If the event time has the name of the visit time, it is the column of ``survival_data``."""
    return source.tables[1:] if schema.event_time == schema.time else source.tables


def read_event_times(source: Source, schema: Schema) -> Block:
    """The event time on all rows."""
    tables = _tables_of_event_time(source, schema)
    if not tables:
        raise ValueError(f"time and event_time are both {shown(schema.time)}; the visit time needs its own column.")
    block = Reader(source, "event_time=").read([schema.event_time], tables)
    _refuse_impossible(source, block, "event time", "Give the time from 0 to the event or to censoring.")
    return block


def from_zero(source: Source, times: Block) -> RawIntervals:
    """One interval per subject, from 0 to the event time, which is the one column of ``times`` (n,), if it has any."""
    n = len(source.ids)
    stop = np.nan_to_num(times.values[0]) if times.names else np.zeros(n)
    return RawIntervals(np.arange(n), np.zeros(n), stop, Block.empty(n), source.subject, times)


def read_intervals(
    source: Source, schema: Schema, table: UserTable, needs_stops: bool, stops: Block | None = None
) -> RawIntervals:
    """The intervals of a model with entry. Unless it ``needs_stops``, an interval without one lasts until the next.

    The ``stops`` on all rows are by default those of the event time's column.
    """
    starts = _read_starts(source, schema)
    has_stops = any(schema.event_time in table for table in _tables_of_event_time(source, schema))
    if stops is None and (needs_stops or (has_stops and not schema.ends_in_interval)):
        stops = read_event_times(source, schema)
    bounds = starts.join(stops or Block((schema.event_time,), np.full_like(starts.values, np.nan)))
    times, varies = source.subjects.collapse(bounds)
    is_split = source.subjects.any(np.concatenate([np.empty(0, dtype=int), *varies.values()]))
    if table is not source.tables[0]:
        is_split |= source.count_rows(table) > 1
    _refuse_scattered(source, bounds, varies, table, needs_stops)

    intervals = _gather(source, bounds, times, is_split, table, needs_stops)
    if not needs_stops:
        intervals = _with_open_ends(intervals)
    return _checked(intervals, source, schema)


def _read_starts(source: Source, schema: Schema) -> Block:
    """The entry on all rows. If it has the name of the visit time, it is the column of the last table that has it."""
    name = str(schema.entry)
    is_ambiguous = name == schema.time and len(source.holders(name)) > 1
    block = Reader(source, "entry=").read([name], source.tables[1:] if is_ambiguous else None)
    starts = block.values[0]
    scale = np.abs(starts[np.isfinite(starts)]).max(initial=1.0)
    block = Block(block.names, np.where(np.abs(starts) < _NEAR_ZERO * scale, 0.0, block.values))
    _refuse_impossible(source, block, "entry time", "Add the same amount to all three times, so that none is.")
    return block


def _refuse_impossible(source: Source, block: Block, what: str, remedy: str) -> None:
    times = block.values[0]
    for problem, is_wrong in (("infinite", np.isinf(times)), ("negative", times < 0)):
        if is_wrong.any():
            where = describe(source.ids, np.unique(source.subject[is_wrong]), "subjects")
            advice = remedy if problem == "negative" else "Correct the values or set them to missing."
            raise ValueError(f"The {what} {shown(block.names[0])} is {problem} for {where}. {advice}")


def _refuse_scattered(
    source: Source, bounds: Block, varies: dict[str, IndexArray], table: UserTable, needs_stops: bool
) -> None:
    """Starts and stops that change within a subject must stand side by side, in one table."""
    start, stop = bounds.names
    for name, subjects in varies.items():
        where = describe(source.ids, subjects, "subjects", 3)
        if stop not in table and needs_stops:
            raise ValueError(
                f"Column {shown(name)} differs within {where}, as in start-stop rows, but {shown(start)} and "
                f"{shown(stop)} are in different tables. Put them in the same one."
            )
        values = np.full((1, len(source.subject)), np.nan)
        values[0, table.span] = bounds.column(name)[table.span]
        within_table = source.subjects.collapse(Block((name,), values)).varies.get(name, subjects[:0])
        if len(clashing := np.setdiff1d(subjects, within_table)) and len(source.holders(name)) > 1:
            raise ValueError(
                f"Column {shown(name)} is in both data and survival_data, with different values for "
                f"{describe(source.ids, clashing, 'subjects')}. Drop or rename the one that is not meant."
            )


def _same_time(first: FloatArray, second: FloatArray) -> Mask:
    """Equal apart from rounding, or both missing."""
    is_close = not_after(first, second) & not_after(second, first)
    return is_close | (np.isnan(first) & np.isnan(second))


def _gather(
    source: Source, bounds: Block, times: Block, is_split: Mask, table: UserTable, needs_stops: bool
) -> RawIntervals:
    """The start-stop rows of the subjects who have several (``is_split``), and ``times`` (n,) for the others.

    ``bounds`` holds the start and the stop on all rows.
    """
    in_data = table is source.tables[0]
    is_interval = np.zeros(len(source.subject), dtype=bool)
    is_interval[table.span] = is_split[source.subject[table.span]]
    if in_data:
        is_interval &= ~np.isnan(bounds.values).all(axis=0)  # the other rows are only visits
    for of_subjects, on_rows in zip(times.values, bounds.values, strict=True):
        of_subjects[source.subjects.has(is_interval & np.isnan(on_rows))] = np.nan
    all_times, times = times.values, times.select(np.array([True, needs_stops]))
    is_known = times.is_complete()

    rows = np.flatnonzero(is_interval & is_known[source.subject])
    others = np.flatnonzero(~source.subjects.any(source.subject[rows]))
    of_others = np.where(is_known[others], all_times[:, others], 0.0)
    subject = np.append(source.subject[rows], others)
    start = np.append(bounds.values[0, rows], of_others[0])
    stop = np.append(bounds.values[1, rows], of_others[-1])
    distinct, interval = _distinct(subject, start, stop, may_repeat=in_data)

    of_subject = np.full(len(source.ids), -1)
    of_subject[others] = np.where(is_split[others], -1, interval[len(rows) :])
    of_row = of_subject[source.subject]
    of_row[rows] = interval[: len(rows)]
    subject, start, stop = subject[distinct], start[distinct], stop[distinct]
    return RawIntervals(
        subject, start, stop, Block.empty(len(subject)), of_row, times, table if is_split.any() else None
    )


def _distinct(
    subject: IndexArray, start: FloatArray, stop: FloatArray, may_repeat: bool
) -> tuple[IndexArray, IndexArray]:
    """One row for each interval, in the order of subject and time; and the interval of each row."""
    # Sorting by the middle puts an interval of length 0 between its neighbours, whatever the rounding.
    order = sort_by(np.arange(len(subject)), [subject, start + np.where(np.isnan(stop), start, stop)])
    is_new = np.ones(len(order), dtype=bool)
    if may_repeat:
        row, before = order[1:], order[:-1]
        is_same = _same_time(start[row], start[before]) & _same_time(stop[row], stop[before])
        is_new[1:] = (subject[row] != subject[before]) | ~is_same
    interval = np.empty_like(order)
    interval[order] = np.cumsum(is_new) - 1
    return order[is_new], interval


def _with_open_ends(intervals: RawIntervals) -> RawIntervals:
    """For a prediction: a missing stop is the next start, and the last stop is ignored, as it is the outcome."""
    stop = np.where(np.isnan(intervals.stop), np.roll(intervals.start, -1), intervals.stop)
    last = intervals.last
    given_stop = stop.copy()
    given_stop[last] = np.nan_to_num(intervals.stop[last], nan=np.inf)
    stop[last] = intervals.start[last]
    return replace(intervals, stop=stop, given_stop=given_stop)


def with_given_stops(intervals: RawIntervals, source: Source, schema: Schema) -> RawIntervals:
    """Those of a prediction, with each subject's last stop restored. It is infinite if it is missing."""
    assert intervals.given_stop is not None
    return _checked(replace(intervals, stop=intervals.given_stop), source, schema)


def _checked(intervals: RawIntervals, source: Source, schema: Schema) -> RawIntervals:
    """Make times equal that miss each other by rounding, and refuse intervals that run backwards or overlap."""
    start = np.where(_same_time(intervals.start, intervals.stop), intervals.stop, intervals.start)
    names = f"({shown(schema.entry)}, {schema.shown_end}]"
    if len(backwards := np.flatnonzero(intervals.stop < start)):
        first = backwards[0]
        raise ValueError(
            f"The interval {names} ends before it starts in {describe(source.ids, intervals.subject[backwards])}, such "
            f"as ({start[first]:g}, {intervals.stop[first]:g}]. Both are times on the same clock: if "
            f"{shown(schema.event_time)} is the time since entry, add {shown(schema.entry)} to it."
        )

    filled = np.flatnonzero(intervals.stop > start)
    follows = np.diff(intervals.subject[filled]) == 0
    earlier, later = filled[:-1][follows], filled[1:][follows]
    touches = _same_time(intervals.stop[earlier], start[later])
    start[later[touches]] = intervals.stop[earlier[touches]]
    if len(overlaps := np.flatnonzero(start[later] < intervals.stop[earlier])):
        pair = " and ".join(
            f"({start[j]:g}, {intervals.stop[j]:g}]" for j in (earlier[overlaps[0]], later[overlaps[0]])
        )
        where = describe(source.ids, np.unique(intervals.subject[later[overlaps]]), "subjects")
        raise ValueError(
            f"The intervals {names} overlap for {where}, such as {pair}. Let each row start where the one before "
            "it stops, or later."
        )
    return replace(intervals, start=start)
