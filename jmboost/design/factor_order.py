"""Find terms that rely on the order of a factor which has none, as ``I(stage >= 3)`` may.

Inside a formula a factor is ordered by its levels. That is meant for an ordered categorical. But the levels of an
unordered one are often arranged only to choose the reference, and those of plain text are in alphabetical order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._messages import ModelWarning, listing, warn
from .._types import FloatArray
from ..formulas.materializer import evaluate
from ..formulas.term import Term
from ..formulas.transforms import silent_extrapolation
from ..formulas.wording import in_formula, quote, shorten
from ..tables.source import Source
from ..tables.table import Rows, Table
from .encoding import Encoding
from .probes import training_inputs


@dataclass(frozen=True)
class _RecodedRows(Rows):
    """Rows in which a formula sees one factor in another form."""

    factor: str = field(kw_only=True)
    recode: Callable[[pd.Series], pd.Series] = field(kw_only=True)

    def series(self, name: str) -> pd.Series:
        return self.recode(super().series(name)) if name == self.factor else super().series(name)


def check_factor_order(encoding: Encoding, table: Table, source: Source) -> None:
    unordered = {name for name in encoding.schema.levels if _is_unordered(name, source)}
    running = set(map(id, encoding.running_terms))
    for term in encoding.terms:
        for name in term.variables if term.code else ():
            if name in unordered:
                _check(term, name, encoding, table, id(term) in running)


def _is_unordered(name: str, source: Source) -> bool:
    dtypes = [frame[name].dtype for frame in source.frames if name in frame.columns]
    return not any(isinstance(dtype, pd.CategoricalDtype) and dtype.ordered for dtype in dtypes)


def _check(term: Term, name: str, encoding: Encoding, table: Table, is_running: bool) -> None:
    """A term uses the order if it fails without one. Numbers have an order of their own, against which it is judged."""
    schema, levels = encoding.schema, encoding.schema.levels[name]
    inputs = training_inputs(term, schema, table, is_running)
    count = inputs.values.shape[1]
    time = inputs.column(schema.time) if schema.time in inputs.position else None

    def columns(recode: Callable[[pd.Series], pd.Series]) -> FloatArray:
        """Empty if the term cannot be evaluated."""
        rows = _RecodedRows(schema, pd.RangeIndex(count), inputs, np.arange(count), time, factor=name, recode=recode)
        try:
            with silent_extrapolation():
                return evaluate([term], rows, encoding.context)
        except ValueError:
            return np.empty(0)

    if columns(lambda factor: factor.cat.as_unordered()).size or not (fitted := columns(lambda factor: factor)).size:
        return
    fault = f"The term {quote(term.name)} needs an order of {quote(name)}, which is text or an unordered categorical."
    if any(isinstance(level, str) for level in levels):
        warn(
            f"{fault} Its levels are taken to rise as they are listed: {listing(levels, 8)}. Confirm that with "
            "ordered=True in pd.Categorical, or name the levels that are meant with .isin([...]).",
            ModelWarning,
        )
    elif not np.array_equal(fitted, columns(lambda factor: factor.cat.reorder_categories(sorted(levels)))):
        raise ValueError(
            f"{fault} Its levels are listed as {listing(levels)}, which is not the order of these numbers. Write "
            f"{in_formula(shorten(name, 40))}.astype(float) to compare the numbers, or give the column its order with "
            "ordered=True in pd.Categorical."
        )
