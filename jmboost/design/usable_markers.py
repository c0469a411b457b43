"""Learn the markers' left sides, and find the markers that cannot be modelled."""

from __future__ import annotations

import ast
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from .._messages import ModelWarning, listing, warn
from .._types import FloatArray, IndexArray, Level
from ..formulas.expression import Expression
from ..formulas.materializer import evaluate, learn
from ..formulas.term import Term, variables_of
from ..formulas.wording import quote
from ..tables.advice.other_values import other_values_message
from ..tables.advice.two_spellings import composed
from ..tables.collapsing import nearest_whole
from ..tables.columns import without_decimal_point
from ..tables.table import Rows, Schema, Table
from .encoding import Encoding
from .markers import MarkerModel
from .parsing import ParsedModel
from .specification import Context

_CONDITION = re.compile(r"[=!]=|\.(isin|eq|ne)\(")

_Fault = Literal[
    "without a value",
    "never measured twice in a subject",
    "censored everywhere",
    "constant",
    "with too few values",
    "measured at one time only",
    "constant within every subject",
]
# These faults remove a marker only from a wide model. In any other it stays, and the fit says what it cannot estimate.
_LEFT_TO_THE_FIT = ("with too few values", "measured at one time only", "constant within every subject")
MOST_LEVELS = 50  # of an ordinal marker
_LEAST_VALUES = 7  # one more than a marker's usual parameters: an intercept, a trend and four variance components


def usable_markers(model: ParsedModel, table: Table, schema: Schema, context: Context) -> tuple[ParsedModel, Table]:
    """The model with learned left sides, and its table. A wide model loses its useless markers; others refuse them."""
    kept, faults = [], defaultdict(list)
    is_used = np.zeros(len(table.time), dtype=bool)
    for marker in model.markers:
        covariates = variables_of(marker.visit_terms) if table.by_visit.names else []
        is_measured = table.measured(marker.response.variables, covariates)
        learned, fault = _examine(marker, table, schema, np.flatnonzero(is_measured), context)
        if fault is None or (fault in _LEFT_TO_THE_FIT and not model.is_wide):
            kept.append(learned)
            is_used |= is_measured
        elif model.is_wide:
            faults[fault].append(marker.name)
        else:
            raise ValueError(_refusal(marker, fault, table, schema, model.by_marker))
    if faults:
        reasons = "; ".join(f"{len(names)} {fault} ({listing(names, 4)})" for fault, names in faults.items())
        if not kept:
            raise ValueError(f"No marker is left to model: {reasons}.")
        warn(f"Left out {len(model.markers) - len(kept)} of {len(model.markers)} markers: {reasons}.")
        names = [*variables_of(marker.response for marker in kept), *(marker.recording.column for marker in kept)]
        columns = table.marker.only(dict.fromkeys(names))
        table = replace(table, marker=columns).keep_visits(np.flatnonzero(is_used))
    return replace(model, markers=tuple(kept)), table


def _examine(
    marker: MarkerModel, table: Table, schema: Schema, visits: IndexArray, context: Context
) -> tuple[MarkerModel, _Fault | None]:
    """A marker that is measured on these visits, with its left side learned; and what makes it useless, if anything."""
    if not len(visits):
        return marker, "without a value"
    is_repeat = np.diff(table.subject[visits]) == 0
    if not is_repeat.any():
        return marker, "never measured twice in a subject"
    if marker.recording.has_limits and table.marker.column(marker.recording.column)[visits].all():
        return marker, "censored everywhere"
    rows = table.visits(schema, table.marker.only(marker.response.variables)).take(visits)
    marker = replace(marker, response=_learned_response(marker, rows, context))
    values = evaluate([marker.response], rows, context).ravel()
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        return marker, "constant"
    if marker.family.has_levels:
        marker = _with_levels(marker, values, schema)
    if marker.response.code and np.isin(values, (0, 1)).all():
        _question_comparison(marker, table, rows, values)
    if len(visits) < _LEAST_VALUES:
        return marker, "with too few values"
    if len(marker.random) > 1 and not np.ptp(table.time[visits]):
        return marker, "measured at one time only"
    return marker, None if np.diff(values)[is_repeat].any() else "constant within every subject"


def _learned_response(marker: MarkerModel, rows: Rows, context: Context) -> Term:
    if marker.family.has_levels and marker.response.is_column:  # of a categorical, this gives the codes
        return replace(marker.response, columns=(marker.response.name,))
    learned = learn([marker.response], rows, context)
    if len(learned) != 1 or not learned[0].is_one_number:
        raise ValueError(
            f"The marker {quote(marker.name)} must be one numeric column. For a binary marker, write a comparison on "
            "the left, as in \"x == 'yes' ~ 1\"."
        )
    return learned[0]


def _with_levels(marker: MarkerModel, values: FloatArray, schema: Schema) -> MarkerModel:
    """An ordinal marker with the levels that occur among its values."""
    codes = np.unique(nearest_whole(values))
    if len(fractions := codes[codes != np.round(codes)]):
        raise ValueError(
            f"The ordinal marker {quote(marker.name)} must hold whole numbers or be an ordered categorical, but it has "
            f"{listing(fractions.tolist())}. If these are its levels, use pd.Categorical(..., ordered=True)."
        )
    if len(codes) > MOST_LEVELS:
        raise ValueError(
            f"The ordinal marker {quote(marker.name)} has {len(codes)} levels, and the limit is {MOST_LEVELS}. Merge "
            "levels, or use another family."
        )
    names = schema.levels.get(marker.response.name) if marker.response.is_column else None
    levels = [code if names is None else names[code] for code in map(int, codes)]
    return replace(marker, family=marker.family.with_levels(levels, codes.tolist()))


def _question_comparison(marker: MarkerModel, table: Table, rows: Rows, values: FloatArray) -> None:
    """Warn if a left side that gives the 0s and 1s ``values`` on these rows seems to misjudge one of its columns."""
    schema, named = rows.schema, _constants(marker.response)
    if mismatch := _mismatch(marker.response, table, schema):
        warn(f"A comparison in the marker {quote(marker.name)} has the same result on all rows.{mismatch}")
    for name in (name for name in marker.response.variables if name != schema.time):
        (codes,) = rows.values([name])
        if message := other_values_message(name, codes, schema.levels.get(name), values == 1, named, "marker"):
            warn(f"The marker {quote(marker.name)} {message}", ModelWarning)


def question_conditions(encoding: Encoding, table: Table) -> None:
    """Warn if a condition such as ``I(smoker == 'yes')`` seems to misjudge some values of its column."""
    schema, responses = encoding.schema, {id(marker.response) for marker in encoding.markers}
    for term in encoding.terms:
        is_candidate = term.code and len(term.variables) == len(term.columns) == 1 and id(term) not in responses
        if not is_candidate or not _CONDITION.search(term.name) or (name := term.variables[0]) == schema.time:
            continue
        rows = table.rows(schema, table.intervals.subject, table.intervals.stop)
        if name in table.by_visit.position:
            rows = table.visits(schema)
        rows = rows.take(np.flatnonzero(~np.isnan(rows.values([name])[0])))
        (values,), (codes,) = encoding.evaluate([term], rows), rows.values([name])
        if np.isin(values, (0, 1)).all():
            levels, named = schema.levels.get(name), _constants(term)
            if message := other_values_message(name, codes, levels, values == 1, named, "covariate"):
                warn(f"The term {quote(term.name)} {message}", ModelWarning)


def _constants(term: Term) -> list[object]:
    return [node.value for text in term.code for node in Expression.parse(text).nodes if isinstance(node, ast.Constant)]


def _compared_texts(term: Term) -> Iterator[tuple[str, str]]:
    """The pairs (name, text) of comparisons such as ``h == 'yes'``."""
    for expression in map(Expression.parse, term.code):
        for node in expression.nodes:
            match node:
                case ast.Compare(left=ast.Name() as column, comparators=[ast.Constant(value=str(text))]):
                    yield expression.name(column), text


def _held(name: str, table: Table, schema: Schema) -> list[Level]:
    """The distinct values of a column."""
    if name in schema.levels:
        return schema.levels[name]
    found = np.unique(table.known_values(name)).tolist()
    return list(map(bool if name in schema.booleans else without_decimal_point, found))


def _mismatch(response: Term, table: Table, schema: Schema) -> str:
    """The evidence and the remedy if a column is compared with text that it only seems to hold; otherwise ""."""
    for name, text in _compared_texts(response):
        if name not in table.marker.position:
            continue
        held = _held(name, table, schema)
        if not any(isinstance(value, str) for value in held):
            return f" Column {quote(name)} holds {listing(held)}, and no text: compare it without quotes."
        if text not in held and (alike := [value for value in held if composed(value) == composed(text)]):
            return f" Column {quote(name)} holds {quote(text)} in another Unicode form: write {alike[0]!a}."
    return ""


def _refusal(marker: MarkerModel, fault: _Fault, table: Table, schema: Schema, by_marker: bool) -> str:
    name, response = marker.name, marker.response
    if fault == "censored everywhere":
        return (
            f"Every value of the marker {quote(name)} is a limit by {marker.recording.column}, so there is nothing to "
            "model. The expression must hold only in the rows whose value was not measured."
        )
    if fault == "constant":
        columns = [column for column in response.variables if response.code and column != schema.time]
        held = "".join(
            f" Column {quote(column)} holds {listing(_held(column, table, schema))}." for column in columns[:2]
        )
        evidence = _mismatch(response, table, schema) or held
        return f"The marker {quote(name)} is constant, so there is nothing to model.{evidence}"
    if not by_marker:
        return (
            f"No subject has two visits with a marker value. Give one row per visit, and check that {quote(schema.id)} "
            "identifies the subject."
        )
    if fault == "without a value":
        return f"The marker {quote(name)} has no value on any visit that has its covariates. Remove it."
    return (
        f"No subject has two visits with a value of the marker {quote(name)}. Remove it, or put it in survival as a "
        f"covariate, and check that {quote(schema.id)} identifies the subject."
    )
