"""Say when a model's formulas carry ids into a file that is meant to hold none."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._messages import listing, warn
from ..formulas.expression import Expression, names_in
from ..formulas.term import Term
from ..tables.table import Schema

# A comparison with particular values, or a table written out in the formula.
_SINGLES_OUT = re.compile(r"==|!=|\bin\b|\.(isin|eq|ne)\(|[\[{]")
_FEWEST_IDS = 10  # fewer values than these are taken for groups, however small the study
_SETTINGS = ("knots", "bins", "levels")  # arguments whose values describe the model, and not subjects


def warn_of_ids(schema: Schema, terms: Sequence[Term], constants: Mapping[str, Any], subjects: int) -> None:
    """Warn if the levels, the formulas or the stored ``constants`` name single subjects."""
    if carriers := list(dict.fromkeys(_carriers(schema, terms, constants, subjects))):
        warn(
            "The file holds ids, or values that may identify single subjects, although include_data is False: they are "
            f"in {listing(name[:80] for name in carriers)}. Before you share the model, compute such terms as columns "
            "of the data, fit again and save that."
        )


def _carriers(schema: Schema, terms: Sequence[Term], constants: Mapping[str, Any], subjects: int) -> Iterator[str]:
    """The names of the factors, terms and constants that hold ids."""
    many = max(_FEWEST_IDS, subjects / 2)
    yield from (name for name, levels in schema.levels.items() if name == schema.id or len(levels) >= many)
    for term in terms:
        if any(len(levels) >= many for levels in term.levels.values()):
            yield term.name
        for expression in term.code:
            yield from _long_collections(Expression.parse(expression), term, constants, many)
            read = names_in(expression)[0]
            if schema.id in read:
                yield from (name for name in read if _size(constants.get(name)))
                if _SINGLES_OUT.search(expression):
                    yield term.name


def _long_collections(expression: Expression, term: Term, constants: Mapping[str, Any], many: float) -> Iterator[str]:
    """The constants that could be values of subjects, and the term if it has such a list written out."""
    settings = [node.value for node in expression.nodes if isinstance(node, ast.keyword) and node.arg in _SETTINGS]
    for node in expression.nodes:
        fewest = many if node in settings else _FEWEST_IDS
        match node:
            case ast.Name() if _size(constants.get(expression.name(node))) >= fewest:
                yield expression.name(node)
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items) | ast.Dict(values=items):
                if len(items) >= fewest:
                    yield term.name


def _size(value: object) -> int:
    """The number of entries of the largest collection in a constant; 0 for a single value."""
    if isinstance(value, np.ndarray):
        return max(value.shape, default=0)
    if isinstance(value, (str, bytes)) or not isinstance(value, Collection):
        return 0
    return max([len(value), *map(_size, value.values() if isinstance(value, Mapping) else value)])
