"""The ``imputation`` of a model: the factors from which gaps are filled, and the normal model of their columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..design.imputation import Imputation
from ..design.markers import n_columns
from ..design.normal_models import NormalModel
from ..formulas.term import Term

_ARRAYS = ("mean", "scale", "covariance", "loadings", "uniqueness")


def describe_imputation(rule: Imputation, number: Callable[[Term], int | None]) -> dict[str, Any]:
    return {"terms": list(map(number, rule.factors)), **{name: getattr(rule.model, name) for name in _ARRAYS}}


def read_imputation(section: Mapping[str, Any], terms: Sequence[Term]) -> Imputation:
    factors = tuple(terms[number] for number in section["terms"])
    of_covariance = ("loadings", "uniqueness") if section["covariance"] is None else ("covariance",)
    arrays = {name: section[name] for name in ("mean", "scale", *of_covariance)}
    if not all(len(array) == n_columns(factors) and np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("its rule for missing values does not match its terms")
    return Imputation(factors, NormalModel(**arrays))
