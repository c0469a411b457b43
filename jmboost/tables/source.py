"""The user's one or two tables, as rows that each belong to a subject, and the columns that are read of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import listing, shown, warn
from .._types import FloatArray, IndexArray, Level, Mask, TableLike
from ..formulas.wording import refuse_unknown
from .advice.layouts import refuse_misread_file
from .advice.misread_text import missing_spellings
from .advice.two_spellings import ids_in_two_spellings
from .collapsing import RowGroups
from .columns import Kind, as_pandas, distinct, joined, read_column, refuse_repeated_columns
from .table import Block, describe

_CELLS_AT_ONCE = 500_000  # 4 MB: a long table is read a column at a time, a wide one many columns at a time


class Recording(NamedTuple):
    """How a marker was recorded, as the user said it: out of some trials, or with detection limits."""

    trials: str | int | None = None  # a column or a number
    below: str | None = None  # a column or an expression, as for an event
    above: str | None = None

    @property
    def given(self) -> list[str]:
        """The arguments that are not None, as in "trials='n'"."""
        return [f"{name}={value!r}" for name, value in self._asdict().items() if value is not None]

    @property
    def has_limits(self) -> bool:
        return self.below is not None or self.above is not None

    @property
    def column(self) -> str:
        """The name under which a table holds each value's trials, or the side of its limit; "" for neither."""
        return ", ".join(self.given)

    @property
    def plain(self) -> float:
        """The entry of that column for an ordinary value: one trial, or no limit."""
        return float(self.trials is not None)


class MarkerNeeds(NamedTuple):
    """The columns of one marker's longitudinal formula. The visit time is not among ``columns``."""

    columns: Sequence[str]  # of the left side
    covariates: Sequence[str]  # of the right side, offset included
    recording: Recording = Recording()


@dataclass(frozen=True)
class Needs:
    """The columns to read, apart from those that the schema names."""

    markers: Sequence[MarkerNeeds]  # none for a marker's mean, which needs no strata either
    by_subject: Sequence[str]  # what the hazard sees: constant within a subject, or within a start-stop row
    either: Sequence[str]  # of the longitudinal formulas alone, which may also change between visits
    time: bool = True
    outcome: bool = True  # with the weights and clusters, since subjects are then fitted or scored together
    past: bool = False  # without the outcome: the recurrences and transitions up to the landmark
    weights: bool = False  # the weights even without the outcome, for a mean over the subjects
    factors: Collection[str] = ()  # text is meant as levels: wrapped in C(), or compared with text on a left side
    ordinal: Collection[str] = ()  # markers whose levels need an order
    is_part: bool = False  # the table may also hold other markers than these
    may_be_infinite: Collection[str] = ()  # covariates that only code reads, as switch in I(year > switch)
    self_filled: Collection[str] = ()  # covariates whose gaps the formulas deal with, as in x.fillna(0)
    fillable: Mapping[str, set[str]] = field(default_factory=dict)  # each if all of these columns are subject-level

    def may_have_gaps(self, subject_level: Iterable[str]) -> set[str]:
        """The covariates that a subject may lack."""
        constant = set(subject_level) if self.fillable else set()
        return {*self.self_filled, *(name for name, read_with in self.fillable.items() if read_with <= constant)}

    @property
    def has_several_markers(self) -> bool:
        """Whether a row may hold only other markers, so that a marker's missing value is not reported."""
        return len(self.markers) > 1 or self.is_part

    @property
    def marker_columns(self) -> list[str]:
        return list(dict.fromkeys(name for marker in self.markers for name in marker.columns))


@dataclass(frozen=True, eq=False)
class UserTable:
    """One of the user's tables."""

    frame: pd.DataFrame
    rows: IndexArray  # the positions in ``frame`` of the rows that are not wholly empty
    span: slice  # where those stand among the rows of both tables

    @cached_property
    def position(self) -> dict[Hashable, int]:
        return {name: j for j, name in enumerate(self.frame.columns.tolist())}

    @cached_property
    def numeric(self) -> set[Hashable]:
        """The columns of NumPy's integers and floats, which need no inspection."""
        pairs = zip(self.frame.columns.tolist(), self.frame.dtypes.tolist(), strict=True)
        return {name for name, dtype in pairs if isinstance(dtype, np.dtype) and dtype.kind in "fiu"}

    def __contains__(self, name: Hashable) -> bool:
        return name in self.position

    @property
    def labels(self) -> pd.Index:
        return self.frame.index if len(self.rows) == len(self.frame) else self.frame.index.take(self.rows)

    def series(self, name: str) -> pd.Series:
        column = self.frame[name]
        return column if len(self.rows) == len(column) else column.iloc[self.rows]

    def numbers(self, names: Sequence[str]) -> FloatArray:
        """Numeric columns, (len(names), rows). One column may be a view of the user's."""
        if len(names) == 1:
            values = self.frame[names[0]].to_numpy(dtype=float)[None]
        else:
            values = self.frame.iloc[:, [self.position[name] for name in names]].to_numpy(dtype=float).T
        return values if len(self.rows) == len(self.frame) else values[:, self.rows]


class Source:
    """The rows of ``data``, then those of ``survival_data``: a subject's value can stand on any of its rows.

    ``subject`` is the position in ``ids`` of each row's subject. The first ``n_visits`` rows are those of ``data``.
    """

    def __init__(self, data: TableLike, survival_data: TableLike | None, id: str | None) -> None:
        frame = as_pandas(data, "data")
        first = _identify_by_row(frame) if id is None else _identify(frame, id, "data")
        self.ids, self.subject, self.n_visits = first.ids, first.subject, len(first.rows)
        self.tables = [UserTable(frame, first.rows, slice(0, self.n_visits))]
        if survival_data is not None and id is not None:
            frame = as_pandas(survival_data, "survival_data")
            second = _in_common_ids(first.ids, _identify(frame, id, "survival_data"))
            self.ids, self.subject = second.ids, np.append(first.subject, second.subject)
            self.tables.append(UserTable(frame, second.rows, slice(self.n_visits, len(self.subject))))
        if message := ids_in_two_spellings(self.ids, "both tables" if len(self.tables) > 1 else "data"):
            warn(message)

    @property
    def frames(self) -> list[pd.DataFrame]:
        return [table.frame for table in self.tables]

    @property
    def columns(self) -> list[Hashable]:
        return [name for frame in self.frames for name in frame.columns.tolist()]

    @property
    def visit_subject(self) -> IndexArray:
        """The subject of each row of ``data``."""
        return self.subject[: self.n_visits]

    @cached_property
    def subjects(self) -> RowGroups:
        return RowGroups(self.subject, len(self.ids))

    def only(self, kept: Mask) -> Source:
        """The rows of the subjects ``kept`` (n,), as if the tables had no others."""
        if kept.all():
            return self
        other, is_kept = copy(self), kept[self.subject]
        other.ids, other.subject = self.ids[kept], (np.cumsum(kept) - 1)[self.subject[is_kept]]
        other.subjects = RowGroups(other.subject, len(other.ids))
        other.n_visits = int(is_kept[: self.n_visits].sum())
        spans = slice(0, other.n_visits), slice(other.n_visits, len(other.subject))
        other.tables = [
            UserTable(table.frame, table.rows[is_kept[table.span]], span)
            for table, span in zip(self.tables, spans, strict=False)
        ]
        return other

    def holders(self, name: str) -> list[UserTable]:
        """The tables that have a column."""
        return [table for table in self.tables if name in table]

    def count_rows(self, table: UserTable) -> IndexArray:
        """How many rows each subject has in one table, (n,)."""
        return np.bincount(self.subject[table.span], minlength=len(self.ids))


@dataclass
class Reader:
    """Reads columns that have one role in the model, and notes the types that it finds."""

    source: Source
    role: str  # who needs the columns, for a message
    kind: Callable[[str], Kind] = lambda _: "number"
    levels: dict[str, list[Level]] = field(default_factory=dict)  # the factors' codes are positions in these
    booleans: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)  # the warning that a factor was probably meant as numbers

    def read(self, names: Sequence[str], tables: Sequence[UserTable] | None = None) -> Block:
        """Some columns on all rows, not to be written to. They are NaN on those of a table that lacks them.

        Only ``tables`` are searched, by default both tables.
        """
        tables = tables or self.source.tables
        for table in tables:
            refuse_repeated_columns(table.frame, names)
        if len(self.source.tables) == 1 and names and all(self._is_numeric(name, tables) for name in names):
            return Block(tuple(names), tables[0].numbers(names))

        values = np.full((len(names), len(self.source.subject)), np.nan)
        numeric: dict[UserTable, list[int]] = {table: [] for table in tables}
        for j, name in enumerate(names):
            holders = [table for table in tables if name in table]
            if not holders:
                refuse_misread_file(tables[0].frame, name)
                refuse_unknown(name, {column: None for table in tables for column in table.position}, self.role)
            if self._is_numeric(name, holders):
                numeric[holders[0]].append(j)
            else:
                self._inspect(name, holders, values[j])
        for table, positions in numeric.items():
            for batch in self._batches(len(positions)):
                values[positions[batch], table.span] = table.numbers([names[j] for j in positions[batch]])
        return Block(tuple(names), values)

    def read_in_batches(self, names: Sequence[str]) -> Iterator[Block]:
        """A few columns at a time, so that a subject's covariates are never all held once per visit."""
        return (self.read(names[batch]) for batch in self._batches(len(names)))

    def read_visits(self, names: Sequence[str]) -> Block:
        """Some columns of ``data``, on its rows alone."""
        block = self.read(names, self.source.tables[:1])
        return Block(block.names, block.values[:, : self.source.n_visits])

    def _is_numeric(self, name: str, holders: Sequence[UserTable]) -> bool:
        return len(holders) == 1 and name in holders[0].numeric and self.kind(name) not in ("factor", "label")

    def _batches(self, n_columns: int) -> Iterator[slice]:
        size = 1 + _CELLS_AT_ONCE // max(len(self.source.subject), 1)
        return (slice(first, first + size) for first in range(0, n_columns, size))

    def _inspect(self, name: str, holders: list[UserTable], out: FloatArray) -> None:
        """Read into ``out`` a column whose values decide its type."""
        span = slice(holders[0].span.start, holders[-1].span.stop)

        def where(rows: Mask) -> str:
            return describe(self.source.ids, self.source.subject[span][rows])

        column = read_column(joined([table.series(name) for table in holders]), self.kind(name), where)
        out[span] = column.values
        if column.levels is not None:
            self.levels[name] = column.levels
        if column.is_boolean:
            self.booleans.append(name)
        if column.doubt:
            self.doubts[name] = column.doubt


class _RowIds(NamedTuple):
    rows: IndexArray  # the positions of the rows that are not wholly empty
    subject: IndexArray  # of each such row, as a position in ``ids``
    ids: pd.Index


def _identify(frame: pd.DataFrame, name: str, argument: str) -> _RowIds:
    """Read the id column ``name`` of the table that was given as ``argument``."""
    if name not in frame.columns:
        if name in frame.index.names:
            raise ValueError(f"{shown(name)} is in the index of {argument}. Use {argument}.reset_index().")
        refuse_misread_file(frame, name)
        refuse_unknown(name, frame.columns, f"id= in {argument}")
    refuse_repeated_columns(frame, [name])
    codes, ids = _codes(frame[name])
    _refuse_missing_ids(frame.iloc[np.flatnonzero(codes < 0)], name, argument)
    rows = np.flatnonzero(codes >= 0)
    if not len(rows):
        raise ValueError(f"{argument} has no rows.")
    found = _RowIds(rows, codes if len(rows) == len(codes) else codes[rows], ids)
    if not pd.api.types.is_numeric_dtype(ids):
        _warn_of_missing_text(found, argument)
    return found


def _identify_by_row(frame: pd.DataFrame) -> _RowIds:
    """Without an id column, each row is a subject."""
    rows = np.flatnonzero(frame.notna().any(axis=1))
    return _RowIds(rows, np.arange(len(rows)), pd.Index(rows))


def _in_common_ids(first: pd.Index, second: _RowIds) -> _RowIds:
    """The subjects of ``survival_data``, among the ids ``first`` of ``data`` followed by those that it lacks."""
    place = first.get_indexer(second.ids)
    is_new = place < 0
    if is_new.all():
        advice = ids_in_two_spellings(first.append(second.ids), "both tables")
        advice = advice or f"It has {listing(second.ids, 3)}, and data has {listing(first, 3)}."
        raise ValueError(
            "No id of survival_data occurs in data: both need the same type and spelling of "
            f"{shown(first.name)}. {advice}"
        )
    place[is_new] = len(first) + np.arange(is_new.sum())
    ids = first.append(second.ids[is_new]) if is_new.any() else first
    return _RowIds(second.rows, place[second.subject], ids)


def _codes(series: pd.Series) -> tuple[IndexArray, pd.Index]:
    """Each row's position among the sorted ids, -1 where it has none; and those ids."""
    if not isinstance(series.dtype, np.dtype) or series.dtype.kind not in "if" or series.hasnans:
        codes, found = distinct(series)
        return codes, pd.Index(found, name=series.name, tupleize_cols=False)
    # Plain numbers need no Python objects, and no sorting if the rows are in order.
    values = series.to_numpy(dtype=np.int64 if series.dtype.kind == "i" else np.float64)
    if len(values) and (values[1:] >= values[:-1]).all():
        is_first = np.append(True, values[1:] != values[:-1])
        return np.cumsum(is_first) - 1, pd.Index(values[is_first], name=series.name)
    codes, ids = pd.factorize(values, sort=True)
    return codes, pd.Index(ids, name=series.name)


def _refuse_missing_ids(without_id: pd.DataFrame, name: str, argument: str) -> None:
    """Rows without an id must be wholly empty."""
    if not len(without_id):
        return
    cells = without_id.astype(object)
    is_blank = cells.isna() | cells.map(lambda cell: isinstance(cell, str) and not cell.strip())
    filled = cells.index[~is_blank.all(axis=1).to_numpy()]
    if len(filled):
        raise ValueError(
            f"The id column {shown(name)} of {argument} is missing in {len(filled)} rows "
            f"(index {listing(filled)}). Fill in the ids or remove those rows."
        )


def _warn_of_missing_text(found: _RowIds, argument: str) -> None:
    if spellings := missing_spellings(found.ids.tolist()):
        count = found.ids.isin(spellings)[found.subject].sum()
        warn(
            f"The id column {shown(found.ids.name)} of {argument} holds the text {listing(spellings)} in {count} of "
            "its rows, which is read as the id of one subject. If it means missing, fill in the ids or remove those "
            "rows."
        )
