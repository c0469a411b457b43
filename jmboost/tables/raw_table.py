"""The columns that a model needs, before anything is dropped. There are n subjects and N rows of ``data``."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._messages import shown
from .._types import FloatArray, IndexArray, Mask
from ..formulas.wording import refuse_unknown
from .covariates import CovariateReader, Covariates
from .markers import RawMarkers, read_markers, without_absent_markers
from .outcome import Outcome, read_first_state, read_follow_up, read_outcome, read_past
from .risk_intervals import RawIntervals
from .sampling import Sampling, read_sampling
from .source import Needs, Reader, Source
from .table import Block, Schema, describe, not_after


@dataclass(frozen=True)
class RawTable:
    """The columns of a model, before anything is dropped."""

    source: Source
    needs: Needs
    clock: Block  # (N,): the visit time, unless nothing needs it
    time: FloatArray  # (N,): the same, or 0
    in_view: Mask  # (N,): whether a row is known at the landmark
    markers: RawMarkers
    intervals: RawIntervals
    outcome: Outcome | None  # None in a prediction
    past: Outcome | None  # in a prediction from a model with recurrences or transitions
    covariates: Covariates
    sampling: Sampling

    @cached_property
    def is_visit(self) -> Mask:
        """Which rows (N,) are meant as visits, so that the user is told if they are dropped.

        A row without a marker's value is one only if the model has one marker and ``data`` no start-stop rows.
        """
        if self.needs.has_several_markers or self.intervals.table is self.source.tables[0]:
            return self.markers.has_value
        return np.ones(self.source.n_visits, dtype=bool)

    @cached_property
    def may_have_gaps(self) -> set[str]:
        """The covariates that a subject may lack. A column that the source lacks altogether is not among them."""
        names = self.needs.may_have_gaps(self.covariates.required.names + self.covariates.optional.names)
        return set(filter(self.source.holders, names))

    @property
    def events(self) -> Outcome | None:
        """The outcome, or the part of it that a prediction knows."""
        return self.outcome or self.past

    def subjects_with(self, rows: Mask) -> Mask:
        """Which subjects (n,) have one of some rows (N,) in view."""
        return self.source.subjects.has(rows & self.in_view)


def read_raw_table(source: Source, schema: Schema, needs: Needs, training: bool, landmark: float | None) -> RawTable:
    source, sampling = read_sampling(source, schema, needs, training)
    is_prediction = not needs.outcome or landmark is not None
    present = without_absent_markers(source, needs) if is_prediction else needs
    present = _without_start_stop_rows(source, schema, present)

    intervals = read_follow_up(source, schema, present, training)
    has_clock = needs.time or (intervals.table is not None and schema.time in source.tables[0])
    clock = Reader(source, "time=").read_visits([schema.time] if has_clock else [])
    refuse_infinite(clock, source.ids, source.visit_subject)
    time = clock.values[0] if has_clock else np.zeros(source.n_visits)
    in_view = np.ones(len(time), dtype=bool) if landmark is None else np.isnan(time) | not_after(time, landmark)

    markers = read_markers(source, schema, present, training)
    outcome = read_outcome(source, schema, intervals, time, training) if needs.outcome else None
    past = None
    if schema.has_history and not needs.outcome and needs.past:
        past = read_past(source, schema, intervals, time, np.inf if landmark is None else landmark)
    elif schema.transitions and not needs.outcome and needs.markers:
        past = read_first_state(source, schema, intervals, time)
    covariates = CovariateReader(source, schema, intervals, time, in_view, training).read(present)
    if covariates.by_interval.names and not has_clock:
        refuse_unknown(schema.time, source.tables[0].position, "time=")

    markers = replace(markers, block=_padded(markers.block, needs.marker_columns))
    read = set(present.either)
    covariates = covariates._replace(optional=_padded(covariates.optional, [n for n in needs.either if n not in read]))
    return RawTable(source, needs, clock, time, in_view, markers, intervals, outcome, past, covariates, sampling)


def _without_start_stop_rows(source: Source, schema: Schema, needs: Needs) -> Needs:
    """For a marker's mean from a table without the entry: what changed in training is taken from each row."""
    if needs.markers or schema.entry is None or source.holders(schema.entry):
        return needs
    invariant = set(schema.invariant)
    changing = [name for name in needs.by_subject if name not in invariant]
    constant = [name for name in needs.by_subject if name in invariant]
    return replace(needs, by_subject=constant, either=[*needs.either, *changing])


def refuse_infinite(block: Block, ids: pd.Index, subject: IndexArray, allowed: Collection[str] = ()) -> None:
    is_infinite = np.isinf(block.values)
    for j in np.flatnonzero(is_infinite.any(axis=1)):
        if block.names[j] not in allowed:
            raise ValueError(
                f"Column {shown(block.names[j])} is infinite in {describe(ids, subject[is_infinite[j]])}. "
                "Correct the values or set them to missing."
            )


def _padded(block: Block, names: Sequence[str]) -> Block:
    """The block with a column of NaN for each of ``names`` that it lacks."""
    absent = tuple(name for name in names if name not in block.position)
    return block.join(Block(absent, np.full((len(absent), block.values.shape[1]), np.nan)))
