"""From the user's rows to a clean table: read the columns, drop what is incomplete, sort, and code the factors."""

from __future__ import annotations

from dataclasses import replace

from .assembly import assemble
from .dropping import complete_subjects, usable_visits
from .losses import Losses
from .needs import Needs
from .reading import RawTable, read_raw_table
from .recoding import fill_unused, levels_in_use, recode_factors, refuse_impossible_values
from .sampling import check_cluster_count
from .source import Source
from .table import Schema, Table


def read_table(
    source: Source, schema: Schema, needs: Needs, training: bool = False, landmark: float | None = None
) -> tuple[Table, Schema]:
    """The clean table; and the schema, which learns the columns' types when ``training``.

    Visits after ``landmark`` are ignored. Without an outcome, follow-up ends at the landmark, or else at the last
    visit or at entry, whichever is later.
    """
    raw = read_raw_table(source, schema, needs, training, landmark)
    losses = Losses(raw.source.ids, schema.missing)
    kept = complete_subjects(raw, schema, losses)
    used = usable_visits(raw, kept, schema, losses)
    if not kept.any():
        raise ValueError(f"No subject is left after dropping {losses}.")
    raw.sampling.refuse_missing(raw.source, schema, kept)
    table = assemble(raw, kept, used, landmark)
    if training and table.cluster is not None:
        check_cluster_count(table.cluster, schema.cluster)

    refuse_impossible_values(table, () if training else schema.booleans, needs.may_be_infinite)
    found = raw.markers.levels | raw.covariates.levels
    if training:
        schema = _with_types(replace(schema, levels=levels_in_use(table, found, schema)), raw)
    recode_factors(table, found, schema)
    fill_unused(table.by_subject, schema.levels)
    losses.report()
    return table, schema


def _with_types(schema: Schema, raw: RawTable) -> Schema:
    covariates = raw.covariates
    invariant = covariates.optional.names
    if schema.entry is not None:
        invariant += tuple(map(schema.source_of, covariates.required.names))
    return replace(schema, booleans=(*raw.markers.booleans, *covariates.booleans), invariant=invariant)
