"""Sort visits and subjects by their data, so that neither row order nor id labels reach the random draws."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..likelihood.ragged import Ragged
from .table import Block, Table

# How many covariates break the last ties. Seeded results depend on these numbers, and on the order of the keys.
_VISIT_COVARIATES = 5
_SUBJECT_COVARIATES = 10


def sort_by(items: IndexArray, keys: Iterable[FloatArray | IndexArray]) -> IndexArray:
    """Sort positions by the first key, ties by the second, and so on. NaN comes last, and full ties keep their order.

    Unlike np.lexsort, this looks at a key only where the earlier ones tie, and sorts only what is out of order.
    """
    items = items.copy()
    tied, run = np.arange(len(items)), np.zeros(len(items), dtype=np.intp)
    for key in keys:
        if len(tied) < 2:
            break
        values = key[items[tied]]
        if values.dtype.kind == "f":
            values[np.isnan(values)] = np.inf
        continues = run[1:] == run[:-1]
        if (continues & (values[1:] < values[:-1])).any():
            order = np.lexsort((values, run))
            items[tied], values = items[tied[order]], values[order]
        continues &= values[1:] == values[:-1]
        still_tied = np.append(continues, False) | np.append(False, continues)
        tied, run = tied[still_tied], np.cumsum(np.append(False, ~continues))[still_tied]
    return items


def with_sorted_visits(table: Table, used: Mask, n_markers: int) -> Table:
    """The table with only the visits ``used``, sorted by subject, time, markers and covariates."""
    subject, time = table.subject, table.time
    is_later = (subject[1:] > subject[:-1]) | ((subject[1:] == subject[:-1]) & (time[1:] > time[:-1]))
    if used.all() and is_later.all():
        return table
    ties = [*_marker_keys(table.marker, n_markers), *covariate_keys(table.by_visit)]
    return table.keep_visits(sort_by(np.flatnonzero(used), (subject, time, *ties)))


def _marker_keys(marker: Block, n_markers: int) -> list[FloatArray]:
    """The markers' columns as keys. With several markers, the order in which they were given does not matter."""
    return [marker.column(name) for name in (sorted(marker.names) if n_markers > 1 else marker.names[::-1])]


def covariate_keys(by_visit: Block) -> FloatArray:
    return by_visit.values[:_VISIT_COVARIATES][::-1]


def with_sorted_subjects(table: Table, subjects: IndexArray, n_markers: int) -> Table:
    """The table of some subjects, sorted. Their clusters are numbered in the order in which they then appear."""
    table = table.take(sort_by(subjects, _subject_keys(table, n_markers)))
    if table.cluster is None:
        return table
    # Ties keep their order, so the sum of a subject's places from both ends is a rank that tied subjects share.
    place = np.arange(len(subjects))
    rank = place + np.argsort(sort_by(place[::-1], _subject_keys(table, n_markers)))
    cluster = _numbered_by_members(table.cluster, rank)
    return replace(table, cluster=cluster).take(np.lexsort((cluster, rank)))


def _numbered_by_members(cluster: IndexArray, rank: IndexArray) -> IndexArray:
    """Number the clusters (n,) by the rank of their first subject, ties by that of the second, and so on."""
    members: dict[int, list[int]] = {}
    for label, subject_rank in zip(cluster.tolist(), rank.tolist(), strict=True):
        members.setdefault(label, []).append(subject_rank)
    number = np.empty(cluster.max() + 1, dtype=np.intp)
    number[sorted(members, key=members.__getitem__)] = np.arange(len(members))
    return number[cluster]


def _subject_keys(table: Table, n_markers: int) -> Iterator[FloatArray | IndexArray]:
    """The outcome, the number of visits, the first and the last visit, the covariates, entry, weight and history."""
    visits = Ragged.of(table.subject, len(table.ids))
    yield from (table.cause, table.end, visits.counts)
    measured = np.flatnonzero(visits.counts)
    for rows in (visits.edges[measured], visits.edges[measured + 1] - 1):
        for column in (table.time, *_marker_keys(table.marker, n_markers)):
            key = np.zeros(len(table.ids))
            key[measured] = column[rows]
            yield key
    yield from table.by_subject.values[:_SUBJECT_COVARIATES][::-1]
    yield table.entry
    if table.sampling_weight is not None:
        yield table.sampling_weight
    if table.first_state is not None:
        yield table.first_state
    for of_events in (table.passed.cause, table.passed.time):
        yield np.bincount(table.passed.subject, of_events, len(table.ids))
    if table.unseen is not None:
        yield table.unseen.left
