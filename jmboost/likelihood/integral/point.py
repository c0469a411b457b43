"""A batch of subjects at one parameter vector: the marker side, the hazard side, and the posterior of both."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray
from .. import stacks
from ..data import Batch
from ..markers.normal import GivenMarkers, condition_on_markers
from ..predictors import Predictors, predictors
from .approximation import Posterior, approximate
from .integrand import Exposure, Integrand, Responses, Subspace, subspace_of


class RowPredictors(NamedTuple):
    """The linear predictors that are not integrated in closed form: offset + loading'b."""

    offset: FloatArray  # (rows, n)
    loading: FloatArray  # (Q, rows, n)
    responses: tuple[Responses, ...]


class Working(NamedTuple):
    """A marker's expected log density on its visits as a function of the linear predictor; 0 where not measured."""

    slope: FloatArray  # (N,); for a normal marker, the residual over sigma2
    weight: FloatArray  # (N,), minus the second derivative; for a normal marker, 1 / sigma2


def _rows(batch: Batch, fixed: Predictors) -> RowPredictors:
    """The nodes of all causes, then each marker's values that need quadrature."""
    layout, end = batch.layout, batch.n_causes * len(batch.times)
    offsets = [(fixed.log_hazard + batch.log_weights).reshape(end, batch.n)]
    loadings, responses = [fixed.loading.reshape(layout.n_effects, end, batch.n)], []
    for k, marker in enumerate(batch.markers):
        if marker.needs_quadrature:
            cells, is_real = marker.padded
            offsets.append(fixed.visits[k][cells] * is_real)
            loadings.append(np.zeros((layout.n_effects, *cells.shape)))
            loadings[-1][layout.places[k].effects] = marker.random.visits.T[:, cells] * is_real
            rows = slice(end, end + len(cells))
            parameters, values = fixed.theta[layout.family[k]], marker.observations(cells)
            responses.append(Responses(rows, k, marker.family, parameters, values, is_real.astype(float)))
            end = rows.stop
    if not responses:
        return RowPredictors(offsets[0], loadings[0], ())
    return RowPredictors(np.concatenate(offsets), np.concatenate(loadings, axis=1), tuple(responses))


def on_standard_normals(given: GivenMarkers, loading: FloatArray) -> FloatArray:
    """Loadings on b (Q, rows, n) as loadings on the standard normal e that the normal markers leave."""
    by_block = loading.reshape(*given.mean.shape[:2], *loading.shape[1:])
    return stacks.transposed_product(given.effect_root, by_block).reshape(loading.shape)


class Factorised(NamedTuple):
    """The likelihood of a batch, split into the normal markers and the integral that is left."""

    fixed: Predictors
    given: GivenMarkers
    rows: RowPredictors
    subspace: Subspace
    integrand: Integrand


def split(batch: Batch, theta: FloatArray, also: FloatArray | None = None) -> Factorised:
    """``also`` (Q, further rows, n) holds loadings on b that x must cover too; they follow in ``subspace.loading``."""
    fixed = predictors(batch, theta)
    given, rows = condition_on_markers(batch, fixed), _rows(batch, fixed)
    loading = rows.loading if also is None else np.concatenate([rows.loading, also], axis=1)
    subspace = subspace_of(on_standard_normals(given, loading))
    return Factorised(
        fixed, given, rows, subspace, _integrand(batch, fixed, given, rows, subspace.loading[:, : len(rows.offset)])
    )


def _integrand(
    batch: Batch, fixed: Predictors, given: GivenMarkers, rows: RowPredictors, loading: FloatArray
) -> Integrand:
    """``loading`` (R, rows, n) is that of the rows on x."""
    shift = stacks.transposed_times(rows.loading, given.effect_mean.reshape(-1, batch.n))
    exposure, events = Exposure(slice(0, batch.n_causes * len(batch.times))), batch.events
    at_events = fixed.log_hazard.reshape(-1, batch.n)[events.rows] + shift[events.rows]
    constant = given.loglike + (events.counts * at_events).sum(axis=0)
    linear = stacks.times(loading[:, events.rows], events.counts)
    return Integrand(constant, linear, rows.offset + shift, loading, exposure, rows.responses)


@dataclass(frozen=True)
class Point:
    """b = given.effect_mean + b_on_x x + a normal remainder that is independent of x and of the hazard."""

    batch: Batch
    fixed: Predictors
    given: GivenMarkers
    rows: RowPredictors
    subspace: Subspace
    integrand: Integrand
    posterior: Posterior

    @classmethod
    def at(cls, batch: Batch, theta: FloatArray, start: Posterior | None = None, tolerance: float = 1e-7) -> Point:
        """``start`` and ``tolerance`` are those of ``approximate``."""
        factorised = split(batch, theta)
        posterior = approximate(factorised.integrand, start, tolerance)
        return cls(batch.given(posterior.bound), *factorised, posterior)

    def given_loglike(self, loglike: FloatArray) -> Point:
        """With the histories weighted by their exact log-likelihoods (n,), in place of their bounds."""
        return self if self.batch.mixture is None else replace(self, batch=self.batch.given(loglike))

    @property
    def theta(self) -> FloatArray:
        return self.fixed.theta

    @cached_property
    def bound(self) -> float:
        return self.batch.total_loglike(self.posterior.bound)

    def in_blocks(self, stack: FloatArray) -> FloatArray:
        """(Q, ...) as (blocks, width, ...)."""
        return stack.reshape(*self.batch.layout.blocks, *stack.shape[1:])

    @cached_property
    def b_on_x(self) -> FloatArray:
        """The regression of b on x, (Q, R, n)."""
        return stacks.product(self.given.effect_root, self.in_blocks(self.subspace.basis)).reshape(
            self.subspace.basis.shape
        )

    def effects_at(self, x: FloatArray) -> FloatArray:
        """E(b | x), (Q, n)."""
        return self.given.effect_mean.reshape(-1, self.batch.n) + stacks.times(self.b_on_x, x)

    @cached_property
    def effects(self) -> FloatArray:
        """The approximate posterior mean of b, (Q, n)."""
        return self.effects_at(self.posterior.mean)

    @cached_property
    def root(self) -> FloatArray:
        """A root of the part of b's posterior covariance that comes from x, (Q, R, n)."""
        return stacks.product(self.b_on_x, self.posterior.root)

    @cached_property
    def remainder_covariance(self) -> FloatArray:
        """The diagonal blocks of Cov(b | x), (blocks, width, width, n)."""
        if self.subspace.is_complete:
            return np.zeros_like(self.given.effect_root)
        return stacks.square(self.given.effect_root) - stacks.square(self.in_blocks(self.b_on_x))

    @cached_property
    def covariance(self) -> FloatArray:
        """The diagonal blocks of the approximate posterior covariance of b, (blocks, width, width, n)."""
        return stacks.square(self.in_blocks(self.root)) + self.remainder_covariance

    @cached_property
    def hazard(self) -> FloatArray:
        """The expected hazard times the node's weight, (C, J, n)."""
        return self.posterior.curvature[self.integrand.exposure.rows].reshape(self.fixed.log_hazard.shape)

    @cached_property
    def martingale(self) -> FloatArray:
        """Observed less expected events on every node, (C, J, n)."""
        out, events = -self.posterior.curvature[self.integrand.exposure.rows], self.batch.events
        out[events.rows] += events.counts
        return out.reshape(self.hazard.shape)

    @cached_property
    def row_spread(self) -> FloatArray:
        """The rows' loadings on the posterior's standard normals, (R, rows, n)."""
        return stacks.transposed_product(self.posterior.root, self.integrand.loading)

    @cached_property
    def spread(self) -> FloatArray:
        """Those of the log hazard, (R, C, J, n)."""
        return self.row_spread[:, self.integrand.exposure.rows].reshape(len(self.row_spread), *self.hazard.shape)

    @cached_property
    def working(self) -> list[Working]:
        """One for each marker. With these weights, any value is treated like a normal one."""
        out = list(self.closed_form_working)
        for responses in self.integrand.responses:
            cells, is_real = self.batch.markers[responses.marker].padded
            out[responses.marker] = working = Working(*np.array(out[responses.marker]))
            working.slope[cells[is_real]] = self.posterior.slope[responses.rows][is_real]
            working.weight[cells[is_real]] = self.posterior.curvature[responses.rows][is_real]
        return out

    @cached_property
    def closed_form_working(self) -> list[Working]:
        """The same, but 0 for the values that need quadrature."""
        return [self._closed_form_working(k) for k in range(len(self.batch.markers))]

    def _closed_form_working(self, k: int) -> Working:
        marker, layout = self.batch.markers[k], self.batch.layout
        if not marker.family.is_normal:
            return Working(*np.zeros((2, len(self.batch.visits))))
        effects = self.effects[layout.places[k].effects].take(self.batch.visits.subject, 1)
        residual = marker.y - self.fixed.visits[k] - (marker.random.visits.T * effects).sum(axis=0)
        weight = np.exp(-self.theta[layout.dispersion[k]])
        return Working(np.where(marker.in_closed_form, residual * weight, 0.0), marker.in_closed_form * weight)
