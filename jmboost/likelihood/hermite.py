"""Integration over the random effects, with nodes placed by each subject's own posterior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from .._common import Array
from .data import in_blocks
from .integrand import Integrand, capped_exp
from .posterior import Posterior

# Nodes per axis at each level. Only the hazard makes a posterior non-Gaussian, and it does so mostly along
# one direction; the axes are turned so that this is the first. Three nodes are exact for the marker's terms.
_LEVELS = ((5, 3), (9, 5, 3), (15, 9, 5, 3), (27, 15, 7, 3), (51, 25, 9, 3), (101, 41, 9, 3), (201, 61, 9, 3))
_WIDTHS = (0.7, 1.1, 1.6, 2.3)  # sds of the log hazard from which the levels 1 to 4 are the first
_MOST_FOR_PRODUCT = 5
_MOST_NODES = 40_000
_BLOCK_VALUES = 400_000


def _fifth_degree(d: int) -> tuple[Array, Array]:
    """2^d + 2d standard normal nodes and their weights, on the axes and the diagonals: exact to degree 5."""
    on_axes = np.sqrt((d + 2) / 2) * np.vstack([np.eye(d), -np.eye(d)])
    corners = np.sqrt((d + 2) / (d - 2)) * np.array(list(product((-1.0, 1.0), repeat=d)))
    return np.vstack([on_axes, corners]), np.repeat([4, (d - 2) ** 2 / 2**d], [2 * d, 2**d]) / (d + 2) ** 2


@cache
def rule(q: int, level: int) -> tuple[Array, Array]:
    """Standard normal nodes (G, q), and their log weights plus |x|^2 / 2."""
    is_product = q <= _MOST_FOR_PRODUCT
    sizes = (_LEVELS[level] + (3,) * q)[: q if is_product else 2]
    factors = [(x[:, None], w / w.sum()) for x, w in map(np.polynomial.hermite_e.hermegauss, sizes)]
    factors += [] if is_product else [_fifth_degree(q - 2)]
    index = np.indices([len(w) for _, w in factors]).reshape(len(factors), -1)
    x = np.hstack([nodes[rows] for (nodes, _), rows in zip(factors, index, strict=True)])
    log_weight = np.sum([np.log(w[rows]) for (_, w), rows in zip(factors, index, strict=True)], axis=0)
    return x[log_weight > -45], (log_weight + 0.5 * (x**2).sum(axis=1))[log_weight > -45]


@cache
def finest_level(q: int, most_nodes: int) -> int:
    """The last level that keeps to a number of nodes, or else the first."""
    level = 0
    while level + 1 < len(_LEVELS) and len(rule(q, level + 1)[0]) <= most_nodes:
        level += 1
    return level


def block_size(q: int, level: int, width: int) -> int:
    """How many subjects to treat at once when each node carries ``width`` values."""
    return max(_BLOCK_VALUES // (len(rule(q, level)[0]) * width), 4)


def axes(posterior: Posterior, loading: Array, weight: Array) -> tuple[Array, Array]:
    """Where to put the nodes for a hazard of these weights (K, n).

    Returns a root (q, q, n) of the posterior covariance that is turned to the hazard's main directions, and
    the least level (n,) to trust: with a wide log hazard, two coarse rules can agree by chance.
    """
    spread = np.einsum("ijn,ikn->jkn", posterior.root, loading)
    variance = (spread**2).sum(axis=0)
    total = weight.sum(axis=0) + 1e-6
    weight = weight * variance  # a wide log hazard is what bends the posterior
    first = np.searchsorted(_WIDTHS, np.sqrt(weight.sum(axis=0) / total))
    bend = np.einsum("ikn,jkn->ijn", spread * weight, spread)
    if len(bend) == 2:
        angle = 0.5 * np.arctan2(2 * bend[0, 1], bend[0, 0] - bend[1, 1])
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    else:
        turn = np.linalg.eigh(bend.T)[1][:, :, ::-1].transpose(1, 2, 0)
    return np.einsum("ikn,kjn->ijn", posterior.root, turn), first


@dataclass(frozen=True)
class Nodes:
    """A weighted sample of each subject's posterior. Here subjects are the first axis."""

    u: Array  # (n, G, q)
    hazard: Array  # (n, G, C K), times the quadrature weight
    probability: Array  # (n, G)
    loglike: Array  # (n,)


def linear_at(u: Array, offset: Array, loading: Array) -> Array:
    """offset (K, n) + loading (q, K, n)'u at the nodes u (n, G, q), as (n, G, K)."""
    extended = np.concatenate([u, np.ones((*u.shape[:2], 1))], axis=2)
    return extended @ np.ascontiguousarray(np.concatenate([loading, offset[None]]).transpose(2, 0, 1))


def place(f: Integrand, posterior: Posterior, root: Array, x: Array, log_weight: Array) -> Nodes:
    """Evaluate the integrand at mean + root x."""
    mean, (size, q) = posterior.mean, x.shape
    u = np.ascontiguousarray(np.matmul(x, root).T) + mean.T[:, None]
    hazard = capped_exp(linear_at(u, f.offset, f.loading))
    # The Gaussian part is a quadratic in x.
    pulled = np.einsum("ijn,jn->in", f.precision, mean)
    slope = np.einsum("ijn,in->jn", root, f.linear - pulled)
    bend = np.einsum("ijn,ikn->jkn", root, np.einsum("ijn,jkn->ikn", f.precision, root))
    powers = np.hstack([x, -0.5 * (x[:, :, None] * x[:, None]).reshape(size, -1)])
    log_f = np.vstack([slope, bend.reshape(q * q, -1)]).T @ powers.T + log_weight
    log_f -= (hazard.reshape(-1, len(f.offset)) @ np.ones(len(f.offset))).reshape(log_f.shape)
    top = log_f.max(axis=1)
    probability = np.exp(np.maximum(log_f - top[:, None], -200.0))
    total = probability.sum(axis=1)
    centre = ((f.linear - 0.5 * pulled) * mean + np.log(np.einsum("iin->in", posterior.root))).sum(axis=0)
    return Nodes(u, hazard, probability / total[:, None], f.constant + centre + top + np.log(total))


def integrate(
    f: Integrand,
    posterior: Posterior,
    quantity: Callable[[Nodes, Array], Array],
    tolerance: float,
    placing: tuple[Array, Array] | None = None,
    width: int = 0,
) -> tuple[Array, Array]:
    """``quantity(nodes, subjects)`` with ever more nodes, until two levels agree for each subject.

    ``placing`` is a result of ``axes``. Returns the values (n, ...) of the finer level, and the coarser
    level (n,).
    """
    root, first = placing or axes(posterior, f.loading, posterior.hazard)
    q, n = f.linear.shape
    finest = finest_level(q, _MOST_NODES)
    first = np.minimum(first, finest)
    levels, done, values = first.copy(), np.zeros(n, dtype=bool), np.empty(0)
    for level in range(finest + 1):
        for block in in_blocks(np.flatnonzero(~done & (first <= level)), block_size(q, level, len(f.offset) + width)):
            finer = quantity(place(f.take(block), posterior.take(block), root[..., block], *rule(q, level)), block)
            values = values if len(values) else np.full((n, *finer.shape[1:]), np.inf)
            done[block] = np.abs(finer - values[block]).reshape(len(block), -1).max(axis=1) <= tolerance
            values[block], levels[block[~done[block]]] = finer, level
    return values, levels


def marginal_loglike(f: Integrand, posterior: Posterior, tolerance: float = 2e-5) -> tuple[Array, Array]:
    """Each subject's log-likelihood, and the level of the rule that reaches the tolerance."""
    return integrate(f, posterior, lambda nodes, _: nodes.loglike, tolerance)
