"""The time axes of a table's subjects under a model: when each is at risk, and where its hazard is not smooth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..formulas.term import Term, variables_of
from ..likelihood.hazard.forms import Curves, Form
from ..likelihood.hazard.pieces import Edges, Pieces, Spans
from ..likelihood.hazard.time_rule import GapClock, Nodes
from ..tables.table import Rows, Table
from .breakpoints import find_breakpoints, has_own_clock
from .specification import Specification

_SUBJECTS_TO_PROBE = 300


@dataclass(frozen=True)
class Timeline:
    encoding: Specification
    table: Table
    end: FloatArray  # (n,), the last time that is needed of each subject

    def rows(self, subject: IndexArray, times: FloatArray, at: FloatArray) -> Rows:
        return self.table.rows(self.encoding.schema, subject, times, at=at)

    def curves(self, terms: Sequence[Term]) -> Curves:
        """The terms' columns as functions of time."""
        return lambda subject, times, at: self.encoding.evaluate(terms, self.rows(subject, times, at))

    @cached_property
    def pieces(self) -> Pieces:
        rule, intervals = self.encoding.rule, self.table.intervals
        is_later = np.diff(intervals.subject, prepend=-1) == 0
        rows = Edges(intervals.start[is_later], intervals.subject[is_later])
        return Pieces([rule.breakpoints, *self._subject_breakpoints()], rows, rule.horizon, self.table.entry)

    def _subject_breakpoints(self) -> list[Edges]:
        """The jumps and kinks at times that depend on a subject's covariates, as in ``I(year > switch)``."""
        encoding, everyone = self.encoding, np.arange(len(self.end))
        terms = [term for term in encoding.running_terms if has_own_clock(term, encoding.schema.time)]
        if not terms:
            return []
        first = np.minimum(self.first_time_needed, self.end)
        needed, curves = Spans(everyone, first, self.end), self.curves(terms)
        ends = Edges(self.end, everyone)  # a jump may lie at the end itself, or just after it
        if len(everyone) > _SUBJECTS_TO_PROBE and not len(find_breakpoints(curves, needed.take(self._varied(terms)))):
            return [ends]
        return [ends, find_breakpoints(curves, needed)]

    @cached_property
    def _forms(self) -> set[Form]:
        return {form for marker in self.encoding.markers for form in marker.forms}

    @property
    def first_time_needed(self) -> float:
        """The earliest entry of the study, unless an area or a lag looks further back."""
        if any(form.before_entry for form in self._forms):
            return 0.0
        return min(self.encoding.baseline.origin, float(self.table.entry.min(initial=np.inf)))

    def _varied(self, terms: Sequence[Term]) -> IndexArray:
        """Some subjects who differ in the terms' covariates, so that rare values are among them."""
        names = [name for name in variables_of(terms) if name != self.encoding.schema.time]
        by_follow_up = np.argsort(-self.end)  # of subjects with the same values, the one followed longest is taken
        values = self.rows(by_follow_up, self.end[by_follow_up], self.end[by_follow_up]).values(names)
        different = by_follow_up[np.unique(values, axis=1, return_index=True)[1]]
        return np.unique(different[np.linspace(0, len(different) - 1, _SUBJECTS_TO_PROBE).astype(int)])

    def cuts(self) -> list[Edges]:
        """A lag or a window repeats every edge later on, and adds a kink where it leaves time 0 or the entry."""
        lags = sorted({form.lag for form in self._forms} - {0.0})
        lagged = [edges.shifted(lag) for edges in self.pieces.edges for lag in lags]
        of_subjects = [edges for edges in self.pieces.edges if edges.subject is not None]
        entries = Edges(self.table.entry, np.arange(len(self.end)))
        after_entry = [entries.shifted(lag) for lag in sorted({form.lag for form in self._forms if form.since_entry})]
        return [*of_subjects, Edges(np.array(lags)), *lagged, *after_entry]

    def nodes_at_risk(self, entry: FloatArray) -> Nodes:
        """Over the intervals in which each subject is at risk, with the first one starting at ``entry``, (n,)."""
        at_risk = self.table.at_risk
        start = at_risk.start.copy()
        start[at_risk.first] = entry
        spans = Spans(at_risk.subject, start, at_risk.stop).take(start < at_risk.stop)
        # Where the hazard runs from before a subject's own entry, the nodes on either side must be told apart.
        late = np.flatnonzero(entry < self.table.entry)
        entries = (
            [Edges.by_subject(late, self.table.entry[late])] if len(late) and self.encoding.entry_correction else []
        )
        table, passed = self.table, self.table.passed
        moves = [] if self.encoding.schema.graph.has_one_origin else [Edges(passed.time, passed.subject)]
        nodes = self.encoding.rule.nodes(spans, table.end, [*self.cuts(), *entries, *moves], self._gap_clock())
        nodes.cause[nodes.rows.edges[1:] - 1] = table.cause
        return self._with_gaps(nodes.with_events(*passed))

    def nodes_between(self, start: FloatArray, end: FloatArray) -> Nodes:
        """Over (start, end] for each subject, whether it is at risk or not, and without events."""
        spans = Spans(np.arange(len(end)), start, end).take(start < end)
        return self._with_gaps(self.encoding.rule.nodes(spans, end, self.cuts(), self._gap_clock()))

    def _gap_clock(self) -> GapClock | None:
        if not (baselines := self.encoding.baseline.on_clock("gap")):
            return None
        knots = np.unique(np.concatenate([baseline.graded_knots for baseline in baselines]))
        return GapClock(self.table.restarts, knots, any(baseline.kind == "weibull" for baseline in baselines))

    def _with_gaps(self, nodes: Nodes) -> Nodes:
        if nodes.gaps is None:
            return nodes
        gaps = np.where(np.isnan(nodes.gaps), self.table.since_restart(nodes.rows.subject, nodes.times), nodes.gaps)
        return nodes._replace(gaps=np.maximum(gaps, self.encoding.rule.floor))

    def at_risk(self, nodes: Nodes) -> Mask | None:
        """For which events each node counts, (C, nodes); None if for all."""
        graph = self.encoding.schema.graph
        if graph.has_one_origin:
            return None
        return np.equal.outer(graph.origin, self.table.state_before(graph, nodes.rows.subject, nodes.times))
