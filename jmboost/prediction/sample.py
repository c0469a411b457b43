"""The sampling weights and clusters with which subjects, or their visits, count in an average."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..tables.table import Table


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
