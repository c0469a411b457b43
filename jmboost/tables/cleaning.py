"""From the user's rows to a clean table: read the columns, drop what is incomplete, sort, and code the factors.

There are n subjects.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from .._messages import ModelWarning, listing, shown, warn
from .._types import FloatArray, IndexArray, Level, Mask
from .advice.misread_text import missing_spellings
from .advice.two_spellings import composed, warn_of_levels_in_two_spellings
from .missing_values import Losses, complete_subjects, still_followed, usable_visits
from .ordering import covariate_keys, sort_by, with_sorted_subjects, with_sorted_visits
from .ranges import warn_of_implausible_values
from .raw_table import RawTable, read_raw_table, refuse_infinite
from .risk_intervals import RawIntervals
from .sampling import check_cluster_count, warn_of_uneven_weights
from .source import Needs, Source
from .table import Block, EventRows, Intervals, Schema, Table, describe, not_after
from .time_pairs import unseen_times, warn_of_left_ends_before_entry

Levels = Mapping[str, list[Level]]


def read_table(
    source: Source, schema: Schema, needs: Needs, training: bool = False, landmark: float | None = None
) -> tuple[Table, Schema]:
    """The clean table; and the schema, which learns the columns' types when ``training``.

    Visits after ``landmark`` are ignored. Without an outcome, follow-up ends at the landmark, or else at the last
    visit, the last event that was passed or the entry, whichever is latest.
    """
    raw = read_raw_table(source, schema, needs, training, landmark)
    losses = Losses(raw.source.ids, schema.missing)
    kept = complete_subjects(raw, schema, losses)
    used = usable_visits(raw, kept, schema, losses)
    end = _landmarks(raw, used, landmark) if raw.outcome is None else raw.outcome.end
    kept = still_followed(raw, kept, end, losses)
    used &= kept[raw.source.visit_subject]
    if not kept.any():
        raise ValueError(f"No subject is left after dropping {losses}.")
    raw.sampling.refuse_missing(raw.source, schema, kept)
    table = _assemble(raw, schema, kept, used, end)
    if training and table.cluster is not None:
        check_cluster_count(table.cluster, schema.cluster)
    if training and table.sampling_weight is not None:
        warn_of_uneven_weights(table.sampling_weight, table.ids, schema.weights)

    _refuse_impossible_values(table, () if training else schema.booleans, needs.may_be_infinite)
    found = raw.markers.levels | raw.covariates.levels
    if training:
        schema = _with_types(replace(schema, levels=_levels_in_use(table, found, schema)), raw)
    _recode_factors(table, found, schema)
    warn_of_implausible_values(_blocks(table), table.ids, schema.ranges)
    _warn_of_only_later_visits(raw, kept, schema, landmark)
    _fill_unused(table.by_subject, schema.levels, raw.may_have_gaps)
    losses.report()
    return table, schema


def _with_types(schema: Schema, raw: RawTable) -> Schema:
    covariates = raw.covariates
    invariant = covariates.optional.names
    if schema.entry is not None:
        invariant += tuple(map(schema.source_of, covariates.required.names))
    return replace(schema, booleans=(*raw.markers.booleans, *covariates.booleans), invariant=invariant)


def _assemble(raw: RawTable, schema: Schema, kept: Mask, used: Mask, end: FloatArray) -> Table:
    """The sorted table of the subjects ``kept`` and the visits ``used``."""
    source, covariates, outcome = raw.source, raw.covariates, raw.outcome
    n, n_markers, data = len(kept), len(raw.needs.markers), source.tables[0]
    passed, first_state = (EventRows(), None) if raw.events is None else (raw.events.passed, raw.events.first_state)
    weight, cluster = raw.sampling
    intervals = _merged_intervals(raw.intervals, covariates.by_interval, has_outcome=outcome is not None)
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
        intervals=intervals.reaching(end),
        dropped=(int(n - kept.sum()), int(raw.is_visit.sum() - used.sum())),
        sampling_weight=weight,
        cluster=None if cluster is None else np.nan_to_num(cluster).astype(np.intp),
        passed=passed._replace(time=np.minimum(passed.time, end[passed.subject])),
        first_state=first_state if first_state is not None and first_state.any() else None,
    )
    if raw.events is not None and raw.events.left is not None:
        as_given = replace(as_given, unseen=unseen_times(schema, as_given, raw.events.left))
        warn_of_left_ends_before_entry(schema, as_given, raw.events.left, kept)
    table = with_sorted_visits(as_given, used, n_markers)
    return with_sorted_subjects(table, np.flatnonzero(kept), n_markers)


def _landmarks(raw: RawTable, used: Mask, landmark: float | None) -> FloatArray:
    """The time (n,) from which each subject is predicted."""
    if landmark is not None:
        return np.full(len(raw.source.ids), float(landmark))
    end = raw.intervals.start[raw.intervals.first]
    np.maximum.at(end, raw.source.visit_subject[used], raw.time[used])
    if raw.past is not None:
        np.maximum.at(end, raw.past.passed.subject, raw.past.passed.time)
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
        columns = np.array([by_visit.position[name] for name in covariates if name in by_visit.position], dtype=int)
        rows = known[by_visit.is_complete(covariates)[known]]
        values[np.ix_(columns, subject[rows])] = by_visit.values[np.ix_(columns, rows)]
    return raw.covariates.optional.without(raw.may_have_gaps).join(Block(by_visit.names, values))


def _merged_intervals(given: RawIntervals, by_interval: Block, has_outcome: bool) -> Intervals:
    """The intervals without those of length 0, and with neighbours merged that agree in all columns."""
    intervals = Intervals(given.subject, given.start, given.stop, by_interval)
    if given.table is None:
        return intervals
    intervals = intervals.keep(np.flatnonzero(given.in_use(has_outcome)))

    values = intervals.columns.values
    continues = (np.diff(intervals.subject) == 0) & (intervals.start[1:] == intervals.stop[:-1])
    continues &= np.isclose(values[:, 1:], values[:, :-1], rtol=0, atol=0, equal_nan=True).all(axis=0)
    merged = intervals.keep(np.flatnonzero(np.append(True, ~continues)))
    return replace(merged, stop=intervals.stop[np.append(~continues, True)])


def _blocks(table: Table) -> list[tuple[Block, IndexArray]]:
    """Each block of a table, with the subjects of its rows."""
    everyone = np.arange(len(table.ids))
    return [
        (table.by_subject, everyone),
        (table.intervals.columns, table.intervals.subject),
        (table.by_visit, table.subject),
        (table.marker, table.subject),
        (table.latest, everyone),
    ]


def _refuse_impossible_values(table: Table, booleans: Collection[str], may_be_infinite: Collection[str]) -> None:
    """Refuse infinite values, and other values than 0 and 1 in the columns that were ``booleans`` in training."""
    for block, subject in _blocks(table):
        refuse_infinite(block, table.ids, subject, may_be_infinite)
        for name in (name for name in booleans if name in block.position):
            values = block.column(name)
            is_odd = (values != 0) & (values != 1) & ~np.isnan(values)
            if is_odd.any():
                where = describe(table.ids, subject[is_odd])
                raise ValueError(f"Column {shown(name)} was boolean in the fit, but is neither 0 nor 1 in {where}.")


def _warn_of_only_later_visits(raw: RawTable, kept: Mask, schema: Schema, landmark: float | None) -> None:
    """Some subjects of a cohort may well be first measured after the landmark, but hardly all of them."""
    if landmark is None:
        return
    times = raw.time[raw.markers.has_value & kept[raw.source.visit_subject] & ~np.isnan(raw.time)]
    if len(times) and not not_after(times, landmark).any():
        warn(
            f"All visits lie after the landmark {landmark:g}: {shown(schema.time)} runs from {times.min():g} to "
            f"{times.max():g}. So no marker value is used, and the prediction rests on the covariates alone. Check "
            "that the times are on the model's clock, and are not calendar years, or give a later landmark.",
            ModelWarning,
        )


def _levels_in_use(table: Table, found: Levels, schema: Schema) -> dict[str, list[Level]]:
    """Of the levels ``found`` in the user's columns, those that are left in the table."""
    levels = {}
    for block, _ in _blocks(table):
        for name in (name for name in block.names if name in found and name not in levels):
            codes = block.column(name)
            counts = np.bincount(codes[~np.isnan(codes)].astype(int))
            levels[name] = [found[name][code] for code in np.flatnonzero(counts)]
    # A stratum that is also a covariate gets one warning.
    for name, in_use in {schema.source_of(name): in_use for name, in_use in levels.items()}.items():
        warn_of_levels_in_two_spellings(name, in_use)
    return levels


def _recode_factors(table: Table, found: Levels, schema: Schema) -> None:
    """Change the codes in place, from positions in ``found`` to positions in the schema's levels."""
    for block, subject in _blocks(table):
        for name in (name for name in block.names if name in found):
            position = {composed(level): j for j, level in enumerate(schema.levels[name])}
            new_code = np.array([position.get(composed(level), -1) for level in found[name]], dtype=int)
            codes = block.column(name)
            is_given = ~np.isnan(codes)
            old = codes[is_given].astype(int)
            if (is_unseen := new_code[old] < 0).any():
                unseen = [found[name][code] for code in np.unique(old[is_unseen])]
                where = describe(table.ids, np.unique(subject[is_given][is_unseen]), "subjects", 3)
                what = "strata" if name in schema.strata_columns else "levels"
                raise ValueError(
                    f"Column {shown(schema.source_of(name))} has {what} that the fit never saw: "
                    f"{listing(unseen)}, in {where}. Recode them to one of {listing(schema.levels[name], 10)}, or "
                    f"{'make them missing values' if missing_spellings(unseen) else 'remove them'}."
                )
            codes[is_given] = new_code[old]


def _fill_unused(by_subject: Block, factors: Collection[str], may_have_gaps: Collection[str]) -> None:
    """Fill in, with some valid value, the covariates of markers that a subject was never measured for."""
    is_missing = np.isnan(by_subject.values)
    for j in (j for j in np.flatnonzero(is_missing.any(axis=1)) if by_subject.names[j] not in may_have_gaps):
        given = by_subject.values[j, ~is_missing[j]]
        by_subject.values[j, is_missing[j]] = given[0] if len(given) else float(by_subject.names[j] not in factors)
