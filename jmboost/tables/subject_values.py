"""Read subject-level columns that serve to fill the gaps of others, and of which a table need have none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .advice.two_spellings import composed
from .ranges import warn_of_implausible_values
from .source import Reader, Source
from .table import Block, Range, Schema, Table


def subject_values(source: Source, schema: Schema, names: Sequence[str], table: Table) -> Block:
    """The columns for the n subjects of a table that was read from the source, (len(names), n).

    A column that the source lacks is missing, and so are a level that the fit never saw and values that differ within
    a subject. Of the table's start-stop rows the first counts, so that a scenario does not change what is filled.
    """
    out = Block(tuple(names), np.full((len(names), len(table.ids)), np.nan))
    reader = Reader(source, "the model", lambda name: "factor" if name in schema.levels else "number")
    subjects = source.ids.get_indexer(table.ids)
    for block in reader.read_in_batches([name for name in names if source.holders(name)]):
        collapsed, varies = source.subjects.collapse(block)
        for name, several in varies.items():
            collapsed.column(name)[several] = np.nan
        out.values[[out.position[name] for name in block.names]] = collapsed.values[:, subjects]
    for name, found in reader.levels.items():
        position = {composed(level): j for j, level in enumerate(schema.levels[name])}
        new_code = np.array([*(position.get(composed(level), np.nan) for level in found), np.nan])
        out.column(name)[:] = new_code[np.nan_to_num(out.column(name), nan=-1).astype(int)]
    at_entry = table.intervals.columns.only(names).take(table.intervals.first)
    out.values[[out.position[name] for name in at_entry.names]] = at_entry.values
    _warn_of_implausible_predictors(out, schema, table)
    return out


def _warn_of_implausible_predictors(covariates: Block, schema: Schema, table: Table) -> None:
    """Among the subjects with gaps, and in the columns that were not checked as the table was read."""
    checked = {*table.by_subject.names, *table.by_visit.names, *table.intervals.columns.names}
    subjects = np.flatnonzero(~table.by_subject.is_complete())
    ranges = {**dict.fromkeys(schema.booleans, Range(0, 1, 0, 1)), **schema.ranges}
    warn_of_implausible_values([(covariates.without(checked).take(subjects), subjects)], table.ids, ranges)
