"""The check for a covariate that one subject, or very few, dominate."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._messages import listing
from ..._types import FloatArray, IndexArray
from ...formulas.term import Term
from .facts import Facts, Finding, TermColumns
from .markers import also_in, remedy_for_real_extremes

_LEAST_VALUES = 20
_LEAST_DEVIATIONS = 3.0  # standard deviations from the mean, without which a column needs no closer look
_FENCE = 8.0  # times the distance from the median within which nine in ten values lie: 13 sd of a normal column
_WIDE_FENCE = 25.0
_LEAST_SHARE = 0.25  # of the sum of squares, for the values between the two fences


class _Extremes(NamedTuple):
    name: str  # of the user's column, or of the term if only its transform is extreme
    values: FloatArray  # all of them
    far: IndexArray  # among the values, the worst first
    subject: IndexArray  # of each value
    term: Term


def dominated_covariates(facts: Facts) -> Iterator[Finding]:
    """The first such covariate is described in full."""
    found = {own.name: own for columns in facts.covariates for own in _extremes(facts, columns)}
    if not found:
        return
    name, values, far, subject, term = next(iter(found.values()))
    ids, others = facts.table.ids[subject[far]].unique(), np.delete(values, far)
    yield Finding(
        f"The covariate {name!r} is dominated by the extreme values of {len(ids)} of {len(facts.table.ids)} subjects. "
        "One such value can decide its coefficient, and hide a real effect." + also_in(list(found)[1:]),
        f"Correct errors, or set codes such as 999 to missing. {remedy_for_real_extremes(term, values, far[0])}",
        private=f"The worst of {name!r} is {values[far[0]]:.6g} (ids {listing(ids, 3)}); the other values lie between "
        f"{others.min():.4g} and {others.max():.4g}.",
    )


def _extremes(facts: Facts, columns: TermColumns) -> Iterator[_Extremes]:
    """It is the model's column that counts, so a transform can be the remedy, or the cause.

    A spline, or a product with time, has far values of its own. There the user's column must have them too.
    """
    values = columns.values
    if not len(values) or values.shape[1] < _LEAST_VALUES:
        return
    centre = values.mean(axis=1)
    longest = np.maximum(values.max(axis=1) - centre, centre - values.min(axis=1))
    for j in np.flatnonzero(longest > _LEAST_DEVIATIONS * values.std(axis=1)):
        term = columns.terms[j]
        if term is None or term.variables == (facts.encoding.schema.time,) or not len(far := _far_values(values[j])):
            continue
        if in_table := _in_table(facts, term, columns.subject[far[0]]):
            yield in_table
        elif len(term.columns) == 1 and facts.encoding.schema.time not in term.variables:
            yield _Extremes(term.name, values[j], far, columns.subject, term)


def _in_table(facts: Facts, term: Term, subject: int) -> _Extremes | None:
    """The first of the term's numeric variables in which this subject has a far value."""
    table = facts.table
    blocks = (table.by_subject, np.arange(len(table.ids))), (table.by_visit, table.subject)
    for block, subjects in (*blocks, (table.intervals.columns, table.intervals.subject)):
        for name in term.variables:
            if name in block.position and name not in facts.encoding.schema.levels:
                is_known = ~np.isnan(block.column(name))
                values = block.column(name)[is_known]
                if subject in subjects[is_known][far := _far_values(values)]:
                    return _Extremes(name, values, far, subjects[is_known], term)
    return None


def _far_values(values: FloatArray) -> IndexArray:
    """The worst first. Values equal to the median set no scale, so a rare flag has none, but a 9 in it is one."""
    distances = np.abs(values - np.median(values))
    if not (distances > 1e-9 * distances.max()).any():
        return np.arange(0)
    usual = np.quantile(distances[distances > 1e-9 * distances.max()], 0.9, method="lower")
    far = np.flatnonzero(distances > _FENCE * usual)
    matters = distances.max() > _WIDE_FENCE * usual or (distances[far] ** 2).sum() > _LEAST_SHARE * (distances**2).sum()
    return far[np.argsort(-distances[far], kind="stable")] if matters else np.arange(0)
