"""The linear predictors of a batch at one parameter vector: their fixed parts, and how they load on b."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import FloatArray
from .columns import Columns
from .data import NO_MODIFIER, Batch, Marker
from .layout import MarkerPlaces
from .stacks import combine

_MANY_COLUMNS = 48  # from here on it pays to leave out the columns whose coefficients are 0


@dataclass(frozen=True)
class Predictors:
    """The log hazard of cause c at node j is ``log_hazard[c, j] + loading[:, c, j]' b``."""

    theta: FloatArray
    visits: list[FloatArray]  # each marker's linear predictor at b = 0, (N,)
    shared: list[FloatArray]  # the forms of each marker's shared predictor at b = 0, (F, J, n)
    form_weights: list[FloatArray]  # with which each marker's forms enter the log hazards, (C, F, J or 1, n or 1)
    log_hazard: FloatArray  # (C, J, n)
    loading: FloatArray  # (Q, C, J, n)


class _InUse(NamedTuple):
    columns: Columns
    invariant: FloatArray  # the coefficients of its invariant columns
    varying: FloatArray


def _in_use(columns: Columns, coefficients: FloatArray) -> _InUse:
    if len(columns) > _MANY_COLUMNS:
        used = np.flatnonzero(np.atleast_2d(coefficients).any(axis=0))
        columns, coefficients = columns.select(used), coefficients[..., used]
    return _InUse(columns, coefficients[..., columns.is_invariant], coefficients[..., ~columns.is_invariant])


def fixed_at_visits(marker: Marker, places: MarkerPlaces, theta: FloatArray) -> FloatArray:
    """A marker's linear predictor at b = 0, (N,)."""
    longitudinal = _in_use(marker.longitudinal, theta[places.longitudinal])
    shared = _in_use(marker.shared, theta[places.shared])
    level = longitudinal.invariant @ longitudinal.columns.invariant + shared.invariant @ shared.columns.invariant
    out = level[marker.random.rows.subject]
    if marker.offset is not None:
        out += marker.offset
    if marker.known_mean is not None:
        out += (marker.random.visits.T * marker.known_mean.take(marker.random.rows.subject, 1)).sum(axis=0)
    for part in (longitudinal, shared):
        if len(part.varying):
            out += combine(part.varying, part.columns.visits.T)
    return out


def shared_at_nodes(batch: Batch, marker: Marker, coefficients: FloatArray) -> FloatArray:
    """The forms of a marker's shared predictor at b = 0, (F, J, n)."""
    columns, invariant, varying = _in_use(marker.shared, coefficients)
    out = combine(varying, columns.nodes)
    if len(invariant):
        out += (invariant @ columns.invariant) * batch.forms_of_one(marker)
    if marker.known_mean is not None:
        out += np.einsum("qfjn,qn->fjn", marker.random.nodes, marker.known_mean)
    return out


def in_log_hazard(form_weights: FloatArray, forms: FloatArray) -> FloatArray:
    """What the forms (..., F, J, n) of some functions add to the log hazards, (..., C, J, n)."""
    if not form_weights.shape[1]:
        return np.zeros((*forms.shape[:-3], len(form_weights), *forms.shape[-2:]))
    out = form_weights[:, 0] * forms[..., :1, :, :]
    for form in range(1, form_weights.shape[1]):
        out += form_weights[:, form] * forms[..., form : form + 1, :, :]
    return out


def _form_weights(batch: Batch, marker: Marker, alpha: FloatArray) -> FloatArray:
    """The sum of alpha times the modifier over the associations of each form; ``alpha`` is (C, associations)."""
    is_plain = all(association.modifier == NO_MODIFIER for association in marker.associations)
    out = np.zeros((len(alpha), len(marker.forms), *((1, 1) if is_plain else batch.times.shape)))
    for association, strength in zip(marker.associations, alpha.T, strict=True):
        out[:, association.form] += batch.modified(association, strength[:, None, None])
    return out


def predictors(batch: Batch, theta: FloatArray) -> Predictors:
    layout = batch.layout
    columns, invariant, varying = _in_use(batch.hazard, theta[layout.hazard])
    log_hazard = combine(varying, columns.nodes[:, 0]) + (invariant @ columns.invariant)[:, None]
    loading = np.zeros((layout.n_effects, *log_hazard.shape))
    alpha, visits, shared, form_weights = theta[layout.alpha], [], [], []
    for marker, places in zip(batch.markers, layout.places, strict=True):
        visits.append(fixed_at_visits(marker, places, theta))
        if layout.n_causes:
            shared.append(shared_at_nodes(batch, marker, theta[places.shared]))
            form_weights.append(_form_weights(batch, marker, alpha[:, places.associations]))
            log_hazard += in_log_hazard(form_weights[-1], shared[-1])
            loading[places.effects] = in_log_hazard(form_weights[-1], marker.random.nodes)
    if layout.frailty is not None:
        loading[layout.frailty_effect] = layout.frailty_coefficients(theta)[:, None, None]
    return Predictors(theta, visits, shared, form_weights, log_hazard, loading)


def fixed_log_hazard_product(batch: Batch, theta: FloatArray) -> FloatArray:
    """The part of the log hazard at b = 0 that is a product of associations and shared coefficients, (C, J, n)."""
    out = np.zeros((batch.n_causes, *batch.times.shape))
    alpha = theta[batch.layout.alpha]
    for marker, places in zip(batch.markers, batch.layout.places, strict=True):
        form_weights = _form_weights(batch, marker, alpha[:, places.associations])
        out += in_log_hazard(form_weights, shared_at_nodes(batch, marker, theta[places.shared]))
    return out
