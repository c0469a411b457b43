"""Score and observed information of the exact marginal likelihood, by Louis's identity.

information = E[complete information] - Cov[complete score], over each subject's posterior.
Subjects are the first axis here, for the sake of batched matrix products.
"""

import numpy as np

from .._common import Array
from .directions import Directions
from .hermite import Nodes, axes, place, rule
from .integrand import mix
from .variational import Point


def _subject_first(stack: Array) -> Array:
    """(P, C, K, n) to (n, C K, P)."""
    return np.ascontiguousarray(stack.reshape(len(stack), -1, stack.shape[-1]).T)


def exact_system(point: Point, directions: Directions, level: int) -> tuple[float, Array, Array]:
    """Log-likelihood, score and information for the parameters of ``directions``, then the variances.

    ``directions`` holds all associations.
    """
    data, fixed, posterior = point.data, point.fixed, point.posterior
    root, _ = axes(posterior, point.integrand.loading, posterior.hazard)
    nodes = place(point.integrand, posterior, root, *rule(len(root), level))
    n_mean, n_alpha = len(directions.index), len(directions.alpha_form)
    size = n_mean + len(data.layout.triangle[0]) + 1
    scores = np.zeros((*nodes.probability.shape, size))
    information = np.zeros((size, size))
    _add_marker_terms(point, directions, nodes, scores, information)

    # The derivatives of the log hazard are linear in u: columns + slopes'u. Only alpha and the factor have slopes.
    rows, columns = data.layout.triangle
    q, causes = len(root), len(data.event)
    by_alpha = np.zeros((n_alpha, q, *fixed.log_hazard.shape))
    loaded = mix(fixed.parameters.factor.T, data.random.nodes).swapaxes(0, 1)
    by_alpha[np.arange(n_alpha), :, directions.alpha_cause] = loaded[directions.alpha_form]
    slopes = _subject_first(np.concatenate([by_alpha.reshape(-1, *by_alpha.shape[2:]), fixed.loading]))
    base = _subject_first(directions.log_hazard(fixed))
    # Entry (p, s, j): the derivative by parameter p holds slope column s times u_j.
    pattern: Array = np.zeros((n_alpha + len(rows), slopes.shape[2], q))
    pattern[np.repeat(np.arange(n_alpha), q), np.arange(n_alpha * q), np.tile(np.arange(q), n_alpha)] = 1
    pattern[n_alpha + np.arange(len(rows)), n_alpha * q + rows, columns] = 1
    pattern = pattern.reshape(len(pattern), -1)
    in_hazard, sloped = directions.in_hazard, slice(n_mean - n_alpha, size - 1)

    event_node = (np.arange(causes) + 1) * len(data.times) - 1
    martingale = -nodes.hazard
    martingale[:, :, event_node] += data.event.T[:, None]
    scores[:, :, in_hazard] += martingale @ base
    along = martingale @ slopes
    for p, entry in zip(*np.nonzero(pattern), strict=True):
        scores[:, :, sloped.start + p] += along[:, :, entry // q] * nodes.u[:, :, entry % q]

    # Posterior moments of the hazard on each node: E h, E h u, E h u u'.
    u, weight = nodes.u, nodes.probability[:, :, None]
    squares = (u[:, :, :, None] * u[:, :, None]).reshape(*u.shape[:2], -1)
    moments = nodes.hazard.swapaxes(1, 2) @ (np.concatenate([np.ones_like(weight), u, squares], 2) * weight)
    moments = moments.reshape(-1, moments.shape[2])
    base, slopes = base.reshape(len(moments), -1), slopes.reshape(len(moments), -1)
    information[in_hazard, in_hazard] += (base * moments[:, :1]).T @ base
    cross = np.stack([(slopes * moments[:, 1 + j, None]).T @ base for j in range(q)], 1)
    cross = pattern @ cross.reshape(pattern.shape[1], -1)
    information[sloped, in_hazard] += cross
    information[in_hazard, sloped] += cross.T
    second = np.empty((slopes.shape[1], q, slopes.shape[1], q))
    for j, k in zip(rows, columns, strict=True):
        second[:, j, :, k] = second[:, k, :, j] = (slopes * moments[:, 1 + q + j * q + k, None]).T @ slopes
    information[sloped, sloped] += pattern @ second.reshape(pattern.shape[1], -1) @ pattern.T

    # Alpha multiplies the shared coefficients and the factor, so the log hazard has second derivatives there.
    expected = -moments[:, : 1 + q].reshape(data.n, causes, -1, 1 + q).transpose(3, 1, 2, 0)
    expected[0, :, -1] += data.event
    expected[1:, :, -1] += data.event * (u * weight).sum(axis=1).T[:, None]
    with_shared = np.einsum("ckn,pfkn->cfp", expected[0], directions.shared).reshape(n_alpha, -1)
    with_factor = np.einsum("jckn,ifkn->cfij", expected[1:], data.random.nodes)[:, :, rows, columns]
    in_shared = slice(in_hazard.start, directions.in_marker.stop)
    for where, block in ((in_shared, with_shared), (slice(n_mean, -1), with_factor.reshape(n_alpha, -1))):
        information[directions.in_alpha, where] -= block
        information[where, directions.in_alpha] -= block.T

    by_subject = nodes.probability[:, None] @ scores
    scores -= by_subject
    scores *= np.sqrt(weight)
    scores = scores.reshape(-1, size)
    return float(nodes.loglike.sum()), by_subject.sum(axis=(0, 1)), information - scores.T @ scores


def _add_marker_terms(point: Point, directions: Directions, nodes: Nodes, scores: Array, information: Array) -> None:
    """Add the marker's complete scores (n, G, P) and its expected complete information."""
    data, (*_, factor, sigma2) = point.data, point.fixed.parameters
    rows, columns = data.layout.triangle
    marker, in_marker, in_factor = directions.marker, directions.in_marker, slice(len(directions.index), -1)
    # Work from the residual at the posterior mean: the fixed part's residual can be far larger than the noise.
    residual, u, weight = point.residual, nodes.u, nodes.probability[:, :, None]
    b = ((u - point.posterior.mean.T[:, None]).reshape(-1, len(factor)) @ factor.T).reshape(u.shape)
    z_marker, z_residual = np.ascontiguousarray(directions.z_marker.T), data.z_dot(residual).T[:, None]
    pull = z_residual - b @ np.ascontiguousarray(data.gram.T)
    squares = (data.summing @ residual**2)[:, None] - np.einsum("ngi,ngi->ng", z_residual + pull, b)
    scores[:, :, in_marker] = ((data.summing @ (marker * residual[:, None]))[:, None] - b @ z_marker) / sigma2
    scores[:, :, in_factor] = pull[:, :, rows] * u[:, :, columns] / sigma2
    scores[:, :, -1] = squares / (2 * sigma2)
    information[-1] = information[:, -1] = nodes.probability.ravel() @ scores.reshape(weight.size, -1)
    scores[:, :, -1] -= data.counts[:, None] / 2

    weighted = u * weight
    information[in_marker, in_marker] += marker.T @ marker / sigma2
    cross = np.einsum("nip,nj->ijp", z_marker, weighted.sum(axis=1))[rows, columns] / sigma2
    information[in_factor, in_marker] += cross
    information[in_marker, in_factor] += cross.T
    second = np.einsum("ikn,njl->ijkl", data.gram, weighted.swapaxes(1, 2) @ u)
    information[in_factor, in_factor] += second[rows, columns][:, rows, columns] / sigma2
