"""Put the subjects, visits and spells that are used into a sorted table. There are n subjects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._types import FloatArray, Mask
from .ordering import covariate_keys, sort_by, with_sorted_subjects, with_sorted_visits
from .reading import RawTable
from .risk_intervals import Spells
from .table import Block, Intervals, Table, not_after


def assemble(raw: RawTable, kept: Mask, used: Mask, landmark: float | None) -> Table:
    """The sorted table of the subjects ``kept`` and the visits ``used``."""
    source, covariates, outcome = raw.source, raw.covariates, raw.outcome
    n, n_markers, data = len(kept), len(raw.needs.markers), source.parts[0]
    end = _landmarks(raw, used, landmark) if outcome is None else outcome.end
    weight, cluster = raw.sampling
    as_given = Table(
        ids=source.ids,
        end=end,
        cause=np.zeros(n, dtype=int) if outcome is None else outcome.cause,
        by_subject=covariates.required.join(covariates.optional),
        subject=source.visit_subject,
        time=raw.time,
        marker=raw.markers.block,
        by_visit=covariates.by_visit,
        row=data.rows,
        labels=data.labels,
        latest=_latest(raw, kept, end) if outcome is None else Block.empty(n),
        intervals=_intervals(raw.spells, covariates.by_spell, has_outcome=outcome is not None).reaching(end),
        dropped=(int(n - kept.sum()), int(raw.is_visit.sum() - used.sum())),
        sampling_weight=weight,
        cluster=None if cluster is None else np.nan_to_num(cluster).astype(np.intp),
    )
    table = with_sorted_visits(as_given, used, n_markers)
    return with_sorted_subjects(table, np.flatnonzero(kept), n_markers)


def _landmarks(raw: RawTable, used: Mask, landmark: float | None) -> FloatArray:
    """The time (n,) from which each subject is predicted."""
    if landmark is not None:
        return np.full(len(raw.source.ids), float(landmark))
    end = raw.spells.start[raw.spells.intervals.first]
    np.maximum.at(end, raw.source.visit_subject[used], raw.time[used])
    return end


def _latest(raw: RawTable, kept: Mask, end: FloatArray) -> Block:
    """Each subject's longitudinal covariates at its ``end``, (n,): for each marker, those of its last complete row."""
    subject, by_visit = raw.source.visit_subject, raw.covariates.by_visit
    time = np.nan_to_num(raw.time, nan=-np.inf)
    known = np.flatnonzero(raw.in_view & kept[subject] & not_after(time, end[subject]))
    values = np.full((len(by_visit.names), len(end)), np.nan)
    if by_visit.names:
        known = sort_by(known, (subject, time, *covariate_keys(by_visit)))
    # Markers with fewer covariates come last, so that a column which several share has its newest value.
    distinct = dict.fromkeys(tuple(marker.covariates) for marker in raw.needs.markers)
    for covariates in sorted(distinct, key=len, reverse=True):
        own = np.array([by_visit.position[name] for name in covariates if name in by_visit.position], dtype=int)
        rows = known[by_visit.is_complete(covariates)[known]]
        values[np.ix_(own, subject[rows])] = by_visit.values[np.ix_(own, rows)]
    return raw.covariates.optional.join(Block(by_visit.names, values))


def _intervals(spells: Spells, by_spell: Block, has_outcome: bool) -> Intervals:
    """The spells without those of length 0, and with neighbours merged that agree in all columns."""
    intervals = replace(spells.intervals, columns=by_spell)
    if spells.part is None:
        return intervals
    intervals = intervals.keep(np.flatnonzero(spells.in_use(has_outcome)))

    values = intervals.columns.values
    continues = (np.diff(intervals.subject) == 0) & (intervals.start[1:] == intervals.stop[:-1])
    continues &= (values[:, 1:] == values[:, :-1]).all(axis=0)
    merged = intervals.keep(np.flatnonzero(np.append(True, ~continues)))
    return replace(merged, stop=intervals.stop[np.append(~continues, True)])
