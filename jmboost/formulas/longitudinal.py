"""The longitudinal formulas: the markers on their left, and the terms and the offset on their right.

A left side is a sum of markers, and each of those is a column, each('pattern') or Python code. It is read without
formulaic's parser, and a right side is parsed once however many markers have it, so thousands of markers are quick.
"""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .expression import Expression
from .parser import Parser, first_argument
from .syntax import checked_text, outermost, read_code
from .term import Factor, Term
from .wording import quote, shorten

_ROLE = "longitudinal"


class MarkerFormula(NamedTuple):
    name: str
    response: Term
    terms: tuple[Term, ...]  # the intercept first; markers with the same text on their right hold the same tuple
    offset: Term | None


class Longitudinal(NamedTuple):
    markers: list[MarkerFormula]
    by_marker: bool  # whether results are labelled by marker: for a dict, a list, or several on the left
    has_each: bool


def parse_longitudinal(given: object, parser: Parser) -> Longitudinal:
    """The markers of one formula, of a list of formulas, or of a dict of formulas by name."""
    named, has_each = [], False
    for key, text in _formulas(given):
        left, right = _sides(text)
        responses = _responses(left, parser)
        has_each |= _has_each(left)
        if key is not None and len(responses) > 1:
            raise ValueError(
                f"In a dict, each formula has one marker on its left, but that of {quote(key)} has {len(responses)}. "
                "Give a list of formulas instead."
            )
        named += [(name if key is None else key, response, right) for name, response in responses.items()]
    if repeated := [name for name, count in Counter(name for name, _, _ in named).items() if count > 1]:
        raise ValueError(f"The marker {quote(repeated[0])} stands on the left of two formulas. Keep one of them.")

    parser.reserved += [column for _, response, _ in named for column in response.variables]
    right_sides = {text: _right_side(text, parser) for text in dict.fromkeys(text for _, _, text in named)}
    markers = [MarkerFormula(name, response, *right_sides[text]) for name, response, text in named]
    return Longitudinal(markers, not isinstance(given, str) or len(markers) > 1, has_each)


def _formulas(given: object) -> list[tuple[str | None, str]]:
    """Each formula, after its key if it has one."""
    formulas: list[tuple[str | None, object]]
    if isinstance(given, Mapping):
        formulas = [(str(key), text) for key, text in given.items()]
    elif isinstance(given, Iterable) and not isinstance(given, (str, bytes)) and getattr(given, "ndim", 1) == 1:
        formulas = [(None, text) for text in given]
    else:
        formulas = [(None, given)]
    if not formulas:
        raise ValueError("longitudinal is empty. Give at least one formula, as in 'y ~ x'.")
    return [(key, checked_text(text, _ROLE)) for key, text in formulas]


def _sides(text: str) -> tuple[str, str]:
    tildes = [match.start() for match in re.finditer("~", outermost(text))]
    if len(tildes) != 1 or not text[: tildes[0]].strip():
        raise ValueError(f"The longitudinal formula needs one marker on its left, as in 'y ~ x'; got {quote(text)}.")
    left, right = text[: tildes[0]].strip(), text[tildes[0] + 1 :].strip()
    while re.fullmatch(r"\(_*\)", outermost(left)):
        left = left[1:-1].strip()
    return left, right


def _has_each(left: str) -> bool:
    return bool(re.search(r"\beach\s*\(", outermost(left)))


def _responses(left: str, parser: Parser) -> dict[str, Term]:
    """The markers of a left side, by their names as written."""
    responses: dict[str, Term] = {}
    for sign, text in _summands(left):
        terms = parser.stands_for(_factors(text, parser), _ROLE)
        if any(term.linear or not term.variables for term in terms):
            raise ValueError(f"{quote(text)} is no marker, so it cannot stand on the left of a formula.")
        named = {term.name if term.is_column else text: term for term in terms}
        if sign == "+":
            responses.update(named)
        elif responses.keys().isdisjoint(named):
            raise ValueError(
                f"The left side {quote(left)} removes {quote(text)}, which is not among its markers: beside each(), "
                "a minus does not subtract. Leave it out, or compute the differences as columns."
            )
        else:
            for name in named:
                responses.pop(name, None)
    if not responses:
        raise ValueError(f"The left side {quote(left)} leaves no marker.")
    return responses


def _summands(left: str) -> list[tuple[str, str]]:
    """The parts of a left side with their signs. A minus takes markers out of each(), and is otherwise arithmetic."""
    bare = outermost(left)
    if re.search(r"[<>=]", bare):  # a + b > 2 is one binary marker
        return [("+", left)]
    cuts = [match.start() for match in re.finditer(r"[+-]" if _has_each(left) else r"\+", bare)]
    signs = ["+", *(left[cut] for cut in cuts)]
    parts = [left[start + 1 : stop].strip() for start, stop in zip([-1, *cuts], [*cuts, len(left)], strict=True)]
    if cuts and any(re.fullmatch(r"[\d.]*", part) for part in parts):
        raise ValueError(
            f"On the left of a formula, + separates markers. For arithmetic, write I({shorten(left)}) in its place."
        )
    return list(zip(signs, parts, strict=True))


def _factors(text: str, parser: Parser) -> tuple[Factor, ...]:
    """One summand of a left side."""
    if name := re.fullmatch(r"`([^`]*)`|([\w.]+)", text):
        return ((name[1] or name[2], "lookup"),)
    if re.search(r"[:{]", outermost(text)):  # formulaic's own ways to write a product and code
        products = [factors for factors in parser.products(text, _ROLE).kept if factors]
        if len(products) == 1:
            return products[0]
    return (read_code(text, _ROLE, parser.columns),)


def _right_side(text: str, parser: Parser) -> tuple[tuple[Term, ...], Term | None]:
    products = parser.products(text, _ROLE)
    offsets = [factors[0][0] for factors in products.kept if _is_offset(factors, parser)]
    others = [factors for factors in products.kept if not _is_offset(factors, parser)]
    terms = parser.expand(products._replace(kept=others), _ROLE)
    if not terms or terms[0].factors:
        raise ValueError(f"The longitudinal formula always has an intercept; remove the 0 or -1 from {quote(text)}.")
    return tuple(terms), _offset(offsets, parser) if offsets else None


def _is_offset(factors: tuple[Factor, ...], parser: Parser) -> bool:
    if len(factors) != 1 or factors[0][1] != "python" or "offset" not in parser.special:
        return False
    expression = Expression.parse(factors[0][0])
    match expression.tree:
        case ast.Call(func=ast.Name(id="offset"), args=[_], keywords=[]):
            return {"each", "ps"}.isdisjoint(expression.called())
    return False


def _offset(calls: list[str], parser: Parser) -> Term:
    """The sum of what stands in each offset(...)."""
    factors = [first_argument(call) for call in calls]
    if len(factors) > 1:
        summands = [f"`{text}`" if method == "lookup" else text for text, method in factors]
        factors = [read_code(f"I({' + '.join(summands)})", _ROLE, parser.columns)]
    return parser.term(tuple(factors), _ROLE)
