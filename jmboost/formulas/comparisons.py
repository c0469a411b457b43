"""Find comparisons in a term's code that cannot mean what they say."""

from __future__ import annotations

import ast
import re
from collections import defaultdict

from .._messages import listing
from .expression import Expression
from .term import RowsLike, Term
from .wording import quote


def check_compared_types(term: Term, rows: RowsLike) -> None:
    """Refuse a test of equality between text and numbers or booleans, which never holds."""
    for text in term.code:
        for name, constants in _tested_values(Expression.parse(text)).items():
            if name not in term.variables:
                continue
            levels = rows.schema.levels.get(name)
            holds_text = {False} if levels is None else {isinstance(level, str) for level in levels}
            if holds_text.isdisjoint(isinstance(value, str) for value in constants):
                held = levels or sorted(rows.series(name).unique())
                raise ValueError(
                    f"The term {quote(term.name)} looks for {listing(constants, 3)}, but the column {quote(name)} "
                    f"holds {listing(held)}. Write the value as it stands there, "
                    f"{'in' if True in holds_text else 'without'} quotes."
                )


def _tested_values(expression: Expression) -> dict[str, list[object]]:
    """By name, the constants in ``x == 1``, ``x != 1``, ``x.eq(1)``, ``x.isin([1, 2])`` and ``np.isin(x, [1, 2])``."""
    tested: dict[str, list[object]] = defaultdict(list)
    for node in expression.nodes:
        match node:
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                column, value = (right, left) if isinstance(left, ast.Constant) else (left, right)
            case ast.Call(func=ast.Attribute(value=column, attr="eq" | "ne" | "isin"), args=[value]):
                pass
            case ast.Call(func=ast.Attribute(attr="isin"), args=[column, value]):
                pass
            case _:
                continue
        values = value.elts if isinstance(value, (ast.List, ast.Tuple, ast.Set)) else [value]
        constants = [item.value for item in values if isinstance(item, ast.Constant)]
        if isinstance(column, ast.Name) and constants and len(constants) == len(values):
            tested[expression.name(column)] += constants
    return tested


def check_numbers_as_text(term: Term, text: str, rows: RowsLike) -> None:
    """Refuse ``stage.astype(str) == '1'``, which never holds: a formula sees numbers as floats, and so '1.0'."""
    whole = re.search(r"'(-?\d+)'", text)
    for name in (name for name in term.variables if whole and name not in rows.schema.levels):
        converted = rf"(?<!\w){re.escape(name)}(`|'\))?\.(astype|map|apply)\('?str(ing)?'?\)(?!\.str\b)"
        if whole and re.search(converted, text):
            raise ValueError(
                f"The term {quote(term.name)} looks for the text {whole[0]}, but inside a formula {quote(name)} "
                f"holds floats, which read '{whole[1]}.0'. Drop the conversion to text, and write {whole[1]} "
                "without quotes."
            )
