"""The normal approximation to each subject's posterior that maximises the variational bound.

For x ~ N(mean, V), with the slopes s_j = E f_j' and the curvatures c_j = -E f_j'' of the rows:

    bound = constant + linear'mean + sum_j E f_j - (|mean|^2 + tr V - R - log det V) / 2

At its maximum, mean = linear + sum_j s_j a_j and V^-1 = I + sum_j c_j a_j a_j', where a_j is the row's loading.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from .. import stacks
from .integrand import Integrand

_MOST_STEPS = 200
_LEAST_SHARE = 1e-9  # of a step, before it is given up
_FAR = 20.0  # a gain in the bound that is still to be had, from which other starts are worth a try


@dataclass(frozen=True)
class Posterior:
    """x ~ N(mean, root root'), and what that implies for the rows."""

    mean: FloatArray  # (R, n)
    precision: FloatArray  # (R, R, n)
    root: FloatArray  # (R, R, n), upper triangular
    eta: FloatArray  # (rows, n), the mean of the linear predictors
    slope: FloatArray  # (rows, n)
    curvature: FloatArray  # (rows, n); for a node of the hazard, the expected hazard times its weight
    bound: FloatArray  # (n,)

    def take(self, subjects: IndexArray) -> Posterior:
        return Posterior(*(values.take(subjects, -1) for values in vars(self).values()))

    def put(self, subjects: IndexArray, other: Posterior) -> None:
        """Overwrite some subjects, in place."""
        for values, new in zip(vars(self).values(), vars(other).values(), strict=True):
            values[..., subjects] = new


def _at(f: Integrand, mean: FloatArray, precision: FloatArray, root: FloatArray | None = None) -> Posterior:
    """The approximation with this mean and precision; ``root`` is that of its inverse, if known."""
    root = stacks.inverse_root(precision) if root is None else root
    eta = f.offset + stacks.transposed_times(f.loading, mean)
    value, slope, curvature = f.expected(eta, stacks.column_squares(stacks.transposed_product(root, f.loading)))
    by_axis = (f.linear - 0.5 * mean) * mean + 0.5 * (1 - stacks.column_squares(root)) + np.log(stacks.diagonal(root))
    return Posterior(mean, precision, root, eta, slope, curvature, f.constant + value + by_axis.sum(axis=0))


def _best_precision(f: Integrand, curvature: FloatArray) -> FloatArray:
    """I + sum_j c_j a_j a_j'"""
    return stacks.plus_identity(stacks.product_transposed(f.loading * curvature, f.loading))


def _solve(root: FloatArray, vector: FloatArray) -> FloatArray:
    """root root' vector"""
    return stacks.times(root, stacks.transposed_times(root, vector))


def _from_parabolas(f: Integrand, near: Posterior) -> Posterior:
    """The posterior if each f_j were the parabola with the slope and the curvature that it has in ``near``.

    That may belong to another parameter vector, whatever its x stood for.
    """
    precision = _best_precision(f, near.curvature)
    root = stacks.inverse_root(precision)
    pull = f.linear + stacks.times(f.loading, near.slope + near.curvature * (near.eta - f.offset))
    return _at(f, _solve(root, pull), precision, root)


class Shortfall(NamedTuple):
    """How far an approximation is from the two conditions of the maximum."""

    score: FloatArray  # (R, n), the gradient of the bound in the mean
    best: FloatArray  # (R, R, n), the best precision for the present curvatures
    mean: FloatArray  # root' score; this and the next are on the scale of the posterior's own standard normals
    precision: FloatArray  # root' (best - present precision) root
    gain: FloatArray  # (n,): how much the bound can still rise, to second order in the mean and in V apart

    def take(self, subjects: IndexArray) -> Shortfall:
        return Shortfall(*(values.take(subjects, -1) for values in self))


def shortfall(f: Integrand, posterior: Posterior) -> Shortfall:
    score = f.linear - posterior.mean + stacks.times(f.loading, posterior.slope)
    best = _best_precision(f, posterior.curvature)
    mean = stacks.transposed_times(posterior.root, score)
    precision = stacks.transposed_product(posterior.root, stacks.product(best - posterior.precision, posterior.root))
    gain = (0.5 * mean**2 + 0.25 * stacks.column_squares(precision)).sum(axis=0)
    return Shortfall(score, best, mean, precision, gain)


def _newton_step(f: Integrand, old: Posterior, left: Shortfall) -> tuple[FloatArray, FloatArray]:
    """The next mean and precision: a Newton step in the mean and in the share t of the way to the best precision.

    A node's expected hazard e_j = exp(eta_j + a_j'V a_j / 2) falls as the precision rises, by a factor of
    exp(-t h_j) with h_j = a_j'V (best - V^-1) V a_j / 2. To ignore that, with t = 1, makes a wide posterior
    oscillate. With W = best^-1, k = sum_j e_j h_j a_j and g = |left.precision|^2 / 2:

        t = (g + k'W score) / (g + sum_j e_j h_j^2 - k'W k)         step of the mean = W (score + t k)

    A Poisson rate counts as a hazard. The curvature of other families falls less and with either sign of the step
    in the mean, so half of it counts in the denominator, and none in k.
    """
    is_rate = f.is_rate[:, None]
    hazard = old.curvature * is_rate
    damping = old.curvature * np.where(is_rate, 1.0, 0.5)
    spread = stacks.transposed_product(old.root, f.loading)
    fall = 0.5 * (stacks.product(left.precision, spread) * spread).sum(axis=0)
    root = stacks.inverse_root(left.best)
    coupling = stacks.transposed_times(root, stacks.times(f.loading, hazard * fall))
    score = stacks.transposed_times(root, left.score)

    of_precision = 0.5 * stacks.column_squares(left.precision).sum(axis=0) + 1e-200
    profiled = np.maximum((damping * fall**2).sum(axis=0) - (coupling**2).sum(axis=0), 0.0)
    share = np.clip((of_precision + (coupling * score).sum(axis=0)) / (of_precision + profiled), 0.0, 1.0)
    # As a weighted mean the precision keeps its digits, even where the old one is far too large.
    return old.mean + stacks.times(root, score + share * coupling), (1 - share) * old.precision + share * left.best


def _improve(f: Integrand, old: Posterior, left: Shortfall) -> Posterior:
    """A Newton step, which is shortened for the subjects whose bound it would lower."""
    mean, precision = _newton_step(f, old, left)
    new = _at(f, mean, precision)
    mean_step = mean - old.mean
    precision_step = precision - old.precision
    floor = old.bound - 1e-9 - 1e-13 * np.abs(f.constant)  # less what rounding can take
    worse, share = np.flatnonzero(~(new.bound >= floor)), 0.5
    while len(worse) and share > _LEAST_SHARE:
        precision = old.precision[..., worse] + share * precision_step[..., worse]
        trial = _at(f.take(worse), old.mean[:, worse] + share * mean_step[:, worse], precision)
        new.put(worse, trial)
        worse, share = worse[~(trial.bound >= floor[worse])], share / 3
    if len(worse):
        new.put(worse, old.take(worse))
    return new


def _try_other_starts(f: Integrand, posterior: Posterior, far: IndexArray) -> None:
    """Where the expected rates are huge, a Newton step lowers their logs by only 1. Start narrow there instead."""
    part = f.take(far)
    narrow = _best_precision(part, np.ones_like(part.offset))
    lowered = -_solve(stacks.inverse_root(narrow), stacks.times(part.loading, np.maximum(part.offset, 0.0)))
    for mean in (np.zeros_like(part.linear), lowered):
        trial = _at(part, mean, narrow)
        better = np.flatnonzero(~(trial.bound <= posterior.bound[far]))
        posterior.put(far[better], trial.take(better))


def approximate(f: Integrand, start: Posterior | None = None, tolerance: float = 1e-7) -> Posterior:
    """Improve each subject until its bound could gain less than ``tolerance``.

    ``start`` is the posterior of the same rows at a nearby parameter vector.
    """
    if start is None:
        start = _at(f, np.zeros_like(f.linear), _best_precision(f, np.zeros_like(f.offset)))
    posterior = _from_parabolas(f, start)
    left = shortfall(f, posterior)
    if len(far := np.flatnonzero(~(left.gain < _FAR))):
        _try_other_starts(f, posterior, far)
        left = shortfall(f, posterior)

    # Comparisons are negated throughout, so that a NaN counts as bad.
    subjects = np.arange(len(f.constant))
    current = posterior
    is_open = ~(left.gain < tolerance)
    for _ in range(_MOST_STEPS):
        if not is_open.any():
            break
        if not is_open.all():
            kept = np.flatnonzero(is_open)
            subjects = subjects[kept]
            f = f.take(kept)
            current = current.take(kept)
            left = left.take(kept)
        improved = _improve(f, current, left)
        left = shortfall(f, improved)
        is_open = (left.gain > tolerance) & (improved.bound - current.bound > 1e-3 * tolerance)
        posterior.put(subjects, improved)
        current = improved
    return posterior
