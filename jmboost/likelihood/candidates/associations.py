"""Associations as candidates. The column of one is the subject's posterior trajectory, on the hazard's nodes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from .. import stacks
from ..data import Association, Batch
from ..derivatives.bound import Bound
from ..derivatives.coefficients import diagonal_information
from ..integral.point import Point
from ..integral.subjects import Part
from .sums import Candidates, Weights


def _subject_information(point: Point, nodes: FloatArray) -> FloatArray:
    """Each subject's weighted information of the columns (p, C, J, n) of the hazard, (p, p, n)."""
    weighted = nodes * point.hazard
    coupling = np.einsum("pcjn,rcjn->prn", weighted, point.spread)
    return point.batch.weighted(np.einsum("pcjn,qcjn->pqn", weighted, nodes) - stacks.square(coupling))


@dataclass(frozen=True)
class HazardColumns:
    """Columns that are spelled out on the nodes, as are those of the markers that are fitted with the hazard."""

    point: Point
    nodes: FloatArray  # (associations, C, J, n)

    def products(self, weights: Weights) -> FloatArray:
        return stacks.inner_products(weights.on_nodes, self.nodes)

    def diagonal_information(self) -> FloatArray:
        return diagonal_information(self.point, None, None, self.nodes).sum(axis=1)

    def information(self, columns: IndexArray) -> FloatArray:
        nodes, weighted = self.nodes[columns], self.point.batch.weighted
        coupling = self._coupling(nodes)
        plain = stacks.inner_products(nodes * weighted(self.point.hazard), nodes)
        return plain - stacks.inner_products(weighted(coupling), coupling)

    def on_rows(self, columns: IndexArray) -> FloatArray:
        nodes, point = self.nodes[columns], self.point
        out = -np.einsum("prn,rjn->pjn", self._coupling(nodes), point.row_spread)
        out[:, point.integrand.exposure.rows] += nodes.reshape(len(nodes), -1, point.batch.n)
        return out

    def subject_scores(self) -> FloatArray:
        """With the sampling weights, (associations, subjects)."""
        return self.point.batch.subject_sums(np.einsum("pcjn,cjn->pn", self.nodes, self.point.martingale))

    def _coupling(self, nodes: FloatArray) -> FloatArray:
        return np.einsum("pcjn,rcjn->prn", nodes, self.point.hazard * self.point.spread)


class AssociationBasis(NamedTuple):
    """One association of M markers that have their columns in common: marker m has the column weights[m]' basis."""

    columns: IndexArray  # (M,), sorted, among the A association columns
    basis: FloatArray  # (B, J, n): the association's form of the random columns, and of the shared ones in use
    weights: FloatArray  # (M, B, n): the posterior means of the random effects, and the shared coefficients


@dataclass(frozen=True)
class OutsideAssociations:
    """Those of the markers outside the hazard, for all causes, (C A).

    At an association of 0 such a marker says nothing about the event, so its trajectory is a covariate like any
    other. The sums over the nodes are taken once for the basis, which leaves a few products for each marker.
    """

    point: Point
    curves: list[AssociationBasis]
    shape: tuple[int, int]  # C and A

    def _in_cause(self, nodes: FloatArray, cause: int) -> FloatArray:
        return nodes[:, None] * np.eye(self.shape[0])[cause, :, None, None]

    def products(self, weights: Weights) -> FloatArray:
        out = np.zeros((len(weights.on_nodes), *self.shape))
        for curves in self.curves:
            of_basis = np.einsum("pcjn,bjn->pcbn", weights.on_nodes, curves.basis)
            out[:, :, curves.columns] = of_basis.reshape(*out.shape[:2], -1) @ stacks.flattened(curves.weights).T
        return stacks.flattened(out)

    def diagonal_information(self) -> FloatArray:
        out = np.zeros(self.shape)
        for curves in self.curves:
            for cause in range(len(out)):
                of_basis = _subject_information(self.point, self._in_cause(curves.basis, cause))
                weighted = stacks.times(of_basis, curves.weights)
                out[cause, curves.columns] = np.einsum("mbn,mbn->m", weighted, curves.weights)
        return out.ravel()

    def information(self, columns: IndexArray) -> FloatArray:
        return self.spelled_out(columns).information(np.arange(len(columns)))

    def on_rows(self, columns: IndexArray) -> FloatArray:
        return self.spelled_out(columns).on_rows(np.arange(len(columns)))

    def spelled_out(self, columns: IndexArray) -> HazardColumns:
        cause, wanted = np.divmod(columns, self.shape[1])
        nodes = np.zeros((len(columns), *self.point.hazard.shape))
        for curves in self.curves:
            at = np.flatnonzero(np.isin(wanted, curves.columns))
            weights = curves.weights[np.searchsorted(curves.columns, wanted[at])]
            nodes[at, cause[at]] = np.einsum("mbn,bjn->mjn", weights, curves.basis)
        return HazardColumns(self.point, nodes)


class Trajectories:
    """The latest posterior trajectories of the markers, given their own data alone."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self._batches, self._layout = batches, batches[0].layout
        shape = len(self._layout.markers), max(marker.random for marker in self._layout.markers)
        self._effects = [np.zeros((*shape, batch.n)) for batch in self._batches]
        self._theta = np.zeros(self._layout.size)  # at which each marker's effects were computed
        self._curves: list[list[AssociationBasis]] | None = None

        alike = defaultdict(list)
        for k, marker in enumerate(batches[0].markers):
            alike[marker.shared, marker.random, marker.forms, marker.associations].append(k)
        self._alike = [np.array(markers) for markers in alike.values()]

    def update(self, part: Part, bound: Bound) -> None:
        """Note the posteriors of some markers."""
        self._theta[self._layout.part(*part)], self._curves = bound.theta, None
        for effects, point in zip(self._effects, bound.points, strict=True):
            for k, marker, places in zip(part.markers, point.batch.markers, point.batch.layout.places, strict=True):
                known = 0.0 if marker.known_mean is None else marker.known_mean
                effects[k, : len(marker.random)] = point.effects[places.effects] + known

    def candidates(self, bound: Bound) -> Candidates:
        """Their associations with the hazard of this bound."""
        return Candidates([self.in_batch(j, point) for j, point in enumerate(bound.points)])

    def in_batch(self, number: int, point: Point) -> OutsideAssociations:
        if self._curves is None:
            self._curves = [
                [curves for markers in self._alike for curves in self._curves_of(batch, effects, markers)]
                for batch, effects in zip(self._batches, self._effects, strict=True)
            ]
        return OutsideAssociations(point, self._curves[number], (self._layout.n_causes, self._layout.alpha.shape[1]))

    def _curves_of(self, batch: Batch, effects: FloatArray, markers: IndexArray) -> list[AssociationBasis]:
        marker = batch.markers[markers[0]]
        places = [self._layout.places[k] for k in markers]
        shared = np.array([self._theta[of_marker.shared] for of_marker in places])
        in_use = np.flatnonzero(shared.any(axis=0))
        forms = np.concatenate([marker.random.nodes, marker.shared.select(in_use).at_nodes(batch.forms_of_one(marker))])
        coefficients = np.broadcast_to(shared[:, in_use, None], (len(markers), len(in_use), batch.n))
        weights = np.concatenate([effects[markers, : len(marker.random)], coefficients], axis=1)
        first = np.array([of_marker.associations.start for of_marker in places])

        def basis(association: Association) -> FloatArray:
            return batch.modified(association, forms[:, association.form])

        return [
            AssociationBasis(first + j, basis(association), weights)
            for j, association in enumerate(marker.associations)
        ]
