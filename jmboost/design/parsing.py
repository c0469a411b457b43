"""Parse all formulas of a model, and refuse terms that stand where they cannot."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TypeVar

from .._messages import ModelWarning, listing, warn
from ..formulas.association import parse_association
from ..formulas.expression import Expression
from ..formulas.longitudinal import parse_longitudinal
from ..formulas.parser import Parser
from ..formulas.term import INTERCEPT, Term, column_term, variables_of
from ..formulas.wording import quote
from ..tables.event_expressions import event_columns
from ..tables.source import Needs
from ..tables.table import Schema
from .arguments import Arguments, family_of, for_each_event, for_each_event_and_marker, for_each_marker, recordings
from .encoding import column_needs, distinct
from .markers import AssociationTerm, MarkerModel

_T = TypeVar("_T")
_Given = TypeVar("_Given")
_MOST_NAMED_MARKERS = 10  # a model with more is wide: its markers were hardly looked at one by one


@dataclass(frozen=True)
class ParsedModel:
    """A model's terms before their encodings are learned. Equal formulas are held as the same tuple."""

    markers: tuple[MarkerModel, ...]
    survival_by_cause: tuple[tuple[Term, ...], ...]
    candidates: tuple[Term, ...]
    by_marker: bool
    is_wide: bool

    @cached_property
    def survival(self) -> list[Term]:
        """The survival terms of any cause."""
        return distinct(chain(*self.survival_by_cause))

    @cached_property
    def running_terms(self) -> list[Term]:
        """The terms that are needed at any time, and not only at the visits."""
        shared = [term for marker in self.markers for term in marker.shared]
        others = [term for marker in self.markers for term in (*marker.random, *marker.modifiers)]
        return distinct([*shared, *self.survival, *others, *self.candidates])

    @cached_property
    def right_terms(self) -> list[Term]:
        """All terms but the left sides."""
        return distinct([*(term for marker in self.markers for term in marker.visit_terms), *self.running_terms])

    def needs(self, time: str) -> Needs:
        """The columns to read. Text is surely meant as levels inside C(), and where a left side compares it."""
        factors: set[str] = set()
        for term in self.right_terms:
            wrapped = (factor for factor in term.factors if factor[0].startswith("C("))
            factors.update(name for factor in wrapped for name in term.variables_in(factor))
        for response in (marker.response for marker in self.markers):
            if any(Expression.parse(text).has_text() for text in response.code):
                factors.update(response.variables)
        ordinal = {each.response.name for each in self.markers if each.family.has_levels and each.response.is_column}
        return replace(column_needs(time, self.markers, self.running_terms), factors=factors, ordinal=ordinal)


def parse_model(arguments: Arguments, schema: Schema, parser: Parser) -> ParsedModel:
    outcome = [schema.event_time, *schema.state_times.values(), *event_columns(schema, parser.columns)]
    outcome += [] if schema.left_time is None else [schema.left_time]
    optional = filter(None, [schema.entry, schema.weights, schema.cluster, schema.state])
    parser.reserved += [schema.id, schema.time, *outcome, *optional, *schema.strata]
    longitudinal = parse_longitudinal(arguments.longitudinal, parser)
    formulas = for_each_event(arguments.survival, schema, "survival", "1")
    survival = tuple(_parse_each(formulas, lambda text: _terms(text, "survival", parser)))

    def each_marker(argument: str, default: object, parse: Callable[[object], _T]) -> list[_T]:
        given = for_each_marker(getattr(arguments, argument), longitudinal.markers, argument, default)
        return _parse_each(given, parse)

    shared = each_marker("shared", "1", lambda text: _terms(text, "shared", parser))
    random = each_marker("re_formula", None, lambda text: _random_terms(text, schema.time, parser))
    by_event = for_each_event_and_marker(arguments.association, schema, longitudinal.markers)
    by_marker = list(zip(*by_event, strict=True))
    associations = _parse_each(by_marker, lambda given: _associations_by_cause(given, parser, survival))
    families = each_marker("family", "gaussian", family_of)
    recorded = recordings(arguments, longitudinal.markers, families)
    markers = tuple(
        MarkerModel(name, response, families[k], offset, terms, shared[k], random[k], associations[k], recorded[k])
        for k, (name, response, terms, offset) in enumerate(longitudinal.markers)
    )
    if arguments.time_effect:
        markers = _with_time_effect(markers, list(chain(*survival)), schema.time)

    is_wide = longitudinal.has_each or len(markers) > _MOST_NAMED_MARKERS
    model = ParsedModel(markers, survival, _candidates(arguments.candidates, parser), longitudinal.by_marker, is_wide)
    _check_covariates(model, schema, outcome)
    _check_candidates(model, schema.time)
    _check_strata(model, schema)
    _warn_of_missing_main_effects(model, schema)
    return model


def _parse_each(
    given: Sequence[_Given], parse: Callable[[_Given], _T], key: Callable[[_Given], Hashable] = repr
) -> list[_T]:
    """Equal values are parsed once, and give the same object."""
    parsed = {same: parse(value) for same, value in {key(value): value for value in given}.items()}
    return [parsed[key(value)] for value in given]


def _terms(text: object, role: str, parser: Parser) -> tuple[Term, ...]:
    """The terms of a formula whose intercept belongs to another part of the model."""
    return tuple(term for term in parser.terms("1" if text is None else text, role) if term.factors)


def _random_terms(text: object, time: str, parser: Parser) -> tuple[Term, ...]:
    terms = [INTERCEPT, column_term(time)] if text is None else parser.terms(text, "random-effect")
    if not terms or any(term.linear for term in terms):
        raise ValueError("re_formula needs at least one term, and cannot hold ps(); use ns() for a random curve.")
    return tuple(terms)


def _associations_by_cause(
    given: Sequence[object], parser: Parser, survival: Sequence[tuple[Term, ...]]
) -> tuple[tuple[AssociationTerm, ...], ...]:
    """Those of one marker, from its formula and the survival terms of each cause."""
    pairs = list(zip(given, survival, strict=True))
    return tuple(
        _parse_each(pairs, lambda pair: _associations(*pair, parser), lambda pair: (repr(pair[0]), id(pair[1])))
    )


def _associations(given: object, survival: Sequence[Term], parser: Parser) -> tuple[AssociationTerm, ...]:
    """The forms by themselves, and then their interactions."""
    terms = [
        AssociationTerm(form, modifier if modifier.factors else None)
        for form, modifiers in parse_association(given, parser, survival).items()
        for modifier in modifiers
    ]
    return tuple(sorted(terms, key=lambda term: term.modifier is not None))


def _candidates(given: object, parser: Parser) -> tuple[Term, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        given = " + ".join(f"`{name}`" if name in parser.columns else str(name) for name in given)
    return _terms(given, "candidates", parser)


def _with_time_effect(markers: Sequence[MarkerModel], survival: Sequence[Term], time: str) -> tuple[MarkerModel, ...]:
    """Add time to the shared terms of each marker for which none of the three formulas names it."""
    parts = {id(part): part for marker in markers for part in (marker.longitudinal, marker.shared)}
    timed = {key for key, part in parts.items() if time in variables_of(part)}
    is_flat = [timed.isdisjoint([id(marker.longitudinal), id(marker.shared)]) for marker in markers]
    if time in variables_of(survival):
        if any(is_flat):
            names = [marker.name for marker, flat in zip(markers, is_flat, strict=True) if flat]
            whose = "the marker's mean" if len(markers) == 1 else f"the mean of {listing(names, 3)}"
            warn(
                f"Only the survival formula names {quote(time)}, so {whose} has no trend in time. Add {quote(time)} "
                "to shared, or confirm with time_effect=False."
            )
        return tuple(markers)
    with_time = {key: (*part, column_term(time)) for key, part in parts.items()}
    return tuple(
        replace(marker, shared=with_time[id(marker.shared)]) if flat else marker
        for marker, flat in zip(markers, is_flat, strict=True)
    )


def _check_covariates(model: ParsedModel, schema: Schema, outcome: Sequence[str]) -> None:
    """A column that only takes part in a left side, as height in I(weight / height ** 2), may be a covariate."""
    alone = {marker.response.variables[0] for marker in model.markers if len(marker.response.variables) == 1}
    if taken := [name for name in (*outcome, schema.id, schema.time, schema.entry) if name in alone]:
        raise ValueError(f"{listing(taken)} is an outcome, the id or a time, so it cannot be a marker as well.")
    forbidden = {*outcome, *alone} - {schema.time}
    if used := [name for name in [*variables_of(model.right_terms), *schema.strata] if name in forbidden]:
        advice = " For its value at baseline, make a column of its own." if used[0] in alone else ""
        raise ValueError(f"{listing(used)} is the marker or an outcome, so it cannot be a covariate as well.{advice}")


def _check_candidates(model: ParsedModel, time: str) -> None:
    if not model.candidates:
        return
    if len(model.markers) > 1:
        raise ValueError(
            "candidates= places a term among the three predictors of one marker, so it cannot be used with several "
            "markers. Put the terms in survival and in shared, where the booster selects them one by one."
        )
    (marker,) = model.markers
    written = {term.name for term in (*marker.longitudinal, *marker.shared, *model.survival)}
    for term in model.candidates:
        if time in term.variables or term.name in written:
            reason = "depends on time" if time in term.variables else "also stands in a formula"
            raise ValueError(
                f"The candidate {quote(term.name)} {reason}. Give it either there or as a subject-level candidate."
            )
        if term.linear:
            raise ValueError(
                f"The candidate {quote(term.name)} is smooth. Put ps() terms in one of the three formulas."
            )


def _check_strata(model: ParsedModel, schema: Schema) -> None:
    if schema.time in schema.strata:
        raise ValueError(
            f"strata cannot be the time column {quote(schema.time)}. For a rate per period use baseline='piecewise'."
        )
    for term in (*model.survival, *model.candidates):
        if schema.strata and set(term.variables) <= set(schema.strata):
            raise ValueError(
                f"The term {quote(term.name)} can have no effect on the hazard, since each stratum has a baseline of "
                "its own. Take it out of survival and candidates; its interactions, written with ':', can stay."
            )


def _missing_main_effects(model: ParsedModel, schema: Schema, cause: int) -> list[str]:
    """The baselines are the main effects of time and of the strata."""
    in_baseline, survival = {schema.time, *schema.strata}, model.survival_by_cause[cause]
    in_hazard = {frozenset(term.variables) - in_baseline for term in (*survival, *model.candidates)}
    associations = (term for marker in model.markers for term in marker.associations_by_cause[cause])
    return [
        term.linear or term.name
        for term in distinct(association.modifier for association in associations if association.modifier)
        if (covariates := frozenset(term.variables) - in_baseline) and covariates not in in_hazard
    ]


def _warn_of_missing_main_effects(model: ParsedModel, schema: Schema) -> None:
    by_cause = [_missing_main_effects(model, schema, cause) for cause in range(len(schema.events))]
    if lacking := dict.fromkeys(chain(*by_cause)):
        causes = [schema.causes[cause] for cause, names in enumerate(by_cause) if names and not all(by_cause)]
        whose = f" for {listing(causes, 3)}" if causes else ""
        warn(
            f"The association changes with {listing(lacking, 3)}, but survival lacks that main effect{whose}. "
            "The interaction then takes up the covariate's own effect on the hazard. Add the term to survival.",
            ModelWarning,
        )
