"""What the names in a formula's code stand for: a column, an object of the caller's, or a transform."""

from __future__ import annotations

import builtins
from collections.abc import Hashable, Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .expression import Expression
from .transforms import is_from_patsy
from .wording import quote, refuse_unknown, shorten

# Read as a value, any other name of formulaic's or Python's, such as scale or id, is far more likely a missing column.
_KNOWN_VALUES = ("np", "contr", "bool", "float", "int", "object", "str")
_COPIED = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)
_FROM_R = {
    "strata": "Give the column as strata='...' instead.",
    "cbind": "A binary marker has one 0 or 1 per row; several markers are written as a + b ~ terms.",
    "factor": "Write C() for a factor.",
}


class Scope:
    """The names of one model. ``context`` collects those of the caller's objects that its formulas use."""

    def __init__(self, columns: Iterable[Hashable], namespace: Mapping[str, Any], n_rows: int) -> None:
        self.columns = dict.fromkeys(columns)  # an ordered set
        self.namespace = namespace
        self.n_rows = n_rows
        self.context: dict[str, Any] = {}

    def columns_in(self, code: str, role: str) -> list[str]:
        """The columns that a factor's code reads. It needs at least one, and its other names must be defined."""
        expression, where = Expression.parse(code), f"the {role} formula"
        read = expression.read()
        for name in read:
            if name not in self.columns and not self._is_value(name):
                refuse_unknown(name, self.columns, where)
        for module in expression.modules():
            self._take_from_caller(module.id, is_called=False)
        if self.columns.keys().isdisjoint(read):
            if constants := [name for name in read if name not in ("np", "pd")]:
                refuse_unknown(constants[0], self.columns, where)
            raise ValueError(f"In {where}, {quote(code)} reads no column, so it is the same on every row. Remove it.")
        for name in expression.called():
            if not self._is_function(name):
                hint = _FROM_R.get(name, "")
                raise ValueError(f"The {role} formula calls {shorten(name)}(), which is not defined. {hint}".strip())
        return [name for name in read if name in self.columns]

    def _is_value(self, name: str) -> bool:
        is_contrast = isinstance(TRANSFORMS.get(name), type)  # as in C(x, Sum)
        return self._take_from_caller(name, is_called=False) or name in _KNOWN_VALUES or is_contrast

    def _is_function(self, name: str) -> bool:
        if name == "ps":  # the parser expands ps() itself, so the caller cannot replace it
            return True
        is_built_in = name == "ns" or name in TRANSFORMS or hasattr(builtins, name)
        return self._take_from_caller(name, is_called=True) or is_built_in

    def _take_from_caller(self, name: str, is_called: bool) -> bool:
        """Keep the caller's object of this name, if there is one that can serve."""
        if name not in self.namespace or self.namespace[name] is TRANSFORMS.get(name, ...):
            return False
        value = self.namespace[name]
        if name in TRANSFORMS and is_from_patsy(value):  # imported for statsmodels; formulaic has the same by that name
            return False
        can_serve = callable(value) if is_called else not self._has_a_value_per_row(value)
        if can_serve:
            # A copy, so that a later change to the caller's list cannot change the model.
            self.context[name] = deepcopy(value) if isinstance(value, _COPIED) else value
        return can_serve

    def _has_a_value_per_row(self, value: Any) -> bool:
        """Such a vector is no column: it could not be sorted with the rows, or follow the model to new data."""
        try:
            return (hasattr(value, "shape") or isinstance(value, list)) and len(value) == self.n_rows
        except TypeError:  # a NumPy scalar has a shape but no length
            return False
