"""A specification in words again: the arguments of ``from_formula`` that give its terms and baselines."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from ..formulas.term import Term
from ..formulas.wording import in_formula
from ..likelihood.hazard.baseline import WITH_KNOTS
from .markers import AssociationTerm
from .specification import Specification


def _text(term: Term) -> str:
    return ":".join(in_formula(text) if method == "lookup" else text for text, method in term.factors) or "1"


def _formula(terms: Iterable[Term], without: Sequence[str] = ()) -> str:
    return " + ".join(dict.fromkeys(_text(term) for term in terms if term.name not in without)) or "1"


def _association(terms: Sequence[AssociationTerm]) -> str | None:
    """A formula can name a marker's random effects only all together."""
    forms = ("random" if term.form.kind == "random" else term.form.name for term in terms)
    modifiers = (f":{_text(term.modifier)}" if term.modifier else "" for term in terms)
    texts = (form + modifier for form, modifier in zip(forms, modifiers, strict=True))
    return " + ".join(dict.fromkeys(texts)) or None


def by_marker(model: Specification, values: Sequence[object]) -> Any:
    """An argument with a value for each marker."""
    return dict(zip((marker.name for marker in model.markers), values, strict=True)) if model.by_marker else values[0]


def _by_event(model: Specification, values: Sequence[object]) -> Any:
    return dict(zip(model.schema.causes, values, strict=True)) if model.schema.causes else values[0]


def _marker_arguments(model: Specification, responses: Sequence[str]) -> dict[str, Any]:
    longitudinal, random = [], []
    for marker, response in zip(model.markers, responses, strict=True):
        offset = f" + offset({_text(marker.offset)})" if marker.offset else ""
        longitudinal.append(f"{in_formula(response)} ~ {_formula(marker.longitudinal, model.candidates)}{offset}")
        has_intercept = any(not term.factors for term in marker.random)
        random.append(("" if has_intercept else "0 + ") + _formula(marker.random))
    return {
        "longitudinal": by_marker(model, longitudinal),
        "shared": by_marker(model, [_formula(marker.shared, model.candidates) for marker in model.markers]),
        "re_formula": by_marker(model, random),
        "family": by_marker(model, [marker.family.name for marker in model.markers]),
        "re_structure": model.re_structure,
    }


def _hazard_arguments(model: Specification) -> dict[str, Any]:
    associations = [
        by_marker(model, [_association(marker.associations_by_cause[cause]) for marker in model.markers])
        for cause in range(len(model.schema.events))
    ]
    knots = [(each.knots.tolist() or 0) if each.kind in WITH_KNOTS else None for each in model.baseline]
    return {
        "survival": _by_event(model, [_formula(terms, model.candidates) for terms in model.survival_by_cause]),
        "association": _by_event(model, associations),
        "baseline": _by_event(model, [baseline.kind for baseline in model.baseline]),
        "knots": _by_event(model, knots),
        "clock": _by_event(model, [baseline.clock for baseline in model.baseline]),
        "frailty": model.frailty is not None,
        "entry_correction": model.entry_correction,
        "strata": list(model.schema.strata) or None,
    }


def restated(model: Specification, responses: Sequence[str]) -> dict[str, Any]:
    """The arguments for markers that stand in the columns ``responses``, without those of the outcome's columns."""
    schema = model.schema
    others = {"id": schema.id, "time": schema.time, "missing": schema.missing, "time_effect": False}
    others |= {"candidates": list(model.candidates) or None, "context": dict(model.context)}
    arguments = _marker_arguments(model, responses) | _hazard_arguments(model) | others
    return {name: value for name, value in arguments.items() if value is not None or name == "association"}
