"""The standard deviations that ``hazard_ratios(per="sd")`` takes as units."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._types import FloatArray
from ..design.encoding import Design
from ..fitting.record import Fit
from ..likelihood.data import NO_MODIFIER, JointData
from ..likelihood.hazard.forms import UNITS


def _deviation(values: FloatArray, weights: FloatArray, count: int) -> float:
    """The weighted standard deviation, with Bessel's correction for so many observations."""
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return float(np.sqrt(variance * count / (count - 1)))


def _deviation_at_risk(data: JointData, values: FloatArray) -> float:
    """The standard deviation of values on the time nodes. A subject's weight is spread over its time at risk."""
    at_risk = data.nodes.sums(data.node_weights)
    per_time = data.weighted(1 / np.where(at_risk > 0, at_risk, 1.0))
    return _deviation(values, data.node_weights * per_time[data.nodes.subject], data.n)


def _of_survival_column(fit: Fit, data: JointData, position: int) -> float:
    catalogue = fit.encoding.catalogue
    (term,) = catalogue.terms_at(np.array([position]))
    if term.levels or len(term.factors) > 1 or len(term.columns) > 1:
        return np.nan
    column = data.hazard.select(np.nonzero(fit.layout.hazard == position)[1])
    values = column.invariant[0] if column.is_invariant[0] else column.nodes[0, 0]
    if np.isin(values, [values.min(), values.min() + 1]).all():  # an indicator, however it is coded
        return np.nan
    if column.is_invariant[0]:
        return _deviation(values, data.weighted(np.ones(data.n)), data.n)
    return _deviation_at_risk(data, values)


def _fitted_form(data: JointData, theta: FloatArray, effects: FloatArray, k: int, form: int) -> FloatArray:
    """One form of marker k's shared predictor on the time nodes, with the subjects' random effects (Q, n)."""
    marker, places, subject = data.markers[k], data.layout.places[k], data.nodes.subject
    shared, coefficients = marker.shared, theta[places.shared]
    invariant = (coefficients[shared.is_invariant] @ shared.invariant)[subject] * marker.forms[form].of_one(data.times)
    varying = coefficients[~shared.is_invariant] @ shared.nodes[:, form]
    random = (effects[places.effects][:, subject] * marker.random.nodes[:, form]).sum(axis=0)
    return invariant + varying + random


def _of_association(fit: Fit, data: JointData, effects: Callable[[], FloatArray], position: int) -> float:
    k, association = data.associations[np.nonzero(fit.layout.alpha == position)[1][0]]
    marker = data.markers[k]
    if association.modifier != NO_MODIFIER:
        return np.nan
    if marker.family.is_normal and marker.forms[association.form] == UNITS["value"]:
        values = marker.y if marker.offset is None else marker.y - marker.offset
        seen = marker.observed
        return _deviation(values[seen], data.weighted_visits(np.ones(len(values)))[seen], int(seen.sum()))
    return _deviation_at_risk(data, _fitted_form(data, fit.theta, effects(), k, association.form))


def standard_deviation(fit: Fit, design: Design, effects: Callable[[], FloatArray], position: int) -> float:
    """The standard deviation of what a log hazard ratio multiplies. ``effects`` gives the random effects, (Q, n).

    It is NaN for a factor, an indicator, an interaction, and a column of a basis such as a spline's.
    """
    data = design.uncorrected.data
    if position in fit.layout.alpha:
        return _of_association(fit, data, effects, position)
    return _of_survival_column(fit, data, position)
