"""Read the covariates and strata, and sort them into those of subjects, of intervals and of visits.

There are n subjects, S intervals and N rows of ``data``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, Level, Mask
from .advice.time_functions import time_function_advice
from .columns import Kind, without_decimal_point
from .constancy import Doubts, clash, per_interval, per_subject
from .risk_intervals import RawIntervals
from .source import Needs, Reader, Source
from .table import Block, Schema

_NOT_CONSTANT = (
    "Covariates of the survival, shared and random-effect formulas, candidates and strata must be constant within a "
    "subject, or within each of its start-stop rows (see entry=). Move it to the longitudinal formula, or use its "
    "first value: data.sort_values(time).groupby(id)[column].transform('first')."
)


class Covariates(NamedTuple):
    required: Block  # (n,): those that the hazard sees, if they are constant
    by_interval: Block  # (S,): those that change between start-stop rows
    optional: Block  # (n,): the longitudinal covariates that are constant
    by_visit: Block  # (N,): the other longitudinal covariates
    levels: dict[str, list[Level]]
    booleans: list[str]


@dataclass
class CovariateReader:
    source: Source
    schema: Schema
    intervals: RawIntervals
    time: FloatArray  # (N,)
    in_view: Mask  # (N,): whether a row is known at the landmark
    training: bool
    doubts: Doubts = field(default_factory=Doubts)

    @cached_property
    def invariant(self) -> set[str]:
        return set(self.schema.invariant)

    def read(self, needs: Needs) -> Covariates:
        def kind(name: str) -> Kind:
            if self.training:
                return "wrapped" if name in needs.factors else "covariate"
            return "factor" if name in self.schema.levels else "number"

        reader = Reader(self.source, "the model", kind)
        required, by_interval = self._read_required(reader, needs.by_subject)
        strata, changing_strata, strata_levels = self._read_strata(self.schema.strata if needs.markers else ())
        optional, longitudinal_by_interval, by_visit = self._read_longitudinal(reader, needs.either)
        self.doubts.report()
        by_interval = Block.stack([by_interval, changing_strata, longitudinal_by_interval])
        levels = reader.levels | strata_levels
        return Covariates(required.join(strata), by_interval, optional, by_visit, levels, reader.booleans)

    def _read_required(self, reader: Reader, names: Sequence[str]) -> tuple[Block, Block]:
        """Covariates that the hazard needs at all times: those of subjects (n,), and those of intervals (S,)."""

        def advice(name: str, values: FloatArray) -> str:
            on_visits, subject = values[: self.source.n_visits], self.source.visit_subject
            is_factor = name in reader.levels
            return time_function_advice(on_visits, self.time, subject, self.schema.time, is_factor) or _NOT_CONSTANT

        constant = [Block.empty(len(self.source.ids))]
        changing = [Block.empty(len(self.intervals))]
        for block in reader.read_in_batches(names):
            changes = self._changes_between_intervals(block)
            constant.append(per_subject(reader, block.select(~changes), advice))
            if changes.any():
                changing.append(per_interval(reader, block.select(changes), self.intervals, self.time, advice))
            if self.training:
                self.doubts.question_factors(reader, block)
        return Block.stack(constant), Block.stack(changing)

    def _changes_between_intervals(self, block: Block) -> Mask:
        """Which columns get a value per interval. In the others, one row's value holds for the whole subject."""
        can_change = np.array([self.intervals.can_change(name) for name in block.names], dtype=bool)
        if not can_change.any():
            return can_change
        varies = self.source.subjects.collapse(block).varies
        return can_change & [name in varies or not self._was_invariant(name) for name in block.names]

    def _was_invariant(self, name: str) -> bool:
        return self.training or name in self.invariant

    def _read_strata(self, names: Sequence[str]) -> tuple[Block, Block, dict[str, list[Level]]]:
        """The strata of subjects and of intervals, and their levels, under the names of ``Schema.strata_columns``."""
        reader = Reader(self.source, "strata=", lambda _: "factor")
        constant, changing = self._read_required(reader, names)
        renamed = dict(zip(self.schema.strata, self.schema.strata_columns, strict=True))
        levels = {renamed[name]: list(map(without_decimal_point, found)) for name, found in reader.levels.items()}
        constant, changing = (Block(tuple(map(renamed.__getitem__, b.names)), b.values) for b in (constant, changing))
        return constant, changing, levels

    def _read_longitudinal(self, reader: Reader, names: Sequence[str]) -> tuple[Block, Block, Block]:
        """Covariates that only the visits need: those of subjects (n,), of intervals (S,) and of visits (N,)."""
        source = self.source
        constant = [Block.empty(len(source.ids))]
        by_interval = [Block.empty(len(self.intervals))]
        by_visit = [Block.empty(source.n_visits)]
        for block in reader.read_in_batches(names):
            self._question(reader, block)
            in_data = np.array([name in source.tables[0] for name in block.names])
            changes = ~in_data & self._changes_between_intervals(block)
            if changes.any():
                by_interval.append(
                    per_interval(reader, block.select(changes), self.intervals, self.time, lambda *_: "")
                )
            block = self._known_at_landmark(block.select(~changes))
            in_data = in_data[~changes]
            collapsed, varies = source.subjects.collapse(block)
            is_invariant = [name not in varies and self._was_invariant(name) for name in block.names]
            is_constant = ~in_data | np.array(is_invariant, dtype=bool)
            constant.append(collapsed.select(is_constant))
            by_visit.append(block.select(~is_constant).take(np.arange(source.n_visits)))
        return Block.stack(constant), Block.stack(by_interval), Block.stack(by_visit)

    def _question(self, reader: Reader, block: Block) -> None:
        """Note doubtful factors, and visit-level columns that ``survival_data`` holds as well, with other values."""
        for name, values in zip(block.names, block.values, strict=True):
            if evidence := clash(self.source, name, values, self.intervals, self.time):
                remedy = "That of data is used. Drop or rename the one that is not meant."
                self.doubts.clashes[name] = f"{evidence} {remedy}"
        if self.training:
            self.doubts.question_factors(reader, block)

    def _known_at_landmark(self, block: Block) -> Block:
        """Hide the rows after the landmark, except for a subject-level value that stands nowhere else."""
        later = np.flatnonzero(~self.in_view)
        if not len(later):
            return block
        known = Block(block.names, block.values.copy())
        known.values[:, later] = np.nan
        is_nowhere_else = np.isnan(self.source.subjects.collapse(known).block.values[:, self.source.subject[later]])
        known.values[:, later] = np.where(is_nowhere_else, block.values[:, later], np.nan)
        return known
