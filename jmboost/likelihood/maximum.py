"""Maximum likelihood on standardised data: first the variational optimum, then the exact one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._common import Array
from .data import JointData, Layout, in_blocks
from .directions import Directions
from .hermite import block_size, finest_level, marginal_loglike
from .integrand import predictors
from .newton import LOG_SIGMA2_FLOOR, Local, choose_penalty, maximise, safe_inverse
from .observed import exact_system
from .posterior import Posterior
from .variational import Point, with_curvature

_PILOT_SUBJECTS = 4000
_MOST_NEWTON_NODES = 4000


def _block_size(data: JointData, width: int) -> int:
    return max(2_000_000 // (len(data.event) * len(data.times) * (width + 8)), 64)


def _with_variances(layout: Layout, mean: Array) -> Array:
    return np.concatenate([mean, np.arange(layout.n_mean, layout.size)])


def initial(data: JointData) -> Array:
    """No effects, the crude event rates, and the marker's variance split between subjects and noise."""
    layout = data.layout
    theta = np.zeros(layout.size)
    theta[layout.hazard[:, 0]] = np.log(np.maximum(data.event.sum(axis=1), 0.5) / data.weights.sum())
    theta[layout.diagonal] = 0.7 / np.arange(1, layout.n_random + 1)
    theta[-1] = np.log(0.3)
    return theta


def weak_ridge(layout: Layout) -> Array:
    """A prior of sd 100 on the hazard's standardised coefficients: it keeps an undetermined one finite."""
    penalty = np.zeros(layout.size)
    penalty[layout.hazard[:, 1:]] = penalty[layout.alpha] = 1e-4
    return penalty


def off_the_edge(theta: Array, data: JointData) -> Array:
    """Keep the variances a negligible distance above 0, from where a Newton step could never return."""
    theta = theta.copy()
    theta[-1] = max(theta[-1], LOG_SIGMA2_FLOOR)
    least, diagonal = 0.003 * np.sqrt(np.exp(theta[-1]) / max(len(data.y), 1)), data.layout.diagonal
    theta[diagonal] = np.copysign(np.maximum(np.abs(theta[diagonal]), least), theta[diagonal])
    return theta


def aliased(data: JointData, mean: Array) -> Array:
    """The positions among ``mean`` that take part in an exact linear dependence."""
    theta = initial(data)
    theta[data.layout.alpha] = 0.3  # at 0 a shared term would look like a longitudinal one
    gram = np.zeros((len(mean), len(mean)))
    for block in data.blocks(_block_size(data, len(mean))):
        directions = Directions.of(block, mean)
        fixed = predictors(block, theta)
        columns = directions.log_hazard(fixed) * np.sqrt(block.weights / data.weights.sum())
        columns = columns.reshape(len(columns), -1)
        gram[directions.in_marker, directions.in_marker] += directions.marker.T @ directions.marker / len(data.y)
        gram[directions.in_hazard, directions.in_hazard] += columns @ columns.T
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-20))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    return mean[(vectors[:, values < 1e-11] ** 2).sum(axis=1) > 1e-6]


def variational_optimum(data: JointData, mean: Array, smooth: list[Array], tolerance: float) -> tuple[Array, Array]:
    """Maximise the bound over the positions ``mean`` and the variances. Returns theta and the penalty."""
    layout = data.layout
    free, blocks = _with_variances(layout, mean), data.blocks(_block_size(data, len(mean)))

    def evaluate(theta: Array, near: Local | None) -> Local:
        theta, value, systems, posteriors = off_the_edge(theta, data), 0.0, [], []
        for j, block in enumerate(blocks):
            point = Point.at(block, theta, near.posteriors[j] if near else None, tolerance=1e-4)
            systems.append((*point.mean_system(Directions.of(block, mean)), *point.variance_system()))
            value += point.bound
            posteriors.append(point.posterior)
        score, information, by_variance, of_variance, by_cov = (np.sum(x, axis=0) for x in zip(*systems, strict=True))
        information = block_diag(information, with_curvature(of_variance, by_cov, layout.triangle))
        return Local(theta, value, np.concatenate([score, by_variance]), information, posteriors)

    theta, penalty = initial(data), weak_ridge(layout)
    for block in smooth:
        penalty[block] = 1.0 + 0.01 * data.event.sum()
    if data.n > 4 * _PILOT_SUBJECTS:
        pilot = data.take(np.arange(0, data.n, data.n // _PILOT_SUBJECTS))
        theta = variational_optimum(pilot, mean, smooth, 1.0)[0]
    local, within = evaluate(theta, None), [np.searchsorted(mean, block) for block in smooth]
    for attempt in range(20):
        local, step, converged = maximise(evaluate, local, free, penalty, tolerance, slack=1e-6 * data.n)
        if not smooth or attempt == 19:
            break
        size = len(mean)
        chosen = choose_penalty(
            local.theta[mean], local.score[:size], local.information[:size, :size], penalty[mean], within
        )
        if np.allclose(chosen, penalty[mean], rtol=0.1, atol=0):
            break
        penalty[mean] = chosen
    theta = local.theta.copy()
    if converged and np.abs(step).max() < 0.5:
        theta[free] += step
    return off_the_edge(theta, data), penalty


def subject_loglike(data: JointData, theta: Array) -> tuple[Array, Array, Posterior]:
    """Each subject's exact log-likelihood, the quadrature level that it needs, and its posterior."""
    values, levels, posteriors = [], [], []
    for block in data.blocks(_block_size(data, 0)):
        point = Point.at(block, theta)
        value, level = marginal_loglike(point.integrand, point.posterior)
        values.append(value)
        levels.append(level)
        posteriors.append(point.posterior)
    return np.concatenate(values), np.concatenate(levels), Posterior.join(posteriors)


@dataclass(frozen=True)
class Maximum:
    theta: Array
    loglike: float
    free: Array  # the positions that were estimated
    cov: Array  # of those
    degrees: Array  # the effective degrees of freedom of each; below 1 where penalised
    drifting: Array  # the positions that have no finite or no unique maximum
    converged: bool


def _exact_optimum(
    data: JointData, theta: Array, mean: Array, penalty: Array, levels: Array, posterior: Posterior
) -> tuple[Local, Array, bool]:
    q, width = data.layout.n_random, max(len(data.event) * len(data.times), len(mean))
    groups = [
        (level, subjects)
        for level in np.unique(levels)
        for subjects in in_blocks(np.flatnonzero(levels == level), block_size(q, level, width))
    ]

    def evaluate(theta: Array, near: Local) -> Local:
        systems, posteriors = [], []
        for (level, subjects), start in zip(groups, near.posteriors, strict=True):
            point = Point.at(data.take(subjects), theta, start)
            systems.append(exact_system(point, Directions.of(point.data, mean), level))
            posteriors.append(point.posterior)
        value, score, information = (np.sum(x, axis=0) for x in zip(*systems, strict=True))
        return Local(theta, float(value), score, information, posteriors)

    start = Local(theta, 0.0, np.empty(0), np.empty(0), [posterior.take(subjects) for _, subjects in groups])
    free = _with_variances(data.layout, mean)
    return maximise(evaluate, evaluate(theta, start), free, penalty, 1e-4, slack=1e-3 + 1e-7 * data.n, iterations=30)


def maximum_likelihood(data: JointData, mean: Array, smooth: list[Array]) -> Maximum:
    """Estimate the positions ``mean`` and the variances; the blocks ``smooth`` stay penalised."""
    layout, free = data.layout, _with_variances(data.layout, mean)
    theta, chosen = variational_optimum(data, mean, smooth, tolerance=0.02)
    penalty = np.zeros(layout.size)
    for block in smooth:
        penalty[block] = chosen[block]
    _, needed, posterior = subject_loglike(data, theta)
    levels, finest = np.zeros_like(needed), finest_level(layout.n_random, _MOST_NEWTON_NODES)
    for _ in range(3):
        levels = np.clip(needed, levels, finest)
        local, step, converged = _exact_optimum(data, theta, mean, penalty, levels, posterior)
        theta = local.theta.copy()
        drifting = free[np.abs(step) * reach(data, free) > 0.5]
        if converged and not len(drifting):
            theta[free] += step
        values, needed, posterior = subject_loglike(data, theta)
        # The rule was chosen at the start. If it has become too coarse, go on with a finer one.
        is_fine = abs(values.sum() - local.value) < 1e-3 + 1e-5 * data.n or (np.minimum(needed, finest) <= levels).all()
        if is_fine or not converged:
            break
    information = local.information + np.diag(penalty[free])
    cov = safe_inverse(information)
    degrees = 1 - cov.diagonal() * penalty[free]
    is_maximum = np.linalg.eigvalsh(information[: len(mean), : len(mean)])[0] > 0
    flat = mean[(mean >= layout.edges[3]) & (cov.diagonal()[: len(mean)] > 1e6)]
    drifting = np.union1d(drifting, flat)
    # At a variance of 0 the likelihood can be flat to second order, and yet fall steeply in the fourth.
    in_factor = slice(len(mean), -1)
    shrink = np.ones(len(free))
    shrink[in_factor] = np.sqrt(np.minimum(_quartic_variance(data, theta) / cov.diagonal()[in_factor], 1.0))
    cov *= shrink * shrink[:, None]
    converged = bool(converged and is_maximum and not len(drifting))
    return Maximum(theta, float(values.sum()), free, cov, degrees, drifting, converged)


def _quartic_variance(data: JointData, theta: Array) -> Array:
    """The variance of each entry x of the factor under exp(-F x^4 / 2), with F the marker's information on D."""
    *_, factor, sigma2 = data.layout.split(theta)
    gram = data.gram.T / sigma2
    marginal = np.linalg.solve(np.eye(len(factor)) + gram @ (factor @ factor.T), gram)
    information = 0.5 * (np.einsum("nii->ni", marginal) ** 2).sum(axis=0)
    return 0.478 / np.sqrt(information[data.layout.triangle[0]] + 1e-12)


def reach(data: JointData, free: Array) -> Array:
    """How far a unit change of each parameter can move a subject's log hazard or log sigma2.

    At a maximum the last Newton step moves nothing. If the likelihood only levels off, as for a factor
    level without events, each step still moves some log hazard by about 1.
    """
    layout, hazard = data.layout, data.hazard
    moves, spans = np.zeros(layout.size), np.zeros(len(hazard))
    spans[hazard.is_steady] = np.ptp(hazard.steady, axis=1)
    spans[~hazard.is_steady] = np.ptp(hazard.nodes[:, 0, -1], axis=1)
    moves[layout.hazard] = np.maximum(spans, 1.0)
    moves[layout.alpha] = moves[-1] = 1.0
    return moves[free]
