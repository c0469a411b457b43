"""Read the columns that tell a subject's states: their labels on start-stop rows, or a time for each state.

There are n subjects, and K states that can be entered.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._messages import listing, shown, warn
from .._types import FloatArray, IndexArray, Mask
from .advice.two_spellings import composed, plain_spelling
from .columns import without_decimal_point
from .constancy import per_subject
from .event_expressions import Status, indicators, read_status
from .risk_intervals import read_event_times
from .source import Reader, Source
from .table import Block, Schema, describe, not_after
from .time_pairs import TimePair

NO_STATE = -1.0
_ONE_ROW = "With a time for each state, a subject has one value. For start-stop rows, give event_time as one column."


def as_written(schema: Schema) -> Schema:
    """The schema with the user's events. With transitions, those are the states that can be entered."""
    if not schema.transitions:
        return schema
    by_state = {target: event for (_, target), event in zip(schema.transitions, schema.events, strict=True)}
    return replace(schema, events=tuple(by_state.values()), causes=tuple(by_state), transitions=())


def read_labels(source: Source, schema: Schema, name: str) -> tuple[Reader, Block]:
    """A column of states on all rows, as their numbers. That of ``event`` may have one other label: NO_STATE."""
    is_event = name != schema.state
    reader = Reader(source, "event=" if is_event else "state=", lambda _: "factor")
    codes = reader.read([name]).values[0]
    labels = [str(composed(without_decimal_point(level))).strip() for level in reader.levels.pop(name)]
    number = {str(composed(state)): j for j, state in enumerate(schema.graph.states)}
    others = list(dict.fromkeys(label for label in labels if label not in number))
    is_misspelt = not set(map(plain_spelling, others)).isdisjoint(map(plain_spelling, number))
    if len(others) > is_event or is_misspelt:
        allowed = " One other label, such as 'censored', may mark the rows without a transition." if is_event else ""
        raise ValueError(
            f"Column {shown(name)} has {listing(others, 8)}, but the states of transitions= are "
            f"{listing(number, 10)}. Correct the labels, or list the transitions that are lacking.{allowed}"
        )
    recode = np.array([*(number.get(label, NO_STATE) for label in labels), np.nan])
    return reader, Block((name,), recode[np.nan_to_num(codes, nan=-1).astype(int)][None])


class StateTimes(NamedTuple):
    """The layout with an event and a time for each state."""

    status: Status
    values: Block  # (n,), of the events' columns
    state: IndexArray  # (K,), the numbers of the states
    is_entered: Mask  # (K, n)
    times: Block  # (K, n), at which each state was entered, or else up to which it was not
    end: FloatArray  # (n,), of follow-up; NaN if it is not known
    left: FloatArray | None  # (n,), the left ends of the state that has a pair of times

    @classmethod
    def read(cls, source: Source, schema: Schema, written: Schema, training: bool) -> StateTimes:
        """``written`` has the states to read, as in ``as_written``."""
        status = read_status(source, written, training)
        values = per_subject(status.reader, status.block, lambda *_: _ONE_ROW)
        is_entered = indicators(status, written, values, np.arange(len(source.ids)))
        columns, left = [], None
        for name, has_entered in zip(written.causes, is_entered, strict=True):
            if name == schema.unseen_state:
                left, right = TimePair.read(source, schema, has_entered)
                columns.append(Block((schema.right_time,), right[source.subject][None]))
            else:
                columns.append(read_event_times(source, replace(schema, event_time=schema.state_times[name])))
        times = per_subject(Reader(source, "event_time="), Block.stack(columns), lambda *_: _ONE_ROW)

        state = np.array([schema.graph.states.index(name) for name in written.causes])
        is_absorbing = schema.graph.is_absorbing[state]
        tells_end = is_absorbing if schema.graph.is_absorbing.any() else ~is_absorbing
        censored_at = np.fmax.reduce(times.values[tells_end], initial=np.nan)
        absorbed_at = np.where(is_entered, times.values, np.inf)[is_absorbing].min(axis=0, initial=np.inf)
        end = np.where(np.isinf(absorbed_at), censored_at, absorbed_at)
        return cls(status, values, state, is_entered, times, end, left)

    def refuse_later_states(self, schema: Schema) -> None:
        is_late = self.is_entered & (self.times.values > self.end) & ~not_after(self.times.values, self.end)
        for k in np.flatnonzero(is_late.any(axis=1)):
            where = describe(self.status.reader.source.ids, np.flatnonzero(is_late[k]), "subjects")
            raise ValueError(
                f"The state {shown(schema.graph.states[self.state[k]])} is entered after an absorbing state or the "
                f"end of follow-up for {where}. Correct {shown(self.times.names[k])}, or list the transition that "
                "leads there."
            )

    def refuse_later_left_ends(self, schema: Schema) -> None:
        if self.left is not None and (is_late := (self.left > self.end) & ~not_after(self.left, self.end)).any():
            where = describe(self.status.reader.source.ids, np.flatnonzero(is_late), "subjects")
            raise ValueError(
                f"The last time known free of {shown(schema.unseen_state)}, {shown(schema.left_time)}, lies after the "
                f"end of follow-up {shown(schema.event_time)} for {where}. Correct one of them."
            )

    def warn_of_earlier_censoring(self, schema: Schema, last_state: IndexArray) -> None:
        """``last_state`` (n,) is the one in which each subject's follow-up ends."""
        could_enter = schema.graph.event_between[last_state][:, self.state].T > 0
        is_early = could_enter & ~self.is_entered & (self.times.values < self.end)
        is_early &= ~not_after(np.broadcast_to(self.end, is_early.shape), self.times.values)
        for k in np.flatnonzero(is_early.any(axis=1))[:1]:
            where = describe(self.status.reader.source.ids, np.flatnonzero(is_early[k]), "subjects")
            warn(
                f"For {where} who did not enter {shown(schema.graph.states[self.state[k]])}, "
                f"{shown(self.times.names[k])} lies before the end of follow-up. They are taken to have stayed free "
                "of it until that end. If that is known, leave the time empty; if not, censor them at it."
            )
