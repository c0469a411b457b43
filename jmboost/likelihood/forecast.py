"""Posterior means and intervals of a subject's future, given its past."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .._common import Array
from .data import JointData, in_blocks
from .hermite import Nodes, axes, integrate, linear_at, place
from .integrand import Integrand, capped_exp, integrand, predictors
from .posterior import Posterior, approximate

_POINTS = 233  # per subject for an interval
_POINTS_PER_DRAW = 8
_WIDEN = 1.1  # the Gaussian approximation has lighter tails than the posterior


@dataclass(frozen=True)
class Target:
    """M quantities per subject that depend on u through K linear functions."""

    past: Integrand
    offset: Array  # (K, n)
    loading: Array  # (q, K, n)
    link: Callable[[Array], Array]  # (n, G, K) to (n, G, M); may overwrite its argument
    is_hazard: bool

    def at(self, nodes: Nodes, subjects: Array) -> Array:
        return self.link(linear_at(nodes.u, self.offset[:, subjects], self.loading[..., subjects]))

    def axes(self, posterior: Posterior) -> tuple[Array, Array]:
        """A future hazard bends the integrand as the past one does, up to where survival is about 0."""
        if not self.is_hazard:
            return axes(posterior, self.past.loading, posterior.hazard)
        future = capped_exp(self.offset + np.einsum("in,ikn->kn", posterior.mean, self.loading))
        future /= np.maximum(future.sum(axis=0), 1.0)
        loading = np.concatenate([self.past.loading, self.loading], axis=1)
        return axes(posterior, loading, np.vstack([posterior.hazard, future]))


def risk_target(data: JointData, theta: Array, n_past: int, reached: Array) -> Target:
    """Survival at T times; with several causes, their C x T cumulative incidences follow.

    The first ``n_past`` nodes lie before the landmark. ``reached`` (nodes after it, T) is 1 where a node lies
    before a time.
    """
    f, causes = integrand(data, predictors(data, theta)), len(data.event)
    node = np.arange(len(f.offset)).reshape(causes, -1)
    needed = np.flatnonzero(data.weights[n_past:].any(axis=1))
    past, future, reached = node[:, :n_past].ravel(), node[:, n_past + needed].ravel(), reached[needed]

    def link(log_hazard: Array) -> Array:
        n, size, _ = log_hazard.shape
        hazard = capped_exp(log_hazard).reshape(n * size, causes, len(needed))
        total = hazard[:, 0] if causes == 1 else hazard.sum(axis=1)
        out = np.exp(total @ -reached)
        if causes > 1:
            # Each node's loss of survival goes to the causes in proportion to their hazards, so all sums to 1.
            lost = -np.diff(np.exp(-np.cumsum(total, axis=1)), axis=1, prepend=1.0)
            hazard *= (lost / np.maximum(total, 1e-300))[:, None]
            out = np.hstack([out, *(hazard[:, cause] @ reached for cause in range(causes))])
        return out.reshape(n, size, -1)

    before = replace(f, offset=f.offset[past], loading=f.loading[:, past])
    return Target(before, f.offset[future], f.loading[:, future], link, True)


def _quantiles(values: Array, weights: Array, levels: tuple[float, float]) -> Array:
    """Weighted quantiles (2, n, M) of values (n, G, M) with weights (n, G)."""
    values = np.ascontiguousarray(values.swapaxes(1, 2))
    order = values.argsort(axis=2)
    n, m, size = values.shape
    weights = (weights / weights.sum(axis=1, keepdims=True)).ravel().take(order + size * np.arange(n)[:, None, None])
    middle = np.cumsum(weights, axis=2)
    middle -= weights / 2
    subject, column, out = np.arange(n)[:, None], np.arange(m), []
    for level in levels:
        above = np.clip(np.count_nonzero(middle < level, axis=2), 1, size - 1)
        (x0, y0), (x1, y1) = (
            (middle[subject, column, at], values[subject, column, order[subject, column, at]])
            for at in (above - 1, above)
        )
        out.append(y0 + (y1 - y0) * np.clip((level - x0) / np.maximum(x1 - x0, 1e-300), 0, 1))
    return np.array(out)


def _lattice(q: int, count: int) -> Array:
    """Evenly spread standard normal points (count, q): a grid on the first axis, irrational steps on the others."""
    steps = np.append(1 / count, np.sqrt([1.25, 2, 3, 7, 11, 13, 17, 19, 23]) + 0.5)[:q]
    ranks = ((np.arange(count)[:, None] + 0.5) * steps % 1).argsort(axis=0).argsort(axis=0)
    return ndtri((ranks + 0.5) / count)


def _sample(target: Target, posterior: Posterior, root: Array, x: Array, subjects: Array) -> tuple[Array, Array]:
    """Importance sampling from the Gaussian approximation: values (n, G, M) and weights (n, G)."""
    own = posterior.take(subjects)
    nodes = place(target.past.take(subjects), own, root[..., subjects], _WIDEN * x, 0.5 * (x**2).sum(axis=1))
    # The bound stands in for the likelihood, which makes weights comparable between parameter draws.
    scale = np.exp(np.clip(nodes.loglike - own.bound, -30, 30))
    return target.at(nodes, subjects), nodes.probability * scale[:, None]


def forecast(target_at: Callable[[Array], Target], theta: Array, draws: Array, alpha: float | None) -> Array:
    """Mean, lower and upper limit, (3, n, M); the mean alone, (1, n, M), if ``alpha`` is None.

    The mean is at ``theta``. The limits mix the posteriors at the parameter vectors ``draws``, if any.
    """
    target = target_at(theta)
    posterior = approximate(target.past)
    (root, first), (q, n), width = target.axes(posterior), posterior.mean.shape, len(target.offset)

    def average(nodes: Nodes, subjects: Array) -> Array:
        return (nodes.probability[:, None] @ target.at(nodes, subjects))[:, 0]

    mean = integrate(target.past, posterior, average, 1e-4, (root, first), width)[0]
    if alpha is None:
        return mean[None]

    levels = alpha / 2, 1 - alpha / 2
    if len(draws):
        points = _lattice(q, len(draws) * _POINTS_PER_DRAW).reshape(_POINTS_PER_DRAW, -1, q).swapaxes(0, 1)
        samples = []
        for draw, x in zip(draws, points, strict=True):
            drawn = target_at(draw)
            near = approximate(drawn.past, posterior, tolerance=1e-2)
            samples.append(_sample(drawn, near, near.root, x, np.arange(n)))
        values, weights = (np.concatenate(part, axis=1) for part in zip(*samples, strict=True))
        limits = _quantiles(values, weights, levels)
    else:
        limits = np.empty((2, *mean.shape))
        for is_wide in (False, True):
            # A wide log hazard, or a wider interval, needs more points in the tails.
            x = _lattice(q, int(_POINTS * (1 + 5 * is_wide) * np.clip(0.05 / alpha, 1, 20)))
            for block in in_blocks(np.flatnonzero((first > 1) == is_wide), 1 + 150_000 // (len(x) * (width + 1))):
                limits[:, block] = _quantiles(*_sample(target, posterior, root, x, block), levels)
    return np.concatenate([mean[None], limits])


def posterior_means(data: JointData, theta: Array) -> tuple[Array, Array]:
    """Each subject's expected random effects (q, n) and cumulative hazards (C, n), given all of its data."""
    fixed = predictors(data, theta)
    f, q = integrand(data, fixed), len(data.random)

    def average(nodes: Nodes, _: Array) -> Array:
        weight = nodes.probability[:, None]
        hazard = (weight @ nodes.hazard).reshape(len(weight), len(data.event), -1).sum(axis=2)
        return np.hstack([(weight @ nodes.u)[:, 0], hazard])

    means = integrate(f, approximate(f), average, 1e-4)[0].T
    return fixed.parameters.factor @ means[:q], means[q:]
