"""Standardised data for the optimisers, and the way back to the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import FloatArray, IndexArray
from .columns import Columns
from .data import NO_MODIFIER, JointData, Marker
from .hazard.forms import UNITS, FormUnits
from .hazard.strata import Baselines
from .layout import Layout
from .learners import Learners

_ONLY_VALUES = (UNITS["value"],)  # the forms of columns that belong to no marker


@dataclass(frozen=True, eq=False)
class _Standard:
    """Standardised = (value - centre) / scale, for each column of a predictor."""

    centre: FloatArray
    scale: FloatArray


class _MarkerScaling(NamedTuple):
    centre: float  # of the values; only a marker with a scale of its own is standardised
    scale: float
    longitudinal: _Standard
    shared: _Standard
    whitening: FloatArray  # (q, q): standardised random columns = columns @ whitening


class _Units(NamedTuple):
    """From standardised parameters to the user's, before the centres of the columns move the intercepts."""

    multiplier: FloatArray  # (size,)
    shift: FloatArray  # (size,)
    of_factor: FloatArray  # (blocks, width, width), which multiplies L from the left


def _moments(columns: Columns, weights: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    """Mean and variance of each column: over subjects if invariant, else over the visits or the nodes' ``weights``."""
    mean, variance = np.empty(len(columns)), np.empty(len(columns))
    invariant, varying = columns.is_invariant, ~columns.is_invariant
    mean[invariant], variance[invariant] = columns.invariant.mean(axis=1), columns.invariant.var(axis=1)
    if weights is None:
        mean[varying], variance[varying] = columns.visits.mean(axis=0), columns.visits.var(axis=0)
    else:
        share, values = weights / weights.sum(), columns.nodes[:, 0]
        mean[varying] = values @ share
        variance[varying] = [(row - centre) ** 2 @ share for row, centre in zip(values, mean[varying], strict=True)]
    return mean, np.where(variance > (1e-13 * mean) ** 2, variance, 0.0)


def _scales(variance: FloatArray, smooth: IndexArray) -> FloatArray:
    """Columns with the same number of 0 or more in ``smooth`` get one scale, or their penalty would change."""
    pooled = np.bincount(smooth + 1, variance)[smooth + 1]
    variance = np.where(smooth >= 0, pooled, variance)
    return np.where(variance > 0, np.sqrt(variance), 1.0)


def _whitening(random: Columns, blocks: tuple[int, ...]) -> FloatArray:
    """Each covariance block is whitened by itself: combinations of independent effects would correlate."""
    out = np.zeros((len(blocks),) * 2)
    for block in set(blocks):
        effects = np.flatnonzero(np.equal(blocks, block))
        z = random.visits[:, effects]
        out[np.ix_(effects, effects)] = np.linalg.inv(np.linalg.qr(z / np.sqrt(len(z)), mode="r"))
    return out * np.sign(out.diagonal())


def _form_scales(forms: tuple[FormUnits, ...], time_scale: float, whitening: FloatArray | None = None) -> FloatArray:
    """The unit of each form, as a multiple of the marker's, (F, 1).

    That of a random effect follows the unit of its column. Fixed terms have no part in it, and need no ``whitening``.
    """
    scales = np.array([time_scale**form.time_power * min(form.window / time_scale, 1.0) for form in forms])
    for place, form in enumerate(forms):
        if form.effect is not None and whitening is not None:
            scales[place] = np.linalg.norm(whitening[form.effect])
    return scales[:, None]


def _absorbs_constants(marker: Marker) -> bool:
    """Whether a constant in the shared predictor moves only the intercepts. In an area it becomes a trend."""
    has_trend = any(form.trend for form in marker.forms)
    return not has_trend and all(association.modifier == NO_MODIFIER for association in marker.associations)


def _marker_scalings(data: JointData, smooth: IndexArray) -> list[_MarkerScaling]:
    """Markers that have columns in common get the same objects for them."""
    standards: dict[tuple[Columns, bool], _Standard] = {}
    whitening = cache(_whitening)

    def standard(columns: Columns, place: slice, is_centred: bool, has_intercept: bool = False) -> _Standard:
        if (columns, is_centred) not in standards:
            mean, variance = _moments(columns, None)
            mean[: int(has_intercept)] = 0.0
            standards[columns, is_centred] = _Standard(mean * is_centred, _scales(variance, smooth[place]))
        return standards[columns, is_centred]

    out = []
    for marker, places in zip(data.markers, data.layout.places, strict=True):
        values = (marker.y if marker.offset is None else marker.y - marker.offset)[marker.observed]
        is_scaled = marker.family.has_scale and len(values) > 0  # a fold may hold no value of a rare marker
        centre, scale = (values.mean(), values.std() or 1.0) if is_scaled else (0.0, 1.0)
        longitudinal = standard(marker.longitudinal, places.longitudinal, True, has_intercept=True)
        shared = standard(marker.shared, places.shared, _absorbs_constants(marker))
        random = whitening(marker.random, tuple(map(marker.covariance_blocks.index, marker.covariance_blocks)))
        out.append(_MarkerScaling(float(centre), float(scale), longitudinal, shared, random))
    return out


class _SplineBasis(NamedTuple):
    """The basis in which a baseline with bunched knots is fitted: columns @ matrix, for each stratum."""

    columns: IndexArray  # (strata, k), among those of the hazard
    matrix: FloatArray  # (k, k)

    @classmethod
    def of(cls, baselines: Baselines) -> list[_SplineBasis]:
        bunched = [baseline for baseline in baselines.by_cause.distinct if baseline.is_bunched]
        return [cls(baselines.positions(baseline)[:, 1:], baseline.basis_for_bunched_knots) for baseline in bunched]


def _in_bases(hazard: Columns, bases: list[_SplineBasis]) -> Columns:
    if not bases:
        return hazard
    nodes = hazard.nodes.copy()
    for basis in bases:
        varying = np.cumsum(~hazard.is_invariant)[basis.columns] - 1
        nodes[varying] = np.einsum("sk...,kl->sl...", nodes[varying], basis.matrix)
    return replace(hazard, nodes=nodes)


@dataclass(frozen=True)
class Scaling:
    """The units in which the optimisers work: columns of mean 0 and sd 1, and a mean follow-up of 1.

    The sampling weights get a mean of 1, so that no penalty or tolerance depends on their unit.
    """

    layout: Layout
    time_scale: float
    mean_weight: float
    markers: list[_MarkerScaling]
    hazard: _Standard
    spline_bases: list[_SplineBasis]
    modifiers: _Standard  # not centred: that would change the model unless the plain association is in it
    association_scales: FloatArray  # (A,)
    is_level: FloatArray  # (A,), 1 where the column holds the centre of the marker's shared predictor

    @classmethod
    def of(cls, data: JointData, learners: Learners, baselines: Baselines | None = None) -> Scaling:
        layout = data.layout
        smooth = np.repeat(np.where(learners.smooth, np.cumsum(learners.smooth), -1), learners.size)
        markers, time_scale = _marker_scalings(data, smooth), float(data.end.mean())

        spline_bases = [] if baselines is None else _SplineBasis.of(baselines)
        mean, variance = _moments(_in_bases(data.hazard, spline_bases), data.node_weights)
        hazard = _Standard(np.append(0.0, mean[1:]), _scales(variance, smooth[layout.hazard[0]]))

        modifier = np.array([association.modifier for _, association in data.associations], dtype=int)
        smooth_modifiers = np.full(len(data.modifiers) + 1, -1)
        smooth_modifiers[modifier] = smooth[layout.alpha[0, : len(modifier)]]
        mean, variance = _moments(data.modifiers, data.node_weights)
        modifiers = _Standard(np.zeros_like(mean), _scales(variance + mean**2, smooth_modifiers[:-1]))

        forms = [data.markers[k].forms[association.form] for k, association in data.associations]
        units = np.array([markers[k].scale for k, _ in data.associations])
        scales = [_form_scales(marker.forms, time_scale, markers[k].whitening) for k, marker in enumerate(data.markers)]
        units *= [scales[k][association.form, 0] for k, association in data.associations]
        units *= np.append(modifiers.scale, 1.0)[modifier]  # NO_MODIFIER picks the last
        mean_weight = float(data.weighted(np.ones(data.n)).mean())
        units = np.append(units, [1.0] * layout.n_frailties)
        is_level = np.array([form.level for form in forms] + [0.0] * layout.n_frailties)
        return cls(layout, time_scale, mean_weight, markers, hazard, spline_bases, modifiers, units, is_level)

    def apply(self, data: JointData) -> JointData:
        """Any data of the same model, standardised."""
        standardised = cache(self._standardised)
        whitenings = dict[tuple[Columns, tuple[FormUnits, ...]], Columns]()
        markers = []
        for marker, units in zip(data.markers, self.markers, strict=True):
            if (marker.random, marker.forms) not in whitenings:
                whitenings[marker.random, marker.forms] = self._whitened(marker.random, units.whitening, marker.forms)
            changed = replace(
                marker,
                y=(marker.y - units.centre) / units.scale,
                offset=None if marker.offset is None else marker.offset / units.scale,
                longitudinal=standardised(marker.longitudinal, units.longitudinal, ()),
                shared=standardised(marker.shared, units.shared, marker.forms),
                random=whitenings[marker.random, marker.forms],
                lengths=None
                if marker.lengths is None
                else marker.lengths / _form_scales(marker.forms, self.time_scale),
            )
            markers.append(changed)
        return replace(
            data,
            markers=tuple(markers),
            times=data.times / self.time_scale,
            sampling_weight=None if data.sampling_weight is None else data.sampling_weight / self.mean_weight,
            hazard=standardised(_in_bases(data.hazard, self.spline_bases), self.hazard, _ONLY_VALUES),
            modifiers=standardised(data.modifiers, self.modifiers, _ONLY_VALUES),
            before_entry=None if data.before_entry is None else self.apply(data.before_entry),
        )

    def _standardised(self, columns: Columns, standard: _Standard, forms: tuple[FormUnits, ...]) -> Columns:
        is_invariant, centre, scale = columns.is_invariant, standard.centre, standard.scale
        level = np.array([form.level for form in forms])[:, None]
        invariant = columns.invariant - centre[is_invariant, None]
        visits = columns.visits - centre[~is_invariant]
        nodes = columns.nodes - centre[~is_invariant, None, None] * level
        invariant /= scale[is_invariant, None]
        visits /= scale[~is_invariant]
        nodes /= scale[~is_invariant, None, None] * _form_scales(forms, self.time_scale)
        return replace(columns, invariant=invariant, visits=visits, nodes=nodes)

    def _whitened(self, random: Columns, whitening: FloatArray, forms: tuple[FormUnits, ...]) -> Columns:
        nodes = np.tensordot(whitening.T, random.nodes, 1)
        nodes /= _form_scales(forms, self.time_scale, whitening)
        return replace(random, visits=random.visits @ whitening, nodes=nodes)

    def loglike_shift(self, data: JointData) -> float:
        """What the markers' units add to the log-likelihood of these data, with the weights that they have."""
        shift = 0.0
        for marker, units in zip(data.markers, self.markers, strict=True):
            has_density = marker.observed if marker.auxiliary is None else marker.observed & (marker.auxiliary == 0)
            shift -= data.weighted_visits(has_density.astype(float)).sum() * np.log(units.scale)
        return float(shift)

    @cached_property
    def _units(self) -> _Units:
        layout = self.layout
        multiplier = np.ones(layout.size)
        shift = np.zeros(layout.size)
        of_factor = np.zeros(layout.factor.shape)
        for units, places, dispersion in zip(self.markers, layout.places, layout.dispersion, strict=True):
            multiplier[places.longitudinal] = units.scale / units.longitudinal.scale
            multiplier[places.shared] = units.scale / units.shared.scale
            shift[places.longitudinal.start], shift[dispersion] = units.centre, 2 * np.log(units.scale)
            of_factor[places.block, places.in_block, places.in_block] = units.scale * units.whitening
        of_factor.ravel()[layout.frailty_sd - layout.n_mean] = 1.0
        multiplier[layout.hazard], multiplier[layout.alpha] = 1 / self.hazard.scale, 1 / self.association_scales
        return _Units(multiplier, shift, of_factor)

    @cached_property
    def _centres(self) -> sparse.csr_array:
        """Turns coefficients into the centre of each predictor: longitudinal and shared by marker, then by cause."""
        standards = [part for units in self.markers for part in (units.longitudinal, units.shared)]
        centres = [standard.centre for standard in standards + [self.hazard] * self.layout.n_causes]
        edges = np.cumsum([0, *map(len, centres)])
        entries = np.concatenate(centres), np.arange(edges[-1]), edges
        return sparse.csr_array(entries, shape=(len(centres), self.layout.size))

    def to_user(self, theta: FloatArray) -> FloatArray:
        """Parameter vectors (m, size) in the user's units. L is then no longer triangular."""
        layout = self.layout
        multiplier, shift, of_factor = self._units
        out = theta * multiplier + shift
        centres = (self._centres @ out.T).T
        longitudinal, shared = (centres[:, first : 2 * len(self.markers) : 2] for first in (0, 1))
        out[:, layout.marker_edges[:-1]] -= longitudinal + shared
        levels = shared[:, layout.association_marker] * self.is_level
        through_markers = (out[:, layout.alpha] * levels[:, None]).sum(axis=2)
        out[:, layout.hazard[:, 0]] -= centres[:, 2 * len(self.markers) :] + through_markers
        for basis in self.spline_bases:
            of_splines = layout.hazard[:, basis.columns]
            out[:, of_splines] = out[:, of_splines] @ basis.matrix.T
        out[:, layout.factor] = of_factor @ theta[:, layout.factor]
        return out

    def directions_to_user(self, theta: FloatArray, directions: FloatArray) -> FloatArray:
        """The derivatives of ``to_user`` at theta along some directions (m, size).

        ``to_user`` is quadratic, so a central difference of any width is exact.
        """
        return (self.to_user(theta + directions) - self.to_user(theta - directions)) / 2
