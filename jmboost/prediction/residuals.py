"""Fitted values and residuals. Those of the diagnostic plots are on axes that leave them flat under a right model.

Sizes: n subjects, N visits, V values of a marker, C causes, M time nodes of all subjects.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._types import FloatArray
from ..design.encoding import Design
from ..fitting.record import Fit
from ..likelihood.data import JointData, Marker
from ..likelihood.integral.point import Point
from ..likelihood.integral.subjects import PosteriorMeans, batch_groups, parts_at
from ..likelihood.predictors import fixed_at_visits, predictors
from .aalen_johansen import RiskSets
from .sample import Curve, WeightedSample

_LEAST_AT_RISK = 5  # the curve of the Cox-Snell residuals ends where fewer are left
_LEAST_TAIL = 1e-15  # a probability closer to 1 is lost to rounding


class MartingaleByMarker(NamedTuple):
    """For the m subjects who are still at risk after their first value of a marker."""

    marker: FloatArray  # (m,), that value
    residual: FloatArray  # (C, m), observed less expected events from then on
    sample: WeightedSample  # (m,)


class MarkerResiduals(NamedTuple):
    name: str
    fitted_name: str
    residual_name: str
    sample: WeightedSample  # (V,), of each value's subject
    times: FloatArray  # (V,)
    fitted: FloatArray  # (V,)
    residuals: FloatArray  # (V,), about standard normal
    sides: FloatArray  # (V,), as in ``Marker.sides``
    effects: dict[str, FloatArray]  # by random column, for the subjects with a value
    effect_weights: FloatArray  # the sampling weights of those subjects
    martingale: MartingaleByMarker


class CoxSnell(NamedTuple):
    """The cumulative hazard of one cause from a subject's entry, or its last such event, to the next or to its end."""

    residuals: FloatArray
    has_event: FloatArray
    sample: WeightedSample  # of the subject of each


class Diagnostics(NamedTuple):
    time_name: str
    causes: tuple[str, ...]
    markers: list[MarkerResiduals]
    cox_snell: list[CoxSnell]  # of each cause


def diagnostics(fit: Fit, design: Design, posterior: PosteriorMeans, markers: Sequence[int]) -> Diagnostics:
    design, schema = design.uncorrected, fit.encoding.schema
    shares = _hazard_shares(design.data, fit.theta, posterior.effects)
    found = [_marker_residuals(fit, design, posterior, shares, k) for k in markers]
    data = design.encoding.arrays(design.table.cut_at_events()) if len(design.table.passed.time) else design.data
    hazard = (
        _drawn_hazards(data, fit.theta) if fit.has_distribution else shares * posterior.hazard[:, data.nodes.subject]
    )
    cox_snell = [_cox_snell(data, hazard[c], c, WeightedSample.of(design.table)) for c in range(data.n_causes)]
    return Diagnostics(schema.time, schema.causes, found, cox_snell)


def _cox_snell(data: JointData, hazard: FloatArray, cause: int, sample: WeightedSample) -> CoxSnell:
    """From the cause's hazard on the nodes, (M,). Stretches in which a subject was never at risk of it are left out."""
    is_first = np.append(True, data.is_event[cause, :-1])
    is_first[data.nodes.edges[:-1]] = True
    first = np.flatnonzero(is_first)
    exposure = np.broadcast_to(data.exposure, data.is_event.shape)[cause]
    residuals, events, at_risk = np.add.reduceat([hazard, data.is_event[cause], exposure], first, axis=1)
    kept = (at_risk > 0) | (events > 0)
    return CoxSnell(residuals[kept], events[kept], sample.take(data.nodes.subject[first[kept]]))


def _drawn_hazards(data: JointData, theta: FloatArray) -> FloatArray:
    """The hazards on the nodes (C, M) at one draw of each subject's random effects from their posterior.

    Under a right model their sums are censored standard exponentials, as those at the true effects are. Posterior means
    vary too little for that when the marker is noisy.
    """
    part = parts_at(data, theta)[0]
    out, rng = np.zeros(data.is_event.shape), np.random.default_rng(0)
    for subjects in batch_groups(data, part.markers):
        point = Point.at(data.batch(subjects).part(*part), theta[data.layout.part(*part)], tolerance=1e-4)
        # exp(s'z - s's / 2) is a node's hazard relative to its mean, for the posterior's standard normals z.
        normal = rng.standard_normal((len(point.spread), 1, 1, len(subjects)))
        relative = np.exp((point.spread * (normal - point.spread / 2)).sum(axis=0))
        nodes, is_real = data.nodes.padded(subjects)
        out[:, nodes[is_real]] = (point.hazard * relative)[:, is_real]
    return out


def _marker_residuals(
    fit: Fit, design: Design, posterior: PosteriorMeans, shares: FloatArray, k: int
) -> MarkerResiduals:
    data, model = design.data, fit.encoding.markers[k]
    marker, seen = data.markers[k], data.markers[k].observed
    predictor = drawn_predictor if marker.needs_quadrature else linear_predictor
    eta, family = predictor(data, fit.theta, posterior.effects, k), marker.family
    fitted_name, fitted = family.fitted_axis(eta[seen])
    residuals = standardised_residuals(marker, eta, fit.theta[fit.layout.family[k]], model.name)
    effects = posterior.effects[fit.layout.places[k].effects][:, marker.counts > 0]
    sample = WeightedSample.of(design.table)
    return MarkerResiduals(
        name=model.name,
        fitted_name=fitted_name,
        residual_name="quantile residual" if marker.needs_quadrature else "standardised residual",
        sample=sample.take(design.table.subject[seen]),
        times=design.table.time[seen],
        fitted=fitted,
        residuals=residuals[seen],
        sides=marker.sides[seen],
        effects=dict(zip(model.effect_names, effects, strict=True)),
        effect_weights=sample.weight[marker.counts > 0],
        martingale=_martingale_by_marker(design, k, shares * posterior.hazard[:, data.nodes.subject]),
    )


def drawn_predictor(data: JointData, theta: FloatArray, effects: FloatArray, k: int) -> FloatArray:
    """``linear_predictor`` at a draw from the posterior with these means, the same in every call.

    A discrete or a censored value says little of its subject, so posterior means would bend the residuals. A draw
    stands to the value as the true linear predictor does.
    """
    eta = linear_predictor(data, theta, effects, k)
    return eta + np.sqrt(predictor_variance(data, theta, k)) * np.random.default_rng(0).standard_normal(len(eta))


def predictor_variance(data: JointData, theta: FloatArray, k: int) -> FloatArray:
    """z' V z on the visits (N,), for the approximate posterior covariance V of marker k's random effects.

    With several histories, V is the mean of their covariances plus the covariance of their means.
    """
    parts = parts_at(data, theta)
    part = next(part for part in parts if k in part.markers)
    out = np.zeros(len(data.visits))
    for subjects in batch_groups(data, part.markers):
        batch, in_part = data.batch(subjects).part(*part), part.markers.index(k)
        places, z = batch.layout.places[in_part], batch.markers[in_part].random.visits
        point = Point.at(batch, theta[data.layout.part(*part)], tolerance=1e-4)
        covariance = point.covariance[places.block, places.in_block, places.in_block]
        if (mixture := point.batch.mixture) is not None:
            effects = point.effects[places.effects]
            deviation = effects - mixture.means(effects)[:, mixture.histories.subject]
            covariance = (covariance + deviation[:, None] * deviation) * mixture.probability
        variance = np.einsum("vi,ijv,vj->v", z, covariance[:, :, batch.visits.subject], z)
        np.add.at(out, data.visits.take(batch.subjects)[1], variance)
    return np.maximum(out, 0.0)


def _hazard_shares(data: JointData, theta: FloatArray, effects: FloatArray) -> FloatArray:
    """Each node's share of its subject's cumulative hazard, (C, M), given the random effects (Q, n)."""
    layout, out = data.layout, np.zeros((data.n_causes, len(data.times)))
    part = parts_at(data, theta)[0]
    for subjects in batch_groups(data, part.markers):
        batch = data.batch(subjects).part(*part)
        fixed = predictors(batch, theta[layout.part(*part)])
        log_hazard = fixed.log_hazard + batch.log_weights
        for k, places in zip(part.markers, batch.layout.places, strict=True):
            of_marker = effects[layout.places[k].effects][:, subjects]
            log_hazard += np.einsum("qcjn,qn->cjn", fixed.loading[places.effects], of_marker)
        hazard = np.exp(log_hazard - log_hazard.max(axis=1, keepdims=True))
        nodes, is_real = data.nodes.padded(subjects)
        out[:, nodes[is_real]] = (hazard / hazard.sum(axis=1, keepdims=True))[:, is_real]
    return out


def _martingale_by_marker(design: Design, k: int, expected: FloatArray) -> MartingaleByMarker:
    """``expected`` (C, M) has the expected events on each node.

    A martingale residual has mean 0 given anything that was known when its count began. The first measurement is
    such a thing. A fitted or a later value is not: it depends on how long the subject lived.
    """
    data, table, rows = design.data, design.table, design.table.intervals
    seen = np.flatnonzero(data.markers[k].observed)
    subjects, first = np.unique(table.subject[seen], return_index=True)
    start = np.zeros(data.n)
    start[subjects] = table.time[seen[first]]

    # Each node stands for a stretch of the time at risk as long as its weight.
    at_risk_after = np.bincount(rows.subject, (rows.stop - np.maximum(rows.start, start[rows.subject])).clip(0))
    elapsed = np.cumsum(data.node_weights)
    later = elapsed[data.nodes.edges[1:] - 1][data.nodes.subject] - elapsed
    counted = np.clip(at_risk_after[data.nodes.subject] - later, 0, data.node_weights)
    counted /= np.maximum(data.node_weights, 1e-300)

    observed = data.is_event & (data.times > start[data.nodes.subject])
    residual = data.nodes.sums((observed - expected * counted).T).T
    values = data.markers[k].family.as_response(data.markers[k].observations(seen[first]))
    stays = (start[subjects] < table.end[subjects]) & ~np.isnan(values)
    sample = WeightedSample.of(table).take(subjects[stays])
    return MartingaleByMarker(values[stays], residual[:, subjects[stays]], sample)


def nelson_aalen(residuals: FloatArray, event: FloatArray, sample: WeightedSample) -> Curve:
    """The cumulative hazard of censored residuals, in steps from (0, 0). The limits are on the log scale."""
    sets = RiskSets.since(-np.inf, residuals, event.astype(np.intp), 1, sample)
    if sample.is_simple:
        variance = np.cumsum(sets.hazard[0] / sets.counts[0])
    else:
        variance = sets.robust_variance(np.ones((1, 1, len(sets.times))), np.ones((1, len(sets.times))))
    times, ties = np.unique(residuals, return_counts=True)
    step, at_risk = np.searchsorted(sets.times, times, "right"), len(residuals) - np.cumsum(ties) + ties
    hazard, variance = (np.append(0.0, values)[step] for values in (np.cumsum(sets.hazard[0]), variance))
    factor = np.exp(ndtri(0.975) * np.sqrt(variance) / np.maximum(hazard, 1e-300))
    shown = at_risk >= min(_LEAST_AT_RISK, len(residuals) // 4)
    return Curve(*(np.append(0.0, values[shown]) for values in (times, hazard, hazard / factor, hazard * factor)))


def linear_predictor(data: JointData, theta: FloatArray, effects: FloatArray, k: int) -> FloatArray:
    """Marker k's linear predictor (N,), with the subjects' random effects (Q, n); NaN where it has no value."""
    marker, places = data.markers[k], data.layout.places[k]
    by_visit = effects[places.effects][:, data.visits.subject].T
    eta = fixed_at_visits(marker, places, theta) + (marker.random.visits * by_visit).sum(axis=1)
    return np.where(marker.observed, eta, np.nan)


def standardised_residuals(marker: Marker, eta: FloatArray, parameters: FloatArray, name: str) -> FloatArray:
    """Residuals (N,) that are about standard normal under the model. ``parameters`` are those of the family.

    All but those of a normal marker without censored values are randomised quantile residuals.
    """
    if not marker.needs_quadrature:
        return (marker.y - eta) / np.sqrt(marker.family.dispersion(parameters[0]))
    return ndtri(_drawn_probabilities(marker, eta, parameters, name))


def _drawn_probabilities(marker: Marker, eta: FloatArray, parameters: FloatArray, name: str) -> FloatArray:
    """A uniform draw from each value's ``Family.cdf_range``, (N,).

    The marker's name seeds the draws, so that they are the same in every call and fit.
    """
    seen = marker.observed
    low, high = marker.family.cdf_range(marker.observations(seen), eta[seen], parameters)
    uniform = np.random.default_rng(zlib.crc32(name.encode())).uniform(size=len(low))
    out = np.full(len(seen), np.nan)
    out[seen] = np.clip(low + uniform * (high - low), _LEAST_TAIL, 1 - _LEAST_TAIL)
    return out


def with_censored_drawn(data: JointData, theta: FloatArray, effects: FloatArray, k: int, name: str) -> FloatArray:
    """Marker k's values (N,), each censored one drawn from beyond its limit, given the subject's data."""
    marker, parameters = data.markers[k], theta[data.layout.family[k]]
    eta = drawn_predictor(data, theta, effects, k)
    drawn = marker.family.quantile(_drawn_probabilities(marker, eta, parameters, name), eta, parameters)
    return np.where(marker.sides != 0, drawn, marker.y)
