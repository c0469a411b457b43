"""The limits of a prediction: quantiles of an importance sample of each subject's posterior.

Each subject of a batch has H histories, side by side, and its sample joins theirs. H is 1 if its times were seen.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._types import FloatArray, IndexArray
from .. import stacks
from ..data import Batch
from ..integral.approximation import Posterior, approximate
from ..integral.quadrature import BLOCK_VALUES, Axes
from ..ragged import in_blocks
from .even_points import LATTICE_AXES, even_points
from .targets import Predictive, Target

POINTS_PER_DRAW = 8
# The points of a subject without draws. Fibonacci numbers suit a lattice, and powers of two suit Sobol's sequence.
_POINTS = 233
_POINTS_IF_WIDE = 1398  # for a wide log hazard
_POINTS_IF_MIXED = 2048  # with a remainder, a non-normal marker or many axes
_JOINED_SUBJECTS = 1000
_WIDEN = 1.1  # the normal approximation has lighter tails than the posterior
_STRETCH = 1.0  # of the tails, for one axis: an outlier of a t marker can give the posterior a second mode
_DRAW_TOLERANCE = 1e-2  # of the approximation at a parameter draw; the weights make up for what it lacks


class WeightedValues(NamedTuple):
    values: FloatArray  # (M, n, G)
    weights: FloatArray  # (n, G)


def weighted_quantiles(sample: WeightedValues, alpha: float) -> FloatArray:
    """The quantiles alpha / 2 and 1 - alpha / 2, (2, M, n), interpolated between the middles of the weights."""
    n, size = sample.weights.shape
    order = sample.values.argsort(axis=2)
    weights = (sample.weights / sample.weights.sum(axis=1, keepdims=True)).take(order + size * np.arange(n)[:, None])
    middles = np.cumsum(weights, axis=2)
    middles -= weights / 2
    quantiles = []
    for level in (alpha / 2, 1 - alpha / 2):
        above = np.clip(np.count_nonzero(middles < level, axis=2), 1, size - 1)
        around = np.stack([above - 1, above], axis=2)
        left, right = np.moveaxis(np.take_along_axis(middles, around, 2), 2, 0)
        low, high = np.moveaxis(np.take_along_axis(sample.values, np.take_along_axis(order, around, 2), 2), 2, 0)
        quantiles.append(low + (high - low) * np.clip((level - left) / np.maximum(right - left, 1e-300), 0, 1))
    return np.array(quantiles)


def _log_weights(history: Batch) -> FloatArray:
    """log w, (subjects, H)."""
    if history.mixture is None:
        return np.zeros((history.n, 1))
    return history.mixture.log_weight.reshape(len(history.mixture.histories.counts), -1)


def _by_subject(sample: WeightedValues, log_weight: FloatArray, bound: FloatArray) -> WeightedValues:
    """Join the samples of each subject's histories, which count in proportion to w exp(bound).

    Their weights are relative to exp(bound), so that makes each count with w times its exact likelihood.
    """
    n, size = log_weight.shape
    if size == 1:
        return sample
    weights = sample.weights * softmax(log_weight + bound.reshape(n, size), axis=1).reshape(-1, 1)
    return WeightedValues(sample.values.reshape(len(sample.values), n, -1), weights.reshape(n, -1))


def _dimension(predictive: Predictive) -> int:
    """The axes of x, and one for the remainder of a ``Predictive``. One will do: each quantity has its own limits."""
    return predictive.past.dimension + (predictive.remainder_variance is not None)


def _linear(offset: FloatArray, loading: FloatArray, x: FloatArray) -> FloatArray:
    """offset (k, n) + loading (R, k, n)' x at each subject's own points x (n, R, G), as (k, n, G)."""
    out = np.empty((*offset.shape, x.shape[2]))
    coefficients = np.ascontiguousarray(np.concatenate([offset[None], loading]).T)
    np.matmul(coefficients, np.concatenate([np.ones_like(x[:, :1]), x], axis=1), out=out.swapaxes(0, 1))
    return out


def _stretched(z: FloatArray, target: Target) -> tuple[FloatArray, FloatArray | float]:
    """sinh(a z) / a and the log of its Jacobian if a marker has heavy tails; else z (n or 1, R, G) and 0."""
    if not any(marker.family.has_heavy_tails for marker in target.history.markers):
        return z, 0.0
    a = _STRETCH / np.sqrt(max(z.shape[1], 1))
    return np.sinh(a * z) / a, np.log(np.cosh(a * z)).sum(axis=1)


def _importance_sample(
    target: Target,
    predictive: Predictive,
    posterior: Posterior,
    root: FloatArray,
    points: FloatArray,
    subjects: IndexArray,
) -> WeightedValues:
    """The target at x = mean + w root z, for standard normal ``points`` z (n or 1, axes, G) and w = ``_WIDEN``.

    ``root`` is any square root of the posterior's covariance V, and ``subjects`` are those of the target. A weight
    is the integrand of the past over the density from which x is drawn, and over exp(bound):

        log weight = constant + linear'x + sum_j f_j - |x|^2 / 2 + |z|^2 / 2 + log det(w V^1/2) - bound

    Under heavy tails z is ``_stretched`` first, which adds the log of the Jacobian.
    The bound stands in for the log-likelihood, which makes the weights of different parameter draws comparable.
    """
    past = predictive.past
    z = points[:, : past.dimension]
    stretched, log_jacobian = _stretched(z, target)
    x = posterior.mean.T[..., None] + _WIDEN * np.ascontiguousarray(root.transpose(2, 0, 1)) @ stretched  # (n, R, G)

    log_determinant = np.log(_WIDEN * stacks.diagonal(posterior.root)).sum(axis=0)
    log_weights = past.log_density(_linear(past.offset, past.loading, x))
    log_weights += ((past.linear.T[..., None] - x / 2) * x + z**2 / 2).sum(axis=1)
    log_weights += (past.constant - posterior.bound + log_determinant)[:, None] + log_jacobian

    eta = _linear(predictive.offset, predictive.loading, x)
    if predictive.remainder_variance is not None:  # the past says nothing of the remainder, so it needs no weight
        eta += np.sqrt(predictive.remainder_variance)[..., None] * points[:, -1]
    values = target.values(eta, subjects, predictive.renewal)
    return WeightedValues(values, np.exp(np.clip(log_weights, -200.0, 30.0)))


def _point_counts(predictive: Predictive, axes: Axes, alpha: float) -> IndexArray:
    """How many points each subject gets, (n,)."""
    counts = np.where(axes.first_level > 1, _POINTS_IF_WIDE, _POINTS)
    if predictive.remainder_variance is not None or predictive.past.responses or _dimension(predictive) > LATTICE_AXES:
        counts = np.maximum(counts, _POINTS_IF_MIXED)
    return (counts * np.clip(0.05 / alpha, 1, 20)).astype(int)  # a wider interval needs more in the tails


def limits_at_estimate(
    target: Target, predictive: Predictive, posterior: Posterior, axes: Axes, alpha: float
) -> FloatArray:
    """The limits (2, M, n) from the uncertainty of the random effects alone."""
    log_weight = _log_weights(target.history)
    histories = np.arange(log_weight.size).reshape(log_weight.shape)
    points = _point_counts(predictive, axes, alpha)[histories].max(axis=1)
    limits, done = [], []
    for size in np.unique(points).tolist():
        values_per_subject = size * len(histories[0]) * (len(predictive.offset) + 1)
        for block in in_blocks(np.flatnonzero(points == size), 1 + BLOCK_VALUES // values_per_subject):
            z, rows = even_points(_dimension(predictive), size).T[None], histories[block].ravel()
            root = axes.root[..., rows]
            sample = _importance_sample(target, predictive.take(rows), posterior.take(rows), root, z, rows)
            limits.append(weighted_quantiles(_by_subject(sample, log_weight[block], posterior.bound[rows]), alpha))
            done.append(block)
    return np.concatenate(limits, axis=2)[..., np.argsort(np.concatenate(done))]


def _joined(predictives: Iterable[Predictive], n: int) -> Iterator[tuple[Predictive, int]]:
    """Several draws as one batch, and their number: for a few subjects, NumPy's calls cost more than its work."""
    for (_, has_responses), alike in groupby(
        predictives, lambda each: (each.past.dimension, bool(each.past.responses))
    ):
        while some := list(islice(alike, 1 if has_responses else max(_JOINED_SUBJECTS // n, 1))):
            yield Predictive.join(some), len(some)


def limits_over_draws(
    target: Target, theta: FloatArray, shifts: FloatArray, posterior: Posterior, alpha: float
) -> FloatArray:
    """The limits (2, M, n) of the mixture of the posteriors at theta + each shift; ``posterior`` is that at theta.

    The draws share one set of points, of which each takes a few.
    """
    n, log_weight = len(posterior.bound), _log_weights(target.history)
    first, values, weights = 0, [], []
    for predictive, draws in _joined((target.predictive(theta, shift) for shift in shifts), n):
        subjects = np.tile(np.arange(n), draws)
        near = approximate(predictive.past, posterior.take(subjects), _DRAW_TOLERANCE)
        all_points = even_points(_dimension(predictive), len(shifts) * POINTS_PER_DRAW)
        by_draw = all_points.reshape(POINTS_PER_DRAW, len(shifts), -1)
        points = by_draw[:, first : first + draws].transpose(1, 2, 0).repeat(n, axis=0)
        sample = _importance_sample(target, predictive, near, near.root, points, subjects)
        sample = _by_subject(sample, np.tile(log_weight, (draws, 1)), near.bound)
        values += np.split(sample.values, draws, axis=1)
        weights += np.split(sample.weights, draws)
        first += draws
    return weighted_quantiles(WeightedValues(np.concatenate(values, axis=2), np.hstack(weights)), alpha)
