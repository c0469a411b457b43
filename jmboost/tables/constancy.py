"""Columns that must be constant within a subject or an interval: say why one is not, and question doubtful factors."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from .._messages import listing, shown, warn
from .._types import FloatArray, IndexArray
from .advice.misread_text import missing_spellings, missing_text_message
from .collapsing import differ
from .risk_intervals import RawIntervals
from .source import Reader, Source
from .table import Block, describe

Advice = Callable[[str, FloatArray], str]  # the remedy for a column that varies, from its name and values on all rows


def per_subject(reader: Reader, block: Block, advice: Advice) -> Block:
    """One value per subject, from columns on all rows."""
    collapsed, varies = reader.source.subjects.collapse(block)
    for name, subjects in varies.items():
        _refuse_varying(reader, name, block.column(name), subjects, advice)
    return collapsed


def per_interval(reader: Reader, block: Block, intervals: RawIntervals, time: FloatArray, advice: Advice) -> Block:
    """One value per interval, from columns of the start-stop rows. ``time`` is that of the rows of ``data``."""
    source = reader.source
    collapsed, varies = intervals.collapse(block)
    visits = np.flatnonzero(intervals.of_row[: source.n_visits] < 0)  # the rows of data that are only visits
    for name, values, by_interval in zip(block.names, block.values, collapsed.values, strict=True):
        if message := clash(source, name, values, intervals, time):
            _refuse_clash(name, message)
        given = visits[~np.isnan(values[visits])]
        is_odd = intervals.contradicted(by_interval, source.subject[given], time[given], values[given])
        subjects = np.union1d(intervals.subject[varies.get(name, [])], source.subject[given[is_odd]])
        if len(subjects):
            _refuse_varying(reader, name, values, subjects, advice, "one interval at risk of ")
    return collapsed


def _refuse_varying(
    reader: Reader, name: str, values: FloatArray, subjects: IndexArray, advice: Advice, within: str = ""
) -> NoReturn:
    source = reader.source
    if not within and (message := clash(source, name, values)):
        _refuse_clash(name, message)
    of_those = np.where(source.subjects.any(subjects)[source.subject], values, np.nan)
    remedy = missing_text(reader, name, of_those) or advice(name, values)
    where = describe(source.ids, subjects, "subjects", 3)
    raise ValueError(f"Column {shown(name)} differs within {within}{where}. {remedy}")


def _refuse_clash(name: str, evidence: str) -> NoReturn:
    raise ValueError(f"{evidence} Drop or rename the one that is not meant, as with .drop(columns={shown(name)}).")


def clash(
    source: Source, name: str, values: FloatArray, intervals: RawIntervals | None = None, time: FloatArray | None = None
) -> str:
    """The evidence if both tables have a column and disagree on its ``values``; otherwise "".

    If ``survival_data`` holds start-stop rows, each visit is compared with the interval at its ``time``.
    """
    if len(source.holders(name)) < 2:
        return ""
    second, subject = source.tables[1], source.visit_subject
    in_data = values[: source.n_visits]
    if intervals is not None and time is not None and intervals.table is second:
        only_second = np.append(np.full(source.n_visits, np.nan), values[second.span])
        by_interval = intervals.collapse(Block((name,), only_second[None])).block.values[0]
        is_odd = intervals.contradicted(by_interval, subject, time, in_data)
    else:
        by_subject = np.full(len(source.ids), np.nan)
        by_subject[source.subject[second.span]] = values[second.span]
        is_odd = differ(in_data, by_subject[subject])
    if not is_odd.any():
        return ""
    where = describe(source.ids, np.unique(subject[is_odd]), "subjects")
    return f"Column {shown(name)} is in both data and survival_data, with different values for {where}."


def missing_text(reader: Reader, name: str, codes: FloatArray, meant: Collection[object] = ()) -> str:
    """The message if a factor's ``codes`` on all rows spell a missing value, other than those ``meant``; else ""."""
    levels = reader.levels.get(name, [])
    suspects = {level: levels.index(level) for level in missing_spellings(levels) if level not in meant}
    spellings = [level for level, code in suspects.items() if (codes == code).any()]
    if not spellings:
        return ""
    of_rows = reader.source.subject[np.isin(codes, list(suspects.values()))]
    subjects = np.unique(of_rows)
    rows = f"{len(of_rows)} rows of " if len(of_rows) > len(subjects) else ""
    return missing_text_message(name, spellings, rows + describe(reader.source.ids, subjects, "subjects", 3))


@dataclass
class Doubts:
    """Pending warnings, by column. Each kind is given once, as a wide table can have the same fault in thousands."""

    clashes: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, str] = field(default_factory=dict)  # factors that were probably meant as numbers
    missing: dict[str, str] = field(default_factory=dict)  # levels that are probably missing values

    def question_factors(self, reader: Reader, block: Block, meant: Collection[object] = ()) -> None:
        for name, codes in zip(block.names, block.values, strict=True):
            if name in reader.doubts:
                self.numbers[name] = reader.doubts[name]
            elif name in reader.levels and (message := missing_text(reader, name, codes, meant)):
                self.missing[name] = message

    def report(self) -> None:
        for messages in (self.clashes, self.numbers, self.missing):
            if messages:
                first, *others = messages
                warn(messages[first] + (f" The same goes for {listing(others, 3)}." if others else ""))


def warn_of_doubtful_factors(reader: Reader, block: Block) -> None:
    doubts = Doubts()
    doubts.question_factors(reader, block)
    doubts.report()
