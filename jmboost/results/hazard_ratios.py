"""The table of hazard ratios in the units of ``per=``, which may be standard deviations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from .._checks import check_fraction
from .._messages import NotAvailableError, shown, warn
from .._types import FloatArray
from ..design.catalogue import Label
from ..design.encoding import Design
from ..fitting.record import Fit
from ..fitting.select import ModelAverage
from ..formulas.gaps import needed_by
from ..likelihood.data import NO_MODIFIER, JointData
from ..likelihood.hazard.forms import UNITS
from ..prediction.unseen import node_probabilities
from ..reporting.coefficients import extreme_ratio_note, is_log_hazard_ratio, ratio_columns, ratio_table
from ..tables.table import Table
from .names import Names
from .state import ResultState

Units = Literal["sd"] | Mapping[str | Label, float | Literal["sd"]]


def _deviation(values: FloatArray, weights: FloatArray, count: int) -> float:
    """The weighted standard deviation, with Bessel's correction for so many observations."""
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return float(np.sqrt(variance * count / (count - 1)))


def _deviation_at_risk(data: JointData, theta: FloatArray, values: FloatArray, cause: int) -> float:
    """The standard deviation of values on the time nodes. A subject's weight is spread over its time at risk."""
    exposure = np.broadcast_to(data.exposure, data.is_event.shape)[cause] * node_probabilities(data, theta)
    at_risk = data.nodes.sums(exposure)
    per_time = data.weighted(1 / np.where(at_risk > 0, at_risk, 1.0))
    return _deviation(values, exposure * per_time[data.nodes.subject], data.n)


def _of_survival_column(fit: Fit, data: JointData, table: Table, position: int) -> float:
    """Filled values do not count."""
    catalogue = fit.encoding.catalogue
    (term,) = catalogue.terms_at(np.array([position]))
    if term.levels or len(term.factors) > 1 or len(term.columns) > 1:
        return np.nan
    (cause,), place = np.nonzero(fit.layout.hazard == position)
    column = data.hazard.select(place)
    values = column.invariant[0] if column.is_invariant[0] else column.nodes[0, 0]
    weights = data.weighted(np.ones(data.n))
    if column.is_invariant[0]:
        is_known = table.by_subject.is_complete(needed_by(term))
        values, weights = values[is_known], weights[is_known]
    if np.isin(values, [values.min(), values.min() + 1]).all():  # an indicator, however it is coded
        return np.nan
    if column.is_invariant[0]:
        return _deviation(values, weights, len(values))
    return _deviation_at_risk(data, fit.theta, values, int(cause))


def _fitted_form(data: JointData, theta: FloatArray, effects: FloatArray, k: int, form: int) -> FloatArray:
    """One form of marker k's shared predictor on the time nodes, with the subjects' random effects (Q, n)."""
    marker, places, subject = data.markers[k], data.layout.places[k], data.nodes.subject
    shared, coefficients = marker.shared, theta[places.shared]
    invariant = (coefficients[shared.is_invariant] @ shared.invariant)[subject] * marker.form_of_one(form, data.times)
    varying = coefficients[~shared.is_invariant] @ shared.nodes[:, form]
    random = (effects[places.effects][:, subject] * marker.random.nodes[:, form]).sum(axis=0)
    return invariant + varying + random


def _of_association(state: ResultState, data: JointData, position: int) -> float:
    layout = state.fit.layout
    if layout.marker_of(np.array([position]))[0] < 0:  # the frailty
        return float(np.abs(state.fit.theta[layout.frailty_sd[0]]))
    (cause,), (place,) = np.nonzero(layout.alpha == position)
    k, association = data.associations[place]
    marker = data.markers[k]
    if association.modifier != NO_MODIFIER:
        return np.nan
    if not marker.needs_quadrature and marker.forms[association.form] == UNITS["value"]:
        values = marker.y if marker.offset is None else marker.y - marker.offset
        seen = marker.observed
        return _deviation(values[seen], data.weighted_visits(np.ones(len(values)))[seen], int(seen.sum()))
    fitted = _fitted_form(data, state.fit.theta, state.posterior.effects, k, association.form)
    return _deviation_at_risk(data, state.fit.theta, fitted, int(cause))


def _is_sd(given: object) -> bool:
    return isinstance(given, str) and given.lower() == "sd"


def _checked_unit(name: str | Label, unit: object) -> float:
    if isinstance(unit, bool) or not isinstance(unit, Real) or not np.isfinite(float(unit)) or unit == 0:
        raise ValueError(f"per: the unit of {name!r} must be 'sd' or a finite number other than 0; got {shown(unit)}.")
    return float(unit)


def _standard_deviations(state: ResultState, rows: Sequence[int]) -> FloatArray:
    """Of what some log hazard ratios multiply; NaN for a factor, an indicator, an interaction or a spline's column."""
    if state.stored_design is None:
        raise NotAvailableError(
            "per='sd' needs the training data, which the file did not hold. Save with include_data=True, or "
            "give the units as numbers, as in per={'age': 10}."
        )
    fit, data, table = state.fit, state.stored_design.uncorrected.data, state.stored_design.table
    positions = fit.reported[is_log_hazard_ratio(fit)][list(rows)]
    return np.array(
        [
            _of_association(state, data, j) if j in fit.layout.alpha else _of_survival_column(fit, data, table, j)
            for j in positions
        ]
    )


def ratio_units(state: ResultState, per: Units) -> FloatArray:
    """The unit of each hazard ratio. A name that stands for fewer of them overrides one that stands for more."""
    names = Names(state.index[is_log_hazard_ratio(state.fit)].tolist())
    if _is_sd(per):
        deviations = _standard_deviations(state, range(len(names.labels)))
        return np.where(deviations > 0, deviations, 1.0)
    if not isinstance(per, Mapping):
        raise ValueError(f"per must be 'sd' or a dict of units by term, such as {{'age': 10}}; got {shown(per)}.")
    units = np.ones(len(names.labels))
    for name in sorted(per, key=lambda name: -len(names.rows(name, "per"))):
        unit, rows = per[name], names.rows(name, "per")
        units[rows] = _standard_deviations(state, rows) if _is_sd(unit) else _checked_unit(name, unit)
        if np.isnan(units).any():
            raise ValueError(
                f"per: {name!r} is a factor, an indicator, an interaction or a spline's column, for which a "
                "standard deviation is no unit. Leave it out, or give a number."
            )
    return units


def _in_units(
    state: ResultState, per: Units | None, table_for: Callable[[FloatArray | float], pd.DataFrame]
) -> pd.DataFrame:
    units = 1.0 if per is None else ratio_units(state, per)
    table = table_for(units)
    if note := extreme_ratio_note(state.fit, units):
        warn(note)
    return table if per is None else table.assign(per=units)


def hazard_ratio_table(state: ResultState, per: Units | None, alpha: float) -> pd.DataFrame:
    state.need_convergence("table of hazard ratios")
    return _in_units(state, per, partial(ratio_table, state.fit, alpha))


def averaged_ratio_table(average: ModelAverage, design: Design, per: Units | None, alpha: float) -> pd.DataFrame:
    """A term that was neither weighed nor always in has a constant column, and gets no row."""
    state, is_ratio = ResultState(average.fit, design, None, None), is_log_hazard_ratio(average.fit)
    lower, upper = average.limits(check_fraction("alpha", alpha))
    logs = pd.DataFrame({"estimate": average.params, "lower": lower, "upper": upper}, state.index)[is_ratio]
    owner = design.encoding.catalogue.learners.owner(average.fit.reported[is_ratio])
    is_weighed = np.isin(owner, average.ranked)
    probability = np.where(is_weighed, average.inclusion.probability[owner], np.nan)
    table = _in_units(state, per, lambda units: ratio_columns(logs, units).assign(probability=probability))
    return table[is_weighed | average.unshrunk[owner]]
