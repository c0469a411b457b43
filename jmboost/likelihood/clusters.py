"""Coefficients that belong to a single cluster, such as the baseline of a centre that is a stratum too.

Such a coefficient makes its cluster's score 0, so the sandwich cannot estimate its variance. And a fit without that
cluster knows nothing of it, so the cluster cannot be held out as a whole.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from .columns import Columns
from .data import JointData

_FEWEST_CARRIERS = 5  # a column with fewer marks some subjects, and not their cluster


def _departures(values: FloatArray, cluster: IndexArray) -> Mask:
    """Where columns (p, rows) differ from the value that most clusters have, if there is such a value."""
    _, first_rows = np.unique(cluster, return_index=True)
    return values != np.quantile(values[:, first_rows], 0.5, axis=1, keepdims=True, method="lower")


def _sole_cluster(departs: Mask, cluster: IndexArray) -> IndexArray:
    """The cluster that has all departures (p, rows) of each column, or else -1, (p,)."""
    first = cluster[departs.argmax(axis=1)]
    is_sole = departs.any(axis=1) & ~(departs & (cluster != first[:, None])).any(axis=1)
    return np.where(is_sole, first, -1)


def _is_confined(values: FloatArray, cluster: IndexArray) -> Mask:
    if not values.size:
        return np.zeros(len(values), dtype=bool)
    return _sole_cluster(_departures(values, cluster), cluster) >= 0


def of_one_cluster(data: JointData) -> Mask:
    """Which coefficients and associations have a column that is one constant outside a single cluster, (n_mean,)."""

    @cache
    def confined(columns: Columns) -> Mask:
        out = np.zeros(len(columns), dtype=bool)
        out[columns.is_invariant] = _is_confined(columns.invariant, data.clusters)
        if columns in (data.hazard, data.modifiers):
            out[~columns.is_invariant] = _is_confined(columns.nodes[:, 0], data.clusters[data.nodes.subject])
        else:
            out[~columns.is_invariant] = _is_confined(columns.visits.T, data.clusters[data.visits.subject])
        return out

    of_markers = [confined(columns) for marker in data.markers for columns in (marker.longitudinal, marker.shared)]
    modifiers = np.append(confined(data.modifiers), False)  # NO_MODIFIER picks the last
    associations = modifiers[[association.modifier for _, association in data.associations]]
    causes = len(data.event)
    return np.concatenate([*of_markers, np.tile(confined(data.hazard), causes), np.tile(associations, causes)])


def resampling_units(data: JointData) -> IndexArray | None:
    """What stays together in folds and resamples, numbered from 0, (n,); None if that is each subject.

    A unit is a cluster, but each subject is one in a cluster that has a subject-level coefficient to itself.
    """
    if data.cluster is None:
        return None
    cluster, has_coefficient = data.clusters, np.zeros(data.clusters.max() + 1, dtype=bool)
    of_markers = (columns for marker in data.markers for columns in (marker.longitudinal, marker.shared))
    for columns in {data.hazard, *of_markers}:
        departs = _departures(columns.invariant, cluster)
        sole = _sole_cluster(departs[departs.sum(axis=1) >= _FEWEST_CARRIERS], cluster)
        has_coefficient[sole[sole >= 0]] = True
    if has_coefficient.mean() >= 0.5:  # the reference level has no column, and the intercept is its coefficient
        return None
    units = np.where(has_coefficient[cluster], len(has_coefficient) + np.arange(data.n), cluster)
    return np.unique(units, return_inverse=True)[1]
