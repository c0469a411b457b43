"""From the arguments that describe the events to their part of the schema."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._messages import listing, shown
from ..likelihood.hazard.states import StateGraph
from ..tables.table import Schema

MAX_TRANSITIONS = 40

TimeColumns: TypeAlias = str | tuple[str, str]  # a column of exact times, or those of the intervals (left, right]
EventTime: TypeAlias = TimeColumns | Mapping[str, TimeColumns]


def left_and_right(given: object, argument: str) -> tuple[str | None, str]:
    """The columns of a pair of times. Exact times have only the second."""
    if isinstance(given, str):
        return None, given
    if isinstance(given, (tuple, list)) and len(given) == 2 and all(isinstance(name, str) for name in given):
        return given[0], given[1]
    raise ValueError(
        f"{argument} must be the name of a column, not {type(given).__name__}. For interval censoring, give a pair "
        "of names (left, right)."
    )


def with_recurrences(schema: Schema, recurrent: object) -> Schema:
    if recurrent is None or (isinstance(recurrent, (bool, np.bool_)) and not recurrent):
        return schema
    if isinstance(recurrent, (bool, np.bool_)):
        if len(schema.events) > 1:
            raise ValueError(f"recurrent=True is for one event. Name those of {listing(schema.causes)} that recur.")
        numbers = [0]
    else:
        names = list(map(str, recurrent if isinstance(recurrent, (list, tuple, set)) else [recurrent]))
        if unknown := [name for name in names if name not in schema.causes]:
            hint = f"The events are {listing(schema.causes, 10)}." if schema.causes else "Write recurrent=True."
            raise ValueError(f"recurrent has {listing(unknown)}, which names no event. {hint}")
        numbers = sorted(set(map(schema.causes.index, names)))
    if numbers and schema.has_intervals:
        raise ValueError("recurrent= cannot be combined with a pair of times in event_time. Give exact times.")
    if numbers and schema.entry is None:
        raise ValueError(
            "recurrent= needs start-stop rows, each of which ends with an event or with censoring. Name the column "
            "of their starts in entry=."
        )
    return replace(schema, recurrent=tuple(numbers))


def with_transitions(schema: Schema, transitions: object, event_time: EventTime) -> Schema:
    """The events of ``schema`` are the user's: a column of states, or an expression for each state that is entered."""
    if transitions is None:
        if schema.state is not None or isinstance(event_time, Mapping):
            given = "state=" if schema.state is not None else "event_time as a dict by state"
            raise ValueError(f"{given} needs transitions=, such as ['well -> ill', 'well -> dead', 'ill -> dead'].")
        return schema
    if schema.has_intervals:
        raise ValueError(
            "With transitions=, a pair of times belongs to one state. Give a row for each subject and a time for each "
            "state, as in event_time={'ill': ('last_well', 'diagnosed'), 'dead': 'last_day'}."
        )
    names, pairs = _parse_transitions(transitions)
    targets = [target for _, target in pairs]
    if schema.causes:
        _check_states_named("event", schema.causes, targets)
        events = tuple(schema.events[schema.causes.index(target)] for target in targets)
        schema = replace(schema, events=events, causes=names, transitions=pairs)
    elif schema.state is None or isinstance(event_time, Mapping):
        raise ValueError(
            "With transitions=, either event is a dict with an expression for each state that can be entered, or "
            "state= and event= name the columns of the state in which each start-stop row is spent and ends."
        )
    else:
        events = schema.events * len(pairs)
        schema = replace(schema, events=events, causes=names, transitions=pairs, next_state=events[0])
    if schema.state is None and len(starts := schema.graph.initial) != 1:
        found = (
            f"{listing(schema.graph.states[j] for j in starts)} are all possible" if len(starts) else "none is first"
        )
        raise ValueError(
            f"It is unclear in which state a subject starts: {found}. Give start-stop rows, and name the column of "
            "the state in which each is spent in state=."
        )
    return _with_state_times(schema, event_time) if isinstance(event_time, Mapping) else schema


def states_of(transition: str) -> tuple[str, ...]:
    return tuple(state.strip() for state in transition.split("->"))


def _parse_transitions(given: object) -> tuple[tuple[str, ...], tuple[tuple[str, str], ...]]:
    """Their names as written, and their two states."""
    names = tuple(given) if isinstance(given, (list, tuple)) else (given,)
    if len(names) > MAX_TRANSITIONS:
        raise ValueError(f"There are {len(names)} transitions, and the limit is {MAX_TRANSITIONS}. Merge some states.")
    pairs: list[tuple[str, str]] = []
    for name in names or [given]:
        states = states_of(name) if isinstance(name, str) else ()
        if len(states) != 2 or not all(states):
            raise ValueError(f"transitions must be a list of texts such as 'well -> ill', but has {shown(name)}.")
        if states[0] == states[1]:
            raise ValueError(
                f"The transition {shown(name)} leads to its own state. For an event that changes no state, use "
                "recurrent= in place of transitions=."
            )
        if states in pairs:
            raise ValueError(f"transitions has {shown(name)} twice. List it once.")
        pairs.append((states[0], states[1]))
    return tuple(map(str, names)), tuple(pairs)


def _check_states_named(argument: str, keys: Sequence[str], targets: Sequence[str]) -> None:
    if set(keys) != set(targets):
        raise ValueError(
            f"With transitions=, {argument} needs a key for each state that can be entered, and no other: "
            f"{listing(dict.fromkeys(targets), 10)}. It has {listing(keys, 10)}."
        )


def _with_state_times(schema: Schema, event_time: Mapping[str, TimeColumns]) -> Schema:
    """Messages call the end of follow-up by the column of the last state."""
    if schema.state is not None:
        raise ValueError("With a time for each state, those times tell the state at entry. Leave state= out.")
    by_state = {str(key): left_and_right(given, f"event_time[{shown(key)}]") for key, given in event_time.items()}
    _check_states_named("event_time", list(by_state), [target for _, target in schema.transitions])
    times = {state: right for state, (_, right) in by_state.items()}
    last = schema.graph.states[schema.graph.depth.argmax()]
    schema = replace(schema, state_times=times, event_time=times[last])
    if not (paired := [state for state, (left, _) in by_state.items() if left is not None]):
        return schema
    _check_unseen_state(schema.graph, paired)
    return replace(schema, left_time=by_state[paired[0]][0], unseen_state=paired[0])


def _check_unseen_state(graph: StateGraph, paired: Sequence[str]) -> None:
    """A subject can have only one time that was not seen, and the order of its events must be known."""
    state = graph.states.index(paired[0])
    origins = graph.origin[graph.target == state]
    if len(paired) > 1:
        problem = f"can stand for one state only, not for {listing(paired)}. Give the others exact times"
    elif graph.is_absorbing[state]:
        problem = (
            f"needs a state that can be left, and no transition leaves {shown(paired[0])}. For events that end "
            "follow-up, leave transitions= out and write event_time=(left, right)"
        )
    elif len(origins) > 1 or graph.depth[state] == graph.depth[origins[0]]:
        problem = (
            f"needs a state that is entered from one other, with no way back, and {shown(paired[0])} is not. Give it "
            "exact times, or merge states"
        )
    else:
        return
    raise ValueError(f"A pair of times in event_time {problem}.")
