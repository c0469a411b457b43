"""Read the markers, and find which rows of ``data`` measure them. There are N such rows."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._messages import ModelWarning, listing, shown, warn
from .._types import Level, Mask
from .advice.two_spellings import plain_spelling
from .columns import Kind
from .constancy import warn_of_doubtful_factors
from .recording import read_recordings
from .source import MarkerNeeds, Needs, Reader, Source
from .table import Block, Schema


@dataclass(frozen=True)
class RawMarkers:
    block: Block  # (N,)
    measured: dict[tuple[str, ...], Mask]  # by their covariates, the rows (N,) with a value of some markers
    levels: dict[str, list[Level]]
    booleans: list[str]

    @cached_property
    def has_value(self) -> Mask:
        """Which rows (N,) have a value of some marker."""
        return np.any(list(self.measured.values()), axis=0)


def read_markers(source: Source, schema: Schema, needs: Needs, training: bool) -> RawMarkers:
    """Where no marker is needed, as for a mean, every row counts as measured."""

    def kind(name: str) -> Kind:
        if training and name in needs.ordinal:
            return "ordinal"
        if training:
            return "wrapped" if name in needs.factors else "marker"
        return "factor" if name in schema.levels else "marker"

    reader = Reader(source, "the marker", kind)
    block = reader.read_visits(needs.marker_columns)
    _warn_of_split_markers(source, schema, needs, block, training)
    if training and reader.levels:  # x == 'yes' would count the text 'NA' as a no
        warn_of_doubtful_factors(reader, reader.read(list(reader.levels), source.tables[:1]))
    measured: dict[tuple[str, ...], Mask] = defaultdict(lambda: np.zeros(source.n_visits, dtype=bool))
    for marker in needs.markers or [MarkerNeeds((), needs.either)]:
        measured[tuple(marker.covariates)] |= block.is_complete(marker.columns)
    block = block.join(read_recordings(source, needs, block, training))
    return RawMarkers(block, dict(measured), reader.levels, reader.booleans)


def _warn_of_split_markers(source: Source, schema: Schema, needs: Needs, block: Block, training: bool) -> None:
    """A pivot makes two columns of a test that is spelled in two ways, and each has a part of the values."""
    table = source.tables[0]
    other_roles = {schema.id, schema.time, schema.event_time, schema.entry, *needs.by_subject, *needs.either}
    by_spelling: dict[str, str] = {}
    findings = []
    for name in (*block.names, *(name for name in table.position if name not in block.position)):
        spelling = plain_spelling(name).replace(" ", "")
        marker = by_spelling.setdefault(spelling, str(name)) if name in block.position else by_spelling.get(spelling)
        if marker is None or marker == name:
            continue
        pair = f"The columns {shown(marker)} and {shown(name)} differ only in case or spaces"
        if name in block.position:
            findings += [f"{pair}, and are fitted as two markers."] if training else []
        elif name not in other_roles:
            has_value = table.frame.iloc[table.rows, table.position[name]].notna().to_numpy()
            if unused := np.count_nonzero(has_value & np.isnan(block.column(marker))):
                findings.append(f"{pair}. Only the first is used, and {unused} rows have a value only in the second.")
    if findings:
        more = f" There are {len(findings)} such pairs." if len(findings) > 1 else ""
        warn(
            f"{findings[0]}{more} If they are one marker, spell the test alike before the pivot, as with "
            ".str.strip().str.lower(), or merge the columns with .fillna(). If not, rename one.",
            ModelWarning,
        )


def without_absent_markers(source: Source, needs: Needs) -> Needs:
    """The needs of the markers that a table holds. If it holds none, all are needed, and the first will be refused."""
    present = [marker for marker in needs.markers if all(name in source.tables[0] for name in marker.columns)]
    if len(present) in (0, len(needs.markers)):
        return needs
    _warn_of_other_spellings(source, needs)
    wanted = {name for marker in present for name in marker.covariates}
    return replace(needs, markers=present, either=[n for n in needs.either if n in wanted or source.holders(n)])


def _warn_of_other_spellings(source: Source, needs: Needs) -> None:
    """A marker may be absent, but not because its column is spelled in another case or with other punctuation."""

    def plain(name: object) -> str:
        return "".join(filter(str.isalnum, str(name).casefold()))

    table, used = source.tables[0], {*needs.marker_columns, *needs.by_subject, *needs.either}
    unused = {plain(name): name for name in table.position if name not in used}
    renaming = {
        unused[plain(name)]: name for name in needs.marker_columns if name not in table and plain(name) in unused
    }
    if renaming:
        found, wanted = next(iter(renaming.items()))
        warn(
            f"The data have no column {listing(renaming.values(), 3)}, so that marker counts as never measured. "
            f"If it is in {listing(renaming, 3)}, rename it, as with .rename(columns={{{found!r}: {wanted!r}}})."
        )
