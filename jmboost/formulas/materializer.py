"""Learn each term's encoding from the training rows, and replay it on any rows.

The encoding is plain data, term by term, so a saved model needs no pickle. A call of formulaic takes milliseconds
however few the rows, so the terms that wide models and predictions are made of do without it: numeric columns, plain
factors, code that gives one numeric column, and their products.

If rows have gaps, each factor is learned from the rows that have it. In the others it takes their expected values.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NoReturn

import numpy as np
from formulaic import ModelMatrix, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from pandas import DataFrame, Interval, RangeIndex, Series
from pandas.api.types import is_numeric_dtype

from .._messages import listing
from .._types import FloatArray, IndexArray
from .comparisons import check_numbers_as_text
from .expression import Expression
from .factors import (
    Context,
    FactorValues,
    UndefinedTermError,
    UnknownStateError,
    evaluation_error,
    learn_factors,
    replay_factors,
    single_factor,
    unknown_levels_error,
)
from .gaps import has_value
from .term import INTERCEPT, RowsLike, Term, names_used
from .transforms import values_outside
from .wording import quote, shorten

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
                complete = _complete_rows(term, rows)
                if _infinite_variables(term, complete):
                    _replay(term, complete, context)  # refuses the term if it is infinite too
                _check_rows_are_independent(term, complete, context)
                learned[term.factors] = term
    return tuple(learned[term.factors] for term in terms if term.factors in learned)


def _learn_together(terms: Sequence[Term], rows: RowsLike, context: Context, nodes: int) -> list[Term]:
    """The terms with their states, and with contrasts that leave out what the earlier terms span."""
    factors: FactorValues = {}
    with_state = []
    for term in terms:
        for text in term.code:
            check_numbers_as_text(term, text, rows)
        learn_term = learn_factors if has_value(term, rows).all() else _learn_around_gaps
        values, state = learn_term(term, rows, context)
        factors.update(values)
        with_state.append(replace(term, state=state))
    if len(terms) == 1 and len(terms[0].factors) == 1 and _is_one_column(factors.get(terms[0].name), rows):
        name = terms[0].name
        return [replace(with_state[0], columns=(name,), coding=((1, ((name, False),)),))]
    _check_width(terms, factors, rows, nodes)
    spec = _materialise([_formulaic(term) for term in terms], with_state, factors, rows).model_spec
    return [_with_coding(term, structure, spec) for term, structure in zip(with_state, spec.structure, strict=True)]


def _complete_rows(term: Term, rows: RowsLike) -> RowsLike:
    is_complete = has_value(term, rows)
    if is_complete.all():
        return rows
    if not is_complete.any():
        raise ValueError(f"The term {quote(term.name)} is missing on every row that needs it. Remove it.")
    return rows.take(np.flatnonzero(is_complete))


def _learn_around_gaps(term: Term, rows: RowsLike, context: Context) -> tuple[FactorValues, dict[str, Any]]:
    """As ``learn_factors``. The values only decide the coding, so a factor's complete rows are repeated for them."""
    values: FactorValues = {}
    state: dict[str, Any] = {}
    for factor in (single_factor(term, factor) for factor in term.factors):
        complete = _complete_rows(factor, rows)
        learned = replace(factor, state=learn_factors(factor, complete, context)[1])
        values.update(replay_factors(learned, complete.take(np.arange(len(rows)) % len(complete)), context))
        state.update(learned.state)
    return values, state


def _check_width(terms: Sequence[Term], factors: FactorValues, rows: RowsLike, nodes: int) -> None:
    """Refuse terms of so many columns that they would not fit in memory."""
    widths = [prod(_count_columns(factors[text]) for text, _ in term.factors if text in factors) for term in terms]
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
    has_gaps = rows.expected and not has_value(term, rows).all()
    values = (_products_of_filled if has_gaps else _products)(term, rows, context)
    if len(values) != len(term.columns):
        raise UnknownStateError(term.name)
    if not np.isfinite(values).all():
        _refuse_undefined(term, rows, np.flatnonzero(~np.isfinite(values).all(axis=0)))
    return values


def evaluate(terms: Sequence[Term], rows: RowsLike, context: Context) -> FloatArray:
    """The columns of learned terms, (columns, rows). The intercept is a column of ones."""
    edges = np.cumsum([0] + [len(term.columns) for term in terms])
    numeric = [j for j, term in enumerate(terms) if term.coding is None and term.factors]
    values = rows.values([terms[j].columns[0] for j in numeric])
    for row in np.flatnonzero(np.isnan(values).any(axis=1)) if rows.expected else ():
        is_gap = np.isnan(values[row])
        values[row, is_gap] = _expected(terms[numeric[row]], rows)[0, rows.subject[is_gap]]
    if len(numeric) == len(terms):
        return values
    out = np.ones((edges[-1], len(rows)))
    out[edges[numeric]] = values
    for j, term in enumerate(terms):
        if term.coding is not None and len(rows):
            out[edges[j] : edges[j + 1]] = _replay(term, rows, context)
    return out


def coded_factors(term: Term) -> dict[tuple[str, bool], Term]:
    """The factors that a learned term multiplies, by their text and whether they are coded by contrasts.

    Each is a term of its own. Unless it is the term itself, it has no ``columns`` yet.
    """
    if term.coding is None:
        return {(term.name, False): term} if term.factors else {}
    if len(term.factors) == len(term.coding) == len(term.coding[0][1]) == term.coding[0][0] == 1:
        return {term.coding[0][1][0]: term}
    methods = dict(term.factors)
    return {
        member: replace(single_factor(term, (member[0], methods[member[0]])), coding=((1, (member,)),))
        for _, members in term.coding
        for member in members
    }


def with_columns(factor: Term, rows: RowsLike, context: Context) -> Term:
    """One of the ``coded_factors``, with numbers for the labels of its columns."""
    count = len(_products(factor, _complete_rows(factor, rows), context))
    return replace(factor, columns=tuple(f"{factor.name}[{j}]" for j in range(count)))


def factor_key(factor: Term) -> str:
    """The same for those of the ``coded_factors`` of any terms that have the same columns."""
    is_contrast = factor.coding is not None and factor.coding[0][1][0][1]
    if not (is_contrast or factor.state or factor.levels):
        return factor.name
    learned = [is_contrast, sorted(factor.state.items()), list(factor.levels.values())]
    return factor.name + json.dumps(learned, default=lambda value: getattr(value, "tolist", value.__repr__)())


def _expected(factor: Term, rows: RowsLike) -> FloatArray:
    """A factor's columns for all subjects, (columns, n)."""
    if (expected := rows.expected.get(factor_key(factor))) is None:
        raise UndefinedTermError(f"{quote(factor.name)} has gaps that the model cannot fill. Give its values.")
    return expected


def _products(term: Term, rows: RowsLike, context: Context) -> FloatArray:
    factors = replay_factors(term, rows, context) if term.code else {}
    return _apply_coding(term, lambda text, is_contrast: _factor_columns(term, text, is_contrast, factors, rows), rows)


def _products_of_filled(term: Term, rows: RowsLike, context: Context) -> FloatArray:
    factors = coded_factors(term)

    def filled(text: str, is_contrast: bool) -> FloatArray:
        factor = factors[text, is_contrast]
        is_known = has_value(factor, rows)
        if is_known.all():
            return _products(factor, rows, context)
        columns = _expected(factor, rows)[:, rows.subject]
        if is_known.any():
            columns[:, is_known] = _products(factor, rows.take(np.flatnonzero(is_known)), context)
        return columns

    return _apply_coding(term, filled, rows)


def _apply_coding(term: Term, columns_of: Callable[[str, bool], FloatArray], rows: RowsLike) -> FloatArray:
    """A learned term's contrasts and products, (columns, rows). The first factor's columns run fastest."""
    blocks = []
    for scale, members in term.coding or ():
        block = np.full((1, len(rows)), float(scale))
        for text, is_contrast in members:
            columns = columns_of(text, is_contrast)
            with np.errstate(invalid="ignore", over="ignore"):
                block = (columns[:, None] * block).reshape(-1, len(rows))
        blocks.append(block)
    return blocks[0] if len(blocks) == 1 else np.vstack(blocks)


def _factor_columns(term: Term, text: str, is_contrast: bool, factors: FactorValues, rows: RowsLike) -> FloatArray:
    """One factor of a term, (columns, rows). A call of formulaic takes milliseconds, so simple ones do without it."""
    levels = term.levels.get(text)
    is_column = (text, "lookup") in term.factors
    if is_column and levels == rows.schema.levels.get(text):
        codes = rows.values([text])
        return codes if levels is None else codes == np.arange(is_contrast, len(levels))[:, None]
    values = rows.series(text) if is_column else factors[text]
    if levels is None and _is_one_column(values, rows):
        return np.asarray(values)[None]
    if levels is not None and (unknown := values_outside(values, levels)):
        raise unknown_levels_error(term, unknown)

    # After an intercept, which is then left out, formulaic codes a factor by its contrasts.
    products = [_formulaic(INTERCEPT)] * is_contrast + [FormulaicTerm([Factor(text, eval_method="lookup")])]
    encoders = {} if levels is None else {text: (Factor.Kind.CATEGORICAL, {"categories": list(levels)})}
    matrix = _materialise(products, [term], {text: values}, rows, encoder_state=encoders)
    if levels is None and _levels(term, matrix.model_spec):
        raise UnknownStateError(term.name)
    return np.asarray(matrix, dtype=float).T[int(is_contrast) :]


def _is_one_column(values: object, rows: RowsLike) -> bool:
    """Whether the values of a factor need no coding, as those of np.log(x) do not."""
    return type(values) is np.ndarray and values.shape == (len(rows),) and values.dtype == float


def _count_columns(values: Any) -> int:
    """The number of columns that the values of a factor will take, with one for each level."""
    is_marked = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None) is Factor.Kind.CATEGORICAL
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        return len(values)
    if np.ndim(values) != 1:
        return int(np.prod(np.shape(values)[1:]))
    series = Series(values)
    return 1 if is_numeric_dtype(series) and not is_marked else int(series.nunique())


def _formulaic(term: Term) -> FormulaicTerm:
    """The term for formulaic, which looks up the values of each factor under its text."""
    if not term.factors:
        return FormulaicTerm([Factor("(1)", eval_method="literal")])  # in brackets, as a column may be named 1
    return FormulaicTerm(
        Factor(text, eval_method="literal" if method == "literal" else "lookup") for text, method in term.factors
    )


def _materialise(
    products: Sequence[FormulaicTerm], terms: Sequence[Term], factors: FactorValues, rows: RowsLike, **encoding: Any
) -> ModelMatrix:
    """formulaic's model matrix of some products of factors. A failure is laid to one of the ``terms``."""
    spec = ModelSpec(SimpleFormula(products, _ordering="none"), output="numpy", **encoding)
    undefined: set[int] = set()
    failure: Exception | None = None
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(DataFrame(index=RangeIndex(len(rows))), context=factors, drop_rows=undefined)
        if not undefined:
            return matrix
    except Exception as error:
        failure = error
    for term in terms if len(terms) > 1 else ():
        _materialise([_formulaic(term)], [term], factors, rows)  # raises with the name of the term at fault
    if failure is None or undefined:
        _refuse_undefined(terms[-1], rows, np.array(sorted(undefined)))
    raise evaluation_error(terms[-1], failure) from failure


def _refuse_undefined(term: Term, rows: RowsLike, where: IndexArray) -> NoReturn:
    fault = f"The term {quote(term.name)} is infinite or undefined for {shorten(rows.describe(where), 200)}"
    if infinite := _infinite_variables(term, rows.take(where)):
        raise UndefinedTermError(
            f"{fault}, where {listing(infinite, 2)} is infinite. Such a column can stand only where the term stays "
            "finite, as in I(time > switch) or np.maximum(time - switch, 0); 0 times infinity is undefined."
        )
    raise UndefinedTermError(
        f"{fault}, as is the log of 0 or a value outside all bins. Change the transform, or set those values to "
        "missing."
    )


def _infinite_variables(term: Term, rows: RowsLike) -> list[str]:
    return [name for name in term.variables if np.isinf(rows.values([name])).any()]


def _with_coding(term: Term, structure: Any, spec: ModelSpec) -> Term:
    coding = tuple(
        (scoped.scale, tuple((factor.factor.expr, factor.reduced) for factor in scoped.factors))
        for scoped in structure.scoped_terms
    )
    return replace(term, columns=tuple(structure.columns), coding=coding, levels=_levels(term, spec))


def _levels(term: Term, spec: ModelSpec) -> dict[str, list[Any]]:
    """The levels with which formulaic coded each of the term's categorical factors."""
    encoders = {text: spec.encoder_state.get(text, (None, {}))[1] for text, _ in term.factors}
    return {
        text: [_plain_level(level) for level in encoder["categories"]]
        for text, encoder in encoders.items()
        if "categories" in encoder
    }


def _plain_level(level: object) -> object:
    """A level as a Python number or string, or as an interval of pd.cut()."""
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, (str, int, float, Interval)) else str(level)
