"""The state probabilities that the data show, beside those that the model expects, by group."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import FloatArray
from ..fitting.record import Fit
from ..likelihood.forecast.occupancy import Chain, occupancy, state_probabilities
from ..likelihood.hazard.states import StateGraph
from ..tables.table import Table
from .agreement import follows_records, group_names, hazards_while_observed
from .follow_up import FollowUp
from .groups import Subgroups
from .means import mean_outcome
from .reduced_model import ReducedModel
from .sample import WeightedSample

_POINTS = 49  # of the model's curves


class StateCurves(NamedTuple):
    times: FloatArray  # (T,)
    probability: FloatArray  # (S, T)


class GroupStates(NamedTuple):
    name: str  # empty if there is one group of all
    observed: StateCurves | None  # steps; None if some times were not seen
    model: StateCurves


class StateAgreement(NamedTuple):
    time_name: str
    states: tuple[str, ...]
    groups: list[GroupStates]


def _first_distribution(table: Table, graph: StateGraph) -> FloatArray:
    """The shares of the states among those at risk just before the first event, (S,)."""
    first = table.events.time.min(initial=table.end.max())
    subjects = np.flatnonzero(table.entry < first)
    state = table.state_before(graph, subjects, table.entry[subjects])
    weight = WeightedSample.of(table).weight[subjects]
    return np.bincount(state, weight, len(graph.states)) / weight.sum()


def observed_states(table: Table, graph: StateGraph) -> StateCurves:
    """The Aalen-Johansen estimate: at each event time, a move takes the share d_c / n of its state's probability.

    d_c is the weight of those who make it, and n of those at risk in that state.
    """
    rows, weight = table.cut_at_events().intervals, WeightedSample.of(table).weight
    events = table.events.keep((graph.origin != graph.target)[table.events.cause - 1])
    times = np.unique(events.time)
    state = table.state_before(graph, rows.subject, rows.stop)
    changes, moves = np.zeros((len(times) + 1, len(graph.states))), np.zeros((len(times), len(graph.origin)))
    np.add.at(changes, (np.searchsorted(times, rows.start, "right"), state), weight[rows.subject])
    np.add.at(changes, (np.searchsorted(times, rows.stop, "right"), state), -weight[rows.subject])
    np.add.at(moves, (np.searchsorted(times, events.time), events.cause - 1), weight[events.subject])
    at_risk = np.cumsum(changes[:-1], axis=0)[:, graph.origin]

    identity, steps = np.eye(len(graph.states)), [_first_distribution(table, graph)]
    effect = identity[graph.target] - identity[graph.origin]
    for shares in moves / np.maximum(np.maximum(at_risk, moves), 1e-300):
        steps.append(steps[-1] + (steps[-1][graph.origin] * shares) @ effect)
    times = np.concatenate([[table.entry.min()], times, [table.end.max()]])
    return StateCurves(times, np.array([*steps, steps[-1]]).T.clip(0, 1))


def _states_while_observed(model: ReducedModel, table: Table, times: FloatArray) -> FloatArray:
    """The probabilities (S, T) that Aalen-Johansen would give if the events came as the model expects."""
    graph = model.encoding.schema.graph
    chain = Chain.of(graph, on_gap_clock=np.zeros(len(graph.origin), dtype=bool))
    hazard, start = hazards_while_observed(model, table, times, by_state=True), np.arange(chain.n_transient)
    found = occupancy(chain, np.tile(hazard[:, 1:, None, None], (len(start), 1)), start)
    return state_probabilities(graph, found)[..., 0] @ _first_distribution(table, graph)[start]


def state_agreement(fit: Fit, table: Table, groups: Subgroups) -> StateAgreement:
    """``table`` has outcomes, and the columns of ``ReducedModel.of(fit)``."""
    model, schema, found = ReducedModel.of(fit), fit.encoding.schema, []
    for name, members in zip(group_names(groups), groups.members, strict=True):
        group = table.take(members)
        times = np.linspace(group.entry.min(), group.end.max(), _POINTS)
        if np.ptp(group.entry) or follows_records(model, group):
            expected = _states_while_observed(model, group, times)
        else:
            expected = mean_outcome(fit, group, FollowUp.unknown(group), times, None, "states")[0]
        observed = observed_states(group, schema.graph) if table.unseen is None else None
        found.append(GroupStates(name, observed, StateCurves(times, expected)))
    return StateAgreement(schema.time, schema.graph.states, found)
