"""A model's encoding: all that turns a table into the likelihood's arrays. With its training data it is a design."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, Literal

import numpy as np

from .._types import FloatArray, IndexArray, Level, Mask, TableLike
from ..formulas.materializer import evaluate
from ..formulas.term import Factor, Term, variables_of
from ..likelihood.data import JointData
from ..likelihood.hazard.baseline import BaselineByCause
from ..likelihood.hazard.strata import Baselines
from ..likelihood.hazard.time_rule import TimeRule
from ..likelihood.layout import Layout, MarkerSizes
from ..likelihood.scaling import Scaling
from ..tables.cleaning import read_table
from ..tables.needs import MarkerNeeds, Needs
from ..tables.source import Source
from ..tables.table import Rows, Schema, Table
from .arrays import joint_data
from .catalogue import Catalogue, kind_of
from .markers import MarkerModel, n_columns, read_only_by_code
from .probes import Probe, changeable_names, probe_of, refuse_changed, training_inputs
from .timeline import Timeline

ReStructure = Literal["full", "independent", "diagonal"]

MOST_CORRELATED_BY_DEFAULT = 20  # random effects


class Context(dict[str, Any]):
    """The caller's objects that the formulas use. Modules among them are pickled by name."""

    def __reduce__(self) -> tuple[object, ...]:
        modules = {name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)}
        return _restore_context, ({name: value for name, value in self.items() if name not in modules}, modules)


def _restore_context(values: dict[str, Any], modules: dict[str, str]) -> Context:
    return Context(values, **{name: importlib.import_module(module) for name, module in modules.items()})


def distinct(terms: Iterable[Term]) -> list[Term]:
    """The terms without repeats of the same object."""
    return list({id(term): term for term in terms}.values())


def column_needs(time: str, markers: Sequence[MarkerModel], others: Sequence[Term]) -> Needs:
    """The columns of the markers' responses and visit terms, and of ``others``, which are needed at any time."""
    by_subject = dict.fromkeys(name for name in variables_of(others) if name != time)
    visit_terms = distinct(term for marker in markers for term in marker.visit_terms)
    either = [name for name in variables_of(visit_terms) if name != time and name not in by_subject]
    of_markers = [
        MarkerNeeds([name for name in marker.response.variables if name != time], variables_of(marker.visit_terms))
        for marker in markers
    ]
    return Needs(of_markers, list(by_subject), either, may_be_infinite=read_only_by_code([*visit_terms, *others]))


@dataclass(frozen=True)
class Encoding:
    """A model without its data and its estimates.

    The hazards of all causes have one set of columns: those of any cause's baseline, survival terms and
    associations. ``catalogue.learners.used`` says which of them each cause has.
    """

    schema: Schema
    markers: tuple[MarkerModel, ...]
    by_marker: bool  # whether results are labelled by marker
    survival_by_cause: tuple[tuple[Term, ...], ...]  # terms with the same columns are the same object
    candidates: tuple[str, ...]  # the names of the terms that stand in all three predictors
    baseline: BaselineByCause
    strata: tuple[tuple[Level, ...], ...]  # the combinations of the strata's levels that were seen; () for none
    rule: TimeRule
    context: Context
    re_structure: ReStructure | None = None  # as it was asked for
    entry_correction: bool = False
    probes: tuple[Probe, ...] = ()  # of the terms that use the caller's objects; from a file, of all computed terms

    @cached_property
    def survival(self) -> list[Term]:
        """The survival terms of any cause."""
        return distinct(term for terms in self.survival_by_cause for term in terms)

    @cached_property
    def n_effects(self) -> int:
        return sum(marker.n_effects for marker in self.markers)

    @property
    def correlated(self) -> bool:
        """Whether all random effects correlate, or only those of one marker."""
        if self.re_structure is None or len(self.markers) == 1:
            return len(self.markers) == 1 or self.n_effects <= MOST_CORRELATED_BY_DEFAULT
        return self.re_structure == "full"

    @property
    def is_diagonal(self) -> bool:
        """Whether not even the random effects of one marker correlate."""
        return self.re_structure == "diagonal"

    @cached_property
    def marker_suffixes(self) -> list[str]:
        """What follows a part's name for each marker, such as "[bili]"."""
        return [f"[{marker.name}]" if self.by_marker else "" for marker in self.markers]

    @property
    def cause_suffixes(self) -> list[str]:
        return [f"[{cause}]" for cause in self.schema.causes] or [""]

    @cached_property
    def baselines(self) -> Baselines:
        """The baselines of all causes and strata. Their coefficients are the first of each cause's hazard."""
        labels = [
            ", ".join(f"{name}={level}" for name, level in zip(self.schema.strata, levels, strict=True))
            for levels in self.strata
        ]
        return Baselines(self.baseline, tuple(labels) or ("",))

    @cached_property
    def modifiers(self) -> list[Term]:
        """The terms that multiply an association."""
        return distinct(term for marker in self.markers for term in marker.modifiers)

    @cached_property
    def running_terms(self) -> list[Term]:
        """The terms in which time means running time: they have a value between the visits too."""
        of_markers = (term for marker in self.markers for term in marker.shared + marker.random)
        return distinct([*of_markers, *self.survival, *self.modifiers])

    @cached_property
    def terms(self) -> list[Term]:
        """All terms, left sides among them."""
        of_markers = (term for marker in self.markers for term in (marker.response, *marker.visit_terms))
        return distinct([*of_markers, *self.running_terms])

    @cached_property
    def layout(self) -> Layout:
        sizes = tuple(
            MarkerSizes(
                longitudinal=n_columns(marker.longitudinal),
                shared=n_columns(marker.shared),
                random=marker.n_effects,
                associations=sum(len(association.columns()) for association in marker.associations),
                has_dispersion=marker.family.has_dispersion,
                is_diagonal=self.is_diagonal,
            )
            for marker in self.markers
        )
        return Layout.of(
            sizes, len(self.baselines) + n_columns(self.survival), len(self.schema.events), self.correlated
        )

    @cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue.of(self)

    def read(
        self, data: TableLike, survival_data: TableLike | None, *, outcome: bool, landmark: float | None = None
    ) -> Table:
        """A table of new subjects."""
        needs = column_needs(self.schema.time, self.markers, self.running_terms)
        needs = replace(needs, outcome=outcome, is_part=self.by_marker)
        return read_table(Source(data, survival_data, self.schema.id), self.schema, needs, landmark=landmark)[0]

    def read_covariates(self, data: TableLike, survival_data: TableLike | None, has_id: bool) -> Table:
        """A table with just what the markers' means need. Without ids, each row is a subject."""
        shared = distinct(term for marker in self.markers for term in marker.shared)
        on_visits = distinct(term for marker in self.markers for term in marker.visit_terms)
        timed = self.schema.time in variables_of([*on_visits, *shared])
        needs = replace(column_needs(self.schema.time, self.markers, shared), markers=[], outcome=False, time=timed)
        return read_table(Source(data, survival_data, self.schema.id if has_id else None), self.schema, needs)[0]

    def evaluate(self, terms: Sequence[Term], rows: Rows) -> FloatArray:
        """The terms' columns, (p, rows)."""
        self.check_unchanged(terms)
        return evaluate(terms, rows, self.context)

    def with_probes_on(self, table: Table) -> Encoding:
        """With what the terms that use the caller's objects now give on the training data."""
        running = set(map(id, self.running_terms))
        probes = (
            probe_of(term, training_inputs(term, self.schema, table, id(term) in running), self.schema, self.context)
            for term in self.terms
            if changeable_names(term, self.context)
        )
        return replace(self, probes=(*self.probes, *(probe._replace(is_of_data=True) for probe in probes if probe)))

    def check_unchanged(self, terms: Iterable[Term]) -> None:
        """Refuse terms whose functions no longer compute what they did when the model was made."""
        if watched := self._changeable_probes:
            probes = (probe for term in terms for probe in watched.get(term.factors, ()))
            refuse_changed(probes, self.schema, self.context)

    @cached_property
    def _changeable_probes(self) -> dict[tuple[Factor, ...], list[Probe]]:
        by_factors: dict[tuple[Factor, ...], list[Probe]] = {}
        for probe in self.probes:
            if changeable_names(probe.term, self.context):
                by_factors.setdefault(probe.term.factors, []).append(probe)
        return by_factors

    def stratum_of(self, rows: Rows) -> IndexArray:
        """The number of each row's stratum. Refuses a combination of levels that the fit never saw."""
        if not self.strata:
            return np.zeros(len(rows), dtype=np.intp)
        names = self.schema.strata_columns
        levels = [self.schema.levels[name] for name in names]
        shape = [len(own) for own in levels]
        codes = [[own.index(stratum[j]) for stratum in self.strata] for j, own in enumerate(levels)]
        known = np.ravel_multi_index(codes, shape)
        given = np.ravel_multi_index(tuple(rows.values(names).astype(np.intp)), shape)
        order = np.argsort(known)
        stratum = order.take(np.searchsorted(known[order], given), mode="clip")
        if len(unseen := np.flatnonzero(known[stratum] != given)):
            first = zip(self.schema.strata, levels, np.unravel_index(given[unseen[0]], shape), strict=True)
            label = ", ".join(f"{name}={own[code]}" for name, own, code in first)
            raise ValueError(
                f"The fit never saw the stratum {label}, so it has no baseline for {rows.describe(unseen)}. "
                "Recode or remove them."
            )
        return stratum

    def arrays(self, table: Table, start: FloatArray | None = None, end: FloatArray | None = None) -> JointData:
        """The likelihood's arrays, with time nodes over the intervals in which the subjects are at risk.

        With the entry correction they begin at the study's earliest entry, and ``before_entry`` is set.
        With ``start`` and ``end``, both (n,), the nodes lie over (start, end], whatever the gaps.
        """
        timeline = Timeline(self, table, table.end if end is None else end)
        if start is not None:
            return joint_data(timeline, timeline.nodes_between(start, timeline.end))
        entry = np.minimum(table.entry, table.end)
        if not self.entry_correction:
            return joint_data(timeline, timeline.nodes_at_risk(entry))
        origin = np.minimum(self.baseline.origin, entry)
        before_entry = joint_data(timeline, timeline.nodes_between(origin, entry), with_outcomes=False)
        return replace(joint_data(timeline, timeline.nodes_at_risk(origin)), before_entry=before_entry)

    def restrict(self, keep: Mask) -> Encoding:
        """The model of the learners ``keep``. A term that is kept for one cause stays for all causes that have it.

        Of several markers only those with an association stay; if there is none, the first stays outside the hazard.
        """
        labels = [self.catalogue.labels[j] for j in np.flatnonzero(keep)]
        wanted = set(labels) | {(kind_of(part), name) for part, name in labels}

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
    is_fold: bool = False  # a part of the subjects, in which a level may be absent by chance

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
        return Design(encoding, self.table, encoding.arrays(self.table), self.is_fold)

    def take(self, subjects: IndexArray) -> Design:
        return Design(self.encoding, self.table.take(subjects), self.data.take(subjects), is_fold=True)

    def restrict(self, keep: Mask) -> tuple[Design, Mask]:
        """The model of the learners ``keep``, as in ``Encoding.restrict``, and which of its learners those are."""
        wanted = {self.encoding.catalogue.labels[j] for j in np.flatnonzero(keep)}
        encoding = self.encoding.restrict(keep)
        design = Design(encoding, self.table, encoding.arrays(self.table), self.is_fold)
        is_wanted = np.array([label in wanted for label in encoding.catalogue.labels])
        return design, is_wanted & encoding.catalogue.learners.used
