"""The columns of all coefficients at once. Those that are constant within subjects are never spelled out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from .. import stacks
from ..columns import Columns
from ..data import Batch, Marker
from ..derivatives.coefficients import Linearised, diagonal_information
from ..derivatives.parameter_columns import ParameterColumns
from ..integral.point import Point
from ..predictors import in_log_hazard
from ..ragged import in_blocks
from .sums import Weights

_BLOCK_VALUES = 200_000  # of the varying columns that are treated together
_MANY_COLUMNS = 48  # from here on it pays to keep the products of varying columns

KeptProducts = dict[tuple[Marker, Columns], tuple[FloatArray, FloatArray]]


def _merged(columns: Columns, invariant: FloatArray, varying: FloatArray) -> FloatArray:
    """The values (..., columns) of the invariant and of the varying columns, in the columns' order."""
    out = np.empty((*invariant.shape[:-1], len(columns)))
    out[..., columns.is_invariant], out[..., ~columns.is_invariant] = invariant, varying
    return out


def _invariant_squares(columns: Columns, weight: FloatArray) -> FloatArray:
    return np.einsum("pn,pn,n->p", columns.invariant, columns.invariant, weight)


@dataclass(frozen=True)
class Coefficients:
    """The columns of all coefficients of ``source``, which is the point's own batch or its shadow."""

    point: Point
    source: Batch
    wanted: Mask  # (K,), the markers whose columns are needed; the others get 0
    kept: KeptProducts

    def products(self, weights: Weights) -> FloatArray:
        layout, hazard = self.source.layout, self.source.hazard
        out = np.zeros((len(weights.on_nodes), layout.first_alpha))
        for k in np.flatnonzero(self.wanted).tolist():
            places = layout.places[k]
            out[:, places.longitudinal], out[:, places.shared] = self._marker_products(k, weights)
        if layout.n_causes:
            on_nodes = weights.on_nodes.reshape(len(out), layout.n_causes, -1)
            invariant = weights.on_nodes.sum(axis=2) @ hazard.invariant.T
            out[:, layout.hazard] = _merged(hazard, invariant, on_nodes @ stacks.flattened(hazard.nodes).T)
        return out

    def _marker_products(self, k: int, weights: Weights) -> tuple[FloatArray, FloatArray]:
        """Those of one marker's longitudinal and shared columns."""
        marker, on_visits = self.source.markers[k], weights.on_visits(k)
        unshared, shared = marker.longitudinal, marker.shared
        by_subject = np.array([self.source.visits.sums(row) for row in on_visits])
        longitudinal = _merged(unshared, by_subject @ unshared.invariant.T, on_visits @ unshared.visits)
        varying = on_visits @ shared.visits
        if self.source.layout.n_causes and marker.forms:
            on_forms = (weights.on_nodes[:, :, None] * self.point.fixed.form_weights[k]).sum(axis=1)  # (P, F, J, n)
            by_subject += (on_forms * self.source.forms_of_one(marker)).sum(axis=(1, 2))
            varying += stacks.inner_products(on_forms, shared.nodes)
        return longitudinal, _merged(shared, by_subject @ shared.invariant.T, varying)

    def diagonal_information(self) -> FloatArray:
        layout = self.source.layout
        out = np.zeros(layout.first_alpha)
        for k in np.flatnonzero(self.wanted).tolist():
            marker, places = self.source.markers[k], layout.places[k]
            out[places.longitudinal] = self._marker_information(k, marker.longitudinal, in_hazard=False)
            out[places.shared] = self._marker_information(k, marker.shared, in_hazard=layout.n_causes > 0)
        for cause in range(layout.n_causes):
            out[layout.hazard[cause]] = self._hazard_information(cause)
        return out

    def _blocks(self, columns: Columns) -> list[slice]:
        size = _BLOCK_VALUES // (len(self.source.visits) + self.point.hazard.size + 1)
        return [slice(block[0], block[-1] + 1) for block in in_blocks(np.arange(len(columns.nodes)), size + 1)]

    def _marker_information(self, k: int, columns: Columns, in_hazard: bool) -> FloatArray:
        """A subject-level column is x_i times the constant column, so its information is x_i^2 times that one's."""
        source, point = self.source, self.point

        def by_subject(visits: FloatArray, forms: FloatArray) -> FloatArray:
            nodes = in_log_hazard(point.fixed.form_weights[k], forms) if in_hazard else None
            return diagonal_information(point, k, visits, nodes)

        marker = source.markers[k]
        one = np.broadcast_to(source.forms_of_one(marker), (1, len(marker.forms), *source.times.shape))
        invariant = _invariant_squares(columns, by_subject(np.ones((len(source.visits), 1)), one)[0])
        if not in_hazard and not marker.needs_quadrature and len(columns.nodes) > _MANY_COLUMNS:
            return _merged(columns, invariant, self._normal_information(k, columns))
        varying = [by_subject(columns.visits[:, at], columns.nodes[at]).sum(axis=1) for at in self._blocks(columns)]
        return _merged(columns, invariant, np.concatenate([np.empty(0), *varying]))

    def _normal_information(self, k: int, columns: Columns) -> FloatArray:
        """c'c / sigma2 - sum_i (Z_i'c_i)' V_i (Z_i'c_i) / sigma2^2 for the varying columns of a normal marker.

        The products with c do not depend on the parameters, so they are kept.
        """
        marker, places = self.source.markers[k], self.source.layout.places[k]
        if (marker, columns) not in self.kept:
            values = columns.visits * marker.observed[:, None]
            squares = np.einsum("pv,vp->p", self.source.weighted_visits(values.T), values)
            self.kept[marker, columns] = squares, marker.random.subject_products(values)
        squares, products = self.kept[marker, columns]
        weight = np.exp(-self.point.theta[self.source.layout.dispersion[k]])
        absorbed = weight * self.point.batch.weighted(
            self.point.covariance[places.block, places.in_block, places.in_block]
        )
        for i, j in zip(*np.tril_indices(len(products)), strict=True):
            squares = squares - np.einsum("np,np,n->p", products[i], products[j], absorbed[i, j] * (1 + (i != j)))
        return weight * squares

    def _hazard_information(self, cause: int) -> FloatArray:
        columns = self.source.hazard
        is_cause = np.eye(self.source.n_causes)[cause, :, None, None]

        def by_subject(nodes: FloatArray) -> FloatArray:
            return diagonal_information(self.point, None, None, nodes * is_cause)

        invariant = _invariant_squares(columns, by_subject(np.ones((1, 1, *self.source.times.shape)))[0])
        varying = [by_subject(columns.nodes[at]).sum(axis=1) for at in self._blocks(columns)]
        return _merged(columns, invariant, np.concatenate([np.empty(0), *varying]))

    def information(self, columns: IndexArray) -> FloatArray:
        return Linearised(self.point, ParameterColumns.of(self.source, columns)).system().information

    def on_rows(self, columns: IndexArray) -> FloatArray:
        return Linearised(self.point, ParameterColumns.of(self.source, columns)).on_rows()
