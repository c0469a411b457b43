"""The log-likelihood of held-out subjects along a path of the marginal booster."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from .._types import FloatArray, IndexArray
from ..likelihood.data import Batch, JointData
from ..likelihood.integral.integrand import Integrand
from ..likelihood.integral.point import split
from ..likelihood.integral.subjects import (
    Part,
    batch_groups,
    loglike_of,
    parts_at,
)
from ..likelihood.layout import Layout

_MOST_EFFECTS_OF_JOINT_CRITERION = 20
_JOINED_VALUES = 100_000  # of the rows of the integrands that are integrated together


def is_wide(layout: Layout) -> bool:
    """Whether there are so many markers that the noise of their likelihoods would drown that of the event."""
    return len(layout.effects) > _MOST_EFFECTS_OF_JOINT_CRITERION


def _signed_parts(batch: Batch, theta: FloatArray) -> list[tuple[Part, float]]:
    """The parts whose log-likelihoods make the criterion, each with its sign.

    In a wide model the criterion is log p(event | markers) = log p(event, markers) - log p(markers).
    """
    parts = parts_at(batch, theta)
    if is_wide(batch.layout):
        return [(parts[0], 1.0), (Part(parts[0].markers, False), -1.0)]
    return [(part, 1.0) for part in parts]


def _runs(integrands: Iterable[Integrand]) -> Iterator[list[Integrand]]:
    """Neighbours that can be integrated together, as if they were further subjects."""
    run: list[Integrand] = []
    for f in integrands:
        if run and (
            f.responses or f.loading.shape != run[0].loading.shape or len(run) * f.offset.size > _JOINED_VALUES
        ):
            yield run
            run = []
        run.append(f)
    yield run


def _batch_criterion(batch: Batch, thetas: FloatArray, confirm: bool) -> FloatArray:
    signed = [_signed_parts(batch, theta) for theta in thetas]
    out = batch.subject_means(np.zeros((len(thetas), batch.n)))
    for part, sign in dict.fromkeys(pair for pairs in signed for pair in pairs):
        stops = [j for j, pairs in enumerate(signed) if (part, sign) in pairs]
        of_part, index, by_stop = batch.part(*part), batch.layout.part(*part), []
        for run in _runs(split(of_part, thetas[stop, index]).integrand for stop in stops):
            values = loglike_of(Integrand.join(run), np.tile(batch.subjects, len(run)), confirm).values
            by_stop.append(values.reshape(len(run), -1))
        out[stops] += sign * of_part.subject_loglike(np.concatenate(by_stop))
    return out


def held_out_criterion(data: JointData, thetas: FloatArray, confirm: bool) -> FloatArray:
    """Each subject's criterion at each parameter vector (m, size), (m, n); ``confirm`` is that of ``loglike_of``."""
    out = np.empty((len(thetas), data.n))
    for subjects in batch_groups(data, parts_at(data, thetas[-1])[0].markers):
        out[:, subjects] = _batch_criterion(data.batch(subjects), thetas, confirm)
    return out


def values_in_criterion(data: JointData) -> IndexArray:
    """The number of each subject's marker values whose likelihood counts, (n,). An event counts as ten."""
    events = 10 * data.event.sum(axis=0).astype(int)
    return sum((marker.counts for marker in data.markers if not is_wide(data.layout)), events * (events > 10))
