"""Read subject-level columns that serve to fill the gaps of others, and of which a table need have none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._types import FloatArray
from .advice.two_spellings import composed
from .ranges import warn_of_implausible_values
from .source import Reader, Source
from .table import Block, Range, Schema, Table


def subject_values(source: Source, schema: Schema, names: Sequence[str], table: Table) -> Block:
    """The columns for the n subjects of a table that was read from the source, (len(names), n).

    A column that the source lacks is missing, and so is a level that the fit never saw. Of values that differ within
    a subject the earliest counts, so that neither a scenario nor a visit after the landmark changes what is filled.
    """
    out = Block(tuple(names), np.full((len(names), len(table.ids)), np.nan))
    reader = Reader(source, "the model", lambda name: "factor" if name in schema.levels else "number")
    subjects = source.ids.get_indexer(table.ids)
    for block in reader.read_in_batches([name for name in names if source.holders(name)]):
        collapsed, varies = source.subjects.collapse(block)
        for name, several in varies.items():
            collapsed.column(name)[several] = _earliest(source, schema, block.column(name))[several]
        out.values[[out.position[name] for name in block.names]] = collapsed.values[:, subjects]
    for name, found in reader.levels.items():
        position = {composed(level): j for j, level in enumerate(schema.levels[name])}
        new_code = np.array([*(position.get(composed(level), np.nan) for level in found), np.nan])
        out.column(name)[:] = new_code[np.nan_to_num(out.column(name), nan=-1).astype(int)]
    at_entry = table.intervals.columns.only(names).take(table.intervals.first)
    out.values[[out.position[name] for name in at_entry.names]] = at_entry.values
    _warn_of_implausible_predictors(out, schema, table)
    return out


def _earliest(source: Source, schema: Schema, values: FloatArray) -> FloatArray:
    """Of a column on the source's rows, each subject's first value by visit time or entry; NaN if none has a time."""
    times = np.full(len(values), np.nan)
    for name in (schema.time, schema.entry):
        if name is not None and source.holders(name):
            times = np.where(np.isnan(times), Reader(source, "the model").read([name]).column(name), times)
    rows = np.flatnonzero(~np.isnan(values) & ~np.isnan(times))
    rows = rows[np.lexsort((values[rows], times[rows]))]
    subjects, first = np.unique(source.subject[rows], return_index=True)
    earliest = np.full(len(source.ids), np.nan)
    earliest[subjects] = values[rows[first]]
    return earliest


def _warn_of_implausible_predictors(covariates: Block, schema: Schema, table: Table) -> None:
    """Among the subjects with gaps, and in the columns that were not checked as the table was read."""
    checked = {*table.by_subject.names, *table.by_visit.names, *table.intervals.columns.names}
    subjects = np.flatnonzero(~table.by_subject.is_complete())
    ranges = {**dict.fromkeys(schema.booleans, Range(0, 1, 0, 1)), **schema.ranges}
    warn_of_implausible_values([(covariates.without(checked).take(subjects), subjects)], table.ids, ranges)
