"""Coefficients that belong to a single cluster, such as the baseline of a centre that is a stratum too.

Such a coefficient makes its cluster's score 0, so the sandwich cannot estimate its variance. And a fit without that
cluster knows nothing of it, so the cluster cannot be held out as a whole. It may also be a combination of
coefficients, as that of a factor's reference level is.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from .columns import Columns
from .data import JointData

_FEWEST_CARRIERS = 5  # a column with fewer marks some subjects, and not their cluster
_MOST_INDICATORS = 200  # whose combinations are searched
_MOST_OF_THE_SCORES = 0.9  # a cluster's share of their squares
_CANCELLED = 0.25  # the squares of the clusters' scores, as a share of those of the subjects'


def _within_one_cluster(matrix: FloatArray, cluster: IndexArray, share: float) -> Iterator[tuple[int, FloatArray]]:
    """Unit vectors (n,) in the span of the columns (n, p) with over ``share`` of their squares in one cluster."""
    basis, values, _ = np.linalg.svd(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300), full_matrices=False)
    basis = basis[:, values > 1e-7 * values[0]]
    leverage = np.bincount(cluster, (basis**2).sum(axis=1))
    for number in np.flatnonzero(leverage > share):
        _, lengths, combinations = np.linalg.svd(basis[cluster == number], full_matrices=False)
        for combination in combinations[lengths**2 > share]:
            yield int(number), basis @ combination


def cancelled_scores(scores: FloatArray, cluster: IndexArray) -> FloatArray:
    """What the sum of s s' loses where the subjects' scores (n, P) cancel within a single cluster, (P, P)."""
    out = np.zeros((scores.shape[1],) * 2)
    for _, unit in _within_one_cluster(scores, cluster, _MOST_OF_THE_SCORES):
        if (np.bincount(cluster, unit) ** 2).sum() < _CANCELLED:
            out += np.outer(unit @ scores, unit @ scores)
    return out


def _carriers(data: JointData, columns: Columns) -> Mask:
    """The subjects in whom each column departs from the value that most clusters have, if there is one, (p, n)."""
    is_on_nodes = columns in (data.hazard, data.modifiers)
    varying = (columns.nodes[:, 0], data.nodes.subject) if is_on_nodes else (columns.visits.T, data.visits.subject)
    out = np.zeros((len(columns), data.n), dtype=bool)
    for chosen, (values, subject) in (
        (columns.is_invariant, (columns.invariant, np.arange(data.n))),
        (~columns.is_invariant, varying),
    ):
        if values.size:
            _, first_rows = np.unique(data.clusters[subject], return_index=True)
            usual = np.quantile(values[:, first_rows], 0.5, axis=1, keepdims=True, method="lower")
            present, starts = np.unique(subject, return_index=True)
            out[np.ix_(chosen, present)] = np.logical_or.reduceat(values != usual, starts, axis=1)
    return out


def of_one_subject(data: JointData) -> Mask:
    """Which coefficients and associations have a column that is one constant in all other subjects, (n_mean,)."""

    @cache
    def is_single(columns: Columns) -> Mask:
        return _carriers(data, columns).sum(axis=1) == 1

    of_markers = [is_single(columns) for marker in data.markers for columns in (marker.longitudinal, marker.shared)]
    return data.by_position(of_markers, is_single(data.hazard), is_single(data.modifiers), unmodified=False)


def _clusters_with_a_coefficient(data: JointData, columns: Columns) -> Iterator[int]:
    """Those that have all carriers of a column, or are all that a combination of indicators marks."""
    cluster, carriers = data.clusters, _carriers(data, columns)
    is_common = carriers.sum(axis=1) >= _FEWEST_CARRIERS
    first = cluster[carriers.argmax(axis=1)]
    yield from first[is_common & ~(carriers & (cluster != first[:, None])).any(axis=1)].tolist()

    values = columns.invariant
    is_two_valued = ((values == values.min(axis=1)[:, None]) | (values == values.max(axis=1)[:, None])).all(axis=1)
    indicators = values[is_two_valued & is_common[columns.is_invariant]]
    if 0 < len(indicators) <= min(_MOST_INDICATORS, data.n / _FEWEST_CARRIERS):
        with_intercept = np.column_stack([np.ones(data.n), indicators.T])
        for number, unit in _within_one_cluster(with_intercept, cluster, 1 - 1e-8):
            if np.count_nonzero(np.abs(unit) > 1e-6) >= _FEWEST_CARRIERS:
                yield number


def resampling_units(data: JointData) -> IndexArray | None:
    """What stays together in folds and resamples, numbered from 0, (n,); None if that is each subject.

    A unit is a cluster, but each subject is one in a cluster that has a coefficient to itself.
    """
    if data.cluster is None:
        return None
    has_coefficient = np.zeros(data.clusters.max() + 1, dtype=bool)
    of_markers = (columns for marker in data.markers for columns in (marker.longitudinal, marker.shared))
    for columns in {data.hazard, data.modifiers, *of_markers}:
        has_coefficient[list(_clusters_with_a_coefficient(data, columns))] = True
    if has_coefficient.mean() > 0.5:
        return None
    units = np.where(has_coefficient[data.clusters], len(has_coefficient) + np.arange(data.n), data.clusters)
    return np.unique(units, return_inverse=True)[1]
