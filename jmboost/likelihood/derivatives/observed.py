"""Score and observed information of the exact likelihood, by the identities of Fisher and Louis.

    score       = E[complete score]
    information = E[complete information] - Cov[complete score]

Both are over each subject's posterior. The covariance is that between the quadrature points, plus the one given a
point, which has a closed form.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from .. import stacks
from ..integral.point import Point
from ..integral.quadrature import Sample, orders_of, place, turned_axes
from ..integral.rules import sampled_rule, subject_rotations
from ..layout import Entries
from .complete import Complete
from .parameter_columns import ParameterColumns
from .remainder import remainder_information

_FINE_RULES = 2  # dimensions up to which the rules are fine enough for the scores as they are

_Places = int | slice | IndexArray  # among the parameters


class ExactSystem(NamedTuple):
    loglike: float
    score: FloatArray
    information: FloatArray
    subject_scores: FloatArray  # (P, subjects), without the sampling weights that the sums above have


def _sample(point: Point, level: int, replicate: int) -> Sample:
    f, posterior, subjects = point.integrand, point.posterior, point.batch.subjects
    orders = orders_of(f)
    root = turned_axes(posterior, f.loading, posterior.curvature).root
    if orders.is_sampled:
        rule = sampled_rule(f.dimension, int(subjects[0]), replicate)
        root = stacks.product(root, subject_rotations(f.dimension, subjects))
    else:
        rule = orders.rule(level)
    return place(f, posterior, root, rule, derivatives=True)


def exact_system(
    point: Point, parameters: ParameterColumns, level: int, entries: Entries, replicate: int = 0
) -> ExactSystem:
    """For ``parameters``, the ``entries`` of L and the families' parameters.

    The rule is that of ``level``; or, if the integral is sampled, one of many independent replicates.
    """
    sample = _sample(point, level, replicate)
    assert sample.rows is not None
    point = point.given_loglike(sample.loglike)
    complete = Complete(point, parameters, entries, sample, sample.rows)

    scores, information = complete.scores(), np.zeros((complete.size, complete.size))
    _add_rows(complete, scores, information)
    _add_second_derivatives(complete, information)
    moments = _normal_moments(complete)
    _add_normal_factor(complete, moments, scores, information)
    _add_normal_coefficients(complete, moments, information)
    _add_normal_noise(complete, moments, scores, information)
    if not point.subspace.is_complete:
        information += remainder_information(complete)

    # Take off the covariance of the scores between the points.
    by_subject = sample.mean(scores)
    scores -= by_subject[:, :, None]
    scores *= np.sqrt(sample.probability)
    if point.integrand.responses:
        _apply_control_variates(complete, scores, by_subject, information)
    weighted, flat = point.batch.weighted, stacks.flattened(scores)
    information -= stacks.flattened(weighted(scores.swapaxes(1, 2)).swapaxes(1, 2)) @ flat.T

    # Take off their covariance between the histories of a subject.
    by_history, by_subject = by_subject, point.batch.subject_means(by_subject)
    if point.batch.mixture is not None:
        deviations = by_history - by_subject[:, point.batch.mixture.histories.subject]
        information -= weighted(deviations) @ deviations.T
    loglike = point.batch.total_loglike(sample.loglike)
    return ExactSystem(loglike, weighted(by_history).sum(axis=1), information, by_subject)


def _apply_control_variates(
    complete: Complete, deviations: FloatArray, by_subject: FloatArray, information: FloatArray
) -> None:
    """Take the quadrature's error out of the subjects' scores (P, n) and the information, in place.

    With a hundred binary values, both terms of Louis's identity can be a thousand times their difference, so a rule
    that is good for the likelihood leaves the information far off. For the gradient g and the curvature H of the
    log posterior in x, exactly

        E g = 0        Cov g = E H        Cov(g, x) = -I

    What the rule makes of these is its error. A complete score is nearly c'(g, x), with c from their regression, so
    its mean and its covariance have the errors of those of (g, x), times c.

    ``deviations`` (P, n, G) are the complete scores less their means, times the root of each point's probability.
    """
    sample, loading = complete.sample, complete.point.integrand.loading.transpose(2, 0, 1)  # (n, R, rows)
    size = loading.shape[1]
    x = sample.placement.points.swapaxes(0, 1)
    variates = np.concatenate([loading @ complete.rho.swapaxes(0, 1) - x, x], axis=1)  # (n, 2 R, G)
    mean = variates @ sample.probability[:, :, None]
    variates = (variates - mean) * np.sqrt(sample.probability)[:, None]
    by_rule = variates @ variates.swapaxes(1, 2)

    exact, weighted = by_rule.copy(), loading * sample.mean(complete.rows.curvature).T[:, None]
    exact[:, :size, :size] = np.eye(size) + weighted @ loading.swapaxes(1, 2)
    exact[:, :size, size:] = exact[:, size:, :size] = -np.eye(size)

    # In a normal posterior g is linear in x, and the ridge lets g take the coefficient. A sampled rule is too
    # noisy to tell the two apart at all.
    of_x = 1e4 if orders_of(complete.point.integrand).is_sampled else 1e-4
    ridge = (np.repeat([1e-7, of_x], size) * exact.diagonal(axis1=1, axis2=2) + 1e-14)[:, None] * np.eye(2 * size)
    slopes = np.linalg.solve(by_rule + ridge, variates @ deviations.transpose(1, 2, 0))  # c, (n, 2 R, P)
    information -= np.tensordot(
        complete.point.batch.weighted(slopes.T).T, (exact - by_rule) @ slopes, axes=([0, 1], [0, 1])
    )
    if size > _FINE_RULES:
        by_subject -= (slopes * mean)[:, :size].sum(axis=1).T


def _add_both_ways(information: FloatArray, rows: _Places, columns: _Places, block: FloatArray) -> None:
    """Add a block and its transpose. At most one of ``rows`` and ``columns`` may be an array."""
    information[rows, columns] += block
    information[columns, rows] += block.T


def _row_moments(complete: Complete, values: FloatArray, powers: FloatArray) -> FloatArray:
    """The weighted posterior means of values (rows, n, G) times each of ``powers`` (k, G), (k, rows, n)."""
    weighted = (values * complete.mass).reshape(-1, powers.shape[1])
    return (powers @ weighted.T).reshape(len(powers), *values.shape[:2])


def _random_columns(complete: Complete) -> FloatArray:
    """The part of d eta that is linear in u, for the associations and the entries of L, (those, 1 + R, rows, n)."""
    paths = complete.parameters.paths
    row, column = complete.entry_effects
    by_path = complete.path_columns[:, None] * complete.b.swapaxes(0, 1)[paths.effect][:, :, None]
    by_entry = complete.point.rows.loading[row][:, None] * complete.u.swapaxes(0, 1)[column][:, :, None]
    return np.concatenate([stacks.combine(paths.summing, by_path), by_entry])


def _add_rows(complete: Complete, scores: FloatArray, information: FloatArray) -> None:
    """Add the sum over the rows of E[curvature (d eta) (d eta)'], and all terms of their families' parameters.

    d eta is a fixed column plus, for the associations and the entries of L, a random one that is linear in z.
    """
    moving, fixed = complete.fixed_columns
    random = _random_columns(complete)
    placement = complete.sample.placement
    in_random = slice(complete.parameters.in_alpha.start, complete.in_factor.stop)
    moments = _row_moments(complete, complete.rows.curvature, placement.power_pairs)
    moments = moments.reshape(len(placement.powers), *random.shape[1:])  # (1 + R, 1 + R, rows, n)
    weighted = np.einsum("rsjn,tsjn->trjn", moments, random)
    information[moving[:, None], moving] += stacks.inner_products(fixed * moments[0, 0], fixed)
    information[in_random, in_random] += stacks.inner_products(weighted, random)
    _add_both_ways(information, in_random, moving, stacks.inner_products(weighted[:, 0], fixed))

    f = complete.point.integrand
    for responses in (responses for responses in f.responses if len(responses.parameters)):
        at, rows = complete.family_places(responses.marker), responses.rows
        eta = placement.linear(f.offset[rows], f.loading[:, rows])
        local = responses.family.parameter_derivatives(responses.values.at_points, eta, responses.parameters)
        terms = responses.family_terms(local, complete.mass)
        scores[at] = terms.score
        information[at, at] += terms.information
        local_cross = np.array([_row_moments(complete, cross, placement.powers) for cross in local.cross])
        cross = np.einsum("rkjn,rmjn->mkjn", local_cross, terms.slopes)
        _add_both_ways(information, at, moving, stacks.inner_products(cross[:, 0], fixed[:, rows]))
        _add_both_ways(information, at, in_random, stacks.inner_products(cross, random[:, :, rows]))


def _add_second_derivatives(complete: Complete, information: FloatArray) -> None:
    """Add minus the sum over the rows of E[rho d2 eta].

    An association multiplies its marker's shared coefficients and rows of L, so eta has these second derivatives.
    """
    batch, parameters, paths = complete.point.batch, complete.parameters, complete.parameters.paths
    martingale = complete.sample.mean(complete.rho[complete.point.integrand.exposure.rows])
    martingale = batch.weighted(martingale).reshape(complete.point.fixed.log_hazard.shape)
    by_marker = {columns.marker: columns for columns in parameters.markers if len(columns.shared)}
    for j, cause, k, association in parameters.marker_associations():
        at = parameters.in_alpha.start + j
        if columns := by_marker.get(k):
            weights = batch.modified(association, martingale[cause])
            cross = stacks.flattened(columns.shared[:, association.form]) @ weights.ravel()
            _add_both_ways(information, at, slice(columns.place.stop - len(cross), columns.place.stop), -cross)

    row, column = complete.entry_effects
    with_u = stacks.inner_products(complete.row_sums.paths * complete.mass, complete.u_values)
    cross = paths.summing @ (with_u[:, column] * (paths.effect[:, None] == row))
    _add_both_ways(information, parameters.in_alpha, complete.in_factor, -cross)


class _NormalMoments(NamedTuple):
    """The posterior moments that the normal markers' terms need; v is their part of the gradient in b.

    All but the last are multiplied by the sampling weights.
    """

    powers: FloatArray  # (1 + R, n), E of 1 and z
    u: FloatArray  # (Q, n), E u
    u_u: FloatArray  # (blocks, width, width, n), E u u'
    v_u: FloatArray  # the same shape, E v u'
    remainder_v_u: FloatArray  # the same shape, Cov(v, u | x), which is a part of it


def _normal_moments(complete: Complete) -> _NormalMoments:
    point = complete.point
    placement = complete.sample.placement
    size = len(complete.sample.placement.powers)
    of_powers = (placement.power_pairs @ complete.mass.T).reshape(size, size, -1)
    u, v = (point.in_blocks(stack.swapaxes(0, 1)) for stack in (complete.u, complete.marker_gradient))
    u_powers = stacks.product(u, of_powers)
    u_u = stacks.product_transposed(u, u_powers)
    v_u = stacks.product_transposed(v, u_powers)
    remainder_v_u = np.zeros_like(v_u)
    if not point.subspace.is_complete:
        remainder_u_u = stacks.square(point.given.root) - stacks.square(point.in_blocks(complete.u_on_x))
        remainder_b_u = stacks.common_product(point.theta[point.batch.layout.factor], remainder_u_u)
        remainder_v_u = -stacks.product(point.given.precision, remainder_b_u)
        u_u, v_u = u_u + point.batch.weighted(remainder_u_u), v_u + point.batch.weighted(remainder_v_u)
    return _NormalMoments(of_powers[0], u_powers[:, :, 0].reshape(-1, point.batch.n), u_u, v_u, remainder_v_u)


def _add_normal_factor(
    complete: Complete, moments: _NormalMoments, scores: FloatArray, information: FloatArray
) -> None:
    """Add (Z'Z / sigma2)[a, c] E u_b u_d between the entries (a, b) and (c, d) of L, and the remainder's mean score."""
    _, block, row, column = complete.entries
    in_factor = complete.in_factor
    if not complete.point.subspace.is_complete:
        scores[in_factor] += moments.remainder_v_u[block, row, column][:, :, None]
    sums = stacks.kronecker_sum(complete.point.given.precision, moments.u_u)
    of_factor = sums[block[:, None], row[:, None], row, column[:, None], column]
    information[in_factor, in_factor] += of_factor * (block[:, None] == block)


def _add_normal_coefficients(complete: Complete, moments: _NormalMoments, information: FloatArray) -> None:
    """Add c'c / sigma2, then c'Z_a E u_b / sigma2 with the entry (a, b) of L, and the mean score with log sigma2."""
    layout = complete.point.batch.layout
    row, column = complete.entry_effects
    for normal in complete.normal_coefficients:
        information[normal.place, normal.place] += normal.gram
        cross = np.zeros((len(normal.gram), layout.n_effects, layout.n_effects))
        cross[:, layout.places[normal.marker].effects] = normal.products @ moments.u.T
        _add_both_ways(information, normal.place, complete.in_factor, cross[:, row, column])
        mean_score = np.einsum("rpn,rn->p", normal.score, moments.powers)
        _add_both_ways(information, complete.family_places(normal.marker).start, normal.place, mean_score)


def _add_normal_noise(complete: Complete, moments: _NormalMoments, scores: FloatArray, information: FloatArray) -> None:
    """Add the scores of log sigma2, and their information with themselves and with L.

    Every marker term of a score is proportional to 1 / sigma2, so its mean is its information with log sigma2.
    """
    point = complete.point
    _, block, row, column = complete.entries
    effect = complete.entry_effects.row
    by_entry = moments.v_u.sum(axis=-1)[block, row, column]
    remainder_traces = stacks.diagonal(stacks.product(point.given.precision, point.remainder_covariance)).reshape(
        moments.u.shape
    )
    for k, (marker, places) in enumerate(zip(point.batch.markers, point.batch.layout.places, strict=True)):
        if marker.family.is_normal:
            at = complete.family_places(k).start
            is_own = (effect >= places.effects.start) & (effect < places.effects.stop)
            half_squares = complete.half_squares(k) + 0.5 * remainder_traces[places.effects].sum(axis=0)[:, None]
            scores[at] += half_squares - 0.5 * marker.closed_form_counts[:, None]
            information[at, at] += np.vdot(half_squares, complete.mass)
            _add_both_ways(information, at, complete.in_factor, by_entry * is_own)
