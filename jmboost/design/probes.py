"""Notice when a term no longer computes what it did.

A model holds the caller's functions, but not what those read in turn, such as a global constant; a file holds only
their names. So a probe keeps a term's columns on some inputs, and the term is evaluated on these again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import listing
from .._types import FloatArray
from ..formulas.factors import Context
from ..formulas.materializer import evaluate
from ..formulas.term import Term, names_used
from ..formulas.transforms import silent_extrapolation
from ..formulas.wording import quote
from ..tables.table import Block, Rows, Schema, Table

_ROUNDING = 1e-7  # far above what another platform changes, far below what matters to an estimate
_MOST_INPUTS = 1000
_MOST_ROWS_TO_SORT = 20_000


class Probe(NamedTuple):
    term: Term
    inputs: Block  # (variables, m), with factors as the positions of their levels
    columns: FloatArray  # (columns, m), what the term gave for them
    is_of_data: bool = False  # whether the inputs are training values, which no file may get


def changeable_names(term: Term, context: Mapping[str, Any]) -> list[str]:
    """The caller's objects in a term that could come to give other values: all but scalars, NumPy and pandas."""
    used = sorted(names_used([term]) & context.keys()) if context else []
    fixed = (Number, str, np.ufunc)
    objects = ((name, context[name]) for name in used)
    return [name for name, value in objects if not isinstance(value, fixed) and value is not np and value is not pd]


def training_inputs(term: Term, schema: Schema, table: Table, is_running: bool) -> Block:
    """Distinct values of a term's variables on the visits, and for a running term also between them."""
    by_visit = table.marker.only(term.variables).join(table.by_visit.only(term.variables))
    values = table.visits(schema, by_visit).values(term.variables)
    if is_running:
        at_risk = table.at_risk
        share = np.arange(1, len(at_risk) + 1) * np.sqrt(2) % 1  # evenly spread between 0 and 1
        for times in (at_risk.stop, at_risk.start + share * (at_risk.stop - at_risk.start)):
            values = np.hstack([values, table.rows(schema, at_risk.subject, times).values(term.variables)])
    complete = _thinned(values[:, ~np.isnan(values).any(axis=0)], _MOST_ROWS_TO_SORT)
    return Block(term.variables, _thinned(np.unique(complete, axis=1), _MOST_INPUTS))


def _thinned(values: FloatArray, most: int) -> FloatArray:
    count = values.shape[1]
    return values if count <= most else values[:, np.linspace(0, count - 1, most).astype(int)]


def probe_of(term: Term, inputs: Block, schema: Schema, context: Context) -> Probe | None:
    """The term on the inputs that it accepts; None if there are none."""

    def evaluated(some: Block) -> Probe | None:
        columns = columns_on(term, some, schema, context)
        return None if columns is None else Probe(term, some, columns)

    if probe := evaluated(inputs):
        return probe
    # Most terms that refuse some inputs are logarithms or roots, and this is far quicker than trying each input.
    positive = np.flatnonzero((inputs.values > 0).all(axis=0))
    if len(term.variables) == 1 and (probe := evaluated(inputs.take(positive))):
        return probe
    singly = (inputs.take(np.array([row])) for row in range(inputs.values.shape[1]))
    return evaluated(inputs.take(np.flatnonzero([evaluated(row) is not None for row in singly])))


def reproduces(probe: Probe, schema: Schema, context: Context) -> bool:
    found = columns_on(probe.term, probe.inputs, schema, context)
    if found is None or found.shape != probe.columns.shape:
        return False
    sizes = np.abs(probe.columns)
    tolerance = _ROUNDING * (sizes.max(axis=0) + np.median(sizes))  # by each input's columns, and by a typical one
    return bool((np.abs(found - probe.columns) <= tolerance).all())


def refuse_changed(probes: Iterable[Probe], schema: Schema, context: Context) -> None:
    for probe in probes:
        if not reproduces(probe, schema, context):
            raise ValueError(
                f"The term {quote(probe.term.name)} no longer gives the values that it gave when the model was made, "
                f"so results would be wrong. {listing(changeable_names(probe.term, context), 3)} has changed, or "
                "something that it reads, such as a global variable. Restore that, or make the model again. To vary "
                "a constant in a loop, pass it in the formula, as in f(age, cut): the model then keeps its value."
            )


def columns_on(
    term: Term, inputs: Block, schema: Schema, context: Context, make_rows: Callable[..., Rows] = Rows
) -> FloatArray | None:
    """None if the term refuses any of the inputs, or if there is none."""
    count = inputs.values.shape[1]
    time = inputs.column(schema.time) if schema.time in inputs.position else None
    rows = make_rows(schema, pd.RangeIndex(count), inputs, np.arange(count), time)
    try:
        with silent_extrapolation():
            return evaluate([term], rows, context) if count else None
    except ValueError:
        return None
