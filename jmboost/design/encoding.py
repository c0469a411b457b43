"""A model's encoding: all that turns a table into the likelihood's arrays. With its training data it is a design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import FloatArray, IndexArray, Mask, TableLike
from ..formulas.gaps import never_needed
from ..formulas.term import Term, variables_of
from ..likelihood.data import JointData
from ..likelihood.histories import Histories
from ..likelihood.scaling import Scaling
from ..tables.cleaning import read_table
from ..tables.source import MarkerNeeds, Needs, Source
from ..tables.subject_values import subject_values
from ..tables.table import Table
from .arrays import joint_data
from .catalogue import Catalogue
from .imputation import Imputation, fillable_columns
from .markers import MarkerModel, read_only_by_code
from .onsets import exact_histories, for_time_nodes
from .probes import changeable_names, probe_of, training_inputs
from .specification import Specification, distinct
from .timeline import Timeline


def column_needs(time: str, markers: Sequence[MarkerModel], others: Sequence[Term]) -> Needs:
    """The columns of the markers' responses and visit terms, and of ``others``, which are needed at any time."""
    by_subject = dict.fromkeys(name for name in variables_of(others) if name != time)
    visit_terms = distinct(term for marker in markers for term in marker.visit_terms)
    either = [name for name in variables_of(visit_terms) if name != time and name not in by_subject]
    of_markers = [
        MarkerNeeds(
            [name for name in marker.response.variables if name != time],
            variables_of(marker.visit_terms),
            marker.recording,
        )
        for marker in markers
    ]
    terms = [*visit_terms, *others]
    return Needs(
        of_markers, list(by_subject), either, may_be_infinite=read_only_by_code(terms), self_filled=never_needed(terms)
    )


@dataclass(frozen=True)
class Encoding(Specification):
    """A specification with what it leads to: the names of the parameters, and the tables and arrays of any data."""

    @cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue.of(self)

    def read(
        self, data: TableLike, survival_data: TableLike | None, *, outcome: bool, landmark: float | None = None
    ) -> Table:
        """A table of new subjects."""
        needs = column_needs(self.schema.time, self.markers, self.running_terms)
        needs = replace(needs, outcome=outcome, past=True, is_part=self.by_marker)
        return self.table_of(Source(data, survival_data, self.schema.id), needs, landmark)

    def read_covariates(self, data: TableLike, survival_data: TableLike | None, has_id: bool) -> Table:
        """A table with just what the markers' means need. Without ids, each row is a subject."""
        shared = distinct(term for marker in self.markers for term in marker.shared)
        on_visits = distinct(term for marker in self.markers for term in marker.visit_terms)
        timed = self.schema.time in variables_of([*on_visits, *shared])
        needs = replace(column_needs(self.schema.time, self.markers, shared), markers=[], outcome=False, time=timed)
        return self.table_of(Source(data, survival_data, self.schema.id if has_id else None), needs)

    def table_of(self, source: Source, needs: Needs, landmark: float | None = None) -> Table:
        """A table of new subjects with these columns. Its gaps are filled from all covariates that the source has."""
        if self.imputation:
            known, fillable = set(self.imputation.variables), fillable_columns(self.terms, self.markers)
            read = {*needs.by_subject, *needs.either}  # a factor that needs any other column is not evaluated
            fillable = {name: others & read for name, others in fillable.items() if others <= known}
            needs = replace(needs, fillable=fillable)
        return self.filled(read_table(source, self.schema, needs, landmark=landmark)[0], source)

    def filled(self, table: Table, source: Source | None = None) -> Table:
        """The table with its gaps filled by this model's rule. Without a source, it is of training subjects."""
        if self.imputation is None or table.by_subject.is_complete().all():
            return table
        self.check_unchanged(self.imputation.factors)
        names = self.imputation.variables
        covariates = table.by_subject if source is None else subject_values(source, self.schema, names, table)
        return self.imputation.fill(table, covariates, self.schema, self.context)

    def with_probes_on(self, table: Table) -> Encoding:
        """With what the terms that use the caller's objects now give on the training data."""
        running = set(map(id, self.running_terms))
        probes = (
            probe_of(term, training_inputs(term, self.schema, table, id(term) in running), self.schema, self.context)
            for term in self.evaluated_terms
            if changeable_names(term, self.context)
        )
        return replace(self, probes=(*self.probes, *(probe._replace(is_of_data=True) for probe in probes if probe)))

    def arrays(self, table: Table, start: FloatArray | None = None, end: FloatArray | None = None) -> JointData:
        """The likelihood's arrays, with time nodes over the intervals in which the subjects are at risk.

        With the entry correction they begin at the study's earliest entry, and ``before_entry`` is set.
        With ``start`` and ``end``, both (n,), the nodes lie over (start, end], whatever the gaps.
        """
        timeline = Timeline(self, table, table.end if end is None else end)
        if start is not None:
            return joint_data(timeline, timeline.nodes_between(start, timeline.end), table)
        entry = np.minimum(table.entry, table.end)
        if not self.entry_correction:
            return self._at_risk(timeline, entry)
        origin = np.minimum(self.baseline.origin, entry)
        before_entry = joint_data(timeline, timeline.nodes_between(origin, entry), table, with_outcomes=False)
        return replace(self._at_risk(timeline, origin), before_entry=before_entry)

    def _at_risk(self, timeline: Timeline, start: FloatArray) -> JointData:
        """The arrays from each subject's ``start``, (n,). One whose event time was not seen has several histories."""
        table = timeline.table
        if table.unseen is None:
            return joint_data(timeline, timeline.nodes_at_risk(start), table)
        exact, of_subjects, log_weight = exact_histories(self, for_time_nodes(self, table))
        timeline = Timeline(self, exact, exact.end)
        nodes = timeline.nodes_at_risk(start[of_subjects.subject])
        return joint_data(timeline, nodes, table, Histories(of_subjects, nodes.rows, log_weight))

    def restrict(self, keep: Mask) -> Encoding:
        """The model of the learners ``keep``. A term that is kept for one cause stays for all causes that have it.

        Of several markers only those with an association stay; if there is none, the first stays outside the hazard.
        """
        labels, kinds = self.catalogue.labels, self.catalogue.kinds
        wanted = {(part, labels[j][1]) for j in np.flatnonzero(keep) for part in (labels[j][0], kinds[j])}

        def kept(part: str, terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple(term for term in terms if (part, term.name) in wanted or not term.factors)

        def restricted(marker: MarkerModel, suffix: str) -> MarkerModel:
            associations = tuple(
                tuple(term for term in terms if ("association", term.name(suffix)) in wanted)
                for terms in marker.associations_by_cause
            )
            return replace(
                marker,
                longitudinal=kept(f"longitudinal{suffix}", marker.longitudinal),
                shared=kept(f"shared{suffix}", marker.shared),
                associations_by_cause=associations,
            )

        selected = self.catalogue.markers_selected(keep).tolist() or [0]
        markers = tuple(restricted(self.markers[k], self.marker_suffixes[k]) for k in selected)
        survival = tuple(kept("survival", terms) for terms in self.survival_by_cause)
        return replace(self, markers=markers, survival_by_cause=survival, candidates=())


@dataclass(frozen=True)
class Design:
    """A model with its training data, in the user's units."""

    encoding: Encoding
    table: Table
    data: JointData

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.of(self.data, self.encoding.catalogue.learners, self.encoding.baselines)

    @cached_property
    def standardised(self) -> JointData:
        return self.scaling.apply(self.data)

    @cached_property
    def uncorrected(self) -> Design:
        """The same model without the entry correction: each subject's hazard starts at its own entry."""
        if not self.encoding.entry_correction:
            return self
        encoding = replace(self.encoding, entry_correction=False)
        return Design(encoding, self.table, encoding.arrays(self.table))

    def take(self, subjects: IndexArray) -> Design:
        """Some subjects, which may repeat. Their gaps are filled by a rule that is learned from them alone."""
        encoding, table = self.encoding, self.table.take(subjects)
        if encoding.imputation is None or not table.expected:
            return Design(encoding, table, self.data.take(subjects))
        rule = Imputation.learn(encoding.imputation.factors, table, encoding.schema, encoding.context)
        encoding = replace(encoding, imputation=rule)
        table = encoding.filled(table)
        return Design(encoding, table, encoding.arrays(table))

    def narrowed(self) -> Design:
        """For a fold: the lowest and highest levels that an ordinal marker lacks are merged with their neighbours."""
        families = [marker.family.narrowed_to(marker.y) for marker in self.data.markers]
        if all(family is marker.family for family, marker in zip(families, self.data.markers, strict=True)):
            return self
        pairs = zip(self.encoding.markers, families, strict=True)
        encoding = replace(self.encoding, markers=tuple(replace(marker, family=family) for marker, family in pairs))
        return Design(encoding, self.table, encoding.arrays(self.table))

    def standardised_sample(self, subjects: IndexArray) -> JointData:
        """The arrays of ``take``, in the units of ``standardised``."""
        if self.table.expected:
            return self.scaling.apply(self.take(subjects).data)
        return self.standardised.take(subjects)

    def restrict(self, keep: Mask) -> tuple[Design, Mask]:
        """The model of the learners ``keep``, as in ``Encoding.restrict``, and which of its learners those are."""
        wanted = {self.encoding.catalogue.labels[j] for j in np.flatnonzero(keep)}
        encoding = self.encoding.restrict(keep)
        design = Design(encoding, self.table, encoding.arrays(self.table))
        is_wanted = np.array([label in wanted for label in encoding.catalogue.labels])
        return design, is_wanted & encoding.catalogue.learners.used
