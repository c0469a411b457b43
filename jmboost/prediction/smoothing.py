"""Means in groups along an axis: the smoother of the residual plots and of the observed markers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._types import FloatArray, IndexArray
from .sample import WeightedSample

_MOST_GROUPS = 10
_LEAST_SIZE = 15
_LEAST_GAP = 0.025  # between two groups, as a share of the distance from the first to the last
_MOST_SCHEDULED = 15  # so many distinct values, such as planned visits, each get a group of their own


class Curve(NamedTuple):
    """Estimates along x, with pointwise 95% limits."""

    x: FloatArray
    mean: FloatArray
    lower: FloatArray
    upper: FloatArray


def groups_along(x: FloatArray, weights: FloatArray) -> IndexArray:
    """The group of each value, numbered upwards. The groups have about equal weights, and equal values share one."""
    distinct = np.unique(x, return_inverse=True)[1]
    ties = np.bincount(distinct, weights)
    if len(ties) <= min(_MOST_SCHEDULED, len(x) // 2):
        return distinct
    count = np.clip(len(x) // _LEAST_SIZE, 2, _MOST_GROUPS)
    below = (np.cumsum(ties) - ties) / ties.sum() * (1 + 1e-12)  # rounding must not cross a border
    group = np.unique(np.floor(count * below[distinct]), return_inverse=True)[1]
    # Neighbours that a reader could not tell apart, as within the window of one planned visit, become one group.
    gaps = np.diff(group_means(group, x, weights))
    return np.append(0, np.cumsum(gaps > _LEAST_GAP * gaps.sum()))[group]


def group_means(group: IndexArray, values: FloatArray, weights: FloatArray) -> FloatArray:
    return np.bincount(group, weights * values) / np.bincount(group, weights)


def binned_means(x: FloatArray, y: FloatArray, sample: WeightedSample) -> Curve:
    """The limits allow for several values of one cluster, such as a subject. A group of one cluster has none."""
    weights = sample.weight
    group = groups_along(x, weights)
    mean, size = group_means(group, y, weights), np.bincount(group, weights)
    _, first, cell = np.unique(sample.cluster * len(size) + group, return_index=True, return_inverse=True)
    clusters = np.bincount(group[first])
    degrees = np.maximum(clusters - 1, 1)
    squares = np.bincount(group[first], np.bincount(cell, weights * (y - mean[group])) ** 2)
    half = stdtrit(degrees, 0.975) * np.sqrt(squares * clusters / degrees) / size
    return Curve(group_means(group, x, weights), mean, mean - half, mean + half)
