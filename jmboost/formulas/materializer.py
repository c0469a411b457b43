"""Learn each term's encoding from the training rows, and replay it on any rows.

The encoding is plain data, term by term, so a saved model needs no pickle. A call of formulaic takes milliseconds
however few the rows, so the terms that wide models and predictions are made of do without it: numeric columns, plain
factors, code that gives one numeric column, and their products.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from .._types import FloatArray
from .coding import apply_coding, count_columns, infinite_variables, is_one_column, learn_coding, refuse_undefined
from .comparisons import check_numbers_as_text
from .expression import Expression
from .factors import Context, FactorValues, learn_factors, replay_factors
from .term import RowsLike, Term, names_used
from .wording import quote

MAX_DESIGN_VALUES = 1_000_000_000


def check_design_size(values: float, advice: str) -> None:
    if values > MAX_DESIGN_VALUES:
        raise ValueError(
            f"The design would take {8 * values / 1e9:.0f} GB of memory, and the limit is "
            f"{8 * MAX_DESIGN_VALUES / 1e9:.0f} GB. {advice}"
        )


def learn(
    terms: Sequence[Term], rows: RowsLike, context: Context, implied: Sequence[Term] = (), nodes: int = 0
) -> tuple[Term, ...]:
    """The terms with their encodings. Factors are coded as if the terms ``implied`` came first.

    A term without columns, such as a factor of one level, is left out. For the limit on memory, a term in time counts
    with ``nodes`` further values of each column.
    """
    levels, every = rows.schema.levels, [*implied, *terms]
    uses = Counter(factor for term in every for factor in term.factors)

    def is_plain(term: Term) -> bool:
        return not term.factors or (term.is_column and term.variables[0] not in levels)

    learned = {term.factors: replace(term, columns=(term.name,)) for term in terms if is_plain(term)}
    if len(learned) < len(terms):
        # Only the plain terms that share a factor with another term bear on its coding.
        coded = [term for term in every if not is_plain(term) or not term.factors or uses[term.factors[0]] > 1]
        for term in _learn_together(coded, rows, context, nodes):
            if not is_plain(term) and term.columns:
                if infinite_variables(term, rows):
                    _replay(term, rows, context)  # refuses the term if it is infinite too
                _check_rows_are_independent(term, rows, context)
                learned[term.factors] = term
    return tuple(learned[term.factors] for term in terms if term.factors in learned)


def _learn_together(terms: Sequence[Term], rows: RowsLike, context: Context, nodes: int) -> list[Term]:
    """The terms with their states, and with contrasts that leave out what the earlier terms span."""
    factors: FactorValues = {}
    with_state = []
    for term in terms:
        for text in term.code:
            check_numbers_as_text(term, text, rows)
        values, state = learn_factors(term, rows, context)
        factors.update(values)
        with_state.append(replace(term, state=state))
    if len(terms) == 1 and len(terms[0].factors) == 1 and is_one_column(factors.get(terms[0].name), rows):
        name = terms[0].name
        return [replace(with_state[0], columns=(name,), coding=((1, ((name, False),)),))]
    _check_width(terms, factors, rows, nodes)
    return learn_coding(with_state, factors, rows)


def _check_width(terms: Sequence[Term], factors: FactorValues, rows: RowsLike, nodes: int) -> None:
    """Refuse terms of so many columns that they would not fit in memory."""
    widths = [prod(count_columns(factors[text]) for text, _ in term.factors if text in factors) for term in terms]
    sizes = [
        width * (len(rows) + nodes * (rows.schema.time in term.variables))
        for term, width in zip(terms, widths, strict=True)
    ]
    largest = sizes.index(max(sizes))
    advice = f"Is {quote(terms[largest].name)}, with {widths[largest]} columns, meant as a factor?"
    check_design_size(sum(sizes), advice)


def _check_rows_are_independent(term: Term, rows: RowsLike, context: Context) -> None:
    """Refuse a term whose value in one row depends on the others."""
    is_callers = bool(context) and not names_used([term]).isdisjoint(context)
    if not is_callers and all(Expression.parse(text).is_elementwise() for text in term.code):
        return
    values = _replay(term, rows, context)
    # A row by itself is its own mean, median and maximum, so the extreme rows give such a term away.
    extremes = np.union1d(values[[0, -1]].argmin(axis=1), values[[0, -1]].argmax(axis=1))
    try:
        alone = np.hstack([_replay(term, rows.take(row), context) for row in extremes[:, None]])
        same = np.allclose(alone, values[:, extremes], rtol=1e-8, atol=1e-10 * np.abs(values).max())
    except ValueError:
        same = False
    if not same:
        raise ValueError(
            f"The term {quote(term.name)} depends on other rows than its own, as x - x.mean() does, so it would change "
            "on new data. Use center() or scale(), or compute it as a column first."
        )


def _replay(term: Term, rows: RowsLike, context: Context) -> FloatArray:
    """The columns of one learned term, (columns, rows)."""
    values = apply_coding(term, replay_factors(term, rows, context) if term.code else {}, rows)
    if not np.isfinite(values).all():
        refuse_undefined(term, rows, np.flatnonzero(~np.isfinite(values).all(axis=0)))
    return values


def evaluate(terms: Sequence[Term], rows: RowsLike, context: Context) -> FloatArray:
    """The columns of learned terms, (columns, rows). The intercept is a column of ones."""
    edges = np.cumsum([0] + [len(term.columns) for term in terms])
    numeric = [j for j, term in enumerate(terms) if term.coding is None and term.factors]
    values = rows.values([terms[j].columns[0] for j in numeric])
    if len(numeric) == len(terms):
        return values
    out = np.ones((edges[-1], len(rows)))
    out[edges[numeric]] = values
    for j, term in enumerate(terms):
        if term.coding is not None and len(rows):
            out[edges[j] : edges[j + 1]] = _replay(term, rows, context)
    return out
