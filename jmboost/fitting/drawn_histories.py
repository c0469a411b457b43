"""The posterior probabilities of each subject's exact histories, and a draw from them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._types import FloatArray
from ..design.encoding import Design
from ..design.onsets import exact_histories
from ..likelihood.data import JointData
from ..likelihood.integral.point import split
from ..likelihood.integral.subjects import batch_groups, loglike_of, parts_at


def history_probabilities(data: JointData, theta: FloatArray) -> FloatArray:
    """p_m = w_m L_m / L, (H,)."""
    assert data.histories is not None
    part, out = parts_at(data, theta)[0], np.empty(len(data.histories.log_weight))
    for subjects in batch_groups(data, part.markers):
        batch = data.batch(subjects).part(*part)
        loglike = loglike_of(split(batch, theta[data.layout.part(*part)]).integrand, batch.subjects).values[0]
        assert batch.mixture is not None
        out[data.histories.of_subjects.take(subjects)[1]] = batch.mixture.given(loglike).probability
    return out


def with_drawn_histories(design: Design, theta: FloatArray) -> Design:
    """With one draw of each subject's history from its posterior, which is the same in every call.

    Under a right model, such subjects are distributed as if their times had been seen.
    """
    if design.data.histories is None:
        return design
    of_subjects = design.data.histories.of_subjects
    cumulated = np.cumsum(history_probabilities(design.data, theta))  # it rises by 1 over each subject
    drawn = np.searchsorted(cumulated, np.arange(design.data.n) + np.random.default_rng(1).uniform(size=design.data.n))
    drawn = drawn.clip(of_subjects.edges[:-1], of_subjects.edges[1:] - 1)
    table = exact_histories(design.encoding, design.table).table.take(drawn)
    table = replace(table, intervals=table.at_risk)
    return Design(design.encoding, table, design.encoding.arrays(table))
