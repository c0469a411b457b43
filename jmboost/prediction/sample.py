"""Averages of subjects or visits that have sampling weights and clusters, and their means in groups along an axis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._types import FloatArray, IndexArray, Mask
from ..tables.table import Table

_MOST_GROUPS = 10
_LEAST_SIZE = 15
_LEAST_GAP = 0.025  # between two groups, as a share of the distance from the first to the last
_MOST_SCHEDULED = 15  # so many distinct values, such as planned visits, each get a group of their own


@dataclass(frozen=True)
class WeightedSample:
    """Both are (n,). Clusters are independent of each other; without any, each subject is one."""

    weight: FloatArray
    cluster: IndexArray

    @classmethod
    def simple(cls, n: int) -> WeightedSample:
        return cls(np.ones(n), np.arange(n))

    @classmethod
    def of(cls, table: Table) -> WeightedSample:
        """With a mean weight of 1. Subjects who all share one cluster describe that cluster, as independent draws."""
        simple, weight, cluster = cls.simple(len(table.ids)), table.sampling_weight, table.cluster
        return cls(
            simple.weight if weight is None else weight / weight.mean(),
            simple.cluster if cluster is None or not np.ptp(cluster) else cluster,
        )

    def take(self, rows: IndexArray | Mask) -> WeightedSample:
        return WeightedSample(self.weight[rows], self.cluster[rows])

    @property
    def n_clusters(self) -> int:
        return int(np.count_nonzero(np.bincount(self.cluster)))

    @property
    def is_simple(self) -> bool:
        return not np.ptp(self.weight) and self.n_clusters == len(self.cluster)

    def by_cluster(self, values: FloatArray) -> FloatArray:
        """The sum of values (n,) in each cluster."""
        return np.bincount(self.cluster, values).astype(float)


def effective_size(weights: FloatArray) -> float:
    """Kish's (sum w)^2 / sum w^2: how many equal weights give a mean of the same precision."""
    return float(weights.sum() ** 2 / (weights @ weights))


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
