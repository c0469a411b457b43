"""Question a model's terms: long lags, areas over unobserved time, terms singular in time, and unordered factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from .._messages import ModelWarning, listing, warn
from .._types import FloatArray
from ..formulas.factors import UndefinedTermError
from ..formulas.term import Term, variables_of
from ..formulas.wording import in_formula, quote, shorten
from ..likelihood.hazard.forms import Form
from ..tables.source import Source
from ..tables.table import Rows, Table
from .encoding import Encoding
from .probes import columns_on, training_inputs
from .specification import distinct

# A term is singular of order p if it grows as t^-p. The order is measured between two times, given as shares of the
# horizon, where log(t) has 0.05 and its square 0.1.
_NEAR, _NEARER = 1e-7, 1e-10
_MILD_ORDER = 0.2
_MILD_ORDER_OF_A_SLOPE = 0.75  # that of sqrt(t), a common trajectory, is 0.5
_NOT_INTEGRABLE = 0.95
_MOST_SUBJECTS = 1000
_ROUNDING = 1e-12  # of a difference, against the value


def check_times(encoding: Encoding, table: Table) -> None:
    _check_areas_since_entry(encoding)
    _warn_of_long_lags(encoding)
    _warn_of_unobserved_areas(encoding, table)
    _check_singular_terms(encoding, table)


def _check_areas_since_entry(encoding: Encoding) -> None:
    names = [form.name for marker in encoding.markers for form in marker.forms if form.since_entry]
    if names and encoding.entry_correction:
        raise ValueError(
            f"entry_correction=True needs the hazard before each subject's entry, where {names[0]} is not defined. "
            "Use a window alone, as in area(window=2), or leave the correction out."
        )


def _warn_of_long_lags(encoding: Encoding) -> None:
    horizon = encoding.baseline.horizon
    if forms := [form for marker in encoding.markers for form in marker.forms if form.lag >= horizon]:
        outcome = {"value": "it is always the value at time 0", "change": "it is always the change since time 0"}
        warn(
            f"{forms[0].name} reaches back further than the longest follow-up, {horizon:.4g}, so "
            f"{outcome.get(forms[0].kind, 'the window leaves nothing out')}. Give the "
            f"{'window' if forms[0].is_integral else 'lag'} in the units of {quote(encoding.schema.time)}.",
            ModelWarning,
        )


def _warn_of_unobserved_areas(encoding: Encoding, table: Table) -> None:
    """Warn if most of the time under an area lies before the subjects' first visits."""
    unobserved = {}
    for marker in (marker for marker in encoding.markers if {Form("area"), Form("average")} & set(marker.forms)):
        visits = np.flatnonzero(table.measured(marker.response.variables, variables_of(marker.visit_terms)))
        first = visits[np.diff(table.subject[visits], prepend=-1) != 0]
        before, whole = table.time[first].mean(), table.end[table.subject[first]].mean()
        if before > whole / 2:
            unobserved[marker.name] = before, before / whole
    if unobserved:
        before, share = next(iter(unobserved.values()))
        warn(
            f"The area under {listing(unobserved, 3)} starts where {quote(encoding.schema.time)} is 0, long before "
            f"the first visit, which is at {before:.3g} on average. So {share:.0%} of its time is extrapolated, and "
            "its association can have any size or sign. Use association='value', or give it since='entry' or a "
            "window, as in area(window=2), or let the clock start at each subject's entry, with the time of entry as "
            "a covariate.",
            ModelWarning,
        )


def _check_singular_terms(encoding: Encoding, table: Table) -> None:
    """The hazard is the exponential of its terms, so it can be integrated across log(t), but not across 1 / t."""

    def singular(terms: Sequence[Term], order: float, start: FloatArray, of_slope: bool = False) -> list[str]:
        timed = (term for term in terms if term.code and encoding.schema.time in term.variables)
        return [term.name for term in timed if _order(term, encoding, table, start, of_slope) > order]

    if names := singular(encoding.modifiers, _NOT_INTEGRABLE, table.entry):
        raise ValueError(_singular(f"The term {quote(names[0])} of the association", encoding))

    in_hazard = [*_trajectory_terms(encoding, lambda form: True), *encoding.survival, *encoding.modifiers]
    from_zero = _trajectory_terms(encoding, lambda form: form.before_entry > table.entry.min())
    names = singular(in_hazard, _MILD_ORDER, table.entry) + singular(from_zero, _MILD_ORDER, np.zeros(len(table.ids)))
    subjects = {name: f"The term {quote(name)}" for name in names}
    in_slopes = _trajectory_terms(encoding, lambda form: form.kind == "slope")
    for name in singular(in_slopes, _MILD_ORDER_OF_A_SLOPE, table.entry, of_slope=True):
        subjects.setdefault(name, f"The slope of the term {quote(name)}")
    for subject in subjects.values():
        warn(_singular(subject, encoding), ModelWarning)


def _trajectory_terms(encoding: Encoding, is_wanted: Callable[[Form], bool]) -> list[Term]:
    """The shared and random terms of the markers that have such a form in the hazard."""
    markers = (marker for marker in encoding.markers if any(map(is_wanted, marker.forms)))
    return distinct(term for marker in markers for term in marker.shared + marker.random)


def _singular(subject: str, encoding: Encoding) -> str:
    time = in_formula(shorten(encoding.schema.time, 40))
    return (
        f"{subject} is singular: it grows without bound towards time 0 or a subject's entry. The first instants then "
        f"decide its coefficient, and the hazard may have no finite integral. Shift its time, as in 1 / ({time} + 1), "
        f"or write a bounded curve such as ns({time}, df=2)."
    )


def _order(term: Term, encoding: Encoding, table: Table, start: FloatArray, of_slope: bool = False) -> float:
    """The p of a growth as (t - start)^-p just after the subjects' ``start``, (n,); about 0 for a bounded term."""
    subjects = np.unique(np.linspace(0, len(table.ids) - 1, _MOST_SUBJECTS).astype(int))

    def values(share: float) -> FloatArray:
        times = start[subjects] + share * encoding.baseline.horizon
        return encoding.evaluate([term], table.rows(encoding.schema, subjects, times))

    def size(share: float) -> float:
        level = values(share)
        if not of_slope:
            return float(np.abs(level).max())
        change = np.abs(values(2 * share) - level)
        return float(change.max(initial=0.0, where=change > _ROUNDING * np.abs(level))) / share

    try:
        near, nearer = size(_NEAR), size(_NEARER)
    except UndefinedTermError:  # the choice of the quadrature says more about such a term
        return 0.0
    return float(np.log(nearer / near) / np.log(_NEAR / _NEARER)) if near and nearer else 0.0


@dataclass(frozen=True)
class _RecodedRows(Rows):
    """Rows in which a formula sees one factor in another form."""

    factor: str = field(kw_only=True)
    recode: Callable[[pd.Series], pd.Series] = field(kw_only=True)

    def series(self, name: str) -> pd.Series:
        return self.recode(super().series(name)) if name == self.factor else super().series(name)


def check_factor_order(encoding: Encoding, table: Table, source: Source) -> None:
    """Find terms that rely on the order of a factor which has none, as ``I(stage >= 3)`` may.

    Inside a formula a factor is ordered by its levels. That is meant for an ordered categorical. But the levels of an
    unordered one are often arranged only to choose the reference, and those of plain text are in alphabetical order.
    """
    unordered = {name for name in encoding.schema.levels if _is_unordered(name, source)}
    running = set(map(id, encoding.running_terms))
    for term in encoding.terms:
        for name in term.variables if term.code else ():
            if name in unordered:
                _check_order(term, name, encoding, table, id(term) in running)


def _is_unordered(name: str, source: Source) -> bool:
    dtypes = [frame[name].dtype for frame in source.frames if name in frame.columns]
    return not any(isinstance(dtype, pd.CategoricalDtype) and dtype.ordered for dtype in dtypes)


def _check_order(term: Term, name: str, encoding: Encoding, table: Table, is_running: bool) -> None:
    """A term uses the order if it fails without one. Numbers have an order of their own, against which it is judged."""
    schema, levels = encoding.schema, encoding.schema.levels[name]
    inputs = training_inputs(term, schema, table, is_running)

    def columns(recode: Callable[[pd.Series], pd.Series]) -> FloatArray | None:
        return columns_on(term, inputs, schema, encoding.context, partial(_RecodedRows, factor=name, recode=recode))

    if columns(lambda factor: factor.cat.as_unordered()) is not None or (fitted := columns(lambda same: same)) is None:
        return
    fault = f"The term {quote(term.name)} needs an order of {quote(name)}, which is text or an unordered categorical."
    if any(isinstance(level, str) for level in levels):
        warn(
            f"{fault} Its levels are taken to rise as they are listed: {listing(levels, 8)}. Confirm that with "
            "ordered=True in pd.Categorical, or name the levels that are meant with .isin([...]).",
            ModelWarning,
        )
        return
    by_size = columns(lambda factor: factor.cat.reorder_categories(sorted(levels)))
    if by_size is None or not np.array_equal(fitted, by_size):
        raise ValueError(
            f"{fault} Its levels are listed as {listing(levels)}, which is not the order of these numbers. Write "
            f"{in_formula(shorten(name, 40))}.astype(float) to compare the numbers, or give the column its order with "
            "ordered=True in pd.Categorical."
        )
