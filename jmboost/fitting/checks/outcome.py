"""The check for a covariate that is the outcome under another name.

It reads the user's columns, so it does not matter in which formula they stand or how they are transformed there.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._messages import listing
from ..._types import FloatArray, Mask
from ...formulas.term import variables_of
from ...tables.table import Block
from .facts import Facts, Finding
from .markers import also_in

_LEAST_SUBJECTS = 10  # with an outcome, and without it
_MOST_MISMATCHES = 0.1  # as a share of the smaller of those two groups
_LEAST_LINEAR_CORRELATION = 0.5  # without which a column needs no ranks
_MOST_COLUMNS = 50  # that are regressed on together
_MOST_UNEXPLAINED = 0.04  # 1 - rho^2 for the rank correlation rho, which is then 0.98


def outcome_as_covariate(facts: Facts) -> Iterator[Finding]:
    """The first such covariate is described in full."""
    found = dict([*_copies_of_the_time(facts), *_copies_of_the_event(facts)]) or dict(_sums_to_the_time(facts))
    if found:
        used = variables_of(term for columns in facts.covariates for term in columns.terms if term)
        found = {name: evidence for name, evidence in found.items() if name in used}
    if found:
        name, *others = found
        yield Finding(
            f"The covariate {name!r} seems to be the outcome under another name: {found[name]}. A model that is told "
            "the outcome has no meaningful association, hazard ratios or predictions." + also_in(others),
            "Take it out of the formulas. A covariate must be known before the time at which it acts.",
        )


def _copies_of_the_event(facts: Facts) -> Iterator[tuple[str, str]]:
    """Columns with one value that marks a cause, or censoring. Of start-stop rows, each subject's last counts."""
    table, schema = facts.table, facts.encoding.schema
    covariates = table.by_subject.join(table.intervals.columns.take(table.intervals.last))
    outcomes = ["are censored", *([f"have the event {cause!r}" for cause in schema.causes] or ["have the event"])]
    ends_in = np.append(0, schema.graph.target)  # a column may rightly tell the state before the last
    if schema.transitions:
        outcomes[1:] = [f"reach {schema.graph.states[state]!r}" for state in schema.graph.target]
    for state, cause in zip(*np.unique(ends_in, return_index=True), strict=True):
        outcome, has_outcome = outcomes[cause], ends_in[table.cause] == state
        count, n = int(has_outcome.sum()), len(has_outcome)
        if min(count, n - count) < _LEAST_SUBJECTS:
            continue
        # With at most m mismatches, one of any m + 1 pairs of subjects with the outcome agrees. Few columns pass that.
        most = int(_MOST_MISMATCHES * min(count, n - count))
        first, second = np.flatnonzero(has_outcome)[: 2 * (most + 1)].reshape(2, -1)
        left, right = covariates.values.take(first, 1), covariates.values.take(second, 1)
        tied = covariates.select(((left == right) | np.isnan(left) | np.isnan(right)).any(axis=1))
        is_known = ~np.isnan(tied.values)
        known, with_outcome = is_known.sum(axis=1), is_known[:, has_outcome].sum(axis=1)
        usual = np.take_along_axis(np.sort(tied.values[:, has_outcome]), with_outcome[:, None] // 2, axis=1)
        mismatches = (((tied.values == usual) != has_outcome) & is_known).sum(axis=1)
        fewer = np.minimum(with_outcome, known - with_outcome)
        for j in np.flatnonzero((mismatches <= _MOST_MISMATCHES * fewer) & (fewer >= _LEAST_SUBJECTS)):
            yield (
                tied.names[j],
                f"for {known[j] - mismatches[j]} of {known[j]} subjects it tells whether they {outcome}",
            )


def _copies_of_the_time(facts: Facts) -> Iterator[tuple[str, str]]:
    """Columns that rank the events as their times do, or as their times since entry.

    Censored subjects are left out, since the date of enrolment can rightly tell when they leave. With late entry,
    the entry tells much of the event time, so a column must tell nearly all of the rest.
    """
    table, schema = facts.table, facts.encoding.schema
    has_event = table.cause > 0
    if has_event.sum() < _LEAST_SUBJECTS:
        return
    covariates, end, entry = (
        table.by_subject.take(np.flatnonzero(has_event)),
        table.end[has_event],
        table.entry[has_event],
    )
    times = {repr(schema.event_time): end} | ({"the time since entry": end - entry} if schema.entry else {})
    for label, time in times.items():
        for name, correlation in _rank_correlations(covariates, time).items():
            of_entry = np.nan_to_num(_correlations(_ranks(entry[None]), _ranks(time[None])[0])[0])
            if 1 - correlation**2 < _MOST_UNEXPLAINED * (1 - of_entry**2) and not _is_a_switch(facts, name):
                yield name, f"among the events its rank correlation with {label} is {correlation:.3f}"


def _sums_to_the_time(facts: Facts) -> Iterator[tuple[str, str]]:
    """Columns of which the event time is a linear function, as it is of the ages at entry and at death."""
    table, schema = facts.table, facts.encoding.schema
    is_used = (table.cause > 0) & table.by_subject.is_complete()
    covariates, end = table.by_subject.values[:, is_used], table.end[is_used]
    if not 2 <= len(covariates) <= min(len(end) // 5, _MOST_COLUMNS) or not np.isfinite(covariates).all():
        return
    covariates, end = covariates - covariates.mean(axis=1, keepdims=True), end - end.mean()
    coefficients = np.linalg.lstsq(covariates.T, end, rcond=None)[0]
    if np.var(end - coefficients @ covariates) < _MOST_UNEXPLAINED**2 * np.var(end):
        shares = np.abs(coefficients) * covariates.std(axis=1) / end.std()
        names = [table.by_subject.names[j] for j in np.argsort(-shares) if shares[j] > 0.1]
        if len(names) > 1 and not any(_is_a_switch(facts, name) for name in names):
            yield names[0], f"with {listing(names[1:], 3)} it gives {schema.event_time!r} for every event"


def _is_a_switch(facts: Facts, name: str) -> bool:
    """Whether the column is only compared with time, as in I(t > switch), where "never" may be coded as the end."""
    time = facts.encoding.schema.time
    terms = (term for columns in facts.covariates for term in columns.terms if term and name in term.variables)
    read = (term.variables_in(factor) for term in terms for factor in term.factors)
    return all(time in variables for variables in read if name in variables)


def _rank_correlations(covariates: Block, time: FloatArray) -> dict[str, float]:
    """Spearman's, of the columns that correlate clearly; of one with gaps, among the subjects who have it."""
    is_close: Mask = np.abs(_correlations(covariates.values, time)) > _LEAST_LINEAR_CORRELATION
    found: dict[str, float] = {}
    if is_close.any():
        close = covariates.select(is_close)
        found.update(zip(close.names, _correlations(_ranks(close.values), _ranks(time[None])[0]).tolist(), strict=True))
    is_known = ~np.isnan(covariates.values)
    for j in np.flatnonzero(~is_known.all(axis=1) & (is_known.sum(axis=1) >= _LEAST_SUBJECTS)):
        known = Block((covariates.names[j],), covariates.values[j, is_known[j]][None])
        found |= _rank_correlations(known, time[is_known[j]])
    return found


def _ranks(rows: FloatArray) -> FloatArray:
    """Twice the mid-ranks within each row, less 1."""
    pairs = zip(np.sort(rows), rows, strict=True)
    return np.array([ordered.searchsorted(row) + ordered.searchsorted(row, "right") for ordered, row in pairs], float)


def _correlations(rows: FloatArray, values: FloatArray) -> FloatArray:
    """Pearson's, of each row with the values; NaN for a row that is constant or not finite."""
    with np.errstate(all="ignore"):
        rows, values = rows - rows.mean(axis=1, keepdims=True), values - values.mean()
        return rows @ values / np.sqrt(np.einsum("pn,pn->p", rows, rows) * (values @ values))
