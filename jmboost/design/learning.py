"""Learn the knots, centres and contrasts of a model's terms, each on the rows where it will be needed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..formulas.comparisons import check_compared_types
from ..formulas.materializer import learn
from ..formulas.term import INTERCEPT, Term, variables_of
from ..formulas.wording import quote
from ..tables.table import Rows, Schema, Table
from .markers import AssociationTerm, MarkerModel
from .parsing import ParsedModel
from .specification import Context

_T = TypeVar("_T")
_ByCause: TypeAlias = tuple[tuple[_T, ...], ...]
_FEWEST_NODES = 11  # of a subject, under any rule for the quadrature over time


def learn_model(model: ParsedModel, table: Table, schema: Schema, context: Context) -> ParsedModel:
    """The model with learned right sides. The candidates now also stand in each of the three predictors."""
    training = _Training(table, schema, context)
    candidates = training.running(model.candidates, training.hazard_rows, [INTERCEPT])
    markers = tuple(training.marker(marker, candidates) for marker in model.markers)
    survival = tuple(terms + candidates for terms in training.survival_by_cause(model.survival_by_cause))
    return replace(model, markers=markers, survival_by_cause=survival, candidates=candidates)


@dataclass(frozen=True)
class _Training:
    """The training rows of each part of a model."""

    table: Table
    schema: Schema
    context: Context
    _learned: dict[tuple[str, int], Any] = field(default_factory=dict)

    def marker(self, marker: MarkerModel, candidates: tuple[Term, ...]) -> MarkerModel:
        return replace(
            marker,
            offset=marker.offset and self._once(self._offset, marker.offset),
            longitudinal=self._once(self._on_visits, marker.longitudinal) + candidates,
            shared=self._once(self._shared, marker.shared) + candidates,
            random=self._once(self._random, marker.random),
            associations_by_cause=self._once(self._associations_by_cause, marker.associations_by_cause),
        ).with_each_effect()

    def _once(self, method: Callable[[_T], _T], part: _T) -> _T:
        """Markers or causes that hold the same part get the same learned terms, which are then evaluated once."""
        key = method.__name__, id(part)
        if key not in self._learned:
            self._learned[key] = method(part)
        learned: _T = self._learned[key]
        return learned

    @cached_property
    def hazard_rows(self) -> Rows:
        """Each subject at its end of follow-up, or at the end of each of its rows if covariates change between them."""
        at_risk = self.table.at_risk
        if at_risk.columns.names:
            return self.table.rows(self.schema, at_risk.subject, at_risk.stop)
        return self.table.rows(self.schema, np.arange(len(self.table.ids)), self.table.end)

    def _trajectory_rows(self, terms: Sequence[Term]) -> Rows:
        """The visits, and those rows of the hazard that may hold a level which no visit has."""
        table, at_risk = self.table, self.table.at_risk
        if at_risk.columns.position.keys().isdisjoint(variables_of(terms)):
            subjects = np.flatnonzero(np.bincount(table.subject, minlength=len(table.ids)) == 0)
            times = table.end[subjects]
        else:
            subjects, times = at_risk.subject, at_risk.stop
        return table.rows(self.schema, np.append(table.subject, subjects), np.append(table.time, times))

    def _learn(
        self, terms: Sequence[Term], rows: Rows, implied: Sequence[Term] = (), nodes: int = 0
    ) -> tuple[Term, ...]:
        for term in terms:
            check_compared_types(term, rows)
        return learn(terms, rows, self.context, implied, nodes)

    def _on_visits(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """With several markers, a visit may lack a covariate that only other markers need."""
        visits = self.table.visits(self.schema)
        is_complete = self.table.by_visit.is_complete(variables_of(terms))
        return self._learn(terms, visits if is_complete.all() else visits.take(np.flatnonzero(is_complete)))

    def _offset(self, offset: Term) -> Term:
        learned = self._on_visits((offset,))
        if len(learned) != 1 or not learned[0].is_one_number:
            raise ValueError(f"The offset {quote(offset.name)} must be one numeric column.")
        return learned[0]

    def running(self, terms: Sequence[Term], rows: Rows, implied: Sequence[Term] = ()) -> tuple[Term, ...]:
        """Terms that the hazard needs on its time nodes too."""
        return self._learn(terms, rows, implied, nodes=_FEWEST_NODES * len(self.table.ids))

    def _shared(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return self.running(terms, self._trajectory_rows(terms), [INTERCEPT])

    def _random(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return self.running(terms, self._trajectory_rows(terms))

    def survival_by_cause(self, formulas: _ByCause[Term]) -> _ByCause[Term]:
        return self._by_cause(self._survival, formulas, _columns_key)

    def _by_cause(
        self, method: Callable[[tuple[_T, ...]], tuple[_T, ...]], formulas: _ByCause[_T], key: Callable[[_T], Hashable]
    ) -> _ByCause[_T]:
        """Each formula is coded by itself. Causes then share the terms whose columns came out the same."""
        learned = [self._once(method, terms) for terms in formulas]
        shared = {key(term): term for terms in learned for term in terms}
        return tuple(tuple(shared[key(term)] for term in terms) for terms in learned)

    def _survival(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """The baselines hold the main effects of time and of the strata, so drug:time gets contrasts without them."""
        clocks = [_part_in(term, {self.schema.time}) for term in terms]
        strata = [_part_in(term, set(self.schema.strata)) for term in terms if self.schema.strata]
        written = {(), *(term.factors for term in terms)}
        main_effects = {term.factors: term for term in [*clocks, *strata] if term.factors not in written}.values()
        return self.running(terms, self.hazard_rows, [INTERCEPT, *main_effects])

    def _associations_by_cause(self, formulas: _ByCause[AssociationTerm]) -> _ByCause[AssociationTerm]:
        return self._by_cause(self._associations, formulas, lambda a: (a.form, a.modifier and _columns_key(a.modifier)))

    def _associations(self, terms: tuple[AssociationTerm, ...]) -> tuple[AssociationTerm, ...]:
        """A form by itself is the intercept of its modifiers: value + value:trt gives contrasts, value:trt levels."""
        plain = [term for term in terms if term.modifier is None]
        modified = []
        for form in dict.fromkeys(term.form for term in terms if term.modifier):
            modifiers = [term.modifier for term in terms if term.modifier and term.form == form]
            implied = [INTERCEPT] if AssociationTerm(form) in plain else []
            learned = self.running(modifiers, self.hazard_rows, implied)
            modified += [AssociationTerm(form, modifier) for modifier in learned]
        return (*plain, *modified)


def _columns_key(term: Term) -> Hashable:
    """The same for terms with the same columns, if they were learned on the same rows."""
    return term.factors, term.columns, term.coding


def _part_in(term: Term, columns: set[str]) -> Term:
    """The product of those factors of a term that read nothing but these columns."""
    if columns.isdisjoint(term.variables):
        return INTERCEPT
    read = {factor: term.variables_in(factor) for factor in term.factors}
    factors = tuple(factor for factor in term.factors if read[factor] and columns.issuperset(read[factor]))
    return Term(factors, tuple(dict.fromkeys(name for factor in factors for name in read[factor])))
