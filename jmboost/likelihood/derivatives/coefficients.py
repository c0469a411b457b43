"""Score and information of the variational bound in the coefficients and associations.

A parameter has a column c on its marker's visits and a column g on the hazard's nodes. With the marker's working
slopes s and weights W, the expected hazards e, the log hazard's loadings a and the posterior covariance V of b:

    score       = c's + sum (event - e) g
    information = c'W c + sum e g^2 - sum_i k_i' V_i k_i,      k_i = Z_i'W_i c_i + sum_j e_ij g_ij a_ij

The last term profiles out the random effects, which would otherwise swallow every subject-level column.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray
from .. import stacks
from ..integral.point import Point
from .parameter_columns import ParameterColumns


class System(NamedTuple):
    score: FloatArray  # (P,)
    information: FloatArray  # (P, P)

    def plus(self, other: System) -> System:
        return System(self.score + other.score, self.information + other.information)


class _Remainder(NamedTuple):
    """k for the remainder of V, effect_root effect_root' - b_on_x b_on_x', which only the markers' columns see."""

    by_block: dict[int, FloatArray]  # effect_root' k, (coefficients of the block's markers, width, n)
    lifted: FloatArray  # b_on_x' k, (coefficients of all markers, R, n)


def _per_parameter(matrix: FloatArray, products: FloatArray) -> FloatArray:
    """matrix' Z'W c for each column c: (q, r, n) and (q, n, p) to (p, r, n)."""
    return np.einsum("irn,pin->prn", matrix, np.ascontiguousarray(products.transpose(2, 0, 1)))


@dataclass(frozen=True)
class Linearised:
    """The columns of some parameters at one point."""

    point: Point
    parameters: ParameterColumns

    @cached_property
    def hazard_columns(self) -> FloatArray:
        """g, for the parameters that move the hazard, (len(in_hazard), C, J, n)."""
        point, parameters, paths = self.point, self.parameters, self.parameters.paths
        columns = parameters.log_hazard(point.fixed)
        if len(paths.values):
            # The hazard weights b by exp(a'b), which moves its mean by V a. The event's term is not weighted.
            spread = point.spread.reshape(len(point.spread), -1, point.batch.n)
            shift = stacks.product(point.root, spread)
            shift[:, point.batch.events.rows] *= point.batch.events.counts == 0
            effects = shift.reshape(point.fixed.loading.shape) + point.effects[:, None, None]
            random = stacks.combine(paths.summing, paths.values * effects[paths.effect, paths.cause])
            columns[np.arange(len(columns) - len(random), len(columns)), parameters.alpha_cause] += random
        return columns

    @cached_property
    def _weighted_hazard(self) -> FloatArray:
        return self.hazard_columns * self.point.hazard

    @cached_property
    def _weighted_visits(self) -> list[FloatArray]:
        """W c for each marker of the parameters, (N, p)."""
        return [
            columns.visits * self.point.working[columns.marker].weight[:, None] for columns in self.parameters.markers
        ]

    @cached_property
    def _products(self) -> list[FloatArray]:
        """Z'W c for each marker of the parameters, (q, n, p)."""
        markers = self.point.batch.markers
        pairs = zip(self.parameters.markers, self._weighted_visits, strict=True)
        return [markers[columns.marker].random.subject_products(weighted) for columns, weighted in pairs]

    @cached_property
    def coupling(self) -> FloatArray:
        """root' k, (P, R, n), where root root' is the part of V that comes from x."""
        point, places = self.point, self.point.batch.layout.places
        out = np.zeros((len(self.parameters.index), *point.posterior.mean.shape))
        out[self.parameters.in_hazard] = np.einsum("pcjn,rcjn->prn", self._weighted_hazard, point.spread)
        for columns, products in zip(self.parameters.markers, self._products, strict=True):
            out[columns.place] += _per_parameter(point.root[places[columns.marker].effects], products)
        return out

    @cached_property
    def _remainder(self) -> _Remainder:
        point = self.point
        by_block: dict[int, list[FloatArray]] = {}
        lifted = []
        for columns, products in zip(self.parameters.markers, self._products, strict=True):
            places = point.batch.layout.places[columns.marker]
            root = point.given.effect_root[places.block, places.in_block]
            by_block.setdefault(places.block, []).append(_per_parameter(root, products))
            lifted.append(_per_parameter(point.b_on_x[places.effects], products))
        return _Remainder({block: np.concatenate(parts) for block, parts in by_block.items()}, np.concatenate(lifted))

    @property
    def _has_remainder(self) -> bool:
        return bool(self.parameters.markers) and not self.point.subspace.is_complete

    def system(self) -> System:
        point, batch, in_hazard = self.point, self.point.batch, self.parameters.in_hazard

        def summed_products(left: FloatArray, right: FloatArray) -> FloatArray:
            return stacks.inner_products(batch.weighted(left), right)

        score = np.zeros(len(self.coupling))
        information = -summed_products(self.coupling, self.coupling)
        score[in_hazard] = stacks.flattened(self.hazard_columns) @ batch.weighted(point.martingale).ravel()
        information[in_hazard[:, None], in_hazard] += summed_products(self._weighted_hazard, self.hazard_columns)
        for columns, weighted in zip(self.parameters.markers, self._weighted_visits, strict=True):
            score[columns.place] += batch.weighted_visits(point.working[columns.marker].slope) @ columns.visits
            information[columns.place, columns.place] += batch.weighted_visits(weighted.T) @ columns.visits
        if self._has_remainder:
            by_block, lifted = self._remainder
            first = 0
            information[: len(lifted), : len(lifted)] += summed_products(lifted, lifted)
            for rooted in by_block.values():
                place, first = slice(first, first + len(rooted)), first + len(rooted)
                information[place, place] -= summed_products(rooted, rooted)
        return System(score, information)

    def score_variance(self) -> FloatArray:
        """The sum of s s' over the subjects' scores s, (P, P)."""
        scores = self.subject_scores()
        return scores @ scores.T

    def subject_scores(self) -> FloatArray:
        """With the sampling weights, (P, subjects)."""
        point, batch = self.point, self.point.batch
        scores = np.zeros((len(self.parameters.index), batch.n))
        scores[self.parameters.in_hazard] = np.einsum("pcjn,cjn->pn", self.hazard_columns, point.martingale)
        for columns in self.parameters.markers:
            scores[columns.place] += batch.visits.sums(columns.visits * point.working[columns.marker].slope[:, None]).T
        return batch.subject_sums(scores)

    def on_rows(self) -> FloatArray:
        """How the rows' linear predictors move once the random effects have followed, g - a'V k, (P, rows, n)."""
        out = self.parameters.on_rows(self.point.integrand, self.hazard_columns)
        out -= np.einsum("prn,rjn->pjn", self.coupling, self.point.row_spread)
        return out

    def profiled_on_nodes(self) -> FloatArray:
        """e (g - a'V k), (P, C, J, n).

        The product of any column g with this, plus that of its c with ``profiled_on_visits``, is the information
        between its parameter and these.
        """
        out = -np.einsum("prn,rcjn->pcjn", self.coupling, self.point.spread * self.point.hazard)
        out[self.parameters.in_hazard] += self._weighted_hazard
        return out

    def profiled_on_visits(self, k: int) -> FloatArray:
        """W (c - Z V k) on the visits of marker k, (P, N)."""
        point, places = self.point, self.point.batch.layout.places[k]
        absorbed = stacks.times(point.root[places.effects], self.coupling)
        if self._has_remainder:
            by_block, lifted = self._remainder
            first = 0
            absorbed[: len(lifted)] -= stacks.times(point.b_on_x[places.effects], lifted)
            for block, rooted in by_block.items():
                if block == places.block:
                    root = point.given.effect_root[block, places.in_block]
                    absorbed[first : first + len(rooted)] += stacks.times(root, rooted)
                first += len(rooted)
        z = point.batch.markers[k].random.visits
        out = -np.einsum("vi,piv->pv", z, absorbed.take(point.batch.visits.subject, 2))
        for columns in self.parameters.markers:
            if columns.marker == k:
                out[columns.place] += columns.visits.T
        return out * point.working[k].weight


def diagonal_information(
    point: Point, k: int | None, visits: FloatArray | None, nodes: FloatArray | None
) -> FloatArray:
    """The information of each of p parameters by itself, as each subject's weighted share, (p, n).

    ``visits`` (N, p) are the columns c on marker k, and ``nodes`` (p, C, J, n) the columns g. One may be None.
    """
    parts, coupling = [], None
    if nodes is not None:
        weighted = nodes * point.hazard
        coupling = np.einsum("pcjn,rcjn->prn", weighted, point.spread)
        parts.append(np.einsum("pcjn,pcjn->pn", weighted, nodes) - np.einsum("prn,prn->pn", coupling, coupling))
    if k is not None and visits is not None:
        places = point.batch.layout.places[k]
        weighted = visits * point.working[k].weight[:, None]
        products = point.batch.markers[k].random.subject_products(weighted)
        covariance = point.covariance[places.block, places.in_block, places.in_block]
        absorbed = (covariance.transpose(2, 0, 1) @ products.swapaxes(0, 1)).swapaxes(0, 1)
        weighted *= visits
        parts.append((point.batch.visits.sums(weighted) - np.einsum("inp,inp->np", absorbed, products)).T)
        if coupling is not None:
            parts.append(-2 * (coupling * _per_parameter(point.root[places.effects], products)).sum(axis=1))
    return point.batch.weighted(sum(parts[1:], parts[0]))
