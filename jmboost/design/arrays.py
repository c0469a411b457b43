"""Evaluate a model's terms on a table's visits and time nodes, into the arrays that the likelihood reads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._messages import listing
from .._types import FloatArray, IndexArray, Mask
from ..formulas.term import Term, variables_of
from ..formulas.wording import quote
from ..likelihood.columns import Columns
from ..likelihood.data import NO_MODIFIER, Association, JointData, Marker
from ..likelihood.hazard.forms import VALUE, Form, apply_forms
from ..likelihood.hazard.time_rule import Nodes
from ..likelihood.histories import Histories
from ..likelihood.markers.families import Observations
from ..likelihood.ragged import Ragged
from ..tables.columns import without_decimal_point
from ..tables.table import Block, Rows, Table
from .markers import MarkerModel, n_columns
from .timeline import Timeline

_BLOCK_NODES = 250_000  # evaluated at once; the temporary arrays of a larger study then stay small


def joint_data(
    timeline: Timeline, nodes: Nodes, table: Table, histories: Histories | None = None, with_outcomes: bool = True
) -> JointData:
    """The timeline and the nodes are those of the table's subjects, or else of their ``histories``.

    Without outcomes, the subjects have no visits.
    """
    encoding, rows = timeline.encoding, nodes.rows
    if histories is not None:
        rows = Ragged(np.diff(rows.edges[histories.of_subjects.edges]))
    visits = table.visits(encoding.schema)
    if not with_outcomes:
        visits = visits.take(np.arange(0))
    places = _Places(table, timeline, nodes, visits)
    return JointData(
        markers=tuple(map(places.marker, encoding.markers, encoding.covariance_blocks)),
        correlated=encoding.correlated,
        visits=places.visit_rows,
        times=nodes.times,
        node_weights=nodes.weights,
        is_event=np.equal.outer(1 + np.arange(len(encoding.schema.events)), nodes.cause),
        hazard=places.hazard(),
        modifiers=places.columns(encoding.modifiers, (VALUE,), on_visits=False),
        nodes=rows,
        histories=histories,
        at_risk=timeline.at_risk(nodes),
        frailty=encoding.frailty,
        sampling_weight=table.sampling_weight,
        cluster=table.cluster,
    )


@dataclass(frozen=True)
class _Places:
    """The subjects, visits and time nodes on which terms are evaluated."""

    table: Table
    timeline: Timeline  # of the histories, as are the nodes
    nodes: Nodes
    visits: Rows
    _known: dict[tuple, Columns] = field(default_factory=dict)

    @property
    def n(self) -> int:
        return len(self.table.ids)

    @cached_property
    def visit_rows(self) -> Ragged:
        return Ragged.of(self.visits.subject, self.n)

    @cached_property
    def _subjects(self) -> Rows:
        return self.table.rows(self.timeline.encoding.schema, np.arange(self.n))

    @cached_property
    def _changing(self) -> set[str]:
        return self.table.changing(self.timeline.encoding.schema)

    @cached_property
    def _incomplete(self) -> set[str]:
        """The visit-level covariates with missing values, on visits of markers that do not need them."""
        block = self.table.by_visit
        return {block.names[j] for j in np.flatnonzero(np.isnan(block.values).any(axis=1))}

    def marker(self, model: MarkerModel, covariance_blocks: tuple[int, ...]) -> Marker:
        columns = self.table.marker.only(model.response.variables).take(np.arange(len(self.visits)))
        responses = replace(self.visits, by_visit=columns)
        y = self._where_complete([model.response], responses, self._is_measured(model, columns), np.nan)[0]
        y = model.rounded(y)
        auxiliary = self._auxiliary(model, y)
        self._check_values(model, Observations(y, auxiliary))
        return Marker(
            model.family,
            model.family.encode(y),
            offset=self._on_visits([model.offset])[0] if model.offset else None,
            longitudinal=self.columns(model.longitudinal, ()),
            shared=self.columns(model.shared, model.forms),
            random=self.columns(model.random, model.forms, are_random=True),
            forms=tuple(form.units(model.effect_names) for form in model.forms),
            lengths=self._lengths(model.forms),
            associations=tuple(self._associations(model)),
            covariance_blocks=covariance_blocks,
            auxiliary=auxiliary,
        )

    def _lengths(self, forms: tuple[Form, ...]) -> FloatArray | None:
        """Of the time under each form, (F, nodes), if some area starts after time 0."""
        if not any(form.kind == "area" and form != Form("area") for form in forms):
            return None
        subject, times = self.nodes.rows.subject, self.nodes.times
        return np.array([times - form.start(subject, times, self.timeline.pieces) for form in forms])

    def _auxiliary(self, model: MarkerModel, y: FloatArray) -> FloatArray | None:
        """The trials of each value or the side of its limit, (N,); None if all values are ordinary."""
        if not model.recording.given or np.isnan(y).all():
            return None
        plain = model.recording.plain
        values = np.where(np.isnan(y), plain, self.table.marker.column(model.recording.column))
        return None if (values == plain).all() else values

    def _is_measured(self, model: MarkerModel, left_side: Block) -> Mask:
        """On which visits the marker has its left side and its covariates."""
        has_response = left_side.is_complete()
        has_covariates = self._has_covariates(model.visit_terms)
        return has_response if has_covariates is None else has_response & has_covariates

    def _has_covariates(self, terms: Sequence[Term]) -> Mask | None:
        """On which visits the terms' covariates are known; None if on all."""
        names = [name for name in variables_of(terms) if name in self._incomplete] if self._incomplete else []
        return self.table.by_visit.is_complete(names)[: len(self.visits)] if names else None

    def _where_complete(self, terms: Sequence[Term], rows: Rows, is_complete: Mask | None, fill: float) -> FloatArray:
        """The terms' columns (p, N), with ``fill`` on the other rows."""
        evaluate = self.timeline.encoding.evaluate
        if is_complete is None or is_complete.all():
            return evaluate(terms, rows)
        out = np.full((n_columns(terms), len(rows)), fill)
        out[:, is_complete] = evaluate(terms, rows.take(np.flatnonzero(is_complete)))
        return out

    def _on_visits(self, terms: Sequence[Term]) -> FloatArray:
        return self._where_complete(terms, self.visits, self._has_covariates(terms), 0.0)

    def _check_values(self, model: MarkerModel, values: Observations) -> None:
        family, (y, trials) = model.family, values
        if not len(wrong := np.flatnonzero(~np.isnan(y) & ~family.is_valid(values))):
            return
        allowed, remedy = family.values, "Recode it, or write an expression on the left side."
        found = listing(map(without_decimal_point, np.unique(y[wrong])[:6].tolist()))
        if model.recording.trials is not None:
            allowed, remedy = "whole numbers from 0 to its trials", "Give the number of successes, not their share."
            pairs = dict.fromkeys(f"{y[j]:g} of {1 if trials is None else trials[j]:g}" for j in wrong[:4])
            found = ", ".join(pairs)
        elif family.has_trials:
            remedy += " For successes among several trials, give trials=."
        raise ValueError(
            f"The {family.name} marker {quote(model.name)} can hold only {allowed}, but it has {found} for "
            f"{self.visits.describe(wrong)}. {remedy}"
        )

    @cached_property
    def _first_modifier_column(self) -> dict[int, int]:
        terms = self.timeline.encoding.modifiers
        starts = np.cumsum([0, *(len(term.columns) for term in terms)]).tolist()
        return dict(zip(map(id, terms), starts, strict=False))

    def _associations(self, model: MarkerModel) -> Iterator[Association]:
        """One for each column of each association term."""
        for term in model.associations:
            form = model.forms.index(term.form)
            if term.modifier is None:
                yield Association(form, NO_MODIFIER)
            else:
                first = self._first_modifier_column[id(term.modifier)]
                yield from (Association(form, first + j) for j in range(len(term.modifier.columns)))

    def columns(
        self, terms: Sequence[Term], forms: tuple[Form, ...], on_visits: bool = True, are_random: bool = False
    ) -> Columns:
        """The same terms with the same forms give the same object."""
        key = tuple(map(id, terms)), forms, on_visits, are_random
        if key not in self._known:
            is_invariant = [not are_random and self._changing.isdisjoint(term.variables) for term in terms]
            invariant = [term for term, flag in zip(terms, is_invariant, strict=True) if flag]
            varying = [term for term, flag in zip(terms, is_invariant, strict=True) if not flag]
            visits = self._on_visits(varying).T if on_visits else np.empty((0, n_columns(varying)))
            nodes = self._forms(varying, forms)
            if are_random:  # the form that is a random effect takes the coefficient of that effect's column
                effects = [column for term in terms for column in term.columns]
                for place, form in enumerate(forms):
                    if form.effect:
                        nodes[effects.index(form.effect), place] = 1.0
            self._known[key] = Columns(
                is_invariant=np.repeat(np.array(is_invariant, dtype=bool), [len(term.columns) for term in terms]),
                invariant=self.timeline.encoding.evaluate(invariant, self._subjects),
                visits=np.ascontiguousarray(visits),
                nodes=nodes,
                rows=self.visit_rows,
            )
        return self._known[key]

    def _forms(self, terms: Sequence[Term], forms: tuple[Form, ...]) -> FloatArray:
        """(columns, forms, nodes)"""
        curves, pieces = self.timeline.curves(terms), self.timeline.pieces
        return self._on_nodes(
            (n_columns(terms), len(forms)),
            lambda subject, at: apply_forms(forms, curves, subject, self.nodes.times[at], pieces),
        )

    def _on_nodes(self, shape: tuple[int, ...], function: Callable[[IndexArray, slice], FloatArray]) -> FloatArray:
        """A function of some nodes' subjects and places, (*shape, nodes), computed for blocks of whole subjects."""
        rows = self.nodes.rows
        out = np.empty((*shape, len(rows)))
        firsts = np.searchsorted(rows.edges, np.arange(0, len(rows) if out.size else 0, _BLOCK_NODES))
        for first, last in pairwise(np.union1d(firsts, [len(rows.counts)])):
            block = slice(rows.edges[first], rows.edges[last])
            subject = np.repeat(np.arange(first, last), rows.counts[first:last])
            out[..., block] = function(subject, block)
        return out

    def hazard(self) -> Columns:
        """The constant, the baselines of the strata, and the survival terms."""
        encoding = self.timeline.encoding
        baselines = encoding.baselines
        survival = self.columns(encoding.survival, (VALUE,), on_visits=False)
        strata_change = bool(encoding.strata) and not self._changing.isdisjoint(encoding.schema.strata_columns)
        n_invariant = 1 if strata_change else len(baselines.labels)

        def baseline_columns(subject: IndexArray, at: slice) -> FloatArray:
            times, gaps = self.nodes.times[at], None if self.nodes.gaps is None else self.nodes.gaps[at]
            stratum = encoding.stratum_of(self.timeline.rows(subject, times, times))
            columns = baselines.columns(times, stratum, gaps)
            return (np.vstack([baselines.contrasts(stratum), columns]) if strata_change else columns)[:, None]

        contrasts = [] if strata_change else [baselines.contrasts(encoding.stratum_of(self._subjects))]
        on_nodes = np.concatenate([self._on_nodes((len(baselines) - n_invariant, 1), baseline_columns), survival.nodes])
        return replace(
            survival,
            is_invariant=np.append(np.arange(len(baselines)) < n_invariant, survival.is_invariant),
            invariant=np.vstack([np.ones(self.n), *contrasts, survival.invariant]),
            visits=np.empty((0, len(on_nodes))),
            nodes=on_nodes,
        )
