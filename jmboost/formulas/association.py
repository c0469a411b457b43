"""The association formula: forms of the shared predictor m(t), each alone or times a term of the hazard.

``value + value:trt + lag(value, 1)`` adds alpha_1 m(t) + alpha_2 trt m(t) + alpha_3 m(t - 1) to the log hazard.
"""

from __future__ import annotations

import ast
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import NoReturn

from ..likelihood.hazard.forms import FORMS, Form
from .expression import Expression
from .parser import Parser
from .syntax import Products
from .term import Factor, Term
from .wording import quote, shorten

_ROLE = "association"


def parse_association(given: object, parser: Parser, survival: Sequence[Term]) -> dict[Form, list[Term]]:
    """The terms that multiply each form. The intercept among them is the form by itself.

    ``given`` is a formula, a list of its terms, or None for a marker outside the hazard.
    ``value * trt`` also holds ``trt`` by itself, which is allowed if it is among the terms of ``survival``.
    """
    if given is None:
        return {}
    products = parser.products(_as_formula(given), _ROLE)
    kept = _by_form(products.kept, parser)
    subtracted = _by_form(products.subtracted, parser)
    _check_main_effects(kept.pop(None, []), parser, survival)
    associations = {}
    for form in sorted(filter(None, kept), key=lambda form: (form.lag, FORMS.index(form.kind))):
        if modifiers := parser.expand(Products(kept[form], subtracted[form]), _ROLE):
            associations[form] = modifiers
    parser.check_removals(products, lambda factors: _meaning(factors, parser), _ROLE)
    if not associations:
        _refuse(given)
    return associations


def _refuse(given: object, advice: str = "") -> NoReturn:
    raise ValueError(
        "association must be one of 'value', 'slope', 'area', a list of them, or a formula such as "
        f"'value + value:trt + lag(value, 1)'; got {shorten(repr(given))}. {advice}".strip()
    )


def _as_formula(given: object) -> str:
    terms = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not terms or not all(isinstance(term, str) and term.strip() for term in terms):
        _refuse(given)
    return " + ".join(map(str, terms))


def _by_form(products: list[tuple[Factor, ...]], parser: Parser) -> dict[Form | None, list[tuple[Factor, ...]]]:
    """The other factors of the products that have each form; under None, the products without a form."""
    by_form: dict[Form | None, list[tuple[Factor, ...]]] = defaultdict(list)
    for factors in filter(None, products):
        forms = {factor: form for factor in factors if (form := _form(factor, parser))}
        others = tuple(factor for factor in factors if factor not in forms)
        if len(forms) > 1 or any(method == "literal" for _, method in others):
            _refuse(Term(factors, ()).name, "A term has one form, which only covariates can multiply.")
        by_form[next(iter(forms.values()), None)].append(others)
    return by_form


def _meaning(factors: tuple[Factor, ...], parser: Parser) -> set[tuple[Form | None, frozenset[Factor]]]:
    """The pairs of a form and a modifier that a written term stands for."""
    ((form, (others,)),) = _by_form([factors], parser).items()
    return {(form, modifier) for modifier in parser.removable(others, _ROLE)}


def _form(factor: Factor, parser: Parser) -> Form | None:
    """The form that a factor names, if any. A column named like a form can be written Q('value')."""
    text, method = factor
    if method != "python":
        return next((Form(kind) for kind in FORMS if kind == text), None)
    expression = Expression.parse(text)
    match expression.tree:
        case ast.Call(func=ast.Name(id="lag"), args=[ast.Name(id="value"), delay], keywords=[]):
            return Form("value", _delay(expression.text(delay), parser))
        case ast.Call(func=ast.Name(id="lag")):
            _refuse(text, "Only the value can be lagged, by a time in the units of the time column.")
        case ast.Call(func=ast.Name(id=name)) | ast.Subscript(value=ast.Name(id=name)) if name in FORMS:
            _refuse(text, "To set it for one marker, give a dict by marker, as in association={'bili': 'value'}.")
    if any(node.id in FORMS for node in expression.values()):
        _refuse(text, "The log hazard is linear in each form, so a form cannot stand inside a function.")
    return None


def _delay(code: str, parser: Parser) -> float:
    """The second argument of lag(): a number, or arithmetic in the caller's constants."""
    try:
        delay = eval(code, {}, parser.namespace)
    except Exception:
        delay = None
    if not isinstance(delay, Real) or not 0 <= float(delay) < math.inf:
        raise ValueError(f"The lag in lag(value, {shorten(code)}) must be one number of 0 or more, a length of time.")
    return float(delay)


def _check_main_effects(products: list[tuple[Factor, ...]], parser: Parser, survival: Sequence[Term]) -> None:
    """Refuse terms without a form, unless the hazard has them anyway."""
    in_hazard = {frozenset(term.factors) for term in survival}
    for factors in products:
        name = Term(factors, ()).name
        if any(method == "lookup" and text not in parser.columns for text, method in factors):
            _refuse(name)
        if any(frozenset(term.factors) not in in_hazard for term in parser.stands_for(factors, _ROLE)):
            raise ValueError(
                f"The association term {quote(name)} has no value, slope, area or lag. Put it in survival; for its "
                f"interaction with the marker, write {quote(f'value + value:{name}')} here."
            )
