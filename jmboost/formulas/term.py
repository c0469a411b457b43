"""A term of a formula, its form in a model file, and the rows on which terms are evaluated."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import pandas as pd

from .._types import FloatArray, IndexArray, Level
from .expression import Expression, names_in

# A part of a term between its colons: its text, and "lookup" for a column, "python" for code, "literal" for a number.
Factor: TypeAlias = tuple[str, str]
# A block of a term's columns: a scale, times factors that are each coded by contrasts (True) or by all levels.
Product: TypeAlias = tuple[float, tuple[tuple[str, bool], ...]]


@dataclass(frozen=True)
class Term:
    """One term of a formula. The last four fields are its encoding, learned from the training rows."""

    factors: tuple[Factor, ...]  # none for the intercept
    variables: tuple[str, ...]  # the columns of the data that it reads
    linear: str = ""  # for the smooth remainder of ps(), the name of its linear term
    columns: tuple[str, ...] = ()  # the labels of its coefficients
    coding: tuple[Product, ...] | None = None  # None for the intercept and for a plain numeric column
    state: Mapping[str, Any] = field(default_factory=dict)  # by call, what a transform learned, such as knots
    levels: Mapping[str, list[Any]] = field(default_factory=dict)  # by categorical factor

    @property
    def name(self) -> str:
        return ":".join(text for text, _ in self.factors) or "Intercept"

    @property
    def is_column(self) -> bool:
        return len(self.factors) == 1 and self.factors[0][1] == "lookup"

    @property
    def code(self) -> list[str]:
        """The texts of the factors that are Python code."""
        return [text for text, method in self.factors if method == "python"]

    @property
    def is_one_number(self) -> bool:
        """Whether the learned term is a single numeric column."""
        return len(self.columns) == 1 and not self.levels

    def variables_in(self, factor: Factor) -> tuple[str, ...]:
        """The columns that one of the factors reads."""
        text, method = factor
        read = Expression.parse(text).read() if method == "python" else [text]
        return tuple(name for name in self.variables if name in read)


INTERCEPT = Term((), ())


def column_term(name: str) -> Term:
    return Term(((name, "lookup"),), (name,))


def is_wrapped_column(text: str, name: str) -> bool:
    """Whether the text of a factor is C() of the plain column ``name``."""
    return text.replace("`", "").startswith((f"C({name})", f"C({name},"))


def variables_of(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for name in term.variables))


def names_used(terms: Iterable[Term]) -> set[str]:
    """Every name in the terms' code: columns, functions, modules and the caller's constants."""
    texts = {text for term in terms for text in term.code}
    return {name for text in texts for names in names_in(text) for name in names}


class ColumnTypes(Protocol):
    @property
    def time(self) -> str:
        """The name of the time column."""

    @property
    def levels(self) -> Mapping[str, list[Level]]:
        """The levels of each column that is a factor."""


class RowsLike(Protocol):
    """What evaluating a term needs of a table."""

    @property
    def schema(self) -> ColumnTypes: ...

    @property
    def expected(self) -> Mapping[str, FloatArray]:
        """By the key of each factor with gaps that are filled, its columns for all subjects, (columns, n)."""

    @property
    def subject(self) -> IndexArray:
        """That of each row."""

    def __len__(self) -> int: ...

    def take(self, rows: IndexArray) -> RowsLike: ...

    def values(self, names: Sequence[str]) -> FloatArray:
        """Numeric columns, (len(names), rows)."""

    def series(self, name: str) -> pd.Series:
        """A column in its own type: floats, booleans or an ordered categorical."""

    def describe(self, rows: IndexArray) -> str:
        """Whose rows these are, for a message."""


_KINDS = {"lookup": "column", "python": "expression", "literal": "number"}
_METHODS = {kind: method for method, kind in _KINDS.items()}
# poly() learns the coefficients of a three-term recurrence, by degree. The other transforms learn the values of
# their own arguments, such as knots=, and so need no other names.
_RECURRENCE = {"alpha": "centres", "norms2": "squared_norms"}


def describe_term(term: Term) -> dict[str, Any]:
    """A learned term as plain data, for a model file. Files hold these keys, so they must not change.

    factors      the parts between the colons: each a ``text``, and a ``kind`` (column, expression or number)
    variables    the columns of the data that the term reads
    linear_part  for the smooth remainder of ps(), the name of its linear term
    columns      the labels of the term's coefficients
    products     the blocks of those columns: each a ``scale`` times ``factors``, where a categorical factor is coded
                 by contrasts if ``contrast`` is true, and else by all its levels. None for a plain numeric column
    levels       the levels of each categorical factor, in order
    transforms   for each call such as ``ns(age)``, what it learned from the training rows: knots, bounds, a centre
    """
    return {
        "factors": [{"text": text, "kind": _KINDS[method]} for text, method in term.factors],
        "variables": list(term.variables),
        "linear_part": term.linear or None,
        "columns": list(term.columns),
        "products": None if term.coding is None else [_describe_product(*product) for product in term.coding],
        "levels": {text: list(levels) for text, levels in term.levels.items()},
        "transforms": {call: _describe_state(call, state) for call, state in term.state.items()},
    }


def term_from_description(description: Mapping[str, Any]) -> Term:
    products = description["products"]
    return Term(
        factors=tuple((factor["text"], _METHODS[factor["kind"]]) for factor in description["factors"]),
        variables=tuple(description["variables"]),
        linear=description["linear_part"] or "",
        columns=tuple(description["columns"]),
        coding=None if products is None else tuple(_read_product(product) for product in products),
        state={call: _read_state(call, state) for call, state in description["transforms"].items()},
        levels={text: list(levels) for text, levels in description["levels"].items()},
    )


def _describe_product(scale: float, factors: Iterable[tuple[str, bool]]) -> dict[str, Any]:
    return {"scale": scale, "factors": [{"text": text, "contrast": contrast} for text, contrast in factors]}


def _read_product(product: Mapping[str, Any]) -> Product:
    return product["scale"], tuple((factor["text"], factor["contrast"]) for factor in product["factors"])


def _describe_state(call: str, state: Mapping[str, Any]) -> dict[str, Any]:
    if call.startswith("poly(") and state.keys() == _RECURRENCE.keys():
        return {name: [float(value) for _, value in sorted(state[key].items())] for key, name in _RECURRENCE.items()}
    return dict(state)


def _read_state(call: str, state: Mapping[str, Any]) -> dict[str, Any]:
    if call.startswith("poly(") and state.keys() == set(_RECURRENCE.values()):
        return {key: dict(enumerate(state[name])) for key, name in _RECURRENCE.items()}
    return dict(state)
