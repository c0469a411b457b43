"""The check for a covariate that one subject, or very few, dominate."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._messages import listing
from ..._types import FloatArray, IndexArray, Mask
from ...design.specification import distinct
from ...formulas.term import Term
from .facts import Facts, Finding, TermColumns
from .markers import GAP, also_in, beyond_gap, remedy_for_real_extremes

_LEAST_VALUES = 20
_MOST_CODES = 0.15  # the share of a column that a code for "missing" may take
_FENCE = 8.0  # times the distance from the median within which nine in ten values lie: 13 sd of a normal column
_WIDE_FENCE = 25.0
_LEAST_SHARE = 0.25  # of the sum of squares, for the values between the two fences
_SPLINE = re.compile(r"(?:ns|bs|cr|cs|cc|ps|poly)\(([^,()]+)[,)]")


class _Extremes(NamedTuple):
    name: str  # of the user's column, or of the term if only its transform is extreme
    values: FloatArray  # all of them
    far: IndexArray  # among the values, the worst first
    subject: IndexArray  # of each value
    term: Term


def dominated_covariates(facts: Facts) -> Iterator[Finding]:
    """The first such covariate is described in full."""
    found = {extremes.name: extremes for columns in facts.covariates for extremes in _extremes(facts, columns)}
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

    A spline, or a product with time, has far values of its own. There the user's column must have them too. And a
    spline or a product can hide a far value that still decides the fit, so their own variables are checked as well.
    """
    values, time = columns.values, facts.encoding.schema.time
    if not len(values) or values.shape[1] < _LEAST_VALUES:
        return
    for j in np.flatnonzero(_has_long_tail(values)):
        term = columns.terms[j]
        if term is None or term.variables == (time,):
            continue
        # Filled values lie close together, and would make the measured ones seem far.
        known = np.flatnonzero(facts.table.by_subject.is_complete(term.variables)[columns.subject])
        if len(known) < _LEAST_VALUES or not len(far := _far_values(values[j, known])):
            continue
        subject = columns.subject[known]
        in_table = _in_table(facts, term, term.variables)
        if confirmed := next((each for each in in_table if subject[far[0]] in each.subject[each.far]), None):
            yield confirmed
        elif len(term.columns) == 1 and time not in term.variables:
            yield _Extremes(term.name, values[j, known], far, subject, term)
    for term in distinct(each for each in columns.terms if each and each.coding and not each.is_column):
        yield from _in_table(facts, term, _untransformed(term))


def _untransformed(term: Term) -> list[str]:
    """The variables that stand in a term as they are, or as the argument of a spline."""
    arguments = (spline[1] if (spline := _SPLINE.match(text)) else text for text, _ in term.factors)
    return [name for text in arguments if (name := text.strip("` ")) in term.variables]


def _in_table(facts: Facts, term: Term, names: Sequence[str]) -> Iterator[_Extremes]:
    """Those of a term's numeric variables that have far values in the user's table."""
    table = facts.table
    blocks = (table.by_subject, np.arange(len(table.ids))), (table.by_visit, table.subject)
    for block, subjects in (*blocks, (table.intervals.columns, table.intervals.subject)):
        for name in names:
            if name in block.position and name not in facts.encoding.schema.levels:
                is_known = np.isfinite(block.column(name))
                values = block.column(name)[is_known]
                if len(values) >= _LEAST_VALUES and _has_long_tail(values) and len(far := _far_values(values)):
                    yield _Extremes(name, values, far, subjects[is_known], term)


def _has_long_tail(values: FloatArray) -> Mask:
    """Which columns (..., rows) need a closer look. A normal column's mean deviation is 0.8 of its sd."""
    share = np.full(values.shape[-1], 1 / values.shape[-1])  # a product is quicker than mean()
    deviations = values - (values @ share)[..., None]
    np.abs(deviations, out=deviations)
    sd = np.sqrt(np.einsum("...i,...i->...", deviations, deviations) / values.shape[-1])
    return (deviations.max(axis=-1) > 5 * sd) | (deviations @ share < 0.73 * sd)


def _far_values(values: FloatArray) -> IndexArray:
    """The worst first. Values equal to the median set no scale, so a rare flag has none, but a 9 in it is one."""
    distances = np.abs(values - np.median(values))
    distances[distances <= 1e-9 * distances.max()] = 0.0
    if not distances.any():
        return np.arange(0)
    if len(codes := beyond_gap(distances, GAP, _MOST_CODES)):
        return codes
    usual = np.quantile(distances[distances > 0], 0.9, method="lower")
    far = np.flatnonzero(distances > _FENCE * usual)
    matters = distances.max() > _WIDE_FENCE * usual or (distances[far] ** 2).sum() > _LEAST_SHARE * (distances**2).sum()
    return far[np.argsort(-distances[far], kind="stable")] if matters else np.arange(0)
