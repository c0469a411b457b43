"""What a fit says of event times that were not seen: the posterior probabilities of each subject's exact histories."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._types import FloatArray
from ..fitting.drawn_histories import history_probabilities
from ..likelihood.data import JointData
from ..tables.table import Schema, Table, Unseen, not_after


def known_at(schema: Schema, table: Table, landmark: float) -> Table:
    """``table.until(landmark)``, with nobody known free of an interval-censored state past its last visit by then.

    Only those who lived on can have been found free of it later, so that finding would give their outcome away.
    """
    known = table.until(landmark)
    if table.unseen is None:
        return known
    graph, everyone = schema.graph, np.arange(len(table.ids))
    state = known.state_before(graph, everyone, np.full(len(everyone), np.inf))
    cause = graph.event_between[state, graph.states.index(str(schema.unseen_state))]
    last_seen = known.entry.copy()
    np.maximum.at(last_seen, known.subject, known.time)
    np.maximum.at(last_seen, known.passed.subject, known.passed.time)
    left = np.where(table.unseen.cause > 0, np.minimum(table.unseen.left, last_seen), last_seen)
    is_open = (cause > 0) & ~not_after(known.end, left)
    is_diagnosed = table.unseen.is_certain & not_after(table.unseen.right, landmark)
    unseen = Unseen(
        left=np.where(is_diagnosed, table.unseen.left, left),
        right=np.where(is_diagnosed, np.minimum(table.unseen.right, landmark), landmark),
        cause=np.where(is_diagnosed, table.unseen.cause, cause * is_open),
        is_certain=is_diagnosed,
        level=np.zeros_like(cause),
    )
    return replace(known, unseen=unseen.if_any())


def node_probabilities(data: JointData, theta: FloatArray) -> FloatArray:
    """The probability of the history to which each time node belongs, (M,)."""
    if data.histories is None:
        return np.ones(len(data.times))
    return history_probabilities(data, theta)[data.histories.nodes.subject]


def expected_events(data: JointData, theta: FloatArray) -> FloatArray:
    """Each subject's number of events, averaged over its histories, (C, n)."""
    if data.histories is None:
        return data.event
    return data.nodes.sums((data.is_event * node_probabilities(data, theta)).T).T
