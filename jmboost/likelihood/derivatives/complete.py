"""The derivatives of the complete log density, in which the random effects are known, at the quadrature points.

With b = L u, the gradient v of the log density in b, and the rows' slopes rho (for the hazard, event - e):

    coefficient       c'(r - Z b) / sigma2 + sum rho g
    association       sum rho (g + paths' b)
    entry (a, b) of L v_a u_b
    log sigma2        |r - Z b|^2 / (2 sigma2) - N / 2

A point fixes x, and everything here is at the mean of u given x. ``remainder.py`` adds what its variance contributes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from .. import stacks
from ..integral.point import Point
from ..integral.quadrature import Sample
from ..layout import Entries
from ..markers.families import Derivatives
from .parameter_columns import ParameterColumns


class NormalCoefficients(NamedTuple):
    """The coefficients of one normal marker."""

    marker: int
    place: slice  # among the parameters
    gram: FloatArray  # c'c / sigma2, with the sampling weights
    products: FloatArray  # (p, q, n), Z'c / sigma2
    score: FloatArray  # (1 + R, p, n), c'(r - Z b) / sigma2 as coefficients of 1 and z


class RowSums(NamedTuple):
    """Sums over the rows of rho times a column, at the points."""

    fixed: FloatArray  # (parameters that move a row, n, G)
    loading: FloatArray  # (Q, n, G), the rows' part of v
    paths: FloatArray  # (paths, n, G)


class EntryEffects(NamedTuple):
    """The row and the column of each entry of L, among the Q random effects."""

    row: IndexArray
    column: IndexArray


class FixedColumns(NamedTuple):
    """The parameters that move the linear predictor of a row."""

    places: IndexArray  # among the parameters
    values: FloatArray  # (places, rows, n), their columns g at b = 0


class NoiseFactors(NamedTuple):
    """Their product, summed over a marker's effects, is what x adds to its score of log sigma2.

    With b = centre + move, |r - Z b|^2 / (2 sigma2) grows by -(v at the centre + v at b)' move / 2.
    """

    half_gradient: FloatArray  # (Q, n, G)
    move: FloatArray  # (Q, n, G)


@dataclass(frozen=True)
class Complete:
    """The scores are those of ``parameters``, then of the ``entries`` of L, then of the families' parameters.

    What is linear in x is held as coefficients of 1 and of the rule's points z, (1 + R, k, n).
    """

    point: Point
    parameters: ParameterColumns
    entries: Entries
    sample: Sample
    rows: Derivatives  # at the points

    @property
    def size(self) -> int:
        return len(self.parameters.index) + len(self.point.batch.layout.variances)

    @property
    def in_factor(self) -> slice:
        first = len(self.parameters.index)
        return slice(first, first + len(self.entries.position))

    @cached_property
    def mass(self) -> FloatArray:
        """The points' probabilities times their histories' weights, (n, G), for sums over the subjects."""
        return self.point.batch.weighted(self.sample.probability.T).T

    def family_places(self, k: int) -> slice:
        """Where the parameters of marker k's family stand among all; log sigma2 is the first."""
        places = self.point.batch.layout.among_families(k)
        return slice(self.in_factor.stop + places.start, self.in_factor.stop + places.stop)

    @cached_property
    def entry_effects(self) -> EntryEffects:
        first = self.entries.block * self.point.batch.layout.blocks[1]
        return EntryEffects(first + self.entries.row, first + self.entries.column)

    @cached_property
    def u_on_x(self) -> FloatArray:
        """The regression of u on x, (Q, R, n)."""
        basis = self.point.subspace.basis
        return stacks.product(self.point.given.root, self.point.in_blocks(basis)).reshape(basis.shape)

    @cached_property
    def u(self) -> FloatArray:
        """E(u | x), (1 + R, Q, n)."""
        mean = self.point.given.mean.reshape(-1, self.point.batch.n)
        return self.sample.placement.coefficients(mean, self.u_on_x.swapaxes(0, 1))

    @cached_property
    def b(self) -> FloatArray:
        """E(b | x), (1 + R, Q, n)."""
        mean = self.point.given.effect_mean.reshape(-1, self.point.batch.n)
        return self.sample.placement.coefficients(mean, self.point.b_on_x.swapaxes(0, 1))

    @cached_property
    def marker_gradient(self) -> FloatArray:
        """The normal markers' part of v. It starts from the residual at the posterior mean, which is small."""
        point, batch, out = self.point, self.point.batch, np.zeros_like(self.b)
        for marker, places, working in zip(batch.markers, batch.layout.places, point.closed_form_working, strict=True):
            if marker.family.is_normal:
                out[0, places.effects] = marker.random.subject_products(working.slope)
        moves = self.b[1:].reshape(-1, *point.given.mean.shape)
        out[1:] = -stacks.times(point.given.precision, moves).reshape(out[1:].shape)
        return out

    @cached_property
    def normal_coefficients(self) -> list[NormalCoefficients]:
        point, batch, out = self.point, self.point.batch, []
        for columns in self.parameters.markers:
            marker, working = batch.markers[columns.marker], point.closed_form_working[columns.marker]
            if marker.family.is_normal:
                weighted = columns.visits * working.weight[:, None]
                products = np.ascontiguousarray(marker.random.subject_products(weighted).transpose(2, 0, 1))
                at_mean = batch.visits.sums(columns.visits * working.slope[:, None]).T
                moves = -stacks.times(products, self.b[1:, batch.layout.places[columns.marker].effects])
                score = np.concatenate([at_mean[None], moves])
                gram = batch.weighted_visits(weighted.T) @ columns.visits
                out.append(NormalCoefficients(columns.marker, columns.place, gram, products, score))
        return out

    @cached_property
    def fixed_columns(self) -> FixedColumns:
        point, parameters, f = self.point, self.parameters, self.point.integrand
        on_nodes = parameters.log_hazard(point.fixed)
        if not f.responses:
            return FixedColumns(parameters.in_hazard, on_nodes.reshape(-1, f.exposure.rows.stop, point.batch.n))
        return FixedColumns(np.arange(len(parameters.index)), parameters.on_rows(f, on_nodes))

    @cached_property
    def path_columns(self) -> FloatArray:
        """The associations' paths on all rows, (paths, rows, n)."""
        paths = self.parameters.paths
        count, nodes, _ = paths.values.shape
        out = np.zeros((count, *self.point.integrand.offset.shape))
        out[np.arange(count)[:, None], nodes * paths.cause[:, None] + np.arange(nodes)] = paths.values
        return out

    @cached_property
    def rho(self) -> FloatArray:
        """The rows' slopes, with the counts of events added, (rows, n, G). It takes over the array ``rows.slope``."""
        slope, events = self.rows.slope, self.point.batch.events
        slope[events.rows] += events.counts[:, :, None]
        return slope

    @cached_property
    def row_sums(self) -> RowSums:
        parts = self.fixed_columns.values, self.point.rows.loading, self.path_columns
        columns = np.ascontiguousarray(np.concatenate(parts).transpose(2, 0, 1))
        out = np.empty((columns.shape[1], *self.sample.probability.shape))
        np.matmul(columns, self.rho.swapaxes(0, 1), out=out.swapaxes(0, 1))
        return RowSums(*np.split(out, np.cumsum([len(parts[0]), len(parts[1])])))

    @cached_property
    def u_values(self) -> FloatArray:
        """u at the points, (Q, n, G)."""
        return self.sample.placement.evaluate(self.u)

    @cached_property
    def gradient_values(self) -> FloatArray:
        """v, (Q, n, G)."""
        return self.sample.placement.evaluate(self.marker_gradient) + self.row_sums.loading

    @cached_property
    def noise_factors(self) -> NoiseFactors:
        half_gradient, moves = -0.5 * self.marker_gradient, self.b.copy()
        half_gradient[0] *= 2
        moves[0] = 0.0
        return NoiseFactors(self.sample.placement.evaluate(half_gradient), self.sample.placement.evaluate(moves))

    def half_squares(self, k: int) -> FloatArray:
        """|r - Z b|^2 / (2 sigma2) of normal marker k, (n, G)."""
        point, layout = self.point, self.point.batch.layout
        slope = point.closed_form_working[k].slope
        at_mean = 0.5 * point.batch.visits.sums(slope**2) * np.exp(point.theta[layout.dispersion[k]])
        left, right = (values[layout.places[k].effects] for values in self.noise_factors)
        return at_mean[:, None] + np.einsum("ing,ing->ng", left, right)

    def scores(self) -> FloatArray:
        """The complete scores, (parameters, n, G), apart from those of the families' parameters."""
        evaluate, paths = self.sample.placement.evaluate, self.parameters.paths
        out = np.zeros((self.size, *self.sample.probability.shape))
        out[self.fixed_columns.places] = self.row_sums.fixed
        for normal in self.normal_coefficients:
            out[normal.place] += evaluate(normal.score)
        by_path = self.row_sums.paths * evaluate(self.b[:, paths.effect])
        out[self.parameters.in_alpha] += stacks.combine(paths.summing, by_path)
        for place, (row, column) in enumerate(zip(*self.entry_effects, strict=True), self.in_factor.start):
            np.multiply(self.gradient_values[row], self.u_values[column], out=out[place])
        return out
