"""How the markers' linear predictors and the log hazards move with some coefficients and associations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ..data import Association, Batch
from ..integral.integrand import Integrand
from ..predictors import Predictors, in_log_hazard


class MarkerParameterColumns(NamedTuple):
    """The coefficients of one marker, the shared ones last."""

    marker: int
    place: slice  # among the parameters
    visits: FloatArray  # (N, coefficients)
    shared: FloatArray  # (shared coefficients, F, J, n)
    hazard_place: slice  # of the shared ones, among the parameters that move the hazard


class RandomDesign(NamedTuple):
    """The random part of association columns: each column is its fixed part plus a sum of paths times effects."""

    values: FloatArray  # (paths, J, n), the modifier times the form of a random column
    effect: IndexArray  # (paths,), among the Q
    cause: IndexArray  # (paths,)
    summing: FloatArray  # (associations, paths), 1 where a path belongs to an association


@dataclass(frozen=True)
class ParameterColumns:
    """The columns of a sorted set of positions: the markers' coefficients, the hazard's, then the associations.

    None of the arrays depends on the parameters' values.
    """

    batch: Batch
    index: IndexArray  # (P,), the positions in theta
    markers: list[MarkerParameterColumns]  # of the markers that have any
    hazard: FloatArray  # (coefficients of the hazard, J, n)
    hazard_cause: IndexArray
    alpha_cause: IndexArray
    alpha_column: IndexArray  # among the A association columns
    paths: RandomDesign
    in_hazard: IndexArray  # the parameters that move the hazard: shared, of the hazard, associations

    @classmethod
    def of(cls, batch: Batch, index: IndexArray) -> ParameterColumns:
        layout = batch.layout
        first_hazard, first_alpha = np.searchsorted(index, [layout.first_hazard, layout.first_alpha])
        markers = _marker_columns(batch, index)
        hazard_cause, column = np.divmod(index[first_hazard:first_alpha] - layout.first_hazard, layout.n_hazard)
        alpha_cause, alpha_column = np.divmod(index[first_alpha:] - layout.first_alpha, max(layout.alpha.shape[1], 1))
        shared = [np.arange(columns.place.stop - len(columns.shared), columns.place.stop) for columns in markers]
        return cls(
            batch,
            index,
            markers,
            batch.hazard.select(column).at_nodes()[:, 0],
            hazard_cause,
            alpha_cause,
            alpha_column,
            _paths(batch, alpha_cause, alpha_column),
            np.concatenate([*shared, np.arange(first_hazard, len(index))]),
        )

    @property
    def in_alpha(self) -> slice:
        return slice(len(self.index) - len(self.alpha_cause), len(self.index))

    def marker_associations(self) -> Iterator[tuple[int, int, int, Association]]:
        """The number among the associations, the cause, the marker and the column of each but the frailty's."""
        for j, (cause, column) in enumerate(zip(self.alpha_cause.tolist(), self.alpha_column.tolist(), strict=True)):
            if column < len(self.batch.associations):
                k, association = self.batch.associations[column]
                yield j, cause, k, association

    def log_hazard(self, fixed: Predictors) -> FloatArray:
        """The derivatives of the log hazards at b = 0, (len(in_hazard), C, J, n)."""
        out = np.zeros((len(self.in_hazard), *fixed.log_hazard.shape))
        first_alpha = len(out) - len(self.alpha_cause)
        for columns in self.markers:
            if len(columns.shared):
                out[columns.hazard_place] = in_log_hazard(fixed.form_weights[columns.marker], columns.shared)
        out[np.arange(first_alpha - len(self.hazard), first_alpha), self.hazard_cause] = self.hazard
        for j, cause, k, association in self.marker_associations():
            out[first_alpha + j, cause] = self.batch.modified(association, fixed.shared[k][association.form])
        return out

    def on_rows(self, f: Integrand, on_nodes: FloatArray) -> FloatArray:
        """All columns on the rows of an integrand, (P, rows, n), given those on the nodes (len(in_hazard), C, J, n)."""
        out = np.zeros((len(self.index), *f.offset.shape))
        out[self.in_hazard, f.exposure.rows] = on_nodes.reshape(len(on_nodes), f.exposure.rows.stop, self.batch.n)
        rows = {responses.marker: responses.rows for responses in f.responses}
        for columns in self.markers:
            if columns.marker in rows:
                cells, _ = self.batch.markers[columns.marker].padded
                out[columns.place, rows[columns.marker]] = columns.visits.T[:, cells]
        return out


def _marker_columns(batch: Batch, index: IndexArray) -> list[MarkerParameterColumns]:
    layout, out, shared_so_far = batch.layout, [], 0
    edges = np.searchsorted(index, layout.marker_edges).tolist()
    for k, (marker, places) in enumerate(zip(batch.markers, layout.places, strict=True)):
        positions = index[edges[k] : edges[k + 1]]
        if not len(positions):
            continue
        is_shared = positions >= places.shared.start
        longitudinal = marker.longitudinal.select(positions[~is_shared] - places.longitudinal.start)
        shared = marker.shared.select(positions[is_shared] - places.shared.start)
        on_nodes = shared.at_nodes(batch.forms_of_one(marker)) if layout.n_causes else shared.nodes[:0]
        visits = np.hstack([longitudinal.at_visits(), shared.at_visits()])
        hazard_place = slice(shared_so_far, shared_so_far + len(on_nodes))
        out.append(MarkerParameterColumns(k, slice(edges[k], edges[k + 1]), visits, on_nodes, hazard_place))
        shared_so_far = hazard_place.stop
    return out


def _paths(batch: Batch, causes: IndexArray, columns: IndexArray) -> RandomDesign:
    values = [np.empty((0, *batch.times.shape))]
    effect: list[int] = []
    owner: list[int] = []
    for j, column in enumerate(columns):
        if column < len(batch.associations):
            k, association = batch.associations[column]
            effects = batch.layout.places[k].effects
            values.append(batch.modified(association, batch.markers[k].random.nodes[:, association.form]))
            effect += range(effects.start, effects.stop)
        else:
            values.append(np.ones((1, *batch.times.shape)))
            effect += batch.layout.frailty_effect.tolist()
        owner += [j] * len(values[-1])
    summing = np.equal.outer(np.arange(len(columns)), owner).astype(float)
    return RandomDesign(np.concatenate(values), np.array(effect, dtype=int), causes[owner], summing)
