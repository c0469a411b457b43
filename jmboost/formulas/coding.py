"""Turn the values of a term's factors into its columns: contrasts, products and labels. formulaic does that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from formulaic import ModelMatrix, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from pandas import DataFrame, Interval, RangeIndex, Series
from pandas.api.types import is_numeric_dtype

from .._messages import listing
from .._types import FloatArray, IndexArray
from .factors import FactorValues, UndefinedTermError, UnknownStateError, evaluation_error, unknown_levels_error
from .term import INTERCEPT, RowsLike, Term
from .transforms import values_outside
from .wording import quote, shorten


def learn_coding(terms: Sequence[Term], factors: FactorValues, rows: RowsLike) -> list[Term]:
    """The terms with their labels and levels, and with contrasts that leave out what the earlier terms span."""
    spec = _materialise([_formulaic(term) for term in terms], terms, factors, rows).model_spec
    return [_with_coding(term, structure, spec) for term, structure in zip(terms, spec.structure, strict=True)]


def apply_coding(term: Term, factors: FactorValues, rows: RowsLike) -> FloatArray:
    """A learned term's contrasts and products, (columns, rows). The first factor's columns run fastest.

    ``factors`` needs the values of the term's code; plain columns are read from the rows.
    """
    blocks = []
    for scale, members in term.coding or ():
        block = np.full((1, len(rows)), float(scale))
        for text, is_contrast in members:
            columns = _factor_columns(term, text, is_contrast, factors, rows)
            with np.errstate(invalid="ignore", over="ignore"):
                block = (columns[:, None] * block).reshape(-1, len(rows))
        blocks.append(block)
    if sum(map(len, blocks)) != len(term.columns):
        raise UnknownStateError(term.name)
    return blocks[0] if len(blocks) == 1 else np.vstack(blocks)


def _factor_columns(term: Term, text: str, is_contrast: bool, factors: FactorValues, rows: RowsLike) -> FloatArray:
    """One factor of a term, (columns, rows). A call of formulaic takes milliseconds, so simple ones do without it."""
    levels = term.levels.get(text)
    is_column = (text, "lookup") in term.factors
    if is_column and levels == rows.schema.levels.get(text):
        codes = rows.values([text])
        return codes if levels is None else codes == np.arange(is_contrast, len(levels))[:, None]
    values = rows.series(text) if is_column else factors[text]
    if levels is None and is_one_column(values, rows):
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


def is_one_column(values: object, rows: RowsLike) -> bool:
    """Whether the values of a factor need no coding, as those of np.log(x) do not."""
    return type(values) is np.ndarray and values.shape == (len(rows),) and values.dtype == float


def count_columns(values: Any) -> int:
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
        refuse_undefined(terms[-1], rows, np.array(sorted(undefined)))
    raise evaluation_error(terms[-1], failure) from failure


def refuse_undefined(term: Term, rows: RowsLike, where: IndexArray) -> NoReturn:
    fault = f"The term {quote(term.name)} is infinite or undefined for {shorten(rows.describe(where), 200)}"
    if infinite := infinite_variables(term, rows.take(where)):
        raise UndefinedTermError(
            f"{fault}, where {listing(infinite, 2)} is infinite. Such a column can stand only where the term stays "
            "finite, as in I(time > switch) or np.maximum(time - switch, 0); 0 times infinity is undefined."
        )
    raise UndefinedTermError(
        f"{fault}, as is the log of 0 or a value outside all bins. Change the transform, or set those values to "
        "missing."
    )


def infinite_variables(term: Term, rows: RowsLike) -> list[str]:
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
