"""What a fit says of event times that were not seen: the posterior probabilities of each subject's exact histories."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._types import FloatArray
from ..design.encoding import Design
from ..design.onsets import exact_histories
from ..likelihood.data import JointData
from ..likelihood.integral.point import split
from ..likelihood.integral.subjects import batch_groups, loglike_of, parts_at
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


def _history_probabilities(data: JointData, theta: FloatArray) -> FloatArray:
    """p_m = w_m L_m / L, (H,)."""
    assert data.histories is not None
    part, out = parts_at(data, theta)[0], np.empty(len(data.histories.log_weight))
    for subjects in batch_groups(data, part.markers):
        batch = data.batch(subjects).part(*part)
        loglike = loglike_of(split(batch, theta[data.layout.part(*part)]).integrand, batch.subjects).values[0]
        assert batch.mixture is not None
        out[data.histories.of_subjects.take(subjects)[1]] = batch.mixture.given(loglike).probability
    return out


def node_probabilities(data: JointData, theta: FloatArray) -> FloatArray:
    """The probability of the history to which each time node belongs, (M,)."""
    if data.histories is None:
        return np.ones(len(data.times))
    return _history_probabilities(data, theta)[data.histories.nodes.subject]


def expected_events(data: JointData, theta: FloatArray) -> FloatArray:
    """Each subject's number of events, averaged over its histories, (C, n)."""
    if data.histories is None:
        return data.event
    return data.nodes.sums((data.is_event * node_probabilities(data, theta)).T).T


def with_drawn_histories(design: Design, theta: FloatArray) -> Design:
    """With one draw of each subject's history from its posterior, which is the same in every call.

    Under a right model, such subjects are distributed as if their times had been seen.
    """
    if design.data.histories is None:
        return design
    of_subjects = design.data.histories.of_subjects
    cumulated = np.cumsum(_history_probabilities(design.data, theta))  # it rises by 1 over each subject
    drawn = np.searchsorted(cumulated, np.arange(design.data.n) + np.random.default_rng(1).uniform(size=design.data.n))
    drawn = drawn.clip(of_subjects.edges[:-1], of_subjects.edges[1:] - 1)
    table = exact_histories(design.encoding, design.table).table.take(drawn)
    table = replace(table, intervals=table.at_risk)
    return Design(design.encoding, table, design.encoding.arrays(table))
