"""Evaluate the factors of one term, the parts between its colons, on any rows.

A stateful transform, such as center() or ns(), learns its state from the training rows and only reads it afterwards.
A term keeps one state for each distinct call, under the text of that call with each column spelled as an identifier:
``center(`dose (mg)`)`` has the key ``center(dose__mg_)``. Saved files hold these keys, so they must not change.

In arithmetic, True counts as 1, where NumPy's sum of two booleans is their logical or. A term that relies on this has
the key ``booleans``. One from a file without that key was fitted with NumPy's arithmetic, and keeps it.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import lru_cache
from types import CodeType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers import types as formulaic_types

from .._messages import listing
from .expression import Expression
from .term import Factor, RowsLike, Term
from .transforms import FactorColumn, UnknownLevelsError, for_formulas
from .wording import quote, shorten

Context: TypeAlias = Mapping[str, Any]  # the caller's functions and constants, by name
FactorValues: TypeAlias = dict[str, Any]  # by the text of a factor, whatever its code returned
State: TypeAlias = dict[str, Any]  # what a transform learned

_BOOLEANS = "booleans"
_ARITHMETIC = (ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub)  # a product is right as it is
_LOGIC = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
_ARITHMETIC_FUNCTIONS = ("add", "radd", "sub", "rsub", "subtract", "negative")


class UndefinedTermError(ValueError):
    """A term has no value on some rows: it is infinite or missing there, or has a level that is not known."""


class UnknownStateError(ValueError):
    """What a term learned from the training rows does not fit its transforms. The argument is the term's name."""

    def __str__(self) -> str:
        return (
            f"The stored knots, centres or levels of the term {quote(self.args[0])} are not understood: the model was "
            "fitted with another version of one of its functions. Fit the model again."
        )


def learn_factors(term: Term, rows: RowsLike, context: Context) -> tuple[FactorValues, dict[str, State]]:
    """The values of the term's factors by their text, and the state that its transforms learned."""
    state: dict[str, State] = {}

    def as_number(value: Any) -> Any:
        if _is_boolean(value):
            state[_BOOLEANS] = {"as_numbers": True}
        return _as_number(value)

    return _evaluate(term, rows, context, lambda key: state.setdefault(key, {}), as_number), state


def replay_factors(term: Term, rows: RowsLike, context: Context) -> FactorValues:
    """The values of a learned term's factors by their text. Nothing is learned from these rows."""
    used: dict[str, State] = {}

    def stored(key: str) -> State:
        if key not in term.state:
            raise UnknownStateError(term.name)
        return used.setdefault(key, deepcopy(term.state[key]))

    counts_booleans = _BOOLEANS in term.state and stored(_BOOLEANS)["as_numbers"]
    values = _evaluate(term, rows, context, stored, _as_number if counts_booleans else lambda value: value)
    if any(_outline(used.get(key, {})) != _outline(state) for key, state in term.state.items()):
        raise UnknownStateError(term.name)
    return values


def single_factor(term: Term, factor: Factor) -> Term:
    """One factor of a term as a term of its own, with its share of the state and the levels, and without a coding."""
    text, variables = factor[0], term.variables_in(factor)
    calls = _calls(text, variables) if factor[1] == "python" and term.state else ()
    state = {key: term.state[key] for key in calls if key in term.state}
    return Term((factor,), variables, state=state, levels={text: term.levels[text]} if text in term.levels else {})


@lru_cache(maxsize=1024)
def _calls(text: str, variables: tuple[str, ...]) -> tuple[str, ...]:
    """The keys that the code of a factor may have in a state."""
    expression, identifiers = Expression.parse(text), _identifiers(variables)
    for node in expression.values():
        node.id = identifiers.get(expression.name(node), expression.name(node))
    return (*map(ast.unparse, expression.calls()), _BOOLEANS)


def _outline(state: object) -> object:
    """Which entries of a state are filled. A transform that fills another one has learned from the rows."""
    return {key: _outline(value) for key, value in state.items()} if isinstance(state, dict) else state is not None


def _is_boolean(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "b"


def _as_number(value: Any) -> Any:
    return value * 1 if _is_boolean(value) else value


def _as_logical(value: Any) -> Any:
    """A count of conditions is true unless it is 0. On whole numbers, NumPy's &, | and ~ would work bit by bit."""
    return value != 0 if getattr(getattr(value, "dtype", None), "kind", "") == "i" else value


def _has_sum(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Add) or getattr(part, "attr", "") in ("add", "radd") for part in ast.walk(node))


def _is_arithmetic(function: Any) -> bool:
    """Whether a function is an operator under another spelling, as np.add and a column's add() are."""
    is_of_arrays = isinstance(function, np.ufunc) or isinstance(getattr(function, "__self__", None), pd.Series)
    return is_of_arrays and function.__name__ in _ARITHMETIC_FUNCTIONS


def _evaluate(
    term: Term, rows: RowsLike, context: Context, state_of: Callable[[str], State], operand: Callable[[Any], Any]
) -> FactorValues:
    """The values of the term's factors.

    ``state_of`` gives the state of each call of a stateful transform, and ``operand`` converts what enters arithmetic.
    """
    series = {name: rows.series(name) for name in term.variables}
    columns = {name: FactorColumn(column) if name in rows.schema.levels else column for name, column in series.items()}
    names = {**for_formulas(rows.schema.time), "Q": columns.__getitem__, **context}

    def with_state(function: Any, key: str | None) -> Any:
        if _is_arithmetic(function):
            return lambda *args, **kwargs: function(*map(operand, args), **kwargs)
        if not getattr(function, "__is_stateful_transform__", False):
            return function
        if key is None:
            raise ValueError("a transform that learns from the data cannot stand in a lambda or a comprehension")
        return lambda *args, **kwargs: function(*args, **kwargs, _state=state_of(key), _context=names | columns)

    scope = {**names, "_columns_": columns, "_with_state_": with_state, "_operand_": operand, "_logical_": _as_logical}
    values = {}
    for text, method in term.factors:
        if method == "lookup":
            values[text] = series[text]
        elif method == "python":
            try:
                with np.errstate(all="ignore"):
                    value = eval(_compile(text, term.variables), scope)
                values[text] = _encodable(value, has_levels=text in term.levels)
            except UnknownStateError:
                raise
            except UnknownLevelsError as error:
                raise unknown_levels_error(term, error.args) from None
            except Exception as error:
                raise evaluation_error(term, error) from error
    return values


def unknown_levels_error(term: Term, unknown: Sequence[object]) -> UndefinedTermError:
    return UndefinedTermError(
        f"The term {quote(term.name)} has levels that the fit never saw, or that its levels= leaves out: "
        f"{listing(unknown)}. Recode or remove them."
    )


def evaluation_error(term: Term, error: Exception) -> ValueError:
    cause = shorten(error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}", 330).rstrip(".")
    advice = ""
    if isinstance(error, TypeError) and "xor" in str(error):
        advice = " Write a power as x ** 2, not x ^ 2."
    elif "truth value" in str(error):
        cause = "'in', 'and', 'or' and 'not' do not work on columns"
        advice = " Write x.isin([1, 2]), (a > 1) & (b > 1), (a > 1) | (b > 1) or ~(a > 1)."
    elif isinstance(error, TypeError) and "categor" in str(error).lower():
        advice = " A factor is categorical inside a formula: x.astype(str) gives its text, x.astype(float) its numbers."
    return ValueError(f"The term {quote(term.name)} cannot be evaluated: {cause}.{advice}")


def _identifiers(variables: tuple[str, ...]) -> dict[str, str]:
    """A distinct identifier for each column, as the keys of a state spell it."""
    spelled = {name: name for name in variables if name.isidentifier()}
    for name in (name for name in variables if not name.isidentifier()):
        identifier = re.sub(r"^(?=\d)|\W", "_", name)
        while identifier in spelled.values():
            identifier += "_"
        spelled[name] = identifier
    return spelled


@lru_cache(maxsize=1024)
def _compile(text: str, variables: tuple[str, ...]) -> CodeType:
    """The code of a factor, with ``_columns_['x']`` for a column x and ``_with_state_(f, key)(...)`` for f(...).

    Each operand of arithmetic stands in ``_operand_()``, and each sum under a logical operator in ``_logical_()``.
    """
    expression, identifiers = Expression.parse(text), _identifiers(variables)
    bound = expression.bound_names()
    columns = {}
    for node in expression.values():
        name = expression.name(node)
        node.id = identifiers.get(name, name)
        if name in identifiers:
            columns[node] = name

    def operand(node: ast.expr, operator: ast.AST) -> ast.expr:
        if isinstance(operator, _LOGIC) and _has_sum(node):
            return ast.Call(ast.Name("_logical_", ast.Load()), [node], [])
        return ast.Call(ast.Name("_operand_", ast.Load()), [node], []) if isinstance(operator, _ARITHMETIC) else node

    class Rewriter(ast.NodeTransformer):
        def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
            left, right = (operand(self.visit(side), node.op) for side in (node.left, node.right))
            return ast.BinOp(left, node.op, right)

        def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
            return ast.UnaryOp(node.op, operand(self.visit(node.operand), node.op))

        def visit_Name(self, node: ast.Name) -> ast.expr:
            return ast.parse(f"_columns_[{columns[node]!r}]", mode="eval").body if node in columns else node

        def visit_Call(self, node: ast.Call) -> ast.expr:
            is_in_loop = any(isinstance(part, ast.Name) and part.id in bound for part in ast.walk(node))
            key = ast.Constant(None if is_in_loop else ast.unparse(node))
            self.generic_visit(node)
            node.func = ast.Call(ast.Name("_with_state_", ast.Load()), [node.func, key], [])
            return node

    return compile(ast.fix_missing_locations(ast.Expression(Rewriter().visit(expression.tree))), "<formula>", "eval")


def _encodable(value: Any, has_levels: bool) -> Any:
    """A factor's value in a type that every formulaic reads alike: text as objects, and numbers in NumPy's types."""
    is_vector = isinstance(value, (list, pd.Series, pd.api.extensions.ExtensionArray, np.ndarray))
    if isinstance(value, formulaic_types.FactorValues) or not is_vector or np.ndim(value) != 1:
        return value
    if getattr(value, "dtype", None) == np.float64 and not has_levels:
        return np.asarray(value)
    series = pd.Series(value)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series
    if has_levels or not pd.api.types.is_numeric_dtype(series):
        return series.astype(object)
    if pd.api.types.is_complex_dtype(series):
        raise ValueError("its values are complex numbers")
    return series.to_numpy(dtype=float, na_value=np.nan)
