"""Follow each subject through the graph of states, and refuse a history that it does not allow.

Every layout of the outcome leads here as a list of the events that it reports. There are n subjects and E events.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import listing, shown, warn
from .._types import FloatArray, IndexArray, Mask
from .table import SINGLE_PRECISION, EventRows, Schema, describe, not_after


class Reported(NamedTuple):
    """Events as the table has them. All are (E,)."""

    subject: IndexArray
    time: FloatArray
    target: IndexArray  # the state after it
    cause: IndexArray  # from 1; 0 for a transition, of which it depends on the state before
    row: IndexArray  # the place of its start-stop row among all, in the order of time
    is_at_risk: Mask  # whether the subject was at risk just before
    on_empty_row: Mask

    def keep(self, rows: IndexArray | Mask) -> Reported:
        return Reported._make(values[rows] for values in self)


@dataclass(frozen=True)
class Histories:
    """The subjects' events in their order."""

    schema: Schema
    ids: pd.Index
    first_state: IndexArray  # (n,), before any of the events
    events: Reported

    @classmethod
    def of(cls, schema: Schema, ids: pd.Index, first_state: IndexArray, events: Reported) -> Histories:
        """Events at one time follow the graph. A state that is reported again is not entered again."""
        order = np.lexsort((schema.graph.depth[events.target], events.time, events.row))
        ordered = cls(schema, ids, first_state, events.keep(order))
        recurs = np.isin(ordered.events.cause - 1, schema.recurrent)
        return replace(ordered, events=ordered.events.keep(recurs | (ordered.events.target != ordered.origin)))

    @property
    def origin(self) -> IndexArray:
        """The state before each event, (E,)."""
        subject = self.events.subject
        return np.where(np.diff(subject, prepend=-1) == 0, np.roll(self.events.target, 1), self.first_state[subject])

    @property
    def is_final(self) -> Mask:
        """Which events (E,) end follow-up."""
        return self.schema.graph.is_absorbing[self.events.target]

    def _describe(self, subjects: IndexArray) -> str:
        return describe(self.ids, np.unique(subjects), "subjects")

    def refuse_follow_up_after_the_end(self, end: FloatArray) -> None:
        events, schema, is_absorbing = self.events, self.schema, self.schema.graph.is_absorbing
        is_early = (self.is_final & ~not_after(end[events.subject], events.time)) | is_absorbing[self.origin]
        subjects = np.append(events.subject[is_early], np.flatnonzero(is_absorbing[self.first_state]))
        if not len(subjects):
            return
        if schema.transitions:
            absorbing = [state for state, flag in zip(schema.graph.states, is_absorbing, strict=True) if flag]
            raise ValueError(
                f"Follow-up goes on after an absorbing state for {self._describe(subjects)}: no transition leaves "
                f"{listing(absorbing)}. Remove the later rows, or list the transitions from there."
            )
        event = schema.events[int(schema.graph.ends_follow_up.argmax())]
        raise ValueError(
            f"The event stands on a start-stop row that is not the last for {self._describe(subjects)}. On each row, "
            f"{shown(event)} must say what happened at that row's {shown(schema.event_time)}: if the final status is "
            "repeated on all rows, mark the earlier ones as censored. If the event can recur, name it in recurrent=."
        )

    def refuse_other_states(self, subject: IndexArray, row: IndexArray, state: IndexArray) -> None:
        """Each of some start-stop rows must be spent in the ``state`` to which the earlier rows led."""
        last = np.searchsorted(self.events.row, row) - 1
        has_moved = np.append(self.events.subject, -1)[last] == subject
        expected = np.where(has_moved, np.append(self.events.target, 0)[last], self.first_state[subject])
        if len(wrong := np.flatnonzero(state != expected)):
            found, before = (shown(self.schema.graph.states[states[wrong[0]]]) for states in (state, expected))
            raise ValueError(
                f"For {self._describe(subject[wrong])}, the state {shown(self.schema.state)} of a row is not the one "
                f"that the row before ended in, such as {found} after {before}. Each change of state must be the "
                "event of a row."
            )

    def with_causes(self) -> Histories:
        """With the number of each transition."""
        events, origin, graph = self.events, self.origin, self.schema.graph
        cause = np.where(events.cause > 0, events.cause, graph.event_between[origin, events.target])
        if len(wrong := np.flatnonzero(cause == 0)):
            names = dict.fromkeys(f"{graph.states[origin[j]]} -> {graph.states[events.target[j]]}" for j in wrong)
            raise ValueError(
                f"The data have {listing(names)} for {self._describe(events.subject[wrong])}, which transitions= "
                "does not list. Add it there, or correct the data."
            )
        return replace(self, events=events._replace(cause=cause))

    def while_at_risk(self, entry: FloatArray) -> Histories:
        """Without the events that were passed outside the time at risk. Those up to ``entry`` set the first state."""
        events = self.events
        is_unseen = ~events.is_at_risk & ~self.is_final
        is_before = is_unseen & not_after(events.time, entry[events.subject])
        if (is_in_gap := is_unseen & ~is_before & (events.target != self.origin)).any():
            raise ValueError(
                f"For {self._describe(events.subject[is_in_gap])}, a transition stands on a row of length 0 that "
                "follows a gap in the time at risk. Let that row start earlier, or censor the subject before the gap."
            )
        first_state = self.first_state.copy()
        first_state[events.subject[is_before]] = events.target[is_before]
        return replace(self, first_state=first_state, events=events.keep(~is_unseen))

    def with_time_in_each_state(self, all_times: FloatArray, left: FloatArray | None) -> Histories:
        """Spread successive transitions at one time over the half step of ``all_times`` before it.

        One that lies somewhere after its subject's ``left`` end (n,) is tied with no later one.
        """
        events = self.events
        is_tied = (np.diff(events.subject, append=-1) == 0) & not_after(np.roll(events.time, -1), events.time)
        if left is not None and self.schema.unseen_state is not None:
            has_pair = events.target == self.schema.graph.states.index(self.schema.unseen_state)
            is_tied &= ~has_pair | not_after(events.time, left[events.subject])
        if not self.schema.transitions or not is_tied.any():
            return self
        lasts = np.flatnonzero(~is_tied)
        run = np.searchsorted(lasts, np.arange(len(is_tied)))
        share = (lasts[run] - np.arange(len(is_tied))) / np.maximum(np.diff(lasts, prepend=-1)[run] - 1, 1)
        shift, first = _resolution(np.append(all_times, events.time)) / 2, int(is_tied.argmax())
        earlier, later = (shown(self.schema.causes[cause - 1]) for cause in events.cause[first : first + 2])
        warn(
            f"For {self._describe(events.subject[is_tied])}, transitions follow each other at one time, such as "
            f"{earlier} and {later}. Both count, in that order: the earlier is moved back by {shift:.3g}, half the "
            "resolution of the times. To choose otherwise, give them different times."
        )
        return replace(self, events=events._replace(time=events.time - share * shift))

    def rows(self, chosen: Mask) -> EventRows:
        return EventRows(self.events.subject[chosen], self.events.time[chosen], self.events.cause[chosen])


def _resolution(times: FloatArray) -> float:
    """The least distance between two times, or the unit of their last decimal if that is less."""
    times = np.unique(np.append(times[np.isfinite(times)], 0.0))
    steps = np.diff(times)
    units = (unit for unit in 10.0 ** -np.arange(5) if np.allclose(times / unit, np.round(times / unit), 0, 1e-6))
    return min(float(steps[steps > 4 * SINGLE_PRECISION * times[1:]].min(initial=times[-1])), next(units, np.inf))
