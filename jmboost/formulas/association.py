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

from ..likelihood.hazard.forms import FORMS, Form, FormKind
from .expression import Expression
from .parser import Parser
from .syntax import Products
from .term import Factor, Term
from .wording import quote, shorten

_ROLE = "association"
_RESERVED = ("value", "slope", "area")  # these are forms even if the data have such a column
_ARGUMENTS = 'An area or an average takes a window and a start by name, as in area(window=2) or area(since="entry").'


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
    for form in sorted(filter(None, kept), key=lambda form: (form.lag, FORMS.index(form.kind), form.since_entry)):
        if modifiers := parser.expand(Products(kept[form], subtracted[form]), _ROLE):
            associations[form] = modifiers
    parser.check_removals(products, lambda factors: _meaning(factors, parser), _ROLE)
    if not associations:
        _refuse(given)
    return associations


def _refuse(given: object, advice: str = "") -> NoReturn:
    raise ValueError(
        "association must be one of 'value', 'slope', 'area', 'average', 'random', a list of them, or a formula such "
        f"as 'value + value:trt + lag(value, 1)'; got {shorten(repr(given))}. {advice}".strip()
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
    """The form that a factor names, if any.

    A column named value, slope or area can be written Q('value'). One named average or random is that column, and
    the form is then written average() or random().
    """
    text, method = factor
    names = {kind for kind in FORMS if kind in _RESERVED or kind not in parser.columns}
    if method != "python":
        if text == "change" and text in names:
            _refuse(text, "Say over what time, as in 'change(value, 1)'.")
        return next((Form(kind) for kind in FORMS if kind == text and kind in names), None)
    expression = Expression.parse(text)
    match expression.tree:
        case ast.Call(func=ast.Name(id="lag"), args=[ast.Name(id="value"), delay], keywords=[]):
            return Form("value", _length(expression.text(delay), "lag in lag(value, {})", parser, may_be_zero=True))
        case ast.Call(func=ast.Name(id="lag")):
            _refuse(text, "Only the value can be lagged, by a time in the units of the time column.")
        case ast.Call(func=ast.Name(id="change"), args=[ast.Name(id="value"), delay], keywords=[]):
            return Form("change", _length(expression.text(delay), "lag in change(value, {})", parser))
        case ast.Call(func=ast.Name(id="change")) if "change" not in parser.namespace:
            _refuse(text, "Only the value has a change, over a length of time, as in 'change(value, 1)'.")
        case ast.Call(func=ast.Name(id="area" | "average" as name), args=[], keywords=keywords):
            return _integral("area" if name == "area" else "average", keywords, expression, parser)
        case ast.Call(func=ast.Name(id="random"), args=[], keywords=[]):
            return Form("random")
        case ast.Call(func=ast.Name(id=name)) | ast.Subscript(value=ast.Name(id=name)) if name in _RESERVED or (
            name in names and name not in parser.namespace
        ):
            advice = "To set it for one marker, give a dict by marker, as in association={'bili': 'value'}."
            of_form = {"area": _ARGUMENTS, "average": _ARGUMENTS, "random": "random stands for all random effects."}
            _refuse(text, f"{of_form.get(name, '')} {advice}".strip())
    read = {node.id for node in expression.values()}
    undefined = {name for name in read.union(expression.called()) if name not in parser.namespace}
    if read.intersection(_RESERVED) or undefined & names:
        _refuse(text, "The log hazard is linear in each form: a function of a form is not supported.")
    return None


def _integral(kind: FormKind, keywords: list[ast.keyword], expression: Expression, parser: Parser) -> Form:
    """An area or an average, from its arguments."""
    form = Form(kind)
    for keyword in keywords:
        match keyword:
            case ast.keyword(arg="window", value=window):
                form = form._replace(lag=_length(expression.text(window), f"window in {kind}(window={{}})", parser))
            case ast.keyword(arg="since", value=ast.Constant(value="entry")):
                form = form._replace(since_entry=True)
            case _:
                _refuse(expression.text(expression.tree), _ARGUMENTS)
    return form


def _length(code: str, role: str, parser: Parser, may_be_zero: bool = False) -> float:
    """A lag or a window: a number, or arithmetic in the caller's constants. ``role`` has a place for the code."""
    try:
        length = eval(code, {}, parser.namespace)
    except Exception:
        length = None
    if not isinstance(length, Real) or not 0 <= float(length) < math.inf or not (length or may_be_zero):
        least = "of 0 or more" if may_be_zero else "above 0"
        raise ValueError(f"The {role.format(shorten(code))} must be one number {least}, a length of time.")
    return float(length)


def _check_main_effects(products: list[tuple[Factor, ...]], parser: Parser, survival: Sequence[Term]) -> None:
    """Refuse terms without a form, unless the hazard has them anyway."""
    in_hazard = {frozenset(term.factors) for term in survival}
    for factors in products:
        name = Term(factors, ()).name
        if any(method == "lookup" and text not in parser.columns for text, method in factors):
            _refuse(name)
        if any(frozenset(term.factors) not in in_hazard for term in parser.stands_for(factors, _ROLE)):
            raise ValueError(
                f"The association term {quote(name)} has no value, slope or other form. Put it in survival; for its "
                f"interaction with the marker, write {quote(f'value + value:{name}')} here."
            )
