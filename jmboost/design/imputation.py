"""The rule of ``missing="impute"``: a gap gets its expectation given the subject's other covariates.

What is filled is not the user's column but each factor that reads it: the dummies of ``stage``, or the values of
``np.log(chol)``. A term is then the product of its filled factors. There are n subjects and p such columns in all.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._types import FloatArray, Mask
from ..formulas.factors import Context, UndefinedTermError
from ..formulas.gaps import has_value, needed_by, needed_in
from ..formulas.materializer import coded_factors, evaluate, factor_key, with_columns
from ..formulas.term import Term, variables_of
from ..formulas.transforms import silent_extrapolation
from ..selection.parallel import one_thread
from ..tables.table import Block, Rows, Schema, Table
from .markers import MarkerModel
from .normal_models import NormalModel

FEWEST_SUBJECTS = 3  # on whom any number of the rule rests, so that a file shows no subject's values


def fillable_columns(terms: Iterable[Term], markers: Sequence[MarkerModel]) -> dict[str, set[str]]:
    """Each column that the terms need, with those that must be subject-level for its gaps to be filled.

    These are the columns of the factors that need it. An offset is an exposure, and is never filled.
    """
    read_with: dict[str, set[str]] = defaultdict(set)
    for term in terms:
        for factor in term.factors:
            for name in needed_in(term, factor):
                read_with[name].update(term.variables_in(factor))
    in_offsets = set(variables_of(marker.offset for marker in markers if marker.offset))
    return {name: others for name, others in read_with.items() if name not in in_offsets}


def count_filled(terms: Iterable[Term], table: Table) -> dict[str, int]:
    """The number of gaps of each column that the terms need and that has any, the most first."""
    if not table.expected:
        return {}
    block = table.by_subject.only(dict.fromkeys(name for term in terms for name in needed_by(term)))
    counts = np.isnan(block.values).sum(axis=1)
    return {block.names[j]: int(counts[j]) for j in np.argsort(-counts, kind="stable") if counts[j]}


@dataclass(frozen=True)
class Imputation:
    factors: tuple[Term, ...]  # terms of one factor each; their columns, in this order, are those of the model
    model: NormalModel

    @classmethod
    def learn(cls, factors: Sequence[Term], table: Table, schema: Schema, context: Context) -> Imputation:
        """From the covariates and the sampling weights alone."""
        values = _encoded(factors, _rows_of(table.by_subject, schema), context)
        _hide_rare_values(factors, values)
        with one_thread():
            return cls(tuple(factors), NormalModel.fit(values.T, table.sampling_weight))

    @cached_property
    def variables(self) -> list[str]:
        return variables_of(self.factors)

    def fill(self, table: Table, covariates: Block, schema: Schema, context: Context) -> Table:
        """The table with the expectations of its factors that have gaps. ``covariates`` (n,) has the ``variables``."""
        values = _encoded(self.factors, _rows_of(covariates, schema), context)
        is_gap = np.isnan(values)
        incomplete = np.flatnonzero(is_gap.any(axis=0))
        with one_thread():
            values[:, incomplete] = self.model.expected(values[:, incomplete].T).T
        spans = zip(self.factors, _spans(self.factors), strict=True)
        return replace(table, expected={factor_key(factor): values[at] for factor, at in spans if is_gap[at].any()})


def subject_level_factors(
    terms: Iterable[Term], can_serve: Callable[[Collection[str]], bool], table: Table, schema: Schema, context: Context
) -> list[Term]:
    """The distinct factors of learned terms whose variables ``can_serve``, each as a term of its own."""
    rows, found = _rows_of(table.by_subject, schema), dict[str, Term]()
    for term in terms:
        for factor in coded_factors(term).values():
            if can_serve(factor.variables) and (key := factor_key(factor)) not in found:
                # A term of one factor stays the same object, which a file then holds once.
                found[key] = factor if factor is term else with_columns(factor, rows, context)
    return list(found.values())


def _rows_of(covariates: Block, schema: Schema) -> Rows:
    count = covariates.values.shape[1]
    return Rows(schema, pd.RangeIndex(count), covariates, np.arange(count))


def _spans(factors: Sequence[Term]) -> list[slice]:
    edges = np.cumsum([0, *(len(factor.columns) for factor in factors)]).tolist()
    return list(map(slice, edges, edges[1:]))


def _encoded(factors: Sequence[Term], rows: Rows, context: Context) -> FloatArray:
    """The factors' columns (p, n), with NaN where they have no value."""
    with silent_extrapolation():
        return np.vstack([_where_defined(factor, rows, context) for factor in factors])


def _where_defined(factor: Term, rows: Rows, context: Context) -> FloatArray:
    """A new level, or the log of 0, is a gap here. A term of the model refuses it when that is evaluated."""
    if factor.coding is None:
        values = rows.values(factor.variables)
        return np.where(np.isinf(values), np.nan, values)
    out = np.full((len(factor.columns), len(rows)), np.nan)
    pending = [np.flatnonzero(has_value(factor, rows))]
    while pending:
        some = pending.pop()
        try:
            out[:, some] = evaluate([factor], rows.take(some), context)
        except UndefinedTermError:
            if np.ptp(np.nan_to_num(rows.take(some).values(factor.variables)), axis=1).any():
                pending += np.array_split(some, 2)
    return out


def _hide_rare_values(factors: Sequence[Term], values: FloatArray) -> None:
    """Make a gap, in place, of a level or a flag that very few subjects have: its covariances would be their values."""
    is_rare = _is_rare_departure(values)
    for factor, span in zip(factors, _spans(factors), strict=True):
        if factor.levels:
            known = np.flatnonzero(~np.isnan(values[span.start]))
            _, level, counts = np.unique(values[span, known], axis=1, return_inverse=True, return_counts=True)
            values[span, known[counts[level.ravel()] < FEWEST_SUBJECTS]] = np.nan
        else:
            values[span, is_rare[span].any(axis=0)] = np.nan


def _is_rare_departure(values: FloatArray) -> Mask:
    """The cells (p, n) in which very few subjects differ from a lowest or highest value that all others share."""
    is_rare = np.zeros(values.shape, dtype=bool)
    for extreme in (np.fmin, np.fmax):
        has_it = values == extreme.reduce(values, axis=1, keepdims=True)
        differs = ~has_it & ~np.isnan(values)
        are_few = (differs.sum(axis=1) < FEWEST_SUBJECTS) & (has_it.sum(axis=1) >= FEWEST_SUBJECTS)
        is_rare |= differs & are_few[:, None]
    return is_rare
