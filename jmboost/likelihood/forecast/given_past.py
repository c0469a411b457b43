"""Each subject's future, given its visits and its survival so far: the posterior mean, and its limits.

A subject with an unseen onset has several histories, each with its own future. Its posterior is their mixture.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._types import FloatArray, IndexArray
from .. import stacks
from ..data import JointData
from ..integral.approximation import Posterior, approximate
from ..integral.quadrature import Axes, Sample, integrate, turned_axes
from ..integral.subjects import parts_at
from ..ragged import Ragged, in_blocks, similar_sizes
from .limits import POINTS_PER_DRAW, limits_at_estimate, limits_over_draws
from .paths import Paths, Process
from .targets import MarkerTarget, Predictive, RiskTarget, Target, Trajectory

_TOLERANCE = 1e-4  # between two rules, in the target's unit
_RESPONSE_TOLERANCE = 5e-4  # the same with non-normal markers, whose rules grow faster
_BATCH_VALUES = 4_000_000  # of the largest arrays of a batch together
_BATCH_OVERHEAD = 3_000  # the cost of one more batch, in nodes


class Uncertainty(NamedTuple):
    """The limits that are wanted."""

    alpha: float  # one less their coverage
    shifts: FloatArray  # (draws, size): parameter draws less the estimate; none to take the estimate as known


def _histories_of(data: JointData) -> Ragged:
    return Ragged(np.ones(data.n, dtype=np.intp)) if data.histories is None else data.histories.of_subjects


def _groups(history: JointData, future: IndexArray, quantities: int, limits: Uncertainty | None) -> list[IndexArray]:
    """The subjects of each batch, who have equally many histories.

    ``future`` (n,) counts the linear predictors that a history of each needs.
    """
    rows = history.rows_in_quadrature + future
    effects = history.layout.n_effects if history.correlated else min(history.layout.n_effects, 40)
    sampled = 0 if limits is None else quantities * len(limits.shifts) * POINTS_PER_DRAW
    groups, counts = [], _histories_of(history).counts
    for count in np.unique(counts).tolist():
        alike = np.flatnonzero(counts == count)
        for group in (alike[members] for members in similar_sizes(rows[alike], _BATCH_OVERHEAD / count)):
            values_per_history = 4 * (rows[group].max() + effects) * (effects + 4) + sampled
            groups += in_blocks(group, 1 + _BATCH_VALUES // (count * values_per_history))
    return groups


def _moments(predictive: Predictive, posterior: Posterior) -> tuple[FloatArray, FloatArray]:
    """The mean and the variance of the future's linear predictors (k, n) under the normal approximation."""
    mean = predictive.offset + stacks.transposed_times(predictive.loading, posterior.mean)
    variance = stacks.column_squares(stacks.transposed_product(posterior.root, predictive.loading))
    return mean, variance if predictive.remainder_variance is None else variance + predictive.remainder_variance


def _axes(target: Target, predictive: Predictive, posterior: Posterior) -> Axes:
    """Turned to where the past and the target together bend the integrand."""
    loading = np.concatenate([predictive.past.loading, predictive.loading], axis=1)
    curvature = target.curvature(_moments(predictive, posterior)[0])
    return turned_axes(posterior, loading, np.vstack([posterior.curvature, curvature]))


def _posterior_mean(target: Target, predictive: Predictive, posterior: Posterior, axes: Axes) -> FloatArray:
    """Over the random effects and the histories, (M, subjects)."""
    unit, history = target.unit(*_moments(predictive, posterior)), target.history

    def average(sample: Sample, subjects: IndexArray) -> FloatArray:
        eta = sample.placement.linear(predictive.offset[:, subjects], predictive.loading[..., subjects])
        if isinstance(target, MarkerTarget) and predictive.remainder_variance is not None:
            values = target.expected(eta, predictive.remainder_variance[:, subjects, None])
        else:
            values = target.values(eta, subjects, predictive.renewal_of(subjects))
        means = sample.mean(values) / unit[:, subjects]
        return means if history.mixture is None else np.vstack([means, sample.loglike])

    tolerance = _RESPONSE_TOLERANCE if predictive.past.responses else _TOLERANCE
    seeds = np.zeros(unit.shape[1], dtype=np.intp)  # a subject's prediction must not depend on its company
    means = integrate(predictive.past, posterior, average, tolerance, seeds, axes, len(predictive.offset)).values
    return unit * means if history.mixture is None else history.given(means[-1]).subject_means(unit * means[:-1])


def _forecast(target: Target, theta: FloatArray, limits: Uncertainty | None) -> FloatArray:
    """The mean at theta, followed by the lower and the upper limit if they are wanted, (1 or 3, M, n)."""
    predictive = target.predictive(theta)
    posterior = approximate(predictive.past)
    has_draws = limits is not None and len(limits.shifts) > 0
    if isinstance(target, MarkerTarget) and target.is_monotone and not len(predictive.past.offset) and not has_draws:
        # Without the hazard, all histories of a subject give the same.
        return target.history.subject_means(_normal_forecast(target, *_moments(predictive, posterior), limits))
    axes = _axes(target, predictive, posterior)
    mean = _posterior_mean(target, predictive, posterior, axes)[None]
    if limits is None:
        return mean
    if has_draws:
        return np.concatenate([mean, limits_over_draws(target, theta, limits.shifts, posterior, limits.alpha)])
    return np.concatenate([mean, limits_at_estimate(target, predictive, posterior, axes, limits.alpha)])


def _normal_forecast(
    target: MarkerTarget, mean: FloatArray, variance: FloatArray, limits: Uncertainty | None
) -> FloatArray:
    """Normal markers that are independent of the hazard have a normal posterior."""
    scores = [] if limits is None else ndtri([limits.alpha / 2, 1 - limits.alpha / 2])
    return np.array([target.expected(mean, variance), *(target.values(mean + z * np.sqrt(variance)) for z in scores)])


def forecast_risks(
    history: JointData,
    future: JointData,
    times: FloatArray,
    theta: FloatArray,
    limits: Uncertainty | None,
    by_cause: bool,
    process: Process | None = None,
) -> FloatArray:
    """The risk of any event, and ``by_cause`` then of each cause, between the end of the history and some times.

    ``future`` has the nodes from there to the last time, with each history as a subject. Returns the mean, or the
    mean and its two limits: (1 or 3, 1 or 1 + C, T, n). With a ``process``, the rows are those of its outcome.
    """
    causes = history.n_causes
    rows = 1 + causes * by_cause if process is None else process.n_rows
    out = np.empty((1 if limits is None else 3, rows, len(times), history.n))
    histories = _histories_of(history)
    most_nodes = np.maximum.reduceat(future.nodes.counts, histories.edges[:-1])
    for subjects in _groups(history, most_nodes * causes, out[0, ..., 0].size, limits):
        ahead = future.batch(histories.take(subjects)[1])
        paths = None if process is None else Paths(process, ahead, times)
        values = _forecast(RiskTarget(history.batch(subjects), ahead, times, by_cause, paths), theta, limits)
        out[..., subjects] = values.reshape(len(out), -1, len(times), len(subjects))  # one cause is any event too
    return np.clip(out, 0.0, np.inf if process and process.outcome == "count" else 1.0)


def forecast_markers(
    history: JointData, trajectory: Callable[[int], Trajectory], theta: FloatArray, limits: Uncertainty | None
) -> list[FloatArray]:
    """The ``Family.outcomes`` of every marker k at the times of ``trajectory(k)``, each (1 or 3, outcomes, T, n)."""
    layout, times = history.layout, len(trajectory(0).offset)
    parts = [part for part in parts_at(history, theta) if part.markers]
    rows = np.array([marker.family.n_outcomes for marker in history.markers])
    out = [np.empty((1 if limits is None else 3, count, times, history.n)) for count in rows]
    size = times * max(rows[list(part.markers)].sum() for part in parts)
    for subjects in _groups(history, np.full(history.n, size), size, limits):
        batch = history.batch(subjects)
        for part in parts:
            trajectories = [trajectory(k).take(batch.subjects) for k in part.markers]
            values = _forecast(MarkerTarget(batch.part(*part), trajectories, layout.part(*part)), theta, limits)
            values = values.reshape(len(values), -1, times, len(subjects))
            edges = np.cumsum(rows[list(part.markers)])[:-1]
            for k, of_marker in zip(part.markers, np.split(values, edges, axis=1), strict=True):
                out[k][..., subjects] = of_marker
    return out
