"""Which columns a term cannot do without. Code may deal with a column's gaps itself, as ``x.fillna(0)`` does."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from .._types import Mask
from .expression import Expression
from .term import Factor, RowsLike, Term, variables_of

_TESTS = ("isna", "isnull", "isnan", "notna", "notnull")
_FILLS = ("fillna", "nan_to_num")
_MENTIONS_GAPS = re.compile("|".join(_TESTS + _FILLS))
_PASS_GAPS_ON = ("np.log", "np.log2", "np.log10", "np.log1p", "np.exp", "np.sqrt", "np.abs")


def needed_in(term: Term, factor: Factor) -> tuple[str, ...]:
    """The columns without which one factor of a term has no value."""
    text, method = factor
    if method != "python":
        return (text,) if method == "lookup" else ()
    handled = _handled_by(text)
    return tuple(name for name in term.variables_in(factor) if name not in handled)


def needed_by(term: Term) -> tuple[str, ...]:
    """The columns without which a term has no value."""
    if not _mentions_gaps(term):
        return term.variables
    return tuple(dict.fromkeys(name for factor in term.factors for name in needed_in(term, factor)))


def never_needed(terms: Sequence[Term]) -> set[str]:
    """The columns whose gaps every term that reads them deals with."""
    names = set(variables_of(filter(_mentions_gaps, terms)))
    return names.difference(*map(needed_by, terms)) if names else names


def has_value(term: Term, rows: RowsLike) -> Mask:
    """Which rows have all that a term needs."""
    return np.logical_and.reduce(~np.isnan(rows.values(needed_by(term))), axis=0)


def _mentions_gaps(term: Term) -> bool:
    return any(method == "python" and _MENTIONS_GAPS.search(text) for text, method in term.factors)


@lru_cache(maxsize=1024)
def _handled_by(text: str) -> frozenset[str]:
    """The names that code reads only where it fills them or tests them for gaps.

    The values cannot tell: ``x > 3`` has a value in a gap too, but a wrong one.
    """
    if not _MENTIONS_GAPS.search(text):
        return frozenset()
    expression = Expression.parse(text)
    guarded = {node for call in expression.calls() for node in _guarded_by(call)}
    bare = {expression.name(node) for node in expression.values() if node not in guarded}
    return frozenset({expression.name(node) for node in guarded} - bare)


def _guarded_by(call: ast.Call) -> Iterator[ast.Name]:
    """The names whose gaps do not get past a call."""
    match call:
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr="where"), args=[ast.Call() as test, yes, no]):
            function, tested = _applied(test)
            if function in _TESTS and isinstance(tested, ast.Name):
                if_known = ast.walk(yes if function.startswith("not") else no)
                yield from (node for node in if_known if isinstance(node, ast.Name) and node.id == tested.id)
        case _:
            function, argument = _applied(call)
            if function in _TESTS + _FILLS:
                yield from _passing_gaps_on(argument)


def _applied(call: ast.Call) -> tuple[str, ast.expr | None]:
    """The pair (f, x) of ``np.f(x)``, ``pd.f(x)`` or ``x.f()``."""
    match call:
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np" | "pd"), attr=function), args=[argument, *_]):
            return function, argument
        case ast.Call(func=ast.Attribute(value=owner, attr=function)):
            return function, owner
    return "", None


def _passing_gaps_on(node: ast.expr | None) -> list[ast.Name]:
    """The names whose gaps are gaps of this expression."""
    match node:
        case ast.Name():
            return [node]
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow()):
            return _passing_gaps_on(node.left) + _passing_gaps_on(node.right)
        case ast.Call(args=[argument]) if ast.unparse(node.func) in _PASS_GAPS_ON:
            return _passing_gaps_on(argument)
    return []
