"""Score and expected information of the variational bound in L and the families' parameters.

These are the terms of a linear mixed model in which the hazard is further data on b. With P the precision of all
the data on b, V the posterior covariance, and v the gradient of the log density in b at the posterior mean:

    M = P - P V P                         the counterpart of Z' Cov(y)^-1 Z
    d bound / d D = sum_i (v v' - M) / 2
    information(s, t) = sum_i tr(M dD/ds M dD/dt) / 2

P is the sum of the markers' precision P_y = Z'W Z and the hazard's, P_h = sum_j e_j a_j a_j' over the time nodes j,
with their expected hazards e_j and the loadings a_j of the log hazard on b.

Only the diagonal blocks are computed. Independent blocks share little information, and leaving it out changes the
length of a scoring step but not where the steps end.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray
from .. import stacks
from ..integral.approximation import shortfall
from ..integral.point import Point
from ..layout import Layout
from .coefficients import System


class VarianceSums(NamedTuple):
    """The sums over subjects from which the system is made. They add over batches."""

    by_covariance: FloatArray  # (blocks, width, width), the score of D
    pairs: FloatArray  # (blocks, width, width, width, width), of M[a, b] M[c, d]
    family_score: FloatArray  # (M,), of the parameters of all families
    family_information: FloatArray  # (M, M)
    family_cross: FloatArray  # (M, width, width), the information between each and its marker's block of D

    def plus(self, other: VarianceSums) -> VarianceSums:
        return VarianceSums(*(total + more for total, more in zip(self, other, strict=True)))


class _MarkerTerms(NamedTuple):
    precision: FloatArray  # on b, Z'W Z, (blocks, width, width, n)
    gradient: FloatArray  # in b, (Q, n)


def _marker_terms(point: Point) -> _MarkerTerms:
    batch = point.batch
    precision = point.given.precision.copy() if batch.needs_quadrature else point.given.precision
    gradient = np.zeros_like(point.effects)
    for marker, places, working in zip(batch.markers, batch.layout.places, point.working, strict=True):
        gradient[places.effects] = marker.random.subject_products(working.slope)
        if marker.needs_quadrature:
            precision[places.block, places.in_block, places.in_block] = marker.random.subject_gram(working.weight)
    return _MarkerTerms(precision, gradient)


@dataclass
class _SubjectTerms:
    """Each subject's terms, first for the markers alone. The steps of ``variance_sums`` change them in place."""

    gradient: FloatArray  # v, (blocks, width, n)
    marginal: FloatArray  # M, (blocks, width, width, n)
    kept: FloatArray  # I - P V, the same shape


def variance_sums(point: Point) -> VarianceSums:
    """The sums over the subjects of one batch."""
    precision, gradient = _marker_terms(point)
    hat = stacks.product(precision, point.covariance)  # P_y V
    kept = stacks.plus_identity(-hat)
    terms = _SubjectTerms(point.in_blocks(gradient), marginal=stacks.product(kept, precision), kept=kept)

    hazard_times_root = _add_hazard(point, precision, terms) if point.hazard.size else 0.0
    if len(point.integrand.offset):  # otherwise there are only normal markers, and the posterior is exact
        markers_times_root = stacks.product(precision, point.in_blocks(point.root))
        _correct_for_shortfall(point, markers_times_root + hazard_times_root, terms)

    gradient, marginal = point.batch.weighted(terms.gradient), point.batch.weighted(terms.marginal)
    by_covariance = 0.5 * (gradient @ terms.gradient.swapaxes(1, 2) - marginal.sum(axis=-1))
    pairs = stacks.kronecker_sum(marginal, terms.marginal)
    return VarianceSums(by_covariance, pairs, *_family_sums(point, hat, terms.kept))


def _add_hazard(point: Point, precision: FloatArray, terms: _SubjectTerms) -> FloatArray:
    """Add the hazard to the terms of the markers, whose ``precision`` is P_y. Returns P_h root.

    The hazard sees only the part root root' of V, so P_h V = (P_h root) root'. Then

        v += sum_j (event_j - e_j) a_j        M += P_h - P_h V P_y - P_y V P_h - P_h V P_h
    """
    loading = point.rows.loading[:, point.integrand.exposure.rows]  # a, (Q, C J, n)
    by_node = loading.shape[1:]
    weighted = loading * point.hazard.reshape(by_node)  # e a
    terms.gradient += point.in_blocks(stacks.times(loading, point.martingale.reshape(by_node)))

    times_root = point.in_blocks(stacks.product_transposed(weighted, point.spread.reshape(-1, *by_node)))
    times_covariance = stacks.product_transposed(times_root, point.in_blocks(point.root))  # P_h V
    mixed = stacks.product(times_covariance, precision)  # P_h V P_y
    terms.marginal += stacks.product_transposed(point.in_blocks(weighted), point.in_blocks(loading))
    terms.marginal -= mixed + mixed.swapaxes(1, 2) + stacks.square(times_root)
    terms.kept -= times_covariance
    return times_root


def _correct_for_shortfall(point: Point, precision_root: FloatArray, terms: _SubjectTerms) -> None:
    """Move v and M, to first order, to their values at the best approximation of each posterior.

    They are small differences of large terms, which would magnify what the posterior lacks of its optimum.
    ``precision_root`` is P root. With the steps m of the mean and S of the precision that are still to be taken,
    both on the scale of the posterior's standard normals:

        v -= (P root) m        M += (P root) S (P root)'
    """
    lacking = shortfall(point.integrand, point.posterior)
    terms.gradient -= stacks.times(precision_root, lacking.mean)
    terms.marginal += stacks.product_transposed(stacks.product(precision_root, lacking.precision), precision_root)


class _FamilySums(NamedTuple):
    """The last three fields of ``VarianceSums``."""

    score: FloatArray
    information: FloatArray
    cross: FloatArray


def _family_sums(point: Point, hat: FloatArray, kept: FloatArray) -> _FamilySums:
    """``hat`` is H = P_y V and ``kept`` is I - P V."""
    batch, layout = point.batch, point.batch.layout
    count, width = len(layout.of_families), layout.blocks[1]
    sums = _FamilySums(np.zeros(count), np.zeros((count, count)), np.zeros((count, width, width)))
    if batch.needs_quadrature:
        hat = stacks.product(point.given.precision, point.covariance)  # of the values in closed form alone
    _add_closed_form(point, hat, kept, sums)
    for responses in (responses for responses in point.integrand.responses if len(responses.parameters)):
        at, rows = layout.among_families(responses.marker), responses.rows
        mean, variance = point.posterior.eta[rows], stacks.column_squares(point.row_spread[:, rows])
        local = responses.family.expected_parameter_derivatives(responses.values, mean, variance, responses.parameters)
        weights = batch.weighted(np.ones(batch.n))
        terms = responses.family_terms(local.at_points, weights[:, None])
        sums.score[at] += terms.score[:, :, 0] @ weights
        sums.information[at, at] += terms.information
    return sums


def _add_closed_form(point: Point, hat: FloatArray, kept: FloatArray, sums: _FamilySums) -> None:
    """For log sigma2, with N values of the marker:

    score = (|r - Z b|^2 / sigma2 + tr H - N) / 2,        information = (N - 2 tr H + tr H^2) / 2
    """
    batch, layout = point.batch, point.batch.layout
    traces = np.einsum("biin->bi", batch.weighted(hat))
    hat_products = np.einsum("bijn,bjin->bij", batch.weighted(hat), hat)
    normal = {k: layout.among_families(k).start for k, marker in enumerate(batch.markers) if marker.family.is_normal}
    for k, at in normal.items():
        block, effects, slope = layout.places[k].block, layout.places[k].in_block, point.closed_form_working[k].slope
        n_values = batch.weighted(batch.markers[k].closed_form_counts.astype(float)).sum()
        trace = traces[block, effects].sum()
        squares = batch.weighted_visits(slope) @ slope * np.exp(point.theta[layout.dispersion[k]])
        sums.score[at] = 0.5 * (squares + trace - n_values)
        sums.information[at, at] = 0.5 * n_values - trace
        for other in normal if layout.correlated else [k]:
            of_other = layout.places[other].in_block
            sums.information[at, normal[other]] += 0.5 * hat_products[block, effects, of_other].sum()
        weighted = stacks.product(kept[block, :, effects], point.given.precision[block, effects, effects])
        sums.cross[at] = 0.5 * stacks.inner_products(batch.weighted(weighted), kept[block, :, effects])


def _factor_information(sums: VarianceSums, layout: Layout, factor: FloatArray) -> FloatArray:
    """Between the entries (a, b) and (c, d) of L: the sum of M[a, c] (L'M L)[b, d] + (M L)[a, d] (M L)[c, b]."""
    _, block, c, d = layout.entries
    count, width = layout.blocks
    row_block, a, b = block[:, None], c[:, None], d[:, None]
    once = sums.pairs @ factor[:, None, None]
    straight = factor.swapaxes(1, 2)[:, None, None] @ once
    crossed = (factor.swapaxes(1, 2)[:, None] @ once.reshape(count, width, width, -1)).reshape(once.shape)
    information = straight[row_block, a, c, b, d] + crossed[row_block, a, d, c, b]

    # D is quadratic in L. That curvature lets the steps converge to a singular D; its absolute value keeps them uphill.
    values, vectors = np.linalg.eigh(sums.by_covariance)
    absolute = (vectors * np.abs(values)[:, None]) @ vectors.swapaxes(1, 2)
    information += 2 * absolute[row_block, a, c] * (b == d)
    return information * (row_block == block)


def variance_system(sums: VarianceSums, layout: Layout, theta: FloatArray) -> System:
    """The system of ``layout.variances``. An entry (a, b) of L changes D by e_a L_b' + L_b e_a'."""
    factor = theta[layout.factor]
    _, block, row, column = layout.entries
    home = np.repeat([places.block for places in layout.places], list(map(len, layout.family))).astype(int)
    cross = 2 * (sums.family_cross @ factor[home])[:, row, column] * (home[:, None] == block)
    information = np.block([[_factor_information(sums, layout, factor), cross.T], [cross, sums.family_information]])
    score = np.append(2 * (sums.by_covariance @ factor)[block, row, column], sums.family_score)
    return System(score, information)
