"""Turn the text of a formula into terms, each with the columns that it reads.

A name in a term's code stands for a column, an object of the caller's, or a transform.
"""

from __future__ import annotations

import ast
import builtins
import fnmatch
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .._messages import listing
from .expression import Expression
from .syntax import Products, read_products
from .term import Factor, Term, column_term
from .transforms import is_from_patsy
from .wording import quote, refuse_unknown, shorten

# The functions that are no transforms, with the place where each may stand.
_SPECIAL = {
    "each": "each() must be a term by itself",
    "ps": "a term can have one ps(), outside any other function",
    "offset": "offset() must be a term by itself, and is added on the right of a longitudinal formula",
}
# Read as a value, any other name of formulaic's or Python's, such as scale or id, is far more likely a missing column.
_KNOWN_VALUES = ("np", "contr", "bool", "float", "int", "object", "str")
_COPIED = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)
_FROM_R = {
    "strata": "Give the column as strata='...' instead.",
    "cbind": "A binary marker has one 0 or 1 per row; several markers are written as a + b ~ terms.",
    "factor": "Write C() for a factor.",
}


class Parser:
    """Parses the formulas of one model. ``role``, as in "survival", names a formula in messages."""

    def __init__(self, columns: Iterable[Hashable], namespace: Mapping[str, Any], n_rows: int) -> None:
        self.columns = dict.fromkeys(columns)  # an ordered set
        self.namespace, self.n_rows = namespace, n_rows
        self.context: dict[str, Any] = {}  # those of the caller's objects that the formulas use
        self.reserved: list[str] = []  # the columns that each() must not catch
        # As with any transform, a function of the caller's that is named offset comes first.
        self.special = _SPECIAL.keys() - ({"offset"} if callable(namespace.get("offset")) else set())

    def terms(self, text: object, role: str) -> list[Term]:
        """The terms of a one-sided formula. An intercept comes first, as a term without factors."""
        return self.expand(self.products(text, role), role)

    def products(self, text: object, role: str) -> Products:
        return read_products(text, role, self.columns)

    def expand(self, products: Products, role: str) -> list[Term]:
        """The distinct terms that written ones stand for, less those subtracted."""
        subtracted = self._distinct_terms(products.subtracted, role)
        linear_parts = {term.linear for term in subtracted}  # x + ps(x) - ps(x) keeps x
        removed = {frozenset(term.factors) for term in subtracted if term.name not in linear_parts}
        terms = [term for term in self._distinct_terms(products.kept, role) if frozenset(term.factors) not in removed]
        self.check_removals(products, lambda factors: self.removable(factors, role), role)
        return terms

    def check_removals(self, products: Products, meaning: Callable[[tuple[Factor, ...]], set[Any]], role: str) -> None:
        """Refuse a minus before a term that is not there. ``meaning`` gives the terms that a written one stands for."""
        for removed, present in products.removals:
            there = {term for factors in present for term in meaning(factors)}
            for factors in removed:
                is_pattern = any(text.startswith("each(") for text, _ in factors)  # which may also match other columns
                if not (any if is_pattern else all)(term in there for term in meaning(factors)):
                    name = Term(factors, ()).name
                    advice = "For a difference, put it inside I(), as in I(a - b)."
                    if role == "association":
                        advice = "For a change in the marker, use 'slope' or 'change(value, 1)'."
                    raise ValueError(
                        f"The {role} formula removes {quote(name)}, which is not among its terms: between terms, a "
                        f"minus does not subtract. {advice}"
                    )

    def removable(self, factors: tuple[Factor, ...], role: str) -> set[frozenset[Factor]]:
        """The terms that a written one stands for, as sets of their factors."""
        called = {name for text, method in factors if method == "python" for name in Expression.parse(text).called()}
        if called.isdisjoint({"each", "ps"}):
            return {frozenset(factors)}
        return {frozenset(term.factors) for term in self.stands_for(factors, role)}

    def term(self, factors: tuple[Factor, ...], role: str, linear: str = "") -> Term:
        """One product of factors as it stands."""
        variables = []
        for text, method in factors:
            if method == "python":
                variables += self._columns_in(text, role)
            elif method == "lookup":
                if text not in self.columns:
                    refuse_unknown(text, self.columns, f"the {role} formula")
                variables.append(text)
        return Term(factors, tuple(dict.fromkeys(variables)), linear)

    def _distinct_terms(self, products: list[tuple[Factor, ...]], role: str) -> list[Term]:
        unique: dict[frozenset[Factor], Term] = {}
        for factors in products:
            for term in self.stands_for(factors, role):
                unique.setdefault(frozenset(term.factors), term)
        counts = Counter(term.name for term in unique.values() if term.factors)
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise ValueError(
                f"In the {role} formula, {quote(repeated[0])} is both a column and another term. Rename the column."
            )
        return list(unique.values())

    def stands_for(self, factors: tuple[Factor, ...], role: str) -> list[Term]:
        """The terms that a written one stands for: many for each(), two for ps(), and otherwise itself."""
        code = {text: Expression.parse(text) for text, method in factors if method == "python"}
        uses = [(text, name) for text in code for name in code[text].called() if name in self.special]
        if not uses:
            return [self.term(factors, role)]
        text, function = uses[0]
        is_outermost = len(uses) == 1 and code[text].is_call_of(function)
        if is_outermost and function == "each" and len(factors) == 1:
            return [column_term(name) for name in self._matching_columns(text)]
        if is_outermost and function == "ps":
            straight = tuple(first_argument(text) if factor[0] == text else factor for factor in factors)
            linear = self.term(straight, role)
            return [linear, self.term(factors, role, linear.name)]
        rules = "; ".join(dict.fromkeys(_SPECIAL[name] for _, name in uses))
        raise ValueError(f"In the {role} formula, {quote(Term(factors, ()).name)} is not supported: {rules}.")

    def _matching_columns(self, text: str) -> list[str]:
        """The columns that each('pattern') stands for."""
        match Expression.parse(text).tree:
            case ast.Call(args=[ast.Constant(value=str(pattern))]):
                matches = re.compile(fnmatch.translate(pattern)).match
            case _:
                raise ValueError(f"each() takes one pattern in quotes, as in each('gene_*'); got {shorten(text)}.")
        found = [column for column in self.columns if isinstance(column, str) and matches(column)]
        if not found:
            columns = shorten(listing(self.columns, 12), 250)
            raise ValueError(f"{shorten(text)} matches no column. The columns are {columns}.")
        if caught := [column for column in dict.fromkeys(self.reserved) if matches(column)]:
            raise ValueError(
                f"{shorten(text)} catches {listing(caught)}, which the model uses as a marker, an outcome, "
                "the id, a time, strata, weights or clusters. Narrow the pattern."
            )
        return found

    def _columns_in(self, code: str, role: str) -> list[str]:
        """The columns that a factor's code reads. It needs at least one, and its other names must be defined."""
        expression, where = Expression.parse(code), f"the {role} formula"
        read = expression.read()
        for name in read:
            if name not in self.columns and not self._is_value(name):
                refuse_unknown(name, self.columns, where)
        for module in expression.modules():
            self._take_from_caller(module.id, is_called=False)
        if self.columns.keys().isdisjoint(read):
            if constants := [name for name in read if name not in ("np", "pd")]:
                refuse_unknown(constants[0], self.columns, where)
            raise ValueError(f"In {where}, {quote(code)} reads no column, so it is the same on every row. Remove it.")
        for name in expression.called():
            if not self._is_function(name):
                hint = _FROM_R.get(name, "")
                raise ValueError(f"The {role} formula calls {shorten(name)}(), which is not defined. {hint}".strip())
        return [name for name in read if name in self.columns]

    def _is_value(self, name: str) -> bool:
        is_contrast = isinstance(TRANSFORMS.get(name), type)  # as in C(x, Sum)
        return self._take_from_caller(name, is_called=False) or name in _KNOWN_VALUES or is_contrast

    def _is_function(self, name: str) -> bool:
        if name == "ps":  # the parser expands ps() itself, so the caller cannot replace it
            return True
        is_built_in = name == "ns" or name in TRANSFORMS or hasattr(builtins, name)
        return self._take_from_caller(name, is_called=True) or is_built_in

    def _take_from_caller(self, name: str, is_called: bool) -> bool:
        """Keep the caller's object of this name, if there is one that can serve."""
        if name not in self.namespace or self.namespace[name] is TRANSFORMS.get(name, ...):
            return False
        value = self.namespace[name]
        if name in TRANSFORMS and is_from_patsy(value):  # imported for statsmodels; formulaic has the same by that name
            return False
        can_serve = callable(value) if is_called else not self._has_a_value_per_row(value)
        if can_serve:
            # A copy, so that a later change to the caller's list cannot change the model.
            self.context[name] = deepcopy(value) if isinstance(value, _COPIED) else value
        return can_serve

    def _has_a_value_per_row(self, value: Any) -> bool:
        """Such a vector is no column: it could not be sorted with the rows, or follow the model to new data."""
        try:
            return (hasattr(value, "shape") or isinstance(value, list)) and len(value) == self.n_rows
        except TypeError:  # a NumPy scalar has a shape but no length
            return False


def first_argument(call: str) -> Factor:
    """The x of ps(x) or offset(x), as a factor of its own."""
    expression = Expression.parse(call)
    match expression.tree:
        case ast.Call(args=[ast.Name() as column, *_]):
            return expression.name(column), "lookup"
        case ast.Call(args=[ast.Call() as inner, *_]):
            return expression.text(inner), "python"
        case ast.Call(args=[argument, *_]):
            return f"I({expression.text(argument)})", "python"
    raise ValueError(f"{shorten(call)} needs a variable, as in {call.partition('(')[0]}(age).")
