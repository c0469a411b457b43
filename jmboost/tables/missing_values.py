"""Drop the subjects and visits that cannot be used, with one warning or error for all.

There are n subjects and N rows of ``data``.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import counted, listing, shown, warn
from .._types import FloatArray, IndexArray, Mask
from .outcome import Outcome
from .raw_table import RawTable
from .risk_intervals import RawIntervals
from .source import Needs, Source
from .table import Block, Schema, describe, not_after

_LATE_VISITS = "The model ends at the event time, so later visits, as are usual after a diagnosis, are not used."
_TO_IMPUTE = "Or fit with missing='impute'."
_NOT_IMPUTED = "Gaps are not filled in an offset, a column that changes, or a function of such a column or of time."
_ROOM = 580  # characters


class _Loss(NamedTuple):
    subjects: IndexArray  # the subject of each lost row
    unit: str  # "subjects", "visits", "start-stop rows" or "events"
    reason: str
    explanation: str = ""
    counts: Mapping[str, int] | None = None  # of the gaps of each column, whose names follow the reason

    def describe(self, ids: pd.Index, most_ids: int = 5, most_columns: int = 8) -> str:
        """Subjects who lack several columns are counted by column, the most first."""
        text, counts = f"{describe(ids, self.subjects, self.unit, most_ids)} {self.reason}", self.counts
        if counts is None:
            return text
        if self.unit != "subjects" or len(counts) == 1:
            return f"{text} {listing(counts, min(most_columns, 5))}"
        names = sorted(counts, key=lambda name: -counts[name])[:most_columns]
        listed = counted(names, (counts[name] for name in names)).removesuffix(", ...")
        is_whole = all(shown(name) in listed for name in counts)
        return f"{text} {listed}" + ("" if is_whole else f", ... of {len(counts)} columns")


@dataclass
class Losses:
    """What has been dropped, and why. The methods take the ``subject`` of each row, and return the dropped rows."""

    ids: pd.Index
    missing: str  # "drop", "raise" or "impute"
    losses: list[_Loss] = field(default_factory=list)
    columns: set[str] = field(default_factory=set)  # those whose gaps have cost rows
    remedy: str = ""

    def add(self, lost: Mask, subject: IndexArray, unit: str, reason: str, explanation: str = "") -> Mask:
        """An ``explanation`` says why the rows are not used although nothing is wrong with them."""
        if lost.any():
            self.losses.append(_Loss(subject[lost], unit, reason, explanation))
        return lost

    def add_incomplete(
        self, blocks: list[Block], among: Mask, subject: IndexArray, unit: str, reason: str = "with missing values in"
    ) -> Mask:
        """Drop those of the rows ``among`` that have a missing value."""
        lost, counts = np.zeros_like(among), dict[str, int]()
        for block in blocks:
            is_missing = np.isnan(block.values) & among
            lost |= is_missing.any(axis=0)
            counts |= {block.names[j]: int(is_missing[j].sum()) for j in np.flatnonzero(is_missing.any(axis=1))}
        self.columns.update(counts)
        if lost.any():
            self.losses.append(loss := _Loss(subject[lost], unit, reason, counts=counts))
            if self.missing == "raise":
                raise ValueError(f"The data have {loss.describe(self.ids)}. Fill them in, or use missing='drop'.")
        return lost

    def __str__(self) -> str:
        """As much of the ids and the columns as leaves room for advice."""
        texts = (
            "; ".join(loss.describe(self.ids, most_ids, most_columns) for loss in self.losses)
            for most_ids, most_columns in [(5 if len(self.losses) <= 2 else 2, 8), (2, 3)]
        )
        shortest = "; ".join(loss.describe(self.ids, 1, 1) for loss in self.losses)
        return next((text for text in texts if len(text) + len(self._advice) <= _ROOM), shortest)

    @property
    def _advice(self) -> str:
        advice = [loss.explanation for loss in self.losses if loss.explanation]
        if len(advice) < len(self.losses):
            advice.append(f"Correct or remove {'the other rows' if advice else 'those rows to avoid this warning'}.")
        return " ".join([*advice, self.remedy]).rstrip()

    def report(self) -> None:
        if self.losses:
            warn(f"Dropped {self}. {self._advice}")


def _remedy(raw: RawTable, schema: Schema, columns: set[str]) -> str:
    """For subjects who were dropped for gaps in these columns."""
    covariates = raw.covariates
    gappy = columns - {*raw.may_have_gaps, *raw.intervals.times.names, *schema.strata_columns}
    if schema.missing == "impute":
        return "" if gappy.isdisjoint([*raw.needs.by_subject, *raw.needs.either]) else _NOT_IMPUTED
    return "" if gappy.isdisjoint(covariates.required.names + covariates.optional.names) else _TO_IMPUTE


def complete_subjects(raw: RawTable, schema: Schema, losses: Losses) -> Mask:
    """Which subjects (n,) are kept."""
    source, blocks = raw.source, _needed_of_subjects(raw, raw.may_have_gaps)
    everyone = np.arange(len(source.ids))
    kept = np.ones(len(everyone), dtype=bool)
    if len(source.tables) > 1:
        in_data, in_second = (source.count_rows(table) > 0 for table in source.tables)
        if raw.outcome is None and not _predicts_without_visits(source, schema, raw.needs):
            kept &= in_data
        kept &= ~losses.add_incomplete(blocks, kept & ~in_data, everyone, "subjects", "with no rows in data and no")
        # Ids that do not match are no gaps to fill.
        unfilled = _needed_of_subjects(raw, raw.needs.self_filled) if raw.needs.fillable else blocks
        reason = "with no row in survival_data and no"
        kept &= ~losses.add_incomplete(unfilled, kept & ~in_second, everyone, "subjects", reason)
    if raw.intervals.table is not None:  # missing times first: they make a row's other values seem missing too
        kept &= ~losses.add_incomplete([raw.intervals.times], kept, everyone, "subjects")
    kept &= ~losses.add_incomplete(blocks, kept, everyone, "subjects")
    losses.remedy = _remedy(raw, schema, losses.columns) if losses.columns else ""
    if raw.outcome is not None:
        kept &= ~_drop_empty_intervals(raw.intervals, raw.outcome, kept, schema, losses)
    return kept


def _needed_of_subjects(raw: RawTable, may_have_gaps: Collection[str]) -> list[Block]:
    """Blocks (n,) with NaN where a subject lacks a value that it needs."""
    covariates, intervals = raw.covariates, raw.intervals
    on_all_intervals = np.zeros((len(covariates.by_interval.names), len(raw.source.ids)))
    column, interval = np.nonzero(np.isnan(covariates.by_interval.values) & intervals.in_use(raw.outcome is not None))
    on_all_intervals[column, intervals.subject[interval]] = np.nan
    measured = {names: raw.subjects_with(rows) for names, rows in raw.markers.measured.items()}
    return [
        intervals.times,
        *([] if raw.events is None else [raw.events.status]),
        covariates.required.without(may_have_gaps),
        Block(covariates.by_interval.names, on_all_intervals).without(may_have_gaps),
        _needed_gaps(covariates.optional.without(may_have_gaps), measured),
    ]


def _predicts_without_visits(source: Source, schema: Schema, needs: Needs) -> bool:
    """Whether ``survival_data`` alone is enough for a prediction. If not, only those in ``data`` get one."""
    names = [*needs.by_subject, *schema.strata, *([] if schema.entry is None else [schema.entry])]
    return bool(needs.markers) and all(name in source.tables[1] for name in names)


def _drop_empty_intervals(
    intervals: RawIntervals, outcome: Outcome, kept: Mask, schema: Schema, losses: Losses
) -> Mask:
    """Report the intervals of length 0, and what becomes of their events. Returns the subjects who have no other."""
    everyone = np.arange(len(kept))
    is_never_at_risk = kept & intervals.is_never_at_risk
    if schema.entry is None:
        return losses.add(is_never_at_risk, everyone, "subjects", f"whose {schema.shown_end} is 0")

    def fate(events: Mask | IndexArray, verb: str) -> str:
        return f" (events {verb}: {events.sum()})" if events.any() else ""

    reason = f"whose {schema.shown_end} equals {shown(schema.entry)}"
    losses.add(is_never_at_risk, everyone, "subjects", reason + fate(is_never_at_risk & (outcome.cause > 0), "lost"))
    others = kept & ~is_never_at_risk
    reason += fate(outcome.n_moved[others], "kept, at the end of the row before")
    reason += fate(outcome.n_lost[others], "lost")
    losses.add(intervals.is_empty & others[intervals.subject], intervals.subject, "start-stop rows", reason)
    return is_never_at_risk


def still_followed(raw: RawTable, kept: Mask, end: FloatArray, losses: Losses) -> Mask:
    """Which subjects (n,) have not reached an absorbing state by the time ``end`` from which they are predicted."""
    if raw.past is None:
        return kept
    everyone = np.arange(len(kept))
    of_lost = np.repeat(everyone, raw.past.n_lost)
    losses.add(kept[of_lost], of_lost, "events", "on rows of length 0, outside the time at risk")
    has_left = kept & (raw.past.cause > 0) & not_after(raw.past.end, end)
    reason = "whose follow-up had ended with an event by the time of the prediction"
    return kept & ~losses.add(has_left, everyone, "subjects", reason, "Nothing is left to predict for them.")


def usable_visits(raw: RawTable, kept: Mask, schema: Schema, losses: Losses) -> Mask:
    """Which rows (N,) are used as visits."""
    subject, markers, by_visit = raw.source.visit_subject, raw.markers, raw.covariates.by_visit
    used = raw.is_visit & raw.in_view & kept[subject]
    if raw.outcome is None:
        # In a prediction, a row without a marker is how a subject with no measurement is given.
        used &= raw.subjects_with(markers.has_value)[subject]
    else:
        is_late = ~np.isnan(raw.time) & ~not_after(raw.time, raw.outcome.end[subject])
        reason = f"whose {shown(schema.time)} is after the event time {schema.shown_end}"
        used &= ~losses.add(used & is_late, subject, "visits", reason, _LATE_VISITS)
    if raw.needs.has_several_markers:
        used &= ~losses.add_incomplete([raw.clock], used, subject, "visits")
        reason = "from the markers that need the missing values in"
        losses.add_incomplete([_needed_gaps(by_visit, markers.measured)], used, subject, "visits", reason)
        used &= np.any([where & by_visit.is_complete(names) for names, where in markers.measured.items()], axis=0)
    else:
        used &= ~losses.add_incomplete([raw.clock, markers.block, by_visit], used, subject, "visits")
    return used


def _needed_gaps(block: Block, measured: Mapping[tuple[str, ...], Mask]) -> Block:
    """The block's columns that have missing values, with 0 in place of those that no marker needs."""
    block = block.select(np.logical_or.reduce(np.isnan(block.values), axis=1))
    is_needed = np.zeros(block.values.shape, dtype=bool)
    for covariates, where in measured.items():
        is_needed[[block.position[name] for name in covariates if name in block.position]] |= where
    return Block(block.names, np.where(is_needed, block.values, 0.0))
