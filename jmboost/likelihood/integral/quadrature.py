"""Adaptive quadrature: a rule's points are placed by each subject's own approximate posterior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from .. import stacks
from ..markers.families import Derivatives
from ..ragged import in_blocks
from .approximation import Posterior
from .integrand import Integrand
from .rules import QuadratureOrders, Rule, sampled_rule

MOST_POINTS = 40_000
BLOCK_VALUES = 200_000  # of one array, so that a few of them stay in the processor's cache
_REPLICATES = 4  # of a sampled rule; their spread gives its error
_SUBJECTS_PER_SHIFT = 8  # share the points of a sampled rule, and with them much of its error
_WIDTHS = (0.7, 1.1, 1.6, 2.3)  # sds of the linear predictor from which the levels 1 to 4 are the first to trust


def orders_of(f: Integrand) -> QuadratureOrders:
    return QuadratureOrders(f.dimension, bool(f.responses))


class Axes(NamedTuple):
    root: FloatArray  # (R, R, n), of the posterior covariance
    first_level: IndexArray  # (n,); with a wide linear predictor, two coarser rules could agree by chance


def turned_axes(posterior: Posterior, loading: FloatArray, curvature: FloatArray) -> Axes:
    """Turn the posterior's axes to the directions in which rows of this curvature (rows, n) bend it most."""
    spread = stacks.transposed_product(posterior.root, loading)
    weight = curvature * stacks.column_squares(spread)  # a wide linear predictor is what bends the posterior
    first_level = np.searchsorted(_WIDTHS, np.sqrt(weight.sum(axis=0) / (curvature.sum(axis=0) + 1e-6)))
    bend = stacks.product_transposed(spread * weight, spread)
    if len(bend) == 2:
        angle = 0.5 * np.arctan2(2 * bend[0, 1], bend[0, 0] - bend[1, 1])
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    else:
        turn = np.ascontiguousarray(np.linalg.eigh(bend.T)[1][:, :, ::-1].transpose(1, 2, 0))
        # A sign for each axis that does not jump with the parameters keeps a sampled likelihood smooth.
        turn *= np.copysign(1.0, stacks.transposed_times(turn, stacks.times(spread, weight)))
    return Axes(stacks.product(posterior.root, turn), first_level)


@dataclass(frozen=True)
class Placement:
    """The points x = mean + root z of every subject, for the points z of one rule."""

    mean: FloatArray  # (R, n)
    root: FloatArray  # (R, R, n)
    powers: FloatArray  # (1 + R, G): 1, then z

    def coefficients(self, offset: FloatArray, loading: FloatArray) -> FloatArray:
        """offset (k, n) + loading (R, k, n)' x, as coefficients of 1 and z, (1 + R, k, n)."""
        centre = offset + stacks.transposed_times(loading, self.mean)
        return np.concatenate([centre[None], stacks.transposed_product(self.root, loading)])

    def evaluate(self, coefficients: FloatArray) -> FloatArray:
        """Coefficients of 1 and z (1 + R, k, n) as values at the points, (k, n, G)."""
        return (stacks.flattened(coefficients).T @ self.powers).reshape(*coefficients.shape[1:], self.powers.shape[1])

    @property
    def points(self) -> FloatArray:
        """x, (R, n, G)."""
        return self.evaluate(np.concatenate([self.mean[None], self.root.swapaxes(0, 1)]))

    @property
    def power_pairs(self) -> FloatArray:
        """The products of any two of 1 and z, ((1 + R)^2, G)."""
        return (self.powers[:, None] * self.powers).reshape(-1, self.powers.shape[1])

    def linear(self, offset: FloatArray, loading: FloatArray) -> FloatArray:
        """offset (k, n) + loading (R, k, n)' x at the points, (k, n, G)."""
        return self.evaluate(self.coefficients(offset, loading))


@dataclass(frozen=True)
class Sample:
    """A weighted sample of each subject's exact posterior."""

    placement: Placement
    probability: FloatArray  # (n, G)
    loglike: FloatArray  # (n,)
    rows: Derivatives | None  # at the points, if they were asked for

    def mean(self, values: FloatArray) -> FloatArray:
        """The posterior means (k, n) of values at the points (k, n, G)."""
        return np.einsum("kng,ng->kn", values, self.probability)

    @property
    def mean_of_x(self) -> FloatArray:
        """(R, n)"""
        mean_of_z = self.placement.powers[1:] @ self.probability.T
        return self.placement.mean + stacks.times(self.placement.root, mean_of_z)


def place(f: Integrand, posterior: Posterior, root: FloatArray, rule: Rule, derivatives: bool = False) -> Sample:
    """Evaluate the integrand at x = mean + root z, for the points z of a rule."""
    mean, z = posterior.mean, rule.points.T
    placement = Placement(mean, root, np.vstack([np.ones(z.shape[1]), z]))
    eta = placement.linear(f.offset, f.loading)
    rows = f.derivatives(eta) if derivatives else None
    log_f = f.log_density(eta) if rows is None else rows.value

    # The rest of the log integrand, linear'x - |x|^2 / 2, is a quadratic in z.
    slope, bend = stacks.transposed_times(root, f.linear - mean), stacks.transposed_product(root, root)
    terms = np.vstack([z, -0.5 * (z[:, None] * z).reshape(-1, z.shape[1]), rule.log_weight])
    log_f += np.vstack([slope, bend.reshape(-1, len(f.constant)), np.ones_like(f.constant)]).T @ terms
    at_mean = ((f.linear - 0.5 * mean) * mean + np.log(stacks.diagonal(posterior.root))).sum(axis=0)

    top = log_f.max(axis=1)
    probability = np.exp(np.maximum(log_f - top[:, None], -200.0))
    total = probability.sum(axis=1)
    return Sample(placement, probability / total[:, None], f.constant + at_mean + top + np.log(total), rows)


class Integral(NamedTuple):
    values: FloatArray  # (k, n), by the finest rule that each subject got
    level: IndexArray  # (n,), of a rule that was already within the tolerance, or else of the finest
    sampling_variance: float = 0.0  # of the sum of the first value over the subjects
    unsettled: float = 0.0  # that sum of the differences between the two finest rules, where they still disagree


# The quantity (k, subjects) of some subjects, by one rule.
_ByRule = Callable[[Rule, IndexArray], FloatArray]


def integrate(
    f: Integrand,
    posterior: Posterior,
    quantity: Callable[[Sample, IndexArray], FloatArray],
    tolerance: float,
    seeds: IndexArray,
    axes: Axes | None = None,
    width: int = 0,
    derivatives: bool = False,
    most_points: int = MOST_POINTS,
) -> Integral:
    """``quantity(sample, subjects)``, (k, subjects), for all subjects. An infinite tolerance takes a single rule.

    ``seeds`` (n,) are for sampled rules. ``width`` is the number of values that the quantity needs at a point.
    """
    root, first_level = axes or turned_axes(posterior, f.loading, posterior.curvature)

    def by_rule(rule: Rule, subjects: IndexArray) -> FloatArray:
        sample = place(f.take(subjects), posterior.take(subjects), root[..., subjects], rule, derivatives)
        return quantity(sample, subjects)

    orders = orders_of(f)
    if orders.is_sampled:
        return _average_replicates(by_rule, f.dimension, seeds, _REPLICATES if np.isfinite(tolerance) else 1)
    rules = [orders.rule(level) for level in range(orders.finest(most_points) + 1)]
    return _raise_orders(by_rule, rules, first_level, tolerance, len(f.offset) + width + 1)


def _raise_orders(
    by_rule: _ByRule, rules: list[Rule], first_level: IndexArray, tolerance: float, per_point: int
) -> Integral:
    """Give each subject ever more points, until two rules agree. It needs ``per_point`` values at each point."""
    last_to_start = max(len(rules) - 2, 0) if np.isfinite(tolerance) else len(rules) - 1  # two must be compared
    n, first_level = len(first_level), np.minimum(first_level, last_to_start)
    difference = np.zeros(n)
    values, levels, is_done = np.empty((0, n)), first_level.copy(), np.zeros(n, dtype=bool)
    for level, rule in enumerate(rules):
        waiting = np.flatnonzero(~is_done & (first_level <= level))
        for block in in_blocks(waiting, max(BLOCK_VALUES // (len(rule.points) * per_point), 4)):
            finer = by_rule(rule, block)
            if not len(values):
                values = np.full((len(finer), n), np.inf)
            is_done[block] = np.abs(finer - values[:, block]).max(axis=0) <= tolerance
            difference[block] = np.abs(finer[0] - values[0, block])
            values[:, block] = finer
            levels[block[~is_done[block]]] = level
    return Integral(values, levels, unsettled=float(difference[~is_done & np.isfinite(difference)].sum()))


def _average_replicates(by_rule: _ByRule, dimension: int, seeds: IndexArray, replicates: int) -> Integral:
    """Each block of subjects gets its own independent copies of the sampled rule, so the blocks' variances add."""
    means, variance = [], 0.0
    for block in in_blocks(np.arange(len(seeds)), _SUBJECTS_PER_SHIFT):
        rules = (sampled_rule(dimension, int(seeds[block[0]]), replicate) for replicate in range(replicates))
        values = np.array([by_rule(rule, block) for rule in rules])
        means.append(values.mean(axis=0))
        if replicates > 1:
            variance += values[:, 0].sum(axis=1).var(ddof=1) / replicates
    return Integral(np.hstack(means), np.zeros_like(seeds), variance)
